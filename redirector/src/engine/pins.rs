//! `tp_read`'s steps in the engine (pin, check, then commit or cancel), and what the nodes say back.

use std::time::Instant;

use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{FlowId, FromNode, PinSeq, Refusal, ToNode};
use spiral_sys::tcp::Progress;

use super::flow::{State, Window};
use super::ledger::Entry;
use super::{Action, Broken, Engine, NodeId};

const MAX_PINS: usize = 1 << 20;
const MAX_PINS_PER_FLOW: usize = 16_384;
/// Several windows and a large send buffer. More would let a program pin without ever sending.
const MAX_BYTES_AHEAD: u64 = 1 << 30;

/// Bytes of a window that lie together on one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Located {
    /// From the start of the window.
    pub skip: u32,
    pub len: u32,
    pub node: NodeId,
    pub token: u128,
    pub offset: u64,
}

pub struct Pin {
    flow: FlowId,
    node: NodeId,
    answered: bool,
    /// Where its placeholders end in the stream, once committed.
    end: Option<u64>,
}

impl Engine {
    /// A flow that has met one blocked node avoids them all while that lasts. A volume's nodes mostly
    /// share a network, and finding out about each would stall the flow once more.
    pub fn is_blocked(&self, id: FlowId, node: NodeId, now: Instant) -> bool {
        self.flows.get(&id).is_some_and(|flow| {
            now < flow.avoids_nodes_until
                || self.paths.is_blocked((node, flow.tuple.client.ip()), now)
        })
    }

    /// Asks for the pins of a window, whose parts are in order. [`Action::Answered`] follows.
    pub fn pin(&mut self, id: FlowId, parts: &[Located]) -> Result<(), Reason> {
        let flow = self.flows.get_mut(&id).ok_or(Reason::UnsupportedSocket)?;
        match flow.state {
            State::Unverified { .. } | State::Verified { .. } => {}
            State::Baseless { .. } | State::Learning(_) => return Err(Reason::NoSequenceBase),
            State::Reset { .. } => return Err(Reason::UnsupportedSocket),
        }
        if flow.window.is_some()
            || flow.ledger.entries().len() + parts.len() > MAX_PINS_PER_FLOW
            || self.pins.len() + parts.len() > MAX_PINS
        {
            return Err(Reason::Busy);
        }
        let entries = parts.iter().map(|&Located { skip, len, node, token, offset }| {
            self.next_pin += 1;
            let pin = PinSeq(self.next_pin);
            self.pins.insert(pin, Pin { flow: id, node, answered: false, end: None });
            self.actions.push(Action::Tunnel(node, ToNode::Pin { seq: pin, token, offset, len }));
            Entry { start: skip.into(), len, node, pin }
        });
        flow.window =
            Some(Window { entries: entries.collect(), unanswered: parts.len(), failure: None });
        Ok(())
    }

    /// Whether all the window's pins are in place.
    pub fn pinned(&self, id: FlowId) -> Result<(), Reason> {
        match self.flows.get(&id).and_then(|flow| flow.window.as_ref()) {
            None => Err(Reason::UnsupportedSocket),
            Some(Window { failure: Some(reason), .. }) => Err(*reason),
            Some(Window { unanswered: 1.., .. }) => Err(Reason::NodeDown),
            Some(_) => Ok(()),
        }
    }

    /// Asks the nodes whether the window's pins are untouched. [`Action::Answered`] follows.
    pub fn check(&mut self, id: FlowId) -> Result<(), Reason> {
        self.pinned(id)?;
        let window = self
            .flows
            .get_mut(&id)
            .and_then(|flow| flow.window.as_mut())
            .ok_or(Reason::UnsupportedSocket)?;
        window.unanswered = window.entries.len();
        for entry in &window.entries {
            self.pins.entry(entry.pin).and_modify(|pin| pin.answered = false);
            self.actions.push(Action::Tunnel(entry.node, ToNode::Check(entry.pin)));
        }
        Ok(())
    }

