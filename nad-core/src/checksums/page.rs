//! One page of the table of checksums, which is a stored format. `docs/protocol.md` spells it out.

use std::ops::Range;

use bytes::{Buf, BufMut};
use nbd_proto::checksums::{self, checksum};

pub const CHUNK_BYTES: u64 = checksums::CHUNK_BYTES as u64;
pub const PAGE_BYTES: usize = 4096;
pub const CHUNKS_PER_PAGE: usize = 512;
const ENTRY_BYTES: usize = 7;
/// The least that a disk writes whole. The entries fill seven of these, and the trailer has the last.
const SECTOR_BYTES: usize = 512;

const HAS_SUM: u8 = 1;
const IS_DAMAGED: u8 = 2;
const IS_OPEN: u8 = 4;

/// Which of a page's chunks are open. An older agent takes any page with open chunks for wholly open.
const NONE_OPEN: u8 = 0;
const SOME_OPEN: u8 = 2;

/// What is known of one chunk. By default that is nothing, and its next read sums it as it is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entry {
    /// The chunk's checksum, with its lost blocks taken as zeros.
    pub sum: Option<u32>,
    /// A bit for each of its blocks of 4 KiB that was damaged when a part of the chunk was overwritten.
    pub lost: u16,
    /// Whether the last read has given another checksum.
    pub is_damaged: bool,
}

/// What a page in the file must agree with.
#[derive(Clone, Copy)]
pub struct Place {
    /// The id in the table's header. A page with any other is from before the table was discarded.
    pub table: u128,
    pub number: u64,
    /// The id of the machine's present boot.
    pub boot: u128,
}

pub struct Decoded {
    pub entries: Box<[Entry; CHUNKS_PER_PAGE]>,
    pub has_open: bool,
}

impl Entry {
    pub fn of(sum: u32) -> Self {
        Self { sum: Some(sum), ..Self::default() }
    }

    /// Whether nothing is known to be wrong with the chunk.
    pub fn is_sound(self) -> bool {
        self.lost == 0 && !self.is_damaged
    }

    /// A bit for each block that must not be read.
    pub fn wrong_blocks(self) -> u16 {
        if self.is_damaged { u16::MAX } else { self.lost }
    }

    /// What is left of the entry if the chunk may have been written since.
    pub fn doubted(self) -> Self {
        Self { lost: self.lost, ..Self::default() }
    }
}

/// The numbers of the chunks that a range of the disk touches.
pub fn chunks(range: &Range<u64>) -> Range<u64> {
    if range.is_empty() { 0..0 } else { range.start / CHUNK_BYTES..range.end.div_ceil(CHUNK_BYTES) }
}

/// Cuts chunks into those of each page: its number, and their places in it.
pub fn pages(chunks: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let per_page = CHUNKS_PER_PAGE as u64;
    (chunks.start / per_page..chunks.end.div_ceil(per_page)).map(move |number| {
        let place =
            |chunk: u64| crate::index(chunk.saturating_sub(number * per_page).min(per_page));
        (number, place(chunks.start)..place(chunks.end))
    })
}

/// Takes each chunk's entry, and whether the chunk is open: it may be written before the page has reached the medium again.
pub fn encode(entries: impl Iterator<Item = (Entry, bool)>, place: Place) -> Vec<u8> {
    let mut page = Vec::with_capacity(PAGE_BYTES);
    let mut has_open = false;
    for (Entry { sum, lost, is_damaged }, is_open) in entries {
        has_open |= is_open;
        let flag = |is_set, flag| if is_set { flag } else { 0 };
        let flags =
            flag(sum.is_some(), HAS_SUM) | flag(is_damaged, IS_DAMAGED) | flag(is_open, IS_OPEN);
        let [a, b, c, d] = sum.unwrap_or(0).to_be_bytes();
        let [high, low] = lost.to_be_bytes();
        page.extend_from_slice(&[a, b, c, d, high, low, flags]);
    }
    page.put_u128(place.table);
    page.put_u64(place.number);
    page.put_u8(if has_open { SOME_OPEN } else { NONE_OPEN });
    page.put_u128(place.boot);
    page.resize(PAGE_BYTES - size_of::<u32>(), 0);
    page.put_u32(checksum(&page));
    page
}

