//! TLS 1.3 records (RFC 8446, 5.2 and 5.3), as both the server and the nodes make them.
//!
//! A stretch of plaintext becomes full records and then at most one shorter one, with no padding. So its
//! length alone says how long the ciphertext is, and how many record numbers it takes.

use std::fmt;

use aws_lc_rs::aead::{self, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use bytes::{Buf, BufMut};
use zeroize::{Zeroizing, zeroize_stack};

use crate::Error;

pub const MAX_PLAINTEXT_BYTES: u32 = 1 << 14;
pub const HEADER_BYTES: usize = 5;
/// The header, the content type and the tag.
pub const OVERHEAD_BYTES: u32 = 22;
pub const MAX_RECORD_BYTES: u32 = MAX_PLAINTEXT_BYTES + OVERHEAD_BYTES;
pub const APPLICATION_DATA: u8 = 23;

const TAG_BYTES: usize = 16;
const KEY_BYTES: usize = 32;
/// Deeper than the ciphers go, which leave copies of their keys there.
const STACK_BYTES: usize = 4096;

pub type Tag = [u8; TAG_BYTES];

/// How many records `len` bytes of plaintext make.
pub const fn count(len: u32) -> u32 {
    len.div_ceil(MAX_PLAINTEXT_BYTES)
}

/// How long those records are together.
pub const fn sealed_len(len: u32) -> u32 {
    len + count(len) * OVERHEAD_BYTES
}

/// How much plaintext the first `sealed` bytes of such records stand for. A record's overhead counts first.
pub const fn plaintext_len(sealed: u64) -> u64 {
    let whole = sealed / MAX_RECORD_BYTES as u64;
    let rest = sealed % MAX_RECORD_BYTES as u64;
    whole * MAX_PLAINTEXT_BYTES as u64 + rest.saturating_sub(OVERHEAD_BYTES as u64)
}

/// A cipher, which is numbered as its suite is in TLS.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cipher {
    Aes128Gcm = 0x1301,
    Aes256Gcm = 0x1302,
    ChaCha20Poly1305 = 0x1303,
}

/// One connection's write key and IV. No other key can be derived from them.
#[derive(Clone, PartialEq, Eq)]
pub struct SendKey {
    cipher: Cipher,
    iv: [u8; NONCE_LEN],
    /// Boxed, so that a move leaves no copy behind.
    key: Box<Zeroizing<[u8; KEY_BYTES]>>,
}

/// A key, and the number of the first record to make with it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sealing {
    pub key: SendKey,
    pub first: u64,
}

/// Dropping it wipes the key.
pub struct Sealer {
    key: LessSafeKey,
    iv: [u8; NONCE_LEN],
}

/// The receiving end's counterpart of a [`Sealer`].
pub struct Opener(Sealer);

impl Cipher {
    pub const ALL: [Self; 3] = [Self::Aes128Gcm, Self::Aes256Gcm, Self::ChaCha20Poly1305];

    pub fn algorithm(self) -> &'static aead::Algorithm {
        match self {
            Self::Aes128Gcm => &aead::AES_128_GCM,
            Self::Aes256Gcm => &aead::AES_256_GCM,
            Self::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        }
    }
}

impl SendKey {
    /// `None` if a length is not the cipher's.
    pub fn new(cipher: Cipher, key: &[u8], iv: &[u8]) -> Option<Self> {
        let mut new = Self { cipher, iv: iv.try_into().ok()?, key: Box::default() };
        (key.len() == cipher.algorithm().key_len()).then(|| {
            new.key[..key.len()].copy_from_slice(key);
            new
        })
    }

    /// Hides the key behind `pad`, or brings it out again.
    pub fn mask(&mut self, pad: &[u8; KEY_BYTES]) {
        self.key.iter_mut().zip(pad).for_each(|(byte, pad)| *byte ^= pad);
    }
}

impl fmt::Debug for SendKey {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SendKey").field("cipher", &self.cipher).finish_non_exhaustive()
    }
}

