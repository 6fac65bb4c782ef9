//! File contents that can be checked at any offset without a copy. Two seeds share no run of bytes,
//! and none looks like a placeholder.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

const STEP_BYTES: usize = 256 << 10;
const MULTIPLIER: u64 = 0x9E37_79B9_7F4A_7C15;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pattern(pub u32);

impl Pattern {
    pub fn fill(self, offset: u64, buffer: &mut [u8]) {
        let skew = (offset % 8) as usize;
        let (head, rest) = buffer.split_at_mut(((8 - skew) % 8).min(buffer.len()));
        head.copy_from_slice(&self.word(offset / 8)[skew..skew + head.len()]);
        let (words, tail) = rest.as_chunks_mut();
        let first = offset.div_ceil(8);
        words.iter_mut().zip(first..).for_each(|(word, number)| *word = self.word(number));
        tail.copy_from_slice(&self.word(first + words.len() as u64)[..tail.len()]);
    }

    /// Whether these are the bytes at `offset`. It costs a benchmark's client less than receiving them does.
    pub fn matches(self, offset: u64, bytes: &[u8]) -> bool {
        let (head, rest) = bytes.split_at(((offset.wrapping_neg() % 8) as usize).min(bytes.len()));
        let (words, tail) = rest.as_chunks();
        let mut mixed = self.mix(offset.div_ceil(8));
        let mut difference = 0;
        for word in words {
            difference |= u64::from_le_bytes(*word) ^ mixed ^ mixed >> 29;
            mixed = mixed.wrapping_add(MULTIPLIER);
        }
        let is_at =
            |at: u64, few: &[u8]| few.is_empty() || few == self.bytes(at..at + few.len() as u64);
        difference == 0
            && is_at(offset, head)
            && is_at(offset + (bytes.len() - tail.len()) as u64, tail)
    }

    pub fn bytes(self, range: Range<u64>) -> Vec<u8> {
        let mut bytes =
            vec![0; usize::try_from(range.end - range.start).expect("the range fits in memory")];
        self.fill(range.start, &mut bytes);
        bytes
    }

    pub fn write(self, file: &File, range: Range<u64>) -> io::Result<()> {
        let mut steps = range.clone().step_by(STEP_BYTES);
        steps.try_for_each(|at| {
            file.write_all_at(&self.bytes(at..range.end.min(at + STEP_BYTES as u64)), at)
        })
    }

    /// Makes a file of `len` bytes, and syncs it.
    pub fn create(self, path: &Path, len: u64) -> io::Result<()> {
        let file = File::create(path)?;
        self.write(&file, 0..len)?;
        file.sync_all()
    }

    /// Reads to the end or to an error, and returns how many bytes came. The error is the offset of a wrong one.
    pub fn verify(self, offset: u64, mut reader: impl Read) -> Result<u64, u64> {
        let mut got = vec![0; STEP_BYTES];
        let mut at = offset;
        while let Ok(len @ 1..) = spiral_sys::uninterrupted(|| reader.read(&mut got)) {
            if !self.matches(at, &got[..len]) {
                let expected = self.bytes(at..at + len as u64);
                return Err(at
                    + got
                        .iter()
                        .zip(&expected)
                        .take_while(|(got, expected)| got == expected)
                        .count() as u64);
            }
            at += len as u64;
        }
        Ok(at - offset)
    }

    /// Both steps can be undone, so no two pairs of seed and place give one word.
    fn word(self, number: u64) -> [u8; 8] {
        let mixed = self.mix(number);
        (mixed ^ mixed >> 29).to_le_bytes()
    }

    fn mix(self, number: u64) -> u64 {
        (u64::from(self.0) << 36).wrapping_add(number + 1).wrapping_mul(MULTIPLIER)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_range_agrees_with_the_whole_and_a_wrong_byte_is_found() {
        let mut whole = Pattern(1).bytes(0..40);
        for (start, end) in (0..40).flat_map(|start| (start..=40).map(move |end| (start, end))) {
            assert_eq!(
                Pattern(1).verify(start as u64, &whole[start..end]),
                Ok((end - start) as u64)
            );
        }
        assert!(Pattern(2).verify(0, &whole[..]).is_err());
        for wrong in 3..37 {
            whole[wrong] ^= 1;
            assert_eq!(Pattern(1).verify(3, &whole[3..37]), Err(wrong as u64));
            whole[wrong] ^= 1;
        }
    }
}
