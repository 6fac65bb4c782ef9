//! Limits what may wait for one disk, so that a stalled one takes nothing from the others.

use std::sync::Arc;

use spiral_sys::budget::Budget;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Reads for pins and packets that may be under way at once.
const MAX_COLD_READS: usize = 64;
/// What the packets that wait may hold together.
const MAX_WAITING_BYTES: usize = 64 << 20;
/// Pins whose read-ahead has not finished.
const MAX_READ_AHEADS: usize = 65_536;

pub struct Backlog {
    pub cold_reads: Budget,
    waiting_bytes: Arc<Semaphore>,
    read_aheads: Arc<Semaphore>,
}

/// Dropping it gives the room back.
pub type Room = OwnedSemaphorePermit;

impl Default for Backlog {
    fn default() -> Self {
        Self {
            cold_reads: Budget::new(MAX_COLD_READS),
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
