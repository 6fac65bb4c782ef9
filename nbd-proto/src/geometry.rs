//! How a volume that may have grown is spread over its mirror sets.
//!
//! A mirror set is one to three disks with the same bytes. A group is one set, or a stripe of them. The volume is a list
//! of segments, each of them a range of one group. Growth appends a segment or lengthens the last, so no byte ever moves.
//!
//! The text form is stored: the segments with `; ` between them, each as its first set, its number of sets, its stripe
//! size or 0, and the start and the length of its range.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use spiral_offsets::VolumeOffset;

use crate::Error;
use crate::layout::{Chunk, Layout, MAX_MEMBERS};

pub const MAX_SETS: usize = MAX_MEMBERS;
const MAX_SEGMENTS: usize = 1024;
/// No device is larger, and sums of offsets below it cannot overflow.
pub const MAX_VOLUME_BYTES: u64 = 1 << 62;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Geometry(Vec<Segment>);

/// Some mirror sets that follow each other, and how they are striped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Group {
    pub first_set: usize,
    pub layout: Layout,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Segment {
    group: Group,
    /// Where in the group it begins.
    start: u64,
    len: u64,
}

impl Geometry {
    /// A volume of one group.
    pub fn new(layout: Layout, size: u64) -> Self {
        Self(vec![Segment { group: Group { first_set: 0, layout }, start: 0, len: size }])
    }

    pub fn size(&self) -> u64 {
        self.0.iter().map(|segment| segment.len).sum()
    }

    /// The shortest stripe that is followed by another set's, if there is any.
    pub fn narrowest_stripe(&self) -> Option<u64> {
        self.groups()
            .filter(|group| group.layout.members() > 1)
            .filter_map(|group| group.layout.stripe())
            .min()
    }

    pub fn sets(&self) -> usize {
        self.groups().map(|group| group.layout.members()).sum()
    }

    /// The groups, in the order of their sets.
    pub fn groups(&self) -> impl Iterator<Item = Group> {
        self.0.iter().filter(|segment| segment.start == 0).map(|segment| segment.group)
    }

    /// The layout of a volume that has only one group.
    pub fn only_layout(&self) -> Option<Layout> {
        (self.0.len() == 1).then(|| self.0[0].group.layout)
    }

    /// How many bytes of each of a set's disks are in use.
    pub fn set_size(&self, set: usize) -> u64 {
        let group = self.groups().find(|group| group.sets().contains(&set));
        group.map_or(0, |group| group.layout.member_size(self.used_of(group)))
    }

    /// Adds a group of new sets, which holds `size` bytes.
    pub fn add_group(&mut self, layout: Layout, size: u64) -> Result<(), Error> {
        self.append(Segment {
            group: Group { first_set: self.sets(), layout },
            start: 0,
            len: size,
        })
    }

    /// Uses `size` bytes of a group in all, if that is more than before.
    pub fn enlarge(&mut self, group: Group, size: u64) -> Result<(), Error> {
        let start = self.used_of(group);
        match size.saturating_sub(start) {
            0 => Ok(()),
            len => self.append(Segment { group, start, len }),
        }
    }

    /// Cuts a range of the volume where its set changes. A chunk's member is the number of its set.
    pub fn chunks(&self, offset: VolumeOffset, len: u32) -> impl Iterator<Item = Chunk> {
        let end = offset.0.saturating_add(len.into());
        let mut segment_end = 0;
        self.0.iter().flat_map(move |segment| {
            let segment_start = segment_end;
            segment_end += segment.len;
            let from = offset.0.clamp(segment_start, segment_end);
            let len = u32::try_from(end.clamp(from, segment_end) - from).expect("a part of `len`");
            let Group { first_set, layout } = segment.group;
            let chunks = layout.chunks(VolumeOffset(segment.start + (from - segment_start)), len);
            chunks.map(move |chunk| Chunk { member: first_set + chunk.member, ..chunk })
        })
    }

    /// The ranges of the volume that lie in this range of a set's disks. It is the inverse of [`Self::chunks`].
    pub fn volume_ranges(&self, set: usize, range: Range<u64>) -> Vec<Range<u64>> {
        let mut ranges = Vec::new();
        let mut segment_start = 0;
        for Segment { group, start, len } in &self.0 {
            if group.sets().contains(&set) {
                let place = |at: u64| segment_start + at.clamp(*start, start + len) - start;
                let in_group = group.layout.volume_ranges(set - group.first_set, range.clone());
                ranges.extend(in_group.into_iter().map(|part| place(part.start)..place(part.end)));
            }
            segment_start += len;
        }
        ranges.retain(|range| !range.is_empty());
        ranges
    }

    fn used_of(&self, group: Group) -> u64 {
        self.0.iter().filter(|segment| segment.group == group).map(|segment| segment.len).sum()
    }

