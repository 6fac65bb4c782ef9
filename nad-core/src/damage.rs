//! The parts of a disk that cannot be trusted.
//!
//! When a write-back fails, Linux marks the pages clean and may forget them. A read then succeeds, with what the blocks
//! held before. The kernel does not say which pages failed, so from then on all that was not flushed counts as lost.

use std::io;
use std::ops::Range;

use rangemap::RangeSet;

use crate::disk::Disk;

/// The most ranges that a set keeps apart. Past this many, they become one.
const MAX_RANGES: usize = 65_536;

#[derive(Default)]
pub struct Damage {
    /// Whether a write-back has ever failed.
    has_failed: bool,
    unflushed: RangeSet<u64>,
    /// What the flush under way will have made durable, if it succeeds.
    flushing: RangeSet<u64>,
    /// Where reads have failed. Some of their pages may be in memory, so a look at a few proves nothing.
    unreadable: RangeSet<u64>,
    /// The unreadable ranges that attach has yet to hear of, so that it can repair them from another copy.
    unreported: RangeSet<u64>,
}

impl Damage {
    /// Notes a write that the cache has taken. Call it before the write is acknowledged.
    pub fn note_write(&mut self, range: Range<u64>) {
        // The write may have mended a bad sector, which attach then has to find out.
        for bad in self.unreadable.overlapping(&range) {
            add(&mut self.unreported, bad.start.max(range.start)..bad.end.min(range.end));
        }
        add(&mut self.unflushed, range);
    }

    pub fn note_failed_read(&mut self, range: Range<u64>) {
        add(&mut self.unreadable, range.clone());
        add(&mut self.unreported, range);
    }

    /// Notes a failed read that attach has asked for, and so knows of.
    pub fn note_unreadable(&mut self, range: Range<u64>) {
        add(&mut self.unreadable, range);
    }

    pub fn unreadable(&self) -> Vec<Range<u64>> {
        self.unreadable.iter().cloned().collect()
    }

    pub fn report_anew(&mut self) {
        self.unreported = self.unreadable.clone();
    }

    /// Notes that all of a range has been read.
    pub fn note_readable(&mut self, range: Range<u64>) {
        self.unreadable.remove(range);
    }

    /// Returns one range in which a read has failed, and does not return it again.
    pub fn take_unreported(&mut self) -> Option<Range<u64>> {
        let range = self.unreported.first()?.clone();
        self.unreported.remove(range.clone());
        Some(range)
    }

    pub fn is_suspect(&self, range: &Range<u64>) -> bool {
        self.unreadable.overlaps(range)
    }

    /// Whether a read of the range needs no [check](Self::check_read) after it, and is likely to work.
    pub fn is_sound(&self, range: &Range<u64>) -> bool {
        !self.is_unflushed(range) && !self.is_suspect(range)
    }

    /// Fails a read that has just ended, if it may have given the bytes from before a lost write.
    pub fn check_read(&mut self, disk: &impl Disk, range: &Range<u64>) -> io::Result<()> {
        if self.is_unflushed(range) && self.has_failed(disk) {
            return Err(io::Error::other("a write-back failed, so these bytes may be old ones"));
        }
        Ok(())
    }

    /// Whether a write-back has ever failed.
    pub fn has_failed(&mut self, disk: &impl Disk) -> bool {
        self.has_failed = self.has_failed || disk.take_write_back_error();
        self.has_failed
    }

    /// Notes that a flush begins. Flushes must take turns.
    pub fn begin_flush(&mut self, disk: &impl Disk) -> io::Result<()> {
        if self.has_failed(disk) {
            return Err(io::Error::other(
                "a write-back failed; check the disk, then reload or restart the agent",
            ));
        }
        self.flushing = std::mem::take(&mut self.unflushed);
        Ok(())
    }

    pub fn end_flush(&mut self, has_succeeded: bool) {
        self.has_failed |= !has_succeeded;
        if !self.has_failed {
            self.flushing.clear();
        }
    }

    fn is_unflushed(&self, range: &Range<u64>) -> bool {
        self.unflushed.overlaps(range) || self.flushing.overlaps(range)
    }
}

fn add(set: &mut RangeSet<u64>, range: Range<u64>) {
    if !range.is_empty() {
        set.insert(range);
    }
    if set.len() > MAX_RANGES
        && let Some((first, last)) = set.first().zip(set.last())
    {
        set.insert(first.start..last.end);
    }
}
