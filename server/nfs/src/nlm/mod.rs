//! NLM, version 4: the locks of NFSv3's clients. They lie in NFSv4's table, so each version sees the other's.

mod dial;
mod monitor;
mod request;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spiral_daemon::logging::RateLimit;
use spiral_nfs_proto::names::program;
use spiral_nfs_proto::rpc::{Call, Refusal};
use spiral_nfs_proto::v3::nlm::{self, status};
use spiral_sys::budget::Turn;
use tokio::sync::Semaphore;
use tracing::warn;

use self::dial::{Delivery, Outgoing};
use self::request::MAX_OPAQUE_BYTES;
pub use self::request::Request;
use crate::fs::{Caller, Fs};
use crate::lanes::{Lane, Lanes};
use crate::status::{Outcome, Status};
use crate::v4::Service;
use crate::v4::state::{Denied, Grant, Notice, Route, State};
use crate::xdr::{Reader, Writer};

/// How often a reclaim looks whether its volume is back.
const RECLAIM_INTERVAL: Duration = Duration::from_millis(250);
/// Further results of one-way calls are dropped, and their clients call again.
const MAX_RESULTS_UNDER_WAY: usize = 256;

pub struct LockManager {
    fs: Arc<Fs>,
    lanes: Lanes,
    service: Arc<Service>,
    /// NSM's number for this run of the server.
    run: u32,
    results_under_way: Arc<Semaphore>,
}

/// A status, and the lock that is in the way of a `TEST`.
type Verdict = (u32, Option<Denied>);

impl LockManager {
    pub fn new(fs: Arc<Fs>, lanes: Lanes, service: Arc<Service>) -> Self {
        let results_under_way = Arc::new(Semaphore::new(MAX_RESULTS_UNDER_WAY));
        Self { fs, lanes, service, run: monitor::number_this_run(), results_under_way }
    }

    /// Giving a lock up waits for no volume.
    pub fn lane_of(&self, request: &Request) -> Lane {
        match request.number {
            nlm::TEST | nlm::LOCK => self.lanes.of_handle(&self.fs, &request.subject.file),
            _ => self.lanes.state(),
        }
    }

    /// Returns the results. `admitted` is the call's turn on its connection.
    pub async fn answer(
        self: &Arc<Self>,
        caller: Caller,
        request: Request,
        is_udp: bool,
        admitted: Option<Turn>,
    ) -> Writer {
        let request = Arc::new(request);
        let lane = self.lane_of(&request);
        let verdict = loop {
            let manager = self.clone();
            let caller = caller.clone();
            let shared = request.clone();
            let verdict = match lane.thread(admitted.as_ref()).await {
                Some(thread) => thread.run(move || manager.decide(&caller, &shared, is_udp)).await,
                None => Err(Status::Delay),
            };
            match verdict.map_err(|status| lane.excuse(status)) {
                // Linux gives a lock up for good if its reclaim gets any other answer than a grant.
                Err(Status::Delay)
                    if request.is_reclaim && admitted.is_some() && self.service.is_in_grace() =>
                {
                    tokio::time::sleep(RECLAIM_INTERVAL).await
                }
                verdict => break verdict.unwrap_or_else(|status| (explain(status), None)),
            }
        };
        let results = encode(&request.cookie, verdict);
        if !request.is_one_way {
            return results;
        }
        if self.fs.knows(caller.address.ip())
            && let Ok(place) = self.results_under_way.clone().try_acquire_owned()
        {
            let outgoing = one_way(request.number + nlm::RES, results.into_bytes());
            tokio::spawn(async move {
                (dial::call(request.subject.host.route, is_udp, &outgoing).await, place)
            });
        }
        Writer::default()
    }

    /// `GRANTED_RES`, a client's answer to a grant that was sent one way.
    pub async fn hear_of_grant(&self, caller: &Caller, mut call: Call) -> Result<Writer, Refusal> {
        let id = Reader(call.arguments.bytes(MAX_OPAQUE_BYTES)?).u64()?;
        if call.arguments.u32()? == status::DENIED && self.fs.admit(caller.address).is_ok() {
            self.take_back(id, caller.address.ip()).await;
        }
        Ok(Writer::default())
    }

    /// Gives the hosts the locks that they wait for, as those become free.
    pub async fn keep_granting(self: Arc<Self>) {
        loop {
            self.service.unblocked.notified().await;
            for grant in self.change(State::grant_blocked).await {
                tokio::spawn(self.clone().deliver(grant));
            }
        }
    }

