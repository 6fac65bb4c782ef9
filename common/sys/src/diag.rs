//! Looks up TCP sockets without holding their descriptors (`sock_diag`).
//!
//! This sees a socket after its application has closed it, and needs no privilege.

use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use socket2::{Domain, Protocol, Socket, Type};
use spiral_offsets::StreamOffset;
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::tcp::{Info, state};

/// Replies to one batch must fit the socket's default receive buffer, at about 1 KiB each.
const BATCH: usize = 64;
const SOCK_DIAG_BY_FAMILY: u16 = 20;
const NLMSG_ERROR: u16 = 2;
const NLMSG_DONE: u16 = 3;
const NLM_F_REQUEST: u16 = 1;
const NLM_F_DUMP: u16 = 0x300;
const INET_DIAG_INFO: u16 = 2;
const INET_DIAG_MSG_LEN: usize = 72;

/// One socket. The cookie tells it from an earlier or later one with the same addresses.
#[derive(Clone, Copy, Debug)]
pub struct SocketId {
    pub local: SocketAddr,
    pub remote: SocketAddr,
    pub cookie: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Found {
    /// How many bytes the peer has acknowledged.
    pub acked: StreamOffset,
    /// How many resends or window probes in a row went unanswered.
    pub backoff: u8,
    /// How many bytes have come from the peer.
    pub received: u64,
    /// How many segments have, bare ACKs too. It wraps.
    pub segments_in: u32,
    /// How many bytes the peer has room for.
    pub window: u32,
    /// The longest that a round trip is likely to take.
    pub round_trip: Duration,
    /// Whether it has bytes that the peer has not acknowledged.
    pub has_queue: bool,
    /// The most bytes that it may send in a second.
    pub max_rate: u64,
}

#[repr(C)]
#[derive(FromBytes, IntoBytes, Immutable)]
struct NetlinkHeader {
    len: u32,
    kind: u16,
    flags: u16,
    seq: u32,
    port: u32,
}

/// `struct inet_diag_req_v2` behind its netlink header.
#[repr(C)]
#[derive(IntoBytes, Immutable)]
struct Request {
    header: NetlinkHeader,
    family: u8,
    protocol: u8,
    extensions: u8,
    pad: u8,
    states: u32,
    ports: [[u8; 2]; 2],
    addresses: [[u8; 16]; 2],
    interface: u32,
    cookie: [u32; 2],
}

pub struct Diag {
    socket: Socket,
    next_seq: u32,
}

impl Diag {
    pub fn open() -> io::Result<Self> {
        let protocol = Protocol::from(libc::NETLINK_SOCK_DIAG);
        let socket = Socket::new(Domain::from(libc::AF_NETLINK), Type::DGRAM, Some(protocol))?;
        // The kernel answers inside `send`, so an empty queue is an error and never a wait.
        socket.set_nonblocking(true)?;
        Ok(Self { socket, next_seq: 0 })
    }

    /// Whether the kernel has `tcp_diag`, or can load it. Without that, [`Self::query`] finds no socket at all.
    pub fn is_available(&mut self) -> bool {
        let nowhere = SocketAddr::from((Ipv4Addr::UNSPECIFIED, 0));
        let seq = self.next_seq;
        self.next_seq = seq.wrapping_add(1);
        // A list of the sockets in no state is empty, and ends with the error that a lookup would hide.
        let mut list = request(&SocketId { local: nowhere, remote: nowhere, cookie: 0 }, seq);
        list.header.flags |= NLM_F_DUMP;
        list.states = 0;
        if self.socket.send(list.as_bytes()).is_err() {
            return false;
        }
        let mut buffer = [0; 4096];
        while let Ok(len) = self.socket.read(&mut buffer) {
            if let Ok((header, error)) = NetlinkHeader::read_from_prefix(&buffer[..len])
                && header.seq == seq
            {
                return header.kind == NLMSG_DONE && error.starts_with(0i32.as_bytes());
            }
        }
        false
    }

