//! ASYNC_READ and ASYNC_WRITE: checked and acknowledged at once, done by a bounded pool, and reported by callback.
//!
//! A request holds its slot until its callback is answered. If it comes again meanwhile, only the callback is
//! repeated: a write's with the first result, and a read's with the bytes as they are then.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use spiral_nfs_proto::extension::{ASYNC_READ, ASYNC_WRITE};
use spiral_sys::lock;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore};

use super::callback;
use super::execution::Execution;
use super::location::{Location, View};
use super::request::{Deferred, Transfer};
use super::state::{File, READ, Ticket, WRITE, Way};
use crate::fs::{Caller, Reading, Stability};
use crate::lanes::{Lane, LaneId};
use crate::server::Server;
use crate::status::{Outcome, Status};
use crate::transport::Reserved;
use crate::transport::tcp::{Awaited, Link, MAX_IO_BYTES};
use crate::xdr::{WriteResults, Writer};

/// All of a callback but its data, with the longest credential.
const ENVELOPE_BYTES: u32 = 1024;
const MAX_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Pool {
    /// Each lane has its own, so that a dead volume's requests take no other's place.
    shares: Mutex<HashMap<LaneId, Arc<Share>>>,
    /// Wakes each request whose callback is unanswered.
    held: Mutex<HashMap<Ticket, Arc<Notify>>>,
}

struct Share {
    /// Requests that are acknowledged and not yet done.
    queue: Arc<Semaphore>,
    workers: Semaphore,
}

/// A request that has passed its checks, and has a place in the queue.
pub struct Accepted {
    pub way: Way,
    job: Job,
    work: Work,
    place_in_queue: OwnedSemaphorePermit,
    /// A server that is stopping waits for this.
    link: Arc<Link>,
}

struct Job {
    server: Arc<Server>,
    share: Arc<Share>,
    caller: Caller,
    file: File,
    ticket: Ticket,
    request_id: u64,
    offset: u64,
    /// For the client to answer or ask again.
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

impl Pool {
    fn share(&self, lane: LaneId, config: &spiral_host::Nfs) -> Arc<Share> {
        let new = || Share {
            queue: Semaphore::new(config.async_queue.get().into()).into(),
            workers: Semaphore::new(config.async_workers.get().into()),
        };
        lock(&self.shares).entry(lane).or_insert_with(|| new().into()).clone()
    }

    pub fn wake(&self, ticket: Ticket) {
        lock(&self.held).get(&ticket).inspect(|wake| wake.notify_one());
    }
}

impl Execution {
    pub fn accept(&self, request: Deferred) -> Outcome<Accepted> {
        let ticket = self.slot.ok_or(Status::OpNotInSession)?.0.ticket();
        if !self.is_done() {
            return Err(Status::NotOnlyOp);
        }
        let (server, location) = (self.server.clone(), self.location()?);
        let way = server.v4.lock().way_back(ticket)?;
        let work = match request.transfer {
            Transfer::Read(count) => {
                let count = count.min(MAX_IO_BYTES).min((way.max_bytes - ENVELOPE_BYTES) & !3);
                self.check_io(request.state_id, READ)?;
                Work::Read(count, location.read(request.offset, count)?)
            }
            Transfer::Write(stability, data) => {
                self.check_io(request.state_id, WRITE)?;
                location.check_open(false, true, true)?;
                // The data keeps its whole call in memory.
                let memory = server.budget.try_for_call(self.call_bytes()).ok_or(Status::Delay)?;
                Work::Write(location.clone(), stability, data, memory)
            }
        };
        let lane = server.lanes.of_handle(&server.fs, &location.handle());
        let share = server.v4.deferred.share(lane.id, &server.config);
        let place_in_queue = share.queue.clone().try_acquire_owned().map_err(|_| Status::Delay)?;
        let job = Job {
            time_limit: request.timeout.min(MAX_TIMEOUT) + server.config.lease.0,
            server,
            share,
            caller: self.caller.clone(),
            file: location.handle(),
            ticket,
            request_id: request.id,
            offset: request.offset,
            wake: Arc::default(),
        };
        Ok(Accepted { way, job, work, place_in_queue, link: self.link.clone() })
    }
}

impl Accepted {
    /// Its slot must be held.
    pub fn start(self) {
        let Self { job, work, place_in_queue, link, .. } = self;
        lock(&job.server.v4.deferred.held).insert(job.ticket, job.wake.clone());
        tokio::spawn(async move {
            let (report, reading) = match work {
                Work::Read(count, reading) => (Report::Read(count), Some(reading)),
                Work::Write(location, stability, data, _memory) => {
                    (Report::Written(job.write(location, stability, data).await), None)
                }
            };
            let awaited = job.call_back(&report, reading, None).await;
            drop((place_in_queue, link));
            job.await_answer(&report, awaited).await;
            lock(&job.server.v4.deferred.held).remove(&job.ticket);
        });
    }
}

impl Job {
    fn lane(&self) -> Lane {
        self.server.lanes.of_handle(&self.server.fs, &self.file)
    }

