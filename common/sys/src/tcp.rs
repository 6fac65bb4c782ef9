//! What a TCP socket knows of its outgoing stream.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::Duration;

use spiral_offsets::StreamOffset;
use zerocopy::{FromBytes, IntoBytes};

/// Kernel TCP states, as in `tcpi_state`.
pub mod state {
    pub const ESTABLISHED: u8 = 1;
    pub const SYN_RECV: u8 = 3;
    pub const FIN_WAIT2: u8 = 5;
    pub const TIME_WAIT: u8 = 6;
    pub const CLOSE_WAIT: u8 = 8;
}

/// The start of `struct tcp_info`, which only ever grows at its end. Times are in microseconds.
#[repr(C)]
#[derive(Clone, Copy, FromBytes, IntoBytes)]
pub(crate) struct Info {
    pub state: u8,
    _ca_state_to_probes: [u8; 3],
    pub backoff: u8,
    options: u8,
    /// The peer's is in the bits that a bit field has first.
    window_scales: u8,
    _flags: u8,
    _rto_to_rcv_mss: [u32; 4],
    /// How many segments are sent and not acknowledged.
    pub unacked: u32,
    _sacked_to_rcv_ssthresh: [u32; 10],
    pub rtt: u32,
    pub rttvar: u32,
    _snd_ssthresh_to_total_retrans: [u32; 7],
    _pacing_rate: u64,
    pub max_pacing_rate: u64,
    pub bytes_acked: u64,
    pub bytes_received: u64,
    _segs_out: u32,
    pub segs_in: u32,
    pub notsent_bytes: u32,
    _min_rtt_to_delivered_ce: [u32; 13],
    pub bytes_sent: u64,
    pub bytes_retrans: u64,
    _dsack_dups_to_rcv_ooopack: [u32; 3],
    pub snd_wnd: u32,
}

/// Each try takes about a microsecond, so only a stream of back-to-back ACKs can spoil one.
const MAX_TRIES: usize = 1000;

/// Offsets in the outgoing stream of an accepted socket, all true at one instant.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Progress {
    /// Whether the socket can still send: established, or closed by the peer only.
    pub open: bool,
    /// Whether its handshake has yet to end, as after TCP Fast Open. `sent` and `written` are then only estimates.
    pub opening: bool,
    /// The first byte that the peer has not acknowledged.
    pub acked: StreamOffset,
    /// The first byte that was never transmitted.
    pub sent: StreamOffset,
    /// The next byte that the application will write.
    pub written: StreamOffset,
    /// How many bytes were transmitted again.
    pub resent: u64,
    /// How many bytes have come from the peer.
    pub received: u64,
}

/// Reads the socket's progress. Unless the queue is empty, no one call gives all of it, so the queue's length is read
/// between two equal readings of the rest.
pub fn progress(socket: impl AsFd) -> io::Result<Progress> {
    let socket = socket.as_fd();
    let steady =
        |info: &Info| (info.state, info.bytes_acked, info.notsent_bytes, info.bytes_retrans);
    let mut before = info(socket)?;
    for _ in 0..MAX_TRIES {
        let mut queued: u32 = 0;
        let is_empty =
            before.state == state::ESTABLISHED && before.unacked == 0 && before.notsent_bytes == 0;
        let after = if is_empty {
            before
        } else {
            // SAFETY: SIOCOUTQ, which is TIOCOUTQ by another name, writes one `int`.
            unsafe { crate::ioctl(socket, libc::TIOCOUTQ, &mut queued) }?;
            info(socket)?
        };
        let opening = after.state == state::SYN_RECV;
        let unsent = u64::from(after.notsent_bytes);
        // Until the handshake ends, the kernel says that the queue is empty, whatever was written.
        let queued = match opening {
            true => after.bytes_sent.saturating_sub(after.bytes_retrans) + unsent,
            false => queued.into(),
        };
        if steady(&before) == steady(&after) && unsent <= queued {
            let written = after.bytes_acked + queued;
            return Ok(Progress {
                open: matches!(after.state, state::ESTABLISHED | state::CLOSE_WAIT),
                opening,
                acked: StreamOffset(after.bytes_acked),
                sent: StreamOffset(written - unsent),
                written: StreamOffset(written),
                resent: after.bytes_retrans,
                received: after.bytes_received,
            });
        }
        before = after;
    }
    Err(io::Error::other("the socket's counters never held still"))
}

/// [`Progress::opening`], in one system call. Once it is false, it stays so.
pub fn is_opening(socket: impl AsFd) -> bool {
    info(socket.as_fd()).is_ok_and(|info| info.state == state::SYN_RECV)
}

/// The peer's latest receive window, in bytes.
pub fn peer_window(socket: impl AsFd) -> io::Result<u32> {
    info(socket.as_fd()).map(|info| info.snd_wnd)
}

/// What a connection's two ends have agreed on, and how it stands now.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub has_sack: bool,
    /// The peer's scale, and the socket's own.
    pub window_scales: Option<[u8; 2]>,
    /// What the clock of its timestamps shows.
    pub timestamp: Option<u32>,
    /// Whether that clock counts microseconds, and not milliseconds.
    pub has_fine_clock: bool,
    pub peer_window: u32,
    pub round_trip: Duration,
    /// What [`set_max_rate`] has set.
    pub max_rate: u64,
}

