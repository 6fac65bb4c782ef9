//! Moves a pin to a spare when its node is lost, silent or stopping, and gives it a new spare when a node is back.
//!
//! A spare from the hold's own proof has the same bytes as the pin, unless a disk has changed by itself. A later one
//! cannot share that proof, so it counts only once both nodes have given the same digest.
//!
//! For TLS that is not enough: a disk that has changed by itself would put a second plaintext under a nonce. So a sealed pin
//! moves only if no record of it was ever asked for, or together with the tags of those that were. The new node then
//! gives out no record whose tag differs. A node that dies takes its tags along, and the connection is reset.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use nbd_proto::mirroring::Digest;
use nbd_proto::record::Tag;
use nbd_proto::tunnel::{FlowId, PinSeq, ToNode};
use spiral_daemon::trace;

use super::copies::{Health, Spare, SpareState};
use super::pins::Pin;
use super::shrink::Sender;
use super::{Action, Engine, NodeId, TakenBack};

const TENDING_INTERVAL: Duration = Duration::from_millis(250);
/// A node that takes this long to read a pin ahead has a stalled disk, and is avoided for the second time.
const SLOW_PIN: Duration = Duration::from_secs(2);
const SLOW_SPELL: Duration = Duration::from_secs(10);
/// A younger pin is likely to be sent before it could need a new spare.
const LASTING_PIN: Duration = Duration::from_secs(1);
/// Each has two nodes read and hash a pin.
const MAX_COMPARISONS: usize = 32;
const UNREADY_SPELL: Duration = Duration::from_millis(500);

impl Engine {
    /// The node has a new tunnel, of a version that has spares.
    pub fn node_up(&mut self, node: NodeId) {
        self.mirrors.nodes.insert(node, Health::default());
    }

    /// The node has missed its heartbeats. Its pins move if they can, and otherwise wait for its tunnel's end.
    pub fn node_silent(&mut self, node: NodeId, now: Instant) {
        self.mirrors.nodes.entry(node).and_modify(|health| health.is_silent = true);
        self.tend_now(now);
    }

    /// Looks after the pins that have copies. Call it at least every `TENDING_INTERVAL`.
    pub fn tend_copies(&mut self, now: Instant) {
        if self.mirrors.tended.is_some_and(|tended| now >= tended + TENDING_INTERVAL) {
            self.tend_now(now);
        }
    }

    pub(super) fn tend_now(&mut self, now: Instant) {
        let Some(tended) = &mut self.mirrors.tended else { return };
        *tended = now;
        let mirrored =
            || self.pins.iter().filter_map(|(seq, pin)| Some((*seq, pin.copies.as_ref()?)));
        let is_late =
            |spare: &&Spare| matches!(spare.state, SpareState::Late | SpareState::Comparing(..));
        let comparisons = mirrored().flat_map(|(_, copies)| &copies.spares).filter(is_late).count();
        let mut room = MAX_COMPARISONS.saturating_sub(comparisons);
        self.mirrors.next_to_spare = 0;
        for seq in mirrored().map(|(seq, _)| seq).collect::<Vec<_>>() {
            self.drop_unfit_spares(seq);
            self.evacuate(seq, now);
            if room > 0 && self.ask_for_late_spare(seq, now) {
                room -= 1;
            }
        }
        self.follow_moves(now);
    }

    /// For each node, how many pins would not outlive their sender, and lack a spare there.
    pub fn missing_spares(&self) -> BTreeMap<NodeId, u64> {
        let is_usable =
            |spare: &Spare| matches!(spare.state, SpareState::Ready | SpareState::Asked);
        let exposed = self.pins.values().filter(|pin| !pin.spares().iter().any(is_usable));
        let mut counts = BTreeMap::new();
        for spare in exposed.flat_map(Pin::spares) {
            *counts.entry(spare.node).or_default() += 1;
        }
        counts
    }

