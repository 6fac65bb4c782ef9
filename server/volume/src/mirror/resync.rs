//! Brings copies up to date, repairs what a disk cannot read, and scrubs.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use nbd_proto::identity::HEAD_BYTES;
use nbd_proto::mirroring::{BLOCK_BYTES, Digest, MAX_RANGE_BYTES};
use nbd_proto::transmission::{Command, Errno, Request};
use spiral_config::RemoteExport;
use spiral_sys::lock;
use tokio::time::Instant;
use tracing::{info, warn};

use super::Mirror;
use super::copying::Resynced;
use super::regions::{Regions, align};
use super::state::{CopyState, State};
use crate::member::{Member, Recovery};

/// How often a rebuild's progress is flushed and recorded.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);
/// How long a rebuild waits before it tries again what no current copy could read.
const RETRY_UNREADABLE_AFTER: Duration = Duration::from_secs(30);

/// What a scrub has found.
#[derive(Default)]
pub struct Scrubbed {
    pub repaired_bytes: u64,
    /// Where the copies still differ, or none can be read.
    pub damaged: Vec<Range<u64>>,
}

impl Mirror {
    /// Rebuilds the copies that are behind, and otherwise levels new space. An error leaves it to the next round.
    pub(super) async fn keep_resyncing(self: Arc<Self>) {
        let mut stuck_until = Instant::now();
        while self.pause_for_a_tick().await {
            let behind = {
                let state = lock(&self.state);
                let is_due = |is_stuck: bool| !is_stuck || Instant::now() >= stuck_until;
                let copies = state
                    .copies
                    .iter()
                    .filter(|copy| copy.state == CopyState::Behind && copy.member.is_some());
                let due = copies.filter(|copy| is_due(copy.trouble.is_some()));
                due.min_by_key(|copy| copy.behind.bytes()).and_then(|copy| copy.member.clone())
            };
            let _: Result<(), Errno> = match behind {
                Some(member) => self.resync(&member).await.map(|is_done| {
                    if !is_done {
                        stuck_until = Instant::now() + RETRY_UNREADABLE_AFTER;
                    }
                }),
                None => self.resync_new_space().await,
            };
            self.finish_replacements().await;
        }
    }

    /// Repairs the ranges that the nodes have failed to read.
    pub(super) async fn keep_repairing(self: Arc<Self>) {
        while self.pause_for_a_tick().await {
            let (members, size) = {
                let state = lock(&self.state);
                (state.members(), state.size)
            };
            for damage in members.iter().filter_map(|member| member.take_unreadable()) {
                let range = align(&damage, BLOCK_BYTES.into(), size);
                match self.compare(range.clone(), None, |_| {}).await {
                    Ok(Scrubbed { repaired_bytes: 0, .. }) => {}
                    Ok(_) => {
                        info!("repaired {range:?} of mirror set {} from another copy", self.number)
                    }
                    Err(errno) => {
                        warn!("cannot repair {range:?} of mirror set {}: {errno}", self.number)
                    }
                }
            }
        }
    }

    /// Compares all of the current copies. A block is repaired if only one version of it can be read, if most copies agree,
    /// or else from the `trusted` copy.
    pub async fn scrub(&self, trusted: &[RemoteExport]) -> Result<Scrubbed, Errno> {
        let (size, trusted) = {
            let state = lock(&self.state);
            let mut current = state.current();
            (
                state.size,
                current
                    .find(|(copy, _)| trusted.contains(&copy.export))
                    .map(|(_, member)| member.clone()),
            )
        };
        let show = |offset| lock(&self.state).scrub_left_bytes = size - offset;
        let scrubbed = self.compare(0..size, trusted, show).await;
        show(size);
        scrubbed
    }

    async fn compare(
        &self,
        range: Range<u64>,
        trusted: Option<Arc<Member>>,
        show_progress: impl Fn(u64),
    ) -> Result<Scrubbed, Errno> {
        let mut repaired = Regions::default();
        let mut damaged = Regions::default();
        let count = lock(&self.state).current().count();
        for start in range.clone().step_by(MAX_RANGE_BYTES as usize) {
            show_progress(start);
            let piece = start..range.end.min(start + u64::from(MAX_RANGE_BYTES));
            let mut unsynced = Regions::of(piece.clone());
            unsynced.keep_only(&lock(&self.state).unsynced);
            // The trusted copy comes first. A comparison that has lost a copy would prove less than it seems to.
            let select = |state: &mut State| {
                let mut members = current_members(state)?;
                let place = trusted
                    .as_ref()
                    .map(|trusted| members.iter().position(|member| Arc::ptr_eq(member, trusted)));
                members.swap(0, place.unwrap_or(Some(0))?);
                (members.len() >= count).then_some(members)
            };
            let choose = |block: &Range<u64>, digests: &[Digest]| {
                let is_first_right = trusted.is_some() || unsynced.overlaps(block);
                let chosen =
                    majority(digests).or(first_readable(digests).filter(|_| is_first_right));
                chosen.filter(|from| {
                    self.server.is_writable() || digests.iter().all(|its| *its == digests[*from])
                })
            };
            let Resynced { mut copied, undecided } =
                self.resync_piece(piece.clone(), select, choose).await?;
            copied.remove_all(&unsynced);
            repaired.add_all(&copied);
            damaged.add_all(&undecided);
            let mut state = lock(&self.state);
            state.damaged.remove(piece);
            state.damaged.add_all(&undecided);
        }
        self.flush_all().await?;
        Ok(Scrubbed { repaired_bytes: repaired.bytes(), damaged: damaged.ranges().collect() })
    }

