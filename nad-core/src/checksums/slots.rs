//! One page of the table while it is in memory, with a slot for each chunk.

use std::time::Instant;

use super::page::{CHUNKS_PER_PAGE, Entry};

pub struct Page {
    pub slots: Box<[Slot; CHUNKS_PER_PAGE]>,
    pub is_dirty: bool,
    /// The count of `dirty_stores` with which the file first had the page as dirty.
    pub stored_dirty: Option<u64>,
    /// Whether what the medium has of this page will still be true if its chunks are written: it is dirty, or blank.
    pub is_covered: bool,
    /// Whether the file lacks a change.
    pub is_changed: bool,
    /// Whether any chunk was written since the page was loaded.
    pub was_written: bool,
    pub loaded: Instant,
    pub written: Instant,
}

#[derive(Clone, Copy, Default)]
pub struct Slot {
    pub entry: Entry,
    pub phase: Phase,
    /// Whether the bytes in the disk's cache have been found to match.
    pub is_verified: bool,
}

/// How far the bytes that an entry describes have come.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Phase {
    #[default]
    Flushed,
    Writing,
    /// The chunk is damaged, and is being written. Its entry stays in the file, since the write may be lost, and the
    /// checksum then still tells which bytes are right.
    Repairing,
    Written,
    Flushing,
}

/// How a write has ended.
#[derive(Clone, Copy)]
pub enum Ending<'a> {
    /// The cache has bytes with these entries.
    Written(&'a [Entry]),
    /// The medium has them too.
    Durable(&'a [Entry]),
    /// Nothing has changed.
    Declined,
    /// Any part may have been written.
    Failed,
}

impl Page {
    pub fn blank(now: Instant) -> Self {
        Self {
            slots: Box::new([Slot::default(); CHUNKS_PER_PAGE]),
            is_dirty: false,
            stored_dirty: None,
            was_written: false,
            is_covered: true,
            is_changed: false,
            loaded: now,
            written: now,
        }
    }

    pub fn is_flushed(&self) -> bool {
        self.slots.iter().all(|slot| slot.phase == Phase::Flushed)
    }

    pub fn make_clean(&mut self) {
        if std::mem::take(&mut self.is_dirty) {
            self.is_changed = true;
            self.is_covered = false;
            self.stored_dirty = None;
        }
    }
}

impl Slot {
    /// The entry as the file may have it.
    pub fn stored(&self) -> Entry {
        match self.phase {
            Phase::Flushed | Phase::Repairing => self.entry,
            Phase::Writing | Phase::Written | Phase::Flushing => self.entry.doubted(),
        }
    }

    pub fn begin_write(&mut self) {
        let is_on_file = matches!(self.phase, Phase::Flushed | Phase::Repairing);
        self.phase =
            if is_on_file && self.entry.is_damaged { Phase::Repairing } else { Phase::Writing };
    }

    /// `place` is the chunk's among those of the write.
    pub fn end_write(&mut self, ending: Ending<'_>, place: usize) {
        (self.entry, self.phase) = match (ending, self.phase) {
            (Ending::Written(entries), _) => (entries[place], Phase::Written),
            (Ending::Durable(entries), _) => (entries[place], Phase::Flushed),
            (_, Phase::Repairing) => (self.entry, Phase::Flushed),
            (Ending::Failed, _) if !self.entry.is_damaged => (self.entry.doubted(), Phase::Written),
            (Ending::Declined | Ending::Failed, _) => (self.entry, Phase::Written),
        };
        self.is_verified = match ending {
            Ending::Written(_) | Ending::Durable(_) => {
                self.entry.sum.is_some() && self.entry.is_sound()
            }
            Ending::Declined => self.is_verified,
            Ending::Failed => false,
        };
    }
}
