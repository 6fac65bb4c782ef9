//! Which bytes of one connection's outgoing stream are placeholders, in 64-bit stream offsets.
//!
//! A range is recorded before the application may write it. Nothing is known of bytes that the client
//! has acknowledged, so they are never given out, and in particular never as literal.

use std::collections::VecDeque;
use std::ops::Range;

use nbd_proto::record;
use nbd_proto::tunnel::{Dli, PinSeq};
use rangemap::RangeSet;
use spiral_offsets::StreamOffset;

use super::NodeId;

/// Placeholders that stand for one pin, or a part of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub start: StreamOffset,
    pub len: u32,
    pub node: NodeId,
    pub pin: PinSeq,
    /// How far into the pin they begin.
    pub offset: u32,
}

impl Entry {
    pub fn end(&self) -> StreamOffset {
        self.start + u64::from(self.len)
    }

    /// What lies inside `range`, if anything.
    pub fn within(&self, range: &Range<StreamOffset>) -> Option<Self> {
        let start = self.start.max(range.start);
        let end = self.end().min(range.end);
        let len = u32::try_from(end.0.checked_sub(start.0)?).ok().filter(|len| *len > 0)?;
        let offset = self.offset + u32::try_from(start - self.start).ok()?;
        Some(Self { start, len, offset, ..*self })
    }
}

/// A part of the stream: literal bytes, or placeholders for `source`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Section {
    pub range: Range<StreamOffset>,
    pub source: Option<(NodeId, Dli)>,
}

#[derive(Default)]
pub struct Ledger {
    acked: StreamOffset,
    /// The entries are in the stream's order, and do not overlap.
    entries: VecDeque<Entry>,
    /// The placeholders that no captured packet has carried yet.
    uncaptured: RangeSet<StreamOffset>,
    /// Whether the placeholders stand for TLS records, which are longer than the file's bytes.
    pub is_sealed: bool,
}

impl Ledger {
    pub fn acked(&self) -> StreamOffset {
        self.acked
    }

    pub fn entries(&self) -> &VecDeque<Entry> {
        &self.entries
    }

    /// The first offset at which a new entry may start.
    pub fn end(&self) -> StreamOffset {
        self.entries.back().map_or(self.acked, Entry::end)
    }

    /// The unbroken runs of placeholders, the last first.
    pub fn runs_backwards(&self) -> impl Iterator<Item = Range<StreamOffset>> {
        let mut entries = self.entries.iter().rev().peekable();
        std::iter::from_fn(move || {
            let mut run = entries.next().map(|last| last.start..last.end())?;
            while let Some(earlier) = entries.next_if(|earlier| earlier.end() == run.start) {
                run.start = earlier.start;
            }
            Some(run)
        })
    }

    pub fn record(&mut self, entry: Entry) {
        assert!(entry.start >= self.end(), "entries are recorded in order");
        self.entries.push_back(entry);
        self.uncaptured.insert(entry.start..entry.end());
    }

    pub fn first_uncaptured(&self) -> Option<StreamOffset> {
        self.uncaptured.first().map(|range| range.start)
    }

    /// Takes note of a captured packet. Returns how many file bytes it carries for the first time.
    pub fn capture(&mut self, range: Range<StreamOffset>) -> u64 {
        if range.is_empty() {
            return 0;
        }
        let file_bytes = self.uncaptured_bytes(&range);
        self.uncaptured.remove(range);
        file_bytes
    }

    /// How many file bytes the placeholders in `range` stand for that were never captured.
    pub fn uncaptured_bytes(&self, range: &Range<StreamOffset>) -> u64 {
        let file_offset = |in_pin: u32| match self.is_sealed {
            true => record::plaintext_len(in_pin.into()),
            false => in_pin.into(),
        };
        self.uncaptured
            .overlapping(range)
            .flat_map(|part| self.sections(part.start.max(range.start)..part.end.min(range.end)))
            .filter_map(|section| section.source)
            .map(|(_, dli)| file_offset(dli.offset + dli.len) - file_offset(dli.offset))
            .sum()
    }

    /// Removes and returns all entries.
    pub fn clear(&mut self) -> VecDeque<Entry> {
        self.uncaptured.clear();
        std::mem::take(&mut self.entries)
    }

    /// Removes and returns what lies from `end` on.
    pub fn trim(&mut self, end: StreamOffset) -> Vec<Entry> {
        self.uncaptured.remove(end..StreamOffset::MAX);
        let whole = self.entries.partition_point(|entry| entry.end() <= end);
        let cut = self.entries.split_off(whole);
        self.entries.extend(cut.front().and_then(|entry| entry.within(&(StreamOffset::ZERO..end))));
        cut.iter().filter_map(|entry| entry.within(&(end..StreamOffset::MAX))).collect()
    }

