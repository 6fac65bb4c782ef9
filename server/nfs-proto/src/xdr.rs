//! XDR (RFC 4506). A length is checked against the input before anything is allocated for it.

use bytes::{Buf, BufMut, Bytes};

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

/// A message. Its long opaques are `Blob`s, which are not copied into it.
#[derive(Clone)]
pub struct Writer<Blob = Bytes> {
    bytes: Vec<u8>,
    /// The blobs, each with the place in `bytes` where it belongs.
    blobs: Vec<(usize, Blob)>,
    blob_bytes: usize,
}

impl<Blob> Default for Writer<Blob> {
    fn default() -> Self {
        Self { bytes: Vec::new(), blobs: Vec::new(), blob_bytes: 0 }
    }
}

impl<Blob> Writer<Blob> {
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

    /// An opaque of `len` bytes.
    pub fn blob(&mut self, len: usize, blob: Blob) -> &mut Self {
        self.count(len).blob_bytes += len;
        self.blobs.push((self.bytes.len(), blob));
        self.raw(padding(len))
    }

    pub fn append(&mut self, other: Self) -> &mut Self {
        let base = self.bytes.len();
        self.blobs.extend(other.blobs.into_iter().map(|(at, blob)| (base + at, blob)));
        self.blob_bytes += other.blob_bytes;
        self.raw(&other.bytes)
    }

    pub fn size(&self) -> usize {
        self.bytes.len() + self.blob_bytes
    }

    /// In NFS's results, this is the status.
    pub fn first_word(&self) -> Option<u32> {
        self.bytes.first_chunk().copied().map(u32::from_be_bytes)
    }

    /// `None` if it has a blob.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        self.blobs.is_empty().then_some(&self.bytes)
    }

    /// Returns the bytes of a message that has no blob.
    pub fn into_bytes(self) -> Bytes {
        assert!(self.blobs.is_empty(), "a blob can only be sent");
        self.bytes.into()
    }

    /// Its own bytes and its blobs, in order.
    pub fn into_parts<Part>(
        self,
        own: impl Fn(Bytes) -> Part,
        of_blob: impl Fn(Blob) -> Part,
    ) -> Vec<Part> {
        let bytes = Bytes::from(self.bytes);
        let mut parts = Vec::new();
        let mut done = 0;
        for (at, blob) in self.blobs {
            parts.extend([own(bytes.slice(done..at)), of_blob(blob)]);
            done = at;
        }
        parts.push(own(bytes.slice(done..)));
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
