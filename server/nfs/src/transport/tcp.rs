//! RPC over TCP. A connection's calls run at once, each in its own task, and are answered as they finish.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use spiral_daemon::Shutdown;
use spiral_daemon::logging::RateLimit;
use spiral_nfs_proto::record::{Records, TooLong};
use spiral_nfs_proto::rpc::{self, Message, Refusal};
use spiral_tp::{Part, Peer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;
use tracing::{debug, warn};

use super::call::{Ends, Programs, Transport};
use super::connection::{Connection, Outgoing};
use super::memory::Reserved;
use crate::limits::MAX_RECORD_BYTES;
use crate::xdr::Writer;

/// Past this many, a connection is not read until a reply has gone out. Stalled lanes hold a share each.
const MAX_CALLS: usize = 512;
/// How long the next whole call may take to arrive. Clients reconnect when they need to.
const IDLE_TIMEOUT: Duration = Duration::from_secs(360);
/// A client whose reset was lost, or that has vanished, would keep its place until then. Probes find that out sooner.
const PROBES: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(30)).with_interval(Duration::from_secs(10));
/// A client that no export names is told so, but can hold little, and not for long.
const MAX_STRANGERS: usize = 16;
const STRANGER_LIFETIME: Duration = Duration::from_secs(10);
/// How long the xid of a record that is too long is waited for.
const XID_TIMEOUT: Duration = Duration::from_millis(500);

/// The connections that all listeners together may have.
pub struct Slots {
    clients: Semaphore,
    strangers: Semaphore,
}

impl Slots {
    pub fn new(max_connections: usize) -> Self {
        let [clients, strangers] =
            [max_connections.min(Semaphore::MAX_PERMITS), MAX_STRANGERS].map(Semaphore::new);
        Self { clients, strangers }
    }
}

pub async fn accept(
    server: Arc<impl Programs>,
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
                spiral_daemon::pause_after(error).await;
                continue;
            }
        };
        let ends = Ends::new(client, local.ip(), is_portmapper);
        tokio::spawn(admit(server.clone(), stream, ends, slots.clone(), shutdown.clone()));
    }
}

async fn admit(
    server: Arc<impl Programs>,
    stream: TcpStream,
    ends: Ends,
    slots: Arc<Slots>,
    shutdown: Shutdown,
) {
    static LOG: RateLimit = RateLimit::new();
    let is_known = server.knows(ends.client.ip()).await;
    let Ok(_slot) = if is_known { &slots.clients } else { &slots.strangers }.try_acquire() else {
        if is_known {
            LOG.run(|| warn!("{}: refused, because nfs.max_connections is reached", ends.client));
        }
        return;
    };
    let served = serve(server, stream, ends, shutdown);
    let ended = if is_known {
        served.await
    } else {
        timeout(STRANGER_LIFETIME, served).await.unwrap_or(Ok(()))
    };
    if let Err(error) = ended {
        debug!("{}: {error}", ends.client);
    }
}

async fn serve(
    server: Arc<impl Programs>,
    stream: TcpStream,
    ends: Ends,
    shutdown: Shutdown,
) -> io::Result<()> {
    SockRef::from(&stream).set_tcp_keepalive(&PROBES)?;
    let config = server.config();
    let mut sender =
        spiral_tp::Connection::new(stream, server.client().cloned(), config.send_timeout.0);
    let programs = server.clone();
    let on_end = move |id| programs.lose_connection(id);
    let (connection, queued) =
        Connection::new(sender.peer(), config.threshold.0, server.memory().clone(), on_end);
    let reading = async {
        tokio::select! {
            ended = read(&server, connection, ends) => ended,
            () = shutdown.requested() => Ok(()),
        }
    };
    // Writing goes on after the reading has ended, until the last call is answered.
    let ended = tokio::try_join!(reading, write(&mut sender, queued));
    sender.close().await;
    ended.map(drop)
}

async fn read(
    server: &Arc<impl Programs>,
    connection: Arc<Connection>,
    ends: Ends,
) -> io::Result<()> {
    let mut records = Records::new(MAX_RECORD_BYTES as usize);
    let calls = Arc::new(Semaphore::new(MAX_CALLS));
    loop {
        let slot = calls.clone().acquire_owned().await.ok();
        let record = match timeout(IDLE_TIMEOUT, next_record(&connection.peer, &mut records))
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
                    connection
                        .send(rpc::reply(*xid, Err(Refusal::GarbageArguments)), Default::default())
                });
                return Ok(());
            }
        };
        let memory = server.memory().for_call(record.len()).await;
        match Message::decode(record) {
            Message::Call(call) => {
                let server = server.clone();
                let connection = connection.clone();
                tokio::spawn(async move {
                    let xid = call.xid;
                    let mut reserved = Reserved::default();
                    let results = server
                        .answer(ends, &mut Transport::Tcp(&connection, &mut reserved), call)
                        .await;
                    drop(memory);
                    if let Some(results) = results.transpose() {
                        connection.send(rpc::reply(xid, results), (slot, reserved));
                    }
                });
            }
            Message::Refused(xid, why) => {
                connection.send(rpc::reply(xid, Err(why)), (slot, Reserved::default()))
            }
            Message::Reply(xid, results) => connection.handle_reply(xid, results),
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
    sender: &mut spiral_tp::Connection,
    mut queued: mpsc::UnboundedReceiver<Outgoing>,
) -> io::Result<()> {
    /// Small replies that are ready together go out in one write.
    const BATCH_BYTES: usize = 64 << 10;
    loop {
        let mut next = tokio::select! {
            biased;
            next = queued.recv() => next,
            error = sender.idle() => return Err(error),
        };
        let mut batch = Writer::default();
        let mut held = Vec::new();
        while let Some(Outgoing(record, its)) = next {
            batch.append(record);
            held.push(its);
            next = (batch.size() < BATCH_BYTES).then(|| queued.try_recv().ok()).flatten();
        }
        if held.is_empty() {
            return Ok(());
        }
        sender.send_parts(batch.into_parts(Part::Literal, Part::Snapshot)).await?;
    }
}
