//! What must hold of an engine between any two of its calls. The simulation checks it after each step.

use std::collections::BTreeSet;

use nbd_proto::tunnel::{FlowId, PinSeq};

use super::flow::Flow;
use super::holds::{Hold, HoldId, Stage};
use super::pins::Pin;
use super::{Engine, NodeId};

impl Engine {
    /// Panics unless the flows, holds and pins agree with each other.
    pub fn assert_invariants(&self) {
        assert_eq!(self.by_tuple.len(), self.flows.len(), "a tuple has outlived its flow");
        assert!(self.mirrors.moved.is_empty(), "a flow has not followed its pin's move");
        for (id, flow) in &self.flows {
            self.assert_flow(*id, flow);
        }
        for (id, hold) in &self.holds {
            self.assert_hold(*id, hold);
        }
        for (seq, pin) in &self.pins {
            self.assert_pin(*seq, pin);
        }
        let with_affinity = self.flows.values().filter(|flow| flow.affinity.is_some()).count();
        let counted: u32 = self.mirrors.flows_by_affinity.iter().sum();
        assert_eq!(counted as usize, with_affinity, "the flows of each copy are miscounted");
    }

    fn assert_flow(&self, id: FlowId, flow: &Flow) {
        assert_eq!(
            self.by_tuple.get(&flow.tuple),
            Some(&id),
            "a flow cannot be found by its tuple"
        );
        let mut end = None;
        for entry in flow.ledger.entries() {
            assert!(flow.marked && flow.is_live(), "placeholders would leave without a capture");
            assert!(end <= Some(entry.start), "a ledger's entries overlap");
            assert!(entry.end() > flow.ledger.acked(), "an acknowledged entry is kept");
            end = Some(entry.end());
            match self.pins.get(&entry.pin) {
                Some(pin) => {
                    assert_eq!(entry.node, pin.node, "an entry names a node that does not send it");
                    let is_kept =
                        pin.placed.is_some_and(|(on, until)| on == id && Some(until) >= end);
                    assert!(
                        is_kept,
                        "a pin could be released before its last entry is acknowledged"
                    );
                }
                None => {
                    let is_noted = flow.lost.is_some_and(|(until, _)| Some(until) >= end);
                    assert!(is_noted, "an entry has lost its pin, and its flow would not be reset");
                }
            }
        }
    }

    fn assert_hold(&self, id: HoldId, hold: &Hold) {
        let mut unanswered = 0;
        for held in &hold.pins {
            let pin = self.pins.get(&held.seq).expect("a hold has all its pins");
            assert_eq!(pin.hold, Some(id), "a hold's pin belongs to another");
            unanswered += pin.unanswered();
        }
        match hold.stage {
            Stage::Mapping(_) | Stage::Failed(_) => {
                assert!(hold.pins.is_empty(), "a hold has pins without a map");
            }
            Stage::Pinning { .. } | Stage::Checking => {
                assert!(unanswered > 0, "a hold waits for no node");
                assert_eq!(
                    hold.unanswered, unanswered,
                    "a hold miscounts the answers that it awaits"
                );
            }
            Stage::Confirming(_) | Stage::Proved => {
                assert_eq!(unanswered, 0, "a hold has gone on without a node's answer");
            }
        }
    }

    fn assert_pin(&self, seq: PinSeq, pin: &Pin) {
        assert!(pin.hold.is_some() || pin.placed.is_some(), "nobody would release a pin");
        if let Some(id) = pin.hold {
            let is_listed = self
                .holds
                .get(&id)
                .is_some_and(|hold| hold.pins.iter().any(|held| held.seq == seq));
            assert!(is_listed, "a pin's hold does not know of it");
        }
        if let Some((id, end)) = pin.placed {
            let last_end = self.flows.get(&id).and_then(|flow| flow.ledger.end_of(seq));
            assert_eq!(last_end, Some(end), "a pin waits for placeholders that its flow lacks");
        }
        let nodes: BTreeSet<_> =
            pin.spares().iter().map(|spare| spare.node).chain([pin.node]).collect();
        assert_eq!(nodes.len(), pin.spares().len() + 1, "a node has a pin twice");
    }
}

impl Engine {
    /// Each of a hold's pins, with the nodes that could send it.
    pub fn holders_of(&self, id: HoldId) -> Vec<(PinSeq, Vec<NodeId>)> {
        let pins = self.holds[&id].pins.iter();
        pins.map(|held| (held.seq, self.pins[&held.seq].holders().collect())).collect()
    }
}
