//! The way of a captured packet: located in its flow's stream, shrunk, batched and sent on.

use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::tunnel::{FlowId, MAX_PAYLOAD_BYTES, Packet, Piece, ToNode};
use spiral_daemon::trace;
use spiral_datalink::Header;
use spiral_offsets::StreamOffset;

use super::flow::{Flow, State};
use super::handover::Step;
use super::pacing::SocketPace;
use super::shrink::{Segment, Sender, payload_index, shrink};
use super::stall::Stall;
use super::{Action, Broken, Dropped, Engine, NodeId};

/// A batch is worth sending once it stands for this much.
const FULL_BATCH_BYTES: u64 = 1 << 20;
/// TCP sends packets this large only at a rate that soon fills a batch.
const BULK_PACKET_BYTES: u32 = 32 << 10;
/// With the right base, a resend starts where it should within this time.
const DOUBT_LIMIT: Duration = Duration::from_secs(2);

/// What was queued since the last flush.
#[derive(Default)]
pub struct Queued {
    bytes: u64,
    urgent: bool,
}

/// How far a batch has come.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Batch {
    Empty,
    /// It is worth waiting for more packets.
    Filling,
    Ready,
}

/// A packet that a marked socket has sent.
pub struct Captured {
    pub header: Header,
    /// The length of its payload.
    pub len: u32,
    /// Where the kernel wanted it cut.
    pub mss: u16,
    /// The start of its payload, which should reach to the last literal.
    pub literals: Bytes,
    /// Its socket's, if the capture shows it.
    pub pace: Option<SocketPace>,
}

impl Captured {
    /// Appends `next` if it continues this packet with placeholders alone. The newer header is kept.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let continues = next.header.continues(&self.header, self.len)
            && next.literals.is_empty()
            && self.len > 0
            && next.len > 0
            && (self.len + next.len) as usize <= MAX_PAYLOAD_BYTES
            && self.mss >= next.mss;
        if continues {
            let earlier = std::mem::replace(&mut self.header, next.header.clone());
            self.header.start_at(&earlier);
            self.len += next.len;
            self.pace = next.pace;
        }
        continues
    }
}

impl Engine {
    /// How much of a packet's `len` bytes of payload [`Self::packet`] needs: up to the last literal one.
    pub fn literal_len(&self, header: &Header, len: u32) -> usize {
        let Some(flow) = self.by_tuple.get(&header.tuple()).and_then(|id| self.flows.get(id))
        else {
            return 0;
        };
        match (&flow.state, flow.locate(header.seq().wrapping_add(flow.shift()), len)) {
            (State::Baseless { .. } | State::Learning(_), _) => len as usize,
            (State::Unverified { .. } | State::Verified { .. }, Some(range)) => {
                let last = flow
                    .ledger
                    .sections(range.clone())
                    .filter(|section| section.source.is_none())
                    .last();
                last.map_or(0, |section| payload_index(&range, section.range.end))
            }
            _ => 0,
        }
    }

    pub fn packet(&mut self, captured: Captured, now: Instant) {
        let Captured { mut header, len, mss, literals, pace } = captured;
        let lacks_literals = literals.len() < self.literal_len(&header, len);
        if !self.shift_packet(&mut header, len, now) {
            return;
        }
        self.acquit(&header, len);
        let tuple = header.tuple();
        let found = self.by_tuple.get(&tuple).and_then(|id| Some((*id, self.flows.get_mut(id)?)));
        let Some((id, flow)) = found.filter(|(_, flow)| !matches!(flow.state, State::Reset { .. }))
        else {
            // A socket that was lent has other numbers than its client, which must be drawn out to be reset.
            if header.is_reset() {
                return self.send_reset(tuple, header.seq(), header.ack());
            }
            if len == 0 {
                return self.actions.push(Action::Transmit { header, mss, payload: literals });
            }
            self.counters.dropped(Dropped::NoFlow, 1);
            return self.send_reset(tuple, header.seq(), header.ack());
        };
        flow.quiet_backoff = None;
        flow.quiet_polls = 0;
        if lacks_literals {
            // Its header still verifies the base. The packets behind it would otherwise be doubted, and the flow reset.
            let _: Result<_, _> = verified_range(flow, &header, len, now);
            self.counters.dropped(Dropped::StaleHint, 1);
            return self.actions.push(Action::Describe(id));
        }
        flow.ack = header.ack();
        flow.pacing.socket = pace;
        let room = (flow.mtu as usize).saturating_sub(header.size());
        let mss = mss.min(room.try_into().unwrap_or(u16::MAX)).max(1);

        if let (State::Learning(learning), 1..) = (&mut flow.state, len) {
            learning.observe(&header, len);
        }
        if flow.base().is_none() || len == 0 && !header.is_fin() {
            flow.ip_ids.assign(&mut header, literals.len(), mss);
            return self.actions.push(Action::Transmit { header, mss, payload: literals });
        }
        match verified_range(flow, &header, len, now) {
            Ok(range) => self.pass_on(id, header, range, mss, &literals, now),
            Err(hopeless) => {
                flow.maybe_missed = flow.ledger.end();
                self.counters.dropped(Dropped::BaseUnverified, 1);
                if hopeless {
                    self.reset(id, Broken::WrongBase, now);
                    self.send_reset(tuple, header.seq(), header.ack());
                }
            }
        }
    }

