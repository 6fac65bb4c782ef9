//! Pending versions: what each pinned range held when it was pinned. No I/O and no clock.
//!
//! The caller keeps this behind a lock and follows three rules, which let it touch the disk unlocked:
//!
//! - To write: [`Versions::begin_write`]; read what [`Versions::unsaved`] names and give it to
//!   [`Versions::save`]; wait while the range [is frozen](Versions::is_frozen); write; [`Versions::end_write`].
//! - To read a pin: read the disk first, then call [`Versions::overlay`]. A write that tore the read
//!   had saved the old block before it began.
//! - To send straight from the disk, where no overlay can follow: [`Versions::freeze`]; send; [`Versions::thaw`].
//!
//! Each pin has a version, and each saved block the number of the latest version that it is right for. A pin's bytes are
//! those of the first saved block that is right for it, or else the disk's. So a write costs the same for one reader
//! of a block as for thousands, and a saved block is freed with the last pin that needs it.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::task::Waker;

use nbd_proto::tunnel::{MAX_PIN_BYTES, Refusal};

use crate::index;

pub const BLOCK_BYTES: u64 = 4096;
pub const MAX_PINS: usize = 1 << 20;
/// What a saved block costs, with its place in the index.
const SAVED_BLOCK_BYTES: u64 = BLOCK_BYTES + 64;

/// A pin's number on its export. The numbers rise with time, so the lowest is the oldest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PinId(u64);

#[derive(Debug, PartialEq, Eq)]
pub struct WriteId(u64);

/// Where a frozen range begins, and a number of its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct FreezeId(u64, u64);

/// One disk's pins, saved blocks, writes and frozen ranges. `O` says whom to tell when a pin is given up.
pub struct Versions<O> {
    pins: BTreeMap<PinId, Pin<O>>,
    /// Each pin's blocks and version, by its first block.
    by_start: BTreeMap<(u64, PinId), View>,
    /// The saved blocks, by their numbers and the latest version that each is right for.
    saved: BTreeMap<(u64, u64), Saved>,
    writes: HashMap<u64, Range<u64>>,
    /// The frozen ranges by their starts and numbers, each with its end and whom to wake for a write that waits.
    frozen: BTreeMap<FreezeId, (u64, Option<Waker>)>,
    next_id: u64,
    limit_bytes: u64,
}

struct Pin<O> {
    range: Range<u64>,
    owner: O,
    view: View,
}

/// Some blocks as they were at one time.
#[derive(Clone)]
struct View {
    blocks: Range<u64>,
    version: u64,
}

struct Saved {
    bytes: Box<[u8]>,
    /// How many pins need it.
    holders: u32,
}

impl<O> Versions<O> {
    pub fn new(limit_bytes: u64) -> Self {
        Self {
            pins: Default::default(),
            by_start: Default::default(),
            saved: Default::default(),
            writes: Default::default(),
            frozen: Default::default(),
            next_id: 0,
            limit_bytes,
        }
    }

    /// Pins a range. One with a block that is being written has no one version to keep, so it is refused.
    pub fn pin(&mut self, range: Range<u64>, owner: O) -> Result<PinId, Refusal> {
        if range.is_empty() || range.end - range.start > MAX_PIN_BYTES.into() {
            return Err(Refusal::OutOfRange);
        }
        if self.writes.values().any(|write| overlap(&blocks(write), &blocks(&range))) {
            return Err(Refusal::BeingWritten);
        }
        self.insert(range, self.next_id + 1, owner)
    }

    /// Pins a part of another pin's version. `None` if that one is gone, or does not cover the range.
    ///
    /// A write may be under way. It has saved the blocks for the other pin, or will read them for it and save them for both.
    pub fn share(&mut self, of: PinId, range: Range<u64>, owner: O) -> Option<PinId> {
        let source = self.pins.get(&of)?;
        if range.is_empty() || intersection(&source.range, &range) != range {
            return None;
        }
        let id = self.insert(range, source.view.version, owner).ok()?;
        for key in self.needed_by(&self.pins[&id].view).collect::<Vec<_>>() {
            self.saved.entry(key).and_modify(|saved| saved.holders += 1);
        }
        Some(id)
    }

