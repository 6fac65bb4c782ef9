//! One owner's locks on one file, with POSIX's rules: a new lock replaces what it overlaps, and neighbours merge.

use std::collections::BTreeMap;

/// Both ends are part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Range {
    pub first: u64,
    pub last: u64,
}

impl Range {
    /// The greatest length means "to the end of the file".
    pub fn new(offset: u64, length: u64) -> Option<Self> {
        let last = if length == u64::MAX {
            u64::MAX
        } else {
            offset.checked_add(length).filter(|_| length > 0)? - 1
        };
        Some(Self { first: offset, last })
    }

    pub fn length(self) -> u64 {
        if self.last == u64::MAX { u64::MAX } else { self.last - self.first + 1 }
    }
}

/// By first byte: the last byte, and whether the lock is exclusive.
#[derive(Debug, Default)]
pub struct Ranges(BTreeMap<u64, (u64, bool)>);

impl Ranges {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Returns the ranges that overlap this one, from the highest down.
    pub fn overlapping(&self, range: Range) -> impl Iterator<Item = (Range, bool)> {
        let all = self
            .0
            .range(..=range.last)
            .rev()
            .map(|(&first, &(last, exclusive))| (Range { first, last }, exclusive));
        all.take_while(move |(held, _)| held.last >= range.first)
    }

    /// Adds at most one range.
    pub fn unlock(&mut self, range: Range) {
        for (held, exclusive) in self.overlapping(range).collect::<Vec<_>>() {
            self.0.remove(&held.first);
            if held.first < range.first {
                self.0.insert(held.first, (range.first - 1, exclusive));
            }
            if held.last > range.last {
                self.0.insert(range.last + 1, (held.last, exclusive));
            }
        }
    }

    /// Adds at most two ranges.
    pub fn lock(&mut self, mut range: Range, exclusive: bool) {
        self.unlock(range);
        let touching =
            Range { first: range.first.saturating_sub(1), last: range.last.saturating_add(1) };
        for (held, _) in
            self.overlapping(touching).filter(|(_, kind)| *kind == exclusive).collect::<Vec<_>>()
        {
            self.0.remove(&held.first);
            range = Range { first: range.first.min(held.first), last: range.last.max(held.last) };
        }
        self.0.insert(range.first, (range.last, exclusive));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn random_locks_match_a_byte_map_and_stay_merged() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut ranges = Ranges::default();
        let mut bytes = [None; 40];
        for _ in 0..5000 {
            let first = random.usize(..40);
            let last = random.usize(first..40.min(first + 12));
            let kind = random.bool().then(|| random.bool());
            let range = Range { first: first as u64, last: last as u64 };
            match kind {
                Some(exclusive) => ranges.lock(range, exclusive),
                None => ranges.unlock(range),
            }
            bytes[first..=last].fill(kind);
            for (at, byte) in (0..).zip(bytes) {
                assert_eq!(
                    ranges.overlapping(Range { first: at, last: at }).next().map(|held| held.1),
                    byte
                );
            }
            assert_eq!(
                ranges.count(),
                bytes.chunk_by(|a, b| a == b).filter(|run| run[0].is_some()).count()
            );
        }
    }

    #[test]
    fn a_range_is_not_empty_and_does_not_wrap() {
        assert_eq!([Range::new(5, 0), Range::new(2, u64::MAX - 1)], [None; 2]);
        assert_eq!(
            [Range::new(5, u64::MAX), Range::new(5, 3)].map(|range| range.unwrap().length()),
            [u64::MAX, 3]
        );
    }
}
