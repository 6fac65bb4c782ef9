//! Saves what it can of a block that could not be copied whole, since some copy cannot read it.
//!
//! The copies may be damaged in different chunks of the block. And where no current copy can read a chunk, its node may
//! still know the chunk's checksum. Bytes that match that are right, also if they come from a copy that is behind.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use nbd_proto::checksums::{self, BLOCK_BYTES, CHUNK_BYTES, Expected, checksum};
use nbd_proto::mirroring::Digest;
use nbd_proto::transmission::{Command, Errno};
use spiral_sys::lock;

use super::copying::{Choose, Resynced, ranged};
use super::{Members, Mirror, Refused};
use crate::member::Member;

impl Mirror {
    /// Makes a locked block equal among the `members`, chunk by chunk, and adds the outcome to `resynced`.
    pub(super) async fn salvage(
        &self,
        members: &Members,
        block: Range<u64>,
        choose: &impl Choose,
        resynced: &mut Resynced,
    ) -> Result<(), Errno> {
        for chunk in chunks_of(block) {
            let mut equalized = self.equalize(members, &chunk, choose).await?;
            resynced.copied.add_all(&equalized.copied);
            let Some((_, digests)) = equalized.undecided.pop() else { continue };
            let expected = self.expected_by_current(members, &chunk, &digests).await?;
            match self.find_bytes(&chunk, expected.checksum).await {
                Some(bytes) => {
                    self.restore(members, &chunk, &digests, bytes).await?;
                    resynced.copied.add(chunk);
                }
                None => {
                    resynced.damaged.add_all(&wrong_blocks(&chunk, expected).collect());
                    resynced.undecided.add(chunk);
                }
            }
        }
        Ok(())
    }

    /// Gives `target` each block of a locked chunk that it cannot read, and that `other` can although it has damage there too.
    pub(super) async fn save_sound_blocks(
        &self,
        other: &Member,
        target: &Arc<Member>,
        chunk: &Range<u64>,
    ) -> Result<(), Refused> {
        let known = expected_by(other, chunk)
            .await
            .map_err(|_| Refused::CopyMissing(other.export.clone()))?;
        let wrong = known.first().map_or(0, |known| known.wrong_blocks);
        for block in blocks(chunk, !wrong).filter(|block| !block.is_empty()) {
            let read = ranged(Command::Read, &block);
            if target.call(read, Bytes::new()).await.is_err()
                && let Ok(bytes) = other.call(read, Bytes::new()).await
            {
                let written = self.call(target, ranged(Command::Write, &block), bytes).await;
                written.map_err(|_| Refused::Unreadable(target.export.clone(), block))?;
            }
        }
        Ok(())
    }

    /// What the current ones of the `members` agree on about a chunk, if none of them can read it.
    async fn expected_by_current(
        &self,
        members: &Members,
        chunk: &Range<u64>,
        digests: &[Digest],
    ) -> Result<Expected, Errno> {
        let mut known = Vec::new();
        for (member, digest) in members.iter().zip(digests) {
            if !lock(&self.state).is_current(member) {
                continue;
            }
            if *digest != Digest::UNREADABLE {
                return Ok(Expected::default());
            }
            known.extend(expected_by(member, chunk).await?);
        }
        let mut checksums: Vec<_> = known.iter().filter_map(|chunk| chunk.checksum).collect();
        checksums.dedup();
        Ok(Expected {
            checksum: if let [only] = checksums[..] { Some(only) } else { None },
            wrong_blocks: known.iter().fold(0, |all, chunk| all | chunk.wrong_blocks),
        })
    }

    /// Returns the chunk's bytes from a copy that is behind, if they have the `wanted` checksum.
    async fn find_bytes(&self, chunk: &Range<u64>, wanted: Option<u32>) -> Option<Bytes> {
        let wanted = wanted?;
        if !self.server.is_writable() {
            return None;
        }
        let others: Vec<_> = {
            let state = lock(&self.state);
            state.members().into_iter().filter(|member| !state.is_current(member)).collect()
        };
        for member in others {
            let read = member.call(ranged(Command::Read, chunk), Bytes::new()).await;
            if let Some(bytes) = read.ok().filter(|bytes| checksum(bytes) == wanted) {
                return Some(bytes);
            }
        }
        None
    }

    /// Writes a chunk's right bytes to those of the `members` that have others.
    async fn restore(
        &self,
        members: &[Arc<Member>],
        chunk: &Range<u64>,
        digests: &[Digest],
        bytes: Bytes,
    ) -> Result<(), Errno> {
        let right = Digest::of(&bytes);
        for (member, _) in members.iter().zip(digests).filter(|(_, digest)| **digest != right) {
            self.call(member, ranged(Command::Write, chunk), bytes.clone()).await?;
        }
        Ok(())
    }
}

/// What a member's node knows of a chunk.
async fn expected_by(member: &Member, chunk: &Range<u64>) -> Result<Vec<Expected>, Errno> {
    match member.call(ranged(Command::Checksums, chunk), Bytes::new()).await {
        Ok(reply) => Ok(checksums::decode(&reply)),
        // An older node has no checksums.
        Err(Errno::INVAL) => Ok(Vec::new()),
        Err(errno) => Err(errno),
    }
}

/// Cuts a range where a node's chunks end.
pub fn chunks_of(range: Range<u64>) -> impl Iterator<Item = Range<u64>> {
    let size = u64::from(CHUNK_BYTES);
    let numbers = range.start / size..range.end.div_ceil(size);
    numbers.map(move |number| range.start.max(number * size)..range.end.min((number + 1) * size))
}

/// The wrong blocks of a chunk that cannot be read. Unless a node knows better, they all are.
fn wrong_blocks(chunk: &Range<u64>, expected: Expected) -> impl Iterator<Item = Range<u64>> {
    blocks(chunk, if expected.wrong_blocks == 0 { u16::MAX } else { expected.wrong_blocks })
}

/// The blocks of a chunk whose bits are set in `mask`.
fn blocks(chunk: &Range<u64>, mask: u16) -> impl Iterator<Item = Range<u64>> + use<> {
    let Range { start, end } = *chunk;
    let place = move |number: u32| end.min(start + u64::from(number * BLOCK_BYTES));
    let numbers = (0..u16::BITS).filter(move |number| mask & 1 << number != 0);
    numbers.map(move |number| place(number)..place(number + 1))
}
