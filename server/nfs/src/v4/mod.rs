//! NFSv4.0 (RFC 7530) and 4.1 (RFC 8881), over TCP.
//!
//! `request` decodes a COMPOUND and `execution` steps through it. `files`, `opening`, `clients`, `deferred` and `pathless`
//! carry out its operations, on the file-system layer and on `state`.

pub mod attributes;
mod callback;
mod clients;
mod deferred;
mod execution;
mod facts;
mod files;
mod location;
mod opening;
mod pathless;
mod recovery;
pub mod request;
pub mod state;

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant, SystemTime};

use spiral_sys::budget::Turn;
use spiral_sys::lock;
use tracing::info;

use self::callback::BackLinks;
use self::deferred::Pool;
use self::execution::{Execution, Pause};
use self::recovery::Records;
use self::request::Compound;
use self::state::{Action, State};
use crate::Error;
use crate::fs::Caller;
use crate::lanes::Lane;
use crate::server::Server;
use crate::transport::tcp::{Link, MAX_IO_BYTES};
use crate::xdr::Writer;

pub const MAX_OPERATIONS: u32 = 128;
/// Room for eight whole READs.
pub const MAX_REPLY_BYTES: u32 = 8 * MAX_IO_BYTES + (64 << 10);

pub struct Service {
    state: Mutex<State>,
    /// Held from taking the state's actions until they are on the disk.
    records: Mutex<Records>,
    back_links: BackLinks,
    deferred: Pool,
    /// In seconds since 1970.
    started: i64,
}

impl Service {
    pub fn open(config: &spiral_host::Nfs) -> Result<Self, Error> {
        let (records, remembered, longest_lease) =
            Records::open(&config.state_dir, config.lease.0)?;
        // An idle client notices a restart within one lease.
        let grace = longest_lease * 3 / 2;
        if !remembered.is_empty() {
            info!(
                "waiting up to {grace:?} for {} NFSv4 clients to reclaim their opens and locks",
                remembered.len()
            );
        }
        Ok(Self {
            state: Mutex::new(State::new(Instant::now(), config.lease.0, remembered, grace)),
            records: Mutex::new(records),
            back_links: BackLinks::default(),
            deferred: Pool::default(),
            started: SystemTime::UNIX_EPOCH
                .elapsed()
                .map_or(0, |time| time.as_secs().cast_signed()),
        })
    }

    pub fn lose_connection(&self, id: u64) {
        if self.back_links.remove(id) {
            self.lock().lose_connection(id);
        }
    }

    /// For work that leaves no action.
    fn lock(&self) -> MutexGuard<'_, State> {
        let mut state = lock(&self.state);
        state.at(Instant::now());
        state
    }
}

/// Runs a COMPOUND, whose call was `bytes` long. It must be run to its end.
pub async fn answer(
    server: &Arc<Server>,
    link: &Arc<Link>,
    caller: Caller,
    compound: Compound,
    bytes: usize,
    lane: Lane,
    admitted: Option<Turn>,
) -> Writer {
    let lane = Arc::new(lane);
    let mut run = Box::new(Execution::new(
        server.clone(),
        link.clone(),
        caller,
        compound,
        bytes,
        lane.clone(),
    ));
    while !run.is_done() {
        let thread = lane.thread(admitted.as_ref()).await;
        // Its session must still see it, and that is done where no volume is waited for.
        run.is_shed = thread.is_none();
        let thread = match thread {
            Some(thread) => thread,
            None => server.lanes.state().threads.turn().await,
        };
        let pause;
        (pause, run) = thread.run(move || (run.advance(), run)).await;
        match pause {
            Some(Pause::Read(reading)) => {
                run.conclude_read(&reading, link.snapshot(&reading).await)
            }
            Some(Pause::Deferred(number, accepted)) => {
                let proved = callback::prove(server, &accepted.way).await;
                run.conclude_deferred(number, accepted, proved);
            }
            None => {}
        }
    }
    run.finish()
}

/// Ends leases and the grace period.
pub async fn keep_time(server: Arc<Server>) {
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        let server = server.clone();
        // Not among the calls, which may all be waiting for a volume.
        let tick = move || {
            let is_in_grace = server.v4.lock().is_in_grace();
            let can_reclaim =
                !is_in_grace || server.fs.exports().all(|export| export.home.is_mounted());
            with_state(&server, |state| state.tick(can_reclaim));
        };
        drop(tokio::task::spawn_blocking(tick).await);
    }
}

/// Returns once stable storage agrees with the state that `work` saw, whichever thread changed that. It may block.
fn with_state<T>(server: &Arc<Server>, work: impl FnOnce(&mut State) -> T) -> T {
    let result = work(&mut server.v4.lock());
    let records = lock(&server.v4.records);
    let actions = std::mem::take(&mut lock(&server.v4.state).actions);
    records.apply(&actions);
    for action in actions {
        match action {
            Action::CallBack(session) => {
                drop(tokio::spawn(callback::deliver(server.clone(), session)))
            }
            Action::Repeat(ticket) => server.v4.deferred.wake(ticket),
            Action::Remember(_) | Action::Forget(_) => {}
        }
    }
    result
}
