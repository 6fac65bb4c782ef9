//! Follows up the ranges that the nodes fail to read: repairs them from another copy, or keeps them listed as damaged
//! until they are overwritten or accepted.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use nbd_proto::checksums::CHUNK_BYTES;
use nbd_proto::mirroring::{BLOCK_BYTES, MAX_RANGE_BYTES};
use nbd_proto::transmission::{Command, Errno, Request};
use spiral_config::RemoteExport;
use spiral_sys::lock;
use tokio::time::Instant;
use tracing::{info, warn};

use super::copying::ranged;
use super::regions::{Regions, align};
use super::salvage::chunks_of;
use super::state::CopyState;
use super::{Mirror, Refused};

/// A disk may only have been unwell, so damage is read again. The interval doubles, to spare a disk that is failing.
const FIRST_RECHECK: Duration = Duration::from_secs(5);
const LAST_RECHECK: Duration = Duration::from_secs(3600);

impl Mirror {
    /// Where the copies are known to differ, or none can be read.
    pub fn damaged(&self) -> Regions {
        lock(&self.state).all_damage()
    }

    /// Makes one copy's bytes the right ones, in each chunk with a damaged range that `is_wanted`. That is a `trusted`
    /// copy, or else the first. A block that only another copy can read keeps that copy's bytes. Returns how many damaged bytes that has ended.
    pub async fn accept(
        &self,
        is_wanted: impl Fn(&Range<u64>) -> bool,
        trusted: &[RemoteExport],
    ) -> Result<u64, Refused> {
        let mut accepted_bytes = 0;
        let mut parts: Vec<_> =
            self.damaged().ranges().flat_map(chunks_of).filter(is_wanted).collect();
        // Disputes come last. They wait for a missing copy, whose rebuild may wait for the other damage.
        parts.sort_by_cached_key(|part| lock(&self.state).disputed.overlaps(part));
        for part in parts {
            self.require_all_sides(&part)?;
            let (current, size) = {
                let state = lock(&self.state);
                (state.current_members(), state.size)
            };
            let source = current.iter().find(|member| trusted.contains(&member.export));
            let source = source.or(current.first()).ok_or(Errno::IO)?;
            let chunk = align(&part, CHUNK_BYTES.into(), size);
            let locked = self.locks.acquire(std::slice::from_ref(&chunk)).await;
            for other in current.iter().filter(|member| !Arc::ptr_eq(member, source)) {
                self.save_sound_blocks(other, source, &chunk).await?;
            }
            match source.call(ranged(Command::Accept, &chunk), Bytes::new()).await {
                // An older node has no checksums to overrule.
                Ok(_) | Err(Errno::INVAL) => drop(locked),
                Err(_) => return Err(Refused::Unreadable(source.export.clone(), chunk)),
            }
            let compared = self.compare(chunk.clone(), Some(source.clone()), |_| {}).await;
            // The comparison may be the first to find that a copy is lost.
            self.require_all_sides(&part)?;
            if !compared?.damaged.is_empty() {
                return Err(Refused::Unreadable(source.export.clone(), chunk));
            }
            warn!("{}: {chunk:?} is accepted as it is", source.export);
            accepted_bytes += part.end - part.start;
            self.resume_stuck_resyncs();
        }
        Ok(accepted_bytes)
    }

    /// Refuses to settle a dispute while a copy is missing, since that may have the right bytes.
    fn require_all_sides(&self, part: &Range<u64>) -> Result<(), Refused> {
        let state = lock(&self.state);
        let missing = state.copies.iter().find(|copy| copy.state != CopyState::Current);
        match missing.filter(|_| state.disputed.overlaps(part)) {
            Some(copy) => Err(Refused::CopyMissing(copy.export.clone())),
            None => Ok(()),
        }
    }

    /// Accepts the damage that has failed a read, and reads again.
    pub(super) async fn accept_and_read(&self, read: Request) -> Result<Bytes, Errno> {
        let wanted = read.offset..read.offset + u64::from(read.len);
        let size = lock(&self.state).size;
        self.repair(align(&wanted, BLOCK_BYTES.into(), size)).await?;
        let is_wanted = |part: &Range<u64>| part.start < wanted.end && wanted.start < part.end;
        if let Err(refusal) = self.accept(is_wanted, &[]).await {
            warn!("{refusal}");
        }
        self.read(read).await
    }

    pub(super) async fn keep_repairing(self: Arc<Self>) {
        let mut interval = FIRST_RECHECK;
        let mut rechecked = Instant::now();
        while self.pause_for_a_tick().await {
            if lock(&self.state).damaged.is_empty() {
                (rechecked, interval) = (Instant::now(), FIRST_RECHECK);
            } else if rechecked.elapsed() >= interval {
                (rechecked, interval) = (Instant::now(), LAST_RECHECK.min(2 * interval));
                lock(&self.state).recheck_damage();
            }
            while let Some(piece) = self.next_suspect() {
                if self.repair(piece.clone()).await.is_err() {
                    // A copy was lost meanwhile. The next tick goes on with those that are left.
                    lock(&self.state).suspect.add(piece);
                    break;
                }
            }
        }
    }

    /// Collects what the current copies have failed to read, and takes the first piece of all that is suspect.
    fn next_suspect(&self) -> Option<Range<u64>> {
        let mut state = lock(&self.state);
        for member in state.current_members() {
            while let Some(unreadable) = member.take_unreadable() {
                let used = unreadable.start..unreadable.end.min(state.size);
                state.suspect.add(used);
            }
        }
        let first = state.suspect.piece_from(0, MAX_RANGE_BYTES)?;
        let piece = align(&first, BLOCK_BYTES.into(), state.size);
        state.suspect.remove(piece.clone());
        Some(piece)
    }

    async fn repair(&self, piece: Range<u64>) -> Result<(), Errno> {
        let set = self.number;
        let known = self.damaged();
        let mut found = self.compare(piece, None, |_| {}).await?;
        for range in found.repaired.ranges() {
            info!("repaired {range:?} of mirror set {set} from another copy");
        }
        if self.damaged().bytes() < known.bytes() {
            self.resume_stuck_resyncs();
        }
        found.damaged.remove_all(&known);
        for range in found.damaged.ranges() {
            warn!("no good copy of {range:?} of mirror set {set} is known");
        }
        Ok(())
    }

    /// Lets each resync that has met damage try again at once.
    fn resume_stuck_resyncs(&self) {
        for copy in lock(&self.state).copies.iter_mut().filter(|copy| copy.member.is_some()) {
            copy.trouble = None;
        }
    }
}
