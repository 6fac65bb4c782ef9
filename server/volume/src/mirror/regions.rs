//! A set of a disk's ranges that stays small, by taking in the gaps between them.

use std::ops::Range;

use rangemap::RangeSet;
use serde::{Deserialize, Serialize};

const MAX_RANGES: usize = 65_536;
pub const MAX_STORED_RANGES: usize = 512;

/// Some ranges of a disk. Adding to them and storing them may add more than was asked for, and never less. Removing is exact.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(from = "Vec<(u64, u64)>", into = "Vec<(u64, u64)>")]
pub struct Regions(RangeSet<u64>);

impl Regions {
    pub fn of(range: Range<u64>) -> Self {
        let mut regions = Self::default();
        regions.add(range);
        regions
    }

    pub fn add(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.0.insert(range);
        }
        if self.0.len() > MAX_RANGES {
            self.coarsen(MAX_RANGES / 2);
        }
    }

    pub fn add_all(&mut self, other: &Self) {
        for range in other.ranges() {
            self.add(range);
        }
    }

    pub fn remove(&mut self, range: Range<u64>) {
        if !range.is_empty() {
            self.0.remove(range);
        }
    }

    pub fn remove_all(&mut self, other: &Self) {
        for range in other.ranges() {
            self.remove(range);
        }
    }

    pub fn keep_only(&mut self, other: &Self) {
        for gap in other.0.gaps(&(0..u64::MAX)) {
            self.remove(gap);
        }
    }

    pub fn covers(&self, range: &Range<u64>) -> bool {
        self.0.gaps(range).next().is_none()
    }

    pub fn overlaps(&self, range: &Range<u64>) -> bool {
        self.0.overlaps(range)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn bytes(&self) -> u64 {
        self.ranges().map(|range| range.end - range.start).sum()
    }

    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.iter().cloned()
    }

    /// The first piece from `offset` on, of at most `max_bytes`.
    pub fn piece_from(&self, offset: u64, max_bytes: u32) -> Option<Range<u64>> {
        let range = self.0.overlapping(offset..u64::MAX).next()?;
        let start = range.start.max(offset);
        Some(start..range.end.min(start + u64::from(max_bytes)))
    }

    /// Fills the shortest gaps, until at most `count` ranges are left.
    fn coarsen(&mut self, count: usize) {
        let pairs = self.ranges().zip(self.ranges().skip(1));
        let mut gaps: Vec<_> = pairs.map(|(before, after)| before.end..after.start).collect();
        gaps.sort_by_key(|gap| gap.end - gap.start);
        gaps.truncate(self.0.len().saturating_sub(count));
        self.0.extend(gaps);
    }
}

/// The least range of whole units that has all of `range`, as far as a disk of `size` bytes reaches.
pub fn align(range: &Range<u64>, unit: u64, size: u64) -> Range<u64> {
    range.start - range.start % unit..range.end.min(size).next_multiple_of(unit).min(size)
}

impl FromIterator<Range<u64>> for Regions {
    fn from_iter<T: IntoIterator<Item = Range<u64>>>(ranges: T) -> Self {
        let mut regions = Self::default();
        for range in ranges {
            regions.add(range);
        }
        regions
    }
}

impl From<Vec<(u64, u64)>> for Regions {
    fn from(pairs: Vec<(u64, u64)>) -> Self {
        pairs.into_iter().map(|(start, end)| start..end).collect()
    }
}

impl From<Regions> for Vec<(u64, u64)> {
    fn from(mut regions: Regions) -> Self {
        regions.coarsen(MAX_STORED_RANGES);
        regions.ranges().map(|range| (range.start, range.end)).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn storing_loses_no_range_and_keeps_the_long_gaps() {
        let mut regions = Regions::of(1 << 40..(1 << 40) + 1);
        (0..2000).for_each(|index| regions.add(index * 10..index * 10 + 1));
        let stored = Regions::from(Vec::from(regions.clone()));
        assert_eq!(stored.ranges().count(), MAX_STORED_RANGES);
        assert!(regions.ranges().all(|range| stored.covers(&range)) && stored.bytes() < 20_000);
    }
}
