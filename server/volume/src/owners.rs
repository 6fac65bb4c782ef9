//! Finds the files that lie in some ranges of a mounted volume, by mapping every one. All of this may block.
//!
//! ext4 cannot be asked who owns a block.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::OFlags;
use spiral_sys::fiemap::{self, Extent, MAX_EXTENTS};
use walkdir::WalkDir;

use crate::mirror::Regions;

/// The files and directories under `mount_point` with a byte in any of the ranges. What cannot be read is passed over.
pub fn find(mount_point: &Path, ranges: &[Range<u64>]) -> impl Iterator<Item = PathBuf> {
    let wanted = Regions::from_iter(ranges.iter().cloned());
    let walk = (!wanted.is_empty()).then(|| WalkDir::new(mount_point).same_file_system(true));
    let entries = walk.into_iter().flatten().flatten();
    let with_blocks =
        entries.filter(|entry| entry.file_type().is_file() || entry.file_type().is_dir());
    with_blocks.map(walkdir::DirEntry::into_path).filter(move |path| {
        ranges_of(path, mount_point).is_ok_and(|own| own.iter().any(|range| wanted.overlaps(range)))
    })
}

/// The ranges of the volume at `mount_point` that a file's bytes lie in.
pub fn ranges_of(path: &Path, mount_point: &Path) -> io::Result<Vec<Range<u64>>> {
    // Its name may lead to a pipe by now.
    let flags = (OFlags::NONBLOCK | OFlags::NOFOLLOW | OFlags::NOCTTY).bits().cast_signed();
    let file = File::options().read(true).custom_flags(flags).open(path)?;
    if file.metadata()?.dev() != mount_point.metadata()?.dev() {
        return Err(io::Error::other(format!(
            "it is not on the volume at {}",
            mount_point.display()
        )));
    }
    let mut ranges = Vec::new();
    let mut offset = 0;
    loop {
        let extents = fiemap::map(&file, offset, u64::MAX - offset)?;
        // Neither kind is read from the disk.
        let written = extents
            .iter()
            .filter(|extent| extent.flags & (Extent::DELALLOC | Extent::UNWRITTEN) == 0);
        ranges.extend(
            written.map(|extent| extent.physical.0..extent.physical.0.saturating_add(extent.len)),
        );
        match extents.last() {
            Some(last) if extents.len() == MAX_EXTENTS => offset = last.logical.0 + last.len,
            _ => return Ok(ranges),
        }
    }
}
