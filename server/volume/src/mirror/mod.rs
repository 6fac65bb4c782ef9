//! A mirror set: one to three *copies*, which are disks on different nodes with the same bytes.
//!
//! A copy is *current* if it has every write that was acknowledged. Only those are read or pinned. These rules keep that true:
//!
//! 1. A write goes to every copy that is not faulted. Before it does, its region is on record as dirty, so that after a
//!    crash the copies can be made equal without comparing all of them.
//! 2. A copy that fails a write or falls silent is *faulted*. The redirector and the other copies' records learn of that
//!    before any further write is acknowledged.
//! 3. The last current copy is never faulted. The set waits for it, as a volume without copies does.
//! 4. After a crash of the server, the dirty regions are *unresolved*. All copies stay current, since they differ only in
//!    writes that nobody was promised. Such a range is made equal before it is read, and is not pinned until then.
//! 5. A copy that returns is *re-added* and *resynced*: it gets the new writes at once, and the old ones under the same
//!    locks. It is current again when all that is flushed and on record.
//!
//! This file has the reads and writes. Nothing in this module may be cancelled in mid-course, since a request that is
//! left behind could land after a later one.
//!
//! | Module | Its job |
//! |---|---|
//! | `chaining`, `paths` | pass a large write on from node to node |
//! | `health` | finds the copies to fault |
//! | `readding` | takes a faulted copy back |
//! | `resync`, `resolving`, `scrub` | decide what to make equal, and from which copy |
//! | `copying` | makes one piece equal |
//! | `salvage` | finds a right copy of what no current one can read |
//! | `disputes` | keeps readers from where the copies differ, and nothing tells which is right |
//! | `repairing` | follows up what the nodes fail to read |
//! | `cleaning` | takes idle regions off the dirty list |
//! | `membership` | starts and closes the set, and adds and removes copies |

mod chaining;
mod cleaning;
mod copying;
mod disputes;
mod faults;
mod health;
#[cfg(feature = "simulation")]
mod invariants;
mod membership;
mod outline;
mod paths;
mod readding;
mod record;
mod regions;
mod repairing;
mod resolving;
mod resync;
mod salvage;
mod scrub;
mod state;
mod storing;

use std::ops::Range;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use futures_util::future::join_all;
use nbd_proto::batch;
use nbd_proto::transmission::{Command, Errno, Request, command_flag};
use spiral_range_locks::RangeLocks;
use spiral_sys::lock;
use tracing::warn;

pub use self::chaining::MIN_CHAINED_BYTES;
use self::faults::FaultReason;
pub use self::membership::{CopyView, Refused};
pub use self::outline::Outline;
pub use self::record::{Record, Shape, Unusable, Version};
pub use self::regions::Regions;
use self::state::{CopyState, State};
pub use self::storing::{Unloaded, load_record, store_record};
use crate::Backing;
use crate::member::Member;
use crate::server::Server;

/// Stretches of this size are read from the copies in turn.
const READ_STRETCH_BYTES: u64 = 4 << 20;

pub struct Mirror {
    server: Arc<Server>,
    /// The set's number in its volume.
    number: usize,
    state: Mutex<State>,
    /// These keep writes and resyncs of the same bytes apart, so that all copies see them in one order.
    locks: RangeLocks,
    /// Records are stored one at a time.
    storing: tokio::sync::Mutex<()>,
}

type Members = Vec<Arc<Member>>;

impl Backing for Mirror {
    fn size(&self) -> u64 {
        lock(&self.state).size
    }

    async fn execute(&self, request: Request, data: Bytes) -> Result<Bytes, Errno> {
        let result = match request.command {
            Command::Read => match self.read(request).await {
                Err(Errno::IO) if self.server.accepts_damage.load(SeqCst) => {
                    self.accept_and_read(request).await
                }
                result => result,
            },
            Command::Flush => self.flush().await.map(|()| data),
            _ => self.write(request, data).await.map(|()| Bytes::new()),
        };
        if result.as_ref().is_err_and(|errno| !is_declined(*errno)) {
            self.look_for_failures();
            if request.command != Command::Read {
                self.server.note_failed_write();
            }
        }
        result
    }
}

