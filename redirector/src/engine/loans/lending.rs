//! Begins a loan with one hold, extends it with more, and gives those to their nodes.

use std::collections::VecDeque;
use std::time::Instant;

use nbd_proto::control::Lend;
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{
    Connection, FlowId, LoanId, MAX_PIECES, Order, Piece, ToNode, WindowScales,
};
use spiral_daemon::trace;
use spiral_datalink::Header;
use spiral_offsets::StreamOffset;
use spiral_sys::tcp::{Progress, Terms};

use super::clock::{Clock, later};
use super::{Lending, Loan};
use crate::engine::counters::{TakenBack, Unlent};
use crate::engine::flow::{Flow, State, sequence_number};
use crate::engine::{Action, Engine, HoldId, Markable, NodeId, Placement};

/// Each change of node costs a round trip and a slow start, which a narrower stripe would not make up for.
pub const MIN_LENT_STRIPE_BYTES: u64 = 64 << 20;
/// A node may begin behind this many unacknowledged bytes of the socket's, such as TLS's tickets.
const MAX_OVERLAP_BYTES: u64 = 16 << 10;

/// An application's socket, for the length of the request that begins a loan.
pub trait Lendable {
    fn markable(&self) -> &impl Markable;
    fn standing(&self) -> Result<Standing, Unlent>;
    /// Has its client's packets pass the forwarding, and keeps out any that do not. That cannot be undone.
    fn start_forwarding(&self) -> Result<(), Unlent>;
}

/// What a node needs to know of a socket.
#[derive(Clone, Copy)]
pub struct Standing {
    /// The sequence numbers of the next byte that it is given, and of the client's next.
    pub next_written: u32,
    pub next_received: u32,
    /// The client's.
    pub mss: u16,
    pub terms: Terms,
}

impl Engine {
    /// Has the hold's node send it, behind all that the socket was given. After an error no node has heard of it, and the
    /// socket may be marked.
    pub fn begin_loan(
        &mut self,
        hold: HoldId,
        lend: Lend,
        socket: &impl Lendable,
        now: Instant,
    ) -> Result<(), Unlent> {
        let outcome = self.try_to_begin(hold, lend, socket, now);
        self.note_offer(socket.markable().flow(), outcome)
    }

    /// The same behind all that is lent, for a flow whose loan is open.
    pub fn extend_loan(
        &mut self,
        hold: HoldId,
        lend: Lend,
        id: FlowId,
        now: Instant,
    ) -> Result<(), Unlent> {
        let outcome = self.try_to_extend(hold, lend, id, now);
        self.note_offer(id, outcome)
    }

    /// Whether the hold's nodes would take a loan now. It spares the look at a socket that is not to be lent.
    pub fn would_lend(&mut self, hold: HoldId, id: FlowId, now: Instant) -> Result<(), Unlent> {
        self.judge_offer(hold, id, now).or_else(|why| self.note_offer(id, Err(why)))
    }

    /// Counts why a hold is not lent, unless nothing is.
    pub fn note_offer(&mut self, id: FlowId, outcome: Result<(), Unlent>) -> Result<(), Unlent> {
        if let Err(why) = outcome
            && !self.loans.borrowers.is_empty()
        {
            trace!(self.client_of_flow(id), "a range is not lent: {}", <&str>::from(why));
            *self.counters.unlent.entry(why).or_default() += 1;
        }
        outcome
    }

