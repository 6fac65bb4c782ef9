//! How every daemon starts and stops.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use tokio::net::{TcpListener, TcpSocket};
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};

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

/// Runs a file server on all processors: calls `begin`, and keeps what that returns until SIGINT or SIGTERM.
pub fn serve<T, E: From<io::Error>>(begin: impl FnOnce(&Runtime) -> Result<T, E>) -> Result<(), E> {
    start();
    let runtime = tokio::runtime::Builder::new_multi_thread().enable_all().build()?;
    let mut stop = runtime.block_on(async { StopSignals::new() })?;
    // SIGHUP asks for a reload, so it must not end a server that has nothing to reload.
    let _hangups = runtime.block_on(async { signal(SignalKind::hangup()) })?;
    let result = begin(&runtime).map(|_running| runtime.block_on(stop.next()));
    // A thread may be stuck on a volume whose node is away.
    runtime.shutdown_background();
    result
}

/// SIGINT and SIGTERM. From its creation on, neither kills the process.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn new() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    pub async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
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
        tracing::warn!("cannot accept a connection: {error}");
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
}
