//! Steps through a COMPOUND. It runs on a thread that may wait for the disk, and steps off for each READ that may go
//! third-party.

use std::sync::Arc;

use spiral_nfs_proto::v4::op;
use spiral_sys::budget::Turn;
use spiral_tp::Snapshot;

use super::deferred::{Accepted, Origin};
use super::execution::{Execution, Failure, Results};
use super::request::{ClientOperation, Compound, Deferred, FileOperation, Operation, Transfer};
use super::service::Service;
use super::state::{READ, Sequence, StateId, WRITE};
use crate::fs::{Caller, Reading};
use crate::lanes::Lane;
use crate::limits::{MAX_IO_BYTES, MAX_OPERATIONS};
use crate::status::{Outcome, Status};
use crate::transport::Connection;
use crate::xdr::{WriteResults, Writer};

/// A change is not begun with less room than this for its results.
const CHANGE_BYTES: usize = 96;
/// An operation's number and status, and READ's `eof` and length.
const READ_HEAD_BYTES: usize = 16;

/// An operation that is concluded off the disk thread.
enum Pause {
    Read(Reading),
    /// It has its operation's number.
    Deferred(u32, Box<Accepted>),
}

/// Runs a COMPOUND, whose call was `bytes` long. It must be run to its end.
pub async fn answer(
    service: &Arc<Service>,
    connection: &Arc<Connection>,
    caller: Caller,
    compound: Compound,
    bytes: usize,
    lane: Lane,
    admitted: Option<Turn>,
) -> Writer {
    let lane = Arc::new(lane);
    let execution =
        Execution::new(service.clone(), connection.clone(), caller, compound, bytes, lane.clone());
    let mut execution = Box::new(execution);
    if admitted.is_some()
        && let Some(Pause::Read(reading)) = execution.resume_reading().await
    {
        execution.conclude_read(&reading, connection.snapshot(&reading).await);
    }
    while !execution.is_done() {
        let thread = lane.thread(admitted.as_ref()).await;
        // Its session must still see it, and that is done where no volume is waited for.
        execution.is_shed = thread.is_none();
        let thread = match thread {
            Some(thread) => thread,
            None => service.lanes.state().threads.turn().await,
        };
        let pause;
        (pause, execution) = thread.run(move || (execution.advance(), execution)).await;
        match pause {
            Some(Pause::Read(reading)) => {
                execution.conclude_read(&reading, connection.snapshot(&reading).await)
            }
            Some(Pause::Deferred(number, accepted)) => {
                let proved = service.callbacks.prove(accepted.ticket()).await;
                execution.conclude_deferred(number, accepted, proved);
            }
            None => {}
        }
    }
    execution.finish()
}

impl Execution {
    /// Runs a plain READ of a file that is still open, without a disk thread. Any other COMPOUND is left untouched.
    async fn resume_reading(&mut self) -> Option<Pause> {
        let handle = self.handle_to_read()?;
        self.resumed = Some(self.service.fs.resume_reading(&self.caller, handle)?.into());
        let pause = self.advance();
        self.resumed = None;
        self.service.catch_up().await;
        pause
    }

    /// The file's handle, if the COMPOUND begins by reading it, and its reply need not be kept.
    fn handle_to_read(&self) -> Option<&[u8]> {
        let mut operations = self.left.iter().map(|(_, operation)| operation).peekable();
        operations.next_if(|first| matches!(first, Operation::Sequence { cache: false, .. }));
        match (operations.next()?, operations.next()?) {
            (Operation::File(FileOperation::PutFh(handle)), Operation::Read { .. }) => Some(handle),
            _ => None,
        }
    }

    /// Runs to the end, or to an operation that the caller concludes. It may block.
    fn advance(&mut self) -> Option<Pause> {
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
            self.current = None;
            self.saved = None;
        }
        pause
    }

    fn conclude_deferred(&mut self, number: u32, accepted: Box<Accepted>, proved: Outcome<()>) {
        self.record(number, proved.map(|()| Writer::default()).map_err(Failure::from));
        self.deferred = self.status.is_ok().then_some(accepted);
    }

    fn conclude_read(&mut self, reading: &Reading, snapshot: Outcome<Snapshot>) {
        let results = snapshot.map_err(Failure::from).map(|snapshot| {
            let mut out = Writer::default();
            out.bool(reading.is_at_end(snapshot.size())).snapshot(snapshot);
            out
        });
        self.record(op::READ, results);
    }

    fn accept(&self, request: Deferred) -> Outcome<Accepted> {
        let ticket = self.slot.ok_or(Status::OpNotInSession)?.0.ticket();
        if !self.is_done() {
            return Err(Status::NotOnlyOp);
        }
        let location = self.location()?;
        let way = self.service.lock().way_back(ticket)?;
        let access = if matches!(request.transfer, Transfer::Read(_)) { READ } else { WRITE };
        self.check_io(request.state_id, access)?;
        let origin = Origin {
            service: &self.service,
            connection: &self.connection,
            caller: &self.caller,
            location,
            ticket,
            way,
            call_bytes: self.request.bytes,
        };
        Accepted::new(origin, request)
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
        let is_first = self.done == 0;
        let is_alone = self.request.operations == 1;
        if is_first {
            self.service.fs.admit(self.caller.address)?;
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
        let reply_bytes = slotted.limits.reply_bytes as usize;
        let cached_bytes = slotted.limits.cached_bytes as usize;
        if slotted.is_retry {
            self.replay = slotted.cached;
            self.left.truncate(self.replay.is_none().into());
            self.left.iter_mut().for_each(|(_, operation)| {
                *operation = Operation::Refused(Status::RetryUncachedRep)
            });
        } else {
            self.slot = Some((request, slotted.client));
            self.cached_bytes = cached_bytes;
            self.limit = if request.cache && cached_bytes < reply_bytes {
                (cached_bytes, Status::RepTooBigToCache)
            } else {
                (reply_bytes, Status::RepTooBig)
            };
        }
        let highest_slot = slotted.limits.slots - 1;
        let mut out = Writer::default();
        out.u128(request.session)
            .u32(request.seq)
            .u32(request.slot)
            .u32(highest_slot)
            .u32(highest_slot);
        out.u32(if slotted.is_back_channel_down { BACK_CHANNEL_DOWN } else { 0 });
        Ok(out)
    }
}
