//! What the redirector knows of one connection.

use std::ops::{Range, RangeInclusive};
use std::time::Instant;

use spiral_datalink::Tuple;
use spiral_offsets::StreamOffset;

use super::counters::Broken;
use super::handover::Handover;
use super::ip_ids::IpIds;
use super::learning::Learning;
use super::ledger::Ledger;
use super::loans::Lending;
use super::pacing::Pacing;
use super::stall::Stall;

pub struct Flow {
    pub tuple: Tuple,
    /// The MTU of the server's real route to the client.
    pub mtu: u32,
    pub state: State,
    pub marked: bool,
    pub ledger: Ledger,
    /// The end of the furthest data that the socket is known to have sent.
    pub sent: StreamOffset,
    /// The latest acknowledgement number that the server sent.
    pub ack: u32,
    pub pacing: Pacing,
    pub ip_ids: IpIds,
    pub handover: Handover,
    pub stall: Option<Stall>,
    /// It is moved into the future when a node's packets did not arrive.
    pub avoids_nodes_until: Instant,
    /// When the client's progress was last looked up.
    pub polled: Instant,
    /// A pin is gone: the flow survives only if the client has acknowledged this offset.
    pub lost: Option<(StreamOffset, Broken)>,
    /// The socket's lowest backoff since a packet of it was last captured.
    pub quiet_backoff: Option<u8>,
    /// For how many polls it has had placeholders to send, with no packet captured.
    pub quiet_polls: u8,
    /// Placeholders before this offset may have reached the capture device and yet not the ledger.
    pub maybe_missed: StreamOffset,
    pub fin_seen: bool,
    /// It decides which copy of a mirrored volume the flow reads from.
    pub affinity: Option<usize>,
    pub lending: Option<Box<Lending>>,
}

pub enum State {
    /// No base, so no placeholder was ever granted and every packet is literal.
    Baseless {
        learn_after: Instant,
    },
    Learning(Learning),
    /// The base is the SYN-ACK's. The first packet must start in `first`, which is what the socket had
    /// in flight when it was marked, and mostly a single offset.
    Unverified {
        base: u32,
        first: RangeInclusive<StreamOffset>,
        doubted: Option<Instant>,
    },
    Verified {
        base: u32,
    },
    /// The pins are gone. The client is sent resets until the socket is gone too.
    Reset {
        base: u32,
        tries_left: u32,
        /// From this time on, the server's own socket is sent resets too.
        abort_from: Option<Instant>,
    },
}

impl Flow {
    pub fn base(&self) -> Option<u32> {
        match self.state {
            State::Unverified { base, .. }
            | State::Verified { base }
            | State::Reset { base, .. } => Some(base),
            State::Baseless { .. } | State::Learning(_) => None,
        }
    }

    /// Whether it can hold placeholders.
    pub fn is_live(&self) -> bool {
        matches!(self.state, State::Unverified { .. } | State::Verified { .. })
    }

    /// The stream offsets of a packet's payload. Of all that share its sequence number, they are those
    /// nearest to what was sent; TCP's window keeps the right ones within 1 GiB of that.
    pub fn locate(&self, seq: u32, len: u32) -> Option<Range<StreamOffset>> {
        let distance = seq.wrapping_sub(sequence_number(self.base()?, self.sent)).cast_signed();
        let start = StreamOffset(self.sent.0.checked_add_signed(distance.into())?);
        Some(start..start + u64::from(len))
    }

    /// The sequence number that follows all that was sent.
    pub fn next_seq(&self) -> Option<u32> {
        Some(sequence_number(self.base()?, self.maybe_sent() + u64::from(self.fin_seen)))
    }

    /// Counts a poll. Returns true, once, when no packet was captured between two of them although there are
    /// placeholders to send. Mostly the client has paused, but this is also how a leak begins.
    pub fn falls_quiet(&mut self) -> bool {
        let has_more = self.ledger.first_uncaptured().is_some() && !self.is_lent();
        self.quiet_polls = if has_more { self.quiet_polls.saturating_add(1) } else { 0 };
        self.quiet_polls == 2
    }

    /// Whether the client's progress could change anything at the moment.
    pub fn awaits_acks(&self) -> bool {
        let releasable =
            self.ledger.entries().front().is_some_and(|entry| entry.end() <= self.sent);
        releasable
            || self.stall.is_some()
            || self.lost.is_some()
            || matches!(self.state, State::Reset { tries_left: 1.., .. })
    }
}

#[expect(clippy::cast_possible_truncation, reason = "sequence numbers wrap")]
pub fn sequence_number(base: u32, offset: StreamOffset) -> u32 {
    base.wrapping_add(offset.0 as u32)
}
