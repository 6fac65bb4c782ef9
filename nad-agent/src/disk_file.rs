//! An image file or a block device, as the core's disk. Its `async` methods block their thread.

use std::fs::File;
use std::io::{self, ErrorKind, Seek, SeekFrom};
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::{Arc, Mutex, RwLock};

use nad_core::{Disk, Visits, Zeroing};
use rustix::fs::{Advice, FallocateFlags, OFlags};
use rustix::io::Errno;
use spiral_sys::budget::Budget;
use spiral_sys::mapping::{HUGE_PAGE_BYTES, HugeRead, Mapped, Mapping};
use tracing::warn;

use crate::mappings::Mappings;
use crate::visits::Watcher;

const HUGE_BYTES: u64 = HUGE_PAGE_BYTES as u64;

pub struct DiskFile {
    file: File,
    /// A second descriptor, which only asks about failed write-backs, since each descriptor learns of a failure once.
    watcher: File,
    visits: Arc<Watcher>,
    size: u64,
    is_read_only: bool,
    is_device: bool,
    /// The threads that read for pins and packets.
    pub cold_reads: Budget,
    pub mappings: Mappings,
    /// Whether the kernel tells which mapped pages are in memory. Without that, none is sent from.
    pub may_map: bool,
    /// While a device discards or zeros, the kernel makes even a read from memory wait. So those calls hold this
    /// exclusively, and such a read only tries for it.
    reshaping: RwLock<()>,
    /// A file system lets one thread at a time write an image. In the kernel, the others would spin.
    writing: Mutex<()>,
}

