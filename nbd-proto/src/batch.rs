//! A list of writes, each an offset (8), a length (4) and the bytes. It is the payload of a batch, and of a record in
//! a commit log.

use bytes::{Buf, BufMut};

use crate::{Error, len32};

/// A longer write is neither gathered nor logged: it would gain little, and be written twice.
pub const MAX_SMALL_WRITE_BYTES: usize = 512 << 10;
pub const HEADER_LEN: usize = 12;

pub fn put(out: &mut Vec<u8>, offset: u64, data: &[u8]) {
    out.put_u64(offset);
    out.put_u32(len32(data.len()));
    out.put(data);
}

/// All the writes, if all lie inside a disk of `size` bytes.
pub fn decode(mut input: &[u8], size: u64) -> Result<Vec<(u64, &[u8])>, Error> {
    let mut writes = Vec::new();
    while !input.is_empty() {
        let offset = input.try_get_u64()?;
        let len = input.try_get_u32()?;
        let is_inside = len > 0 && offset.checked_add(len.into()).is_some_and(|end| end <= size);
        let data = input.split_off(..len as usize).filter(|_| is_inside);
        writes.push((offset, data.ok_or(Error::OutOfRange("a write in a batch"))?));
    }
    Ok(writes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_batch_has_these_bytes_and_is_taken_whole_or_not_at_all() {
        let mut batch = Vec::new();
        [(258, "ab"), (0, "c")]
            .iter()
            .for_each(|(offset, data)| put(&mut batch, *offset, data.as_bytes()));
        assert_eq!(batch, b"\0\0\0\0\0\0\x01\x02\0\0\0\x02ab\0\0\0\0\0\0\0\0\0\0\0\x01c");
        assert_eq!(decode(&batch, 260).unwrap(), [(258, &b"ab"[..]), (0, b"c")]);
        assert!(decode(&batch, 259).is_err() && decode(&batch[..batch.len() - 1], 260).is_err());
    }
}