impl Mirror {
    /// Tries the current copies in turn. A node that fails a read reports it, and `repairing` mends it.
    async fn read(&self, request: Request) -> Result<Bytes, Errno> {
        let range = request.offset..request.offset + u64::from(request.len);
        self.resolve(&range).await?;
        if self.is_disputed(&range) {
            return Err(Errno::IO);
        }
        let mut tried = Members::new();
        let mut result = Err(Errno::IO);
        while result.is_err() {
            let Some(member) = self.choose_reader(request.offset, &tried) else { break };
            result = member.call(request, Bytes::new()).await;
            tried.push(member);
        }
        result
    }

    fn choose_reader(&self, offset: u64, tried: &Members) -> Option<Arc<Member>> {
        let state = lock(&self.state);
        let is_tried = |member| tried.iter().any(|other| Arc::ptr_eq(member, other));
        let mut left: Vec<_> = state.current().filter(|(_, member)| !is_tried(member)).collect();
        if left.iter().any(|(copy, _)| !copy.is_slow) {
            left.retain(|(copy, _)| !copy.is_slow);
        }
        let turn = (offset / READ_STRETCH_BYTES).checked_rem(left.len() as u64)?;
        Some(left[usize::try_from(turn).ok()?].1.clone())
    }

    async fn flush(&self) -> Result<(), Errno> {
        let members = lock(&self.state).members();
        let flush = async |member: Arc<Member>| match member.has_unflushed_writes() {
            true => self.call(&member, Request::new(Command::Flush, 0, 0), Bytes::new()).await,
            false => Ok(()),
        };
        let results = join_all(members.iter().cloned().map(flush)).await;
        self.outcome(&members, results).await
    }

    async fn write(&self, mut request: Request, data: Bytes) -> Result<(), Errno> {
        let ranges = written_ranges(&request, &data)?;
        let _locked = self.locks.acquire(&ranges).await;
        let members = loop {
            let members = lock(&self.state).begin_write(&ranges);
            match members {
                Some(members) => break members,
                None => self.store().await?,
            }
        };
        for member in &members {
            member.share_log(self.server.sets.load(SeqCst));
        }
        // A dispute may end only once no crash can bring its bytes back.
        let ends_dispute = ranges.iter().any(|range| self.is_disputed(range));
        if ends_dispute {
            request.flags |= command_flag::FUA;
        }
        // What a trim leaves behind is up to each disk, so copies are zeroed instead, where that is cheap.
        let is_advice = request.command == Command::Trim;
        if is_advice && members.len() > 1 {
            request.command = Command::WriteZeroes;
            request.flags |= command_flag::FAST_ZERO;
        }
        let mut results = self.write_to_all(&members, request, &data).await;
        if results.iter().any(Result::is_ok) {
            let plain = Request { flags: request.flags & !command_flag::FAST_ZERO, ..request };
            for (member, result) in members.iter().zip(&mut results) {
                if result.is_err_and(is_declined) {
                    *result = member.call(plain, data.clone()).await.map(drop);
                    if let Err(errno) = *result {
                        self.note_error(member, plain.command, errno);
                    }
                }
            }
        }
        match self.outcome(&members, results).await {
            Ok(()) if ends_dispute => self.end_disputes(&ranges.into_iter().collect()).await,
            Err(Errno::NOTSUP) if is_advice => Ok(()),
            result => result,
        }
    }

    /// Carries out a request that every copy must take.
    async fn call(&self, member: &Arc<Member>, request: Request, data: Bytes) -> Result<(), Errno> {
        self.heed(member, request.command, member.call(request, data).await)
    }

    /// Takes the answer to such a request.
    fn heed(
        &self,
        member: &Arc<Member>,
        command: Command,
        answer: Result<Bytes, Errno>,
    ) -> Result<(), Errno> {
        let result = answer.map(drop);
        if let Some(errno) = result.err().filter(|errno| !is_declined(*errno)) {
            self.note_error(member, command, errno);
        }
        result
    }

    /// Faults a copy whose member has failed a request.
    fn note_error(&self, member: &Arc<Member>, command: Command, errno: Errno) {
        match member.health().failure {
            Some(failure) => self.fault(member, FaultReason::MemberFailed(failure)),
            None => self.fault(member, FaultReason::RequestFailed(command, errno)),
        };
    }

