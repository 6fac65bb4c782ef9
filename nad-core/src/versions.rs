//! Pending versions: what each pinned range held when it was pinned. No I/O and no clock.
//!
//! The caller keeps this behind a lock and follows three rules, which let it touch the disk unlocked:
//!
//! - To write: [`Versions::begin_write`]; read what [`Versions::unsaved`] names and give it to
//!   [`Versions::save`]; wait while the range [is lent](Versions::is_lent); write; [`Versions::end_write`].
//! - To read a pin: read the disk first, then call [`Versions::overlay`]. A write that tore the read
//!   had saved the old block before it began.
//! - To send straight from the disk, where no overlay can follow: [`Versions::lend`]; send; [`Versions::end_loan`].
//!
//! A saved block is shared by all pins that need it, and freed with the last of them.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;
use std::sync::Arc;

use nbd_proto::tunnel::{MAX_PIN_BYTES, Refusal};

use crate::index;

pub const BLOCK_BYTES: u64 = 4096;
pub const MAX_PINS: usize = 1 << 20;
/// What a pin's reference to a saved block costs, beside the block.
const REFERENCE_BYTES: u64 = 32;

/// A pin's number on its export. The numbers rise with time, so the lowest is the oldest.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PinId(u64);

#[derive(Debug, PartialEq, Eq)]
pub struct WriteId(u64);

/// One disk's pins, saved blocks, writes and loans. `O` says whom to tell when a pin is given up.
pub struct Versions<O> {
    pins: BTreeMap<PinId, Pin<O>>,
    by_start: BTreeSet<(u64, PinId)>,
    /// The pins that hold saved blocks.
    holding: BTreeSet<PinId>,
    writes: HashMap<u64, Range<u64>>,
    loans: Vec<Range<u64>>,
    next_id: u64,
    saved_bytes: u64,
    limit_bytes: u64,
}

struct Pin<O> {
    range: Range<u64>,
    owner: O,
    /// The saved blocks, by their numbers.
    saved: BTreeMap<u64, Arc<[u8]>>,
}

impl<O> Versions<O> {
    pub fn new(limit_bytes: u64) -> Self {
        Self {
            pins: Default::default(),
            by_start: Default::default(),
            holding: Default::default(),
            writes: Default::default(),
            loans: Vec::new(),
            next_id: 0,
            saved_bytes: 0,
            limit_bytes,
        }
    }

    /// Pins a range. One that is being written has no one version to keep, so it is refused.
    pub fn pin(&mut self, range: Range<u64>, owner: O) -> Result<PinId, Refusal> {
        if range.is_empty() || range.end - range.start > MAX_PIN_BYTES.into() {
            return Err(Refusal::OutOfRange);
        }
        if self.writes.values().any(|write| overlap(write, &range)) {
            return Err(Refusal::BeingWritten);
        }
        self.insert(Pin { range, owner, saved: BTreeMap::new() })
    }

    /// Pins a part of another pin's version. `None` if that one is gone, or does not cover the range.
    ///
    /// A write may be under way. It has saved the blocks for the other pin, or will read them for it and save them for both.
    pub fn share(&mut self, of: PinId, range: Range<u64>, owner: O) -> Option<PinId> {
        let source = self.pins.get(&of)?;
        if range.is_empty() || intersection(&source.range, &range) != range {
            return None;
        }
        let saved = source.saved.range(blocks(&range));
        let saved: BTreeMap<_, _> = saved.map(|(number, block)| (*number, block.clone())).collect();
        let references = saved.len() as u64 * REFERENCE_BYTES;
        if references > self.limit_bytes.saturating_sub(self.saved_bytes) {
            return None;
        }
        let id = self.insert(Pin { range, owner, saved }).ok()?;
        self.saved_bytes += references;
        self.holding.extend((references > 0).then_some(id));
        Some(id)
    }

