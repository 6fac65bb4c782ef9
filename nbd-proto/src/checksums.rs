//! The checksums that a node keeps of its disk, and the reply in which it shows them.

use bytes::{Buf, BufMut};
use twox_hash::XxHash3_64;

/// A disk has one checksum for each chunk of this size. Its last chunk may be shorter.
pub const CHUNK_BYTES: u32 = 64 << 10;
/// Damage within a chunk is known in blocks of this size.
pub const BLOCK_BYTES: u32 = CHUNK_BYTES / u16::BITS;
pub const ENTRY_BYTES: usize = 8;

/// What a node knows of one chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Expected {
    /// The checksum of the bytes that were written.
    pub checksum: Option<u32>,
    /// A bit for each block that is known to be wrong, the lowest for the first.
    pub wrong_blocks: u16,
}

/// The low half of the 64-bit XXH3 hash of some bytes.
///
/// A CRC would not do. Any record that ends in its own CRC, as ext4's superblock does, leaves the same CRC of the
/// chunk around it, so an older version of the record would pass.
#[expect(clippy::cast_possible_truncation, reason = "half is kept")]
pub fn checksum(bytes: &[u8]) -> u32 {
    XxHash3_64::oneshot(bytes) as u32
}

pub fn encode(chunks: &[Expected]) -> Vec<u8> {
    let mut out = Vec::with_capacity(chunks.len() * ENTRY_BYTES);
    for Expected { checksum, wrong_blocks } in chunks {
        out.put_u16(*wrong_blocks);
        out.put_u16(checksum.is_some().into());
        out.put_u32(checksum.unwrap_or(0));
    }
    out
}

pub fn decode(reply: &[u8]) -> Vec<Expected> {
    let entry = |mut bytes: &[u8]| Expected {
        wrong_blocks: bytes.get_u16(),
        checksum: (bytes.get_u16() == 1).then(|| bytes.get_u32()),
    };
    reply.chunks_exact(ENTRY_BYTES).map(entry).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_checksum_is_the_end_of_what_xxhsum_prints() {
        assert_eq!(
            (checksum(b""), checksum(&[0; CHUNK_BYTES as usize])),
            (0x38D3_94C2, 0x02B6_5CAA)
        );
    }

    #[test]
    fn records_that_end_in_their_own_crc_have_different_checksums() {
        let record = |fill| {
            let body = [fill; 1020];
            let crc = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI).checksum(&body);
            [&body[..], &crc.to_le_bytes()].concat()
        };
        assert_ne!(checksum(&record(1)), checksum(&record(2)));
    }

    #[test]
    fn a_reply_has_eight_bytes_for_each_chunk() {
        let bytes = [0, 0, 0, 1, 0x8A, 0x91, 0x36, 0xAA, 0x80, 1, 0, 0, 0, 0, 0, 0];
        let chunks = [
            Expected { checksum: Some(0x8A91_36AA), wrong_blocks: 0 },
            Expected { checksum: None, wrong_blocks: 0x8001 },
        ];
        assert_eq!(encode(&chunks), bytes);
        assert_eq!(decode(&bytes), chunks);
    }
}
