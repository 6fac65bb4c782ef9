//! Makes one piece of some copies equal: compares their digests, and copies the blocks that differ.
//!
//! The bytes go from node to node. They pass through the server only while that path is blocked.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use nbd_proto::mirroring::{BLOCK_BYTES, Digest, Source, Ticket};
use nbd_proto::transmission::{Command, Errno, Request, command_flag};
use spiral_config::NodeAddress;
use spiral_daemon::logging::RateLimit;
use spiral_sys::lock;
use tokio::time::{Instant, sleep_until};
use tracing::warn;

use super::paths::Path;
use super::regions::Regions;
use super::state::State;
use super::{Members, Mirror};
use crate::member::Member;

/// A hole costs no read, so it counts for this much less against the rate.
const HOLE_DISCOUNT: u64 = 64;

/// What became of a piece.
#[derive(Default)]
pub struct Resynced {
    /// Where a copy was overwritten.
    pub copied: Regions,
    /// Where no copy could be chosen.
    pub undecided: Regions,
    /// The part of that which is known to be wrong on some copy, and may be so on all.
    pub damaged: Regions,
    /// How much reading all that counts for.
    pub cost_bytes: u64,
}

/// What becomes of the disputed ranges of a piece.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Disputed {
    /// Each copy keeps its own bytes.
    Kept,
    Copied,
}

/// A function that is given a block's range and its digest on each copy, and returns the copy that is right.
pub trait Choose: Fn(&Range<u64>, &[Digest]) -> Option<usize> {}
impl<T: Fn(&Range<u64>, &[Digest]) -> Option<usize>> Choose for T {}

/// What comparing and copying have left.
#[derive(Default)]
pub(super) struct Equalized {
    pub copied: Regions,
    /// The blocks for which no copy was chosen, each with its digests.
    pub undecided: Vec<(Range<u64>, Vec<Digest>)>,
    /// How much reading that counts for.
    cost_bytes: u64,
}

/// Blocks in a row that one copy is to get from another.
struct Run {
    from: usize,
    is_zeros: bool,
    range: Range<u64>,
}

impl Mirror {
    /// Makes a piece equal among the copies that `select` gives, once no write is under way there.
    /// This takes as long as the rate demands.
    pub(super) async fn resync_piece(
        &self,
        piece: Range<u64>,
        disputed: Disputed,
        select: impl FnOnce(&mut State) -> Option<Members>,
        choose: impl Choose,
    ) -> Result<Resynced, Errno> {
        let started = Instant::now();
        self.resolve(&piece).await?;
        let locked = self.locks.acquire(std::slice::from_ref(&piece)).await;
        let members = match &mut *lock(&self.state) {
            state if state.is_closed => return Err(Errno::IO),
            state => select(state).ok_or(Errno::IO)?,
        };
        let resynced = self.make_equal(&members, &piece, disputed, &choose).await?;
        drop(locked);
        self.keep_to_rate(started, resynced.cost_bytes).await;
        Ok(resynced)
    }

    /// Waits until so much reading, from the time when it `started`, is within the rate.
    pub(super) async fn keep_to_rate(&self, started: Instant, cost_bytes: u64) {
        let nanoseconds = cost_bytes * 1_000_000_000 / self.server.resync_rate;
        sleep_until(started + Duration::from_nanos(nanoseconds)).await;
    }

    /// Makes a locked piece equal, and salvages what some copy cannot read.
    pub(super) async fn make_equal(
        &self,
        members: &Members,
        piece: &Range<u64>,
        disputed: Disputed,
        choose: &impl Choose,
    ) -> Result<Resynced, Errno> {
        let mut parts = Regions::of(piece.clone());
        if disputed == Disputed::Kept {
            parts.remove_all(&lock(&self.state).disputed);
        }
        let mut resynced = Resynced::default();
        for part in parts.ranges() {
            let equalized = self.equalize(members, &part, choose).await?;
            resynced.copied.add_all(&equalized.copied);
            resynced.cost_bytes += equalized.cost_bytes;
            for (block, digests) in equalized.undecided {
                if digests.contains(&Digest::UNREADABLE) {
                    self.salvage(members, block, choose, &mut resynced).await?;
                } else {
                    self.dispute(members, block, choose, &mut resynced).await?;
                }
            }
        }
        Ok(resynced)
    }

    /// Compares a locked piece, and copies each block from the copy that is chosen to those that differ.
    pub(super) async fn equalize(
        &self,
        members: &Members,
        piece: &Range<u64>,
        choose: &impl Choose,
    ) -> Result<Equalized, Errno> {
        let digests = join_all(members.iter().map(|member| digests_of(member, piece))).await;
        let digests = digests.into_iter().collect::<Result<Vec<_>, Errno>>()?;

        let mut equalized = Equalized::default();
        let mut runs: Vec<Vec<Run>> = members.iter().map(|_| Vec::new()).collect();
        for (index, start) in piece.clone().step_by(BLOCK_BYTES as usize).enumerate() {
            let block = start..piece.end.min(start + u64::from(BLOCK_BYTES));
            let found: Vec<_> =
                digests.iter().map(|digests| digests[index].of_contents()).collect();
            let is_hole = digests.iter().all(|digests| digests[index] == Digest::HOLE);
            equalized.cost_bytes += (block.end - start) / if is_hole { HOLE_DISCOUNT } else { 1 };
            let Some(from) =
                choose(&block, &found).filter(|from| found[*from] != Digest::UNREADABLE)
            else {
                equalized.undecided.push((block, found));
                continue;
            };
            for (runs, _) in runs.iter_mut().zip(&found).filter(|(_, its)| **its != found[from]) {
                let is_zeros = found[from] == Digest::ZEROS;
                match runs.last_mut() {
                    Some(last)
                        if (last.from, last.is_zeros, last.range.end)
                            == (from, is_zeros, start) =>
                    {
                        last.range.end = block.end
                    }
                    _ => runs.push(Run { from, is_zeros, range: block.clone() }),
                }
            }
        }
        for (target, runs) in members.iter().zip(runs) {
            for run in runs {
                self.copy_run(&members[run.from], target, &run).await?;
                equalized.copied.add(run.range);
            }
        }
        Ok(equalized)
    }

