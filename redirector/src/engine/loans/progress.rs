//! Follows an open loan by the client's ACKs, and ends it: when the client has all, or by taking it back.

use std::time::{Duration, Instant};

use nbd_proto::control::{LoanNews, LoanState};
use nbd_proto::tunnel::{FlowId, GivenBack, LoanId, Order, ToNode};
use spiral_daemon::trace;
use spiral_offsets::StreamOffset;
use spiral_sys::diag::Found;

use super::{Loan, Seen};
use crate::engine::counters::TakenBack;
use crate::engine::flow::{Flow, sequence_number};
use crate::engine::{Action, Broken, Engine, NodeId};

/// A node that has delivered this many segments has heard ACKs, since TCP's first flight is shorter.
const PROVEN_SEGMENTS: u64 = 32;
/// How long a loan may stand still although the client has room, before and after that.
const FIRST_PATIENCE: Duration = Duration::from_secs(1);
const LATER_PATIENCE: Duration = Duration::from_secs(3);
/// On a long path it is this many round trips instead, which is time for TCP's first resends.
const PATIENT_ROUND_TRIPS: u32 = 8;
/// A loan that is not proven is looked at in every so many polls.
const POLLS_PER_FIRST_LOOK: u32 = 4;

impl Engine {
    /// Takes what the forwarding has seen of a flow's client. It is `None` if the forwarding has no entry for it.
    pub fn loan_seen(&mut self, id: FlowId, seen: Option<Seen>, now: Instant) {
        let Some(flow) = self.flows.get_mut(&id).filter(|flow| flow.is_lent()) else { return };
        let before = flow.ledger.acked();
        if let Some(acked) = seen.and_then(|seen| flow.take_seen(seen, now)) {
            self.advance(id, acked, now);
        }
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let acked = flow.ledger.acked();
        let client = flow.tuple.client.ip();
        let given_end = flow.maybe_sent();
        let Some(loan) = flow.loan_mut() else { return };
        if let Some(node) = loan.borrower
            && !loan.is_proven(before)
            && (loan.is_proven(acked) || acked == given_end)
        {
            self.loans.borrowers.note_success(node, client, now);
        }
        if acked > before || acked == loan.range.end {
            loan.progressed = now;
        }
        if acked == loan.range.end && loan.is_complete {
            self.end_loan(id, LoanState::Returned, now);
        } else if let Some(cause) = loan.recall {
            self.take_back(id, cause, now);
        } else if now - loan.progressed >= loan.send_timeout {
            self.end_loan(id, LoanState::TimedOut, now);
            self.reset(id, Broken::TimedOut, now);
        } else if loan.is_stalled(acked, now) {
            self.take_back(id, TakenBack::Stalled, now);
        } else {
            let is_awaited = (before + 1..=acked).contains(&loan.awaited);
            let is_next_due = acked == given_end && acked < loan.range.end;
            self.actions.extend(is_awaited.then_some(Action::LoanNews(id)));
            if is_next_due {
                self.give(id, now);
            }
        }
    }