    /// It may block.
    fn decide(&self, caller: &Caller, request: &Request, is_udp: bool) -> Outcome<Verdict> {
        let Request { subject, is_reclaim, .. } = request;
        if request.overflows {
            return Err(Status::FBig);
        }
        if matches!(request.number, nlm::TEST | nlm::LOCK) {
            // flock(2) takes either kind of lock on a file that is open in either way.
            let file = self.fs.resolve(caller, &subject.file)?;
            file.check_open(true, false, true).or_else(|_| file.check_open(false, true, true))?;
        } else {
            self.fs.check_port(caller.address, &subject.file)?;
        }
        let notice =
            Notice { spelled: request.spelled.clone(), is_udp, is_one_way: request.is_one_way };
        let notice = Some(notice).filter(|_| subject.lock.waits && !is_reclaim);
        let refusal = if notice.is_some() { status::BLOCKED } else { status::DENIED };
        self.service.with_state(|state| {
            match request.number {
                nlm::TEST => {
                    if let Some(denied) = state.test_host_lock(subject)? {
                        return Ok((status::DENIED, Some(denied)));
                    }
                }
                nlm::LOCK if state.lock_for_host(subject, *is_reclaim, notice)? => {}
                nlm::LOCK => return Ok((refusal, None)),
                nlm::CANCEL => state.cancel_for_host(subject),
                _ => state.unlock_for_host(subject)?,
            }
            Ok((status::GRANTED, None))
        })
    }

    /// If it is unknown whether the host has heard, it keeps the lock, and finds that out when it asks again.
    async fn deliver(self: Arc<Self>, Grant { id, route, exclusive, notice }: Grant) {
        let mut arguments = Writer::default();
        arguments.bytes(id.to_be_bytes()).bool(exclusive).raw(&notice.spelled);
        let outgoing = match notice.is_one_way {
            true => one_way(nlm::GRANTED + nlm::MSG, arguments.into_bytes()),
            false => {
                Outgoing { is_one_way: false, ..one_way(nlm::GRANTED, arguments.into_bytes()) }
            }
        };
        let is_refused = match dial::call(route, notice.is_udp, &outgoing).await {
            Delivery::Failed => {
                report_unreachable(route);
                true
            }
            Delivery::Answered { mut results, was_resent: false } => {
                results.bytes(MAX_OPAQUE_BYTES).and_then(|_cookie| results.u32())
                    == Ok(status::DENIED)
            }
            Delivery::Answered { .. } | Delivery::Sent => false,
        };
        if is_refused {
            self.take_back(id, route.client).await;
        }
    }

    async fn take_back(&self, id: u64, address: IpAddr) {
        self.change(move |state| state.take_back(id, address)).await;
    }

    async fn change<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut State) -> T + Send + 'static,
    ) -> T {
        let service = self.service.clone();
        self.lanes.state().threads.run(move || service.with_state(work)).await
    }
}

fn report_unreachable(Route { client, .. }: Route) {
    static LOG: RateLimit = RateLimit::new();
    LOG.run(|| warn!("cannot tell {client} that a lock is free, so it must ask again; let this server reach its port 111 and lockd's"));
}

fn one_way(number: u32, arguments: Bytes) -> Outgoing {
    Outgoing { procedure: [program::NLM, nlm::VERSION, number], arguments, is_one_way: true }
}

fn explain(status: Status) -> u32 {
    match status {
        Status::Grace | Status::Delay => status::DENIED_GRACE_PERIOD,
        Status::NoGrace | Status::ReclaimBad => status::DENIED,
        Status::Resource => status::DENIED_NOLOCKS,
        Status::Stale | Status::BadHandle => status::STALE_FH,
        Status::FBig => status::FBIG,
        _ => status::FAILED,
    }
}

fn encode(cookie: &[u8], (status, holder): Verdict) -> Writer {
    let mut out = Writer::default();
    out.bytes(cookie).u32(status);
    if let Some(Denied { range, exclusive, owner, .. }) = holder {
        // An owner of NFSv4's has no number.
        let number = <[u8; 4]>::try_from(&owner[..]).map_or(0, u32::from_be_bytes);
        let len = if range.last >= i64::MAX.cast_unsigned() { 0 } else { range.length() };
        out.bool(exclusive).u32(number).bytes([]).u64(range.first).u64(len);
    }
    out
}
