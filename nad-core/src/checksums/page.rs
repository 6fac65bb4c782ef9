//! One page of the table of checksums, which is a stored format. `docs/protocol.md` spells it out.

use std::ops::Range;

use bytes::{Buf, BufMut};
use nbd_proto::checksums::{self, checksum};

pub const CHUNK_BYTES: u64 = checksums::CHUNK_BYTES as u64;
pub const PAGE_BYTES: usize = 4096;
pub const CHUNKS_PER_PAGE: usize = 512;

const HAS_SUM: u8 = 1;
const IS_DAMAGED: u8 = 2;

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

pub type Entries = [Entry; CHUNKS_PER_PAGE];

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

/// While a page `is_dirty`, its chunks may be written before the page has reached the medium again.
pub fn encode(entries: impl Iterator<Item = Entry>, place: Place, is_dirty: bool) -> Vec<u8> {
    let mut page = Vec::with_capacity(PAGE_BYTES);
    for Entry { sum, lost, is_damaged } in entries {
        let flags =
            if sum.is_some() { HAS_SUM } else { 0 } | if is_damaged { IS_DAMAGED } else { 0 };
        let [a, b, c, d] = sum.unwrap_or(0).to_be_bytes();
        let [high, low] = lost.to_be_bytes();
        page.extend_from_slice(&[a, b, c, d, high, low, flags]);
    }
    page.put_u128(place.table);
    page.put_u64(place.number);
    page.put_u8(is_dirty.into());
    page.put_u128(place.boot);
    page.resize(PAGE_BYTES - size_of::<u32>(), 0);
    page.put_u32(checksum(&page));
    page
}

/// Returns the entries, and whether the page is dirty. It returns `None` for a page that was never written, is torn, or is not this table's.
pub fn decode(page: &[u8; PAGE_BYTES], place: Place) -> Option<(Box<Entries>, bool)> {
    let (mut body, mut sum) = page.split_at(PAGE_BYTES - size_of::<u32>());
    if checksum(body) != sum.get_u32() {
        return None;
    }
    let mut entries: Box<Entries> = Box::new(std::array::from_fn(|_| {
        let (sum, lost, flags) = (body.get_u32(), body.get_u16(), body.get_u8());
        Entry {
            sum: (flags & HAS_SUM != 0).then_some(sum),
            lost,
            is_damaged: flags & IS_DAMAGED != 0,
        }
    }));
    if (body.get_u128(), body.get_u64()) != (place.table, place.number) {
        return None;
    }
    // Within one boot the kernel's cache has the last page that was written. After it, the medium may have an older one.
    let (is_dirty, boot) = (body.get_u8() != 0, body.get_u128());
    if is_dirty && boot != place.boot {
        for entry in entries.iter_mut().filter(|entry| entry.is_sound()) {
            *entry = entry.doubted();
        }
    }
    Some((entries, is_dirty))
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLACE: Place = Place { table: 0xAB, number: 3, boot: 0xCD };
    const DAMAGED: Entry = Entry { sum: Some(5), lost: 0x0102, is_damaged: true };

    fn stored(is_dirty: bool) -> [u8; PAGE_BYTES] {
        let mut page = [0; PAGE_BYTES];
        page[..14].copy_from_slice(&[1, 2, 3, 4, 0, 0, 1, 0, 0, 0, 5, 1, 2, 3]);
        (page[3599], page[3607], page[3608], page[3624]) = (0xAB, 3, is_dirty.into(), 0xCD);
        let sum = checksum(&page[..4092]);
        page[4092..].copy_from_slice(&sum.to_be_bytes());
        page
    }

    #[test]
    fn version_1_opens_and_is_written_back_unchanged() {
        let (entries, is_dirty) = decode(&stored(true), PLACE).unwrap();
        assert_eq!(entries[..3], [Entry::of(0x0102_0304), DAMAGED, Entry::default()]);
        assert!(encode(entries.into_iter(), PLACE, is_dirty) == stored(true));
    }

    #[test]
    fn a_dirty_page_of_another_boot_keeps_only_its_damage() {
        let later = Place { boot: 1, ..PLACE };
        assert_eq!(decode(&stored(true), later).unwrap().0[..2], [Entry::default(), DAMAGED]);
        assert_eq!(decode(&stored(false), later).unwrap().0[0], Entry::of(0x0102_0304));
    }

    #[test]
    fn a_page_that_is_blank_torn_misplaced_or_discarded_says_nothing() {
        let mut torn = stored(false);
        torn[0] = 0;
        assert!(decode(&torn, PLACE).is_none() && decode(&[0; PAGE_BYTES], PLACE).is_none());
        assert!(decode(&stored(false), Place { number: 4, ..PLACE }).is_none());
        assert!(decode(&stored(false), Place { table: 1, ..PLACE }).is_none());
    }
}
