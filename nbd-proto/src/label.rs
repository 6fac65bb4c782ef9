//! The label at the start of each member of a striped volume. This is a stored format.

use bytes::{Buf, BufMut};
use crc::{CRC_32_ISCSI, Crc};

use crate::Error;

pub(crate) const MAGIC: &[u8; 16] = b"SPIRAL STRIPE\0\0\0";
const VERSION: u32 = 1;
const CHECKSUM_AT: usize = Label::LEN - 4;
const CRC32C: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// Random, and the same on all members.
    pub volume: u128,
    /// This member's place, from 0.
    pub index: u32,
    pub members: u32,
    pub stripe: u64,
    pub volume_size: u64,
}

impl Label {
    /// One sector, so that it is written whole or not at all.
    pub const LEN: usize = 512;

    pub fn encode(&self) -> Vec<u8> {
        let mut out = MAGIC.to_vec();
        out.put_u32(VERSION);
        out.put_u128(self.volume);
        out.put_u32(self.index);
        out.put_u32(self.members);
        out.put_u64(self.stripe);
        out.put_u64(self.volume_size);
        out.resize(CHECKSUM_AT, 0);
        out.put_u32(CRC32C.checksum(&out));
        out
    }

    /// `None` if the sector does not begin like a label.
    pub fn decode(sector: &[u8]) -> Result<Option<Self>, Error> {
        let Some(mut fields) = sector.strip_prefix(MAGIC) else { return Ok(None) };
        let (covered, mut checksum) =
            sector.split_at_checked(CHECKSUM_AT).ok_or(Error::Truncated)?;
        if checksum.try_get_u32()? != CRC32C.checksum(covered) {
            return Err(Error::BadChecksum);
        }
        match fields.get_u32() {
            VERSION => Ok(Some(Self {
                volume: fields.get_u128(),
                index: fields.get_u32(),
                members: fields.get_u32(),
                stripe: fields.get_u64(),
                volume_size: fields.get_u64(),
            })),
            version => Err(Error::Unknown("label version", version)),
        }
    }
}
