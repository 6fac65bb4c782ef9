//! The log's bytes. This is a stored format, which docs/protocol.md describes.

use std::mem::offset_of;

use crc::{CRC_32_ISCSI, Crc, Table};
use zerocopy::big_endian::{U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::Error;

pub const BLOCK_BYTES: usize = 4096;
/// The two headers come first.
pub const FIRST_RECORD: u64 = 2 * BLOCK_BYTES as u64;
pub const RECORD_HEADER_LEN: usize = size_of::<StoredRecord>();

pub(super) const MAGIC: &[u8; 16] = b"SPIRAL COMMITLOG";
const VERSION: u32 = 1;
/// A record's checksum covers it from here to the end of its writes.
const RECORD_COVERED_FROM: usize = offset_of!(StoredRecord, id);
static CRC: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The log's id is random. It is in every record, so no client's data can pass for one.
    pub id: u128,
    /// Goes up with each checkpoint, which so ends all earlier records.
    pub generation: u64,
    /// How many bytes the log has.
    pub size: u64,
    pub image_size: u64,
}

/// What a block says, if it begins a record of this log.
pub struct Record {
    pub generation: u64,
    /// How many bytes its writes take.
    pub len: usize,
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct StoredHeader {
    magic: [u8; 16],
    version: U32,
    id: U128,
    generation: U64,
    size: U64,
    image_size: U64,
    checksum: U32,
}

/// The start of a record. Its writes follow.
#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct StoredRecord {
    checksum: U32,
    id: U128,
    generation: U64,
    offset: U64,
    len: U32,
}

impl StoredHeader {
    fn sum(&self) -> u32 {
        CRC.checksum(&self.as_bytes()[..offset_of!(Self, checksum)])
    }
}

impl Header {
    /// Generations take turns, so that a torn header leaves the one before it.
    pub fn offset(&self) -> u64 {
        self.generation % 2 * BLOCK_BYTES as u64
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut stored = StoredHeader {
            magic: *MAGIC,
            version: VERSION.into(),
            id: self.id.into(),
            generation: self.generation.into(),
            size: self.size.into(),
            image_size: self.image_size.into(),
            checksum: U32::ZERO,
        };
        stored.checksum = stored.sum().into();
        let mut out = stored.as_bytes().to_vec();
        out.resize(BLOCK_BYTES, 0);
        out
    }

    /// `None` if it is torn, or none.
    pub fn decode(block: &[u8]) -> Result<Option<Self>, Error> {
        let stored = StoredHeader::read_from_prefix(block).ok().map(|(stored, _)| stored);
        let is_whole =
            |stored: &StoredHeader| stored.magic == *MAGIC && stored.checksum == stored.sum();
        let Some(stored) = stored.filter(is_whole) else { return Ok(None) };
        if stored.version != VERSION {
            return Err(Error::Later);
        }
        Ok(Some(Self {
            id: stored.id.get(),
            generation: stored.generation.get(),
            size: stored.size.get(),
            image_size: stored.image_size.get(),
        }))
    }

    /// Fills in the start of a record that is to lie at `offset`, and pads it to whole blocks.
    pub fn finish_record(&self, record: &mut Vec<u8>, offset: u64) {
        let len = u32::try_from(record.len() - RECORD_HEADER_LEN).expect("records are bounded");
        let mut stored = StoredRecord {
            checksum: U32::ZERO,
            id: self.id.into(),
            generation: self.generation.into(),
            offset: offset.into(),
            len: len.into(),
        };
        let mut sum = CRC.digest();
        sum.update(&stored.as_bytes()[RECORD_COVERED_FROM..]);
        sum.update(&record[RECORD_HEADER_LEN..]);
        stored.checksum = sum.finalize().into();
        record[..RECORD_HEADER_LEN].copy_from_slice(stored.as_bytes());
        record.resize(record.len().next_multiple_of(BLOCK_BYTES), 0);
    }

    /// `rest` is the log from `offset` on. `None` unless a whole record begins there.
    pub fn record(&self, rest: &[u8], offset: u64) -> Option<Record> {
        let (stored, _) = StoredRecord::read_from_prefix(rest).ok()?;
        if stored.id != self.id || stored.offset != offset {
            return None;
        }
        let len = stored.len.get() as usize;
        let covered = rest.get(RECORD_COVERED_FROM..RECORD_HEADER_LEN + len)?;
        (stored.checksum == CRC.checksum(covered))
            .then_some(Record { generation: stored.generation.get(), len })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_has_these_bytes() {
        let header = Header { id: 1, generation: 3, size: 4, image_size: 5 };
        let mut record = [&[0; RECORD_HEADER_LEN][..], b"ab"].concat();
        header.finish_record(&mut record, 8192);
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let id = format!("{:032x}", 1);
        let fields = format!("{:016x}{:016x}{:016x}", 3, 4, 5);
        assert_eq!(
            hex(&header.encode()[..68]),
            format!("{}00000001{id}{fields}a3846c4600000000", hex(MAGIC))
        );
        assert_eq!(
            hex(&record[..44]),
            format!("67c5871b{id}{:016x}{:016x}0000000261620000", 3, 8192)
        );
        assert_eq!(
            (Header::decode(&header.encode()).unwrap(), header.offset()),
            (Some(header), 4096)
        );
        assert!(header.record(&record, 8192).is_some() && header.record(&record, 4096).is_none());
    }
}
