//! Every fallback, drop and reset is counted under its reason.

use std::collections::BTreeMap;

use nbd_proto::reason::Reason;
use nbd_proto::tunnel::GivenBack;
use spiral_run_dir::status::Amount;
use strum::IntoStaticStr;

/// Why a captured packet, or a part of one, was not passed on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Dropped {
    CaptureOverflow,
    Malformed,
    /// The capture took literals for placeholders. It is told better before the packet is resent.
    StaleHint,
    /// The packet's flow is unknown or reset. The client is sent a reset instead.
    NoFlow,
    BaseUnverified,
    AlreadyAcknowledged,
    HandoverFull,
    TunnelUnavailable,
    SendFailed,
}

/// Why a connection was reset.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Broken {
    /// A node gave up a pin, mostly to stay within its memory limit.
    PinLost,
    NodeDown,
    CaptureDown,
    WrongBase,
    /// The client answers, but acknowledges neither the node's copy of a segment nor the server's.
    Stalled,
    /// The client acknowledged placeholders that were never captured.
    Leaked,
    /// The client took nothing of a loan for as long as its application allows.
    TimedOut,
    /// The application wrote to its socket, or closed it, during a loan.
    Abandoned,
}

/// Why a range that was offered for a loan goes another way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum Unlent {
    NodeDoesNotBorrow,
    NarrowStripe,
    /// A loan on this connection, to this client or to this node has lately stalled.
    Stalled,
    /// The loan before it has just been taken back.
    TakenBack,
    /// The forwarding cannot be put on the interface that the client's packets come by.
    NoForwarding,
    /// The socket has something that a node could not go on with.
    Unsupported,
    /// The node or the redirector is stopping, a limit is reached, or the range could not go third-party at all.
    NotNow,
}

/// Why a loan ended before the client had all of it, while the connection went on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, IntoStaticStr)]
#[strum(serialize_all = "kebab-case")]
pub enum TakenBack {
    /// The client had room, and got nothing.
    Stalled,
    NodeDown,
    /// A pin has moved to another copy.
    PinMoved,
    PinLost,
    Overwritten,
    SocketFailed,
    NodeBusy,
}

impl From<Reason> for Unlent {
    fn from(_: Reason) -> Self {
        Self::NotNow
    }
}

impl From<GivenBack> for TakenBack {
    fn from(cause: GivenBack) -> Self {
        match cause {
            GivenBack::SocketFailed => Self::SocketFailed,
            GivenBack::Overwritten => Self::Overwritten,
            GivenBack::PinLost => Self::PinLost,
            GivenBack::Busy => Self::NodeBusy,
        }
    }
}

#[derive(Debug, Default)]
pub struct Counters {
    /// File bytes whose placeholders were passed on to a node. A resend does not count again.
    pub third_party_bytes: u64,
    /// Fetched from a node and sent by the server.
    pub relayed_bytes: u64,
    /// What has come from the eBPF capture, and from the packet socket.
    pub ring_packets: u64,
    pub socket_packets: u64,
    /// The holds that needed no proof of their own.
    pub shared_holds: u64,
    /// The holds that were proved in one round trip.
    pub quick_holds: u64,
    /// The pins that went over to another copy, and the spares that were taken after their proof.
    pub moved_pins: u64,
    pub late_spares: u64,
    /// How many loans have begun, and how many of the third-party bytes they have delivered.
    pub loans: u64,
    pub lent_bytes: u64,
    pub unlent: BTreeMap<Unlent, u64>,
    pub taken_back: BTreeMap<TakenBack, u64>,
    pub ordinary: BTreeMap<Reason, Amount>,
    pub drops: BTreeMap<Dropped, u64>,
    pub resets: BTreeMap<Broken, u64>,
}

impl Counters {
    pub fn dropped(&mut self, why: Dropped, packets: u64) {
        *self.drops.entry(why).or_default() += packets;
    }

    /// Adds another engine's.
    pub fn add(&mut self, other: &Self) {
        self.third_party_bytes += other.third_party_bytes;
        self.relayed_bytes += other.relayed_bytes;
        self.ring_packets += other.ring_packets;
        self.socket_packets += other.socket_packets;
        self.shared_holds += other.shared_holds;
        self.quick_holds += other.quick_holds;
        self.moved_pins += other.moved_pins;
        self.late_spares += other.late_spares;
        for (why, amount) in &other.ordinary {
            self.went_ordinary(*why, amount.ranges, amount.bytes);
        }
        self.loans += other.loans;
        self.lent_bytes += other.lent_bytes;
        add_tally(&mut self.unlent, &other.unlent);
        add_tally(&mut self.taken_back, &other.taken_back);
        add_tally(&mut self.drops, &other.drops);
        add_tally(&mut self.resets, &other.resets);
    }

    /// Applications report some of these, so they must not overflow.
    pub fn went_ordinary(&mut self, why: Reason, ranges: u64, bytes: u64) {
        if why == Reason::Closed {
            return;
        }
        let amount = self.ordinary.entry(why).or_default();
        *amount = Amount {
            ranges: amount.ranges.saturating_add(ranges),
            bytes: amount.bytes.saturating_add(bytes),
        };
    }
}

fn add_tally<T: Copy + Ord>(sum: &mut BTreeMap<T, u64>, more: &BTreeMap<T, u64>) {
    for (why, count) in more {
        *sum.entry(*why).or_default() += count;
    }
}
