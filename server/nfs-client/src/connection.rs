//! RPC over one TCP connection, in both directions.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use spiral_nfs_proto::record::{Records, frame};
use spiral_nfs_proto::rpc::{self, Message};
use spiral_nfs_proto::xdr::{Reader, Writer};
use spiral_sys::identity::User;
use spiral_sys::lock;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufWriter};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::task::AbortHandle;
use tokio::time::timeout;

use crate::callbacks::Callbacks;
use crate::{Error, Result};

pub const MAX_IO_BYTES: u32 = 1 << 20;
pub const MAX_RECORD_BYTES: u32 = MAX_IO_BYTES + (16 << 10);
const COMPOUND: [u32; 3] = [100_003, 4, 1];
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// A connection on which a reply is due, and nothing comes for this long, is given up.
const SILENCE: Duration = Duration::from_secs(60);
/// Answers to callbacks pile up only if the server does not read.
const MAX_QUEUED: usize = 1024;
/// Those that Linux's client uses.
const PRIVILEGED_PORTS: std::ops::RangeInclusive<u16> = 665..=1023;

pub struct Connection {
    user: User,
    outbox: mpsc::Sender<Writer>,
    incoming: Arc<Incoming>,
    next_xid: AtomicU32,
    task: AbortHandle,
    /// The server has declined an asynchronous request on it.
    pub is_plain: AtomicBool,
}

#[derive(Default)]
struct Incoming {
    awaited: Mutex<HashMap<u32, oneshot::Sender<Option<Reader>>>>,
    bytes: AtomicU64,
}

impl Connection {
    pub async fn open(
        server: SocketAddr,
        user: User,
        callbacks: Arc<Callbacks>,
    ) -> io::Result<Self> {
        let stream = timeout(CONNECT_TIMEOUT, connect(server)).await??;
        stream.set_nodelay(true)?;
        let (input, output) = stream.into_split();
        let (outbox, queued) = mpsc::channel(MAX_QUEUED);
        let incoming = Arc::<Incoming>::default();
        let reading = read(input, incoming.clone(), callbacks, outbox.clone());
        let task = tokio::spawn(async move {
            tokio::select! {
                _ = reading => {}
                _ = write(output, queued) => {}
            }
        });
        let next_xid = AtomicU32::new((spiral_sys::random_u128()? >> 96) as u32);
        Ok(Self {
            user,
            outbox,
            incoming,
            next_xid,
            task: task.abort_handle(),
            is_plain: false.into(),
        })
    }

    /// Makes a COMPOUND call. `None` if the connection ends first.
    pub async fn call(&self, arguments: Writer) -> Option<Result<Reader>> {
        let xid = self.next_xid.fetch_add(1, Relaxed);
        let (sender, mut answer) = oneshot::channel();
        lock(&self.incoming.awaited).insert(xid, sender);
        let mut message = rpc::call(xid, COMPOUND, Some(&self.user));
        message.append(arguments);
        self.outbox.send(message).await.ok()?;
        loop {
            let before = self.incoming.bytes.load(Relaxed);
            tokio::select! {
                biased;
                results = &mut answer => return Some(results.ok()?.ok_or(Error::NotTaken)),
                () = self.ended() => return None,
                () = tokio::time::sleep(SILENCE) => {}
            }
            if self.incoming.bytes.load(Relaxed) == before {
                self.end();
            }
        }
    }

    pub fn has_ended(&self) -> bool {
        self.outbox.is_closed()
    }

    pub async fn ended(&self) {
        self.outbox.closed().await;
    }

    pub fn end(&self) {
        self.task.abort();
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.end();
    }
}

/// From a privileged port if this process may have one, since most exports ask for that.
async fn connect(server: SocketAddr) -> io::Result<TcpStream> {
    let from = async |port: u16| {
        let (socket, any) = match server {
            SocketAddr::V4(_) => {
                (TcpSocket::new_v4()?, SocketAddr::from((Ipv4Addr::UNSPECIFIED, port)))
            }
            SocketAddr::V6(_) => (TcpSocket::new_v6()?, (Ipv6Addr::UNSPECIFIED, port).into()),
        };
        socket.set_reuseaddr(true)?;
        socket.bind(any)?;
        socket.connect(server).await
    };
    let skipped = usize::try_from(spiral_sys::random_u128()? % 1024).unwrap_or(0);
    for port in PRIVILEGED_PORTS.cycle().skip(skipped).take(PRIVILEGED_PORTS.len()) {
        match from(port).await {
            Err(error)
                if matches!(
                    error.kind(),
                    io::ErrorKind::AddrInUse | io::ErrorKind::AddrNotAvailable
                ) => {}
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => break,
            result => return result,
        }
    }
    from(0).await
}

async fn read(
    mut input: OwnedReadHalf,
    incoming: Arc<Incoming>,
    callbacks: Arc<Callbacks>,
    outbox: mpsc::Sender<Writer>,
) -> Option<()> {
    let mut records = Records::new(MAX_RECORD_BYTES as usize);
    loop {
        let Some(record) = records.take().ok()? else {
            let len = input.read_buf(records.input()).await.ok().filter(|len| *len > 0)?;
            incoming.bytes.fetch_add(len as u64, Relaxed);
            continue;
        };
        match Message::decode(record) {
            Message::Reply(xid, results) => {
                drop(lock(&incoming.awaited).remove(&xid).map(|caller| caller.send(results)))
            }
            Message::Call(call) => {
                let xid = call.xid;
                let (results, delivery) = callbacks.answer(call);
                // The answer frees the request's slot on the server, so it must go ahead of that slot's next request.
                let queued = outbox.send(rpc::reply(xid, results)).await;
                delivery.into_iter().for_each(|(waiter, results)| drop(waiter.send(results)));
                queued.ok()?;
            }
            Message::Refused(xid, why) => outbox.send(rpc::reply(xid, Err(why))).await.ok()?,
            Message::Noise => return None,
        }
    }
}

async fn write(output: OwnedWriteHalf, mut queued: mpsc::Receiver<Writer>) -> io::Result<()> {
    let mut output = BufWriter::new(output);
    while let Some(message) = queued.recv().await {
        for part in frame(message).into_parts(|own| own, |blob| blob) {
            output.write_all(&part).await?;
        }
        if queued.is_empty() {
            output.flush().await?;
        }
    }
    Ok(())
}
