//! The life of a socket that has been lent: its own packets, its hand-over to a new redirector, and its end.

use std::time::{Duration, Instant};

use nbd_proto::control::LoanState;
use nbd_proto::tunnel::{FlowId, Order, ToNode};
use spiral_daemon::trace;
use spiral_datalink::{Header, Tuple};
use spiral_offsets::StreamOffset;

use super::clock::{is_after, later};
use super::{Lendable, Lending};
use crate::bases::Base;
use crate::engine::counters::Unlent;
use crate::engine::flow::{Flow, sequence_number};
use crate::engine::{Action, Broken, Engine, MAX_FLOWS, Markable};

/// How long a connection's shift is kept after its FIN is acknowledged, for the client's own.
const LINGER: Duration = Duration::from_secs(10);
/// A reset mostly misses a lent connection's client, which must be drawn out by an old ACK. Linux answers two of those a second.
const SECOND_RESET_DELAY: Duration = Duration::from_millis(600);
/// TCP never resends from further back (RFC 7323, 2.3).
const MAX_WINDOW_BYTES: u64 = 1 << 30;
/// A socket that has had nothing to send for this long is taken to be between responses.
const IDLE_AFTER: Duration = Duration::from_secs(1);

impl Engine {
    /// Takes on a socket that was lent under an earlier session, if no placeholder of it can be sent any more.
    ///
    /// All captured packets must have been taken in.
    pub fn resume(
        &mut self,
        socket: &impl Lendable,
        tuple: Tuple,
        placeholders_end: StreamOffset,
        lent_bytes: u64,
        now: Instant,
    ) -> Result<(), Unlent> {
        let id = socket.markable().flow();
        let progress = socket.markable().progress()?;
        if progress.acked < placeholders_end {
            return Err(Unlent::NotNow);
        }
        if self.knows(id) {
            self.progress(id, progress.acked, now);
            let is_clear = |flow: &Flow| {
                flow.lending.is_some()
                    && flow.lent_bytes() == lent_bytes
                    && flow.is_live()
                    && flow.ledger.entries().is_empty()
            };
            return if is_clear(&self.flows[&id]) && !self.is_lent(id) {
                Ok(())
            } else {
                Err(Unlent::NotNow)
            };
        }
        let standing = socket.standing()?;
        socket.start_forwarding()?;
        self.open(id, tuple, None, now)?;
        let flow = self.flows.get_mut(&id).expect("it has just been opened");
        trace!(tuple.client, "the socket was lent before, for {lent_bytes} bytes");
        flow.marked = true;
        flow.ack = standing.next_received;
        flow.lending = Some(Lending::new(lent_bytes, now).into());
        flow.prove_base(&standing, &progress)?;
        self.progress(id, progress.acked, now);
        self.forward(id);
        Ok(())
    }

    /// Whether a redirector that stops must wait for the flow. Its successor can take on a lent socket, so without one in
    /// sight it waits until that is idle.
    pub(in crate::engine) fn holds_up_stop(
        &self,
        id: FlowId,
        has_successor: bool,
        now: Instant,
    ) -> bool {
        let flow = &self.flows[&id];
        let Some(lending) = &flow.lending else { return flow.marked };
        let is_busy = flow.is_lent()
            || !flow.ledger.entries().is_empty()
            || self.loans.ended.contains_key(&id);
        is_busy || !has_successor && now < lending.active + IDLE_AFTER
    }