/// Returns `None` for a page that was never written, is corrupt, or is not this table's.
///
/// A power cut may tear a page, so that its sectors are of different versions. Each version was fit to be the last, entry
/// by entry. So the entries of a torn page still count, except for those that lie in two sectors.
pub fn decode(page: &[u8; PAGE_BYTES], place: Place) -> Option<Decoded> {
    let (body, mut sum) = page.split_at(PAGE_BYTES - size_of::<u32>());
    let (mut entries, mut trailer) = body.split_at(CHUNKS_PER_PAGE * ENTRY_BYTES);
    if (trailer.get_u128(), trailer.get_u64()) != (place.table, place.number) {
        return None;
    }
    let open = trailer.get_u8();
    // Within one boot the kernel's cache has the last page that was written. After it, the medium may have an older one.
    let has_booted = trailer.get_u128() != place.boot;
    let is_torn = checksum(body) != sum.get_u32();
    if is_torn && !has_booted {
        return None;
    }
    let entries = Box::new(std::array::from_fn(|number| {
        let sum = entries.get_u32();
        let lost = entries.get_u16();
        let flags = entries.get_u8();
        let entry = Entry {
            sum: (flags & HAS_SUM != 0).then_some(sum),
            lost,
            is_damaged: flags & IS_DAMAGED != 0,
        };
        let is_split = is_torn && number * ENTRY_BYTES % SECTOR_BYTES + ENTRY_BYTES > SECTOR_BYTES;
        let is_open = flags & IS_OPEN != 0 || !matches!(open, NONE_OPEN | SOME_OPEN);
        if has_booted && (is_open || is_split) && entry.is_sound() {
            entry.doubted()
        } else {
            entry
        }
    }));
    Some(Decoded { entries, has_open: open != NONE_OPEN || is_torn })
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLACE: Place = Place { table: 0xAB, number: 3, boot: 0xCD };
    const DAMAGED: Entry = Entry { sum: Some(5), lost: 0x0102, is_damaged: true };

    const ALL_OPEN: u8 = 1;
    const SOUND: Entry = Entry { sum: Some(0x0102_0304), lost: 0, is_damaged: false };

    /// A sound chunk, a damaged one, and another sound one. With [`SOME_OPEN`], the last two are open.
    fn stored(open: u8) -> [u8; PAGE_BYTES] {
        let mut page = [0; PAGE_BYTES];
        let flag = if open == SOME_OPEN { 4 } else { 0 };
        let entries =
            [[1, 2, 3, 4, 0, 0, 1], [0, 0, 0, 5, 1, 2, 3 + flag], [1, 2, 3, 4, 0, 0, 1 + flag]];
        page[..21].copy_from_slice(entries.as_flattened());
        (page[3599], page[3607], page[3608], page[3624]) = (0xAB, 3, open, 0xCD);
        let sum = checksum(&page[..4092]);
        page[4092..].copy_from_slice(&sum.to_be_bytes());
        page
    }

    #[test]
    fn version_1_opens_and_is_written_back_unchanged() {
        for open in [NONE_OPEN, SOME_OPEN] {
            let Decoded { entries, has_open } = decode(&stored(open), PLACE).unwrap();
            assert_eq!(entries[..4], [SOUND, DAMAGED, SOUND, Entry::default()]);
            let are_open = (0..).map(|place| has_open && (1..3).contains(&place));
            assert!(encode(entries.into_iter().zip(are_open), PLACE) == stored(open));
        }
    }

    #[test]
    fn after_a_boot_an_open_chunk_keeps_only_its_damage() {
        let after_boot = |open| decode(&stored(open), Place { boot: 1, ..PLACE }).unwrap().entries;
        assert_eq!(after_boot(NONE_OPEN)[..3], [SOUND, DAMAGED, SOUND]);
        assert_eq!(after_boot(SOME_OPEN)[..3], [SOUND, DAMAGED, Entry::default()]);
        assert_eq!(after_boot(ALL_OPEN)[..3], [Entry::default(), DAMAGED, Entry::default()]);
    }

    #[test]
    fn a_page_that_a_power_cut_has_torn_keeps_its_closed_and_whole_entries() {
        let mut torn = encode([(SOUND, false); CHUNKS_PER_PAGE].into_iter(), PLACE);
        let opened = encode((0..CHUNKS_PER_PAGE).map(|number| (SOUND, number == 1)), PLACE);
        torn[..SECTOR_BYTES].copy_from_slice(&opened[..SECTOR_BYTES]);
        let after_boot = decode(&torn.try_into().unwrap(), Place { boot: 1, ..PLACE }).unwrap();
        let unknown = (0..CHUNKS_PER_PAGE).filter(|number| after_boot.entries[*number] != SOUND);
        assert_eq!(Vec::from_iter(unknown), [1, 73, 146, 219, 292, 365, 438]);
    }

    #[test]
    fn a_page_that_is_blank_corrupt_misplaced_or_discarded_says_nothing() {
        let mut corrupt = stored(NONE_OPEN);
        corrupt[0] = 0;
        assert!(decode(&corrupt, PLACE).is_none() && decode(&[0; PAGE_BYTES], PLACE).is_none());
        assert!(decode(&stored(NONE_OPEN), Place { number: 4, ..PLACE }).is_none());
        assert!(decode(&stored(NONE_OPEN), Place { table: 1, ..PLACE }).is_none());
    }
}
