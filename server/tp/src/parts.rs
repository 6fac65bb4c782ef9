//! Notices a client that fetches a file part by part, and says which parts it will ask for next.
//!
//! S3's tools use several connections for that, so no one connection sees consecutive ranges, and their requests can
//! overtake each other.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;
use std::ops::Range;
use std::sync::Mutex;

use nbd_proto::control::{MAX_WINDOW_BYTES, Span};
use spiral_offsets::FileOffset;
use spiral_sys::lock;
use spiral_sys::stamp::Stamp;

/// Downloads take the slots by their hashes. One that loses its slot is noticed again after two requests.
const SLOTS: usize = 4096;
/// A request may come this many parts before its turn.
const MAX_SKIPPED_PARTS: u64 = 8;
/// How far the prefetched parts may begin beyond the last that was asked for.
const MAX_LEAD_PARTS: u64 = 4;
const MAX_LEAD_BYTES: u64 = 32 << 20;
/// With more than one, the lead grows.
const PARTS_PER_REQUEST: usize = 2;

pub struct Parts {
    hasher: RandomState,
    downloads: Mutex<Vec<Download>>,
}

/// The hash of a client's address and a file's stamp.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct DownloadId(u64);

#[derive(Clone, Default)]
struct Download {
    id: DownloadId,
    file_bytes: u64,
    /// The furthest part that was asked for.
    furthest: Range<u64>,
    /// Where the next part begins that is to be prefetched, if the furthest has followed another.
    next: Option<u64>,
}

impl Default for Parts {
    fn default() -> Self {
        Self { hasher: RandomState::new(), downloads: vec![Download::default(); SLOTS].into() }
    }
}

impl Parts {
    /// Takes note of a request.
    pub fn note(&self, client: IpAddr, stamp: Stamp, range: Range<u64>) -> DownloadId {
        let id = DownloadId(self.hasher.hash_one((client, stamp)));
        let download = &mut lock(&self.downloads)[id.slot()];
        let is_known = download.id == id;
        if is_known && download.is_followed_by(&range) {
            download.next = download.next.max(Some(range.end));
            download.furthest = range;
        } else if !is_known || !download.has_overtaken(&range) {
            *download = Download { id, file_bytes: stamp.size, furthest: range, next: None };
        }
        id
    }

    /// Returns the starts of the parts that are to be prefetched now. The sender holds the rest of a long part ahead by itself.
    pub fn take_next(&self, id: DownloadId) -> Vec<Span> {
        let download = &mut lock(&self.downloads)[id.slot()];
        if download.id != id {
            return Vec::new();
        }
        std::iter::from_fn(|| download.take_next()).take(PARTS_PER_REQUEST).collect()
    }
}

impl DownloadId {
    #[expect(clippy::cast_possible_truncation, reason = "any bits of a hash will do")]
    fn slot(self) -> usize {
        self.0 as usize % SLOTS
    }
}

impl Download {
    fn part_bytes(&self) -> u64 {
        self.furthest.end - self.furthest.start
    }

    /// Whether a whole number of parts, and only a few, fit between two places.
    fn is_few_parts(&self, start: u64, end: u64) -> bool {
        end.checked_sub(start).is_some_and(|gap| {
            gap.is_multiple_of(self.part_bytes())
                && gap <= self.part_bytes().saturating_mul(MAX_SKIPPED_PARTS)
        })
    }

    fn is_followed_by(&self, range: &Range<u64>) -> bool {
        self.is_few_parts(self.furthest.end, range.start)
    }

    fn has_overtaken(&self, range: &Range<u64>) -> bool {
        self.is_few_parts(range.end, self.furthest.start)
    }

    fn take_next(&mut self) -> Option<Span> {
        let lead = self.part_bytes().saturating_mul(MAX_LEAD_PARTS).min(MAX_LEAD_BYTES);
        let start =
            self.next.filter(|next| *next < self.file_bytes.min(self.furthest.end + lead))?;
        let end = self.file_bytes.min(start + self.part_bytes());
        self.next = Some(end);
        let len =
            u32::try_from(end - start).map_or(MAX_WINDOW_BYTES, |len| len.min(MAX_WINDOW_BYTES));
        Some(Span { offset: FileOffset(start), len })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;
    const STAMP: Stamp = Stamp { inode: (1, 2), size: 1000 * MIB, changed: (3, 4) };

    /// Asks for parts of so many MiB by their numbers, and returns the ranges that are prefetched, in MiB.
    fn prefetched(part_mib: u64, numbers: &[u64]) -> Vec<Range<u64>> {
        let parts = Parts::default();
        let ask = |number: &u64| {
            let start = number * part_mib * MIB;
            let range = start..STAMP.size.min(start + part_mib * MIB);
            parts.take_next(parts.note([10, 0, 0, 1].into(), STAMP, range))
        };
        let in_mib = |span: Span| span.offset.0 / MIB..(span.offset.0 + u64::from(span.len)) / MIB;
        numbers.iter().flat_map(ask).map(in_mib).collect()
    }

    #[test]
    fn each_part_is_prefetched_once_and_the_lead_is_limited() {
        let starts =
            |ranges: Vec<Range<u64>>| ranges.iter().map(|range| range.start).collect::<Vec<_>>();
        assert_eq!(starts(prefetched(1, &[0, 1, 2, 3, 4, 5])), [2, 3, 4, 5, 6, 7, 8, 9]);
        assert_eq!(starts(prefetched(1, &[1, 0, 3, 2, 5, 4])), [4, 5, 6, 7, 8, 9]);
    }

    #[test]
    fn of_a_long_part_only_the_start_is_prefetched_and_nothing_past_the_end() {
        assert_eq!(prefetched(330, &[0, 1, 2, 3]), [660..676, 990..1000]);
    }

    #[test]
    fn scattered_and_repeated_ranges_have_nothing_prefetched() {
        assert_eq!(prefetched(1, &[500, 20, 700, 700, 699, 300]), []);
    }

    #[test]
    fn two_clients_do_not_make_one_download() {
        let parts = Parts::default();
        parts.note([10, 0, 0, 1].into(), STAMP, 0..MIB);
        assert_eq!(parts.take_next(parts.note([10, 0, 0, 2].into(), STAMP, MIB..2 * MIB)), []);
    }
}
