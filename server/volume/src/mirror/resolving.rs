//! Makes the current copies equal where a crash of the server may have left them different.
//!
//! Each has all that was flushed, so any one's bytes will do, and any copy may be lost meanwhile. But once a range has been
//! read it must not change back. So a read resolves its own range first, and a task resolves the rest at the rate of a resync.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use nbd_proto::mirroring::{BLOCK_BYTES, MAX_RANGE_BYTES};
use nbd_proto::transmission::Errno;
use spiral_sys::lock;
use tokio::time::Instant;

use super::Mirror;
use super::copying::{Disputed, first_readable};
use super::regions::{Regions, align};
use super::resync::{CHECKPOINT_INTERVAL, UNREADABLE_BACKOFF};

/// A piece is given up for now after so many rounds. It needs two, unless a copy is lost or restarts.
const MAX_ROUNDS: u32 = 8;
const RETRY_INTERVAL: Duration = Duration::from_secs(1);

impl Mirror {
    /// Returns once the copies are equal in this range, wherever any of them can be read.
    pub(super) async fn resolve(&self, range: &Range<u64>) -> Result<(), Errno> {
        let mut rest = match &*lock(&self.state) {
            state if range.is_empty() || state.unresolved.is_empty() => return Ok(()),
            state => align(range, BLOCK_BYTES.into(), state.size),
        };
        while let Some(piece) = self.next_unresolved(&rest) {
            rest.start = piece.end;
            self.resolve_piece(piece).await?;
        }
        Ok(())
    }

    pub(super) async fn keep_resolving(self: Arc<Self>) {
        while !lock(&self.state).unresolved.is_empty() {
            let pause = match self.resolve_all().await {
                Ok(()) => UNREADABLE_BACKOFF,
                Err(_) => RETRY_INTERVAL,
            };
            if !self.pause(pause).await {
                return;
            }
        }
    }

    /// Makes one pass over all that is unresolved.
    async fn resolve_all(&self) -> Result<(), Errno> {
        let mut rest = 0..u64::MAX;
        let mut checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
        while let Some(piece) = self.next_unresolved(&rest) {
            rest.start = piece.end;
            let started = Instant::now();
            let cost_bytes = self.resolve_piece(piece).await?;
            if Instant::now() >= checkpoint {
                self.record_resolved().await?;
                checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
            }
            self.keep_to_rate(started, cost_bytes).await;
        }
        self.record_resolved().await
    }

    fn next_unresolved(&self, within: &Range<u64>) -> Option<Range<u64>> {
        let piece = lock(&self.state).unresolved.piece_from(within.start, MAX_RANGE_BYTES)?;
        (piece.start < within.end).then(|| piece.start..piece.end.min(within.end))
    }

    /// Returns how much reading that counts for.
    ///
    /// A node that restarts may lose what it has pulled, and no replay brings that back. So the piece is resolved only by
    /// a round that finds the copies equal after a flush.
    async fn resolve_piece(&self, piece: Range<u64>) -> Result<u64, Errno> {
        let _locked = self.locks.acquire(std::slice::from_ref(&piece)).await;
        for _ in 0..MAX_ROUNDS {
            let members = match &*lock(&self.state) {
                state if state.is_closed => break,
                state if !state.unresolved.overlaps(&piece) => return Ok(0),
                state => state.current_members(),
            };
            match self
                .make_equal(&members, &piece, Disputed::Kept, &|_, digests| first_readable(digests))
                .await
            {
                Ok(found) if found.copied.is_empty() => {
                    let mut state = lock(&self.state);
                    let mut resolved = Regions::of(piece);
                    resolved.remove_all(&found.undecided);
                    state.unresolved.remove_all(&resolved);
                    let mut news = found.damaged;
                    news.remove_all(&state.damaged);
                    state.suspect.add_all(&news);
                    return Ok(found.cost_bytes);
                }
                Ok(_) => {}
                Err(_) => self.look_for_failures(),
            }
            self.flush_all().await?;
        }
        Err(Errno::IO)
    }

    async fn record_resolved(&self) -> Result<(), Errno> {
        self.change(|state| {
            state.changes += 1;
            state.is_unpublished = true;
        });
        self.store().await
    }
}
