//! Both ends of a TLS 1.3 connection after its handshake. The client opens records without Spiral's code.

use aws_lc_rs::aead::{Aad, LessSafeKey, Nonce, UnboundKey};
use nbd_proto::record::{self, APPLICATION_DATA, Cipher, Sealer, Sealing, SendKey};

use crate::Verdict;

const HANDSHAKE: u8 = 22;

/// One direction's place among the keys and numbers.
#[derive(Clone, Copy)]
pub struct Keys {
    cipher: Cipher,
    generation: u8,
    next: u64,
}

impl Keys {
    pub fn random() -> Self {
        Self {
            cipher: fastrand::choice(Cipher::ALL).unwrap(),
            generation: fastrand::u8(..),
            next: fastrand::u64(..3),
        }
    }

    pub fn sealing(&self) -> Sealing {
        Sealing { key: SendKey::new(self.cipher, &self.key(), &[0; 12]).unwrap(), first: self.next }
    }

    pub fn seal(&mut self, plaintext: &[u8]) -> Vec<u8> {
        self.seal_as(APPLICATION_DATA, plaintext)
    }

    pub fn update(&mut self) -> Vec<u8> {
        let record = self.seal_as(HANDSHAKE, &[24, 0, 0, 1, 0]);
        self.advance();
        record
    }

    /// Passes over the records that a node makes of `len` bytes.
    pub fn lend(&mut self, len: u32) {
        self.next += u64::from(record::count(len));
    }

    /// Opens the record at the start of `stream`, if it is whole. Returns its length, and its application data.
    pub fn open(&mut self, stream: &[Option<u8>]) -> Verdict<Option<(usize, Vec<u8>)>> {
        let bytes = |range| {
            stream.get(range).map(|part: &[_]| part.iter().flatten().copied().collect::<Vec<u8>>())
        };
        let Some(header) = bytes(0..5) else { return Ok(None) };
        if header[..3] != [23, 3, 3] {
            return Err("wrong bytes in a record's header".into());
        }
        let len = 5 + usize::from(u16::from_be_bytes([header[3], header[4]]));
        let Some(mut body) = bytes(5..len) else { return Ok(None) };
        let key = LessSafeKey::new(UnboundKey::new(self.cipher.algorithm(), &self.key()).unwrap());
        let nonce =
            Nonce::try_assume_unique_for_key(&u128::from(self.next).to_be_bytes()[4..]).unwrap();
        let opened = key.open_in_place(nonce, Aad::from(header), &mut body);
        self.next += 1;
        match opened.map(|content| &*content) {
            Ok([plaintext @ .., APPLICATION_DATA]) => Ok(Some((len, plaintext.into()))),
            Ok([.., HANDSHAKE]) => {
                self.advance();
                Ok(Some((len, Vec::new())))
            }
            _ => Err(format!("wrong bytes in record {}", self.next - 1)),
        }
    }

    fn seal_as(&mut self, content_type: u8, plaintext: &[u8]) -> Vec<u8> {
        let mut records = Vec::new();
        Sealer::new(&self.sealing().key).append(
            &mut self.next,
            content_type,
            plaintext,
            &mut records,
        );
        records
    }

    fn advance(&mut self) {
        self.generation = self.generation.wrapping_add(1);
        self.next = 0;
    }

    fn key(&self) -> Vec<u8> {
        vec![self.generation; self.cipher.algorithm().key_len()]
    }
}
