//! A disk's checksums, which turn bytes that have changed by themselves into an error of the read.
//!
//! - A chunk is verified when it may have come from the medium. While it then stays in the cache, and no other program
//!   opens the disk, it is sent with no further check.
//! - A write to a part of a chunk verifies the rest first. If that is damaged, it stays so: its blocks are *lost* until
//!   they are overwritten too. If it cannot be read, the write fails.
//! - A chunk without a checksum gets one at its next write, or at its next read once the disk is
//!   [recognised](Checksums::recognise).
//! - All checksums are discarded if the disk may have been written without them, since good bytes must never be refused.
//!
//! `table` and `slots` keep them, `page` and `header` are their stored formats, and `opening` decides whether they still count.

mod header;
mod opening;
mod page;
mod slots;
mod table;
mod writing;

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use nbd_proto::checksums::{Expected, checksum};
use spiral_daemon::logging::Failures;
use spiral_range_locks::{Locked, RangeLocks};
use spiral_sys::lock;

use self::header::Header;
pub use self::opening::Staleness;
use self::page::{CHUNK_BYTES, Entry, chunks};
use self::table::Table;
pub use self::writing::{Change, Content};
use crate::disk::Disk;
use crate::index;
use crate::state_dir::{StateDir, StateFile};
use crate::versions::BLOCK_BYTES;

/// A long range is verified this much at a time, which stays in the processor's cache.
const STEP_BYTES: u64 = 4 * CHUNK_BYTES;
/// A range of so many of the disk's folios is long.
const LONG_FOLIOS: u64 = 2;
/// How many unreadable ranges outlast a restart. A scrub finds the others again.
const MAX_STORED_RANGES: usize = 4096;

pub struct Checksums<S> {
    name: String,
    state_dir: S,
    table: Table,
    /// The lock is held while the header is stored.
    header: Mutex<Header>,
    /// Whoever sums a chunk holds it, so that no write comes between the bytes and their entry.
    locks: RangeLocks,
    /// The disk's count of [visits](Disk::visits) since which the verified chunks were verified.
    visits: AtomicU64,
    /// That count when the disk was opened.
    first_visits: u64,
    is_recognised: AtomicBool,
    io_errors: Arc<Failures>,
}

/// The error of a read whose bytes are not the ones that were written.
#[derive(Debug, thiserror::Error)]
#[error("the chunk at {0} does not match its checksum; the disk has changed by itself")]
pub struct Mismatch(u64);

impl<S: StateDir> Checksums<S> {
    /// Notes that the disk is the one that its writer means to go on with. Until then it may be an older copy, which
    /// would leave checksums that the right disk fails.
    pub fn recognise(&self) {
        self.is_recognised.store(true, SeqCst);
    }

    /// Whether the cache's bytes of the range need no check. This never waits.
    pub fn is_verified(&self, disk: &impl Disk, range: &Range<u64>) -> bool {
        self.heed_visits(disk);
        self.table.is_verified(chunks(range))
    }

    /// Notes that some of the range has left the cache, and may come back with other bytes.
    pub fn unverify(&self, range: &Range<u64>) {
        self.table.unverify(chunks(range));
    }

    /// Reads the whole chunks around the range, and fails unless the range's bytes are right.
    pub async fn read(&self, disk: &impl Disk, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let wanted = offset..offset + buffer.len() as u64;
        let whole = align(&wanted, disk);
        let _locked = self.lock(&whole).await;
        if whole == wanted {
            return require_right(offset, &self.sum(disk, buffer, offset).await?, &wanted);
        }
        let mut bytes = vec![0; index(whole.end - whole.start)];
        match self.sum(disk, &mut bytes, whole.start).await {
            Ok(entries) => require_right(whole.start, &entries, &wanted)?,
            // With nothing to compare, a bad sector beside the range need not matter.
            Err(_) if self.entries(&whole)?.iter().all(|entry| *entry == Entry::default()) => {
                return disk.read(buffer, offset).await;
            }
            Err(error) => return Err(error),
        }
        buffer.copy_from_slice(&bytes[index(offset - whole.start)..][..buffer.len()]);
        Ok(())
    }

