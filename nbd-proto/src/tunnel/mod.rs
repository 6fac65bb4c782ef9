//! The tunnel between a redirector and a node: pins, releases and shrunk packets.
//!
//! This file has the messages, and `frames` their bytes. Pins belong to the connection: the node forgets them
//! when it ends.

mod frames;
mod loans;

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::Bytes;

pub use self::loans::{
    AckPort, BORROWER_MAC, Borrowing, Connection, GivenBack, LENDER_MAC, LoanId, MAX_NETWORK_ID,
    Order, WindowScales,
};
use crate::mirroring::Digest;
use crate::record::{Sealing, Tag};

/// The newest. Each version only adds messages, and nodes speak every older one.
pub const VERSION: u16 = 9;
/// The version that added [`ToNode::Datagram`].
pub const DATAGRAM_VERSION: u16 = 2;
/// The version that added [`ToNode::Seal`].
pub const SEAL_VERSION: u16 = 3;
/// The version that added [`ToNode::Inspect`].
pub const INSPECT_VERSION: u16 = 3;
/// The version that added [`FromNode::Failures`].
pub const FAILURES_VERSION: u16 = 4;
/// The version that added [`ToNode::Paced`].
pub const PACED_VERSION: u16 = 5;
/// The version that added [`ToNode::Share`].
pub const SHARE_VERSION: u16 = 5;
/// The version that added [`ToNode::Spare`], and all else that moves a pin to another copy.
pub const MIRROR_VERSION: u16 = 6;
/// The version that added [`FromNode::Tuning`].
pub const TUNING_VERSION: u16 = 7;
/// The version that added [`FromNode::PinnedAfter`] and [`ToNode::PinCached`].
pub const CHANGES_VERSION: u16 = 8;
/// The version that added [`ToNode::Loan`] and [`FromNode::Borrowing`].
pub const LOAN_VERSION: u16 = 9;
/// The longest payload of a UDP datagram over IPv4.
pub const MAX_DATAGRAM_BYTES: usize = 65_507;
/// The longest range of one pin.
pub const MAX_PIN_BYTES: u32 = 16 << 20;
/// The longest payload of one packet, once inflated.
pub const MAX_PAYLOAD_BYTES: usize = 1 << 20;
pub const MAX_PIECES: usize = 64;
/// The longest IP and TCP headers together.
pub const MAX_HEADER_BYTES: usize = 120;
/// How often the redirector pings.
pub const PING_INTERVAL: Duration = Duration::from_secs(1);

/// The sequence number of a pin, which names one version of a range of blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PinSeq(pub u64);

/// A client connection, by its socket's cookie. A node only uses it to keep packets in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FlowId(pub u64);

/// Data location information: a part of a pinned range.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Dli {
    pub pin: PinSeq,
    /// How far into the pin it begins.
    pub offset: u32,
    pub len: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Piece {
    Literal(Bytes),
    Dli(Dli),
}

impl Piece {
    /// The bytes that the piece stands for.
    pub fn inflated_len(&self) -> usize {
        match self {
            Self::Literal(bytes) => bytes.len(),
            Self::Dli(dli) => dli.len as usize,
        }
    }
}

/// A run of TCP segments under one header.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Packet {
    pub flow: FlowId,
    /// The longest payload of a segment on the wire. Never 0.
    pub mss: u16,
    /// The IP and TCP headers of the first segment. Lengths and checksums in them are ignored.
    pub header: Bytes,
    pub pieces: Vec<Piece>,
}

impl Packet {
    pub fn payload_len(&self) -> usize {
        self.pieces.iter().map(Piece::inflated_len).sum()
    }
}

/// How fast a packet is to leave.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pace {
    pub bytes_per_second: u64,
    /// The most that may leave at once.
    pub burst_bytes: u32,
}

