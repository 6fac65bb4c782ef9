//! A disk that never gives out bytes which a failed write-back may have left old. `damage` says which those are.

use std::io;
use std::ops::Range;
use std::sync::Mutex;

use nbd_proto::mirroring::{BLOCK_BYTES, Digest};
use spiral_sys::lock;

use crate::damage::Damage;
use crate::disk::{Disk, Zeroing};
use crate::index;

pub struct CheckedDisk<D> {
    disk: D,
    /// The lock is never held while the disk is waited for.
    damage: Mutex<Damage>,
    /// Flushes take turns, or one could succeed just after another had taken the report of a failure.
    flush_turn: tokio::sync::Mutex<()>,
}

impl<D: Disk> CheckedDisk<D> {
    pub fn new(disk: D) -> Self {
        Self { disk, damage: Mutex::default(), flush_turn: Default::default() }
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
        let result = self.disk.read(buffer, offset).await;
        self.check(span(offset, buffer), result)
    }

    /// Returns false if the read would have to wait for the disk, or would fail.
    pub fn read_cached(&self, buffer: &mut [u8], offset: u64) -> bool {
        self.disk.read_cached(buffer, offset)
            && lock(&self.damage).check_read(&self.disk, &span(offset, buffer)).is_ok()
    }

    pub async fn write(&self, data: &[u8], offset: u64) -> io::Result<()> {
        let result = self.disk.write(data, offset).await;
        lock(&self.damage).note_write(span(offset, data));
        result
    }

    pub async fn flush(&self) -> io::Result<()> {
        if self.disk.is_read_only() {
            return Ok(());
        }
        let _turn = self.flush_turn.lock().await;
        lock(&self.damage).begin_flush(&self.disk)?;
        let result = self.disk.flush().await;
        lock(&self.damage).end_flush(result.is_ok());
        result
    }

    /// Zeros a range in the cheapest way that the disk has.
    pub async fn zero(&self, range: Range<u64>, may_punch: bool) -> io::Result<()> {
        static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
        if may_punch && self.disk.zero_quickly(range.clone(), Zeroing::PunchHole).await?
            || self.disk.zero_quickly(range.clone(), Zeroing::KeepSpace).await?
        {
            return Ok(());
        }
        for offset in range.clone().step_by(ZEROS.len()) {
            let len = (range.end - offset).min(ZEROS.len() as u64);
            self.write(&ZEROS[..index(len)], offset).await?;
        }
        Ok(())
    }

    pub async fn prefetch(&self, range: Range<u64>) -> io::Result<()> {
        let result = self.disk.prefetch(range.clone()).await;
        self.check(range, result)
    }

    /// Whether a read of the range will most likely succeed at once.
    pub fn seems_cached(&self, range: Range<u64>) -> bool {
        if !self.disk.seems_cached(range.clone()) {
            return false;
        }
        let mut damage = lock(&self.damage);
        !damage.is_suspect(&range) && damage.check_read(&self.disk, &range).is_ok()
    }

    /// Whether the range may be sent straight from the cache, where no check can follow the read.
    pub fn is_sound(&self, range: &Range<u64>) -> bool {
        lock(&self.damage).is_sound(range)
    }

    /// Returns a digest for each block of the range. A failure is not [reported](Self::take_unreadable), since the
    /// digest shows it.
    pub async fn digests(&self, range: Range<u64>) -> Vec<Digest> {
        let starts = range.clone().step_by(BLOCK_BYTES as usize);
        if self.disk.is_hole(range.clone()).await {
            return starts.map(|_| Digest::ZEROS).collect();
        }
        // The reads will show where this has failed.
        drop(self.disk.prefetch(range.clone()).await);
        let mut buffer = vec![0; BLOCK_BYTES as usize];
        let mut digests = Vec::new();
        for start in starts {
            let block = start..range.end.min(start + u64::from(BLOCK_BYTES));
            let bytes = &mut buffer[..index(block.end - start)];
            let read = self.disk.read(bytes, start).await;
            if read.is_ok() && lock(&self.damage).check_read(&self.disk, &block).is_ok() {
                lock(&self.damage).note_readable(block);
                digests.push(Digest::of(bytes));
            } else {
                digests.push(Digest::UNREADABLE);
            }
        }
        digests
    }

    /// Returns one range in which a read has failed, and does not return it again.
    pub fn take_unreadable(&self) -> Option<Range<u64>> {
        lock(&self.damage).take_unreported()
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