    /// What [`Self::flush`] would send.
    pub fn batch(&self) -> Batch {
        if self.unflushed.is_empty() {
            Batch::Empty
        } else if self.queued.urgent || self.queued.bytes >= FULL_BATCH_BYTES {
            Batch::Ready
        } else {
            Batch::Filling
        }
    }

    /// Sends on the new data that [`Self::packet`] has queued.
    pub fn flush(&mut self, now: Instant) {
        self.queued = Queued::default();
        while let Some(id) = self.unflushed.pop_first() {
            self.flush_flow(id, now);
        }
    }

    /// Takes the answer to [`Action::Fence`].
    pub fn server_fenced(&mut self, id: FlowId, now: Instant) {
        self.fenced(id, Sender::Server, now);
    }

    pub(super) fn fenced(&mut self, id: FlowId, sender: Sender, now: Instant) {
        if let Some(flow) = self.flows.get_mut(&id) {
            flow.handover.fenced(sender);
            self.flush_flow(id, now);
        }
    }

    fn pass_on(
        &mut self,
        id: FlowId,
        header: Header,
        range: Range<StreamOffset>,
        mss: u16,
        literals: &Bytes,
        now: Instant,
    ) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        self.counters.third_party_bytes += flow.ledger.capture(range.clone());
        let resent = range.start < flow.sent;
        if resent {
            trace!(
                flow.tuple.client,
                "TCP resends {}..{} of the stream", range.start.0, range.end.0
            );
        }
        flow.pacing.note(range.end - range.start, resent);
        flow.sent = flow.sent.max(range.end);
        let is_fin_repeated = flow.fin_seen;
        flow.fin_seen |= header.is_fin();
        let carrier = if resent || flow.ledger.entries().is_empty() {
            Sender::Server
        } else {
            flow.handover.last_sender()
        };
        let mut segments = shrink(&flow.ledger, &header, &range, mss, literals, carrier);
        if segments.is_empty() {
            if !header.is_fin() {
                return self.counters.dropped(Dropped::AlreadyAcknowledged, 1);
            }
            // A FIN without payload is sent as often as it takes, so its resends must not rely on a node.
            let sender = if is_fin_repeated { Sender::Server } else { carrier };
            let header = header.part(payload_index(&range, range.end), true);
            segments.push(Segment {
                sender,
                range: range.end..range.end,
                header,
                mss,
                pieces: Vec::new(),
            });
        }

