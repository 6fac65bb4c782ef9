//! Gives a copy what it lacks, until it is current, and makes new space equal on all copies.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use nbd_proto::identity::HEAD_BYTES;
use nbd_proto::mirroring::{Digest, MAX_RANGE_BYTES};
use nbd_proto::transmission::{Command, Errno, Request};
use spiral_sys::lock;
use tokio::time::Instant;
use tracing::{info, warn};

use super::Mirror;
use super::copying::{Disputed, first_readable};
use super::faults::{FaultReason, Trouble};
use super::regions::Regions;
use super::state::{CopyState, State};
use crate::member::{Member, Recovery};

/// How often a resync's progress is flushed and recorded.
pub(super) const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
/// How long a resync waits before it tries again what no current copy could read.
pub(super) const UNREADABLE_BACKOFF: Duration = Duration::from_secs(30);

/// How a pass over what a copy lacks has ended.
#[derive(PartialEq, Eq)]
enum Pass {
    Current,
    /// No current copy can read some of it.
    Stuck,
    /// Another copy lacks less, and goes first.
    Yielded,
}

impl Mirror {
    /// Resyncs the copies that are behind, and otherwise new space. After an error, the next tick tries again.
    pub(super) async fn keep_resyncing(self: Arc<Self>) {
        let mut backoff_end = Instant::now();
        while self.pause_for_a_tick().await {
            match self.next_to_resync(Instant::now() >= backoff_end) {
                Some(member) => {
                    if self.resync(&member).await == Ok(Pass::Stuck) {
                        backoff_end = Instant::now() + UNREADABLE_BACKOFF;
                    }
                }
                None => _ = self.resync_new_space().await,
            }
            self.finish_replacements().await;
        }
    }

    /// Flushes every member, also of what its node has pulled from another, which the member does not know of.
    pub(super) async fn flush_all(&self) -> Result<(), Errno> {
        let members = lock(&self.state).members();
        let flush = Request::new(Command::Flush, 0, 0);
        let flushes = members.iter().map(|member| self.call(member, flush, Bytes::new()));
        self.outcome(&members, join_all(flushes).await).await
    }

    /// The member of the copy that lacks the least. A copy whose last pass was stuck counts only if `may_retry`.
    fn next_to_resync(&self, may_retry: bool) -> Option<Arc<Member>> {
        let state = lock(&self.state);
        let resyncing = state.copies.iter().filter(|copy| copy.state == CopyState::Resyncing);
        let due = resyncing.filter(|copy| copy.trouble.is_none() || may_retry);
        due.min_by_key(|copy| copy.behind.bytes())?.member.clone()
    }

    /// Makes one pass over what a copy lacks.
    async fn resync(&self, member: &Arc<Member>) -> Result<Pass, Errno> {
        let mut offset = 0;
        let mut done = Vec::new();
        let mut checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
        loop {
            let piece = match lock(&self.state).copy_of(member) {
                Some(copy) => copy.behind.piece_from(offset, MAX_RANGE_BYTES),
                None => return Err(Errno::IO),
            };
            let Some(piece) = piece else { break };
            offset = piece.end;
            done.extend(self.copy_piece(piece, member).await?.ranges());
            if Instant::now() >= checkpoint {
                self.record_progress(member, std::mem::take(&mut done)).await?;
                if self.next_to_resync(false).is_some_and(|next| !Arc::ptr_eq(&next, member)) {
                    return Ok(Pass::Yielded);
                }
                checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
            }
        }
        self.record_progress(member, done).await?;
        self.promote(member).await
    }

    /// Flushes the ranges that a copy has been given, and then puts on record that it has them.
    async fn record_progress(
        &self,
        member: &Arc<Member>,
        done: Vec<Range<u64>>,
    ) -> Result<(), Errno> {
        self.flush_all().await?;
        {
            let mut state = lock(&self.state);
            let copy = state.copy_of(member).ok_or(Errno::IO)?;
            for range in done {
                copy.behind.remove(range);
            }
            state.changes += 1;
        }
        self.store().await
    }

