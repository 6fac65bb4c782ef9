//! The pins that the nodes keep for this redirector, and what the nodes say back.
//!
//! A pin begins in a hold. Placing the hold shares it with a flow, and it lasts until neither needs it.

use std::time::Instant;

use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{Dli, FlowId, FromNode, PinSeq, Refusal, ToNode};
use spiral_daemon::trace;
use spiral_offsets::StreamOffset;

use super::changes::Moment;
use super::copies::{Copies, Spare, SpareState};
use super::holds::{HeldPin, Purpose};
use super::ledger::Entry;
use super::locating::Located;
use super::shrink::Sender;
use super::{Action, Broken, Engine, HoldId, NodeId, TakenBack};

const MAX_PINS: usize = 1 << 20;

pub struct Pin {
    /// The node that sends it.
    pub node: NodeId,
    /// Its hold, until that ends or fails.
    pub hold: Option<HoldId>,
    /// Whether its node has answered the latest question about it.
    pub is_answered: bool,
    /// Where the pin's last placeholders end in the flow's stream, until they are acknowledged.
    pub placed: Option<(FlowId, StreamOffset)>,
    pub copies: Option<Box<Copies>>,
    /// Whether its volume keeps to one node for long enough for a loan.
    pub is_in_long_run: bool,
}

impl Pin {
    pub fn spares(&self) -> &[Spare] {
        self.copies.as_ref().map_or(&[], |copies| &copies.spares)
    }

    pub fn spare_on(&mut self, node: NodeId) -> Option<&mut Spare> {
        self.copies.as_mut()?.spares.iter_mut().find(|spare| spare.node == node)
    }

    /// The nodes that could send it.
    pub fn holders(&self) -> impl Iterator<Item = NodeId> {
        let ready = self.spares().iter().filter(|spare| spare.state == SpareState::Ready);
        ready.map(|spare| spare.node).chain([self.node])
    }

    /// How many of its nodes have yet to answer a question of its hold's proof.
    pub fn unanswered(&self) -> usize {
        let asked = self.spares().iter().filter(|spare| spare.state == SpareState::Asked);
        usize::from(!self.is_answered) + asked.count()
    }
}

impl Engine {
    /// The nodes and clients between which packets have lately been lost for good.
    pub fn paths_in_doubt(&self, now: Instant) -> impl Iterator<Item = (NodeId, std::net::IpAddr)> {
        self.paths.in_doubt(now)
    }

    /// A flow that has met one blocked node avoids them all while that lasts. A volume's nodes mostly
    /// share a network, and finding out about each would stall the flow once more.
    pub fn is_blocked(&self, id: FlowId, node: NodeId, now: Instant) -> bool {
        self.flows.get(&id).is_some_and(|flow| {
            now < flow.avoids_nodes_until
                || self.paths.is_blocked((node, flow.tuple.client.ip()), now)
        })
    }

    /// Asks the nodes to pin the parts of a hold.
    pub(super) fn pin(
        &mut self,
        hold: HoldId,
        purpose: Purpose,
        parts: Vec<Located>,
        now: Instant,
    ) -> Result<Vec<HeldPin>, Reason> {
        self.require_room(parts.len())?;
        let pins = parts.into_iter().map(
            |Located { skip, len, member, disk_offset: offset, spares, is_in_long_run }| {
                let token = member.token;
                let copies =
                    (!spares.is_empty()).then(|| Copies::new(token, offset, len, spares, now));
                let seq = self.add_pin(hold, member.node, false, copies, is_in_long_run);
                let message = match purpose {
                    Purpose::Stretch(_) => ToNode::PinCached { seq, token, offset, len },
                    _ => ToNode::Pin { seq, token, offset, len },
                };
                self.actions.push(Action::Tunnel(member.node, message));
                for spare in
                    self.pins[&seq].spares().iter().filter(|spare| spare.state == SpareState::Asked)
                {
                    let message = ToNode::Spare { seq, token: spare.token, offset, len };
                    self.actions.push(Action::Tunnel(spare.node, message));
                }
                HeldPin { skip, len, seq }
            },
        );
        Ok(pins.collect())
    }