/// One UDP datagram. Its addresses are of one family.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub source: SocketAddr,
    pub destination: SocketAddr,
    /// The id of its fragments. IPv4 has room for the low 16 bits.
    pub id: u32,
    /// The longest IP packet.
    pub mtu: u16,
    pub pieces: Vec<Piece>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ToNode {
    /// Keep the range as it is now, on the export that is claimed with `token`.
    Pin {
        seq: PinSeq,
        token: u128,
        offset: u64,
        len: u32,
    },
    Release(PinSeq),
    /// Inflate the packet and send it to its client.
    Transmit(Packet),
    /// Inflate the packet and send it back.
    Fetch(Packet),
    /// Answer once the flow's earlier packets have left the node.
    Fence(FlowId),
    Ping,
    /// It is only for a node that has said that it borrows.
    Loan(FlowId, Order),
    /// Answer `Pinned` again if nothing has written to the range since it was pinned. Otherwise release it.
    Check(PinSeq),
    /// Inflate the datagram and send it, and then release its pins.
    Datagram(Datagram),
    /// From here on, DLIs count in the TLS records that the pin's bytes make. The key ends with the pin.
    Seal(PinSeq, Sealing),
    /// Describe the way to this address.
    Inspect(IpAddr),
    /// As `Transmit`, but spread over time.
    Paced(Packet, Pace),
    /// Keep a part of another pin's version, under a number of its own. The only answer is `Lost`, if that fails.
    Share {
        seq: PinSeq,
        of: Dli,
    },
    /// As `Pin`, but without reading the range ahead.
    Spare {
        seq: PinSeq,
        token: u128,
        offset: u64,
        len: u32,
    },
    /// Answer with the digest of the pin's bytes, under this number.
    Digest(PinSeq, u64),
    /// Seal nothing more of the pin, and answer with the tags of its records, or with `Lost`.
    Surrender(PinSeq),
    /// As `Seal`, for a pin of which another node has sealed some records. Each must come out with the same tag.
    Inherit(PinSeq, Sealing, Vec<Option<Tag>>),
    /// Answer at once.
    Heartbeat,
    /// As `Pin`, but refuse a range that would have to be read.
    PinCached {
        seq: PinSeq,
        token: u128,
        offset: u64,
        len: u32,
    },
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum FromNode {
    /// The range is pinned, and in the node's memory.
    Pinned(PinSeq),
    Refused(PinSeq, Refusal),
    /// The node gave up the pin: to stay within its memory limit, or because its disk changed by itself.
    Lost(PinSeq),
    /// The answer to `Fetch`: only literal pieces.
    Fetched(Packet),
    Fenced(FlowId),
    Pong(NodeStats),
    /// The plaintext that was sealed for this tunnel so far. It comes before each pong, once there is any.
    SealedBytes(u64),
    /// `None` if the node has no route there.
    Inspected(Option<Way>),
    /// It comes before each pong, once there is any.
    Failures(NodeFailures),
    Digest(PinSeq, u64, Digest),
    /// The tag of each of the pin's records that was ever sealed.
    Surrendered(PinSeq, Vec<Option<Tag>>),
    Heartbeat,
    /// The node takes no more pins, and will stop when it has none.
    Stopping,
    /// Sent before each pong.
    Tuning(Tuning),
    /// As `Pinned`, in answer to a new pin or spare.
    PinnedAfter(PinSeq, Changes),
    /// Sent before each pong.
    Borrowing(Borrowing),
    /// The node has closed the loan's socket by itself.
    GaveBack(FlowId, LoanId, GivenBack),
}

/// The last changes that had ended when a node answered for a pin. A node numbers the changes to its disks in the order in
/// which they end, for as long as its process lasts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Changes {
    /// No change with a higher number has touched the pin's range.
    pub to_range: u64,
    /// Every change that ends later will have a higher number than this.
    pub to_node: u64,
}

/// How far a node is on the tuned path.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Tuning {
    /// How many of its bytes were sent straight from its disks' mapped pages.
    pub mapped_bytes: u64,
    /// What its host denies it. The names are spelled as reasons are.
    pub denied: BTreeSet<String>,
}

/// What has failed on a node since it started, by reason. A reason is a name in lower case, with hyphens.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NodeFailures {
    pub drops: BTreeMap<String, u64>,
    pub io_errors: BTreeMap<String, u64>,
}

/// How a node reaches an address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Way {
    /// A router, or the address itself.
    pub next_hop: IpAddr,
    pub mtu: u32,
    /// Whether the agent hands whole bursts to an Ethernet interface.
    pub sends_bursts: bool,
    /// Whether that interface cuts and sums them, or else the kernel.
    pub offloads: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// No export has that claim, its attach has yet to replay its writes, or the node is stopping.
    NotClaimed = 1,
    /// A write to the range is under way or, for a check, has come since the pin.
    BeingWritten = 2,
    OutOfRange = 3,
    TooManyPins = 4,
    ReadFailed = 5,
    NotCached = 6,
}

/// Counters of the whole node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeStats {
    pub pins: u64,
    pub saved_bytes: u64,
    pub sent_bytes: u64,
    pub dropped_packets: u64,
}
