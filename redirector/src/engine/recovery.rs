//! What is done for a flow that does not go on by itself: trials of its stalled segment, and resets.

use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::control::LoanState;
use nbd_proto::tunnel::{FlowId, ToNode};
use spiral_daemon::trace;
use spiral_datalink::{Header, Tuple};
use spiral_sys::diag::Found;

use super::flow::{State, sequence_number};
use super::shrink::{Segment, Sender};
use super::stall::Remedy;
use super::{Action, Broken, Engine};
use crate::bases::Base;

/// Each poll sends one reset, so these last for ten seconds.
const RESET_TRIES: u32 = 100;
/// How long a stalled client has to answer its reset, which would end the server's socket in the usual way.
const ABORT_DELAY: Duration = Duration::from_secs(1);
/// The same for a mute socket. A firewall that has seen none of its packets drops the client's answer.
const MUTE_ABORT_DELAY: Duration = Duration::from_secs(3);

impl Engine {
    /// Looks after a stall, if the flow has one. It follows [`Self::progress`], with the same word on the socket.
    pub fn check_stall(&mut self, id: FlowId, socket: &Found, now: Instant) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let acked = flow.ledger.acked();
        let Some(stall) = flow.stall.as_mut().filter(|stall| stall.offset() == acked) else {
            return;
        };
        let Some(remedy) = stall.check(socket, now) else { return };
        let segment = stall.segment.clone();
        let client = flow.tuple.client.ip();
        if remedy == Remedy::GiveUp {
            self.actions
                .extend(self.paths.give_up(client, now).then_some(Action::Unreachable(client)));
            return self.reset(id, Broken::Stalled, now);
        }
        self.send_bare(ack_at(&segment, segment.header.seq().wrapping_sub(1)));
        if remedy == Remedy::Trial {
            self.dispatch(id, segment.clone(), now);
            self.fetch_for_trial(id, segment, now);
        }
    }

    /// Gives up on a connection whose placeholders cannot be filled in.
    pub fn reset(&mut self, id: FlowId, why: Broken, now: Instant) {
        let was_lent = self.is_lent(id);
        self.end_loan(id, LoanState::Reset, now);
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let (State::Unverified { base, .. } | State::Verified { base }) = flow.state else {
            return;
        };
        let abort_from = match why {
            Broken::Leaked | Broken::TimedOut => Some(now),
            // Only the client knows how far it has come. Without the socket, the kernel answers it with a reset just there.
            _ if was_lent => Some(now),
            Broken::Stalled => Some(now + ABORT_DELAY),
            Broken::CaptureDown => Some(now + MUTE_ABORT_DELAY),
            // The socket stays, so that a client that is away gets its reset when it is back.
            _ => None,
        };
        trace!(flow.tuple.client, "the connection is reset: {}", <&str>::from(why));
        flow.state = State::Reset { base, tries_left: RESET_TRIES, abort_from };
        *self.counters.resets.entry(why).or_default() += 1;
        self.release_all(id);
    }

    /// Asks for the copy that the server will send if the segment stays unacknowledged.
    pub(super) fn fetch_for_trial(&mut self, id: FlowId, mut segment: Segment, now: Instant) {
        self.assign_ip_ids(id, &mut segment);
        let seq = segment.header.seq();
        match (segment.sender, self.flows.get_mut(&id).and_then(|flow| flow.stall.as_mut())) {
            (Sender::Node(node), _) => {
                self.actions.push(Action::Tunnel(node, ToNode::Fetch(segment.into_packet(id))))
            }
            (Sender::Server, Some(stall)) => drop(stall.hold(segment.into_packet(id), seq, now)),
            (Sender::Server, None) => {}
        }
    }

    /// Sends a trial's copy, if its time has come.
    ///
    /// A stateful firewall that sees only the server's packets drops every ACK for what the nodes sent, as one for
    /// data that it never saw. An empty packet with the newest sequence number brings it up to date.
    pub(super) fn relay_overdue(&mut self, id: FlowId, now: Instant) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let (Some(next_seq), Some(stall)) = (flow.next_seq(), &mut flow.stall) else { return };
        let Some(copy) = stall.due(now) else { return };
        let segment = stall.segment.clone();
        self.send_bare(ack_at(&segment, next_seq));
        match segment.sender {
            Sender::Node(_) => self.relay(copy),
            Sender::Server => self.dispatch(id, segment, now),
        }
    }

    /// Sends the resets of a flow that is reset, once more.
    pub(super) fn repeat_reset(&mut self, id: FlowId, now: Instant) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let Some(next_seq) = flow.next_seq() else { return };
        let shift = flow.shift();
        let State::Reset { base, tries_left: tries_left @ 1.., abort_from } = &mut flow.state
        else {
            return;
        };
        *tries_left -= 1;
        let tuple = flow.tuple;
        let current = Base { seq: sequence_number(*base, flow.ledger.acked()), ack: flow.ack };
        if abort_from.is_some_and(|from| now >= from) {
            // Connection tracking on the server knows only the socket's own numbers.
            let current = Base { seq: current.seq.wrapping_sub(shift), ..current };
            self.actions.push(Action::Abort { id, tuple, current });
        }
        // If its ACKs are being dropped, the client may be anywhere up to here, and most likely just here.
        if next_seq != current.seq {
            self.send_bare(Header::bare(tuple, next_seq, current.ack));
            self.send_bare(Header::bare(tuple, next_seq, current.ack).into_reset());
        }
        self.send_reset(tuple, current.seq, current.ack);
    }

    /// A client obeys only a reset at the very byte it expects. The old ACK that follows draws an
    /// answer either way: a client that is still open says where it is, and a closed one sends the
    /// reset that ends the server's socket.
    pub(super) fn send_reset(&mut self, tuple: Tuple, seq: u32, ack: u32) {
        self.send_bare(Header::bare(tuple, seq, ack).into_reset());
        self.send_bare(Header::bare(tuple, seq.wrapping_sub(1), ack));
    }

    pub(super) fn send_bare(&mut self, header: Header) {
        self.actions.push(Action::Transmit { header, mss: u16::MAX, payload: Bytes::new() });
    }
}

/// An ACK with the segment's window and time stamp, which the client would miss in a bare one.
fn ack_at(segment: &Segment, seq: u32) -> Header {
    // As a part from the segment's middle, it has no flag that belongs to an end.
    let mut header = segment.header.part(1, false);
    header.set_seq(seq);
    header
}
