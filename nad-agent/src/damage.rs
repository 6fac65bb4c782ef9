//! The parts of a disk that cannot be trusted.
//!
//! When a write-back fails, Linux marks the pages clean and may forget them. A read then succeeds, with what the blocks
//! held before. The kernel does not say which pages failed, so from then on all that was not flushed counts as lost.

use std::fs::File;
use std::io;
use std::ops::Range;

use rangemap::RangeSet;

/// Past this many, a set's ranges become one.
const MAX_RANGES: usize = 65_536;

pub struct Damage {
    /// A descriptor of its own, since each learns of a failure once.
    watcher: File,
    has_failed: bool,
    unflushed: RangeSet<u64>,
    /// What the flush under way will have made durable, if it succeeds.
    flushing: RangeSet<u64>,
    /// Where reads have failed. Some of their pages may be in memory, so a look at a few proves nothing.
    unreadable: RangeSet<u64>,
    /// Those of them that attach has yet to hear of, so that it can repair them from another copy.
    unreported: RangeSet<u64>,
}

impl Damage {
    pub fn new(watcher: File) -> Self {
        Self {
            watcher,
            has_failed: false,
            unflushed: RangeSet::new(),
            flushing: RangeSet::new(),
            unreadable: RangeSet::new(),
            unreported: RangeSet::new(),
        }
    }

    /// Call it once the cache has the change, and before that is acknowledged.
    pub fn note_write(&mut self, range: Range<u64>) {
        add(&mut self.unflushed, range);
    }

    pub fn note_failed_read(&mut self, range: Range<u64>) {
        add(&mut self.unreadable, range.clone());
        add(&mut self.unreported, range);
    }

    /// Call it when all of a range has been read.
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

    /// Call it after reading the range.
    pub fn check_read(&mut self, range: &Range<u64>) -> io::Result<()> {
        if self.is_unflushed(range) && self.has_failed() {
            return Err(io::Error::other("a write-back failed, so these bytes may be old ones"));
        }
        Ok(())
    }

    /// Whether a write-back has ever failed.
    pub fn has_failed(&mut self) -> bool {
        self.has_failed =
            self.has_failed || spiral_sys::file::check_write_back(&self.watcher).is_err();
        self.has_failed
    }

    /// Flushes must take turns.
    pub fn begin_flush(&mut self) -> io::Result<()> {
        if self.has_failed() {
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
