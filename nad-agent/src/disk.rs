//! An image file or a block device.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Mutex;

use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::Errno;
use spiral_sys::lock;

pub struct Disk {
    file: File,
    pub size: u64,
    pub read_only: bool,
    is_device: bool,
    /// Linux reports a failed write-back once and then forgets the pages, so the failure is kept.
    /// Flushes take turns, or one could succeed just after another had taken the report.
    flush_failed: Mutex<bool>,
}

impl Disk {
    /// Refuses a disk that is mounted, or that another agent holds.
    pub fn open(path: &Path, read_only: bool) -> io::Result<Self> {
        let kind = path.metadata()?.file_type();
        let is_device = kind.is_block_device();
        if !is_device && !kind.is_file() {
            return Err(io::Error::other("it is neither a regular file nor a block device"));
        }
        let exclusive = if is_device { OFlags::EXCL } else { OFlags::empty() };
        let mut file = File::options()
            .read(true)
            .write(!read_only)
            .custom_flags(exclusive.bits().cast_signed())
            .open(path)?;
        // udev locks the devices that it probes, and `O_EXCL` has already done this job for them.
        if !is_device {
            let locked = if read_only { file.try_lock_shared() } else { file.try_lock() };
            locked.map_err(|_| {
                io::Error::other("another agent, or another of this agent's disks, has it open")
            })?;
        }
        let size = file.seek(SeekFrom::End(0))?;
        Ok(Self { file, size, read_only, is_device, flush_failed: Mutex::new(false) })
    }

    pub fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    /// False if the read would have to wait for the disk.
    pub fn read_cached(&self, buffer: &mut [u8], offset: u64) -> bool {
        spiral_sys::file::read_cached(&self.file, buffer, offset)
    }

    pub fn seems_cached(&self, offset: u64, len: u64) -> bool {
        spiral_sys::file::seems_cached(&self.file, offset, len)
    }

    pub fn prefetch(&self, offset: u64, len: u64) -> io::Result<()> {
        spiral_sys::file::prefetch(&self.file, offset, len)
    }

    pub fn write(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.file.write_all_at(data, offset)
    }

    /// A trim is advice, so one that the disk cannot take is no error.
    pub fn trim(&self, offset: u64, len: u64) -> io::Result<()> {
        if !self.is_device {
            return self.allocate(FallocateFlags::PUNCH_HOLE, offset, len).map(drop);
        }
        match spiral_sys::block::discard(&self.file, offset, len) {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::Unsupported | io::ErrorKind::InvalidInput
                ) =>
            {
                Ok(())
            }
            result => result,
        }
    }

    pub fn zero(&self, offset: u64, len: u64, may_punch: bool) -> io::Result<()> {
        static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
        if may_punch && self.allocate(FallocateFlags::PUNCH_HOLE, offset, len)?
            || self.allocate(FallocateFlags::ZERO_RANGE, offset, len)?
        {
            return Ok(());
        }
        (0..len).step_by(ZEROS.len()).try_for_each(|done| {
            let left = usize::try_from(len - done).unwrap_or(usize::MAX);
            self.write(&ZEROS[..left.min(ZEROS.len())], offset + done)
        })
    }

    pub fn flush(&self) -> io::Result<()> {
        let mut failed = lock(&self.flush_failed);
        if *failed {
            return Err(io::Error::other(
                "an earlier flush failed; check the disk, then restart the agent",
            ));
        }
        if self.read_only { Ok(()) } else { self.file.sync_data().inspect_err(|_| *failed = true) }
    }

    /// False if the disk cannot do this, or not at this alignment.
    fn allocate(&self, mode: FallocateFlags, offset: u64, len: u64) -> io::Result<bool> {
        match rustix::fs::fallocate(&self.file, mode | FallocateFlags::KEEP_SIZE, offset, len) {
            Ok(()) => Ok(true),
            Err(Errno::OPNOTSUPP | Errno::INVAL) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }
}