impl Sealing {
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u64(self.first);
        out.put_u16(self.key.cipher as u16);
        out.extend(self.key.iv);
        out.put(&self.key.key[..]);
    }

    pub(crate) fn decode(input: &mut impl Buf) -> Result<Self, Error> {
        let first = input.try_get_u64()?;
        let suite = input.try_get_u16()?;
        if first > 1 << 62 {
            return Err(Error::OutOfRange("a record's number"));
        }
        let cipher = Cipher::ALL.into_iter().find(|cipher| *cipher as u16 == suite);
        let cipher = cipher.ok_or(Error::Unknown("cipher suite", suite.into()))?;
        let mut key = SendKey { cipher, iv: [0; NONCE_LEN], key: Box::default() };
        input.try_copy_to_slice(&mut key.iv)?;
        input.try_copy_to_slice(&mut key.key[..])?;
        Ok(Self { key, first })
    }
}

impl Sealer {
    pub fn new(from: &SendKey) -> Self {
        let algorithm = from.cipher.algorithm();
        let key = UnboundKey::new(algorithm, &from.key[..algorithm.key_len()]);
        zeroize_stack::<STACK_BYTES>();
        Self { key: LessSafeKey::new(key.expect("the key has its cipher's length")), iv: from.iv }
    }

    /// Where the plaintext goes in a record that is to be [sealed](Self::seal).
    pub fn plaintext(record: &mut [u8]) -> &mut [u8] {
        let end = record.len() - TAG_BYTES - 1;
        &mut record[HEADER_BYTES..end]
    }

    /// Makes a record around its plaintext. A number must never be used for two different ones.
    pub fn seal(&self, number: u64, content_type: u8, record: &mut [u8]) -> Tag {
        let (header, rest) = record.split_at_mut(HEADER_BYTES);
        header.copy_from_slice(&header_of(rest.len()));
        let (body, tag) = rest.split_last_chunk_mut().expect("room for the overhead");
        body[body.len() - 1] = content_type;
        let made = self.key.seal_in_place_separate_tag(self.nonce(number), Aad::from(header), body);
        zeroize_stack::<STACK_BYTES>();
        tag.copy_from_slice(made.expect("a record is far below the cipher's limit").as_ref());
        *tag
    }

    /// Appends the records of `plaintext`, and moves `next` past their numbers.
    pub fn append(&self, next: &mut u64, content_type: u8, plaintext: &[u8], out: &mut Vec<u8>) {
        for part in plaintext.chunks(MAX_PLAINTEXT_BYTES as usize) {
            let header = header_of(part.len() + 1 + TAG_BYTES);
            out.extend(header);
            self.key
                .seal_out_of_place_append(
                    self.nonce(*next),
                    Aad::from(header),
                    part,
                    &[content_type],
                    out,
                )
                .expect("a record is far below the cipher's limit");
            *next += 1;
        }
        zeroize_stack::<STACK_BYTES>();
    }

    fn nonce(&self, number: u64) -> Nonce {
        let mut nonce = self.iv;
        nonce[4..].iter_mut().zip(number.to_be_bytes()).for_each(|(byte, digit)| *byte ^= digit);
        Nonce::assume_unique_for_key(nonce)
    }
}

impl Opener {
    /// `key` is the peer's.
    pub fn new(key: &SendKey) -> Self {
        Self(Sealer::new(key))
    }

    /// How much room it takes to open a record of `len` bytes: its content, that content's type, and its padding.
    pub fn room_for(len: usize) -> usize {
        len.saturating_sub(HEADER_BYTES + TAG_BYTES)
    }

    /// Fills just that much `room`. Returns false if the record is not the one that was sealed with this number.
    pub fn open(&self, number: u64, record: &[u8], room: &mut [u8]) -> bool {
        let Some((header, rest)) = record.split_first_chunk::<HEADER_BYTES>() else { return false };
        let Some((body, tag)) = rest.split_last_chunk::<TAG_BYTES>() else { return false };
        self.0
            .key
            .open_separate_gather(self.0.nonce(number), Aad::from(header), body, tag, room)
            .is_ok()
    }
}

/// The header of a record that has `len` more bytes.
fn header_of(len: usize) -> [u8; HEADER_BYTES] {
    let [high, low] = u16::try_from(len).expect("one record").to_be_bytes();
    [APPLICATION_DATA, 3, 3, high, low]
}