    fn try_to_begin(
        &mut self,
        hold: HoldId,
        lend: Lend,
        socket: &impl Lendable,
        now: Instant,
    ) -> Result<(), Unlent> {
        let id = socket.markable().flow();
        self.judge_offer(hold, id, now)?;
        if self.is_lent(id) || self.loans.ended.contains_key(&id) {
            return Err(Unlent::Unsupported);
        }
        let progress = self.mark(socket.markable())?;
        let standing = socket.standing()?;
        let flow = self.flows.get_mut(&id).ok_or(Reason::Closed)?;
        if lend.stream_offset != progress.written || standing.terms.has_fine_clock {
            return Err(Unlent::Unsupported);
        }
        flow.prove_base(&standing, &progress)?;
        let start = progress.written + flow.lent_bytes();
        let is_first = flow.lending.is_none();
        self.progress(id, progress.acked, now);
        if self.flows.get(&id).is_some_and(Flow::is_catching_up) {
            return Err(Unlent::TakenBack);
        }
        self.check_place(hold, &placement(&lend), id, start + lend.head.len() as u64)?;
        if is_first {
            socket.start_forwarding()?;
        }

        self.last_number += 1;
        self.counters.loans += 1;
        let flow = self.flows.get_mut(&id).expect("it has just been checked");
        trace!(flow.tuple.client, "a loan begins at {} of the stream", start.0);
        let may_overlap = progress.sent == progress.written
            && progress.written - progress.acked <= MAX_OVERLAP_BYTES
            && flow.ledger.entries().is_empty();
        let socket_acked = progress.acked + flow.lent_bytes();
        let room = (flow.mtu as usize).saturating_sub(Header::bare(flow.tuple, 0, 0).size());
        flow.ack = standing.next_received;
        let lending = flow.lending.get_or_insert_with(|| Lending::new(0, now).into());
        let timestamp = standing
            .terms
            .timestamp
            .map(|own| lending.timestamp_floor.map_or(own, |floor| later(own, floor)));
        lending.given = start..start;
        lending.loan = Some(Loan {
            id: LoanId(self.last_number),
            range: start..start,
            literals: VecDeque::new(),
            borrower: None,
            borrowed_from: start,
            may_overlap,
            socket_acked,
            terms: standing.terms,
            mss: standing.mss.min(room.try_into().unwrap_or(u16::MAX)).max(1),
            client_seq: standing.next_received,
            window_end: socket_acked + u64::from(standing.terms.peer_window),
            clock: timestamp.map(|timestamp| Clock::new(timestamp, now)),
            awaited: StreamOffset::ZERO,
            is_complete: false,
            send_timeout: lend.send_timeout,
            progressed: now,
            has_room_since: Some(now),
            polls: 0,
            is_doubted: false,
            recall: None,
        });
        self.append(hold, lend, id, now);
        Ok(())
    }

    fn try_to_extend(
        &mut self,
        hold: HoldId,
        lend: Lend,
        id: FlowId,
        now: Instant,
    ) -> Result<(), Unlent> {
        let loan = self.flows.get(&id).and_then(Flow::loan);
        let end = loan
            .filter(|loan| !loan.is_complete && loan.recall.is_none())
            .ok_or(Unlent::TakenBack)?
            .range
            .end;
        self.judge_offer(hold, id, now)?;
        self.check_place(hold, &placement(&lend), id, end + lend.head.len() as u64)?;
        self.append(hold, lend, id, now);
        Ok(())
    }

    fn judge_offer(&self, hold: HoldId, id: FlowId, now: Instant) -> Result<(), Unlent> {
        self.require_proof(hold)?;
        let flow = self.flows.get(&id).ok_or(Reason::Closed)?;
        let hold = &self.holds[&hold];
        if !hold.is_all_pinned() {
            return Err(Unlent::Unsupported);
        }
        for pin in hold.pins.iter().map(|held| &self.pins[&held.seq]) {
            self.loans.borrowers.admit(pin.node, flow.tuple.client.ip(), now)?;
            if !pin.is_in_long_run {
                return Err(Unlent::NarrowStripe);
            }
            // A loan would be taken back as soon as such a pin has moved.
            if self.is_blocked(id, pin.node, now)
                || pin.copies.is_some() && !self.mirrors.is_fit(pin.node)
            {
                return Err(Unlent::NotNow);
            }
        }
        let refused_until = flow.lending.as_ref().and_then(|lending| lending.refused_until);
        if refused_until.is_some_and(|until| now < until) { Err(Unlent::Stalled) } else { Ok(()) }
    }

    /// Places a hold that has been checked at the loan's end. That ends the hold.
    fn append(&mut self, hold: HoldId, lend: Lend, id: FlowId, now: Instant) {
        let start = self.flows.get(&id).and_then(Flow::loan).expect("a loan is open").range.end;
        self.record_place(hold, placement(&lend), id, start + lend.head.len() as u64);
        self.drop_hold(hold);
        let flow = self.flows.get_mut(&id).expect("a loan is open");
        let end = flow.ledger.end();
        let has_waited = flow.ledger.acked() >= start;
        let loan = flow.loan_mut().expect("a loan is open");
        if !lend.head.is_empty() {
            loan.literals.push_back((start, lend.head));
        }
        if has_waited {
            loan.progressed = now;
        }
        loan.range.end = end;
        loan.is_complete = lend.is_last;
        // The next hold is wanted while this one is sent.
        loan.awaited = if lend.is_last {
            end
        } else if start == loan.range.start {
            StreamOffset::ZERO
        } else {
            start
        };
        self.give(id, now);
    }

