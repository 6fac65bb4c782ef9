//! `tp_read`'s steps in the engine (pin, check, then commit or cancel), and what the nodes say back.
//!
//! Pins begin in a window, which belongs to whoever asked for it. A commit shares them with a flow, and
//! a pin lasts until neither needs it.

use std::ops::Range;
use std::time::Instant;

use nbd_proto::reason::Reason;
use nbd_proto::record::{self, Sealing};
use nbd_proto::tunnel::{FlowId, FromNode, PinSeq, Refusal, ToNode};
use spiral_sys::tcp::Progress;

use super::flow::State;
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

/// How a window goes into a stream.
pub enum Placement {
    /// These of its bytes, as they are.
    Part(Range<u32>),
    /// All of it, as TLS records. That ends the window.
    Sealed(Sealing),
}

impl Placement {
    pub const WHOLE: Self = Self::Part(0..u32::MAX);
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct WindowId(u64);

/// The pins of one range that has no place in a stream yet.
pub struct Window {
    /// Starts count from the window's.
    pub(super) entries: Vec<Entry>,
    unanswered: usize,
    failure: Option<Reason>,
    /// The one flow that it may be committed to, once it has been.
    flow: Option<FlowId>,
}

pub struct Pin {
    node: NodeId,
    /// Until it is cancelled.
    window: Option<WindowId>,
    answered: bool,
    /// Where the pin's last placeholders end in the flow's stream, until they are acknowledged.
    placed: Option<(FlowId, u64)>,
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

    /// Whether a window could be committed to the flow now.
    pub fn takes_placeholders(&self, id: FlowId) -> Result<(), Reason> {
        match self.flows.get(&id).map(|flow| &flow.state) {
            _ if self.is_stopping => Err(Reason::Stopping),
            Some(State::Reset { .. }) | None => Err(Reason::Closed),
            _ if !self.leaks.is_empty() => Err(Reason::Unguarded),
            Some(State::Unverified { .. } | State::Verified { .. }) => Ok(()),
            Some(State::Baseless { .. } | State::Learning(_)) => Err(Reason::NoSequenceBase),
        }
    }

    /// Asks for the pins of a window, whose parts are in order. [`Action::Answered`] follows.
    pub fn pin(&mut self, parts: &[Located]) -> Result<WindowId, Reason> {
        if self.pins.len() + parts.len() > MAX_PINS {
            return Err(Reason::Busy);
        }
        self.last_number += 1;
        let id = WindowId(self.last_number);
        let entries = parts.iter().map(|&Located { skip, len, node, token, offset }| {
            self.last_number += 1;
            let pin = PinSeq(self.last_number);
            self.pins.insert(pin, Pin { node, window: Some(id), answered: false, placed: None });
            self.actions.push(Action::Tunnel(node, ToNode::Pin { seq: pin, token, offset, len }));
            Entry { start: skip.into(), len, node, pin, offset: 0 }
        });
        let window = Window {
            entries: entries.collect(),
            unanswered: parts.len(),
            failure: None,
            flow: None,
        };
        self.windows.insert(id, window);
        Ok(id)
    }

    /// Whether all the window's pins are in place.
    pub fn pinned(&self, id: WindowId) -> Result<(), Reason> {
        match self.windows.get(&id) {
            Some(Window { failure: Some(reason), .. }) => Err(*reason),
            Some(Window { unanswered: 0, .. }) => Ok(()),
            _ => Err(Reason::NodeDown),
        }
    }

    /// Asks the nodes whether the window's pins are untouched. [`Action::Answered`] follows.
    pub fn check(&mut self, id: WindowId) -> Result<(), Reason> {
        self.pinned(id)?;
        let window = self.windows.get_mut(&id).ok_or(Reason::NodeDown)?;
        window.unanswered = window.entries.len();
        for entry in &window.entries {
            self.pins.entry(entry.pin).and_modify(|pin| pin.answered = false);
            self.actions.push(Action::Tunnel(entry.node, ToNode::Check(entry.pin)));
        }
        Ok(())
    }

    /// The flow's socket has just been marked, and `before` and `after` were read on either side of that.
    pub fn note_mark(&mut self, id: FlowId, before: &Progress, after: &Progress) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        if !std::mem::replace(&mut flow.marked, true) {
            (flow.sent, flow.quiet_backoff) = (flow.sent.max(before.sent), None);
            if let State::Unverified { first, .. } = &mut flow.state {
                *first = before.acked..=after.sent;
            }
        }
    }