    /// The outcome of a request that went to all of `members`: that of the current copies, once they are alone on record.
    async fn outcome(
        &self,
        members: &Members,
        results: Vec<Result<(), Errno>>,
    ) -> Result<(), Errno> {
        let outcomes = members.iter().zip(results);
        let mut outcome = None;
        let mut have_it = Vec::new();
        for (member, result) in outcomes {
            if result.is_ok() {
                have_it.push(member);
            }
            if lock(&self.state).is_current(member) {
                outcome = Some(outcome.unwrap_or(Ok(())).and(result));
            }
        }
        // With none of them left, a copy has taken over that has joined since, and all that it has is flushed.
        let outcome = outcome.unwrap_or(Ok(()));
        if outcome.is_err() {
            for member in have_it {
                self.fault(member, FaultReason::Ahead);
            }
        }
        let required = lock(&self.state).required;
        self.store_up_to(required).await.and(outcome)
    }

    /// Faults a copy, unless it is the last that is current. Returns whether the set now does without this member.
    fn fault(&self, member: &Arc<Member>, why: FaultReason) -> bool {
        self.change(|state| {
            let Some(copy) = state.copy_of(member) else { return true };
            let id = copy.id;
            if copy.state == CopyState::Current && !state.can_spare(id) || state.is_closed {
                return false;
            }
            state.take_member(id);
            member.abandon();
            if let Some(copy) = state.copy(id) {
                warn!("{}: going on without this copy: {why}", copy.export);
                copy.former = Some(member.clone());
                copy.backoff_faults =
                    if why.calls_for_backoff() { copy.backoff_faults + 1 } else { 0 };
                if !matches!(why, FaultReason::Slow) {
                    (copy.lag_score, copy.is_slow) = (0, false);
                }
                copy.trouble = Some(why.into());
            }
            true
        })
    }

    /// Works on the state, and tells the redirector before anything else can see the change.
    fn change<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = lock(&self.state);
        let result = work(&mut state);
        if std::mem::take(&mut state.is_unpublished) {
            self.server.publish(self.number, state.published(), state.withheld());
        }
        result
    }

    /// Returns once the state as it is now is on record. The current copies get a record before the others.
    async fn store(&self) -> Result<(), Errno> {
        let changes = lock(&self.state).changes;
        self.store_up_to(changes).await
    }

    async fn store_up_to(&self, wanted: u64) -> Result<(), Errno> {
        if lock(&self.state).stored >= wanted || !self.server.is_writable() {
            return Ok(());
        }
        let _turn = self.storing.lock().await;
        let (changes, mut dirty, current, others) = {
            let mut state = lock(&self.state);
            if state.stored >= wanted {
                return Ok(());
            }
            state.version.stores += 1;
            let records = |is_current| -> Vec<_> {
                let copies = state
                    .copies
                    .iter()
                    .filter(|copy| (copy.state == CopyState::Current) == is_current);
                copies
                    .filter_map(|copy| copy.member.clone().zip(state.record(self.number, copy.id)))
                    .collect()
            };
            (state.changes, state.dirty.clone(), records(true), records(false))
        };
        let last_stored = current.first().map(|(_, record)| record.clone());
        self.store_on(current).await?;
        self.store_on(others).await?;
        let mut state = lock(&self.state);
        dirty.keep_only(&state.dirty);
        state.recorded_dirty = dirty;
        state.stored = changes;
        state.last_stored = last_stored;
        Ok(())
    }

    /// Stores each record on its member. This fails only if a copy fails that the set cannot do without.
    async fn store_on(&self, records: Vec<(Arc<Member>, Record)>) -> Result<(), Errno> {
        let store = async |(member, record): (Arc<Member>, Record)| {
            let Err(errno) = store_record(&member, Some(&record)).await else {
                if let Some(copy) = lock(&self.state).copy(record.copy) {
                    copy.known_version = record.version;
                }
                return Ok(());
            };
            self.note_error(&member, Command::StoreRecord, errno);
            if lock(&self.state).copy_of(&member).is_some() { Err(errno) } else { Ok(()) }
        };
        join_all(records.into_iter().map(store)).await.into_iter().collect()
    }
}

/// Whether an error only says that a node cannot do such a thing, and has changed nothing.
fn is_declined(errno: Errno) -> bool {
    matches!(errno, Errno::INVAL | Errno::NOTSUP)
}

fn written_ranges(request: &Request, data: &[u8]) -> Result<Vec<Range<u64>>, Errno> {
    let span = |offset, len| offset..offset + len;
    if request.command != Command::Batch {
        return Ok(vec![span(request.offset, request.len.into())]);
    }
    let writes = batch::decode(data, u64::MAX).map_err(|_| Errno::INVAL)?;
    Ok(writes.into_iter().map(|(offset, data)| span(offset, data.len() as u64)).collect())
}
