//! A file server's listening sockets, which it inherits from its predecessor or opens, and keeps for its successor.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::net::{AddressFamily, SocketType};
use spiral_sys::lock;
use tokio::net::TcpListener;

/// How long the predecessor and the supervisor may take to close their copies of a socket.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);
const RELEASE_INTERVAL: Duration = Duration::from_millis(2);

/// The sockets of one process. Clones share them.
#[derive(Clone)]
pub struct Ports(Arc<Mutex<Sockets>>);

struct Sockets {
    /// The predecessor's sockets that nobody has asked for yet.
    inherited: Vec<Inherited>,
    /// A copy of each socket in use.
    in_use: Vec<OwnedFd>,
}

struct Inherited {
    socket: OwnedFd,
    kind: SocketType,
    address: SocketAddr,
}

impl Ports {
    pub fn new(inherited: Vec<OwnedFd>) -> Self {
        let inherited = inherited.into_iter().filter_map(Inherited::inspect).collect();
        Self(Arc::new(Mutex::new(Sockets { inherited, in_use: Vec::new() })))
    }

    /// As [`spiral_daemon::listen`], but with the predecessor's socket if there is one. It may block.
    pub fn listen(&self, address: SocketAddr) -> io::Result<TcpListener> {
        let open = || Ok(spiral_daemon::listen(address)?.into_std()?.into());
        let listener = std::net::TcpListener::from(self.get(SocketType::STREAM, address, open)?);
        listener.set_nonblocking(true)?;
        TcpListener::from_std(listener)
    }

    /// The predecessor's socket for this address, or else the one that `open` makes. It may block.
    pub fn get(
        &self,
        kind: SocketType,
        address: SocketAddr,
        open: impl Fn() -> io::Result<OwnedFd>,
    ) -> io::Result<OwnedFd> {
        let address = as_bound(address);
        let is_same = |old: &mut Inherited| old.kind == kind && old.address == address;
        let inherited = lock(&self.0).inherited.extract_if(.., is_same).next();
        match inherited {
            Some(old) => Ok(old.socket),
            None => self.open_in_place(kind, address.port(), open),
        }
    }

    /// Keeps a socket open for the successor. Call it once the socket is served.
    pub fn keep(&self, socket: impl AsFd) -> io::Result<()> {
        let copy = socket.as_fd().try_clone_to_owned()?;
        lock(&self.0).in_use.push(copy);
        Ok(())
    }

    /// Closes the predecessor's ports that this server does not have.
    pub fn close_unused(&self) {
        lock(&self.0).inherited.clear();
    }

    /// Gives up the sockets that were kept.
    pub fn take(&self) -> Vec<OwnedFd> {
        std::mem::take(&mut lock(&self.0).in_use)
    }

    /// An inherited socket with the same port and a wider or narrower address is in the way, and is closed.
    fn open_in_place(
        &self,
        kind: SocketType,
        port: u16,
        open: impl Fn() -> io::Result<OwnedFd>,
    ) -> io::Result<OwnedFd> {
        let mut deadline = Instant::now();
        loop {
            let error = match open() {
                Err(error) if error.kind() == io::ErrorKind::AddrInUse => error,
                result => return result,
            };
            let is_in_the_way =
                |old: &mut Inherited| old.kind == kind && old.address.port() == port;
            if lock(&self.0).inherited.extract_if(.., is_in_the_way).count() > 0 {
                deadline = Instant::now() + RELEASE_TIMEOUT;
            }
            if Instant::now() >= deadline {
                return Err(error);
            }
            std::thread::sleep(RELEASE_INTERVAL);
        }
    }
}

impl Inherited {
    fn inspect(socket: OwnedFd) -> Option<Self> {
        let kind = rustix::net::sockopt::socket_type(&socket).ok()?;
        let address = rustix::net::getsockname(&socket).ok()?.try_into().ok()?;
        Some(Self { socket, kind, address })
    }
}

/// The address that a socket for this one really has. On a host without IPv6, `[::]` stands for `0.0.0.0`.
fn as_bound(address: SocketAddr) -> SocketAddr {
    let lacks_ipv6 =
        || rustix::net::socket(AddressFamily::INET6, SocketType::STREAM, None).is_err();
    if address.ip().is_unspecified() && lacks_ipv6() {
        (Ipv4Addr::UNSPECIFIED, address.port()).into()
    } else {
        address
    }
}
