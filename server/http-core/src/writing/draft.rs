//! A file that is being written, and that no client can see yet.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;

use rustix::fs::{Mode, OFlags, openat};
use rustix::io::Errno;

use super::{FULL, failure};
use crate::response::{Failure, Status};

/// Each so many bytes are sent on to the disk at once, so that the sync has little left to wait for.
const WRITE_BACK_BYTES: u64 = 8 << 20;
/// A copy between file systems goes through a buffer of this size.
const COPY_BYTES: usize = 512 << 10;
/// The umask or a default ACL takes away from this.
const FILE_MODE: Mode = Mode::from_bits_truncate(0o666);

pub struct Draft {
    pub file: File,
    /// What has been written since write-back was last started. The next bytes go at its end.
    fresh: Range<u64>,
}

impl Draft {
    /// An empty file with no name, which has the group and the ACL that `directory` gives its files. It fails at once if
    /// there is no room for `len` bytes.
    pub fn unnamed(directory: &File, len: Option<u64>) -> Result<Self, Failure> {
        require_room(directory, len)?;
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        Ok(Self::at(openat(directory, ".", flags, FILE_MODE).map_err(failure)?.into(), 0))
    }

    /// Writes a part of a file, from `offset` on.
    pub fn at(file: File, offset: u64) -> Self {
        Self { file, fresh: offset..offset }
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<(), Failure> {
        self.file.write_all_at(bytes, self.fresh.end).map_err(failure)?;
        self.advance(bytes.len());
        Ok(())
    }

    /// Appends a range of another file. Where the file system can, the two then share their blocks.
    pub fn copy(&mut self, source: &File, mut range: Range<u64>) -> Result<(), Failure> {
        while let left @ 1.. = usize::try_from(range.end - range.start).unwrap_or(usize::MAX) {
            let (mut from, mut to) = (range.start, self.fresh.end);
            let len = match rustix::fs::copy_file_range(
                source,
                Some(&mut from),
                &self.file,
                Some(&mut to),
                left,
            ) {
                Err(Errno::XDEV | Errno::OPNOTSUPP | Errno::INVAL) => {
                    let mut buffer = vec![0; left.min(COPY_BYTES)];
                    let len = source.read_at(&mut buffer, range.start).map_err(failure)?;
                    self.file.write_all_at(&buffer[..len], self.fresh.end).map_err(failure)?;
                    len
                }
                copied => copied.map_err(failure)?,
            };
            if len == 0 {
                return Err((Status::CONFLICT, "The source has been cut short meanwhile."));
            }
            range.start += len as u64;
            self.advance(len);
        }
        Ok(())
    }

    fn advance(&mut self, len: usize) {
        self.fresh.end += len as u64;
        let Range { start, end } = self.fresh;
        if end - start >= WRITE_BACK_BYTES {
            // The sync will show any failure.
            drop(spiral_sys::file::start_write_back(&self.file, start, end - start));
            self.fresh.start = end;
        }
    }
}

/// Fails if the file system is sure to have no room for `len` bytes.
pub fn require_room(directory: &File, len: Option<u64>) -> Result<(), Failure> {
    let Some(len) = len else { return Ok(()) };
    let space = rustix::fs::fstatvfs(directory).map_err(failure)?;
    let is_short = space.f_blocks > 0 && space.f_bfree.saturating_mul(space.f_frsize) < len;
    if is_short { Err(FULL) } else { Ok(()) }
}
