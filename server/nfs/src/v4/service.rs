//! What all of NFSv4's calls share, and how changes to its state reach the disk.

use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use spiral_sys::lock;
use tokio::sync::Notify;
use tracing::info;

use super::callback::Callbacks;
use super::pool::Pool;
use super::recovery::{Records, Remembered};
use super::state::{Action, Route, State};
use crate::error::Error;
use crate::fs::Fs;
use crate::lanes::Lanes;
use crate::transport::Memory;

pub struct Service {
    pub(super) config: spiral_config::Nfs,
    pub(super) fs: Arc<Fs>,
    pub(super) lanes: Lanes,
    pub(super) memory: Arc<Memory>,
    pub(super) callbacks: Arc<Callbacks>,
    pub(super) deferred: Pool,
    /// The monitored hosts that held locks in the run before.
    pub hosts_to_notify: Vec<Route>,
    /// It is notified when a monitored host may get a lock that it waits for.
    pub unblocked: Notify,
    state: Arc<Mutex<State>>,
    /// It is held from taking the state's actions until they are on the disk.
    records: Mutex<Records>,
}

impl Service {
    pub fn open(
        config: &spiral_config::Nfs,
        fs: Arc<Fs>,
        lanes: Lanes,
        memory: Arc<Memory>,
    ) -> Result<Self, Error> {
        let (records, Remembered { clients: remembered, hosts, longest_lease }) =
            Records::open(&config.state_dir, config.lease.0)?;
        // An idle client notices a restart within one lease.
        let grace = longest_lease * 3 / 2;
        if !remembered.is_empty() {
            info!(
                "waiting up to {grace:?} for {} NFS clients to reclaim their opens and locks",
                remembered.len()
            );
        }
        let state =
            Arc::new(Mutex::new(State::new(Instant::now(), config.lease.0, remembered, grace)));
        Ok(Self {
            config: config.clone(),
            fs,
            lanes,
            memory,
            callbacks: Arc::new(Callbacks::new(state.clone())),
            deferred: Pool::default(),
            hosts_to_notify: hosts,
            unblocked: Notify::new(),
            state,
            records: Mutex::new(records),
        })
    }

    pub fn lose_connection(&self, id: u64) {
        if self.callbacks.forget(id) {
            self.lock().lose_connection(id);
        }
    }

    /// Ends leases and the grace period, and lets go of the files that need not or must not be kept.
    pub async fn keep_time(self: Arc<Self>) {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let service = self.clone();
            // It does not run among the calls, which may all be waiting for a volume.
            let tick = move || {
                let is_in_grace = service.is_in_grace();
                let can_reclaim =
                    !is_in_grace || service.fs.exports().all(|export| export.home.is_mounted());
                service.with_state(|state| state.tick(can_reclaim));
                let abandoned = service.lock().abandoned_files();
                service.fs.kept.give_up_removed(&abandoned);
                service.fs.kept.tend(&service.fs.exports().collect::<Vec<_>>());
            };
            drop(tokio::task::spawn_blocking(tick).await);
        }
    }

    pub fn is_in_grace(&self) -> bool {
        self.lock().is_in_grace()
    }

    /// Gives the state for work that leaves no action, or that [`Self::catch_up`] follows.
    pub(super) fn lock(&self) -> MutexGuard<'_, State> {
        self.callbacks.state()
    }

    /// Returns once stable storage agrees with the state as it is now.
    pub(super) async fn catch_up(self: &Arc<Self>) {
        let is_stored =
            self.records.try_lock().is_ok_and(|_records| lock(&self.state).actions.is_empty());
        if !is_stored {
            let service = self.clone();
            self.lanes.state().threads.run(move || service.with_state(|_| ())).await;
        }
    }

    /// Returns once stable storage agrees with the state that `work` saw, whichever thread changed that. It may block.
    pub fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let result = work(&mut self.lock());
        let records = lock(&self.records);
        let actions = std::mem::take(&mut lock(&self.state).actions);
        records.apply(&actions);
        for action in actions {
            match action {
                Action::CallBack(session) => {
                    drop(tokio::spawn(self.callbacks.clone().deliver(session)))
                }
                Action::Repeat(ticket) => self.deferred.wake(ticket),
                Action::Unblock => self.unblocked.notify_one(),
                Action::Remember(_) | Action::Monitor(..) | Action::Forget(_) => {}
            }
        }
        result
    }
}
