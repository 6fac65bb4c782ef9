//! An image file or a block device.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Mutex, RwLock};

use nbd_proto::mirroring::{BLOCK_BYTES, Digest};
use rustix::fs::{Advice, FallocateFlags, OFlags};
use rustix::io::Errno;
use spiral_sys::budget::Budget;
use spiral_sys::lock;
use spiral_sys::mapping::{Mapped, Mapping};

use crate::damage::Damage;
use crate::mappings::Mappings;

pub struct Disk {
    file: File,
    pub size: u64,
    pub read_only: bool,
    /// The threads that read for pins and packets.
    pub cold_reads: Budget,
    pub mappings: Mappings,
    /// Whether the kernel tells which mapped pages are in memory. Without that, none is sent from.
    pub may_map: bool,
    is_device: bool,
    /// While a device discards or zeros, the kernel makes even a read from memory wait. So those calls hold this
    /// exclusively, and such a read only tries for it.
    reshaping: RwLock<()>,
    /// It is never held while the disk is waited for.
    damage: Mutex<Damage>,
    /// Flushes take turns, or one could succeed just after another had taken the report of a failure.
    flush_turn: Mutex<()>,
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
            let loops = spiral_sys::block::loops_on(path)?;
            if let Some((name, _)) =
                loops.iter().find(|(_, only_reads)| !(read_only && *only_reads))
            {
                let remedy = "unmount that, or detach it with `losetup -d`";
                return Err(io::Error::other(format!("it is in use as /dev/{name}; {remedy}")));
            }
        }
        let size = file.seek(SeekFrom::End(0))?;
        // The kernel's own read-ahead leaves marks on pages, at which even a read from memory starts I/O.
        rustix::fs::fadvise(&file, 0, None, Advice::Random)?;
        let damage = Damage::new(File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))?);
        Ok(Self {
            cold_reads: Budget::of(&file),
            mappings: Mappings::default(),
            may_map: Mapping::tells_residency(&file, size),
            reshaping: RwLock::new(()),
            file,
            size,
            read_only,
            is_device,
            damage: damage.into(),
            flush_turn: Mutex::new(()),
        })
    }

    /// Whether the path still leads to this very file, at its size. A device that has come back is a new file.
    pub fn is_at(&self, path: &Path) -> bool {
        let place = |metadata: std::fs::Metadata| (metadata.dev(), metadata.ino());
        path.metadata().map(place).ok() == self.file.metadata().map(place).ok()
            && (&self.file).seek(SeekFrom::End(0)).ok() == Some(self.size)
    }

    /// Whether it is a block device of no size, as one is that has been unplugged or has no medium yet.
    pub fn is_empty_device(&self) -> bool {
        self.is_device && (&self.file).seek(SeekFrom::End(0)).is_ok_and(|size| size == 0)
    }

    /// Whether a write-back has failed.
    pub fn has_failed(&self) -> bool {
        lock(&self.damage).has_failed()
    }

    pub fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.checked(span(offset, buffer), self.file.read_exact_at(buffer, offset))
    }

    /// Returns a digest for each block of the range. A failure is not [reported](Self::take_damage), since the
    /// digest shows it.
    pub fn digests(&self, range: Range<u64>) -> Vec<Digest> {
        let blocks = range.clone().step_by(BLOCK_BYTES as usize);
        if self.is_hole(&range) {
            return blocks.map(|_| Digest::ZEROS).collect();
        }
        drop(spiral_sys::file::prefetch(&self.file, range.start, range.end - range.start));
        let mut buffer = vec![0; BLOCK_BYTES as usize];
        let digest = |start: u64| {
            let block = start..range.end.min(start + u64::from(BLOCK_BYTES));
            let bytes = &mut buffer[..nad_core::index(block.end - start)];
            let read = self.file.read_exact_at(bytes, start);
            if read.and_then(|()| lock(&self.damage).check_read(&block)).is_err() {
                return Digest::UNREADABLE;
            }
            lock(&self.damage).note_readable(block);
            Digest::of(bytes)
        };
        blocks.map(digest).collect()
    }

    /// See [`Damage::take_unreported`].
    pub fn take_damage(&self) -> Option<Range<u64>> {
        lock(&self.damage).take_unreported()
    }

    /// False if the read would have to wait for the disk.
    pub fn read_cached(&self, buffer: &mut [u8], offset: u64) -> bool {
        let Ok(_shape) = self.reshaping.try_read() else { return false };
        spiral_sys::file::read_cached(&self.file, buffer, offset)
            && lock(&self.damage).check_read(&span(offset, buffer)).is_ok()
    }

    /// Lends `send` a range where it lies in the kernel's cache, if it does and can be trusted. Nothing may write to it meanwhile.
    pub fn lend<T>(
        &self,
        range: Range<u64>,
        send: impl FnOnce(Mapped<'_>) -> Option<T>,
    ) -> Option<T> {
        let _shape = self.reshaping.try_read().ok()?;
        let len = range.end - range.start;
        if !self.may_map || !lock(&self.damage).is_sound(&range) {
            return None;
        }
        let (mapping, skip) = self.mappings.find(&self.file, range.start)?;
        let part = mapping.part(skip..skip + usize::try_from(len).ok()?)?;
        if part.is_resident().ok()? { send(part) } else { None }
    }

    pub fn seems_cached(&self, offset: u64, len: u64) -> bool {
        let Ok(_shape) = self.reshaping.try_read() else { return false };
        let is_sound = |damage: &mut Damage, range| {
            !damage.is_suspect(&range) && damage.check_read(&range).is_ok()
        };
        spiral_sys::file::seems_cached(&self.file, offset, len)
            && is_sound(&mut lock(&self.damage), offset..offset + len)
    }

    pub fn prefetch(&self, offset: u64, len: u64) -> io::Result<()> {
        self.checked(offset..offset + len, spiral_sys::file::prefetch(&self.file, offset, len))
    }

    pub fn write(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let result = self.file.write_all_at(data, offset);
        lock(&self.damage).note_write(span(offset, data));
        result
    }

    /// A trim is advice, so one that the disk cannot take is no error.
    pub fn trim(&self, offset: u64, len: u64) -> io::Result<()> {
        if !self.is_device {
            return self.punch(offset, len).map(drop);
        }
        let _shape = self.reshaping.write();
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

    /// Zeros a range by making it a hole. False if the disk cannot.
    pub fn punch(&self, offset: u64, len: u64) -> io::Result<bool> {
        self.allocate(FallocateFlags::PUNCH_HOLE, offset, len)
    }

    pub fn zero(&self, offset: u64, len: u64, may_punch: bool) -> io::Result<()> {
        static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
        if may_punch && self.punch(offset, len)?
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
        if self.read_only {
            return Ok(());
        }
        let _turn = lock(&self.flush_turn);
        lock(&self.damage).begin_flush()?;
        let result = self.file.sync_data();
        lock(&self.damage).end_flush(result.is_ok());
        result
    }

    /// Whether the range is surely a hole of an image.
    fn is_hole(&self, range: &Range<u64>) -> bool {
        let next_data = rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(range.start));
        let has_no_data = next_data.map_or_else(|errno| errno == Errno::NXIO, |at| at >= range.end);
        // An image that was cut short has no data either.
        has_no_data
            && self.file.metadata().is_ok_and(|image| image.is_file() && image.len() >= range.end)
    }

    /// Takes the outcome of a read, and fails it if the bytes cannot be trusted.
    fn checked(&self, range: Range<u64>, read: io::Result<()>) -> io::Result<()> {
        let mut damage = lock(&self.damage);
        read.inspect_err(|_| damage.note_failed_read(range.clone()))?;
        damage.check_read(&range)
    }

    /// False if the disk cannot do this, or not at this alignment.
    fn allocate(&self, mode: FallocateFlags, offset: u64, len: u64) -> io::Result<bool> {
        let _shape = self.is_device.then(|| self.reshaping.write());
        match rustix::fs::fallocate(&self.file, mode | FallocateFlags::KEEP_SIZE, offset, len) {
            Ok(()) => Ok(true),
            Err(Errno::OPNOTSUPP | Errno::INVAL) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }
}

fn span(offset: u64, bytes: &[u8]) -> Range<u64> {
    offset..offset + bytes.len() as u64
}
