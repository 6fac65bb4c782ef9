//! One page of the table while it is in memory, with a slot for each chunk.

use std::ops::Range;
use std::time::Instant;

use super::page::{self, CHUNKS_PER_PAGE, Decoded, Entry, Place};

pub struct Page {
    pub slots: Box<[Slot; CHUNKS_PER_PAGE]>,
    pub has_open: bool,
    /// Whether a write has waited for a sync since the chunks were last closed.
    has_waited: bool,
    /// A number that changes whenever chunks are closed, so that an earlier sync is not taken to cover them.
    pub epoch: u64,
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
    pub opened: Opened,
    /// Whether the medium has no checksum of the chunk that would count after a boot.
    pub is_covered: bool,
    /// Whether the bytes in the disk's cache have been found to match.
    pub is_verified: bool,
}

/// Why a chunk is open.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Opened {
    #[default]
    Not,
    InAdvance,
    ForWrite,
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
    /// A page as the file has it, if at all. Its chunks are closed, since an earlier agent's writes have ended.
    pub fn new(stored: Option<Decoded>, epoch: u64, now: Instant) -> Self {
        let slot = |place: usize| {
            let entry = stored.as_ref().map_or(Entry::default(), |stored| stored.entries[place]);
            Slot { entry, is_covered: entry.sum.is_none(), ..Slot::default() }
        };
        Self {
            slots: Box::new(std::array::from_fn(slot)),
            has_open: false,
            has_waited: false,
            epoch,
            is_changed: stored.as_ref().is_some_and(|stored| stored.has_open),
            was_written: false,
            loaded: now,
            written: now,
        }
    }

    pub fn is_flushed(&self) -> bool {
        self.slots.iter().all(|slot| slot.phase == Phase::Flushed)
    }

    /// Opens some chunks, and returns whether they are all covered already.
    pub fn open(&mut self, places: Range<usize>, why: Opened) -> bool {
        self.has_open = true;
        let slots = &mut self.slots[places];
        for slot in slots.iter_mut() {
            slot.opened = slot.opened.max(why);
        }
        slots.iter().all(|slot| slot.is_covered)
    }

    /// Notes that the medium has these chunks as open.
    pub fn cover(&mut self, places: Range<usize>) {
        self.has_waited = true;
        for slot in &mut self.slots[places] {
            slot.is_covered = true;
        }
    }

    /// Closes the chunks that are flushed.
    pub fn close(&mut self, epoch: u64) {
        for slot in self.slots.iter_mut().filter(|slot| slot.phase == Phase::Flushed) {
            slot.opened = Opened::Not;
        }
        self.is_changed |= self.has_open;
        self.has_open = self.slots.iter().any(|slot| slot.opened != Opened::Not);
        self.has_waited = false;
        self.epoch = epoch;
    }

    /// The runs of verified chunks that are worth opening, as numbers on the disk. A page with just one overwrite has none.
    pub fn verified_runs(&self, number: u64) -> Vec<Range<u64>> {
        let is_due = |slot: &Slot| self.has_waited && slot.is_verified && !slot.is_covered;
        let mut runs = Vec::new();
        let mut start = number * CHUNKS_PER_PAGE as u64;
        for alike in self.slots.chunk_by(|one, next| is_due(one) == is_due(next)) {
            let end = start + alike.len() as u64;
            if is_due(&alike[0]) {
                runs.push(start..end);
            }
            start = end;
        }
        runs
    }

    /// Notes that some chunks are about to be written, and returns whether the file must lose a checksum first.
    pub fn begin_write(&mut self, places: Range<usize>) -> bool {
        self.was_written = true;
        let mut has_changed = false;
        for slot in &mut self.slots[places] {
            let before = slot.stored();
            slot.begin_write();
            has_changed |= slot.stored() != before;
        }
        has_changed
    }

    /// Returns the bytes that the file must now be given.
    pub fn encode(&mut self, place: Place) -> Vec<u8> {
        self.is_changed = false;
        let store = |slot: &mut Slot| {
            let entry = slot.stored();
            let is_open = slot.opened != Opened::Not;
            slot.is_covered &= is_open || entry.sum.is_none();
            (entry, is_open)
        };
        page::encode(self.slots.iter_mut().map(store), place)
    }
}

impl Slot {
    /// The entry as the file may have it.
    fn stored(&self) -> Entry {
        match self.phase {
            Phase::Flushed | Phase::Repairing => self.entry,
            Phase::Writing | Phase::Written | Phase::Flushing => self.entry.doubted(),
        }
    }

    fn begin_write(&mut self) {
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