    /// Has the nodes give a hold these parts of other pins, which follow each other in the file. Each comes with the
    /// one of its [holders](Pin::holders) that is to send it.
    pub(super) fn share_pins(
        &mut self,
        hold: HoldId,
        purpose: Purpose,
        parts: &[(NodeId, Dli)],
        now: Instant,
    ) -> Result<Vec<HeldPin>, Reason> {
        self.require_room(parts.len())?;
        let mut end = 0;
        let pins = parts.iter().map(|&(node, of)| {
            let source = &self.pins[&of.pin];
            // A datagram is sent at once, or asked for again.
            let copies = source.copies.as_ref().filter(|_| purpose != Purpose::Datagram);
            let copies = copies.map(|copies| copies.share(source.node, node, of, now));
            let seq = self.add_pin(hold, node, true, copies, source.is_in_long_run);
            let share = |node| Action::Tunnel(node, ToNode::Share { seq, of });
            self.actions.extend(self.pins[&seq].holders().map(share));
            end += of.len;
            HeldPin { skip: end - of.len, len: of.len, seq }
        });
        Ok(pins.collect())
    }

    /// Asks the pin's nodes whether it is untouched.
    pub(super) fn check_pin(&mut self, seq: PinSeq) {
        let Some(pin) = self.pins.get_mut(&seq) else { return };
        self.actions.extend(pin.holders().map(|node| Action::Tunnel(node, ToNode::Check(seq))));
        pin.is_answered = false;
        let spares = pin.copies.iter_mut().flat_map(|copies| &mut copies.spares);
        spares
            .filter(|spare| spare.state == SpareState::Ready)
            .for_each(|spare| spare.state = SpareState::Asked);
    }

    pub fn handle_node_message(&mut self, node: NodeId, message: FromNode, now: Instant) {
        if let Some(health) = self.mirrors.nodes.get_mut(&node) {
            health.is_silent = false;
            health.is_stopping |= message == FromNode::Stopping;
        }
        match message {
            FromNode::Pinned(seq) => self.pin_taken(node, seq, None),
            FromNode::PinnedAfter(seq, changes) => {
                let unchanged_since = self.change_numbers.unchanged_since(node, changes);
                self.pin_taken(node, seq, Some(unchanged_since));
            }
            FromNode::Refused(seq, refusal) => self.pin_refused(node, seq, refusal, now),
            FromNode::Lost(seq) => {
                trace!(self.client_of_pin(seq), "pin {} is given up by a node", seq.0);
                self.pin_gone(node, seq, Reason::FileChanging, Broken::PinLost);
            }
            FromNode::Fetched(packet) => self.fetched(node, packet, now),
            FromNode::Fenced(id) => self.fenced(id, Sender::Node(node), now),
            FromNode::Digest(seq, number, digest) => {
                self.digest_taken(seq, node, number, digest, now)
            }
            FromNode::Surrendered(seq, tags) => {
                let is_sender = self.pins.get(&seq).is_some_and(|pin| pin.node == node);
                if is_sender && !self.move_pin(seq, Some(tags)) {
                    self.give_up_pin(seq, Reason::NodeDown, Broken::NodeDown);
                }
            }
            FromNode::Stopping => self.tend_now(now),
            FromNode::GaveBack(id, loan, cause) => self.given_back(id, node, loan, cause),
            FromNode::Pong(_)
            | FromNode::Borrowing(_)
            | FromNode::Heartbeat
            | FromNode::Failures(_)
            | FromNode::Tuning(_)
            | FromNode::SealedBytes(_)
            | FromNode::Inspected(_) => {}
        }
        self.follow_moves(now);
    }