    pub fn release(&mut self, id: PinId) -> Option<O> {
        let pin = self.pins.remove(&id)?;
        self.by_start.remove(&(pin.view.blocks.start, id));
        for key in self.needed_by(&pin.view).collect::<Vec<_>>() {
            let saved = self.saved.get_mut(&key).expect("it was just found");
            saved.holders -= 1;
            if saved.holders == 0 {
                self.saved.remove(&key);
            }
        }
        Some(pin.owner)
    }

    /// Turns `buffer`, just read from the disk at `offset`, into the pinned version.
    /// False if the pin is gone or does not cover it: then the bytes must not be sent.
    #[must_use]
    pub fn overlay(&self, id: PinId, offset: u64, buffer: &mut [u8]) -> bool {
        let wanted = offset..offset + buffer.len() as u64;
        let Some(pin) = self
            .pins
            .get(&id)
            .filter(|pin| pin.range.start <= wanted.start && wanted.end <= pin.range.end)
        else {
            return false;
        };
        for key @ (number, _) in self.needed_by(&pin.view.of(&wanted)) {
            let block = &self.saved[&key].bytes;
            let start = number * BLOCK_BYTES;
            let shared = intersection(&wanted, &(start..start + BLOCK_BYTES));
            buffer[relative(&shared, offset)].copy_from_slice(&block[relative(&shared, start)]);
        }
        true
    }

    /// Whether the pin is held, and the disk has had its bytes all along.
    pub fn is_untouched(&self, id: PinId) -> bool {
        self.pins.get(&id).is_some_and(|pin| self.is_on_disk(&pin.view))
    }

    /// Freezes the range if the disk has its pinned version. No write may then change the range until it is thawed.
    /// Whoever may keep it for long gives a `waker`.
    #[must_use]
    pub fn freeze(
        &mut self,
        id: PinId,
        range: &Range<u64>,
        waker: Option<Waker>,
    ) -> Option<FreezeId> {
        let is_on_disk = self.pins.get(&id).is_some_and(|pin| {
            intersection(&pin.range, range) == *range && self.is_on_disk(&pin.view.of(range))
        });
        if !is_on_disk || self.is_written_at(range) {
            return None;
        }
        self.next_id += 1;
        let freeze = FreezeId(range.start, self.next_id);
        self.frozen.insert(freeze, (range.end, waker));
        Some(freeze)
    }

    /// Thaws a range, and returns whether a write may be waiting for that.
    pub fn thaw(&mut self, id: FreezeId) -> bool {
        self.frozen.remove(&id);
        self.is_being_written()
    }

    pub fn is_frozen(&self, range: &Range<u64>) -> bool {
        self.frozen_in(range).next().is_some()
    }

    /// The wakers of those who have frozen some of the range.
    pub fn wakers_for(&self, range: &Range<u64>) -> Vec<Waker> {
        self.frozen_in(range).flatten().cloned().collect()
    }

    /// Whether a write to some of the range has begun.
    pub fn is_written_at(&self, range: &Range<u64>) -> bool {
        self.writes.values().any(|write| overlap(write, range))
    }

    pub fn begin_write(&mut self, range: Range<u64>) -> WriteId {
        self.next_id += 1;
        self.writes.insert(self.next_id, range);
        WriteId(self.next_id)
    }

    pub fn end_write(&mut self, id: WriteId) {
        self.writes.remove(&id.0);
    }

    /// The whole blocks to read and save before `written` may change, if any.
    pub fn unsaved(&self, written: &Range<u64>) -> Option<Range<u64>> {
        let written = blocks(written);
        let counts = self.count_unserved(&written);
        let first = counts.iter().position(|count| *count > 0)? as u64;
        let last = counts.iter().rposition(|count| *count > 0)? as u64;
        Some((written.start + first) * BLOCK_BYTES..(written.start + last + 1) * BLOCK_BYTES)
    }

