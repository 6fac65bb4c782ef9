//! The checksums that a node keeps of its disk, and the reply in which it shows them.

use bytes::{Buf, BufMut};
use crc_fast::CrcAlgorithm;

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

/// The CRC-32C of some bytes.
#[expect(clippy::cast_possible_truncation, reason = "the library has one type for all widths")]
pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::checksum(CrcAlgorithm::Crc32Iscsi, bytes) as u32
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
    fn the_checksum_is_that_of_rfc_3720_and_a_reply_has_eight_bytes_for_each() {
        assert_eq!((checksum(&[0; 32]), checksum(&[0xFF; 32])), (0x8A91_36AA, 0x62A8_AB43));
        let bytes = [0, 0, 0, 1, 0x8A, 0x91, 0x36, 0xAA, 0x80, 1, 0, 0, 0, 0, 0, 0];
        let chunks = [
            Expected { checksum: Some(0x8A91_36AA), wrong_blocks: 0 },
            Expected { checksum: None, wrong_blocks: 0x8001 },
        ];
        assert_eq!(encode(&chunks), bytes);
        assert_eq!(decode(&bytes), chunks);
    }
}
