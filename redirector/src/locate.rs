//! Where a file lies, by the same steps as a read but with no pins.

use std::fs::File;
use std::path::Path;

use nbd_proto::control::MAX_WINDOW_BYTES;
use nbd_proto::reason::Reason;
use spiral_daemon::logging::Failures;
use spiral_offsets::{FileOffset, VolumeOffset};
use spiral_run_dir::attached::Attached;

pub use crate::storage::has_trusted_options;
use crate::{resolve, storage};

pub struct Location {
    pub volume: Attached,
    /// The extents are in the file's order. What is not listed has no blocks that could be pinned.
    pub extents: Vec<Extent>,
    /// How many of those bytes each mirror set holds.
    pub set_bytes: Vec<u64>,
}

/// Bytes of a file that lie together on its volume.
pub struct Extent {
    pub file_offset: FileOffset,
    pub volume_offset: VolumeOffset,
    pub len: u64,
}

/// Writes the file back, as a read would.
pub fn locate(file: &File, run_dir: &Path) -> Result<Location, Reason> {
    let volume = storage::volume_of(file, run_dir, &Failures::default())?;
    let mut extents = Vec::<Extent>::new();
    let mut set_bytes = vec![0; volume.sets.len()];
    let mut at = 0;
    // Seeking skips holes, however large.
    while let Ok(offset) = rustix::fs::seek(file, rustix::fs::SeekFrom::Data(at)) {
        let offset = FileOffset(offset);
        let plan = pollster::block_on(resolve::plan(file, offset, MAX_WINDOW_BYTES))?;
        for mapped in &plan.mapped {
            for chunk in volume.geometry.chunks(mapped.volume_offset, mapped.len) {
                set_bytes[chunk.member] += u64::from(chunk.len);
            }
            let file_offset = offset + u64::from(mapped.skip);
            let volume_offset = mapped.volume_offset;
            let len = mapped.len.into();
            match extents.last_mut() {
                Some(last)
                    if (last.file_offset + last.len, last.volume_offset + last.len)
                        == (file_offset, volume_offset) =>
                {
                    last.len += len
                }
                _ => extents.push(Extent { file_offset, volume_offset, len }),
            }
        }
        at = offset.0 + u64::from(plan.len);
    }
    Ok(Location { volume, extents, set_bytes })
}