    /// Gives the borrower all that it may have now, and brings the forwarding up to date.
    pub(super) fn give(&mut self, id: FlowId, now: Instant) {
        let mut orders = Vec::new();
        if let Some(node) = self.choose_borrower(id, now, &mut orders)
            && let Some(flow) = self.flows.get_mut(&id)
        {
            let pieces = flow.take_pieces_for(node);
            orders.extend(
                pieces.chunks(MAX_PIECES).map(|pieces| (node, Order::Append(pieces.into()))),
            );
        }
        // The first ACK must find its way.
        self.forward(id);
        self.actions.extend(
            orders.into_iter().map(|(node, order)| Action::Tunnel(node, ToNode::Loan(id, order))),
        );
    }

    /// Returns the node of the loan's next bytes, if it may have them now. One node begins only where the client has all
    /// of the one before.
    fn choose_borrower(
        &mut self,
        id: FlowId,
        now: Instant,
        orders: &mut Vec<(NodeId, Order)>,
    ) -> Option<NodeId> {
        let flow = self.flows.get_mut(&id)?;
        let base = flow.base()?;
        let lending = flow.lending.as_mut()?;
        let loan = lending.loan.as_mut().filter(|loan| loan.recall.is_none())?;
        let start = lending.given.end;
        let (node, _) =
            flow.ledger.sections(start..loan.range.end).find_map(|section| section.source)?;
        if loan.borrower == Some(node) {
            return Some(node);
        }
        if flow.ledger.acked() < start && !std::mem::take(&mut loan.may_overlap) {
            return None;
        }
        if self.loans.borrowers.admit(node, flow.tuple.client.ip(), now)
            == Err(Unlent::NodeDoesNotBorrow)
        {
            self.recall(id, TakenBack::NodeDown);
            return None;
        }
        loan.may_overlap = false;
        loan.borrower = Some(node);
        loan.borrowed_from = start;
        loan.progressed = now;
        let connection = Connection {
            server: flow.tuple.server,
            client: flow.tuple.client,
            seq: sequence_number(base, start),
            ack: loan.client_seq,
            mss: loan.mss,
            window: loan.window_end.0.saturating_sub(start.0).try_into().unwrap_or(u32::MAX),
            scales: loan
                .terms
                .window_scales
                .map(|[client, server]| WindowScales { client, server }),
            has_sack: loan.terms.has_sack,
            timestamp: loan.clock.as_mut().map(|clock| clock.hand_over(now)),
            max_bytes_per_second: loan.terms.max_rate,
        };
        let earlier = lending.keeper.replace(node).filter(|earlier| *earlier != node);
        orders.extend(earlier.map(|earlier| (earlier, Order::Forget)));
        orders.push((node, Order::Borrow(loan.id, connection)));
        Some(node)
    }
}

impl Flow {
    /// A node's packets are not checked against the socket's, so the base must be what the socket itself has.
    pub(super) fn prove_base(
        &mut self,
        standing: &Standing,
        progress: &Progress,
    ) -> Result<(), Unlent> {
        let base = standing.next_written.wrapping_sub(sequence_number(0, progress.written));
        match self.state {
            State::Reset { .. } => return Err(Reason::Closed.into()),
            _ if self.base().is_some_and(|known| known != base) => return Err(Unlent::Unsupported),
            _ => self.state = State::Verified { base },
        }
        self.sent = self.sent.max(progress.sent + self.lent_bytes());
        Ok(())
    }

    /// The loan's next pieces, as far as they are this node's. They count as given.
    fn take_pieces_for(&mut self, node: NodeId) -> Vec<Piece> {
        let mut pieces = Vec::new();
        let Some(Lending { loan: Some(loan), given, .. }) = self.lending.as_deref_mut() else {
            return pieces;
        };
        for section in self.ledger.sections(given.end..loan.range.end) {
            pieces.push(match section.source {
                Some((its_node, dli)) if its_node == node => Piece::Dli(dli),
                Some(_) => break,
                None => {
                    let literal = loan
                        .literals
                        .pop_front()
                        .filter(|(start, _)| *start == section.range.start);
                    Piece::Literal(literal.expect("a literal lies in each gap of a loan").1)
                }
            });
            given.end = section.range.end;
        }
        pieces
    }
}

fn placement(lend: &Lend) -> Placement {
    lend.sealing.clone().map_or(Placement::WHOLE, Placement::Sealed)
}
