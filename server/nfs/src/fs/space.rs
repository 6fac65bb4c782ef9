//! A file's holes: finding them, filling them and making them.

use rustix::fs::{FallocateFlags, OFlags, SeekFrom};
use rustix::io::Errno;

use super::Object;
use crate::status::{Outcome, Status};

impl Object {
    /// Returns where the next hole or data begins, and whether that is the file's end.
    pub fn seek(&self, offset: u64, to_hole: bool) -> Outcome<(u64, bool)> {
        self.check_open(true, false, true)?;
        let file = self.reopen(OFlags::RDONLY)?;
        let whence = if to_hole { SeekFrom::Hole(offset) } else { SeekFrom::Data(offset) };
        match rustix::fs::seek(&file, whence) {
            Ok(found) => Ok((found, found >= file.metadata()?.len())),
            Err(Errno::NXIO) => Err(Status::NxIo),
            Err(errno) => Err(errno.into()),
        }
    }

    /// Reserves blocks for the range, and makes the file at least that long.
    pub fn allocate(&self, offset: u64, len: u64) -> Outcome<()> {
        self.fallocate(FallocateFlags::empty(), offset, len)
    }

    /// Makes the range a hole. The file keeps its size.
    pub fn deallocate(&self, offset: u64, len: u64) -> Outcome<()> {
        self.fallocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, offset, len)
    }

    fn fallocate(&self, flags: FallocateFlags, offset: u64, len: u64) -> Outcome<()> {
        let file = self.open_for_writing()?;
        self.change(|_| self.as_caller(|| Ok(rustix::fs::fallocate(&file, flags, offset, len)?)))?;
        self.sync()
    }
}
