//! One COMPOUND on its way: the order of its operations, its slot, and the size of its reply.
//!
//! It runs on a disk thread, and steps off for each READ that may go third-party.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use bytes::Bytes;
use spiral_nfs_proto::search::Query;
use spiral_nfs_proto::v4::op;
use spiral_tp::Snapshot;

use super::attributes::{Bitmap, Context, WriteAttributes};
use super::deferred::Accepted;
use super::location::{Location, View};
use super::request::{ClientOperation, Compound, Operation};
use super::state::{READ, Sequence, State, StateId, Via};
use super::{MAX_OPERATIONS, MAX_REPLY_BYTES};
use crate::fs::{Caller, Reading};
use crate::lanes::Lane;
use crate::server::Server;
use crate::status::{Outcome, Status};
use crate::transport::tcp::{Link, MAX_IO_BYTES};
use crate::xdr::{WriteResults, Writer};

/// An RPC reply's header, and a COMPOUND's status and count.
const ENVELOPE_BYTES: usize = 32;
/// A change is not begun with less room than this for its results.
const CHANGE_BYTES: usize = 96;
/// An operation's number and status, and READ's `eof` and length.
const READ_HEAD_BYTES: usize = 16;

/// A few failures have results too.
pub struct Failure(pub Status, pub Bytes);

pub type Results = Result<Writer, Failure>;

/// A file handle, and the stateid that the last operation gave for it.
pub type Current = (Location, Option<StateId>);

/// An operation that is concluded off the disk thread.
pub enum Pause {
    Read(Reading),
    /// With its number.
    Deferred(u32, Box<Accepted>),
}

pub struct Execution {
    pub server: Arc<Server>,
    pub link: Arc<Link>,
    pub caller: Caller,
    pub minor: u32,
    pub current: Option<Current>,
    pub saved: Option<Current>,
    /// The slot that it holds, and the session's client.
    pub slot: Option<(Sequence, u32)>,
    /// For the READDIR that comes next.
    pub query: Query,
    /// Its next operation on a file is answered with a request to try later.
    pub is_shed: bool,
    lane: Arc<Lane>,
    tag: Bytes,
    /// All but the fields of SEQUENCE.
    request: Sequence,
    left: VecDeque<(u32, Operation)>,
    status: Outcome<()>,
    done: u32,
    results: Writer,
    /// The longest reply, and the status for a longer one.
    limit: (usize, Status),
    /// The longest reply that its slot keeps.
    cached_bytes: usize,
    /// A retry's first reply, without the tag.
    replay: Option<Bytes>,
    /// To be started once the slot has the reply.
    deferred: Option<Box<Accepted>>,
}

impl<T: Into<Status>> From<T> for Failure {
    fn from(status: T) -> Self {
        Self(status.into(), Bytes::new())
    }
}

impl Execution {
    /// `bytes` is the length of the whole call.
    pub fn new(
        server: Arc<Server>,
        link: Arc<Link>,
        caller: Caller,
        compound: Compound,
        bytes: usize,
        lane: Arc<Lane>,
    ) -> Self {
        let Compound { tag, minor, count, operations, rest } = compound;
        let mut hasher = DefaultHasher::new();
        (&caller.user, count, rest.len(), &rest[..rest.len().min(512)]).hash(&mut hasher);
        Self {
            server,
            link,
            caller,
            minor,
            current: None,
            saved: None,
            slot: None,
            query: Query::EVERYTHING,
            is_shed: false,
            lane,
            tag,
            request: Sequence {
                session: 0,
                seq: 0,
                slot: 0,
                cache: false,
                bytes,
                operations: count,
                digest: hasher.finish(),
            },
            left: operations.into(),
            status: if minor > 1 { Err(Status::MinorVersMismatch) } else { Ok(()) },
            done: 0,
            results: Writer::default(),
            limit: (MAX_REPLY_BYTES as usize, Status::Resource),
            cached_bytes: 0,
            replay: None,
            deferred: None,
        }
    }

    pub fn is_done(&self) -> bool {
        self.left.is_empty()
    }

    pub fn next_operation(&self) -> Option<&Operation> {
        self.left.front().map(|(_, operation)| operation)
    }