    /// Makes a spare the pin's sender, and returns whether it could. `tags` are those that its node has surrendered.
    /// [`Self::follow_moves`] must come before the next packet.
    pub(super) fn move_pin(&mut self, seq: PinSeq, tags: Option<Vec<Option<Tag>>>) -> bool {
        let Some(pin) = self.pins.get_mut(&seq) else { return false };
        let Some(copies) = &mut pin.copies else { return false };
        let flow = pin.placed.and_then(|(id, _)| self.flows.get(&id));
        let is_unasked = |(_, start): &(_, _)| flow.is_some_and(|flow| flow.maybe_sent() <= *start);
        if tags.is_none() && !copies.sealed.as_ref().is_none_or(is_unasked) {
            return false;
        }
        let fit = copies.spares.iter_mut().filter(|spare| self.mirrors.is_fit(spare.node));
        let usable =
            fit.filter(|spare| matches!(spare.state, SpareState::Ready | SpareState::Asked));
        let Some(spare) = usable.min_by_key(|spare| spare.state != SpareState::Ready) else {
            return false;
        };

        let old = Spare { node: pin.node, token: copies.token, state: SpareState::Missing };
        let new = std::mem::replace(spare, old);
        pin.node = new.node;
        copies.token = new.token;
        copies.is_surrendering = false;
        self.actions.push(Action::Tunnel(old.node, ToNode::Release(seq)));
        if let Some((sealing, _)) = copies.sealed.clone() {
            let seal = match tags {
                Some(tags) => ToNode::Inherit(seq, sealing, tags),
                None => ToNode::Seal(seq, sealing),
            };
            self.actions.push(Action::Tunnel(new.node, seal));
        }
        // They were to be compared with the old node's pin.
        for spare in copies
            .spares
            .iter_mut()
            .filter(|spare| matches!(spare.state, SpareState::Comparing(..)))
        {
            spare.state = SpareState::Missing;
            self.actions.push(Action::Tunnel(spare.node, ToNode::Release(seq)));
        }
        self.mirrors.moved.extend(pin.placed.map(|(id, _)| (id, old.node)));
        self.counters.moved_pins += 1;
        let was_answered = std::mem::replace(&mut pin.is_answered, new.state == SpareState::Ready);
        if let Some(hold) = pin.hold.filter(|_| !was_answered) {
            self.note_answer(hold);
        }
        trace!(self.client_of_pin(seq), "pin {} moves to another copy", seq.0);
        true
    }

    /// Brings the flows whose pins have moved up to date.
    pub(super) fn follow_moves(&mut self, now: Instant) {
        let moved = std::mem::take(&mut self.mirrors.moved);
        for (id, old) in &moved {
            let Some(flow) = self.flows.get_mut(id) else { continue };
            flow.ledger.reassign(|seq| self.pins.get(&seq).map(|pin| pin.node));
            // The old node may get a pin under the same number again, so no segment may be left for it. TCP resends them.
            flow.handover.forget(*old);
        }
        for (id, old) in moved {
            self.recall(id, TakenBack::PinMoved);
            self.resend_stalled(id, old, now);
            self.flush_flow(id, now);
        }
    }

    /// The node has no such spare any more, or is not to be waited for.
    pub(super) fn lose_spare(&mut self, seq: PinSeq, node: NodeId) {
        let Some(pin) = self.pins.get_mut(&seq) else { return };
        let hold = pin.hold;
        let Some(spare) = pin.spare_on(node).filter(|spare| spare.state.is_pinned()) else {
            return;
        };
        let was_awaited =
            std::mem::replace(&mut spare.state, SpareState::Missing) == SpareState::Asked;
        self.actions.push(Action::Tunnel(node, ToNode::Release(seq)));
        if let Some(hold) = hold.filter(|_| was_awaited) {
            self.note_answer(hold);
        }
    }

    /// The node has refused a spare. If it is a copy that is still catching up, it will refuse all for a while.
    pub(super) fn spare_refused(&mut self, seq: PinSeq, node: NodeId, now: Instant) {
        self.mirrors
            .nodes
            .entry(node)
            .and_modify(|health| health.unready_until = Some(now + UNREADY_SPELL));
        self.lose_spare(seq, node);
    }

    /// The node has taken a spare, or has found it untouched.
    pub(super) fn spare_taken(&mut self, seq: PinSeq, node: NodeId) {
        let Some(pin) = self.pins.get_mut(&seq) else { return };
        let sender = pin.node;
        let hold = pin.hold;
        let Some(spare) = pin.spare_on(node) else { return };
        match spare.state {
            SpareState::Asked => {
                spare.state = SpareState::Ready;
                hold.into_iter().for_each(|hold| self.note_answer(hold));
            }
            SpareState::Late => {
                self.last_number += 1;
                spare.state = SpareState::Comparing(self.last_number, None);
                let ask = |node| Action::Tunnel(node, ToNode::Digest(seq, self.last_number));
                self.actions.extend([sender, node].map(ask));
            }
            _ => {}
        }
    }

    pub(super) fn digest_taken(
        &mut self,
        seq: PinSeq,
        node: NodeId,
        number: u64,
        digest: Digest,
        now: Instant,
    ) {
        let Some(copies) = self.pins.get_mut(&seq).and_then(|pin| pin.copies.as_mut()) else {
            return;
        };
        let is_it = |spare: &&mut Spare| matches!(spare.state, SpareState::Comparing(its, _) if its == number);
        let Some(spare) = copies.spares.iter_mut().find(is_it) else { return };
        let spare_node = spare.node;
        match spare.state {
            _ if digest == Digest::UNREADABLE => self.spare_refused(seq, spare_node, now),
            SpareState::Comparing(_, Some((first, _))) if first == node => {}
            SpareState::Comparing(_, Some((_, first))) if first == digest => {
                spare.state = SpareState::Ready;
                self.counters.late_spares += 1;
                self.evacuate(seq, now);
                self.begin_next_comparison(now);
            }
            SpareState::Comparing(_, Some(_)) => {
                spare.state = SpareState::Overwritten;
                self.actions.push(Action::Tunnel(spare_node, ToNode::Release(seq)));
                self.begin_next_comparison(now);
            }
            _ => spare.state = SpareState::Comparing(number, Some((node, digest))),
        }
    }