    /// Makes one pass over what a copy lacks. Returns whether that has made it current.
    async fn resync(&self, member: &Arc<Member>) -> Result<bool, Errno> {
        let mut offset = 0;
        let mut done = Vec::new();
        let mut checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
        loop {
            let piece = lock(&self.state)
                .copy_of(member)
                .ok_or(Errno::IO)?
                .behind
                .piece_from(offset, MAX_RANGE_BYTES);
            if let Some(piece) = &piece {
                offset = piece.end;
                done.extend(self.copy_piece(piece.clone(), member).await?.ranges());
            }
            if piece.is_none() || Instant::now() >= checkpoint {
                self.flush_all().await?;
                {
                    let mut state = lock(&self.state);
                    let copy = state.copy_of(member).ok_or(Errno::IO)?;
                    done.drain(..).for_each(|range| copy.behind.remove(range));
                    state.changes += 1;
                }
                self.store().await?;
                checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
            }
            if piece.is_none() {
                return self.promote(member).await;
            }
        }
    }

    /// Returns what the target has of the piece now. That is all of it, unless no current copy can read some.
    async fn copy_piece(&self, piece: Range<u64>, target: &Arc<Member>) -> Result<Regions, Errno> {
        let mut lacking = Regions::of(piece.clone());
        let sources = lock(&self.state).current().count();
        for rank in 0..sources {
            let select = |state: &mut State| {
                state.copy_of(target)?;
                Some(vec![current_members(state)?.get(rank)?.clone(), target.clone()])
            };
            lacking.keep_only(
                &self.resync_piece(piece.clone(), select, |_, _| Some(0)).await?.undecided,
            );
            if lacking.is_empty() {
                break;
            }
        }
        let mut copied = Regions::of(piece);
        copied.remove_all(&lacking);
        Ok(copied)
    }

    /// Makes a copy current, if it lacks nothing. Returns whether it did.
    async fn promote(&self, member: &Arc<Member>) -> Result<bool, Errno> {
        let head = 0..HEAD_BYTES as u64;
        let locked = self.locks.acquire(&[head]).await;
        // Without its id the disk is still recognised by its latest writes.
        let _: Result<(), _> = member.learn_id().await;
        drop(locked);
        {
            let mut state = lock(&self.state);
            let copy = state.copy_of(member).ok_or(Errno::IO)?;
            if let Some(first) = copy.behind.ranges().next() {
                let why = format!("no current copy can read {first:?}, so the rebuild cannot end");
                warn!("{}: {why}", copy.export);
                copy.trouble = Some(why);
                return Ok(false);
            }
            copy.state = CopyState::Joining;
            state.changes += 1;
        }
        if let Err(errno) = self.store().await {
            self.fault(member, format!("the current copy cannot store its record: {errno}"), true);
            return Err(errno);
        }
        // It may have been removed meanwhile, and then gets no more writes.
        lock(&self.state)
            .copy_of(member)
            .map(|_| member.set_recovery(Recovery::ReplayAndAnnounce))
            .ok_or(Errno::IO)?;
        self.call(member, Request::new(Command::Ready, 0, 0), Bytes::new()).await?;
        self.change(|state| {
            let copy = state.copy_of(member).ok_or(Errno::IO)?;
            info!("{}: current", copy.export);
            copy.state = CopyState::Current;
            copy.trouble = None;
            state.is_unpublished = true;
            Ok(true)
        })
    }

    /// Levels new space for a moment, while all copies are current.
    async fn resync_new_space(&self) -> Result<(), Errno> {
        let select = |state: &mut State| {
            current_members(state).filter(|members| members.len() == state.copies.len())
        };
        let first = {
            let mut state = lock(&self.state);
            let first = state.unsynced.piece_from(0, MAX_RANGE_BYTES);
            first.filter(|_| self.server.is_writable() && select(&mut state).is_some())
        };
        let Some(mut piece) = first else { return Ok(()) };
        let start = piece.start;
        let checkpoint = Instant::now() + CHECKPOINT_INTERVAL;
        loop {
            self.resync_piece(piece.clone(), select, |_, digests| first_readable(digests)).await?;
            let next = lock(&self.state).unsynced.piece_from(piece.end, MAX_RANGE_BYTES);
            match next.filter(|_| Instant::now() < checkpoint) {
                Some(next) => piece = next,
                None => break,
            }
        }
        self.flush_all().await?;
        let mut state = lock(&self.state);
        select(&mut state).ok_or(Errno::IO)?;
        state.unsynced.remove(start..piece.end);
        state.changes += 1;
        Ok(())
    }

    /// Also flushes what the nodes have pulled from each other, which their members do not know of.
    pub(super) async fn flush_all(&self) -> Result<(), Errno> {
        let members = lock(&self.state).members();
        let flush = Request::new(Command::Flush, 0, 0);
        let results =
            join_all(members.iter().map(|member| self.call(member, flush, Bytes::new()))).await;
        self.outcome(&members, results).await
    }
}

/// It is `None` once the set is closed.
fn current_members(state: &State) -> Option<Vec<Arc<Member>>> {
    (!state.is_closed).then(|| state.current().map(|(_, member)| member.clone()).collect())
}

fn first_readable(digests: &[Digest]) -> Option<usize> {
    digests.iter().position(|digest| *digest != Digest::UNREADABLE)
}

/// A copy that agrees with more than half of those that can read the block.
fn majority(digests: &[Digest]) -> Option<usize> {
    let readable = || digests.iter().filter(|digest| **digest != Digest::UNREADABLE);
    digests.iter().position(|digest| {
        2 * readable().filter(|other| *other == digest).count() > readable().count()
    })
}