    /// Gives each entry the node that its pin has now, if the pin is still there.
    pub fn reassign(&mut self, node_of: impl Fn(PinSeq) -> Option<NodeId>) {
        for entry in &mut self.entries {
            entry.node = node_of(entry.pin).unwrap_or(entry.node);
        }
    }

    /// Where the pin's last placeholders end.
    pub fn end_of(&self, pin: PinSeq) -> Option<StreamOffset> {
        self.entries.iter().rfind(|entry| entry.pin == pin).map(Entry::end)
    }

    /// Removes and returns the entries that are now acknowledged whole.
    pub fn acknowledge(&mut self, acked: StreamOffset) -> impl Iterator<Item = Entry> {
        self.acked = self.acked.max(acked);
        let done = self.entries.partition_point(|entry| entry.end() <= self.acked);
        self.entries.drain(..done)
    }

    /// Describes the unacknowledged part of `range`, in order.
    pub fn sections(&self, range: Range<StreamOffset>) -> impl Iterator<Item = Section> {
        let mut at = range.start.max(self.acked);
        let mut next = self.entries.partition_point(|entry| entry.end() <= at);
        std::iter::from_fn(move || {
            let start = Some(at).filter(|at| *at < range.end)?;
            let source = match self.entries.get(next) {
                Some(entry) if entry.start <= start => {
                    next += 1;
                    at = entry.end().min(range.end);
                    #[expect(
                        clippy::cast_possible_truncation,
                        reason = "both lie inside the entry"
                    )]
                    Some((
                        entry.node,
                        Dli {
                            pin: entry.pin,
                            offset: entry.offset + (start - entry.start) as u32,
                            len: (at - start) as u32,
                        },
                    ))
                }
                later => {
                    at = later.map_or(range.end, |entry| entry.start.min(range.end));
                    None
                }
            };
            Some(Section { range: start..at, source })
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_file_byte_counts_once_however_its_records_are_cut_and_resent() {
        const FILE_BYTES: u32 = 40_000;
        let mut ledger = Ledger { is_sealed: true, ..Ledger::default() };
        let len = record::sealed_len(FILE_BYTES);
        ledger.record(Entry {
            start: StreamOffset(100),
            len,
            node: NodeId(0),
            pin: PinSeq(1),
            offset: 0,
        });
        let mut random = fastrand::Rng::with_seed(1);
        let mut counted = 0;
        while ledger.first_uncaptured().is_some() {
            let start = StreamOffset(random.u64(..ledger.end().0));
            counted += ledger.capture(start..start + random.u64(..3000));
            assert_eq!(
                counted + ledger.uncaptured_bytes(&(StreamOffset(0)..StreamOffset(u64::MAX))),
                u64::from(FILE_BYTES)
            );
        }
    }

    #[test]
    fn any_cut_of_the_stream_is_described_and_acknowledged_bytes_never_are() {
        let mut ledger = Ledger::default();
        let entries = [(10, 20, 1), (30, 5, 2), (40, 10, 3)].map(|(start, len, pin)| Entry {
            start: StreamOffset(start),
            len,
            node: NodeId(0),
            pin: PinSeq(pin),
            offset: 0,
        });
        entries.into_iter().for_each(|entry| ledger.record(entry));
        let seen = |ledger: &Ledger, range| -> Vec<_> {
            ledger
                .sections(StreamOffset::range(range))
                .map(|section| {
                    (
                        StreamOffset::numbers(section.range),
                        section.source.map(|(_, dli)| (dli.pin.0, dli.offset, dli.len)),
                    )
                })
                .collect()
        };
        let all = [
            (5..10, None),
            (10..30, Some((1, 0, 20))),
            (30..35, Some((2, 0, 5))),
            (35..40, None),
            (40..42, Some((3, 0, 2))),
        ];
        assert_eq!(seen(&ledger, 5..42), all);
        assert_eq!(seen(&ledger, 47..60), [(47..50, Some((3, 7, 3))), (50..60, None)]);

        assert_eq!(ledger.acknowledge(StreamOffset(32)).collect::<Vec<_>>(), entries[..1]);
        assert_eq!(seen(&ledger, 0..32), []);
        assert_eq!(seen(&ledger, 0..34), [(32..34, Some((2, 2, 2)))]);
    }
}
