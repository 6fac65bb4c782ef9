//! Bounds the memory of calls and replies in flight over TCP.
//!
//! Calls and replies have separate pools, so that calls that wait for room to answer cannot use it all up.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

const CALL_BYTES: usize = 256 << 20;
const REPLY_BYTES: usize = 512 << 20;
const REPLY_BYTES_PER_CONNECTION: usize = 32 << 20;
/// Up to this size, the limit on a connection's calls is bound enough.
const SMALL_BYTES: u32 = 4096;

pub struct Budget {
    calls: Arc<Semaphore>,
    replies: Arc<Semaphore>,
}

/// One connection's part.
pub struct Share {
    replies: Arc<Semaphore>,
    /// One reply at a time needs nothing from the pool, so clients that stop reading only slow the others.
    own: Arc<Semaphore>,
}

/// Dropping it gives the memory back.
pub type Reserved = [Option<OwnedSemaphorePermit>; 2];

impl Default for Budget {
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
            replies: Arc::new(Semaphore::new(REPLY_BYTES_PER_CONNECTION)),
            own: Arc::new(Semaphore::new(1)),
        }
    }
}

impl Budget {
    pub async fn for_call(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        let bytes = u32::try_from(bytes).ok().filter(|bytes| *bytes > SMALL_BYTES)?;
        self.calls.clone().acquire_many_owned(bytes).await.ok()
    }

    /// For a call's data that outlasts its reply.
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
