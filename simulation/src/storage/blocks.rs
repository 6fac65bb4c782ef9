//! The checker's memory of the volume: what was written to each block, and how much of that is acknowledged and durable.

use bytes::Bytes;

use super::disk::SECTOR;
use crate::index;

#[derive(Clone, Default)]
pub struct Block {
    /// All that was sent to the block, oldest first.
    versions: Vec<Bytes>,
    /// Decayed bytes that the operator may have accepted.
    accepted: Vec<Bytes>,
    /// The oldest version that a read may give. Until a write is acknowledged, it may give anything.
    pub acknowledged: Option<usize>,
    /// The oldest version that a read may give after a crash.
    pub durable: Option<usize>,
    /// How many versions there were at the last crash.
    versions_at_crash: usize,
}

impl Block {
    /// Notes bytes that the block may hold from now on, and returns their version.
    pub fn allow(&mut self, data: Bytes) -> usize {
        self.versions.push(data);
        self.versions.len() - 1
    }

    /// Notes that attach has died. What was not flushed may be lost with it.
    pub fn note_crash(&mut self) {
        self.acknowledged = self.durable;
        self.versions_at_crash = self.versions.len();
    }

    /// Notes what a read has given. If that has outlasted a crash, the block may not go back behind it.
    pub fn note_read(&mut self, found: &[u8]) {
        if self.versions.len() == self.versions_at_crash && self.accepted.is_empty() {
            let seen = (0..self.versions.len()).rfind(|oldest| self.may_hold(found, Some(*oldest)));
            self.acknowledged = self.acknowledged.max(seen);
        }
    }

    pub fn allow_for_good(&mut self, data: Bytes) {
        self.accepted.push(data);
    }

    /// Some bytes that the block has had before its last write.
    pub fn older_version(&self) -> Option<Bytes> {
        fastrand::choice(&self.versions[..self.versions.len().saturating_sub(1)]).cloned()
    }

    /// Whether each sector of `found` is that of a version from `oldest` on.
    pub fn may_hold(&self, found: &[u8], oldest: Option<usize>) -> bool {
        let Some(oldest) = oldest else { return true };
        found.chunks(index(SECTOR)).enumerate().all(|(number, sector)| {
            let mut versions = self.versions[oldest..].iter().chain(&self.accepted);
            versions.any(|version| version[number * index(SECTOR)..].starts_with(sector))
        })
    }
}
