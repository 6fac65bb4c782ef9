//! How every daemon starts, logs and stops.

pub mod denials;
pub mod logging;
pub mod output;
pub mod trace;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::BorrowedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net as unix;
use std::time::Duration;

use tokio::net::{TcpListener, TcpSocket};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::watch;
use tracing::{info, warn};

/// All crates are released together.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The environment variable in which a supervisor gives its process id. A daemon stops if that process is killed.
pub const SUPERVISOR_VARIABLE: &str = "SPIRAL_SUPERVISOR";

/// Logs to standard error at the level in `SPIRAL_LOG`, and turns any panic into an abort: a daemon
/// with one thread gone would hang its peers, while a dead one is noticed and restarted.
pub fn start() {
    let level = std::env::var("SPIRAL_LOG")
        .ok()
        .and_then(|level| level.parse().ok())
        .unwrap_or(tracing::Level::INFO);
    let logger =
        tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(level).with_target(false);
    // A closed standard error must not stop a daemon.
    drop(logger.log_internal_errors(false).try_init());
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));
}

/// Tells the service manager, if there is one, that the daemon is at work.
pub fn notify_ready() {
    if let Err(error) = notify("READY=1", &[]) {
        warn!("cannot tell the service manager that this daemon is ready: {error}");
    }
}

/// Sends the service manager, if there is one, a message as in sd_notify(3).
pub fn notify(message: &str, descriptors: &[BorrowedFd<'_>]) -> io::Result<()> {
    let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Ok(()) };
    let address = match name.as_bytes().strip_prefix(b"@") {
        Some(name) => unix::SocketAddr::from_abstract_name(name)?,
        None => unix::SocketAddr::from_pathname(&name)?,
    };
    let socket = unix::UnixDatagram::unbound()?;
    socket.connect_addr(&address)?;
    spiral_sys::fds::send(&socket, message.as_bytes(), descriptors)
}

/// SIGINT and SIGTERM. From its creation on, neither kills the process, and nor does SIGHUP.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn new() -> io::Result<Self> {
        // A handler stays in place when its listener is dropped.
        drop(signal(SignalKind::hangup())?);
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }

    /// Waits until the transfers under way have `ended`, for at most `limit` or until another signal.
    pub async fn drain(&mut self, limit: Duration, ended: impl Future<Output = ()>) {
        info!("stopping once the transfers under way have ended; a second signal stops at once");
        tokio::select! {
            () = self.next() => {}
            result = tokio::time::timeout(limit, ended) => {
                result.unwrap_or_else(|_| warn!("some transfers have not ended within drain_timeout, and are cut short"));
            }
        }
    }
}

/// The shutdown signal, which each listener and connection of a file server holds. It stops when none is left.
#[derive(Clone)]
pub struct Shutdown(watch::Receiver<bool>);

impl Shutdown {
    /// Returns the first, and a future that gives the signal and then waits until all are dropped.
    pub fn new() -> (Self, impl Future<Output = ()>) {
        let (sender, receiver) = watch::channel(false);
        (Self(receiver), async move {
            sender.send_replace(true);
            sender.closed().await;
        })
    }

    pub fn is_requested(&self) -> bool {
        *self.0.borrow()
    }

    /// Returns when no new work is to be taken.
    pub async fn requested(&self) {
        drop(self.0.clone().wait_for(|is_requested| *is_requested).await);
    }
}

/// Listens on `address`. `[::]` takes both families, or IPv4 alone on a host without IPv6.
pub fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    const BACKLOG: u32 = 4096;
    let (socket, address) = match address {
        SocketAddr::V4(_) => (TcpSocket::new_v4()?, address),
        SocketAddr::V6(_) => match TcpSocket::new_v6() {
            Ok(socket) => {
                rustix::net::sockopt::set_ipv6_v6only(&socket, false)?;
                (socket, address)
            }
            Err(_) if address.ip().is_unspecified() => {
                (TcpSocket::new_v4()?, (Ipv4Addr::UNSPECIFIED, address.port()).into())
            }
            Err(error) => return Err(error),
        },
    };
    socket.set_reuseaddr(true)?;
    socket.set_nodelay(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

/// Rides out a failed `accept`, which mostly means that descriptors are short for the moment.
pub async fn pause_after(error: io::Error) {
    if error.kind() != io::ErrorKind::ConnectionAborted {
        warn!("cannot accept a connection: {error}");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}
