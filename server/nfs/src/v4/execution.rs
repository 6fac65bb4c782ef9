//! One COMPOUND on its way: its current file, its slot, and its results so far.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use bytes::Bytes;
use spiral_nfs_proto::search::Query;
use spiral_nfs_proto::v4::op;

use super::attributes::{Context, WriteAttributes};
use super::bitmap::Bitmap;
use super::deferred::Accepted;
use super::location::{Location, View};
use super::request::{Compound, Operation};
use super::service::Service;
use super::state::{Sequence, State, StateId, Via};
use crate::fs::{Caller, Kind, Tree};
use crate::lanes::Lane;
use crate::limits::{LAST_MINOR_VERSION, MAX_REPLY_BYTES};
use crate::status::{Outcome, Status};
use crate::transport::Connection;
use crate::xdr::{WriteResults, Writer};

/// An RPC reply's header, and a COMPOUND's status and count.
const ENVELOPE_BYTES: usize = 32;
/// A few failures have results too.
pub struct Failure(pub Status, pub Bytes);

pub type Results = Result<Writer, Failure>;

/// A file handle, and the stateid that the last operation gave for it.
pub type Current = (Location, Option<StateId>);

pub struct Execution {
    pub service: Arc<Service>,
    pub connection: Arc<Connection>,
    pub caller: Caller,
    pub minor: u32,
    pub current: Option<Current>,
    pub saved: Option<Current>,
    /// The slot that it holds, and the session's client.
    pub slot: Option<(Sequence, u32)>,
    /// The search that the next READDIR carries out.
    pub query: Query,
    /// Its next operation on a file is answered with a request to try later.
    pub is_shed: bool,
    /// The file that its PUTFH will find. While this is set it runs on the runtime's thread, and must not block.
    pub resumed: Option<Location>,
    lane: Arc<Lane>,
    tag: Bytes,
    /// All but the fields of SEQUENCE.
    pub request: Sequence,
    pub left: VecDeque<(u32, Operation)>,
    pub status: Outcome<()>,
    pub done: u32,
    results: Writer,
    /// The longest reply, and the status for a longer one.
    pub limit: (usize, Status),
    /// The longest reply that its slot keeps.
    pub cached_bytes: usize,
    /// A retry's first reply, without the tag.
    pub replay: Option<Bytes>,
    /// It is started once the slot has the reply.
    pub deferred: Option<Box<Accepted>>,
}

impl<T: Into<Status>> From<T> for Failure {
    fn from(status: T) -> Self {
        Self(status.into(), Bytes::new())
    }
}

impl Execution {
    /// `bytes` is the length of the whole call.
    pub fn new(
        service: Arc<Service>,
        connection: Arc<Connection>,
        caller: Caller,
        compound: Compound,
        bytes: usize,
        lane: Arc<Lane>,
    ) -> Self {
        let Compound { tag, minor, count, operations, rest } = compound;
        let mut hasher = DefaultHasher::new();
        (&caller.user, count, rest.len(), &rest[..rest.len().min(512)]).hash(&mut hasher);
        Self {
            service,
            connection,
            caller,
            minor,
            current: None,
            saved: None,
            slot: None,
            query: Query::EVERYTHING,
            is_shed: false,
            resumed: None,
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
            status: if minor > LAST_MINOR_VERSION {
                Err(Status::MinorVersMismatch)
            } else {
                Ok(())
            },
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

    /// Gives back the slot, and returns the COMPOUND's results.
    pub fn finish(self) -> Writer {
        let mut out = Writer::default();
        let mut untagged = Writer::default();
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
            self.service.lock().free_slot(request, kept, self.deferred.is_some());
            self.deferred.into_iter().for_each(|accepted| accepted.start());
        }
        out.status(self.status).bytes(&self.tag).u32(self.done).append(self.results);
        out
    }

    /// Works on the shared state. It may block, unless a read is [resumed](Self::resumed).
    pub fn state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        match self.resumed {
            Some(_) => work(&mut self.service.lock()),
            None => self.service.with_state(work),
        }
    }

    pub fn via(&self) -> Via {
        self.slot.map(|(_, client)| client)
    }

    pub fn view(&self) -> View<'_> {
        View(Tree { fs: &self.service.fs, caller: &self.caller })
    }

    pub fn context(&self) -> Context {
        Context {
            minor: self.minor,
            is_pathless: matches!(self.location(), Ok(Location::Pathless(_))),
            lease: self.service.config.lease.0,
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

    pub fn go_to(&mut self, location: Location) {
        self.current = Some((location, None));
    }

    /// The current file, if it is a regular one.
    pub fn regular(&self) -> Outcome<&Location> {
        match self.location()?.kind() {
            Kind::Regular => self.location(),
            Kind::Directory => Err(Status::IsDir),
            _ if self.minor == 0 => Err(Status::Inval),
            Kind::Link => Err(Status::Symlink),
            _ => Err(Status::WrongType),
        }
    }

    /// Checks that the current file is a regular one, and that the stateid allows this access to it.
    pub fn check_io(&self, id: StateId, access: u32) -> Outcome<()> {
        let file = self.regular()?.handle();
        let id = self.meant(id)?;
        self.state(|state| state.check_io(id, self.via(), &file, access))
    }

    pub fn must_be_cached(&self) -> bool {
        self.slot.is_some_and(|(request, _)| request.cache)
    }

    pub fn room(&self) -> usize {
        self.limit.0.saturating_sub(
            ENVELOPE_BYTES + 4 + self.tag.len().next_multiple_of(4) + self.results.size(),
        )
    }

    pub fn record(&mut self, number: u32, results: Results) {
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
