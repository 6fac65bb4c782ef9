//! The control socket, on Tokio.

use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;
use std::sync::Arc;

use socket2::{Domain, SockAddr, Socket, Type};
use spiral_sys::fds::{self, Watched};
use spiral_tp_core::{Greeting, SILENCE};
use tokio::io::Interest;
use tokio::runtime::Handle;

pub type Session = spiral_tp_core::Session<Link>;

pub struct Link {
    socket: Arc<Watched>,
    /// A hold may be dropped on any thread.
    runtime: Handle,
}

/// Connects to the redirector, and registers the ports.
pub async fn open_session(path: &Path, ports: &[u16]) -> io::Result<Session> {
    let socket = Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
    socket.connect(&SockAddr::unix(path)?)?;
    let socket = Arc::new(Watched::new(socket, Interest::READABLE)?);
    let link = Link { socket, runtime: Handle::current() };
    Session::open(link, Greeting { ports, closes_first: false, lends: true }).await
}

impl spiral_tp_core::Link for Link {
    async fn send(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        self.socket.send(message, descriptors).await
    }

    fn try_send(&self, message: &[u8], descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
        fds::send(self.socket.get_ref(), message, descriptors)
    }

    fn post(&self, message: Vec<u8>) {
        if self.try_send(&message, &[]).is_err() {
            let socket = self.socket.clone();
            self.runtime.spawn(async move { drop(socket.send(&message, &[]).await) });
        }
    }

    async fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
        let received = tokio::time::timeout(SILENCE, self.socket.receive(buffer)).await;
        let silent = |_| io::Error::new(io::ErrorKind::TimedOut, "the redirector does not answer");
        Ok(received.map_err(silent)??.0)
    }

    fn shut_down(&self) {
        let _: Result<(), _> =
            rustix::net::shutdown(self.socket.get_ref(), rustix::net::Shutdown::Both);
    }
}