    pub fn release(&mut self, id: PinId) -> Option<O> {
        let pin = self.pins.remove(&id)?;
        self.by_start.remove(&(pin.range.start, id));
        self.holding.remove(&id);
        for block in pin.saved.into_values() {
            self.saved_bytes -=
                REFERENCE_BYTES + if Arc::strong_count(&block) == 1 { BLOCK_BYTES } else { 0 };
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
        for (number, block) in pin.saved.range(blocks(&wanted)) {
            let start = number * BLOCK_BYTES;
            let shared = intersection(&wanted, &(start..start + BLOCK_BYTES));
            buffer[relative(&shared, offset)].copy_from_slice(&block[relative(&shared, start)]);
        }
        true
    }

    /// Whether the pin is held, and the disk has had its bytes all along.
    pub fn is_untouched(&self, id: PinId) -> bool {
        self.pins.get(&id).is_some_and(|pin| pin.saved.is_empty())
    }

    /// Lends the range if the disk has its pinned version, and returns whether it did. No write may then change the
    /// range until the loan ends.
    #[must_use]
    pub fn lend(&mut self, id: PinId, range: &Range<u64>) -> bool {
        let is_on_disk = self.pins.get(&id).is_some_and(|pin| {
            intersection(&pin.range, range) == *range
                && pin.saved.range(blocks(range)).next().is_none()
        });
        let is_lent = is_on_disk && !self.writes.values().any(|write| overlap(write, range));
        self.loans.extend(is_lent.then(|| range.clone()));
        is_lent
    }

    /// Ends a loan, and returns whether a write may be waiting for that.
    pub fn end_loan(&mut self, range: &Range<u64>) -> bool {
        if let Some(index) = self.loans.iter().position(|loan| loan == range) {
            self.loans.swap_remove(index);
        }
        self.is_being_written()
    }

    pub fn is_lent(&self, range: &Range<u64>) -> bool {
        self.loans.iter().any(|loan| overlap(loan, range))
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
        let hulls = self.overlapping(written).filter_map(|id| {
            let pin = &self.pins[&id];
            let mut missing = blocks(&intersection(&pin.range, written))
                .filter(|number| !pin.saved.contains_key(number));
            let first = missing.next()?;
            Some(first * BLOCK_BYTES..(missing.next_back().unwrap_or(first) + 1) * BLOCK_BYTES)
        });
        hulls.reduce(|a, b| a.start.min(b.start)..a.end.max(b.end))
    }

    /// Keeps `old`, the disk's bytes from `offset` on, for each pin that `written` would change.
    /// A writer never waits for memory: the oldest pins that hold any are given up, and their owners returned.
    #[must_use]
    pub fn save(&mut self, written: &Range<u64>, offset: u64, old: &[u8]) -> Vec<O> {
        let pins: Vec<PinId> = self.overlapping(written).collect();
        let mut lost = Vec::new();
        for (number, bytes) in (offset / BLOCK_BYTES..).zip(old.chunks(index(BLOCK_BYTES))) {
            let mut shared: Option<Arc<[u8]>> = None;
            for id in &pins {
                let Some(pin) = self.pins.get_mut(id) else { continue };
                if blocks(&intersection(&pin.range, written)).contains(&number)
                    && !pin.saved.contains_key(&number)
                {
                    self.saved_bytes +=
                        REFERENCE_BYTES + if shared.is_none() { BLOCK_BYTES } else { 0 };
                    pin.saved.insert(number, shared.get_or_insert_with(|| bytes.into()).clone());
                    self.holding.insert(*id);
                }
            }
            drop(shared);
            while self.saved_bytes > self.limit_bytes
                && let Some(&oldest) = self.holding.first()
            {
                lost.extend(self.release(oldest));
            }
        }
        lost
    }

    /// Gives up the pins on a range whose old bytes cannot be read.
    #[must_use]
    pub fn abandon(&mut self, written: &Range<u64>) -> Vec<O> {
        let pins: Vec<PinId> = self.overlapping(written).collect();
        pins.into_iter().filter_map(|id| self.release(id)).collect()
    }

    pub fn pin_count(&self) -> usize {
        self.pins.len()
    }

    pub fn saved_bytes(&self) -> u64 {
        self.saved_bytes
    }

    pub fn is_being_written(&self) -> bool {
        !self.writes.is_empty()
    }

    /// Panics unless the indexes and the count of saved bytes agree with the pins.
    pub fn assert_invariants(&self) {
        assert_eq!(self.by_start.len(), self.pins.len(), "a pin has outlived its release");
        let mut references = 0;
        let mut distinct_blocks = BTreeSet::new();
        for (id, pin) in &self.pins {
            assert!(self.by_start.contains(&(pin.range.start, *id)), "a write would miss a pin");
            assert_eq!(self.holding.contains(id), !pin.saved.is_empty(), "a holder is mislisted");
            for (number, block) in &pin.saved {
                assert!(blocks(&pin.range).contains(number), "a pin keeps a block outside it");
                references += 1;
                distinct_blocks.insert(block.as_ptr());
            }
        }
        let saved_bytes = references * REFERENCE_BYTES + distinct_blocks.len() as u64 * BLOCK_BYTES;
        assert_eq!(self.saved_bytes, saved_bytes, "the saved blocks are miscounted");
        assert!(saved_bytes <= self.limit_bytes, "the saved blocks are past their limit");
    }

    fn insert(&mut self, pin: Pin<O>) -> Result<PinId, Refusal> {
        if self.pins.len() >= MAX_PINS {
            return Err(Refusal::TooManyPins);
        }
        self.next_id += 1;
        let id = PinId(self.next_id);
        self.by_start.insert((pin.range.start, id));
        self.pins.insert(id, pin);
        Ok(id)
    }

    fn overlapping(&self, range: &Range<u64>) -> impl Iterator<Item = PinId> {
        let starts =
            (range.start.saturating_sub(MAX_PIN_BYTES.into()), PinId(0))..(range.end, PinId(0));
        self.by_start
            .range(starts)
            .map(|(_, id)| *id)
            .filter(|id| overlap(&self.pins[id].range, range))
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
            versions.save(
                &range,
                old.start,
                &disk[index(old.start)..index(old.end).min(disk.len())],
            )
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
        assert_eq!(versions.saved_bytes(), BLOCK_BYTES + 2 * REFERENCE_BYTES);
        versions.release(a);
        assert_eq!(versions.saved_bytes(), BLOCK_BYTES + REFERENCE_BYTES);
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
        assert!(versions.save(&(0..8192), old.start, &[1; 8192]).is_empty());
        let after_saving = versions.share(source, 10..20, 0).unwrap();
        versions.release(source);
        assert_eq!(versions.share(source, 10..20, 0), None);
        for id in [before_saving, after_saving] {
            let mut bytes = [2; 10];
            assert!(versions.overlay(id, 10, &mut bytes) && bytes == [1; 10]);
        }
    }

    #[test]
    fn only_what_no_write_has_touched_or_begun_to_is_lent() {
        let mut versions = Versions::new(u64::MAX);
        let pin = versions.pin(0..12_288, 0).unwrap();
        assert!(versions.lend(pin, &(0..100)) && !versions.lend(pin, &(12_000..12_289)));
        let under_way = versions.begin_write(50..60);
        assert!(versions.is_lent(&(50..60)) && !versions.lend(pin, &(0..100)));
        assert!(versions.end_loan(&(0..100)) && !versions.is_lent(&(50..60)));
        versions.end_write(under_way);
        write(&mut versions, &mut [0; 12_288], 5000..5001, 1);
        assert!(!versions.lend(pin, &(8000..8200)) && versions.lend(pin, &(8192..8200)));
    }

    #[test]
    fn a_range_under_a_write_cannot_be_pinned() {
        let mut versions = Versions::new(0);
        let id = versions.begin_write(100..200);
        assert_eq!(versions.pin(199..300, 0), Err(Refusal::BeingWritten));
        assert!(versions.pin(200..300, 0).is_ok());
        versions.end_write(id);
        assert!(versions.pin(199..300, 0).is_ok());
    }
}
