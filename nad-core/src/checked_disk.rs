//! A disk that gives out only the bytes that were written to it.
//!
//! Its `checksums` find those that have changed by themselves, and `damage` knows those that a failed write-back may have
//! left old. Either makes a read fail, as a bad sector does.

use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::time::Instant;

use nbd_proto::checksums::{CHUNK_BYTES, Expected};
use nbd_proto::mirroring::{BLOCK_BYTES, Digest};
use spiral_sys::lock;

use crate::checksums::{Change, Checksums, Content};
use crate::damage::Damage;
use crate::disk::{Disk, Zeroing};
use crate::host::Host;
use crate::index;
use crate::state_dir::StateDir;

/// Zeroing more than this at once frees space, and writes no file.
const MAX_SUMMED_ZEROS_BYTES: u64 = 64 << 20;

pub struct CheckedDisk<D, S> {
    disk: D,
    checksums: Option<Checksums<S>>,
    /// The lock is never held while the disk is waited for.
    damage: Mutex<Damage>,
    /// Flushes take turns, or one could succeed just after another had taken the report of a failure.
    flush_turn: tokio::sync::Mutex<()>,
}

impl<D: Disk, S: StateDir> CheckedDisk<D, S> {
    /// A disk without checksums.
    pub fn new(disk: D) -> Self {
        Self { disk, checksums: None, damage: Mutex::default(), flush_turn: Default::default() }
    }

    /// Gives the disk its checksums. Nothing may have been written yet.
    pub(crate) fn keep(&mut self, checksums: Checksums<S>) {
        for range in checksums.unreadable() {
            lock(&self.damage).note_failed_read(range);
        }
        self.checksums = Some(checksums);
    }

    /// See [`Checksums::renew_if_stale`].
    pub(crate) async fn renew_stale_checksums(&self, host: &impl Host) -> io::Result<()> {
        let Some(checksums) = &self.checksums else { return Ok(()) };
        let _turn = self.flush_turn.lock().await;
        checksums.renew_if_stale(host, &self.disk).await
    }

    /// See [`Checksums::recognise`].
    pub(crate) fn recognise(&self) {
        if let Some(checksums) = &self.checksums {
            checksums.recognise();
        }
    }

    /// The disk itself, for all but its contents.
    pub fn unchecked(&self) -> &D {
        &self.disk
    }

    pub fn size(&self) -> u64 {
        self.disk.size()
    }

    /// Whether a write-back has ever failed.
    pub fn has_failed(&self) -> bool {
        lock(&self.damage).has_failed(&self.disk)
    }