    /// Records a checked window at `stream_offset`; the application may then write its placeholders. The flow
    /// must be [marked](Self::note_mark). After an error, no node has heard of it.
    pub fn commit(
        &mut self,
        window_id: WindowId,
        placement: Placement,
        id: FlowId,
        stream_offset: u64,
    ) -> Result<(), Reason> {
        self.pinned(window_id).and(self.takes_placeholders(id))?;
        let (flow, window) =
            self.flows.get_mut(&id).zip(self.windows.get_mut(&window_id)).ok_or(Reason::Closed)?;
        let (part, mut sealing) = match placement {
            Placement::Part(part) => (u64::from(part.start)..u64::from(part.end), None),
            // A seal would change what the DLIs of an earlier part mean.
            Placement::Sealed(_) if window.flow.is_some() => return Err(Reason::UnsupportedSocket),
            Placement::Sealed(sealing) => (0..u64::MAX, Some(sealing)),
        };
        if stream_offset < flow.sent.max(flow.ledger.end()) || *window.flow.get_or_insert(id) != id
        {
            return Err(Reason::UnsupportedSocket);
        }
        let first = window.entries.partition_point(|entry| entry.end() <= part.start);
        let entries = window.entries[first..].iter().map_while(|entry| entry.within(&part));
        let pins = flow.ledger.entries().len() + entries.clone().count();
        if !flow.marked
            || stream_offset - flow.ledger.acked() > MAX_BYTES_AHEAD
            || pins > MAX_PINS_PER_FLOW
        {
            return Err(Reason::Busy);
        }
        flow.ledger.is_sealed = sealing.is_some();
        let (mut in_window, mut in_stream) = (part.start, stream_offset);
        for entry in entries {
            let (mut gap, mut len) = (window_len(entry.start - in_window), entry.len);
            if let Some(sealing) = &mut sealing {
                sealing.first += u64::from(record::count(gap));
                self.actions
                    .push(Action::Tunnel(entry.node, ToNode::Seal(entry.pin, sealing.clone())));
                sealing.first += u64::from(record::count(len));
                [gap, len] = [gap, len].map(record::sealed_len);
            }
            let placed = Entry { start: in_stream + u64::from(gap), len, ..entry };
            (in_window, in_stream) = (entry.end(), placed.end());
            flow.ledger.record(placed);
            self.pins.entry(entry.pin).and_modify(|pin| pin.placed = Some((id, placed.end())));
        }
        if sealing.is_some() {
            self.cancel(window_id);
        }
        Ok(())
    }

    /// Takes back what was committed to the flow from `end` on. Returns false if some of that was sent.
    pub fn trim(&mut self, id: FlowId, end: u64) -> bool {
        let Some(flow) = self.flows.get_mut(&id).filter(|flow| flow.sent <= end) else {
            return false;
        };
        let cut = flow.ledger.trim(end);
        // A pin that an earlier entry has too is needed until that one is acknowledged.
        let kept: Vec<_> = cut.iter().map(|entry| flow.ledger.end_of(entry.pin)).collect();
        for (entry, kept) in cut.iter().zip(kept) {
            self.let_go(entry.pin, |pin| pin.placed = kept.map(|end| (id, end)));
        }
        true
    }

    /// Ends a window, and releases those of its pins that no flow needs.
    pub fn cancel(&mut self, id: WindowId) {
        for entry in self.windows.remove(&id).into_iter().flat_map(|window| window.entries) {
            self.let_go(entry.pin, |pin| pin.window = None);
        }
    }

    pub fn handle_node_message(&mut self, node: NodeId, message: FromNode, now: Instant) {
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
            FromNode::Pong(_)
            | FromNode::Failures(_)
            | FromNode::SealedBytes(_)
            | FromNode::Inspected(_) => {}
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

    /// The entry has left its flow's ledger.
    pub(super) fn retire(&mut self, entry: &Entry) {
        self.let_go(entry.pin, |pin| pin.placed = pin.placed.filter(|(_, end)| *end > entry.end()));
    }

    fn let_go(&mut self, seq: PinSeq, change: impl FnOnce(&mut Pin)) {
        let Some(pin) = self.pins.get_mut(&seq) else { return };
        change(pin);
        if pin.window.is_none() && pin.placed.is_none() {
            self.release(seq);
        }
    }

    fn release(&mut self, seq: PinSeq) {
        if let Some(pin) = self.pins.remove(&seq) {
            self.actions.push(Action::Tunnel(pin.node, ToNode::Release(seq)));
        }
    }

    fn pin_taken(&mut self, node: NodeId, seq: PinSeq) {
        if let Some(pin) = self.pins.get_mut(&seq).filter(|pin| pin.node == node && !pin.answered)
            && let Some(id) = pin.window
            && let Some(window) = self.windows.get_mut(&id)
        {
            pin.answered = true;
            window.unanswered -= 1;
            if window.unanswered == 0 {
                self.actions.push(Action::Answered(id));
            }
        }
    }

    /// A committed pin's flow is judged at its next poll, since the client may have all the bytes already.
    fn pin_gone(&mut self, node: NodeId, seq: PinSeq, reason: Reason, broken: Broken) {
        let Some(&Pin { window, placed, .. }) = self.pins.get(&seq).filter(|pin| pin.node == node)
        else {
            return;
        };
        // The node remembers a lost pin's number until it is released.
        self.release(seq);
        if let Some((id, end)) = placed {
            self.flows.entry(id).and_modify(|flow| flow.lost = flow.lost.max(Some((end, broken))));
        }
        if let Some(id) = window {
            self.windows
                .entry(id)
                .and_modify(|window| window.failure = window.failure.or(Some(reason)));
            self.actions.push(Action::Answered(id));
        }
    }
}

fn window_len(len: u64) -> u32 {
    len.try_into().expect("a length inside a window")
}