    /// Keeps `old`, the disk's bytes from `offset` on, for the pins that need them.
    /// A writer never waits for memory: the oldest pins that hold any are given up, and their owners returned.
    #[must_use]
    pub fn save(&mut self, offset: u64, old: &[u8]) -> Vec<O> {
        let read = blocks(&(offset..offset + old.len() as u64));
        let counts = self.count_unserved(&read);
        for ((number, bytes), holders) in read.zip(old.chunks(index(BLOCK_BYTES))).zip(counts) {
            if holders > 0 {
                self.saved.insert((number, self.next_id), Saved { bytes: bytes.into(), holders });
            }
        }
        let mut lost = Vec::new();
        let mut from = PinId(0);
        while self.saved_bytes() > self.limit_bytes
            && let Some((&oldest, _)) =
                self.pins.range(from..).find(|(_, pin)| !self.is_on_disk(&pin.view))
        {
            lost.extend(self.release(oldest));
            from = oldest;
        }
        lost
    }

    /// Gives up the pins on a range whose old bytes cannot be read.
    #[must_use]
    pub fn abandon(&mut self, written: &Range<u64>) -> Vec<O> {
        let pins: Vec<PinId> = self.overlapping(&blocks(written)).map(|(id, _)| id).collect();
        pins.into_iter().filter_map(|id| self.release(id)).collect()
    }

    pub fn pin_count(&self) -> usize {
        self.pins.len()
    }

    pub fn saved_bytes(&self) -> u64 {
        self.saved.len() as u64 * SAVED_BLOCK_BYTES
    }

    pub fn is_being_written(&self) -> bool {
        !self.writes.is_empty()
    }

    /// Panics unless the indexes and the count of saved bytes agree with the pins.
    pub fn assert_invariants(&self) {
        assert_eq!(self.by_start.len(), self.pins.len(), "a pin has outlived its release");
        let mut holders = BTreeMap::new();
        for (id, pin) in &self.pins {
            assert!(
                self.by_start.contains_key(&(pin.view.blocks.start, *id)),
                "a write would miss a pin"
            );
            for key in self.needed_by(&pin.view) {
                *holders.entry(key).or_default() += 1;
            }
        }
        let counted = self.saved.iter().map(|(key, saved)| (*key, saved.holders));
        assert!(counted.eq(holders), "a saved block's holders are miscounted");
        assert!(self.saved_bytes() <= self.limit_bytes, "the saved blocks are past their limit");
    }

    fn insert(&mut self, range: Range<u64>, version: u64, owner: O) -> Result<PinId, Refusal> {
        if self.pins.len() >= MAX_PINS {
            return Err(Refusal::TooManyPins);
        }
        self.next_id += 1;
        let id = PinId(self.next_id);
        let view = View { blocks: blocks(&range), version };
        self.by_start.insert((view.blocks.start, id), view.clone());
        self.pins.insert(id, Pin { range, owner, view });
        Ok(id)
    }

    /// The keys of the saved blocks that stand in for the disk's in a view.
    fn needed_by(&self, view: &View) -> impl Iterator<Item = (u64, u64)> + use<'_, O> {
        let View { blocks, version } = view.clone();
        let mut last_served = None;
        let keys = self.saved.range((blocks.start, 0)..(blocks.end, 0)).map(|(key, _)| *key);
        keys.filter(move |(number, latest)| {
            *latest >= version && last_served.replace(*number) != Some(*number)
        })
    }

    fn is_on_disk(&self, view: &View) -> bool {
        self.needed_by(view).next().is_none()
    }

    /// For each of these blocks, how many pins have it and no saved version of it. It is empty if no pin has any.
    fn count_unserved(&self, blocks: &Range<u64>) -> Vec<u32> {
        let views: Vec<_> = self.overlapping(blocks).map(|(_, view)| view).collect();
        if views.is_empty() {
            return Vec::new();
        }
        let place = |number: u64| index(number.clamp(blocks.start, blocks.end) - blocks.start);
        let mut latest = vec![0; place(blocks.end)];
        for ((number, version), _) in self.saved.range((blocks.start, 0)..(blocks.end, 0)) {
            latest[place(*number)] = *version;
        }
        // Blocks in a row have mostly been saved together, and are counted together.
        let mut counts = Vec::with_capacity(latest.len());
        for run in latest.chunk_by(|one, next| one == next) {
            let in_run = |number| place(number).saturating_sub(counts.len()).min(run.len());
            let mut steps = vec![0; run.len() + 1];
            for view in views.iter().filter(|view| view.version > run[0]) {
                steps[in_run(view.blocks.start)] += 1;
                steps[in_run(view.blocks.end)] -= 1;
            }
            let mut count = 0u32;
            for step in &steps[..run.len()] {
                count = count.strict_add_signed(*step);
                counts.push(count);
            }
        }
        counts
    }

    fn frozen_in(&self, range: &Range<u64>) -> impl Iterator<Item = &Option<Waker>> {
        let earliest = range.start.saturating_sub(MAX_PIN_BYTES.into());
        let near = self.frozen.range(FreezeId(earliest, 0)..FreezeId(range.end, 0));
        near.filter(|(id, (end, _))| overlap(&(id.0..*end), range)).map(|(_, (_, waker))| waker)
    }

    /// The pins that have any of these blocks.
    fn overlapping(&self, blocks: &Range<u64>) -> impl Iterator<Item = (PinId, &View)> {
        let earliest = blocks.start.saturating_sub(u64::from(MAX_PIN_BYTES) / BLOCK_BYTES);
        let near = self.by_start.range((earliest, PinId(0))..(blocks.end, PinId(0)));
        near.filter(|(_, view)| overlap(&view.blocks, blocks)).map(|((_, id), view)| (*id, view))
    }
}

