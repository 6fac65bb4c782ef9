//! What a TCP socket knows of its outgoing stream.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

/// Kernel TCP states, as in `tcpi_state`.
pub mod state {
    pub const ESTABLISHED: u8 = 1;
    pub const FIN_WAIT2: u8 = 5;
    pub const TIME_WAIT: u8 = 6;
    pub const CLOSE_WAIT: u8 = 8;
}

// Offsets in `struct tcp_info`, which only ever grows at its end.
const INFO_LEN: usize = 216;
pub(crate) const BACKOFF_AT: usize = 4;
pub(crate) const BYTES_ACKED_AT: usize = 120;
const NOTSENT_BYTES_AT: usize = 144;
const BYTES_RETRANS_AT: usize = 208;

/// Each try takes about a microsecond, so only a stream of back-to-back ACKs can spoil one.
const MAX_TRIES: usize = 1000;

/// Offsets in the outgoing stream of an accepted socket, all true at one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Whether the socket can still send: established, or closed by the peer only.
    pub open: bool,
    /// The first byte that the peer has not acknowledged.
    pub acked: u64,
    /// The first byte that was never transmitted.
    pub sent: u64,
    /// The next byte that the application will write.
    pub written: u64,
    /// How many bytes were transmitted again.
    pub resent: u64,
}

/// Reads the socket's progress. No one call gives all of it, so the queue's length is read between
/// two equal readings of the rest.
pub fn progress(socket: impl AsFd) -> io::Result<Progress> {
    let socket = socket.as_fd();
    let mut before = info(socket)?;
    for _ in 0..MAX_TRIES {
        let mut queued: u32 = 0;
        // SAFETY: SIOCOUTQ, which is TIOCOUTQ by another name, writes one `int`.
        unsafe { crate::ioctl(socket, libc::TIOCOUTQ, &mut queued) }?;
        let after = info(socket)?;
        let (state, acked, unsent, resent) = after;
        if before == after && unsent <= queued {
            let written = acked + u64::from(queued);
            let open = matches!(state, state::ESTABLISHED | state::CLOSE_WAIT);
            return Ok(Progress {
                open,
                acked,
                sent: written - u64::from(unsent),
                written,
                resent,
            });
        }
        before = after;
    }
    Err(io::Error::other("the socket's counters never held still"))
}

/// Makes a read wait for this many bytes, or for the end of the stream.
pub fn set_low_water(socket: impl AsFd, bytes: i32) -> io::Result<()> {
    crate::set_socket_option(socket.as_fd(), libc::SOL_SOCKET, libc::SO_RCVLOWAT, bytes)
}

/// Whether an upper-layer protocol, such as kernel TLS, rewrites what the application sends.
pub fn has_upper_layer(socket: impl AsFd) -> io::Result<bool> {
    let name: [u8; 16] = crate::socket_option(socket.as_fd(), libc::IPPROTO_TCP, libc::TCP_ULP)?;
    Ok(name[0] != 0)
}

/// A number that is equal for two sockets exactly when they share a network namespace.
pub fn namespace_cookie(socket: impl AsFd) -> io::Result<u64> {
    const SO_NETNS_COOKIE: i32 = 71;
    crate::socket_option(socket.as_fd(), libc::SOL_SOCKET, SO_NETNS_COOKIE)
}

fn info(socket: BorrowedFd<'_>) -> io::Result<(u8, u64, u32, u64)> {
    let info: [u8; INFO_LEN] = crate::socket_option(socket, libc::IPPROTO_TCP, libc::TCP_INFO)?;
    Ok((
        info[0],
        u64::from_ne_bytes(field(&info, BYTES_ACKED_AT)),
        u32::from_ne_bytes(field(&info, NOTSENT_BYTES_AT)),
        u64::from_ne_bytes(field(&info, BYTES_RETRANS_AT)),
    ))
}

fn field<const N: usize>(info: &[u8; INFO_LEN], at: usize) -> [u8; N] {
    std::array::from_fn(|i| info[at + i])
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::diag::{Diag, Found, SocketId};

    #[test]
    fn progress_and_diag_count_stream_bytes_from_zero() {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mut client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let (mut server, remote) = listener.accept().unwrap();
        assert_eq!(progress(&server).unwrap(), Progress { open: true, ..Progress::default() });

        server.write_all(&[7; 1000]).unwrap();
        client.read_exact(&mut [0; 1000]).unwrap();
        client.write_all(b"!").unwrap();
        server.read_exact(&mut [0]).unwrap();
        let now = progress(&server).unwrap();
        assert_eq!((now.acked, now.sent, now.written), (1000, 1000, 1000));

        let cookie = rustix::net::sockopt::socket_cookie(&server).unwrap();
        let id = SocketId { local: server.local_addr().unwrap(), remote, cookie };
        let stranger = SocketId { cookie: cookie + 1000, ..id };
        let found = Diag::open().unwrap().query(&[id, stranger]).unwrap();
        assert_eq!(found, [Some(Found { acked: 1000, backoff: 0 }), None]);
    }
}
