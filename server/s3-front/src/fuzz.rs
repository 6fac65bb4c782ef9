//! The entry point for a fuzzer in `benches/fuzz`. It is no part of any interface.

use crate::body::{Decoder, Form, Promise};
use crate::checksum::Algorithm;
use crate::element::Element;
use crate::error::S3Error;
use crate::signature::Chain;

const LIMIT_BYTES: u64 = 1000;

/// Takes the first byte of `input` to choose a kind of body, the second as the size of its pieces, and the rest as that body.
/// The outcome must not depend on the pieces, and no more than the limit may be passed on.
pub fn body(input: &[u8]) {
    let [kind, step, body @ ..] = input else { return };
    let whole = decode(*kind, body, body.len().max(1));
    let in_pieces = decode(*kind, body, usize::from(*step) + 1);
    assert_eq!(whole.as_ref().ok(), in_pieces.as_ref().ok());
    drop(Element::parse(body, "Delete"));
}

fn decode(kind: u8, body: &[u8], step: usize) -> Result<(Vec<u8>, String), S3Error> {
    let form = match kind % 3 {
        0 => Form::Unsigned,
        1 => Form::Chunks,
        _ => Form::SignedChunks(Chain::new("secret", std::time::UNIX_EPOCH, "region", "seed")),
    };
    let has_trailer = kind & 4 != 0;
    let len = (kind & 8 != 0).then_some((kind >> 4).into());
    let promise =
        Promise { form, len, has_trailer, algorithm: Some(Algorithm::Crc32), ..Promise::default() };
    let mut decoder = Decoder::new(promise, (LIMIT_BYTES, S3Error::invalid("It is too long.")))?;
    let mut bytes = Vec::new();
    for piece in body.chunks(step) {
        decoder.feed(piece, |data| {
            bytes.extend(data);
            assert!(bytes.len() as u64 <= len.unwrap_or(LIMIT_BYTES));
            Ok(())
        })?;
    }
    let received = decoder.finish()?;
    assert_eq!(received.len, bytes.len() as u64);
    Ok((bytes, received.md5))
}

#[cfg(test)]
mod tests {
    use super::*;

    const WITH_TRAILER: &[u8] =
        b"4\r\n1234\r\n5\r\n56789\r\n0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n";
    const CHUNKS_AND_TRAILER: u8 = 4;

    #[test]
    fn no_cut_or_changed_body_gives_other_bytes() {
        let right = decode(CHUNKS_AND_TRAILER, WITH_TRAILER, 1).unwrap();
        assert_eq!(right, (b"123456789".into(), "25f9e794323b453885f5181f1b624d0b".into()));
        for at in 0..WITH_TRAILER.len() {
            let mut bodies = vec![WITH_TRAILER[..at].to_vec()];
            for byte in *b"05f;:\r\n\0" {
                bodies.push([&WITH_TRAILER[..at], &[byte], &WITH_TRAILER[at + 1..]].concat());
            }
            for changed in bodies {
                assert!(
                    decode(CHUNKS_AND_TRAILER, &changed, 3).ok().is_none_or(|found| found == right)
                );
                for kind in 0..16 {
                    body(&[&[kind, 2], &changed[..]].concat());
                }
            }
        }
    }
}