    /// Brings the chunks around the range into the cache, and fails unless the range's bytes are right.
    ///
    /// A long range is read to the end of its last [folio](Disk::folio_bytes), where its reader is likely to go on.
    pub async fn prefetch(&self, disk: &impl Disk, wanted: Range<u64>) -> io::Result<()> {
        let needed = align(&wanted, disk);
        let folio_end = |at: u64| disk.size().min(at.next_multiple_of(disk.folio_bytes()));
        let is_long = needed.end - needed.start >= LONG_FOLIOS * disk.folio_bytes();
        let mut left = needed.start..if is_long { folio_end(needed.end) } else { needed.end };
        let _locked = self.lock(&left).await;
        // The range before it has brought its start in, or another reader all of it.
        while let first = (left.start..left.end.min(folio_end(left.start + 1)))
            && !first.is_empty()
            && self.is_verified(disk, &first)
            && disk.seems_cached(first.clone())
        {
            left.start = first.end;
        }
        self.unverify(&left);
        disk.start_reading(left.clone()).await;
        self.verify(disk, left.start..needed.end, &wanted).await?;
        // Whoever asks for the rest will meet its faults.
        drop(self.verify(disk, left.start.max(needed.end)..left.end, &wanted).await);
        Ok(())
    }

    /// Whether nothing is known of the range that a hole there would contradict.
    pub fn may_be_hole(&self, range: &Range<u64>) -> bool {
        let fits = |entry: &Entry| {
            entry.is_sound() && entry.sum.is_none_or(|sum| sum == *writing::ZEROS_SUM)
        };
        self.entries(range).is_ok_and(|entries| entries.iter().all(fits))
    }

    /// What is known of each of the range's chunks.
    pub fn expected(&self, range: &Range<u64>) -> io::Result<Vec<Expected>> {
        let describe = |entry: Entry| Expected {
            checksum: if entry.lost == 0 { entry.sum } else { None },
            wrong_blocks: entry.wrong_blocks(),
        };
        Ok(self.entries(range)?.into_iter().map(describe).collect())
    }

    /// Notes that a flush of the disk begins. Flushes must take turns.
    pub fn begin_flush(&self) {
        self.table.begin_flush();
    }

    /// Notes that the flush has succeeded.
    pub fn end_flush(&self) -> io::Result<()> {
        self.in_table(Table::end_flush)
    }

    /// Whether checksums have waited for a flush of the disk for too long.
    pub fn wants_flush(&self, now: Instant) -> bool {
        self.table.wants_flush(now)
    }

    /// Whether the disk must be flushed before the next write, to keep the table's memory within its limit.
    pub fn is_crowded(&self) -> bool {
        self.table.is_crowded()
    }

    /// Makes the checksums of quiet chunks durable, or of all if the disk `is_closing`, and the list of what is
    /// `unreadable`. Call it about once a second.
    pub async fn tend(
        &self,
        disk: &impl Disk,
        now: Instant,
        mut unreadable: Vec<Range<u64>>,
        is_closing: bool,
    ) -> io::Result<()> {
        // A program that keeps the disk open may read or write it at any time.
        if disk.visits().is_open {
            self.table.unverify_all();
        }
        self.in_table(|table| table.tend(now, is_closing))?;
        unreadable.truncate(MAX_STORED_RANGES);
        self.change_header(|header| header.unreadable = unreadable)?;
        self.forget_old_heads(disk).await
    }

    /// Reads all of some chunks, and fails unless the `wanted` bytes among them are right. The caller holds their lock.
    async fn verify(
        &self,
        disk: &impl Disk,
        whole: Range<u64>,
        wanted: &Range<u64>,
    ) -> io::Result<()> {
        let mut buffer = vec![0; index(STEP_BYTES.min(whole.end.saturating_sub(whole.start)))];
        let mut outcome = Ok(());
        for start in whole.clone().step_by(index(STEP_BYTES)) {
            let bytes = &mut buffer[..index(STEP_BYTES.min(whole.end - start))];
            let entries = self.sum(disk, bytes, start).await?;
            outcome = outcome.and(require_right(start, &entries, wanted));
        }
        outcome
    }

    /// Reads whole chunks, and compares them with their entries, which it returns. The caller holds their lock.
    async fn sum(&self, disk: &impl Disk, bytes: &mut [u8], offset: u64) -> io::Result<Vec<Entry>> {
        let range = offset..offset + bytes.len() as u64;
        self.heed_visits(disk);
        let visits = self.visits.load(SeqCst);
        // The read may fill the cache, where a sender must not find the bytes before they are checked.
        self.unverify(&range);
        disk.read(bytes, offset).await?;
        let mut entries = self.entries(&range)?;
        let starts = range.clone().step_by(index(CHUNK_BYTES));
        for ((entry, chunk), start) in
            entries.iter_mut().zip(bytes.chunks_mut(index(CHUNK_BYTES))).zip(starts)
        {
            let mut found = sum_without(chunk, entry.lost);
            if entry.sum.is_some_and(|sum| sum != found) {
                // The fault may have been on the way, or in memory.
                disk.evict(start..start + chunk.len() as u64);
                disk.read(chunk, start).await?;
                found = sum_without(chunk, entry.lost);
            }
            if entry.sum.is_some() || self.is_recognised.load(SeqCst) {
                entry.is_damaged = *entry.sum.get_or_insert(found) != found;
            }
        }
        self.in_table(|table| table.note_reads(offset / CHUNK_BYTES, &entries))?;
        if disk.visits().count != visits {
            self.unverify(&range);
        }
        Ok(entries)
    }

