//! A *dispute* is a range where the copies differ, and neither a checksum nor a vote tells which is right.
//!
//! It is refused to all readers, and no resync overwrites either version. It ends when it is overwritten, or when the
//! operator names the copy to trust. That the copies have become equal proves nothing, since one may be a copy of the other.

use std::ops::Range;

use futures_util::future::join_all;
use nbd_proto::checksums::BLOCK_BYTES;
use nbd_proto::transmission::Errno;
use spiral_sys::lock;

use super::copying::{Choose, Resynced};
use super::regions::{MAX_STORED_RANGES, Regions};
use super::{Members, Mirror};

/// Past so many ranges, further differences are listed as damage, and are not refused. Writes may split those that there
/// are, and a record must still hold them exactly.
const MAX_DISPUTES: usize = MAX_STORED_RANGES / 2;

impl Mirror {
    /// Finds the file-system blocks in which a locked block differs, disputes them, and adds the outcome to `resynced`.
    pub(super) async fn dispute(
        &self,
        members: &Members,
        block: Range<u64>,
        choose: &impl Choose,
        resynced: &mut Resynced,
    ) -> Result<(), Errno> {
        let mut differing = Regions::of(block.clone());
        if self.server.is_writable() && lock(&self.state).disputed.count() < MAX_DISPUTES {
            let compare = async |start: u64| {
                let part = start..block.end.min(start + u64::from(BLOCK_BYTES));
                self.equalize(members, &part, choose).await
            };
            differing = Regions::default();
            for part in join_all(block.clone().step_by(BLOCK_BYTES as usize).map(compare)).await {
                let part = part?;
                resynced.copied.add_all(&part.copied);
                differing.add_all(&part.undecided.into_iter().map(|(range, _)| range).collect());
            }
            self.change(|state| {
                state.disputed.add_all(&differing);
                state.changes += 1;
                state.is_unpublished = true;
            });
            self.store().await?;
        }
        resynced.undecided.add_all(&differing);
        resynced.damaged.add_all(&differing);
        Ok(())
    }

    pub(super) fn is_disputed(&self, range: &Range<u64>) -> bool {
        lock(&self.state).disputed.overlaps(range)
    }

    /// Ends the disputes in ranges where all copies durably have the right bytes.
    pub(super) async fn end_disputes(&self, ranges: &Regions) -> Result<(), Errno> {
        if !ranges.ranges().any(|range| self.is_disputed(&range)) {
            return Ok(());
        }
        self.change(|state| {
            state.disputed.remove_all(ranges);
            state.changes += 1;
            state.is_unpublished = true;
        });
        self.store().await
    }
}
