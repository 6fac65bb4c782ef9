//! The label at the start of each member of a striped volume. This is a stored format.

use std::mem::offset_of;
use std::ops::Range;

use crc::{CRC_32_ISCSI, Crc};
use zerocopy::big_endian::{U32, U64, U128};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::Error;

pub(crate) const MAGIC: &[u8; 16] = b"SPIRAL STRIPE\0\0\0";
const VERSION: u32 = 1;
/// Where the volume's id and the member's place in it lie.
pub(crate) const ID: Range<usize> = offset_of!(Sector, volume)..offset_of!(Sector, members);
const CRC32C: Crc<u32> = Crc::<u32>::new(&CRC_32_ISCSI);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Label {
    /// The volume's id is random, and the same on all members.
    pub volume: u128,
    /// This member's place, from 0.
    pub index: u32,
    pub members: u32,
    pub stripe: u64,
    pub volume_size: u64,
}

#[derive(FromBytes, Immutable, IntoBytes)]
#[repr(C)]
struct Sector {
    magic: [u8; 16],
    version: U32,
    volume: U128,
    index: U32,
    members: U32,
    stripe: U64,
    volume_size: U64,
    zeros: [u8; 448],
    checksum: U32,
}

impl Label {
    /// It fills one sector, so that it is written whole or not at all.
    pub const LEN: usize = size_of::<Sector>();

    pub fn encode(&self) -> Vec<u8> {
        let mut sector = Sector {
            magic: *MAGIC,
            version: VERSION.into(),
            volume: self.volume.into(),
            index: self.index.into(),
            members: self.members.into(),
            stripe: self.stripe.into(),
            volume_size: self.volume_size.into(),
            zeros: [0; _],
            checksum: U32::ZERO,
        };
        sector.checksum = sector.sum().into();
        sector.as_bytes().into()
    }

    /// `None` if the sector does not begin like a label.
    pub fn decode(bytes: &[u8]) -> Result<Option<Self>, Error> {
        if !bytes.starts_with(MAGIC) {
            return Ok(None);
        }
        let (sector, _) = Sector::read_from_prefix(bytes).map_err(|_| Error::Truncated)?;
        if sector.checksum != sector.sum() {
            return Err(Error::BadChecksum);
        }
        if sector.version != VERSION {
            return Err(Error::Unknown("label version", sector.version.get()));
        }
        Ok(Some(Self {
            volume: sector.volume.get(),
            index: sector.index.get(),
            members: sector.members.get(),
            stripe: sector.stripe.get(),
            volume_size: sector.volume_size.get(),
        }))
    }
}

impl Sector {
    fn sum(&self) -> u32 {
        CRC32C.checksum(&self.as_bytes()[..offset_of!(Self, checksum)])
    }
}