    /// Takes the place of a comparison that has ended, so that thousands of pins need not wait for as many rounds.
    fn begin_next_comparison(&mut self, now: Instant) {
        while let Some((&seq, _)) = self.pins.range(PinSeq(self.mirrors.next_to_spare)..).next() {
            self.mirrors.next_to_spare = seq.0 + 1;
            if self.ask_for_late_spare(seq, now) {
                return;
            }
        }
    }

    /// A stopping node waits for all its pins, and a silent one must hold up no proof.
    fn drop_unfit_spares(&mut self, seq: PinSeq) {
        let Some(copies) = self.pins.get(&seq).and_then(|pin| pin.copies.as_ref()) else { return };
        let is_unfit = |spare: &&Spare| {
            self.mirrors.nodes.get(&spare.node).is_some_and(|health| {
                health.is_stopping || health.is_silent && spare.state != SpareState::Ready
            })
        };
        let unfit: Vec<_> = copies.spares.iter().filter(is_unfit).map(|spare| spare.node).collect();
        unfit.into_iter().for_each(|node| self.lose_spare(seq, node));
    }

    /// Moves a pin off a node that is silent, stopping or slow.
    fn evacuate(&mut self, seq: PinSeq, now: Instant) {
        let Some(pin) = self.pins.get(&seq) else { return };
        let node = pin.node;
        let Some(copies) = &pin.copies else { return };
        let is_ready =
            |spare: &Spare| spare.state == SpareState::Ready && self.mirrors.is_fit(spare.node);
        let has_ready_spare = copies.spares.iter().any(is_ready);
        let is_slow = !pin.is_answered && has_ready_spare && now >= copies.asked + SLOW_PIN;
        if self.mirrors.is_fit(node) && !is_slow {
            return;
        }
        let has_moved = self.move_pin(seq, None);
        let Some(health) = self.mirrors.nodes.get_mut(&node) else { return };
        if is_slow {
            health.slow_until = Some(now + SLOW_SPELL);
        }
        if !has_moved
            && health.is_stopping
            && has_ready_spare
            && let Some(copies) = self.pins.get_mut(&seq).and_then(|pin| pin.copies.as_mut())
            && !std::mem::replace(&mut copies.is_surrendering, true)
        {
            self.actions.push(Action::Tunnel(node, ToNode::Surrender(seq)));
        }
    }

    /// Returns whether it has asked a node.
    fn ask_for_late_spare(&mut self, seq: PinSeq, now: Instant) -> bool {
        let hold = self.pins.get(&seq).and_then(|pin| pin.hold);
        let is_proved = hold.is_none_or(|hold| self.require_proof(hold).is_ok());
        let Some(pin) = self.pins.get_mut(&seq).filter(|_| is_proved) else {
            return false;
        };
        let (Some(copies), Some(health)) = (&mut pin.copies, self.mirrors.nodes.get(&pin.node))
        else {
            return false;
        };
        let is_due = !health.is_silent && (health.is_stopping || now >= copies.asked + LASTING_PIN);
        let is_available = |spare: &&mut Spare| {
            spare.state == SpareState::Missing
                && self.mirrors.is_fit(spare.node)
                && self.mirrors.nodes[&spare.node].unready_until.is_none_or(|until| now >= until)
        };
        let Some(spare) = copies.spares.iter_mut().filter(|_| is_due).find(is_available) else {
            return false;
        };
        spare.state = SpareState::Late;
        let ask = ToNode::Spare { seq, token: spare.token, offset: copies.offset, len: copies.len };
        self.actions.push(Action::Tunnel(spare.node, ask));
        true
    }

    /// TCP's resends have grown rare by now, so the segment that the client waits for is sent from its new node at once.
    fn resend_stalled(&mut self, id: FlowId, old: NodeId, now: Instant) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        let Some(stall) = flow
            .stall
            .take_if(|stall| stall.node == old || stall.segment.sender == Sender::Node(old))
        else {
            return;
        };
        let mut segment = stall.segment;
        let sources =
            flow.ledger.sections(segment.range.clone()).filter_map(|section| section.source);
        let mut nodes: Vec<_> = sources.map(|(node, _)| node).collect();
        nodes.dedup();
        if let ([node], true) = (&nodes[..], segment.range.start >= flow.ledger.acked()) {
            segment.sender = Sender::Node(*node);
            self.dispatch(id, segment, now);
        }
    }
}
