//! XDR (RFC 4506). A length is checked against the input before anything is allocated for it.

use bytes::{Buf, BufMut, Bytes};
use spiral_tp::{Part, Snapshot};

use crate::status::Outcome;

/// The input ends early, or holds a value that its type does not allow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Garbage;

pub type Decoded<T> = Result<T, Garbage>;

#[derive(Clone, Debug)]
pub struct Reader(pub Bytes);

impl Reader {
    pub fn u32(&mut self) -> Decoded<u32> {
        self.0.try_get_u32().map_err(|_| Garbage)
    }

    pub fn u64(&mut self) -> Decoded<u64> {
        self.0.try_get_u64().map_err(|_| Garbage)
    }

    pub fn u128(&mut self) -> Decoded<u128> {
        self.0.try_get_u128().map_err(|_| Garbage)
    }

    pub fn bool(&mut self) -> Decoded<bool> {
        match self.u32()? {
            0 => Ok(false),
            1 => Ok(true),
            _ => Err(Garbage),
        }
    }

    /// An opaque or a string. It shares the whole input's memory, so copy what is to be kept.
    pub fn bytes(&mut self, max: usize) -> Decoded<Bytes> {
        let len = self.u32()? as usize;
        if len > max || len + padding(len).len() > self.0.len() {
            return Err(Garbage);
        }
        let bytes = self.0.split_to(len);
        self.0.advance(padding(len).len());
        Ok(bytes)
    }

    /// An opaque or a string that the protocol sets no limit on. A name that is too long gets its own error later.
    pub fn text(&mut self) -> Decoded<Bytes> {
        self.bytes(usize::MAX)
    }

    pub fn optional<T>(
        &mut self,
        item: impl FnOnce(&mut Self) -> Decoded<T>,
    ) -> Decoded<Option<T>> {
        self.bool()?.then(|| item(self)).transpose()
    }

    pub fn list<T>(
        &mut self,
        max: usize,
        mut item: impl FnMut(&mut Self) -> Decoded<T>,
    ) -> Decoded<Vec<T>> {
        let count = Some(self.u32()? as usize).filter(|count| *count <= max).ok_or(Garbage)?;
        (0..count).map(|_| item(self)).collect()
    }
}

/// A message, some of whose bytes may be ranges of files.
#[derive(Default)]
pub struct Writer {
    bytes: Vec<u8>,
    /// Each with the place in `bytes` where it belongs.
    snapshots: Vec<(usize, Snapshot)>,
}

impl Writer {
    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes.put_u32(value);
        self
    }

    pub fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes.put_u64(value);
        self
    }

    pub fn u128(&mut self, value: u128) -> &mut Self {
        self.raw(&value.to_be_bytes())
    }

    pub fn status(&mut self, outcome: Outcome<()>) -> &mut Self {
        self.u32(outcome.err().map_or(0, |status| status as u32))
    }

    pub fn bool(&mut self, value: bool) -> &mut Self {
        self.u32(value.into())
    }

    /// A length or a count, which the limits on requests keep small.
    pub fn count(&mut self, count: usize) -> &mut Self {
        self.u32(count.try_into().expect("messages are bounded"))
    }

    /// An opaque or a string.
    pub fn bytes(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let bytes = bytes.as_ref();
        self.count(bytes.len()).raw(bytes).raw(padding(bytes.len()))
    }

    /// Bytes that are XDR already.
    pub fn raw(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes.extend_from_slice(bytes);
        self
    }

    /// An opaque.
    pub fn snapshot(&mut self, snapshot: Snapshot) -> &mut Self {
        let len = snapshot.size();
        self.count(len);
        self.snapshots.push((self.bytes.len(), snapshot));
        self.raw(padding(len))
    }

    pub fn append(&mut self, other: Self) -> &mut Self {
        let base = self.bytes.len();
        self.snapshots
            .extend(other.snapshots.into_iter().map(|(at, snapshot)| (base + at, snapshot)));
        self.raw(&other.bytes)
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + self.snapshots.iter().map(|(_, snapshot)| snapshot.size()).sum::<usize>()
    }

    /// `None` if it has a snapshot.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        self.snapshots.is_empty().then_some(&self.bytes)
    }

    /// For a message that has no snapshot.
    pub fn into_bytes(self) -> Bytes {
        assert!(self.snapshots.is_empty(), "a snapshot can only be sent");
        self.bytes.into()
    }

    pub fn into_parts(self) -> Vec<Part> {
        let (bytes, mut parts, mut done) = (Bytes::from(self.bytes), Vec::new(), 0);
        for (at, snapshot) in self.snapshots {
            parts.extend([Part::Literal(bytes.slice(done..at)), Part::Snapshot(snapshot)]);
            done = at;
        }
        parts.push(Part::Literal(bytes.slice(done..)));
        parts
    }
}

/// What follows `len` bytes, to make a multiple of four.
pub fn padding(len: usize) -> &'static [u8] {
    &[0; 3][..len.wrapping_neg() % 4]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_opaque_needs_its_padding_and_keeps_to_its_limit() {
        let read = |bytes: &'static [u8], max| Reader(bytes.into()).bytes(max);
        assert_eq!(read(b"\0\0\0\x05hello\0\0\0", 5), Ok("hello".into()));
        assert_eq!(read(b"\0\0\0\x05hello\0\0", 5), Err(Garbage));
        assert_eq!(read(b"\0\0\0\x05hello\0\0\0", 4), Err(Garbage));
        assert_eq!(read(b"\xff\xff\xff\xff", usize::MAX), Err(Garbage));
    }
}
