//! ASYNC_READ and ASYNC_WRITE: checked and acknowledged at once, done by a bounded pool, and reported by callback.
//!
//! A request holds its slot until its callback is answered. If it comes again meanwhile, only the callback is
//! repeated: a write's with the first result, and a read's with the bytes as they are then.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spiral_nfs_proto::extension::{ASYNC_READ, ASYNC_WRITE};
use spiral_sys::lock;
use tokio::sync::{Notify, OwnedSemaphorePermit};

use super::callback;
use super::location::{Location, View};
use super::pool::Share;
use super::request::{Deferred, Transfer};
use super::service::Service;
use super::state::{File, Ticket, Way};
use crate::fs::{Caller, Reading, Stability, Tree};
use crate::lanes::Lane;
use crate::limits::MAX_IO_BYTES;
use crate::status::{Outcome, Status};
use crate::transport::{Awaited, Connection, Reserved};
use crate::xdr::{WriteResults, Writer};

/// All of a callback but its data, with the longest credential.
const ENVELOPE_BYTES: u32 = 1024;
const MAX_TIMEOUT: Duration = Duration::from_secs(60);

/// The COMPOUND that a request came in.
pub struct Origin<'a> {
    pub service: &'a Arc<Service>,
    pub connection: &'a Arc<Connection>,
    pub caller: &'a Caller,
    pub location: &'a Location,
    pub ticket: Ticket,
    pub way: Way,
    pub call_bytes: usize,
}

/// A request that has passed its checks, and has a place in the queue.
pub struct Accepted {
    job: Job,
    work: Work,
    place_in_queue: OwnedSemaphorePermit,
    /// A server that is stopping waits for this.
    connection: Arc<Connection>,
}

struct Job {
    service: Arc<Service>,
    share: Arc<Share>,
    caller: Caller,
    file: File,
    ticket: Ticket,
    request_id: u64,
    offset: u64,
    /// How long the client has to answer, or to ask again.
    time_limit: Duration,
    wake: Arc<Notify>,
}

enum Work {
    Read(u32, Reading),
    Write(Location, Stability, Bytes, OwnedSemaphorePermit),
}

/// What a callback is made from. It holds no file open.
enum Report {
    Read(u32),
    Written(Bytes),
}

impl Accepted {
    /// Takes a place in the queue for a request whose stateid has been checked.
    pub fn new(origin: Origin<'_>, request: Deferred) -> Outcome<Self> {
        let Origin { service, connection, caller, location, ticket, way, call_bytes } = origin;
        let work = match request.transfer {
            Transfer::Read(count) => {
                let count = count.min(MAX_IO_BYTES).min((way.max_bytes - ENVELOPE_BYTES) & !3);
                Work::Read(count, location.read(request.offset, count)?)
            }
            Transfer::Write(stability, data) => {
                location.check_open(false, true, true)?;
                // The data keeps its whole call in memory.
                let memory = service.memory.try_for_call(call_bytes).ok_or(Status::Delay)?;
                Work::Write(location.clone(), stability, data, memory)
            }
        };
        let lane = service.lanes.of_handle(&service.fs, &location.handle());
        let share = service.deferred.share(lane.id, &service.config);
        let place_in_queue = share.queue.clone().try_acquire_owned().map_err(|_| Status::Delay)?;
        let job = Job {
            time_limit: request.timeout.min(MAX_TIMEOUT) + service.config.lease.0,
            service: service.clone(),
            share,
            caller: caller.clone(),
            file: location.handle(),
            ticket,
            request_id: request.id,
            offset: request.offset,
            wake: Arc::default(),
        };
        Ok(Self { job, work, place_in_queue, connection: connection.clone() })
    }

    pub fn ticket(&self) -> Ticket {
        self.job.ticket
    }

    /// Its slot must be held.
    pub fn start(self) {
        let Self { job, work, place_in_queue, connection, .. } = self;
        lock(&job.service.deferred.held).insert(job.ticket, job.wake.clone());
        tokio::spawn(async move {
            let (report, reading) = match work {
                Work::Read(count, reading) => (Report::Read(count), Some(reading)),
                Work::Write(location, stability, data, _memory) => {
                    (Report::Written(job.write(location, stability, data).await), None)
                }
            };
            let awaited = job.call_back(&report, reading, None).await;
            drop((place_in_queue, connection));
            job.await_answer(&report, awaited).await;
            lock(&job.service.deferred.held).remove(&job.ticket);
        });
    }
}

