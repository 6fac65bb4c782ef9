//! Bounds the memory of calls and replies in flight over TCP.
//!
//! Calls and replies have separate pools, so that calls that wait for room to answer cannot use it all up.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use spiral_sys::budget::{self, Turn};
use spiral_sys::lock;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::lanes::LaneId;

const CALL_BYTES: usize = 256 << 20;
const REPLY_BYTES: usize = 512 << 20;
const REPLY_BYTES_PER_SHARE: usize = 32 << 20;
/// How many calls of one share are carried out at once.
const CALLS_PER_SHARE: usize = 128;
/// Up to this size, the limit on a connection's calls is bound enough.
const SMALL_BYTES: u32 = 4096;

pub struct Memory {
    calls: Arc<Semaphore>,
    replies: Arc<Semaphore>,
}

/// A connection's parts, or a UDP port's.
#[derive(Default)]
pub struct Shares(Mutex<HashMap<LaneId, Arc<Share>>>);

/// One connection's part, for the calls of one lane.
pub struct Share {
    calls: budget::Budget,
    replies: Arc<Semaphore>,
    /// One reply at a time needs nothing from the pool, so clients that stop reading only slow the others.
    own: Arc<Semaphore>,
}

/// Dropping it gives the memory back.
pub type Reserved = [Option<OwnedSemaphorePermit>; 2];

impl Default for Memory {
    fn default() -> Self {
        Self {
            calls: Arc::new(Semaphore::new(CALL_BYTES)),
            replies: Arc::new(Semaphore::new(REPLY_BYTES)),
        }
    }
}

impl Default for Share {
    fn default() -> Self {
        Self {
            calls: budget::Budget::new(CALLS_PER_SHARE),
            replies: Arc::new(Semaphore::new(REPLY_BYTES_PER_SHARE)),
            own: Arc::new(Semaphore::new(1)),
        }
    }
}

impl Shares {
    pub fn of(&self, lane: LaneId) -> Arc<Share> {
        lock(&self.0).entry(lane).or_default().clone()
    }
}

impl Memory {
    /// Waits for memory for a reply, and for the call's turn. `None` if the share's earlier calls are stalled.
    pub async fn admit(&self, share: &Share, bytes: u32) -> Option<(Reserved, Turn)> {
        let wait = async { (self.for_reply(share, bytes).await, share.calls.turn().await) };
        share.calls.unless_stalled(wait).await
    }

    pub async fn for_call(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let bytes = u32::try_from(bytes).ok().filter(|bytes| *bytes > SMALL_BYTES)?;
        self.calls.clone().acquire_many_owned(bytes).await.ok()
    }

    /// Takes memory for a call's data that outlasts its reply, if there is any now.
    pub fn try_for_call(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.calls.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
    }

    pub async fn for_reply(&self, share: &Share, bytes: u32) -> Reserved {
        if bytes <= SMALL_BYTES {
            return Reserved::default();
        }
        let of_share = share.replies.clone().acquire_many_owned(bytes).await.ok();
        let of_pool = tokio::select! {
            biased;
            permit = self.replies.clone().acquire_many_owned(bytes) => permit,
            permit = share.own.clone().acquire_owned() => permit,
        };
        [of_share, of_pool.ok()]
    }
}