    /// Takes the kernel's word on the socket of a flow that may have been lent. It follows [`Self::progress`].
    pub fn follow_socket(&mut self, id: FlowId, socket: &Found, now: Instant) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let acked = flow.ledger.acked();
        let Some(lending) = &mut flow.lending else { return };
        if socket.has_queue || lending.loan.is_some() {
            lending.active = now;
        }
        let Some(loan) = &mut lending.loan else { return };
        loan.is_doubted = false;
        let has_missed_ack =
            acked >= loan.range.start && socket.acked + lending.lent_bytes < loan.range.start;
        loan.socket_acked = socket.acked + lending.lent_bytes;
        if std::mem::replace(&mut loan.terms.max_rate, socket.max_rate) != socket.max_rate {
            self.actions.extend(loan.update(id));
        }
        if has_missed_ack {
            self.forward(id);
        }
    }

    /// The flow's client has sent a reset, which only its socket can judge.
    pub fn doubt_loan(&mut self, id: FlowId) {
        if let Some(loan) = self.flows.get_mut(&id).and_then(Flow::loan_mut) {
            loan.is_doubted = true;
        }
    }

    /// The application will lend no more, so the loan ends when the client has all of it.
    pub fn complete_loan(&mut self, id: FlowId) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let tuple = flow.tuple;
        let Some(loan) = flow.loan_mut() else { return };
        loan.is_complete = true;
        loan.awaited = loan.range.end;
        self.actions.push(Action::Look(id, tuple));
    }

    /// What the application waits to hear of a flow's loan, if that has come. The end of a loan is told once.
    pub fn take_loan_news(&mut self, id: FlowId) -> Option<LoanNews> {
        let open = self.flows.get(&id).and_then(|flow| Some((flow.loan()?, flow.ledger.acked())));
        let Some((loan, acked)) = open else {
            return self
                .loans
                .ended
                .remove(&id)
                .or(Some(LoanNews { acked_bytes: 0, state: LoanState::Reset }));
        };
        (acked >= loan.awaited && !loan.is_complete)
            .then(|| LoanNews { acked_bytes: loan.acked_bytes(acked), state: LoanState::Open })
    }

    /// Has the flow's loan taken back, if it has one.
    pub(in crate::engine) fn recall(&mut self, id: FlowId, cause: TakenBack) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let tuple = flow.tuple;
        if let Some(loan) = flow.loan_mut().filter(|loan| loan.recall.is_none()) {
            loan.recall = Some(cause);
            self.actions.push(Action::Look(id, tuple));
        }
    }

    /// Takes back the loans that a node has, and forgets the sockets that it keeps. Its tunnel has ended.
    pub(in crate::engine) fn recall_from(&mut self, node: NodeId) {
        self.set_borrows(node, false);
        let mut kept = Vec::new();
        for (id, flow) in &mut self.flows {
            let keeper = flow
                .lending
                .as_mut()
                .and_then(|lending| lending.keeper.take_if(|keeper| *keeper == node));
            kept.extend(keeper.map(|_| *id));
        }
        for id in kept {
            self.recall(id, TakenBack::NodeDown);
        }
    }

    pub(in crate::engine) fn given_back(
        &mut self,
        id: FlowId,
        node: NodeId,
        loan: LoanId,
        cause: GivenBack,
    ) {
        let open = self.flows.get(&id).and_then(Flow::loan);
        if open.is_some_and(|open| open.id == loan && open.borrower == Some(node)) {
            self.recall(id, cause.into());
        }
    }

    /// Ends the flow's loan, if it has one, at the client's furthest ACK that is known.
    pub(in crate::engine) fn end_loan(&mut self, id: FlowId, state: LoanState, now: Instant) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let acked = flow.ledger.acked();
        let Some(lending) = &mut flow.lending else { return };
        let Some(loan) = lending.loan.take() else { return };
        let acked_bytes = loan.acked_bytes(acked);
        trace!(flow.tuple.client, "the loan ends after {acked_bytes} bytes: {state:?}");
        lending.lent_bytes += acked_bytes;
        if acked_bytes > 0 {
            lending.shifted_from = acked;
        }
        lending.timestamp_floor = loan.clock.map(|clock| clock.latest(now));
        lending.active = now;
        let is_whole = acked == loan.range.end;
        let keeper = if is_whole { lending.keeper } else { lending.keeper.take() };
        let order = if is_whole { Order::Rest } else { Order::Forget };
        // The node is fenced first: without ACKs it sends nothing new.
        self.forward(id);
        self.actions.extend(keeper.map(|node| Action::Tunnel(node, ToNode::Loan(id, order))));
        self.actions.extend((!is_whole).then_some(Action::Describe(id)));
        self.loans.ended.insert(id, LoanNews { acked_bytes, state });
        self.actions.push(Action::LoanNews(id));
    }

    fn take_back(&mut self, id: FlowId, cause: TakenBack, now: Instant) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        trace!(flow.tuple.client, "the loan is taken back: {}", <&str>::from(cause));
        *self.counters.taken_back.entry(cause).or_default() += 1;
        let client = flow.tuple.client.ip();
        let acked = flow.ledger.acked();
        if let Some(lending) = &mut flow.lending
            && matches!(cause, TakenBack::Stalled | TakenBack::SocketFailed)
        {
            lending.refused_until = Some(now + self.loans.borrowers.retry_after());
            if let Some(loan @ Loan { borrower: Some(node), .. }) = &lending.loan
                && !loan.is_proven(acked)
                && self.loans.borrowers.blame(*node, client, loan.progressed, now)
            {
                self.actions.push(Action::LoanStalled(*node, client));
            }
        }
        self.end_loan(id, LoanState::Returned, now);
    }
}

