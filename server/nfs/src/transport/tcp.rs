//! RPC over TCP. A connection's calls run at once, each in its own task, and are answered as they finish.

use std::collections::HashMap;
use std::io;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use spiral_host::daemon::{self, Shutdown};
use spiral_host::logging::RateLimit;
use spiral_nfs_proto::record::{Records, TooLong, frame};
use spiral_nfs_proto::rpc::{self, Message, Refusal};
use spiral_sys::lock;
use spiral_tp::{Connection, Part, Peer, Snapshot};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::timeout;
use tracing::{debug, warn};

use super::Transport;
use super::budget::{Reserved, Shares};
use crate::fs::Reading;
use crate::lanes::LaneId;
use crate::server::{Ends, Server};
use crate::status::Outcome;
use crate::xdr::{Reader, Writer};

pub const MAX_IO_BYTES: u32 = 1 << 20;
pub const MAX_RECORD_BYTES: u32 = MAX_IO_BYTES + (16 << 10);
/// Past this many, a connection is not read until a reply has gone out. Stalled lanes hold a share each.
const MAX_CALLS: usize = 512;
/// For the next whole call to arrive. Clients reconnect when they need to.
const IDLE_TIMEOUT: Duration = Duration::from_secs(360);
/// A client that no export names is told so, but can hold little, and not for long.
const MAX_STRANGERS: usize = 16;
const STRANGER_LIFETIME: Duration = Duration::from_secs(10);
/// How long the xid of a record that is too long is waited for.
const XID_TIMEOUT: Duration = Duration::from_millis(500);

/// One connection, as its calls see it.
pub struct Link {
    pub id: u64,
    server: Arc<Server>,
    peer: Peer,
    /// The server's own calls that await their replies, by xid.
    callbacks: Mutex<HashMap<u32, OnReply>>,
    pub(super) shares: Shares,
    outbox: mpsc::UnboundedSender<Outgoing>,
}

/// Takes a reply's results, or `None` if the call was not carried out. It runs before the next record is read.
type OnReply = Box<dyn FnOnce(Option<Reader>) + Send>;

/// A call of the server's. Dropping it ends the wait for its reply.
pub struct Awaited {
    link: Weak<Link>,
    xid: u32,
}

/// A record, and what it holds until it is written. The slots bound the queue.
struct Outgoing(Writer, (Option<OwnedSemaphorePermit>, Reserved));

/// The connections that all listeners together may have.
pub struct Slots {
    clients: Arc<Semaphore>,
    strangers: Arc<Semaphore>,
}

impl Slots {
    pub fn new(max_connections: usize) -> Self {
        let [clients, strangers] = [max_connections.min(Semaphore::MAX_PERMITS), MAX_STRANGERS]
            .map(|count| Arc::new(Semaphore::new(count)));
        Self { clients, strangers }
    }
}

impl Link {
    pub async fn snapshot(&self, reading: &Reading) -> Outcome<Snapshot> {
        Ok(self
            .peer
            .snapshot(
                reading.file.clone(),
                reading.offset,
                reading.len,
                self.server.config.threshold.0,
            )
            .await?)
    }

    /// Waits until there is memory for a message with this many bytes of data.
    pub async fn reserve(&self, lane: LaneId, bytes: u32) -> Reserved {
        self.server.budget.for_reply(&self.shares.of(lane), bytes).await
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
        Awaited { link: Arc::downgrade(self), xid }
    }

    fn send(&self, message: Writer, held: (Option<OwnedSemaphorePermit>, Reserved)) {
        // If the connection is gone, the client will call again on another.
        drop(self.outbox.send(Outgoing(frame(message), held)));
    }
}

