//! One process's connection to one redirector. Grants are good only while it lasts.

use std::collections::HashMap;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nbd_proto::control::{MAX_IN_FLIGHT, MAX_REPLY_BYTES, Reply, Request, TRIM_VERSION};
use rustix::fs::MemfdFlags;
use socket2::{Domain, SockAddr, Socket, Type};
use spiral_sys::{fds, lock, uninterrupted};

use crate::own::{Inherited, Own};

/// A redirector that has not answered for this long, though it is pinged, counts as dead.
const SILENCE: Duration = Duration::from_secs(5);
/// The file is one hole, so it takes no memory however many processes have one.
const ZEROS_BYTES: u64 = nbd_proto::control::MAX_WINDOW_BYTES as u64;

pub static DESCRIPTORS: [Inherited; 2] = [Inherited::new(), Inherited::new()];

pub struct Session {
    socket: Own,
    /// As long as any window.
    pub zeros: Own,
    pub threshold: u64,
    next_id: AtomicU64,
    /// `None` once the session has ended.
    pending: Mutex<Option<HashMap<u64, SyncSender<Reply>>>>,
}

impl Session {
    pub fn open(path: &Path) -> io::Result<Arc<Self>> {
        let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
        socket.set_read_timeout(Some(SILENCE))?;
        socket.set_write_timeout(Some(SILENCE))?;
        socket.connect(&SockAddr::unix(path)?)?;
        let socket = Own::new(socket, &DESCRIPTORS[0])?;
        let exchange = |request: Request| {
            send(&socket, &request.encode(0), &[]).and_then(|()| receive(&socket, &mut [0; 256]))
        };
        let (_, Reply::Hello { threshold, .. }) =
            exchange(Request::Hello { version: TRIM_VERSION })?
        else {
            return Err(io::ErrorKind::Unsupported.into());
        };
        exchange(Request::CloseFirst)?;
        let zeros = rustix::fs::memfd_create("spiral-placeholders", MemfdFlags::CLOEXEC)?;
        rustix::fs::ftruncate(&zeros, ZEROS_BYTES)?;
        let (zeros, pending) =
            (Own::new(zeros, &DESCRIPTORS[1])?, Mutex::new(Some(HashMap::new())));
        let session =
            Arc::new(Self { socket, zeros, threshold, next_id: AtomicU64::new(1), pending });
        let listener = session.clone();
        crate::spawn(move || listener.listen()).map(|()| session)
    }

    /// Returns the request's id, and where its reply will come unless the session ends.
    pub fn ask(&self, request: &Request, fds: &[BorrowedFd<'_>]) -> (u64, Receiver<Reply>) {
        let (id, (sender, answer)) = (self.next_id.fetch_add(1, Relaxed), mpsc::sync_channel(1));
        let is_open =
            lock(&self.pending).as_mut().map(|pending| pending.insert(id, sender)).is_some();
        if is_open && send(&self.socket, &request.encode(id), fds).is_err() {
            self.end();
        }
        (id, answer)
    }

    pub fn call(&self, request: &Request, fds: &[BorrowedFd<'_>]) -> Option<Reply> {
        self.ask(request, fds).1.recv().ok()
    }

    /// Whether more holds could keep the redirector from reading the pings.
    pub fn is_busy(&self) -> bool {
        lock(&self.pending).as_ref().is_some_and(|pending| pending.len() >= MAX_IN_FLIGHT * 3 / 4)
    }

    pub fn has_ended(&self) -> bool {
        lock(&self.pending).is_none()
    }

    pub fn end(&self) {
        lock(&self.pending).take();
        drop(
            self.socket
                .get()
                .map(|socket| rustix::net::shutdown(socket, rustix::net::Shutdown::Both)),
        );
    }

    fn listen(&self) {
        let mut buffer = vec![0; MAX_REPLY_BYTES];
        while let Ok((id, reply)) = receive(&self.socket, &mut buffer) {
            let asker = lock(&self.pending).as_mut().and_then(|pending| pending.remove(&id));
            drop(asker.map(|asker| asker.send(reply)));
        }
        self.end();
    }
}

fn send(socket: &Own, message: &[u8], fds: &[BorrowedFd<'_>]) -> io::Result<()> {
    uninterrupted(|| fds::send(socket.get()?, message, fds))
}

fn receive(socket: &Own, buffer: &mut [u8]) -> io::Result<(u64, Reply)> {
    let (len, _) = uninterrupted(|| fds::receive(socket.get()?, buffer))?;
    Ok(Reply::decode(&buffer[..len])?)
}