impl Job {
    fn lane(&self) -> Lane {
        self.service.lanes.of_handle(&self.service.fs, &self.file)
    }

    async fn await_answer(&self, report: &Report, mut awaited: Option<Awaited>) {
        let is_held = || self.service.lock().is_held(self.ticket);
        while is_held() {
            if tokio::time::timeout(self.time_limit, self.wake.notified()).await.is_err() {
                // Nobody knows now whether the client's slot took the call, so neither slot can be used again.
                let session = self.ticket.session;
                let service = self.service.clone();
                let destroy =
                    move || service.with_state(|state| state.destroy_session(session)).is_ok();
                self.service.lanes.state().threads.run(destroy).await;
            } else if is_held() {
                awaited = self.call_back(report, None, awaited).await;
            }
        }
    }

    /// With no back channel it sends nothing. The client asks again when it has bound one.
    async fn call_back(
        &self,
        report: &Report,
        mut reading: Option<Reading>,
        earlier: Option<Awaited>,
    ) -> Option<Awaited> {
        let find_way = || self.service.lock().way_back(self.ticket).ok();
        loop {
            let Some((connection, way)) =
                find_way().and_then(|way| Some((self.service.callbacks.connection(&way)?, way)))
            else {
                return earlier;
            };
            let mut operation = Writer::default();
            let mut reserved = Reserved::default();
            match report {
                Report::Written(results) => {
                    operation.u32(ASYNC_WRITE).u64(self.request_id).raw(results)
                }
                Report::Read(count) => {
                    reserved = connection.reserve(self.lane().id, *count).await;
                    operation
                        .u32(ASYNC_READ)
                        .u64(self.request_id)
                        .append(self.read(&connection, *count, reading.take()).await)
                }
            };
            // This callback will do for all resends so far.
            self.wake.notify_one();
            self.wake.notified().await;
            if !self.service.lock().is_held(self.ticket) {
                return None;
            }
            // Pins are good for one connection only.
            if find_way().is_some_and(|now| now.channel == way.channel) {
                let service = self.service.clone();
                let ticket = self.ticket;
                let message = |xid| callback::compound(xid, &way, Some(ticket), operation);
                return Some(connection.begin_call(earlier, message, reserved, move |results| {
                    if results.and_then(callback::was_taken) == Some(true) {
                        service.lock().end_held(ticket);
                        service.deferred.wake(ticket);
                    }
                }));
            }
        }
    }

    /// A `READ4res`.
    async fn read(&self, connection: &Connection, count: u32, reading: Option<Reading>) -> Writer {
        let _turn = self.share.workers.acquire().await;
        let mut out = Writer::default();
        let taken = async {
            let caller = self.caller.clone();
            let file = self.file.clone();
            let offset = self.offset;
            let service = self.service.clone();
            let again = move || {
                View(Tree { fs: &service.fs, caller: &caller }).resolve(&file)?.read(offset, count)
            };
            let reading = match reading {
                Some(reading) => reading,
                None => self.lane().threads.run(again).await?,
            };
            connection
                .snapshot(&reading)
                .await
                .map(|snapshot| (reading.is_at_end(snapshot.size()), snapshot))
        };
        match taken.await {
            Ok((is_at_end, snapshot)) => out.status(Ok(())).bool(is_at_end).snapshot(snapshot),
            Err(status) => out.status(Err(self.lane().excuse(status))),
        };
        out
    }

    /// A `WRITE4res`.
    async fn write(&self, location: Location, stability: Stability, data: Bytes) -> Bytes {
        let _turn = self.share.workers.acquire().await;
        let offset = self.offset;
        let lane = self.lane();
        let write = move || {
            let mut out = Writer::default();
            match location.write(offset, &data, stability) {
                Ok(verifier) => {
                    out.status(Ok(())).count(data.len()).u32(stability as u32).u64(verifier)
                }
                Err(status) => out.status(Err(lane.excuse(status))),
            };
            out.into_bytes()
        };
        self.lane().threads.run(write).await
    }
}