impl Drop for Awaited {
    fn drop(&mut self) {
        if let Some(link) = self.link.upgrade() {
            lock(&link.callbacks).remove(&self.xid);
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.server.v4.lose_connection(self.id);
    }
}

pub async fn accept(
    server: Arc<Server>,
    listener: TcpListener,
    slots: Arc<Slots>,
    is_portmapper: bool,
    shutdown: Shutdown,
) {
    loop {
        let accepted = tokio::select! {
            biased;
            () = shutdown.requested() => return,
            accepted = listener.accept() => accepted,
        };
        let accepted =
            accepted.and_then(|(stream, client)| Ok((stream.local_addr()?, stream, client)));
        let (local, stream, client) = match accepted {
            Ok(accepted) => accepted,
            Err(error) => {
                daemon::pause_after(error).await;
                continue;
            }
        };
        let (ends, is_known) =
            (Ends::new(client, local.ip(), is_portmapper), server.fs.knows(client.ip()));
        let Ok(slot) =
            if is_known { &slots.clients } else { &slots.strangers }.clone().try_acquire_owned()
        else {
            static LOG: RateLimit = RateLimit::new();
            is_known.then(|| {
                LOG.run(|| {
                    warn!("{}: refused, because nfs.max_connections is reached", ends.client)
                })
            });
            continue;
        };
        let served = serve(server.clone(), stream, ends, shutdown.clone());
        tokio::spawn(async move {
            let ended = if is_known {
                served.await
            } else {
                timeout(STRANGER_LIFETIME, served).await.unwrap_or(Ok(()))
            };
            if let Err(error) = ended {
                debug!("{}: {error}", ends.client);
            }
            drop(slot);
        });
    }
}

async fn serve(
    server: Arc<Server>,
    stream: TcpStream,
    ends: Ends,
    shutdown: Shutdown,
) -> io::Result<()> {
    static NEXT_ID: AtomicU64 = AtomicU64::new(0);
    let mut connection =
        Connection::new(stream, server.client.clone(), server.config.send_timeout.0);
    let (outbox, queued) = mpsc::unbounded_channel();
    let (id, (shares, callbacks)) = (NEXT_ID.fetch_add(1, Relaxed), Default::default());
    let link = Arc::new(Link {
        id,
        server: server.clone(),
        peer: connection.peer(),
        callbacks,
        shares,
        outbox,
    });
    let reading = async {
        tokio::select! {
            ended = read(&server, link, ends) => ended,
            () = shutdown.requested() => Ok(()),
        }
    };
    // Writing goes on after the reading has ended, until the last call is answered.
    let ended = tokio::try_join!(reading, write(&mut connection, queued));
    connection.close().await;
    ended.map(drop)
}

async fn read(server: &Arc<Server>, link: Arc<Link>, ends: Ends) -> io::Result<()> {
    let (mut records, calls) =
        (Records::new(MAX_RECORD_BYTES as usize), Arc::new(Semaphore::new(MAX_CALLS)));
    loop {
        let slot = calls.clone().acquire_owned().await.ok();
        let record = match timeout(IDLE_TIMEOUT, next_record(&link.peer, &mut records))
            .await
            .unwrap_or(Ok(None))?
        {
            None => return Ok(()),
            Some(Ok(record)) => record,
            Some(Err(TooLong { xid })) => {
                static LOG: RateLimit = RateLimit::new();
                LOG.run(|| {
                    warn!(
                        "{}: disconnected for a call of more than {MAX_RECORD_BYTES} bytes",
                        ends.client
                    )
                });
                xid.inspect(|xid| {
                    link.send(rpc::reply(*xid, Err(Refusal::GarbageArguments)), Default::default())
                });
                return Ok(());
            }
        };
        let memory = server.budget.for_call(record.len()).await;
        match Message::decode(record) {
            Message::Call(call) => {
                let (server, link) = (server.clone(), link.clone());
                tokio::spawn(async move {
                    let (xid, mut reserved) = (call.xid, Reserved::default());
                    let results =
                        server.answer(ends, &mut Transport::Tcp(&link, &mut reserved), call).await;
                    drop(memory);
                    if let Some(results) = results.transpose() {
                        link.send(rpc::reply(xid, results), (slot, reserved));
                    }
                });
            }
            Message::Refused(xid, why) => {
                link.send(rpc::reply(xid, Err(why)), (slot, Reserved::default()))
            }
            Message::Reply(xid, results) => {
                let on_reply = lock(&link.callbacks).remove(&xid);
                on_reply.into_iter().for_each(|on_reply| on_reply(results.clone()));
            }
            // Whatever this stream is, it is not RPC.
            Message::Noise => return Ok(()),
        }
    }
}

/// `None` is the end of the stream.
async fn next_record(
    peer: &Peer,
    records: &mut Records,
) -> io::Result<Option<Result<bytes::Bytes, TooLong>>> {
    loop {
        match records.take().transpose() {
            Some(Err(TooLong { xid: None }))
                if matches!(
                    timeout(XID_TIMEOUT, peer.read(records.input())).await,
                    Ok(Ok(1..))
                ) => {}
            None if peer.read(records.input()).await? > 0 => {}
            taken => return Ok(taken),
        }
    }
}

async fn write(
    connection: &mut Connection,
    mut queued: mpsc::UnboundedReceiver<Outgoing>,
) -> io::Result<()> {
    /// Small replies that are ready together go out in one write.
    const BATCH_BYTES: usize = 64 << 10;
    loop {
        let mut next = tokio::select! {
            biased;
            next = queued.recv() => next,
            error = connection.idle() => return Err(error),
        };
        let (mut batch, mut held) = (Writer::default(), Vec::new());
        while let Some(Outgoing(record, its)) = next {
            batch.append(record);
            held.push(its);
            next = (batch.size() < BATCH_BYTES).then(|| queued.try_recv().ok()).flatten();
        }
        if held.is_empty() {
            return Ok(());
        }
        connection.send_parts(batch.into_parts(Part::Literal, Part::Snapshot)).await?;
    }
}