    /// One answer for each of `sockets`, in order. `None` if it is gone, or has nothing left that it could send.
    pub fn query(&mut self, sockets: &[SocketId]) -> io::Result<Vec<Option<Found>>> {
        let mut found = Vec::with_capacity(sockets.len());
        let mut buffer = [0; 4096];
        for batch in sockets.chunks(BATCH) {
            let mut awaited = self.next_seq;
            let mut requests = Vec::new();
            for id in batch {
                requests.extend_from_slice(request(id, self.next_seq).as_bytes());
                self.next_seq = self.next_seq.wrapping_add(1);
            }
            self.socket.send(&requests)?;
            while awaited != self.next_seq {
                let len = self.socket.read(&mut buffer)?;
                let (header, body) =
                    NetlinkHeader::read_from_prefix(&buffer[..len]).map_err(|_| malformed())?;
                // Anything else is left over from a query that failed half-way.
                if header.seq == awaited {
                    found.push(answer(header.kind, body)?);
                    awaited = awaited.wrapping_add(1);
                }
            }
        }
        Ok(found)
    }
}

fn request(id: &SocketId, seq: u32) -> Request {
    let octets = |address: SocketAddr| match address.ip() {
        IpAddr::V4(ip) => std::array::from_fn(|i| ip.octets().get(i).copied().unwrap_or(0)),
        IpAddr::V6(ip) => ip.octets(),
    };
    let len = crate::socklen(size_of::<Request>());
    #[expect(clippy::cast_possible_truncation, reason = "the cookie travels in halves")]
    Request {
        header: NetlinkHeader {
            len,
            kind: SOCK_DIAG_BY_FAMILY,
            flags: NLM_F_REQUEST,
            seq,
            port: 0,
        },
        family: if id.local.is_ipv4() { libc::AF_INET as u8 } else { libc::AF_INET6 as u8 },
        protocol: libc::IPPROTO_TCP as u8,
        extensions: 1 << (INET_DIAG_INFO - 1),
        pad: 0,
        states: u32::MAX,
        ports: [id.local.port().to_be_bytes(), id.remote.port().to_be_bytes()],
        addresses: [octets(id.local), octets(id.remote)],
        interface: 0,
        cookie: [id.cookie as u32, (id.cookie >> 32) as u32],
    }
}

fn answer(kind: u16, body: &[u8]) -> io::Result<Option<Found>> {
    if kind == NLMSG_ERROR {
        return match -i32::read_from_prefix(body).map_err(|_| malformed())?.0 {
            libc::ENOENT | libc::ESTALE => Ok(None),
            errno => Err(io::Error::from_raw_os_error(errno)),
        };
    }
    let (message, mut attributes) =
        body.split_at_checked(INET_DIAG_MSG_LEN).ok_or_else(malformed)?;
    if matches!(message[1], state::FIN_WAIT2 | state::TIME_WAIT) {
        return Ok(None);
    }
    while let Ok(([len, kind], value)) = <[u16; 2]>::read_from_prefix(attributes) {
        if kind == INET_DIAG_INFO {
            let (info, _) = Info::read_from_prefix(value).map_err(|_| malformed())?;
            return Ok(Some(Found {
                acked: StreamOffset(info.bytes_acked),
                backoff: info.backoff,
                received: info.bytes_received,
                segments_in: info.segs_in,
                window: info.snd_wnd,
                has_queue: info.unacked > 0 || info.notsent_bytes > 0,
                max_rate: info.max_pacing_rate,
                // As in RFC 6298, 2.3.
                round_trip: Duration::from_micros(u64::from(info.rtt) + 4 * u64::from(info.rttvar)),
            }));
        }
        attributes =
            attributes.get(usize::from(len).max(4).next_multiple_of(4)..).unwrap_or_default();
    }
    Err(malformed())
}

fn malformed() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "malformed sock_diag reply")
}