    async fn copy_run(
        &self,
        source: &Arc<Member>,
        target: &Arc<Member>,
        run: &Run,
    ) -> Result<(), Errno> {
        let range = &run.range;
        let id = lock(&self.state).copy_of(target).ok_or(Errno::IO)?.id;
        let (command, result) = if run.is_zeros {
            (
                Command::WriteZeroes,
                target.call(ranged(Command::WriteZeroes, range), Bytes::new()).await,
            )
        } else if let Some(pulled) = self.copy_directly(source, target, range).await? {
            (Command::Pull, pulled)
        } else {
            let data = source.call(ranged(Command::Read, range), Bytes::new()).await?;
            (Command::Write, target.call(ranged(Command::Write, range), data).await)
        };
        let Err(errno) = result else { return Ok(()) };
        self.note_error(target, command, errno);
        // The write may have been done in part, also on a copy that was current.
        if let Some(copy) = lock(&self.state).copy(id).filter(|copy| !copy.state.has_all_writes()) {
            copy.behind.add(range.clone());
        }
        Err(errno)
    }

    /// Returns the target's answer, or `None` if the nodes do not reach each other. An error is the source's.
    async fn copy_directly(
        &self,
        source: &Arc<Member>,
        target: &Arc<Member>,
        range: &Range<u64>,
    ) -> Result<Option<Result<Bytes, Errno>>, Errno> {
        let Some(path) = self.open_path(source, target) else { return Ok(None) };
        let order = self.offer(source, range).await?;
        let started = Instant::now();
        let pulled = target.call(ranged(Command::Pull, range), order.encode().into()).await;
        Ok(self.note_fetch(path, &order, started, &pulled).then_some(pulled))
    }

    /// The path from one member's node to another's, unless it is blocked or a copy has been faulted.
    pub(super) fn open_path(&self, source: &Arc<Member>, target: &Arc<Member>) -> Option<Path> {
        let mut state = lock(&self.state);
        let path = Path { from: state.copy_of(source)?.id, to: state.copy_of(target)?.id };
        state.paths.is_open(path, Instant::now()).then_some(path)
    }

    /// Has a member's node offer a range, and returns where another can fetch it.
    pub(super) async fn offer(&self, source: &Member, range: &Range<u64>) -> Result<Source, Errno> {
        let key = [(self.server.random)(), (self.server.random)()].map(u128::to_be_bytes);
        let key = key.as_flattened().try_into().expect("two halves make a key");
        let ticket = Ticket { id: (self.server.random)(), key };
        source.call(ranged(Command::Offer, range), ticket.encode().into()).await?;
        let node = &source.export.node;
        Ok(Source { ticket, host: node.host.clone(), port: node.port })
    }

    /// Takes the answer of a node that was to fetch an offer, and returns whether it got the bytes or failed in another way.
    pub(super) fn note_fetch<T>(
        &self,
        path: Path,
        source: &Source,
        started: Instant,
        answer: &Result<T, Errno>,
    ) -> bool {
        static LOG: RateLimit = RateLimit::new();
        let paths = &mut lock(&self.state).paths;
        if !matches!(answer, Err(Errno::HOSTUNREACH)) {
            paths.note_success(path);
            return true;
        }
        paths.note_failure(path, started, Instant::now());
        if !paths.is_open(path, Instant::now()) {
            let node = NodeAddress { host: source.host.clone(), port: source.port };
            LOG.run(|| warn!("a node cannot reach {node}, so the copy passes through this server"));
        }
        false
    }
}

/// An older node does not tell holes, and all its zeros count as such.
async fn digests_of(member: &Member, piece: &Range<u64>) -> Result<Vec<Digest>, Errno> {
    let ask = ranged(Command::Digest, piece);
    match member.call(Request { flags: command_flag::MARK_HOLES, ..ask }, Bytes::new()).await {
        Err(Errno::INVAL) => {
            let digests = Digest::decode_all(&member.call(ask, Bytes::new()).await?);
            let as_hole = |digest| if digest == Digest::ZEROS { Digest::HOLE } else { digest };
            Ok(digests.into_iter().map(as_hole).collect())
        }
        answer => Ok(Digest::decode_all(&answer?)),
    }
}

/// The first copy that can read a block, given its digest on each.
pub fn first_readable(digests: &[Digest]) -> Option<usize> {
    digests.iter().position(|digest| *digest != Digest::UNREADABLE)
}

pub fn ranged(command: Command, range: &Range<u64>) -> Request {
    let len = u32::try_from(range.end - range.start).expect("a piece is short");
    Request::new(command, range.start, len)
}