    fn heed_visits(&self, disk: &impl Disk) {
        let count = disk.visits().count;
        if self.visits.load(SeqCst) != count {
            self.table.unverify_all();
            self.visits.store(count, SeqCst);
        }
    }

    async fn lock(&self, whole: &Range<u64>) -> Locked<'_> {
        self.locks.acquire(std::slice::from_ref(whole)).await
    }

    fn entries(&self, range: &Range<u64>) -> io::Result<Vec<Entry>> {
        self.in_table(|table| table.entries(chunks(range)))
    }

    /// Works on the table, and once more without its file if that fails.
    fn in_table<T>(&self, work: impl Fn(&Table) -> io::Result<T>) -> io::Result<T> {
        work(&self.table).or_else(|error| {
            self.stop_storing(&error)?;
            work(&self.table)
        })
    }

    fn change_header(&self, change: impl FnOnce(&mut Header)) -> io::Result<()> {
        let mut header = lock(&self.header);
        let mut changed = header.clone();
        change(&mut changed);
        if changed != *header
            && self.table.is_stored()
            && let Err(error) = changed.store(&self.state_dir)
        {
            self.discard_files(&error)?;
        }
        *header = changed;
        Ok(())
    }

    fn stop_storing(&self, cause: &io::Error) -> io::Result<()> {
        let _header = lock(&self.header);
        self.discard_files(cause)
    }

    /// A full state directory must not stop the disk. Its files would grow false, so they are given up instead.
    fn discard_files(&self, cause: &io::Error) -> io::Result<()> {
        if !self.table.is_stored() {
            return Ok(());
        }
        self.state_dir.remove(StateFile::ChecksumHeader)?;
        self.table.stop_storing();
        let (name, path) = (&self.name, self.state_dir.path(StateFile::ChecksumTable));
        self.io_errors.note("checksums", format_args!(
            "{name}: cannot keep its checksums in {}: {cause}; they are discarded when the agent stops. Make room there, restart the agent, and scrub",
            path.display()
        ));
        Ok(())
    }
}

/// The whole chunks around a range.
fn align(range: &Range<u64>, disk: &impl Disk) -> Range<u64> {
    let Range { start, end } = chunks(range);
    start * CHUNK_BYTES..disk.size().min(end * CHUNK_BYTES)
}

/// Zeros a chunk's `lost` blocks, and returns its checksum.
fn sum_without(chunk: &mut [u8], lost: u16) -> u32 {
    if lost != 0 {
        for (number, block) in chunk.chunks_mut(index(BLOCK_BYTES)).enumerate() {
            if lost & 1 << number != 0 {
                block.fill(0);
            }
        }
    }
    checksum(chunk)
}

/// Fails if any `wanted` byte is damaged or lost, in the chunks from `start` on that have these entries.
fn require_right(start: u64, entries: &[Entry], wanted: &Range<u64>) -> io::Result<()> {
    for (entry, start) in entries.iter().zip((start..).step_by(index(CHUNK_BYTES))) {
        let wrong = entry.wrong_blocks();
        let is_wanted = |block: Range<u64>| block.start < wanted.end && wanted.start < block.end;
        if wrong != 0 && wrong & blocks_where(start, is_wanted) != 0 {
            return Err(io::Error::new(io::ErrorKind::InvalidData, Mismatch(start)));
        }
    }
    Ok(())
}

/// A bit for each block of the chunk at `start` whose range passes the test.
fn blocks_where(start: u64, test: impl Fn(Range<u64>) -> bool) -> u16 {
    let block = |number: u64| start + number * BLOCK_BYTES..start + (number + 1) * BLOCK_BYTES;
    (0..CHUNK_BYTES / BLOCK_BYTES)
        .filter(|number| test(block(*number)))
        .map(|number| 1 << number)
        .sum()
}
