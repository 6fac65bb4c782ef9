//! One connection to one redirector. Grants are good only while it lasts.

use std::collections::HashMap;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nbd_proto::control::{self, Reply, Request};
use socket2::{Domain, SockAddr, Socket, Type};
use spiral_sys::fds::Watched;
use spiral_sys::lock;
use tokio::io::Interest;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot, watch};

/// A redirector that has not answered for this long, though it is pinged, counts as dead.
const SILENCE: Duration = Duration::from_secs(5);

/// Resolves to the reply, or to an error when the session ends.
pub type Answer = oneshot::Receiver<Reply>;

type Pending = HashMap<u64, (oneshot::Sender<Reply>, Vec<OwnedSemaphorePermit>)>;

pub struct Session {
    socket: Watched,
    pub version: u16,
    pub threshold: u64,
    next_id: AtomicU64,
    /// `None` once the session has ended.
    pending: Mutex<Option<Pending>>,
    read_slots: Arc<Semaphore>,
    /// By device, so that the requests which wait for one volume leave room for the others'.
    volume_slots: Mutex<HashMap<u64, Arc<Semaphore>>>,
    ended: watch::Sender<bool>,
}

/// Takes back a request whose sending failed or was cancelled.
struct Unsent<'a>(&'a Session, u64);

impl Drop for Unsent<'_> {
    fn drop(&mut self) {
        lock(&self.0.pending).as_mut().map(|pending| pending.remove(&self.1));
    }
}

impl Session {
    pub async fn open(path: &Path, ports: &[u16]) -> io::Result<Self> {
        let socket = Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
        socket.connect(&SockAddr::unix(path)?)?;
        let mut session = Self {
            socket: Watched::new(socket, Interest::READABLE | Interest::WRITABLE)?,
            version: control::VERSION,
            threshold: 0,
            next_id: AtomicU64::new(0),
            pending: Mutex::new(Some(HashMap::new())),
            read_slots: Arc::new(Semaphore::new(control::MAX_IN_FLIGHT)),
            volume_slots: Mutex::default(),
            ended: watch::Sender::new(false),
        };
        session.threshold = loop {
            session
                .socket
                .send(&Request::Hello { version: session.version }.encode(0), &[])
                .await?;
            match session.next_reply(&mut [0; 256]).await?.1 {
                Reply::Hello { threshold, .. } => break threshold,
                Reply::Refused(_) if session.version > 1 => session.version -= 1,
                _ => return Err(io::Error::other("the redirector did not answer the greeting")),
            }
        };
        if session.version >= control::WIDE_VERSION {
            session.read_slots = Arc::new(Semaphore::new(control::MAX_IN_FLIGHT_WIDE));
        }
        for &port in ports {
            session.exchange(Request::Register { port }).await?;
        }
        Ok(session)
    }

    /// One request and its reply, for use before [`Self::listen`].
    pub async fn exchange(&self, request: Request) -> io::Result<Reply> {
        self.socket.send(&request.encode(0), &[]).await?;
        match self.next_reply(&mut vec![0; control::MAX_REPLY_BYTES]).await?.1 {
            Reply::Refused(why) => Err(io::Error::other(why)),
            reply => Ok(reply),
        }
    }

    /// Hands out replies until the redirector dies or falls silent, and returns the cause.
    pub async fn listen(&self) -> io::Error {
        let mut buffer = vec![0; control::MAX_REPLY_BYTES];
        loop {
            match self.next_reply(&mut buffer).await {
                Ok((id, reply)) => {
                    if let Some((asker, _slot)) =
                        lock(&self.pending).as_mut().and_then(|pending| pending.remove(&id))
                    {
                        drop(asker.send(reply));
                    }
                }
                Err(error) => return error,
            }
        }
    }

    /// Sends a request without waiting for its reply.
    pub async fn ask(&self, request: Request, fds: &[BorrowedFd<'_>]) -> Answer {
        self.ask_as(self.new_id(), request, fds).await
    }

    pub fn new_id(&self) -> u64 {
        self.next_id.fetch_add(1, Ordering::Relaxed)
    }

    pub async fn ask_as(&self, id: u64, request: Request, fds: &[BorrowedFd<'_>]) -> Answer {
        let is_read = matches!(
            request,
            Request::Read(_)
                | Request::Hold(_)
                | Request::Ahead(_)
                | Request::HoldRecords(_)
                | Request::Datagram(_)
        );
        let mut slot = Vec::new();
        if let Some(file) = fds.last().filter(|_| is_read) {
            let new = || Arc::new(Semaphore::new(control::MAX_IN_FLIGHT));
            let device = spiral_sys::budget::device_of(file);
            let of_volume = lock(&self.volume_slots).entry(device).or_insert_with(new).clone();
            slot.extend(of_volume.acquire_owned().await);
            slot.extend(self.read_slots.clone().acquire_owned().await);
        }
        let (sender, answer) = oneshot::channel();
        let registered = lock(&self.pending)
            .as_mut()
            .map(|pending| pending.insert(id, (sender, slot)))
            .is_some();
        let unsent = Unsent(self, id);
        if registered && self.socket.send(&request.encode(id), fds).await.is_ok() {
            std::mem::forget(unsent);
        }
        answer
    }

    pub fn end(&self) {
        self.ended.send_replace(true);
        lock(&self.pending).take();
        self.read_slots.close();
        // Wakes any request that waits for room, and tells a stalled redirector to cancel ours.
        let _: Result<(), _> =
            rustix::net::shutdown(self.socket.get_ref(), rustix::net::Shutdown::Both);
    }

    pub fn has_ended(&self) -> bool {
        *self.ended.borrow()
    }

    pub async fn until_ended(&self) {
        drop(self.ended.subscribe().wait_for(|ended| *ended).await);
    }

    async fn next_reply(&self, buffer: &mut [u8]) -> io::Result<(u64, Reply)> {
        match tokio::time::timeout(SILENCE, self.socket.receive(buffer)).await {
            Ok(Ok((0, _))) => Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the redirector closed the connection",
            )),
            Ok(received) => Ok(Reply::decode(&buffer[..received?.0])?),
            Err(_) => {
                Err(io::Error::new(io::ErrorKind::TimedOut, "the redirector does not answer"))
            }
        }
    }
}
