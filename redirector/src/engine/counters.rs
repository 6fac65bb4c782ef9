//! Every fallback, drop and reset is counted under its reason.

use std::collections::BTreeMap;

use nbd_proto::reason::Reason;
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
        for (why, packets) in &other.drops {
            self.dropped(*why, *packets);
        }
        for (why, connections) in &other.resets {
            *self.resets.entry(*why).or_default() += connections;
        }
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
