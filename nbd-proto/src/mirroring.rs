//! The payloads of the commands by which attach keeps the copies of a mirror set equal.
//!
//! To copy a range from node to node, attach makes a [`Ticket`]. It *offers* the range on one node, and has the other
//! *pull* it. The first gives out only what was offered, once, and encrypted under the ticket's key; the second writes
//! only what opens under that key. So neither takes an order from the other.
//!
//! A large write is *chained* in the same way: one node gets its bytes, and the others fetch them from there. Attach has those
//! bytes, so it also gives each a tag under a key that the first node lacks. That node can then withhold them, and not change them.

use std::ops::Range;
use std::time::Duration;

use aws_lc_rs::aead::{AES_128_GCM, AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::digest::{SHA256, digest};
use bytes::{Buf, BufMut};

use crate::{Error, len32, text};

/// The room for a mirror record, with its length in front.
pub const RECORD_ROOM_BYTES: u32 = 256 << 10;
/// Copies are compared in blocks of this size.
pub const BLOCK_BYTES: u32 = 128 << 10;
/// The longest range that one command compares or copies.
pub const MAX_RANGE_BYTES: u32 = 4 << 20;
/// The answer to a heartbeat is an offset and a length.
pub const HEARTBEAT_REPLY_BYTES: usize = 16;
/// How long the other node may be silent in a pull, which covers its read from its disk.
pub const PULL_PATIENCE: Duration = Duration::from_secs(3);
/// The same in a chained write, whose bytes that node has just been given.
pub const CHAIN_PATIENCE: Duration = Duration::from_secs(1);
const MAX_HOST_BYTES: usize = 255;

/// The SHA-256 of some bytes, or one of three values that stand for none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Digest(pub [u8; Self::LEN]);

/// It names one offer, and is its key. Attach never uses one twice.
#[derive(Clone, PartialEq, Eq)]
pub struct Ticket {
    pub id: u128,
    pub key: [u8; 32],
}

/// Where a node is to fetch an offer.
pub struct Source {
    pub ticket: Ticket,
    pub host: String,
    pub port: u16,
}

/// Where a node is to fetch a write's bytes, and how it knows them.
pub struct Chain {
    pub source: Source,
    pub tag: WriteTag,
}

/// The GMAC of some bytes, with its key. Attach never uses a key twice.
#[derive(Clone, Copy)]
pub struct WriteTag {
    key: u128,
    value: u128,
}

impl Digest {
    pub const LEN: usize = 32;
    pub const ZEROS: Self = Self([0; Self::LEN]);
    /// Zeros that cost no read. Only a peer that asks for the difference gets this.
    pub const HOLE: Self = Self([1; Self::LEN]);
    pub const UNREADABLE: Self = Self([0xFF; Self::LEN]);

    pub fn of(bytes: &[u8]) -> Self {
        // Comparing slices takes a fraction of the time of a loop over their bytes.
        static ZERO_PAGE: [u8; 4096] = [0; 4096];
        if bytes.chunks(ZERO_PAGE.len()).all(|chunk| *chunk == ZERO_PAGE[..chunk.len()]) {
            return Self::ZEROS;
        }
        Self(digest(&SHA256, bytes).as_ref().try_into().expect("SHA-256 has 32 bytes"))
    }

    /// The same digest, with no difference between a hole and other zeros.
    pub fn of_contents(self) -> Self {
        if self == Self::HOLE { Self::ZEROS } else { self }
    }

    pub fn decode_all(bytes: &[u8]) -> Vec<Self> {
        bytes.as_chunks().0.iter().copied().map(Self).collect()
    }
}

impl Ticket {
    pub const LEN: usize = 48;
    /// How much longer a range is once it is sealed.
    pub const OVERHEAD_BYTES: usize = 16;

    pub fn encode(&self) -> Vec<u8> {
        [&self.id.to_be_bytes()[..], &self.key].concat()
    }

    pub fn decode(input: &mut &[u8]) -> Result<Self, Error> {
        let id = input.try_get_u128()?;
        let mut key = [0; 32];
        input.try_copy_to_slice(&mut key)?;
        Ok(Self { id, key })
    }

    /// Encrypts the bytes that lie at `offset`. That uses the ticket up, since its nonce is fixed.
    pub fn seal(self, offset: u64, bytes: &mut Vec<u8>) {
        let (key, nonce) = self.cipher();
        key.seal_in_place_append_tag(nonce, Aad::from(offset.to_be_bytes()), bytes)
            .expect("a range is short enough");
    }

    /// Returns the bytes, if they were sealed under this ticket for this offset.
    pub fn open(self, offset: u64, sealed: &mut [u8]) -> Result<&[u8], Error> {
        let (key, nonce) = self.cipher();
        let opened = key.open_in_place(nonce, Aad::from(offset.to_be_bytes()), sealed);
        opened.map(|bytes| &*bytes).map_err(|_| Error::BadChecksum)
    }

    fn cipher(self) -> (LessSafeKey, Nonce) {
        let key = UnboundKey::new(&AES_256_GCM, &self.key).expect("the key has 32 bytes");
        (LessSafeKey::new(key), Nonce::assume_unique_for_key([0; 12]))
    }
}

impl Source {
    /// The host's name is padded with zeros, so that the length is fixed.
    pub const LEN: usize = Ticket::LEN + 2 + MAX_HOST_BYTES;

    pub fn encode(&self) -> Vec<u8> {
        let mut out = self.ticket.encode();
        out.put_u16(self.port);
        out.put(self.host.as_bytes());
        out.resize(Self::LEN, 0);
        out
    }

    pub fn decode(mut input: &[u8]) -> Result<Self, Error> {
        let ticket = Ticket::decode(&mut input)?;
        let port = input.try_get_u16()?;
        let host = text(input.split(|byte| *byte == 0).next().unwrap_or_default())?;
        Ok(Self { ticket, host, port })
    }
}

impl Chain {
    pub const LEN: usize = 2 * size_of::<u128>() + Source::LEN;

    pub fn encode(&self) -> Vec<u8> {
        [&self.tag.key.to_be_bytes()[..], &self.tag.value.to_be_bytes(), &self.source.encode()]
            .concat()
    }

    pub fn decode(mut input: &[u8]) -> Result<Self, Error> {
        let tag = WriteTag { key: input.try_get_u128()?, value: input.try_get_u128()? };
        Ok(Self { tag, source: Source::decode(input)? })
    }
}

impl WriteTag {
    pub fn of(bytes: &[u8], key: u128) -> Self {
        let cipher =
            UnboundKey::new(&AES_128_GCM, &key.to_be_bytes()).expect("the key has 16 bytes");
        let nonce = Nonce::assume_unique_for_key([0; 12]);
        let tag =
            LessSafeKey::new(cipher).seal_in_place_separate_tag(nonce, Aad::from(bytes), &mut []);
        let tag = tag.expect("a range is short enough");
        Self {
            key,
            value: u128::from_be_bytes(tag.as_ref().try_into().expect("a tag has 16 bytes")),
        }
    }

    /// A key is tried only once, so the time that this takes gives nothing away.
    pub fn matches(self, bytes: &[u8]) -> bool {
        Self::of(bytes, self.key).value == self.value
    }
}

/// Fills the start of `room` with a record behind its length. An empty one stands for none.
pub fn put_record(mut room: &mut [u8], record: &[u8]) -> Result<(), Error> {
    if room.len() < size_of::<u32>() + record.len() {
        return Err(Error::OutOfRange("a mirror record's length"));
    }
    room.put_u32(len32(record.len()));
    room.put_slice(record);
    room.fill(0);
    Ok(())
}

pub fn get_record(mut room: &[u8]) -> Result<&[u8], Error> {
    let len = room.try_get_u32()?;
    room.get(..len as usize).ok_or(Error::Truncated)
}

/// The answer to a heartbeat names a range that the disk has failed to read, if there is one.
pub fn encode_damage(damage: Option<Range<u64>>) -> Vec<u8> {
    let range = damage.unwrap_or_default();
    [range.start.to_be_bytes(), (range.end - range.start).to_be_bytes()].concat()
}

pub fn decode_damage(mut input: &[u8]) -> Option<Range<u64>> {
    let offset = input.try_get_u64().ok()?;
    let len = input.try_get_u64().ok().filter(|len| *len > 0)?;
    Some(offset..offset.checked_add(len)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chain_carries_the_gmac_of_its_bytes() {
        // The first test case of the GCM specification: a key of zeros, and no bytes.
        assert_eq!(WriteTag::of(b"", 0).value, 0x58E2_FCCE_FA7E_3061_367F_1D57_A4E7_455A);
        let source =
            Source { ticket: Ticket { id: 1, key: [7; 32] }, host: "node".into(), port: 9 };
        let encoded = Chain { source, tag: WriteTag::of(b"bytes", 5) }.encode();
        let Chain { source, tag } = Chain::decode(&encoded).unwrap();
        assert_eq!((encoded.len(), &*source.host, source.port), (Chain::LEN, "node", 9));
        assert!(tag.matches(b"bytes") && !tag.matches(b"bytez") && !tag.matches(b"bytes\0"));
    }

    #[test]
    fn a_range_opens_only_under_its_ticket_at_its_offset_and_unchanged() {
        let ticket = Ticket { id: 1, key: [7; 32] };
        let mut sealed = b"secret".to_vec();
        ticket.clone().seal(4096, &mut sealed);
        assert!(sealed.len() == 6 + Ticket::OVERHEAD_BYTES && !sealed.starts_with(b"secret"));
        assert_eq!(ticket.clone().open(4096, &mut sealed.clone()), Ok(&b"secret"[..]));
        assert!(ticket.clone().open(0, &mut sealed.clone()).is_err());
        assert!(Ticket { id: 1, key: [8; 32] }.open(4096, &mut sealed.clone()).is_err());
        sealed[0] ^= 1;
        assert!(ticket.open(4096, &mut sealed).is_err());
    }
}
