//! Limits what may wait for one disk, so that a stalled one takes nothing from the others.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// What the packets that wait may hold together.
const MAX_WAITING_BYTES: usize = 64 << 20;
/// How many pins may be waiting to be read ahead or hashed.
const MAX_READ_AHEADS: usize = 65_536;

pub struct Backlog {
    waiting_bytes: Arc<Semaphore>,
    read_aheads: Arc<Semaphore>,
}

/// A job's place in the backlog. Dropping it gives the room back.
pub type Room = OwnedSemaphorePermit;

impl Default for Backlog {
    fn default() -> Self {
        Self {
            waiting_bytes: Arc::new(Semaphore::new(MAX_WAITING_BYTES)),
            read_aheads: Arc::new(Semaphore::new(MAX_READ_AHEADS)),
        }
    }
}

impl Backlog {
    pub fn room_for_packet(&self, bytes: usize) -> Option<Room> {
        self.waiting_bytes.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
    }

    pub fn room_for_read_ahead(&self) -> Option<Room> {
        self.read_aheads.clone().try_acquire_owned().ok()
    }
}