impl View {
    /// The same version of the blocks that this range of bytes touches.
    fn of(&self, range: &Range<u64>) -> Self {
        Self { blocks: blocks(range), version: self.version }
    }
}

fn overlap(a: &Range<u64>, b: &Range<u64>) -> bool {
    !intersection(a, b).is_empty()
}

fn intersection(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// The numbers of the blocks that a range of bytes touches.
fn blocks(bytes: &Range<u64>) -> Range<u64> {
    if bytes.is_empty() { 0..0 } else { bytes.start / BLOCK_BYTES..bytes.end.div_ceil(BLOCK_BYTES) }
}

fn relative(range: &Range<u64>, base: u64) -> Range<usize> {
    index(range.start - base)..index(range.end - base)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write(
        versions: &mut Versions<u32>,
        disk: &mut [u8],
        range: Range<u64>,
        byte: u8,
    ) -> Vec<u32> {
        let id = versions.begin_write(range.clone());
        let lost = versions.unsaved(&range).map_or_else(Vec::new, |old| {
            versions.save(old.start, &disk[index(old.start)..index(old.end).min(disk.len())])
        });
        disk[relative(&range, 0)].fill(byte);
        versions.end_write(id);
        lost
    }

    #[test]
    fn every_pin_keeps_the_bytes_it_was_taken_over() {
        for seed in 0..200 {
            let mut random = fastrand::Rng::with_seed(seed);
            // The last block is partial.
            let mut disk = vec![0; 40_000];
            let mut versions = Versions::new(u64::MAX);
            let mut pins = Vec::new();
            for step in 1..=100 {
                let start = random.u64(..40_000);
                let range = start..random.u64(start + 1..=40_000);
                match random.u8(..5) {
                    0 => pins.push((
                        versions.pin(range.clone(), 0).unwrap(),
                        start,
                        disk[relative(&range, 0)].to_vec(),
                    )),
                    1 if !pins.is_empty() => assert!(
                        versions.release(pins.swap_remove(random.usize(..pins.len())).0).is_some()
                    ),
                    2 if !pins.is_empty() => {
                        let (of, start, bytes) = &pins[random.usize(..pins.len())];
                        let skip = random.usize(..bytes.len());
                        let part = bytes[skip..random.usize(skip + 1..=bytes.len())].to_vec();
                        let start = start + skip as u64;
                        let id = versions.share(*of, start..start + part.len() as u64, 0).unwrap();
                        pins.push((id, start, part));
                    }
                    _ => drop(write(&mut versions, &mut disk, range, step)),
                }
                versions.assert_invariants();
                for (id, start, expected) in &pins {
                    let mut bytes = disk[index(*start)..][..expected.len()].to_vec();
                    assert!(
                        versions.overlay(*id, *start, &mut bytes) && bytes == *expected,
                        "seed {seed}, step {step}"
                    );
                }
            }
            for (id, ..) in pins {
                versions.release(id);
            }
            assert_eq!((versions.pin_count(), versions.saved_bytes()), (0, 0));
        }
    }

    #[test]
    fn a_saved_block_is_shared_and_freed_with_its_last_pin() {
        let mut versions = Versions::new(u64::MAX);
        let [a, b] = [1, 2].map(|owner| versions.pin(0..8192, owner).unwrap());
        assert!(versions.is_untouched(a));
        write(&mut versions, &mut [0; 8192], 10..20, 1);
        assert!(!versions.is_untouched(a));
        assert_eq!(versions.saved_bytes(), SAVED_BLOCK_BYTES);
        versions.release(a);
        assert_eq!(versions.saved_bytes(), SAVED_BLOCK_BYTES);
        assert!(!versions.overlay(a, 0, &mut [0]));
        assert!(!versions.overlay(b, 8191, &mut [0; 2]));
    }

    #[test]
    fn at_the_limit_the_oldest_holder_is_given_up() {
        let mut versions = Versions::new(3 * BLOCK_BYTES);
        let mut disk = [0; 5 * 4096];
        let untouched = versions.pin(16_384..20_480, 0).unwrap();
        versions.pin(0..8192, 1).unwrap();
        let newest = versions.pin(8192..16_384, 2).unwrap();
        assert_eq!(write(&mut versions, &mut disk, 0..16_384, 9), [1]);
        let mut bytes = [9; 8192];
        assert!(versions.overlay(newest, 8192, &mut bytes) && bytes == [0; 8192]);
        assert!(versions.overlay(untouched, 16_384, &mut [0]));
    }

    #[test]
    fn a_pin_that_is_shared_in_the_midst_of_a_write_keeps_the_old_bytes() {
        let mut versions = Versions::new(u64::MAX);
        let source = versions.pin(0..8192, 0).unwrap();
        assert_eq!(versions.share(source, 8000..8193, 0), None);
        versions.begin_write(0..8192);
        let old = versions.unsaved(&(0..8192)).unwrap();
        let before_saving = versions.share(source, 10..20, 0).unwrap();
        assert!(versions.save(old.start, &[1; 8192]).is_empty());
        let after_saving = versions.share(source, 10..20, 0).unwrap();
        versions.release(source);
        assert_eq!(versions.share(source, 10..20, 0), None);
        for id in [before_saving, after_saving] {
            let mut bytes = [2; 10];
            assert!(versions.overlay(id, 10, &mut bytes) && bytes == [1; 10]);
        }
    }

    #[test]
    fn only_what_no_write_has_touched_or_begun_to_is_frozen() {
        let mut versions = Versions::new(u64::MAX);
        let pin = versions.pin(0..12_288, 0).unwrap();
        let frozen = versions.freeze(pin, &(0..100), None).unwrap();
        assert_eq!(versions.freeze(pin, &(12_000..12_289), None), None);
        let under_way = versions.begin_write(50..60);
        assert!(versions.is_frozen(&(50..60)) && versions.freeze(pin, &(0..100), None).is_none());
        assert!(versions.thaw(frozen) && !versions.is_frozen(&(50..60)));
        versions.end_write(under_way);
        write(&mut versions, &mut [0; 12_288], 5000..5001, 1);
        assert_eq!(versions.freeze(pin, &(8000..8200), None), None);
        assert!(versions.freeze(pin, &(8192..8200), Some(Waker::noop().clone())).is_some());
        let wakers = [8100..8192, 8199..9000].map(|written| versions.wakers_for(&written).len());
        assert_eq!(wakers, [0, 1]);
    }

    #[test]
    fn a_block_under_a_write_cannot_be_pinned() {
        let mut versions = Versions::new(0);
        let id = versions.begin_write(100..200);
        assert_eq!(versions.pin(4095..5000, 0), Err(Refusal::BeingWritten));
        assert!(versions.pin(4096..5000, 0).is_ok());
        versions.end_write(id);
        assert!(versions.pin(199..300, 0).is_ok());
    }
}
