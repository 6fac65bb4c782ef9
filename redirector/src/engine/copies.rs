//! Pins on a mirrored volume: which copy sends, and which stand by.
//!
//! A range is pinned on every current copy, under one number and within one proof. One node reads it ahead and sends it.
//! The others keep *spares*, which cost them nothing until they are needed. `failover` moves a pin to a spare.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use nbd_proto::mirroring::Digest;
use nbd_proto::record::Sealing;
use nbd_proto::tunnel::{Dli, FlowId};
use spiral_offsets::StreamOffset;

use super::holds::{Purpose, Wanted};
use super::{Engine, NodeId};

/// A flow's affinity is a number below this, and leads to the copy that it reads from. Both two and three divide it.
const AFFINITIES: usize = 6;
/// A datagram has no flow, so stretches of a file take turns instead.
const DATAGRAM_STRETCH_BYTES: u64 = 2 << 20;

/// What a pin has if its range has copies.
pub struct Copies {
    /// The token of the copy that sends.
    pub token: u128,
    /// Where the range lies on each of the disks.
    pub offset: u64,
    pub len: u32,
    pub spares: Vec<Spare>,
    pub asked: Instant,
    /// If it was sealed, how, and where in the stream its records begin.
    pub sealed: Option<(Sealing, StreamOffset)>,
    /// Whether its node has been asked for the tags of those records.
    pub is_surrendering: bool,
}

#[derive(Clone, Copy)]
pub struct Spare {
    pub node: NodeId,
    pub token: u128,
    pub state: SpareState,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SpareState {
    /// Its node has no such pin.
    Missing,
    /// Its node has yet to answer a question of the hold's proof.
    Asked,
    /// It has come as far in the proof as the hold has.
    Ready,
    /// It is being pinned after the proof, and so must be compared with the pin that sends.
    Late,
    /// Both nodes were asked for digests under this number. It has the first that came, and from whom.
    Comparing(u64, Option<(NodeId, Digest)>),
    /// Its node has no such pin, and cannot get one, since the range has been overwritten since it was pinned.
    Overwritten,
}

impl SpareState {
    /// Whether its node has been asked for the pin, and must be told to release it.
    pub fn is_pinned(self) -> bool {
        !matches!(self, Self::Missing | Self::Overwritten)
    }
}

/// The nodes that can keep spares, and how flows are spread over copies.
#[derive(Default)]
pub struct Mirrors {
    /// A node is here while it has a tunnel of a version that has spares.
    pub nodes: BTreeMap<NodeId, Health>,
    /// When the pins were last looked after. It is `None` until any has had copies.
    pub tended: Option<Instant>,
    /// The flows whose pins have moved, each with the node that they have left.
    pub moved: BTreeSet<(FlowId, NodeId)>,
    /// The pins before this number have been offered a late spare since they were last looked after.
    pub next_to_spare: u64,
    pub flows_by_affinity: [u32; AFFINITIES],
    next_affinity: usize,
}

#[derive(Default)]
pub struct Health {
    pub is_silent: bool,
    pub is_stopping: bool,
    /// Until then its disk counts as stalled.
    pub slow_until: Option<Instant>,
    /// Until then it is asked for no late spare, since it has refused one.
    pub unready_until: Option<Instant>,
}

impl Copies {
    pub fn new(token: u128, offset: u64, len: u32, spares: Vec<Spare>, asked: Instant) -> Self {
        Self { token, offset, len, spares, asked, sealed: None, is_surrendering: false }
    }

    /// Those of a pin that shares a `part` of this one. This one's sender is `from`, and the new one's is `to`.
    pub fn share(&self, from: NodeId, to: NodeId, part: Dli, now: Instant) -> Self {
        let sender = Spare { node: from, token: self.token, state: SpareState::Ready };
        let mut token = self.token;
        let mut spares = Vec::new();
        for spare in self.spares.iter().chain([&sender]) {
            match spare.state {
                _ if spare.node == to => token = spare.token,
                SpareState::Ready => spares.push(*spare),
                _ => spares.push(Spare { state: SpareState::Missing, ..*spare }),
            }
        }
        Self::new(token, self.offset + u64::from(part.offset), part.len, spares, now)
    }
}

impl Mirrors {
    /// Whether the node can be expected to answer, and to stay.
    pub fn is_fit(&self, node: NodeId) -> bool {
        self.nodes.get(&node).is_some_and(|health| !health.is_silent && !health.is_stopping)
    }

    pub fn drop_affinity(&mut self, affinity: usize) {
        self.flows_by_affinity[affinity] -= 1;
    }

    /// Takes the affinity whose copy, of so many, has the fewest flows.
    fn take_affinity(&mut self, copies: usize) -> usize {
        let load = |affinity: &usize| {
            let sharing = self.flows_by_affinity.iter().skip(affinity % copies).step_by(copies);
            (sharing.sum::<u32>(), self.flows_by_affinity[*affinity])
        };
        let affinities = (0..AFFINITIES).map(|step| (self.next_affinity + step) % AFFINITIES);
        let affinity = affinities.min_by_key(load).unwrap_or(0);
        self.flows_by_affinity[affinity] += 1;
        self.next_affinity = affinity + 1;
        affinity
    }
}

impl Engine {
    /// Chooses among nodes that could send a range. A flow keeps to one, so that it needs no hand-over.
    pub(super) fn choose_sender(
        &mut self,
        wanted: Wanted,
        mut nodes: Vec<NodeId>,
        now: Instant,
    ) -> Option<NodeId> {
        let is_well = |node: &NodeId| {
            self.mirrors.is_fit(*node)
                && self.mirrors.nodes[node].slow_until.is_none_or(|until| now >= until)
        };
        if nodes.iter().any(is_well) {
            nodes.retain(is_well);
        }
        if nodes.len() <= 1 {
            return nodes.pop();
        }
        nodes.sort_unstable();
        let affinity = wanted.affinity.unwrap_or_else(|| match wanted.purpose {
            Purpose::Stream(id) | Purpose::Records(id) | Purpose::Stretch(id) => {
                self.flows.get_mut(&id).map_or(0, |flow| {
                    *flow.affinity.get_or_insert_with(|| self.mirrors.take_affinity(nodes.len()))
                })
            }
            Purpose::Datagram | Purpose::Sharing => {
                usize::try_from(wanted.span.offset.0 / DATAGRAM_STRETCH_BYTES).unwrap_or(0)
            }
        });
        Some(nodes[affinity % nodes.len()])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_flow_goes_to_the_copy_with_the_fewest() {
        for copies in [2, 3] {
            let mut mirrors = Mirrors::default();
            let mut affinities = Vec::new();
            let mut random = fastrand::Rng::with_seed(1);
            for _ in 0..1000 {
                let load =
                    |copy| affinities.iter().filter(|affinity| *affinity % copies == copy).count();
                let least = (0..copies).map(load).min();
                let affinity = mirrors.take_affinity(copies);
                assert_eq!(Some(load(affinity % copies)), least);
                affinities.push(affinity);
                while !affinities.is_empty() && random.bool() {
                    mirrors.drop_affinity(affinities.swap_remove(random.usize(..affinities.len())));
                }
            }
        }
    }
}