    /// Runs to the end, or to an operation that the caller concludes. It may block.
    pub fn advance(&mut self) -> Option<Pause> {
        let mut pause = None;
        while pause.is_none()
            && let Some((number, operation)) = self.left.pop_front()
        {
            let results = match self.check_turn(&operation).map(|()| operation) {
                Err(status) | Ok(Operation::Refused(status)) => Err(status.into()),
                Ok(
                    Operation::File(_)
                    | Operation::Owned(..)
                    | Operation::Read { .. }
                    | Operation::Deferred(_),
                ) if self.is_shed => Err(Status::Delay.into()),
                Ok(Operation::File(operation)) => self.run_on_file(operation),
                Ok(Operation::Owned(seq, operation)) => self.run_for_owner(number, seq, operation),
                Ok(Operation::Client(operation)) => self.run_for_client(operation),
                Ok(Operation::Sequence { session, seq, slot, cache }) => {
                    self.sequence(Sequence { session, seq, slot, cache, ..self.request })
                }
                Ok(Operation::Deferred(request)) => match self.accept(request) {
                    Ok(accepted) => {
                        pause = Some(Pause::Deferred(number, accepted.into()));
                        continue;
                    }
                    Err(status) => Err(status.into()),
                },
                Ok(Operation::Read { id, offset, count }) => match self.read(id, offset, count) {
                    // A reply that must be kept cannot hold pins, which end when the client has the bytes.
                    Ok(read) if self.must_be_cached() => {
                        read.copy().map_err(Failure::from).map(|bytes| {
                            let mut out = Writer::default();
                            out.bool(read.is_at_end(bytes.len())).bytes(bytes);
                            out
                        })
                    }
                    Ok(read) => {
                        pause = Some(Pause::Read(read));
                        continue;
                    }
                    Err(status) => Err(status.into()),
                },
            };
            self.record(number, results);
        }
        // Closing a removed file may wait for the disk.
        if self.is_done() {
            (self.current, self.saved) = (None, None);
        }
        pause
    }

    pub fn conclude_deferred(&mut self, number: u32, accepted: Box<Accepted>, proved: Outcome<()>) {
        self.record(number, proved.map(|()| Writer::default()).map_err(Failure::from));
        self.deferred = self.status.is_ok().then_some(accepted);
    }

    pub fn call_bytes(&self) -> usize {
        self.request.bytes
    }

    pub fn conclude_read(&mut self, reading: &Reading, snapshot: Outcome<Snapshot>) {
        let results = snapshot.map_err(Failure::from).map(|snapshot| {
            let mut out = Writer::default();
            out.bool(reading.is_at_end(snapshot.size())).snapshot(snapshot);
            out
        });
        self.record(op::READ, results);
    }

    /// Gives back the slot, and returns the COMPOUND's results.
    pub fn finish(self) -> Writer {
        let (mut out, mut untagged) = (Writer::default(), Writer::default());
        if let Some(replay) = &self.replay {
            out.raw(&replay[..4]).bytes(&self.tag).raw(&replay[4..]);
            return out;
        }
        if let Some((request, _)) = &self.slot {
            let kept = self
                .results
                .as_bytes()
                .filter(|bytes| request.cache || ENVELOPE_BYTES + bytes.len() <= self.cached_bytes);
            let kept = kept.map(|bytes| {
                Bytes::copy_from_slice(
                    untagged
                        .status(self.status)
                        .u32(self.done)
                        .raw(bytes)
                        .as_bytes()
                        .unwrap_or_default(),
                )
            });
            self.server.v4.lock().free_slot(request, kept, self.deferred.is_some());
            self.deferred.into_iter().for_each(|accepted| accepted.start());
        }
        out.status(self.status).bytes(&self.tag).u32(self.done).append(self.results);
        out
    }