impl Flow {
    /// Counts a poll, and returns whether an open loan needs it. Any other is looked at once a second.
    pub fn loan_needs_poll(&mut self) -> bool {
        let acked = self.ledger.acked();
        self.loan_mut().is_some_and(|loan| {
            loan.polls = loan.polls.wrapping_add(1);
            // A client's share of a limit changes with each response that begins or ends.
            let is_limited = loan.terms.max_rate != u64::MAX;
            loan.is_doubted
                || is_limited
                || !loan.is_proven(acked) && loan.polls.is_multiple_of(POLLS_PER_FIRST_LOOK)
        })
    }

    /// Counts what a node may have sent as captured, once it is acknowledged. Returns how many file bytes that is.
    pub fn capture_given(&mut self, acked: StreamOffset) -> u64 {
        let Some(lending) = &self.lending else { return 0 };
        let start = lending.given.start.max(self.ledger.acked());
        self.ledger.capture(start..lending.given.end.min(acked))
    }

    /// Notes the client's window, and returns how far it has come, unless that is older than what is known.
    fn take_seen(&mut self, seen: Seen, now: Instant) -> Option<StreamOffset> {
        let known = self.ledger.acked();
        let advance = seen.acked.wrapping_sub(sequence_number(self.base()?, known));
        let acked = Some(known + u64::from(advance)).filter(|acked| *acked <= self.maybe_sent())?;
        let loan = self.loan_mut()?;
        loan.window_end = acked + (u64::from(seen.window) << loan.client_scale());
        loan.has_room_since = loan.has_room(acked).then(|| loan.has_room_since.unwrap_or(now));
        // The forwarding has given the socket this ACK too. The next poll checks that it has arrived.
        loan.socket_acked = loan.socket_acked.max(acked.min(loan.range.start));
        Some(acked)
    }
}

impl Loan {
    /// The order that tells the borrower of the client's bytes, and of its limit.
    pub(super) fn update(&self, id: FlowId) -> Option<Action> {
        let order =
            Order::Update { ack: self.client_seq, max_bytes_per_second: self.terms.max_rate };
        Some(Action::Tunnel(self.borrower?, ToNode::Loan(id, order)))
    }

    pub(super) fn has_room(&self, acked: StreamOffset) -> bool {
        self.window_end >= acked + u64::from(self.mss)
    }

    fn acked_bytes(&self, acked: StreamOffset) -> u64 {
        acked.0.saturating_sub(self.range.start.0)
    }

    fn is_proven(&self, acked: StreamOffset) -> bool {
        acked >= self.borrowed_from + PROVEN_SEGMENTS * u64::from(self.mss)
    }

    /// A client that has no room is not reading, which is its right. Before the loan's start, the socket looks after its own bytes.
    fn is_stalled(&self, acked: StreamOffset, now: Instant) -> bool {
        let least = if self.is_proven(acked) { LATER_PATIENCE } else { FIRST_PATIENCE };
        let patience = least.max(self.terms.round_trip * PATIENT_ROUND_TRIPS);
        self.borrower.is_some()
            && self.has_room_since.is_some_and(|since| now - since.max(self.progressed) >= patience)
    }
}