    fn append(&mut self, segment: Segment) -> Result<(), Error> {
        let Segment { group, start, len } = segment;
        let follows = match start {
            0 => group.first_set == self.sets(),
            _ => start == self.used_of(group),
        };
        if !follows || len == 0 || len > MAX_VOLUME_BYTES - self.size() {
            return Err(Error::OutOfRange("a segment of the volume"));
        }
        if group.sets().end > MAX_SETS || self.0.len() == MAX_SEGMENTS {
            return Err(Error::OutOfRange("the number of mirror sets (64) or of growths (1,024)"));
        }
        match self.0.last_mut() {
            Some(last) if last.group == group => last.len += len,
            _ => self.0.push(segment),
        }
        Ok(())
    }
}

impl Group {
    pub fn sets(&self) -> Range<usize> {
        self.first_set..self.first_set + self.layout.members()
    }
}

impl fmt::Display for Geometry {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Segment { group, start, len }) in self.0.iter().enumerate() {
            let separator = if index == 0 { "" } else { "; " };
            let sets = group.layout.members();
            let stripe = group.layout.stripe().unwrap_or(0);
            write!(out, "{separator}{} {sets} {stripe} {start} {len}", group.first_set)?;
        }
        Ok(())
    }
}

impl FromStr for Geometry {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let malformed = || Error::OutOfRange("a segment of the volume");
        let count = |number| usize::try_from(number).ok().filter(|count| *count <= MAX_SETS);
        let mut geometry = Self(Vec::new());
        for segment in text.split("; ") {
            let numbers: Option<Vec<u64>> =
                segment.split(' ').map(|word| word.parse().ok()).collect();
            let Some(&[first_set, sets, stripe, start, len]) = numbers.as_deref() else {
                return Err(malformed());
            };
            let layout = match (sets, stripe) {
                (1, 0) => Layout::PLAIN,
                _ => Layout::striped(count(sets).ok_or_else(malformed)?, stripe)?,
            };
            let group = Group { first_set: count(first_set).ok_or_else(malformed)?, layout };
            geometry.append(Segment { group, start, len })?;
        }
        Ok(geometry)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_chunk_leads_back_to_its_range_of_the_volume() {
        const MIB: u64 = 1 << 20;
        let mut geometry = Geometry::new(Layout::PLAIN, 3 * MIB);
        geometry.add_group(Layout::striped(3, MIB).unwrap(), 6 * MIB).unwrap();
        for group in Vec::from_iter(geometry.groups()) {
            geometry.enlarge(group, 9 * MIB).unwrap();
        }
        let mut offset = 1000;
        for chunk in geometry.chunks(VolumeOffset(offset), (17 * MIB).try_into().unwrap()) {
            let len = u64::from(chunk.len);
            let found = geometry.volume_ranges(chunk.member, chunk.offset..chunk.offset + len);
            assert_eq!(found, [Range { start: offset, end: offset + len }]);
            offset += len;
        }
        assert_eq!(geometry.volume_ranges(2, 0..3 * MIB), [4 * MIB..5 * MIB, 7 * MIB..8 * MIB]);
    }

    const MIB: u64 = 1 << 20;

    #[test]
    fn growth_moves_no_byte_and_gives_each_new_one_a_place_of_its_own() {
        let place = |geometry: &Geometry, offset| {
            let chunk = geometry.chunks(VolumeOffset(offset * MIB), 1).next().unwrap();
            (chunk.member, chunk.offset / MIB)
        };
        let mut geometry = Geometry::new(Layout::PLAIN, MIB);
        let first = geometry.groups().next().unwrap();
        geometry.enlarge(first, 2 * MIB).unwrap();
        assert_eq!(geometry.only_layout(), Some(Layout::PLAIN));
        geometry.add_group(Layout::striped(2, MIB).unwrap(), 4 * MIB).unwrap();
        geometry.enlarge(first, 3 * MIB).unwrap();
        let places: Vec<_> = (0..7).map(|offset| place(&geometry, offset)).collect();
        assert_eq!(places, [(0, 0), (0, 1), (1, 1), (2, 1), (1, 2), (2, 2), (0, 2)]);
        assert_eq!([0, 1, 2].map(|set| geometry.set_size(set)), [3 * MIB; 3]);
        let across: Vec<_> = geometry.chunks(VolumeOffset(2 * MIB - 5), 8).collect();
        assert_eq!(
            across.iter().map(|chunk| (chunk.member, chunk.len)).collect::<Vec<_>>(),
            [(0, 5), (1, 3)]
        );

        let text = "0 1 0 0 2097152; 1 2 1048576 0 4194304; 0 1 0 2097152 1048576";
        assert_eq!(geometry.to_string(), text);
        assert_eq!(text.parse(), Ok(geometry));
    }

    #[test]
    fn segments_that_overlap_or_leave_a_gap_are_refused() {
        for text in [
            "",
            "1 1 0 0 9",
            "0 1 0 0 0",
            "0 1 0 0 9; 0 1 0 0 9",
            "0 1 0 0 9; 0 1 0 8 9",
            "0 2 0 0 9",
        ] {
            assert!(text.parse::<Geometry>().is_err(), "{text}");
        }
    }
}
