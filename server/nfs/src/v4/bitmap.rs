//! A set of attributes.

use spiral_nfs_proto::v4::attr;

use crate::status::{Outcome, Status};
use crate::xdr::{Decoded, Reader};

const WRITE_ONLY: Bitmap =
    Bitmap::of(&[attr::TIME_ACCESS_SET, attr::TIME_MODIFY_SET, attr::MODE_UMASK]);

/// The highest bit stands for all from there on, none of which is supported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bitmap(pub u128);

impl Bitmap {
    pub const fn of(mut numbers: &[u32]) -> Self {
        let mut bits = 0;
        while let [number, rest @ ..] = numbers {
            bits = bits | 1 << *number;
            numbers = rest;
        }
        Self(bits)
    }

    pub fn decode(input: &mut Reader) -> Decoded<Self> {
        let words = (0..).zip(input.list(64, Reader::u32)?);
        Ok(Self(words.fold(0, |bits, (at, word)| {
            bits | u128::from(word).checked_shl(32 * at).unwrap_or(u128::from(word > 0) << 127)
        })))
    }

    pub fn has(self, number: u32) -> bool {
        self.0 >> number & 1 == 1
    }

    pub fn without(self, number: u32) -> Self {
        Self(self.0 & !(1 << number))
    }

    pub fn is_within(self, other: Self) -> bool {
        self.0 & !other.0 == 0
    }

    /// Refuses to read what can only be set.
    pub fn check_readable(self) -> Outcome<()> {
        if self.0 & WRITE_ONLY.0 == 0 { Ok(()) } else { Err(Status::Inval) }
    }

    pub fn numbers(self) -> impl Iterator<Item = u32> {
        (0..128 - self.0.leading_zeros()).filter(move |number| self.has(*number))
    }
}