        // A resend fills a gap, so it has no order to keep and no time to lose.
        if resent {
            let node = match segments[0].sender {
                Sender::Node(node) => Some(node),
                Sender::Server => flow.ledger.entries().front().map(|entry| entry.node),
            };
            let trial = node
                .is_some_and(|node| Stall::note_resend(&mut flow.stall, &segments[0], node, now))
                .then(|| segments[0].clone());
            segments.into_iter().for_each(|segment| self.dispatch(id, segment, now));
            trial.into_iter().for_each(|segment| self.fetch_for_trial(id, segment, now));
            return;
        }
        let len = range.end - range.start;
        self.queued.bytes += len;
        self.queued.urgent |=
            len < BULK_PACKET_BYTES.into() || range.end + FULL_BATCH_BYTES > flow.ledger.end();
        self.unflushed.insert(id);
        for segment in segments {
            if !flow.handover.push(segment) {
                self.counters.dropped(Dropped::HandoverFull, 1);
            }
        }
    }

    pub(super) fn flush_flow(&mut self, id: FlowId, now: Instant) {
        while let Some(step) =
            self.flows.get_mut(&id).and_then(|flow| flow.handover.next_step(flow.ledger.acked()))
        {
            match step {
                Step::Send(segment) => self.dispatch(id, segment, now),
                Step::Fence(Sender::Server) => self.actions.push(Action::Fence(id)),
                Step::Fence(Sender::Node(node)) => {
                    self.actions.push(Action::Tunnel(node, ToNode::Fence(id)))
                }
            }
        }
    }

    pub(super) fn dispatch(&mut self, id: FlowId, mut segment: Segment, now: Instant) {
        self.assign_ip_ids(id, &mut segment);
        let Sender::Node(node) = segment.sender else {
            let Segment { header, mss, pieces, .. } = segment;
            return self.actions.push(Action::Transmit {
                header,
                mss,
                payload: literal_payload(pieces),
            });
        };
        let flow = self.flows.get(&id);
        let on_trial = flow.and_then(|flow| flow.stall.as_ref()).is_some_and(Stall::is_relayed);
        let packet = segment.into_packet(id);
        let message = match flow.and_then(|flow| flow.pacing.pace()) {
            _ if on_trial || self.is_blocked(id, node, now) => ToNode::Fetch(packet),
            Some(pace) => ToNode::Paced(packet, pace),
            None => ToNode::Transmit(packet),
        };
        self.actions.push(Action::Tunnel(node, message));
    }

    pub(super) fn assign_ip_ids(&mut self, id: FlowId, segment: &mut Segment) {
        if let Some(flow) = self.flows.get_mut(&id) {
            let len = payload_index(&segment.range, segment.range.end);
            flow.ip_ids.assign(&mut segment.header, len, segment.mss);
        }
    }

    /// Takes what a node has inflated, if it belongs to a connection that has placeholders on that node.
    pub(super) fn fetched(&mut self, node: NodeId, packet: Packet, now: Instant) {
        let (Ok(header), [] | [Piece::Literal(_)]) =
            (Header::parse(&packet.header), &packet.pieces[..])
        else {
            return self.counters.dropped(Dropped::Malformed, 1);
        };
        let expected = |flow: &&mut Flow| {
            flow.tuple == header.tuple()
                && flow.ledger.entries().iter().any(|entry| entry.node == node)
        };
        let Some(flow) = self.flows.get_mut(&packet.flow).filter(expected) else {
            return self.counters.dropped(Dropped::AlreadyAcknowledged, 1);
        };
        let unheld = match &mut flow.stall {
            Some(stall) => stall.hold(packet, header.seq(), now),
            None => Some(packet),
        };
        unheld.into_iter().for_each(|packet| self.relay(packet));
    }

    /// Sends a packet that [`Self::fetched`] has checked.
    pub(super) fn relay(&mut self, packet: Packet) {
        let Ok(header) = Header::parse(&packet.header) else { return };
        self.counters.relayed_bytes += packet.payload_len() as u64;
        self.actions.push(Action::Transmit {
            header,
            mss: packet.mss,
            payload: literal_payload(packet.pieces),
        });
    }
}

/// The packet's place in the stream, once the base has passed its check. The error says whether it never will.
fn verified_range(
    flow: &mut Flow,
    header: &Header,
    len: u32,
    now: Instant,
) -> Result<Range<StreamOffset>, bool> {
    let range = flow.locate(header.seq(), len);
    if let State::Unverified { base, first, doubted } = &mut flow.state {
        // The first packet may have been lost in a full capture buffer. Then its resend will do.
        if !range.as_ref().is_some_and(|range| first.contains(&range.start)) {
            return Err(now - *doubted.get_or_insert(now) > DOUBT_LIMIT);
        }
        flow.state = State::Verified { base: *base };
    }
    range.ok_or(false)
}

/// The payload of a segment that has no DLI, and so at most one piece.
fn literal_payload(mut pieces: Vec<Piece>) -> Bytes {
    match (pieces.pop(), pieces.is_empty()) {
        (None, _) => Bytes::new(),
        (Some(Piece::Literal(bytes)), true) => bytes,
        _ => unreachable!("the server is given single literals only"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bases::Base;
    use crate::synthetic::{place, tuple};

    #[test]
    fn a_first_packet_that_is_dropped_for_a_stale_hint_verifies_the_base() {
        let (id, now) = (FlowId(1), Instant::now());
        let mut engine = Engine::new(Duration::ZERO);
        engine.open(id, tuple(id), Some(Base { seq: 0, ack: 1 }), now).unwrap();
        place(&mut engine, id, 10_000, now);
        // The first reaches past the placeholders, and lacks the literals there.
        for (seq, len) in [(0, 12_000), (5000, 1000)] {
            let header = Header::bare(tuple(id), seq, 1);
            engine.packet(
                Captured { header, len, mss: 1448, literals: Bytes::new(), pace: None },
                now,
            );
        }
        assert_eq!(engine.counters.drops, [(Dropped::StaleHint, 1)].into());
        assert_eq!(engine.counters.third_party_bytes, 1000);
    }
}