    /// Gives a captured packet the numbers that its client expects. Returns whether it is to be passed on.
    pub(in crate::engine) fn shift_packet(
        &mut self,
        header: &mut Header,
        len: u32,
        now: Instant,
    ) -> bool {
        let tuple = header.tuple();
        let Some((id, flow)) =
            self.by_tuple.get(&tuple).and_then(|id| Some((*id, self.flows.get_mut(id)?)))
        else {
            if let Some((_, shift)) = self.loans.departed.get(&tuple) {
                header.set_seq(header.seq().wrapping_add(*shift));
            }
            return true;
        };
        let Some(base) = flow.base() else { return true };
        let shift = flow.shift();
        let is_live = flow.is_live();
        let Some(lending) = &mut flow.lending else { return true };
        header.set_seq(header.seq().wrapping_add(shift));
        if let Some(floor) = lending.timestamp_floor
            && let Some(own) = header.timestamp()
        {
            header.set_timestamp(later(own, floor));
            lending.timestamp_floor.take_if(|_| later(own, floor) == own);
        }
        if len > 0 {
            lending.active = now;
        }
        // The socket has missed the ACK for its bytes before a loan. They have no place now, so the client is asked again.
        let shifted_from = sequence_number(base, lending.shifted_from);
        if len > 0
            && flow.ledger.acked() - lending.shifted_from < MAX_WINDOW_BYTES
            && is_after(shifted_from, header.seq())
        {
            let mut probe = header.part(1, false);
            probe.set_seq(shifted_from.wrapping_sub(1));
            self.send_bare(probe);
            return false;
        }
        // A FIN in the midst of a response could pass for its end.
        let Some(loan) = lending.loan.as_mut().filter(|_| is_live) else { return is_live };
        let start = sequence_number(base, loan.range.start);
        if header.is_fin() || is_after(header.seq().wrapping_add(len), start) {
            self.reset(id, Broken::Abandoned, now);
            return false;
        }
        if is_after(header.ack(), loan.client_seq) {
            loan.client_seq = header.ack();
            flow.ack = header.ack();
            self.actions.extend(loan.update(id));
        }
        if len > 0 || loan.borrower.is_none() {
            return true;
        }
        // The node acknowledges the client's bytes with its own, unless the client has no room for those.
        let acked = flow.ledger.acked();
        if !loan.has_room(acked) {
            header.set_seq(sequence_number(base, acked));
            self.send_bare(header.clone());
        }
        false
    }

    /// Ends what a flow's loans have left. Its socket is gone.
    pub(in crate::engine) fn close_lending(&mut self, id: FlowId, now: Instant) {
        self.end_loan(id, LoanState::Reset, now);
        let Some(flow) = self.flows.get(&id) else { return };
        let (Some(lending), Some(base)) = (&flow.lending, flow.base()) else { return };
        let tuple = flow.tuple;
        self.actions.extend(
            lending.keeper.map(|node| Action::Tunnel(node, ToNode::Loan(id, Order::Forget))),
        );
        self.loans.departures.push_back((now + LINGER, id, tuple));
        if flow.fin_seen && self.loans.departed.len() < MAX_FLOWS {
            self.loans.departed.insert(tuple, (id, flow.shift()));
            return;
        }
        // A reset of the socket's own has left unshifted.
        self.actions.push(Action::Forward(tuple, None));
        let last = Base { seq: sequence_number(base, flow.ledger.acked()), ack: flow.ack };
        self.loans.second_resets.push_back((now + SECOND_RESET_DELAY, tuple, last));
        self.send_reset(tuple, last.seq, last.ack);
    }

    /// A new connection has these addresses.
    pub(in crate::engine) fn forget_departed(&mut self, tuple: Tuple) {
        if self.loans.departed.remove(&tuple).is_some() {
            self.actions.push(Action::Forward(tuple, None));
        }
    }

    pub(in crate::engine) fn expire_departed(&mut self, now: Instant) {
        while let Some((_, tuple, last)) =
            self.loans.second_resets.pop_front_if(|(due, ..)| *due <= now)
        {
            self.send_reset(tuple, last.seq, last.ack);
        }
        while let Some((_, id, tuple)) =
            self.loans.departures.pop_front_if(|(until, ..)| *until <= now)
        {
            self.loans.ended.remove(&id);
            if self.loans.departed.get(&tuple).is_some_and(|(departed, _)| *departed == id) {
                self.forget_departed(tuple);
            }
        }
    }
}
