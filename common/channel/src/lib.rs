//! The authenticated connection between a server and a node: its credentials, how it is opened, and how a tunnel's
//! frames move over it.

pub mod credentials;
mod dial;
mod frames;
mod ratchet;
mod stream;

use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;

pub use dial::{Channel, DialError, Dialer, Tunnel, fetch_offer, ping};
pub use frames::{Outbox, read_available};
pub use ratchet::KeyRatchet;
pub use stream::TlsStream;

/// A short message waits behind no more than this in its socket.
const MAX_UNSENT_BYTES: u32 = 384 << 10;

/// Makes TCP give up on a silent peer within about ten seconds, and send small messages at once.
pub fn tune(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES)?;
    socket.set_tcp_keepalive(
        &TcpKeepalive::new()
            .with_time(Duration::from_secs(5))
            .with_interval(Duration::from_secs(1)),
    )?;
    socket.set_tcp_user_timeout(Some(Duration::from_secs(10)))
}

/// Gives a socket that has yet to connect, or a listener, another congestion control than BBR.
///
/// An operator chooses that for far clients. Between a server and its nodes it only sets a timer for each packet. If the host
/// allows nothing else, it stays.
pub fn avoid_pacing(socket: &impl AsFd) {
    let socket = SockRef::from(socket);
    if socket.tcp_congestion().is_ok_and(|name| name.starts_with(b"bbr")) {
        drop(socket.set_tcp_congestion(b"cubic").or_else(|_| socket.set_tcp_congestion(b"reno")));
    }
}