pub fn terms(socket: impl AsFd) -> io::Result<Terms> {
    const TIMESTAMPS: u8 = 1;
    const SACK: u8 = 2;
    const WINDOW_SCALES: u8 = 4;
    const MICROSECONDS: u8 = 64;
    let info = info(socket.as_fd())?;
    let has = |option| info.options & option != 0;
    let [low, high] = [info.window_scales & 0xF, info.window_scales >> 4];
    let clock = || crate::socket_option(socket.as_fd(), libc::IPPROTO_TCP, libc::TCP_TIMESTAMP);
    Ok(Terms {
        has_sack: has(SACK),
        window_scales: has(WINDOW_SCALES).then_some(if cfg!(target_endian = "little") {
            [low, high]
        } else {
            [high, low]
        }),
        timestamp: has(TIMESTAMPS).then(clock).transpose()?,
        has_fine_clock: has(MICROSECONDS),
        peer_window: info.snd_wnd,
        round_trip: Duration::from_micros(info.rtt.into()),
        max_rate: info.max_pacing_rate,
    })
}

/// Makes a read wait for this many bytes, or for the end of the stream.
pub fn set_low_water(socket: impl AsFd, bytes: i32) -> io::Result<()> {
    crate::set_socket_option(socket.as_fd(), libc::SOL_SOCKET, libc::SO_RCVLOWAT, bytes)
}

/// Has TCP send at most this many bytes a second. `u64::MAX` is no limit.
pub fn set_max_rate(socket: impl AsFd, rate: u64) -> io::Result<()> {
    crate::set_socket_option(socket.as_fd(), libc::SOL_SOCKET, libc::SO_MAX_PACING_RATE, rate)
}

/// Whether an upper-layer protocol, such as kernel TLS, rewrites what the application sends.
pub fn has_upper_layer(socket: impl AsFd) -> io::Result<bool> {
    let name: [u8; 16] = crate::socket_option(socket.as_fd(), libc::IPPROTO_TCP, libc::TCP_ULP)?;
    Ok(name[0] != 0)
}

/// Gives the socket an eBPF filter, unless it has a filter already.
pub fn attach_first_filter(socket: impl AsFd, program: BorrowedFd<'_>) -> io::Result<()> {
    require_no_classic_filter(socket.as_fd())?;
    attach_filter(socket.as_fd(), program)
}

/// Gives the socket an eBPF filter in place of any other, unless that is a classic one.
pub fn replace_filter(socket: impl AsFd, program: BorrowedFd<'_>) -> io::Result<()> {
    match require_no_classic_filter(socket.as_fd()) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Err(error),
        _ => attach_filter(socket.as_fd(), program),
    }
}

/// It fails with `AlreadyExists` for a classic filter, and in another way for one of eBPF.
fn require_no_classic_filter(socket: BorrowedFd<'_>) -> io::Result<()> {
    let mut instructions: libc::socklen_t = 0;
    // SAFETY: with a length of 0, SO_GET_FILTER writes only the length.
    crate::check(unsafe {
        libc::getsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_GET_FILTER,
            std::ptr::null_mut(),
            &raw mut instructions,
        )
    })?;
    if instructions == 0 { Ok(()) } else { Err(io::ErrorKind::AlreadyExists.into()) }
}

fn attach_filter(socket: BorrowedFd<'_>, program: BorrowedFd<'_>) -> io::Result<()> {
    crate::set_socket_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_BPF, program.as_raw_fd())
}

/// A number that is equal for two sockets exactly when they share a network namespace.
pub fn namespace_cookie(socket: impl AsFd) -> io::Result<u64> {
    const SO_NETNS_COOKIE: i32 = 71;
    crate::socket_option(socket.as_fd(), libc::SOL_SOCKET, SO_NETNS_COOKIE)
}

fn info(socket: BorrowedFd<'_>) -> io::Result<Info> {
    crate::socket_option(socket, libc::IPPROTO_TCP, libc::TCP_INFO)
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::diag::{Diag, SocketId};

    #[test]
    fn a_filter_of_the_applications_own_is_not_replaced() {
        const ACCEPT: socket2::SockFilter = socket2::SockFilter::new(0x06, 0, 0, u32::MAX);
        let socket = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
        // The descriptor is no program, so the kernel refuses it once it is offered.
        let offer = || attach_first_filter(&socket, socket.as_fd()).unwrap_err().kind();
        assert_eq!(offer(), io::ErrorKind::InvalidInput);
        socket2::SockRef::from(&socket).attach_filter(&[ACCEPT]).unwrap();
        assert_eq!(offer(), io::ErrorKind::AlreadyExists);
    }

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
        assert_eq!([now.acked, now.sent, now.written], [StreamOffset(1000); 3]);

        let cookie = rustix::net::sockopt::socket_cookie(&server).unwrap();
        let id = SocketId { local: server.local_addr().unwrap(), remote, cookie };
        let stranger = SocketId { cookie: cookie + 1000, ..id };
        let mut diag = Diag::open().unwrap();
        assert!(diag.is_available());
        let [Some(found), None] = diag.query(&[id, stranger]).unwrap()[..] else {
            panic!("only the socket's own cookie should find it")
        };
        assert_eq!((found.acked.0, found.received, found.backoff), (1000, 1, 0));
        assert!(found.window >= 1000 && (2..10).contains(&found.segments_in), "{found:?}");
    }
}
