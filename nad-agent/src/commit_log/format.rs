//! The log's bytes. This is a stored format, which docs/protocol.md describes.

use bytes::{Buf, BufMut};
use crc::{CRC_32_ISCSI, Crc, Table};

use super::Error;

pub const BLOCK_BYTES: usize = 4096;
/// The two headers come first.
pub const FIRST_RECORD: u64 = 2 * BLOCK_BYTES as u64;
pub const RECORD_HEADER_LEN: usize = 40;

pub(super) const MAGIC: &[u8; 16] = b"SPIRAL COMMITLOG";
const VERSION: u32 = 1;
const HEADER_LEN: usize = 60;
static CRC: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// Random. It is in every record, so no client's data can pass for one.
    pub id: u128,
    /// Goes up with each checkpoint, which so ends all earlier records.
    pub generation: u64,
    /// Of the log.
    pub size: u64,
    pub image_size: u64,
}

/// What a block says, if it begins a record of this log.
pub struct Record {
    pub generation: u64,
    /// Of its writes.
    pub len: usize,
}

impl Header {
    /// Generations take turns, so that a torn header leaves the one before it.
    pub fn offset(&self) -> u64 {
        self.generation % 2 * BLOCK_BYTES as u64
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u32(VERSION);
        out.put_u128(self.id);
        [self.generation, self.size, self.image_size]
            .into_iter()
            .for_each(|field| out.put_u64(field));
        out.put_u32(CRC.checksum(&out));
        out.resize(BLOCK_BYTES, 0);
        out
    }

    /// `None` if it is torn, or none.
    pub fn decode(block: &[u8]) -> Result<Option<Self>, Error> {
        let (covered, mut sum) = block.split_at(HEADER_LEN);
        let Some(mut fields) =
            covered.strip_prefix(MAGIC).filter(|_| CRC.checksum(covered) == sum.get_u32())
        else {
            return Ok(None);
        };
        if fields.get_u32() != VERSION {
            return Err(Error::Later);
        }
        Ok(Some(Self {
            id: fields.get_u128(),
            generation: fields.get_u64(),
            size: fields.get_u64(),
            image_size: fields.get_u64(),
        }))
    }

    /// Fills in the start of a record that is to lie at `offset`, and pads it to whole blocks.
    pub fn finish_record(&self, record: &mut Vec<u8>, offset: u64) {
        let len = u32::try_from(record.len() - RECORD_HEADER_LEN).expect("records are bounded");
        let mut fields = &mut record[4..];
        fields.put_u128(self.id);
        fields.put_u64(self.generation);
        fields.put_u64(offset);
        fields.put_u32(len);
        let sum = CRC.checksum(&record[4..]);
        record[..4].copy_from_slice(&sum.to_be_bytes());
        record.resize(record.len().next_multiple_of(BLOCK_BYTES), 0);
    }

    /// `rest` is the log from `offset` on. `None` unless a whole record begins there.
    pub fn record(&self, rest: &[u8], offset: u64) -> Option<Record> {
        let mut fields = rest.get(..RECORD_HEADER_LEN)?;
        let (sum, id, generation, at) =
            (fields.get_u32(), fields.get_u128(), fields.get_u64(), fields.get_u64());
        let len = fields.get_u32() as usize;
        let covered =
            rest.get(4..RECORD_HEADER_LEN + len).filter(|_| (id, at) == (self.id, offset))?;
        (CRC.checksum(covered) == sum).then_some(Record { generation, len })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn version_1_has_these_bytes() {
        let (header, mut record) = (
            Header { id: 1, generation: 3, size: 4, image_size: 5 },
            [&[0; RECORD_HEADER_LEN][..], b"ab"].concat(),
        );
        header.finish_record(&mut record, 8192);
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let (id, fields) = (format!("{:032x}", 1), format!("{:016x}{:016x}{:016x}", 3, 4, 5));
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
