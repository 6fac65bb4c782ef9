//! What the core asks of a disk.

use std::io;
use std::ops::Range;

/// An image file or a block device, behind a volatile cache.
///
/// A plain method never waits for the medium. An `async` one may, and others' calls may run meanwhile, so a read that
/// meets a write can be torn. The agent's methods block their thread instead of yielding.
pub trait Disk {
    fn size(&self) -> u64;
    fn is_read_only(&self) -> bool;
    /// The size of the aligned pieces that its cache takes most cheaply. It is a multiple of a chunk's.
    fn folio_bytes(&self) -> u64;

    async fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// Reads from the cache alone. Returns false if some of the bytes are not there.
    fn read_cached(&self, buffer: &mut [u8], offset: u64) -> bool;
    /// Whether a few samples of the range are in the cache.
    fn seems_cached(&self, range: Range<u64>) -> bool;
    /// Brings the range into the cache.
    async fn prefetch(&self, range: Range<u64>) -> io::Result<()>;
    /// Begins to bring the range into the cache, and nothing beside it, for reads that follow. After a prefetch, those
    /// would be each page's second use, which costs time and makes the kernel take it for popular.
    async fn start_reading(&self, range: Range<u64>);
    /// Takes what is clean of the range out of the cache, if it can. Its neighbours may go too.
    fn evict(&self, range: Range<u64>);
    /// Whether the range surely holds nothing but zeros, and takes no space.
    async fn is_hole(&self, range: Range<u64>) -> bool;

    /// Writes to the cache. The write is durable after the next flush.
    async fn write(&self, data: &[u8], offset: u64) -> io::Result<()>;
    /// Lets the disk forget the range. That is advice, so a disk that cannot take it returns no error.
    async fn trim(&self, range: Range<u64>) -> io::Result<()>;
    /// Zeros the range without writing the zeros one by one. Returns false if the disk cannot do so in this way.
    async fn zero_quickly(&self, range: Range<u64>, how: Zeroing) -> io::Result<bool>;
    /// Makes all writes durable. This fails if a write-back has failed since the last flush, also if
    /// [`Self::take_write_back_error`] has told of that.
    async fn flush(&self) -> io::Result<()>;
    /// Whether the cache has failed to write something back since the last call.
    fn take_write_back_error(&self) -> bool;

    fn visits(&self) -> Visits;

    /// Frees what the disk keeps for the sake of pins, of which there are none now.
    fn note_no_pins(&self) {}
}

/// What becomes of a zeroed range's space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Zeroing {
    PunchHole,
    KeepSpace,
}

/// What other programs have done with a disk, whose cache they share.
#[derive(Clone, Copy, Debug, Default)]
pub struct Visits {
    /// How often one has opened or closed it.
    pub count: u64,
    /// Whether one may have it open now.
    pub is_open: bool,
}