    /// Records the pinned window at `stream_offset`; the application may then write its placeholders.
    /// The socket is marked by now, and `before` and `after` were read on either side of that.
    pub fn commit(
        &mut self,
        id: FlowId,
        stream_offset: u64,
        before: &Progress,
        after: &Progress,
    ) -> Result<(), Reason> {
        self.pinned(id)?;
        let flow = self.flows.get_mut(&id).ok_or(Reason::UnsupportedSocket)?;
        if stream_offset < after.written.max(flow.ledger.end()) {
            return Err(Reason::UnsupportedSocket);
        }
        if stream_offset - after.acked > MAX_BYTES_AHEAD {
            return Err(Reason::Busy);
        }
        if !std::mem::replace(&mut flow.marked, true) {
            (flow.sent, flow.quiet_backoff) = (flow.sent.max(before.sent), None);
            if let State::Unverified { first, .. } = &mut flow.state {
                *first = before.acked..=after.sent;
            }
        }
        for entry in flow.window.take().into_iter().flat_map(|window| window.entries) {
            let entry = Entry { start: stream_offset + entry.start, ..entry };
            flow.ledger.record(entry);
            self.pins.entry(entry.pin).and_modify(|pin| pin.end = Some(entry.end()));
            self.counters.third_party_bytes += u64::from(entry.len);
        }
        Ok(())
    }

    /// Releases the flow's uncommitted window. Returns whether there was one.
    pub fn cancel(&mut self, id: FlowId) -> bool {
        let window = self.flows.get_mut(&id).and_then(|flow| flow.window.take());
        window
            .inspect(|window| window.entries.iter().for_each(|entry| self.release(entry.pin)))
            .is_some()
    }

    pub fn node_said(&mut self, node: NodeId, message: FromNode, now: Instant) {
        match message {
            FromNode::Pinned(seq) => self.pin_taken(node, seq),
            FromNode::Refused(seq, refusal) => {
                let reason = match refusal {
                    Refusal::NotClaimed => Reason::NodeNotReady,
                    Refusal::BeingWritten => Reason::FileChanging,
                    Refusal::TooManyPins => Reason::Busy,
                    Refusal::OutOfRange | Refusal::ReadFailed => Reason::IoError,
                };
                self.pin_gone(node, seq, reason, Broken::PinLost);
            }
            FromNode::Lost(seq) => self.pin_gone(node, seq, Reason::FileChanging, Broken::PinLost),
            FromNode::Fetched(packet) => self.fetched(node, packet, now),
            FromNode::Fenced(id) => {
                if let Some(flow) = self.flows.get_mut(&id) {
                    flow.handover.fenced(node);
                    self.flush_flow(id, now);
                }
            }
            FromNode::Pong(_) => {}
        }
    }

    /// The tunnel ended, and its pins with it. They are never taken again: the blocks may have changed.
    pub fn node_down(&mut self, node: NodeId, now: Instant) {
        let gone: Vec<PinSeq> =
            self.pins.iter().filter(|(_, pin)| pin.node == node).map(|(seq, _)| *seq).collect();
        gone.into_iter()
            .for_each(|seq| self.pin_gone(node, seq, Reason::NodeDown, Broken::NodeDown));
        self.flows.values_mut().for_each(|flow| flow.handover.node_idle(node));
        self.unflushed.extend(self.flows.keys());
        self.flush(now);
    }

    pub(super) fn release(&mut self, seq: PinSeq) {
        if let Some(pin) = self.pins.remove(&seq) {
            self.actions.push(Action::Tunnel(pin.node, ToNode::Release(seq)));
        }
    }

    fn pin_taken(&mut self, node: NodeId, seq: PinSeq) {
        if let Some(pin) = self.pins.get_mut(&seq).filter(|pin| pin.node == node && !pin.answered)
            && let Some(window) =
                self.flows.get_mut(&pin.flow).and_then(|flow| flow.window.as_mut())
        {
            pin.answered = true;
            window.unanswered -= 1;
            if window.unanswered == 0 {
                self.actions.push(Action::Answered(pin.flow));
            }
        }
    }

    /// A committed pin's flow is judged at its next poll, since the client may have all the bytes already.
    fn pin_gone(&mut self, node: NodeId, seq: PinSeq, reason: Reason, broken: Broken) {
        let Some(&Pin { flow: id, end, .. }) = self.pins.get(&seq).filter(|pin| pin.node == node)
        else {
            return;
        };
        // The node remembers a lost pin's number until it is released.
        self.release(seq);
        let Some(flow) = self.flows.get_mut(&id) else { return };
        match (end, &mut flow.window) {
            (Some(end), _) => flow.lost = flow.lost.max(Some((end, broken))),
            (None, Some(window)) => {
                window.failure.get_or_insert(reason);
                self.actions.push(Action::Answered(id));
            }
            (None, None) => {}
        }
    }
}