    /// Works on the shared state. It may block.
    pub fn state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        super::with_state(&self.server, work)
    }

    pub fn via(&self) -> Via {
        self.slot.map(|(_, client)| client)
    }

    pub fn view(&self) -> View<'_> {
        View { fs: &self.server.fs, caller: &self.caller }
    }

    pub fn context(&self) -> Context {
        Context {
            minor: self.minor,
            is_pathless: matches!(self.location(), Ok(Location::Pathless(_))),
            lease: self.server.config.lease.0,
            started: self.server.v4.started,
        }
    }

    pub fn location(&self) -> Outcome<&Location> {
        self.current.as_ref().map(|(location, _)| location).ok_or(Status::NoFileHandle)
    }

    /// Version 4.1 has a stateid that stands for the last one that the COMPOUND gave.
    pub fn meant(&self, id: StateId) -> Outcome<StateId> {
        if id != StateId::CURRENT || self.minor == 0 {
            return Ok(id);
        }
        self.current.as_ref().and_then(|(_, id)| *id).ok_or(Status::BadStateId)
    }

    /// Checks that the current file is a regular one, and that the stateid allows this access to it.
    pub fn check_io(&self, id: StateId, access: u32) -> Outcome<()> {
        let (file, id) = (self.regular(Status::Inval)?.handle(), self.meant(id)?);
        self.state(|state| state.check_io(id, self.via(), &file, access))
    }

    fn read(&self, id: StateId, offset: u64, count: u32) -> Outcome<Reading> {
        self.check_io(id, READ)?;
        let mut reading = self.location()?.read(offset, count.min(MAX_IO_BYTES))?;
        let room =
            u32::try_from(self.room().saturating_sub(READ_HEAD_BYTES) & !3).unwrap_or(u32::MAX);
        if reading.len > room && (room == 0 || self.must_be_cached()) {
            return Err(self.limit.1);
        }
        reading.len = reading.len.min(room);
        Ok(reading)
    }

    /// Whether the operation may come at this point.
    fn check_turn(&self, operation: &Operation) -> Outcome<()> {
        let (is_first, is_alone) = (self.done == 0, self.request.operations == 1);
        if is_first {
            self.server.fs.admit(self.caller.address)?;
        }
        match operation {
            Operation::Refused(Status::OpIllegal | Status::BadXdr) => Ok(()),
            _ if self.minor == 0 && self.request.operations > MAX_OPERATIONS => {
                Err(Status::Resource)
            }
            _ if operation.changes_anything() && self.room() < CHANGE_BYTES => Err(self.limit.1),
            _ if self.minor == 0 => Ok(()),
            Operation::Sequence { .. } if is_first => Ok(()),
            Operation::Sequence { .. } => Err(Status::SequencePos),
            _ if is_first && !operation.may_stand_alone() => Err(Status::OpNotInSession),
            Operation::Client(ClientOperation::Bind(..)) if !is_alone => Err(Status::NotOnlyOp),
            _ if is_first && !is_alone => Err(Status::NotOnlyOp),
            _ => Ok(()),
        }
    }

    fn sequence(&mut self, request: Sequence) -> Results {
        /// `SEQ4_STATUS_CB_PATH_DOWN_SESSION`.
        const BACK_CHANNEL_DOWN: u32 = 0x200;
        let slotted = self.state(|state| state.take_slot(&request))?;
        let (reply_bytes, cached_bytes) =
            (slotted.limits.reply_bytes as usize, slotted.limits.cached_bytes as usize);
        if slotted.is_retry {
            self.replay = slotted.cached;
            self.left.truncate(self.replay.is_none().into());
            self.left.iter_mut().for_each(|(_, operation)| {
                *operation = Operation::Refused(Status::RetryUncachedRep)
            });
        } else {
            (self.slot, self.cached_bytes) = (Some((request, slotted.client)), cached_bytes);
            self.limit = if request.cache && cached_bytes < reply_bytes {
                (cached_bytes, Status::RepTooBigToCache)
            } else {
                (reply_bytes, Status::RepTooBig)
            };
        }
        let (highest_slot, mut out) = (slotted.limits.slots - 1, Writer::default());
        out.u128(request.session)
            .u32(request.seq)
            .u32(request.slot)
            .u32(highest_slot)
            .u32(highest_slot);
        out.u32(if slotted.is_back_channel_down { BACK_CHANNEL_DOWN } else { 0 });
        Ok(out)
    }

    fn must_be_cached(&self) -> bool {
        self.slot.is_some_and(|(request, _)| request.cache)
    }

    fn room(&self) -> usize {
        self.limit.0.saturating_sub(
            ENVELOPE_BYTES + 4 + self.tag.len().next_multiple_of(4) + self.results.size(),
        )
    }

    fn record(&mut self, number: u32, results: Results) {
        let is_too_big =
            self.done > 0 && results.as_ref().is_ok_and(|results| 8 + results.size() > self.room());
        self.done += 1;
        match if is_too_big { Err(self.limit.1.into()) } else { results } {
            Ok(results) => self.results.u32(number).status(Ok(())).append(results),
            Err(Failure(status, results)) => {
                // Version 4.1 has no status for a limit.
                self.status = Err(if status == Status::Resource && self.minor > 0 {
                    Status::Delay
                } else {
                    self.lane.excuse(status)
                });
                self.left.clear();
                let out = self.results.u32(number).status(self.status).raw(&results);
                if number == op::SETATTR { out.bitmap(Bitmap::default()) } else { out }
            }
        };
    }
}
