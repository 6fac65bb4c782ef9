//! The tunnel's messages for loans, in which a node sends on a client's connection with a TCP socket of its own.

use std::net::SocketAddr;

use bytes::{Buf, BufMut, Bytes};

use super::frames::{put_pieces, take_pieces};
use super::{MAX_PIECES, MAX_PIN_BYTES, Piece};
use crate::record::sealed_len;
use crate::{Error, get_bool, get_ip, put_ip};

/// The most that RFC 7323 allows.
const MAX_WINDOW_SCALE: u8 = 14;
/// The hardware address of the device on which a node takes the clients' ACKs.
pub const BORROWER_MAC: [u8; 6] = [0x02, 0x53, 0x50, 0, 0, 1];
/// The hardware address from which they come there.
pub const LENDER_MAC: [u8; 6] = [0x02, 0x53, 0x50, 0, 0, 2];
/// A VXLAN network's id has 24 bits.
pub const MAX_NETWORK_ID: u32 = (1 << 24) - 1;

/// Tells one loan of a connection from its earlier and later ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LoanId(pub u64);

/// What a node is to do with one connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Order {
    /// Get a socket ready to send from here on. One that has stopped just here is used again.
    Borrow(LoanId, Connection),
    /// Send these bytes after all earlier ones.
    Append(Vec<Piece>),
    /// The server's socket has taken the client's bytes up to `ack`, and has this limit now.
    Update { ack: u32, max_bytes_per_second: u64 },
    /// The client has everything. The socket may be kept for the next loan, and must send nothing until then.
    Rest,
    /// Close the socket without a packet.
    Forget,
}

/// A TCP connection, at the point where a node is to go on with it. Its addresses are of one family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Connection {
    pub server: SocketAddr,
    pub client: SocketAddr,
    /// The sequence number of the node's first byte, and that of the client's next.
    pub seq: u32,
    pub ack: u32,
    /// The longest segment, with its options. Never 0.
    pub mss: u16,
    /// How many bytes the client has room for, from `seq` on.
    pub window: u32,
    pub scales: Option<WindowScales>,
    pub has_sack: bool,
    /// What the node's clock is to show, if the connection has timestamps.
    pub timestamp: Option<u32>,
    /// `u64::MAX` is no limit.
    pub max_bytes_per_second: u64,
}

/// By how many bits each end's window is shifted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WindowScales {
    pub client: u8,
    pub server: u8,
}

/// Why a node has stopped sending on a connection that it had borrowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GivenBack {
    /// It could not make the socket, or the socket has failed.
    SocketFailed = 1,
    /// A write waits for pages that were queued on the socket.
    Overwritten = 2,
    /// A pin is gone, or cannot be read.
    PinLost = 3,
    /// It has too many sockets, or the loan too many pieces.
    Busy = 4,
}

/// Whether a node borrows connections.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Borrowing {
    On(AckPort),
    /// Its operator has not asked for that.
    Off,
    /// It lacks `CAP_NET_ADMIN`.
    NoCapability,
    /// It could not make its devices, routes or firewall table.
    SetUpFailed,
}

/// Where a node takes the clients' ACKs, wrapped in VXLAN.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AckPort {
    pub udp_port: u16,
    pub network_id: u32,
}

/// The first byte of an order.
mod order_kind {
    pub const BORROW: u8 = 1;
    pub const APPEND: u8 = 2;
    pub const UPDATE: u8 = 3;
    pub const REST: u8 = 4;
    pub const FORGET: u8 = 5;
}

/// The first byte of a node's word on borrowing.
mod borrowing_kind {
    pub const OFF: u8 = 0;
    pub const ON: u8 = 1;
    pub const NO_CAPABILITY: u8 = 2;
    pub const SET_UP_FAILED: u8 = 3;
}

