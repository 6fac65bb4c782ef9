//! The control socket, with calls that block.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::Arc;

use nbd_proto::control::MAX_WINDOW_BYTES;
use pollster::block_on;
use rustix::fs::MemfdFlags;
use socket2::{Domain, SockAddr, Socket, Type};
use spiral_sys::{fds, uninterrupted};
use spiral_tp_core::{Greeting, SILENCE};

use crate::own::{Inherited, Own};

/// The control socket and the file of zeros, for a forked child to close.
pub static DESCRIPTORS: [Inherited; 2] = [Inherited::new(), Inherited::new()];

pub type Session = spiral_tp_core::Session<Link>;

pub struct Link {
    socket: Own,
    /// It is as long as any window, and one hole, so it takes no memory however many processes have one.
    pub zeros: Own,
}

/// Connects to the redirector, and starts the thread that takes its replies.
pub fn open_session(path: &Path) -> io::Result<Arc<Session>> {
    let socket = Socket::new(Domain::UNIX, Type::SEQPACKET, None)?;
    socket.set_read_timeout(Some(SILENCE))?;
    socket.set_write_timeout(Some(SILENCE))?;
    socket.connect(&SockAddr::unix(path)?)?;
    let socket = Own::new(socket, &DESCRIPTORS[0])?;
    let zeros = rustix::fs::memfd_create("spiral-placeholders", MemfdFlags::CLOEXEC)?;
    rustix::fs::ftruncate(&zeros, MAX_WINDOW_BYTES.into())?;
    let link = Link { socket, zeros: Own::new(zeros, &DESCRIPTORS[1])? };
    let greeting = Greeting { ports: &[], closes_first: true, lends: false };
    let session = Arc::new(block_on(Session::open(link, greeting))?);
    let listener = session.clone();
    crate::spawn(move || drop(block_on(listener.listen())))?;
    Ok(session)
}

impl spiral_tp_core::Link for Link {
    async fn send(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        self.try_send(message, descriptors)
    }

    /// Any failure is final. It may mean that the program has closed the socket.
    fn try_send(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        uninterrupted(|| fds::send(self.socket.get()?, message, descriptors))
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn post(&self, message: Vec<u8>) {
        if self.try_send(&message, &[]).is_err() {
            self.shut_down();
        }
    }

    async fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(uninterrupted(|| fds::receive(self.socket.get()?, buffer))?.0)
    }

    fn shut_down(&self) {
        if let Ok(socket) = self.socket.get() {
            let _: Result<(), _> = rustix::net::shutdown(socket, rustix::net::Shutdown::Both);
        }
    }
}