    pub async fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let result = self.read_unreported(buffer, offset).await;
        self.check(span(offset, buffer), result)
    }

    /// Returns false if the read would have to wait for the disk, or would fail.
    pub fn read_cached(&self, buffer: &mut [u8], offset: u64) -> bool {
        let range = span(offset, buffer);
        self.is_verified_in_cache(&range, || self.disk.read_cached(buffer, offset))
            && lock(&self.damage).check_read(&self.disk, &range).is_ok()
    }

    pub async fn write(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let write = async || {
            let result = self.disk.write(data, offset).await;
            lock(&self.damage).note_write(span(offset, data));
            result.map(|()| true)
        };
        self.change(span(offset, data), Content::Data(data), write).await.map(drop)
    }

    pub async fn flush(&self) -> io::Result<()> {
        let _turn = self.flush_turn.lock().await;
        if let Some(checksums) = &self.checksums {
            checksums.begin_flush();
        }
        if !self.disk.is_read_only() {
            lock(&self.damage).begin_flush(&self.disk)?;
            let result = self.disk.flush().await;
            lock(&self.damage).end_flush(result.is_ok());
            result?;
        }
        self.checksums.as_ref().map_or(Ok(()), Checksums::end_flush)
    }

    /// Zeros a range in the cheapest way that the disk has.
    pub async fn zero(&self, range: Range<u64>, may_punch: bool) -> io::Result<()> {
        static ZEROS: [u8; CHUNK_BYTES as usize] = [0; _];
        if may_punch && self.zero_quickly(range.clone(), Zeroing::PunchHole).await?
            || self.zero_quickly(range.clone(), Zeroing::KeepSpace).await?
        {
            return Ok(());
        }
        let mut offset = range.start;
        while offset < range.end {
            let end = range.end.min((offset + 1).next_multiple_of(CHUNK_BYTES.into()));
            self.write(&ZEROS[..index(end - offset)], offset).await?;
            offset = end;
        }
        Ok(())
    }

    /// Zeros a range without writing the zeros one by one. Returns false if the disk cannot do so in this way.
    pub async fn zero_quickly(&self, range: Range<u64>, how: Zeroing) -> io::Result<bool> {
        let is_long = range.end - range.start > MAX_SUMMED_ZEROS_BYTES;
        let content = if is_long { Content::Unused } else { Content::Zeros };
        self.change(range.clone(), content, async || self.disk.zero_quickly(range, how).await).await
    }

    /// Lets the disk forget a range. With checksums it must zero the range, or do nothing: what a discard leaves behind
    /// may change from one read to the next, and would look like damage to the rest of its chunk.
    pub async fn trim(&self, range: Range<u64>) -> io::Result<()> {
        if self.checksums.is_none() {
            return self.disk.trim(range).await;
        }
        let punch = async || self.disk.zero_quickly(range.clone(), Zeroing::PunchHole).await;
        self.change(range.clone(), Content::Unused, punch).await.map(drop)
    }

    pub async fn prefetch(&self, range: Range<u64>) -> io::Result<()> {
        let result = match &self.checksums {
            Some(checksums) => checksums.prefetch(&self.disk, range.clone()).await,
            None => self.disk.prefetch(range.clone()).await,
        };
        self.check(range, result)
    }

    /// Whether a read of the range will most likely succeed at once.
    pub fn seems_cached(&self, range: Range<u64>) -> bool {
        if !self.is_verified_in_cache(&range, || self.disk.seems_cached(range.clone())) {
            return false;
        }
        let mut damage = lock(&self.damage);
        !damage.is_suspect(&range) && damage.check_read(&self.disk, &range).is_ok()
    }

    /// Whether the range may be sent straight from the cache, where no check can follow the read.
    pub fn is_sound(&self, range: &Range<u64>) -> bool {
        lock(&self.damage).is_sound(range) && self.is_verified_in_cache(range, || true)
    }

    /// Whether the checksums will most likely add no wait to a write of the range.
    pub fn is_quick_write(&self, range: &Range<u64>) -> bool {
        self.checksums.as_ref().is_none_or(|checksums| checksums.is_quick_write(&self.disk, range))
    }

    /// Returns a digest for each block of the range. A failure is not [reported](Self::take_unreadable), since the
    /// digest shows it.
    pub async fn digests(&self, range: Range<u64>) -> Vec<Digest> {
        let starts = range.clone().step_by(BLOCK_BYTES as usize);
        let may_be_hole =
            || self.checksums.as_ref().is_none_or(|checksums| checksums.may_be_hole(&range));
        if self.disk.is_hole(range.clone()).await && may_be_hole() {
            lock(&self.damage).note_readable(range);
            return starts.map(|_| Digest::HOLE).collect();
        }
        if let Some(checksums) = &self.checksums {
            checksums.unverify(&range);
        }
        self.disk.start_reading(range.clone()).await;
        let mut buffer = vec![0; BLOCK_BYTES as usize];
        let mut digests = Vec::new();
        for start in starts {
            let block = start..range.end.min(start + u64::from(BLOCK_BYTES));
            let bytes = &mut buffer[..index(block.end - start)];
            let read = match &self.checksums {
                Some(checksums) => checksums.read(&self.disk, bytes, start).await,
                None => self.disk.read(bytes, start).await,
            };
            if read.is_ok() && lock(&self.damage).check_read(&self.disk, &block).is_ok() {
                lock(&self.damage).note_readable(block);
                digests.push(Digest::of(bytes));
            } else {
                lock(&self.damage).note_unreadable(block);
                digests.push(Digest::UNREADABLE);
            }
        }
        digests
    }

    /// What is known of each of the range's chunks.
    pub fn expected_checksums(&self, range: &Range<u64>) -> io::Result<Vec<Expected>> {
        match &self.checksums {
            Some(checksums) => checksums.expected(range),
            None => Ok(range
                .clone()
                .step_by(CHUNK_BYTES as usize)
                .map(|_| Expected::default())
                .collect()),
        }
    }

    /// Takes the range's bytes for the right ones, whatever their checksums say.
    pub async fn accept(&self, range: Range<u64>) -> io::Result<()> {
        let Some(checksums) = &self.checksums else { return Ok(()) };
        let change = checksums.begin_accepting(&self.disk, &range).await?;
        self.end_change(checksums, change, Ok(true)).await.map(drop)
    }

    /// Returns one range in which a read has failed, and does not return it again.
    pub fn take_unreadable(&self) -> Option<Range<u64>> {
        lock(&self.damage).take_unreported()
    }

    /// Has all unreadable ranges reported again, for an attach that knows of none.
    pub fn report_anew(&self) {
        lock(&self.damage).report_anew();
    }

    /// Makes the checksums of quiet chunks durable. Call it about once a second.
    pub async fn tend(&self, now: Instant) -> io::Result<()> {
        let Some(checksums) = &self.checksums else { return Ok(()) };
        if checksums.wants_flush(now) && !self.has_failed() {
            self.flush().await?;
        }
        let unreadable = lock(&self.damage).unreadable();
        checksums.tend(&self.disk, now, unreadable, false).await
    }

    /// Makes all writes and all checksums durable.
    pub async fn close(&self, now: Instant) -> io::Result<()> {
        let flushed = self.flush().await;
        let Some(checksums) = &self.checksums else { return flushed };
        let unreadable = lock(&self.damage).unreadable();
        flushed.and(checksums.tend(&self.disk, now, unreadable, true).await)
    }

    async fn read_unreported(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let Some(checksums) = &self.checksums else { return self.disk.read(buffer, offset).await };
        let range = span(offset, buffer);
        if self.is_verified_in_cache(&range, || self.disk.read_cached(buffer, offset)) {
            return Ok(());
        }
        checksums.read(&self.disk, buffer, offset).await
    }

    /// Whether the range is verified, and `look` finds it in the cache.
    fn is_verified_in_cache(&self, range: &Range<u64>, look: impl FnOnce() -> bool) -> bool {
        let Some(checksums) = &self.checksums else { return look() };
        if !checksums.is_verified(&self.disk, range) {
            return false;
        }
        if !look() {
            checksums.unverify(range);
            return false;
        }
        // Another thread may have begun to fill the cache from the medium meanwhile.
        checksums.is_verified(&self.disk, range)
    }

    /// Has `make` change the range, which returns false if the disk declines.
    async fn change(
        &self,
        range: Range<u64>,
        content: Content<'_>,
        make: impl AsyncFnOnce() -> io::Result<bool>,
    ) -> io::Result<bool> {
        let Some(checksums) = &self.checksums else { return make().await };
        if checksums.is_crowded() {
            self.flush().await?;
        }
        let change = checksums.begin_change(&self.disk, &range, content).await?;
        let damaged = change.is_repair.then(|| change.whole.clone());
        let outcome = self.end_change(checksums, change, make().await).await;
        // Attach then finds out what is left of the damage, and repairs that from another copy.
        if let Some(damaged) = damaged {
            lock(&self.damage).note_failed_read(damaged);
        }
        outcome
    }

    async fn end_change(
        &self,
        checksums: &Checksums<S>,
        change: Change<'_>,
        mut outcome: io::Result<bool>,
    ) -> io::Result<bool> {
        if change.is_repair && matches!(outcome, Ok(true)) {
            outcome = self.flush().await.map(|()| true);
        }
        checksums.end_change(change, &outcome).and(outcome)
    }

    /// Takes the outcome of a read, and fails it if the bytes cannot be trusted.
    fn check(&self, range: Range<u64>, read: io::Result<()>) -> io::Result<()> {
        let mut damage = lock(&self.damage);
        read.inspect_err(|_| damage.note_failed_read(range.clone()))?;
        damage.check_read(&self.disk, &range)
    }
}

/// The range of a disk that these bytes take up at `offset`.
pub fn span(offset: u64, bytes: &[u8]) -> Range<u64> {
    offset..offset + bytes.len() as u64
}