    /// Returns what the target has of the piece now. That is all of it, unless no current copy can read some.
    async fn copy_piece(&self, piece: Range<u64>, target: &Arc<Member>) -> Result<Regions, Errno> {
        let mut lacking = Regions::of(piece.clone());
        let (sources, disputed) = {
            let mut state = lock(&self.state);
            let is_new = state.copy_of(target).is_some_and(|copy| copy.is_new);
            (state.current().count(), if is_new { Disputed::Copied } else { Disputed::Kept })
        };
        for rank in 0..sources {
            let select = |state: &mut State| {
                state.copy_of(target)?;
                Some(vec![state.current_members().get(rank)?.clone(), target.clone()])
            };
            let resynced =
                self.resync_piece(piece.clone(), disputed, select, |_, _| Some(0)).await?;
            if let Some(copy) = lock(&self.state).copy_of(target) {
                copy.is_derived |= !resynced.copied.is_empty();
            }
            lacking.keep_only(&resynced.undecided);
            if lacking.is_empty() {
                break;
            }
        }
        lock(&self.state).suspect.add_all(&lacking);
        let mut copied = Regions::of(piece);
        copied.remove_all(&lacking);
        Ok(copied)
    }

    /// Makes a copy current, if it lacks nothing.
    async fn promote(&self, member: &Arc<Member>) -> Result<Pass, Errno> {
        let head = 0..HEAD_BYTES as u64;
        let locked = self.locks.acquire(&[head]).await;
        // Without its id the disk is still recognised by its latest writes.
        let _: Result<(), _> = member.learn_id().await;
        drop(locked);
        {
            let mut state = lock(&self.state);
            let copy = state.copy_of(member).ok_or(Errno::IO)?;
            if let Some(first) = copy.behind.ranges().next() {
                let trouble = Trouble::UnreadableSource(first);
                warn!("{}: {trouble}", copy.export);
                copy.trouble = Some(trouble);
                return Ok(Pass::Stuck);
            }
            copy.state = CopyState::Joining;
            copy.is_new = false;
            state.changes += 1;
        }
        if let Err(errno) = self.store().await {
            self.fault(member, FaultReason::NotRecorded(errno));
            return Err(errno);
        }
        match lock(&self.state).copy_of(member) {
            Some(_) => member.set_recovery(Recovery::ReplayAndAnnounce),
            // The copy was faulted or removed meanwhile, and gets no more writes.
            None => return Err(Errno::IO),
        }
        self.call(member, Request::new(Command::Ready, 0, 0), Bytes::new()).await?;
        self.change(|state| {
            let copy = state.copy_of(member).ok_or(Errno::IO)?;
            info!("{}: current", copy.export);
            copy.state = CopyState::Current;
            copy.trouble = None;
            state.is_unpublished = true;
            state.equal_up_to = None;
            state.recheck_damage();
            Ok(Pass::Current)
        })
    }

    /// Makes new space equal until the next checkpoint, while all copies are current.
    async fn resync_new_space(&self) -> Result<(), Errno> {
        let select = |state: &mut State| {
            let members = state.current_members();
            (members.len() == state.copies.len()).then_some(members)
        };
        let Some(mut piece) = lock(&self.state).unsynced.piece_from(0, MAX_RANGE_BYTES) else {
            return Ok(());
        };
        if !self.server.is_writable() || select(&mut lock(&self.state)).is_none() {
            return Ok(());
        }
        let start = piece.start;
        let checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
        loop {
            let choose = |_: &Range<u64>, digests: &[Digest]| first_readable(digests);
            self.resync_piece(piece.clone(), Disputed::Kept, select, choose).await?;
            let next = lock(&self.state).unsynced.piece_from(piece.end, MAX_RANGE_BYTES);
            match next {
                Some(next) if Instant::now() < checkpoint => piece = next,
                _ => break,
            }
        }
        self.flush_all().await?;
        let mut state = lock(&self.state);
        if state.is_closed || select(&mut state).is_none() {
            return Err(Errno::IO);
        }
        state.unsynced.remove(start..piece.end);
        state.changes += 1;
        Ok(())
    }
}
