//! Record marking: how RPC messages are cut out of a TCP stream.

use bytes::{Buf, Bytes, BytesMut};

use crate::xdr::Writer;

const LAST_FRAGMENT: u32 = 1 << 31;
/// Room for one read. Records up to this size are copied out, so that none holds on to a large buffer.
const STEP_BYTES: usize = 16 << 10;

pub struct Records {
    input: BytesMut,
    /// The fragments so far of a record that has several.
    earlier: BytesMut,
    max_bytes: usize,
}

/// A record is past the limit.
#[derive(Debug, PartialEq, Eq)]
pub struct TooLong {
    /// If that much of it has arrived.
    pub xid: Option<u32>,
}

impl Records {
    pub fn new(max_bytes: usize) -> Self {
        Self { input: BytesMut::new(), earlier: BytesMut::new(), max_bytes }
    }

    /// Where to append more of the stream. It has room for the rest of a fragment that is within the limit.
    pub fn input(&mut self) -> &mut BytesMut {
        let announced = self.mark().map_or(0, |(len, _)| 4 + len.min(self.max_bytes));
        if self.input.is_empty() && self.input.capacity() > 2 * STEP_BYTES {
            self.input = BytesMut::new();
        }
        self.input.reserve(
            announced.checked_sub(self.input.len()).filter(|rest| *rest > 0).unwrap_or(STEP_BYTES),
        );
        &mut self.input
    }

    /// The next record, or nothing if it has not all arrived.
    pub fn take(&mut self) -> Result<Option<Bytes>, TooLong> {
        while let Some((len, is_last)) = self.mark() {
            if self.earlier.len() + len > self.max_bytes {
                return Err(TooLong {
                    xid: (&self.earlier[..]).chain(&self.input[4..]).try_get_u32().ok(),
                });
            }
            if self.input.len() < 4 + len {
                break;
            }
            self.input.advance(4);
            let fragment = self.input.split_to(len);
            if is_last && self.earlier.is_empty() && len > STEP_BYTES {
                return Ok(Some(fragment.freeze()));
            }
            self.earlier.extend_from_slice(&fragment);
            if is_last {
                return Ok(Some(std::mem::take(&mut self.earlier).freeze()));
            }
        }
        Ok(None)
    }

    fn mark(&self) -> Option<(usize, bool)> {
        let word = u32::from_be_bytes(*self.input.first_chunk()?);
        Some(((word & !LAST_FRAGMENT) as usize, word & LAST_FRAGMENT != 0))
    }
}

/// A message as a record of one fragment.
pub fn frame<B>(message: Writer<B>) -> Writer<B> {
    let mut record = Writer::default();
    record.count(LAST_FRAGMENT as usize | message.size()).append(message);
    record
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fragments_join_however_the_stream_is_cut() {
        let stream = b"\0\0\0\x02ab\0\0\0\0\x80\0\0\x01c\x80\0\0\x03def";
        for step in 1..=stream.len() {
            let mut records = Records::new(3);
            let mut taken = Vec::new();
            for bytes in stream.chunks(step) {
                records.input().extend_from_slice(bytes);
                taken.extend(std::iter::from_fn(|| records.take().unwrap()));
            }
            assert_eq!(taken, ["abc", "def"]);
        }
    }

    #[test]
    fn the_limit_is_on_all_fragments_together() {
        let mut records = Records::new(3);
        records.input().extend_from_slice(b"\0\0\0\x02\0\0\x80\0\0\x02");
        assert_eq!(records.take(), Err(TooLong { xid: None }));
        records.input().extend_from_slice(b"\0\x07");
        assert_eq!(records.take(), Err(TooLong { xid: Some(7) }));
    }
}
