//! One TCP connection, as its calls see it: the way for their replies, and for the server's own calls.

use std::collections::HashMap;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use spiral_nfs_proto::record::frame;
use spiral_sys::lock;
use spiral_tp::{Peer, Snapshot};
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::time::timeout;

use super::memory::{Memory, Reserved, Shares};
use crate::fs::Reading;
use crate::lanes::LaneId;
use crate::status::Outcome;
use crate::xdr::{Reader, Writer};

pub struct Connection {
    pub id: u64,
    pub(super) peer: Peer,
    /// Shorter READs go the ordinary way.
    threshold: u64,
    pub(super) memory: Arc<Memory>,
    /// The server's own calls that await their replies, by xid.
    callbacks: Mutex<HashMap<u32, OnReply>>,
    pub(super) shares: Shares,
    outbox: mpsc::UnboundedSender<Outgoing>,
    /// It is given the id as the connection is dropped.
    on_end: Box<dyn Fn(u64) + Send + Sync>,
}

/// Takes a reply's results, or `None` if the call was not carried out. It runs before the next record is read.
type OnReply = Box<dyn FnOnce(Option<Reader>) + Send>;

/// A call of the server's. Dropping it ends the wait for its reply.
pub struct Awaited {
    connection: Weak<Connection>,
    xid: u32,
}

/// A record, and what it holds until it is written. The slots bound the queue.
pub(super) struct Outgoing(pub Writer, pub (Option<OwnedSemaphorePermit>, Reserved));

impl Connection {
    /// Also returns the records to write.
    pub(super) fn new(
        peer: Peer,
        threshold: u64,
        memory: Arc<Memory>,
        on_end: impl Fn(u64) + Send + Sync + 'static,
    ) -> (Arc<Self>, mpsc::UnboundedReceiver<Outgoing>) {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let (outbox, queued) = mpsc::unbounded_channel();
        let connection = Self {
            id: NEXT_ID.fetch_add(1, Relaxed),
            peer,
            threshold,
            memory,
            callbacks: Mutex::default(),
            shares: Shares::default(),
            outbox,
            on_end: Box::new(on_end),
        };
        (Arc::new(connection), queued)
    }

    pub async fn snapshot(&self, reading: &Reading) -> Outcome<Snapshot> {
        Ok(self
            .peer
            .snapshot(reading.file.clone(), reading.offset, reading.len, self.threshold)
            .await?)
    }

    /// Waits until there is memory for a message with this many bytes of data.
    pub async fn reserve(&self, lane: LaneId, bytes: u32) -> Reserved {
        self.memory.for_reply(&self.shares.of(lane), bytes).await
    }

    /// Calls the client with the message for an xid. Returns the results, if it was carried out in time.
    pub async fn call(
        self: &Arc<Self>,
        time_limit: Duration,
        message: impl FnOnce(u32) -> Writer,
    ) -> Option<Reader> {
        let (sender, answer) = oneshot::channel();
        let _awaited = self
            .begin_call(None, message, Reserved::default(), |results| drop(sender.send(results)));
        timeout(time_limit, answer).await.ok()?.ok()?
    }

    /// The same, without the wait. A call that repeats an `earlier` one keeps its xid.
    pub fn begin_call(
        self: &Arc<Self>,
        earlier: Option<Awaited>,
        message: impl FnOnce(u32) -> Writer,
        reserved: Reserved,
        on_reply: impl FnOnce(Option<Reader>) + Send + 'static,
    ) -> Awaited {
        static NEXT_XID: AtomicU32 = AtomicU32::new(1);
        let xid = earlier.map_or_else(|| NEXT_XID.fetch_add(1, Relaxed), |earlier| earlier.xid);
        lock(&self.callbacks).insert(xid, Box::new(on_reply));
        self.send(message(xid), (None, reserved));
        Awaited { connection: Arc::downgrade(self), xid }
    }

    /// Passes on the client's reply to a call of the server's.
    pub(super) fn handle_reply(&self, xid: u32, results: Option<Reader>) {
        let on_reply = lock(&self.callbacks).remove(&xid);
        if let Some(on_reply) = on_reply {
            on_reply(results);
        }
    }

    pub(super) fn send(&self, message: Writer, held: (Option<OwnedSemaphorePermit>, Reserved)) {
        // If the connection is gone, the client will call again on another.
        drop(self.outbox.send(Outgoing(frame(message), held)));
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        if let Some(connection) = self.connection.upgrade() {
            lock(&connection.callbacks).remove(&self.xid);
        }
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        (self.on_end)(self.id);
    }
}
