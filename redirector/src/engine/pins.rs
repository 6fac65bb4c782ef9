//! The pins that the nodes keep for this redirector, and what the nodes say back.
//!
//! A pin begins in a hold. Placing the hold shares it with a flow, and it lasts until neither needs it.

use std::time::Instant;

use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{Dli, FlowId, FromNode, PinSeq, Refusal, ToNode};
use spiral_offsets::StreamOffset;

use super::holds::HeldPin;
use super::ledger::Entry;
use super::locating::Located;
use super::{Action, Broken, Engine, HoldId, NodeId};

const MAX_PINS: usize = 1 << 20;

pub struct Pin {
    node: NodeId,
    /// Its hold, until that ends or fails.
    pub hold: Option<HoldId>,
    /// Whether its node has answered the latest question about it.
    pub is_answered: bool,
    /// Where the pin's last placeholders end in the flow's stream, until they are acknowledged.
    pub placed: Option<(FlowId, StreamOffset)>,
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

    /// Asks the nodes to pin the parts of a hold.
    pub(super) fn pin(&mut self, hold: HoldId, parts: &[Located]) -> Result<Vec<HeldPin>, Reason> {
        self.require_room(parts.len())?;
        let pins = parts.iter().map(|&Located { skip, len, member, disk_offset }| {
            let node = member.node;
            let seq = self.add_pin(hold, node, false);
            let message = ToNode::Pin { seq, token: member.token, offset: disk_offset, len };
            self.actions.push(Action::Tunnel(node, message));
            HeldPin { skip, len, node, seq }
        });
        Ok(pins.collect())
    }

    /// Has the nodes give a hold these parts of other pins, which follow each other in the file.
    pub(super) fn share_pins(
        &mut self,
        hold: HoldId,
        parts: &[(NodeId, Dli)],
    ) -> Result<Vec<HeldPin>, Reason> {
        self.require_room(parts.len())?;
        let mut end = 0;
        let pins = parts.iter().map(|&(node, of)| {
            let seq = self.add_pin(hold, node, true);
            self.actions.push(Action::Tunnel(node, ToNode::Share { seq, of }));
            end += of.len;
            HeldPin { skip: end - of.len, len: of.len, node, seq }
        });
        Ok(pins.collect())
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

    /// Changes who needs a pin, and releases it if nobody does.
    pub(super) fn let_go(&mut self, seq: PinSeq, change: impl FnOnce(&mut Pin)) {
        let Some(pin) = self.pins.get_mut(&seq) else { return };
        change(pin);
        if pin.hold.is_none() && pin.placed.is_none() {
            self.release(seq);
        }
    }

    fn require_room(&self, count: usize) -> Result<(), Reason> {
        if self.pins.len() + count > MAX_PINS { Err(Reason::Busy) } else { Ok(()) }
    }

    fn add_pin(&mut self, hold: HoldId, node: NodeId, is_answered: bool) -> PinSeq {
        self.last_number += 1;
        let seq = PinSeq(self.last_number);
        self.pins.insert(seq, Pin { node, hold: Some(hold), is_answered, placed: None });
        seq
    }

    fn release(&mut self, seq: PinSeq) {
        if let Some(pin) = self.pins.remove(&seq) {
            self.actions.push(Action::Tunnel(pin.node, ToNode::Release(seq)));
        }
    }

    fn pin_taken(&mut self, node: NodeId, seq: PinSeq) {
        if let Some(pin) =
            self.pins.get_mut(&seq).filter(|pin| pin.node == node && !pin.is_answered)
            && let Some(hold) = pin.hold
        {
            pin.is_answered = true;
            self.note_answer(hold);
        }
    }

    /// A placed pin's flow is judged at its next poll, since the client may have all the bytes already.
    fn pin_gone(&mut self, node: NodeId, seq: PinSeq, reason: Reason, broken: Broken) {
        let Some(&Pin { hold, placed, .. }) = self.pins.get(&seq).filter(|pin| pin.node == node)
        else {
            return;
        };
        // The node remembers a lost pin's number until it is released.
        self.release(seq);
        if let Some((id, end)) = placed {
            self.flows.entry(id).and_modify(|flow| flow.lost = flow.lost.max(Some((end, broken))));
        }
        if let Some(hold) = hold {
            self.fail_hold(hold, reason);
        }
    }
}