    async fn await_answer(&self, report: &Report, mut awaited: Option<Awaited>) {
        let is_held = || self.server.v4.lock().is_held(self.ticket);
        while is_held() {
            if tokio::time::timeout(self.time_limit, self.wake.notified()).await.is_err() {
                // Nobody knows now whether the client's slot took the call, so neither slot can be used again.
                let session = self.ticket.session;
                self.server
                    .on_disk_thread(&self.server.lanes.state(), move |server| {
                        super::with_state(server, |state| state.destroy_session(session)).is_ok()
                    })
                    .await;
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
        let find_way = || self.server.v4.lock().way_back(self.ticket).ok();
        loop {
            let Some((link, way)) =
                find_way().and_then(|way| Some((self.server.v4.back_links.of(&way)?, way)))
            else {
                return earlier;
            };
            let (mut operation, mut reserved) = (Writer::default(), Reserved::default());
            match report {
                Report::Written(results) => {
                    operation.u32(ASYNC_WRITE).u64(self.request_id).raw(results)
                }
                Report::Read(count) => {
                    reserved = link.reserve(self.lane().id, *count).await;
                    operation
                        .u32(ASYNC_READ)
                        .u64(self.request_id)
                        .append(self.read(&link, *count, reading.take()).await)
                }
            };
            // This callback will do for all resends so far.
            self.wake.notify_one();
            self.wake.notified().await;
            if !self.server.v4.lock().is_held(self.ticket) {
                return None;
            }
            // Pins are good for one connection only.
            if find_way().is_some_and(|now| now.channel == way.channel) {
                let (server, ticket) = (self.server.clone(), self.ticket);
                let message = |xid| callback::compound(xid, &way, Some(ticket), operation);
                return Some(link.begin_call(earlier, message, reserved, move |results| {
                    if results.and_then(callback::was_taken) == Some(true) {
                        server.v4.lock().end_held(ticket);
                        server.v4.deferred.wake(ticket);
                    }
                }));
            }
        }
    }

    /// A `READ4res`.
    async fn read(&self, link: &Link, count: u32, reading: Option<Reading>) -> Writer {
        let _turn = self.share.workers.acquire().await;
        let mut out = Writer::default();
        let taken = async {
            let (caller, file, offset) = (self.caller.clone(), self.file.clone(), self.offset);
            let again = move |server: &Arc<Server>| {
                View { fs: &server.fs, caller: &caller }.resolve(&file)?.read(offset, count)
            };
            let reading = match reading {
                Some(reading) => reading,
                None => self.server.on_disk_thread(&self.lane(), again).await?,
            };
            link.snapshot(&reading)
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
        let write = move |_: &Arc<Server>| {
            let mut out = Writer::default();
            match location.write(offset, &data, stability) {
                Ok(verifier) => {
                    out.status(Ok(())).count(data.len()).u32(stability as u32).u64(verifier)
                }
                Err(status) => out.status(Err(lane.excuse(status))),
            };
            out.into_bytes()
        };
        self.server.on_disk_thread(&self.lane(), write).await
    }
}
