//! The asynchronous requests that are under way.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use spiral_sys::lock;
use tokio::sync::{Notify, Semaphore};

use super::state::Ticket;
use crate::lanes::LaneId;

#[derive(Default)]
pub struct Pool {
    /// Each lane has its own, so that a dead volume's requests take no other's place.
    shares: Mutex<HashMap<LaneId, Arc<Share>>>,
    /// Wakes each request whose callback is unanswered.
    pub held: Mutex<HashMap<Ticket, Arc<Notify>>>,
}

pub struct Share {
    /// Requests that are acknowledged and not yet done.
    pub queue: Arc<Semaphore>,
    pub workers: Semaphore,
}

impl Pool {
    pub fn share(&self, lane: LaneId, config: &spiral_config::Nfs) -> Arc<Share> {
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