    /// The tunnel ended, and its pins with it. They are never taken again unless compared: the blocks may have changed.
    pub fn node_down(&mut self, node: NodeId, now: Instant) {
        self.mirrors.nodes.remove(&node);
        self.change_numbers.forget(node);
        self.recall_from(node);
        let is_on_it =
            |pin: &Pin| pin.node == node || pin.spares().iter().any(|spare| spare.node == node);
        let gone: Vec<PinSeq> =
            self.pins.iter().filter(|(_, pin)| is_on_it(pin)).map(|(seq, _)| *seq).collect();
        gone.into_iter()
            .for_each(|seq| self.pin_gone(node, seq, Reason::NodeDown, Broken::NodeDown));
        self.flows.values_mut().for_each(|flow| flow.handover.node_idle(node));
        self.follow_moves(now);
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

    fn add_pin(
        &mut self,
        hold: HoldId,
        node: NodeId,
        is_answered: bool,
        copies: Option<Copies>,
        is_in_long_run: bool,
    ) -> PinSeq {
        self.last_number += 1;
        let seq = PinSeq(self.last_number);
        self.mirrors.tended = self.mirrors.tended.or(copies.as_ref().map(|copies| copies.asked));
        let copies = copies.map(Box::new);
        self.pins.insert(
            seq,
            Pin { node, hold: Some(hold), is_answered, placed: None, copies, is_in_long_run },
        );
        seq
    }

    fn release(&mut self, seq: PinSeq) {
        let Some(pin) = self.pins.remove(&seq) else { return };
        let spares = pin.spares().iter().filter(|spare| spare.state.is_pinned());
        let nodes = spares.map(|spare| spare.node).chain([pin.node]);
        self.actions.extend(nodes.map(|node| Action::Tunnel(node, ToNode::Release(seq))));
    }

    fn pin_taken(&mut self, node: NodeId, seq: PinSeq, unchanged_since: Option<Moment>) {
        let Some(pin) = self.pins.get_mut(&seq) else { return };
        if let Some(hold) = pin.hold.and_then(|hold| self.holds.get_mut(&hold)) {
            hold.note_age(unchanged_since);
        }
        if pin.node != node {
            self.spare_taken(seq, node);
        } else if let Some(hold) = pin.hold.filter(|_| !pin.is_answered) {
            pin.is_answered = true;
            self.note_answer(hold);
        }
    }

    fn pin_refused(&mut self, node: NodeId, seq: PinSeq, refusal: Refusal, now: Instant) {
        trace!(self.client_of_pin(seq), "pin {} is refused: {refusal:?}", seq.0);
        let reason = match refusal {
            Refusal::NotClaimed => Reason::NodeNotReady,
            Refusal::BeingWritten => Reason::FileChanging,
            Refusal::TooManyPins | Refusal::NotCached => Reason::Busy,
            Refusal::OutOfRange | Refusal::ReadFailed => Reason::IoError,
        };
        let Some(pin) = self.pins.get_mut(&seq) else { return };
        let is_sender = pin.node == node;
        let is_in_proof =
            is_sender || pin.spare_on(node).is_some_and(|spare| spare.state == SpareState::Asked);
        match refusal {
            // The write reaches the other copies too, so the proof begins again.
            Refusal::BeingWritten if is_in_proof => self.give_up_pin(seq, reason, Broken::PinLost),
            // Nobody has asked whether a spare is in memory.
            Refusal::NotCached if is_sender => self.give_up_pin(seq, reason, Broken::PinLost),
            _ if is_sender => self.pin_gone(node, seq, reason, Broken::PinLost),
            _ => self.spare_refused(seq, node, now),
        }
    }

    /// The node no longer has the pin, which may have been its sender or a spare.
    fn pin_gone(&mut self, node: NodeId, seq: PinSeq, reason: Reason, broken: Broken) {
        if self.pins.get(&seq).is_none_or(|pin| pin.node != node) {
            self.lose_spare(seq, node);
        } else if !self.move_pin(seq, None) {
            self.give_up_pin(seq, reason, broken);
        }
    }

    /// A placed pin's flow is judged at its next poll, since the client may have all the bytes already.
    fn give_up_pin(&mut self, seq: PinSeq, reason: Reason, broken: Broken) {
        let Some(&Pin { hold, placed, .. }) = self.pins.get(&seq) else { return };
        // The node remembers a lost pin's number until it is released.
        self.release(seq);
        if let Some((id, end)) = placed {
            self.flows.entry(id).and_modify(|flow| flow.lost = flow.lost.max(Some((end, broken))));
            self.recall(id, TakenBack::PinLost);
        }
        if let Some(hold) = hold {
            self.fail_hold(hold, reason);
        }
    }
}