impl Order {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Borrow(loan, connection) => {
                out.put_u8(order_kind::BORROW);
                out.put_u64(loan.0);
                connection.encode(out);
            }
            Self::Append(pieces) => {
                out.put_u8(order_kind::APPEND);
                put_pieces(out, pieces);
            }
            Self::Update { ack, max_bytes_per_second } => {
                out.put_u8(order_kind::UPDATE);
                out.put_u32(*ack);
                out.put_u64(*max_bytes_per_second);
            }
            Self::Rest => out.put_u8(order_kind::REST),
            Self::Forget => out.put_u8(order_kind::FORGET),
        }
    }

    pub(super) fn decode(body: &mut Bytes) -> Result<Self, Error> {
        Ok(match body.try_get_u8()? {
            order_kind::BORROW => {
                Self::Borrow(LoanId(body.try_get_u64()?), Connection::decode(body)?)
            }
            order_kind::APPEND => {
                Self::Append(take_pieces(body, MAX_PIECES * sealed_len(MAX_PIN_BYTES) as usize)?)
            }
            order_kind::UPDATE => {
                Self::Update { ack: body.try_get_u32()?, max_bytes_per_second: body.try_get_u64()? }
            }
            order_kind::REST => Self::Rest,
            order_kind::FORGET => Self::Forget,
            kind => return Err(Error::Unknown("order for a loan", kind.into())),
        })
    }
}

impl Connection {
    fn encode(&self, out: &mut Vec<u8>) {
        for address in [self.server, self.client] {
            put_ip(out, address.ip());
            out.put_u16(address.port());
        }
        out.put_u32(self.seq);
        out.put_u32(self.ack);
        out.put_u16(self.mss);
        out.put_u32(self.window);
        out.put_u64(self.max_bytes_per_second);
        out.put_u8(self.has_sack.into());
        out.put_u8(self.scales.is_some().into());
        out.extend(self.scales.iter().flat_map(|scales| [scales.client, scales.server]));
        out.put_u8(self.timestamp.is_some().into());
        out.extend(self.timestamp.iter().flat_map(|timestamp| timestamp.to_be_bytes()));
    }

    fn decode(body: &mut Bytes) -> Result<Self, Error> {
        let connection = Self {
            server: SocketAddr::new(get_ip(body)?, body.try_get_u16()?),
            client: SocketAddr::new(get_ip(body)?, body.try_get_u16()?),
            seq: body.try_get_u32()?,
            ack: body.try_get_u32()?,
            mss: body.try_get_u16()?,
            window: body.try_get_u32()?,
            max_bytes_per_second: body.try_get_u64()?,
            has_sack: get_bool(body)?,
            scales: match get_bool(body)? {
                true => {
                    Some(WindowScales { client: body.try_get_u8()?, server: body.try_get_u8()? })
                }
                false => None,
            },
            timestamp: get_bool(body)?.then(|| body.try_get_u32()).transpose()?,
        };
        let is_valid = connection.server.is_ipv4() == connection.client.is_ipv4()
            && connection.mss > 0
            && connection
                .scales
                .is_none_or(|scales| scales.client.max(scales.server) <= MAX_WINDOW_SCALE);
        if is_valid { Ok(connection) } else { Err(Error::OutOfRange("a lent connection")) }
    }
}

impl GivenBack {
    pub(super) fn decode(code: u8) -> Result<Self, Error> {
        [Self::SocketFailed, Self::Overwritten, Self::PinLost, Self::Busy]
            .into_iter()
            .find(|cause| *cause as u8 == code)
            .ok_or(Error::Unknown("cause for giving a loan back", code.into()))
    }
}

impl Borrowing {
    pub(super) fn encode(self, out: &mut Vec<u8>) {
        match self {
            Self::On(AckPort { udp_port, network_id }) => {
                out.put_u8(borrowing_kind::ON);
                out.put_u16(udp_port);
                out.put_u32(network_id);
            }
            Self::Off => out.put_u8(borrowing_kind::OFF),
            Self::NoCapability => out.put_u8(borrowing_kind::NO_CAPABILITY),
            Self::SetUpFailed => out.put_u8(borrowing_kind::SET_UP_FAILED),
        }
    }

    pub(super) fn decode(body: &mut Bytes) -> Result<Self, Error> {
        Ok(match body.try_get_u8()? {
            borrowing_kind::ON => match (body.try_get_u16()?, body.try_get_u32()?) {
                (udp_port, network_id @ ..=MAX_NETWORK_ID) => {
                    Self::On(AckPort { udp_port, network_id })
                }
                _ => return Err(Error::OutOfRange("a VXLAN network's id")),
            },
            borrowing_kind::OFF => Self::Off,
            borrowing_kind::NO_CAPABILITY => Self::NoCapability,
            borrowing_kind::SET_UP_FAILED => Self::SetUpFailed,
            kind => return Err(Error::Unknown("state of borrowing", kind.into())),
        })
    }
}