impl DiskFile {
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
        Ok(Self {
            watcher: File::open(format!("/proc/self/fd/{}", file.as_raw_fd()))?,
            visits: Watcher::start(&file).unwrap_or_else(|error| {
                warn!("cannot watch {} with inotify ({error}), so its cached bytes are verified anew every second", path.display());
                Watcher::blind()
            }),
            cold_reads: Budget::of(&file),
            mappings: Mappings::default(),
            may_map: Mapping::tells_residency(&file, size),
            reshaping: RwLock::new(()),
            writing: Mutex::new(()),
            file,
            size,
            is_read_only: read_only,
            is_device,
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

    /// Gives `use_pages` a range, mapped. It may not be [in memory](Mapped::is_resident). Nothing may write to it meanwhile.
    pub fn with_mapped<T>(
        &self,
        range: Range<u64>,
        use_pages: impl FnOnce(Mapped<'_>) -> Option<T>,
    ) -> Option<T> {
        let _shape = self.reshaping.try_read().ok()?;
        if !self.may_map {
            return None;
        }
        let len = usize::try_from(range.end - range.start).ok()?;
        let (mapping, skip) = self.mappings.find(&self.file, range.start)?;
        use_pages(mapping.part(skip..skip + len)?)
    }

    /// Returns how much of the range's start it has read. The mapping is its own: a sender's fault must never read a
    /// neighbouring chunk, which nobody would verify.
    fn read_huge_pages(&self, range: &Range<u64>) -> u64 {
        let len = usize::try_from(range.end - range.start).ok();
        let mapping = len.and_then(|len| Mapping::new(&self.file, range.start, len).ok());
        match mapping.map_or(HugeRead::Reached(0), |mapping| mapping.read_huge_pages()) {
            HugeRead::Reached(len) => len as u64,
            // A folio that has failed stays in the cache, where one bad sector would fail each read of any part of it.
            HugeRead::FailedAt(len) => {
                let failed = range.start + len as u64;
                self.evict(failed..failed + HUGE_BYTES);
                len as u64
            }
        }
    }
}

impl Disk for DiskFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn is_read_only(&self) -> bool {
        self.is_read_only
    }

    fn folio_bytes(&self) -> u64 {
        HUGE_BYTES
    }

    async fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }

    fn read_cached(&self, buffer: &mut [u8], offset: u64) -> bool {
        let Ok(_shape) = self.reshaping.try_read() else { return false };
        spiral_sys::file::read_cached(&self.file, buffer, offset)
    }

    fn seems_cached(&self, range: Range<u64>) -> bool {
        let Ok(_shape) = self.reshaping.try_read() else { return false };
        spiral_sys::file::seems_cached(&self.file, range.start, range.end - range.start)
    }

    async fn prefetch(&self, range: Range<u64>) -> io::Result<()> {
        self.start_reading(range.clone()).await;
        spiral_sys::file::prefetch(&self.file, range.start, range.end - range.start)
    }

    async fn start_reading(&self, range: Range<u64>) {
        let in_small_pages = |start: u64, end: u64| {
            // The reads will show any failure.
            drop(spiral_sys::file::start_reading(&self.file, start, end - start));
        };
        let huge = range.start.next_multiple_of(HUGE_BYTES)..range.end - range.end % HUGE_BYTES;
        if huge.is_empty() || !self.may_map {
            return in_small_pages(range.start, range.end);
        }
        in_small_pages(range.start, huge.start);
        in_small_pages(huge.end, range.end);
        in_small_pages(huge.start + self.read_huge_pages(&huge), huge.end);
    }

    fn evict(&self, range: Range<u64>) {
        // A folio leaves the cache whole or not at all.
        let range = range.start - range.start % HUGE_BYTES..range.end.next_multiple_of(HUGE_BYTES);
        let len = NonZeroU64::new(range.end - range.start);
        // It is advice, which the kernel also ignores for a page that is dirty or mapped.
        let _: Result<(), _> = rustix::fs::fadvise(&self.file, range.start, len, Advice::DontNeed);
    }

    async fn is_hole(&self, range: Range<u64>) -> bool {
        let next_data = rustix::fs::seek(&self.file, rustix::fs::SeekFrom::Data(range.start));
        let has_no_data = next_data.map_or_else(|errno| errno == Errno::NXIO, |at| at >= range.end);
        // An image that was cut short has no data either.
        has_no_data
            && self.file.metadata().is_ok_and(|image| image.is_file() && image.len() >= range.end)
    }

    async fn write(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let _turn = (!self.is_device).then(|| spiral_sys::lock(&self.writing));
        self.file.write_all_at(data, offset)
    }

    async fn trim(&self, range: Range<u64>) -> io::Result<()> {
        if !self.is_device {
            return self.zero_quickly(range, Zeroing::PunchHole).await.map(drop);
        }
        let _shape = self.reshaping.write();
        let discarded =
            spiral_sys::block::discard(&self.file, range.start, range.end - range.start);
        match discarded.as_ref().map_err(io::Error::kind) {
            Err(ErrorKind::Unsupported | ErrorKind::InvalidInput) => Ok(()),
            _ => discarded,
        }
    }

    async fn zero_quickly(&self, range: Range<u64>, how: Zeroing) -> io::Result<bool> {
        let mode = match how {
            Zeroing::PunchHole => FallocateFlags::PUNCH_HOLE,
            Zeroing::KeepSpace => FallocateFlags::ZERO_RANGE,
        };
        let len = range.end - range.start;
        let _shape = self.is_device.then(|| self.reshaping.write());
        match rustix::fs::fallocate(&self.file, mode | FallocateFlags::KEEP_SIZE, range.start, len)
        {
            Ok(()) => Ok(true),
            // A device refuses a range that is not aligned to its sectors.
            Err(Errno::OPNOTSUPP | Errno::INVAL) => Ok(false),
            Err(errno) => Err(errno.into()),
        }
    }

    async fn flush(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn take_write_back_error(&self) -> bool {
        spiral_sys::file::check_write_back(&self.watcher).is_err()
    }

    fn visits(&self) -> Visits {
        self.visits.visits()
    }

    fn note_no_pins(&self) {
        self.mappings.sweep(true);
    }
}
