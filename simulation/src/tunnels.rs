//! The redirector's end of the tunnels: how they break, when it notices, and what comes out of the nodes.

use std::collections::BTreeMap;

use nad_core::Redirector;
use nbd_proto::tunnel::{self, FromNode, PinSeq, ToNode};
use spiral_datalink::Header;
use spiral_redirector::logic::{Member, NodeId, Volume};
use spiral_run_dir::attached::{Attached, AttachedCopy};

use crate::storage::{Event, node_number};
use crate::tally::count;
use crate::weather::Weather;
use crate::world::{InFlight, World};
use crate::{Verdict, percent};

pub struct Tunnels {
    outages: Vec<Option<Outage>>,
    /// The tick from which each node's packets reach no client.
    blocked_from: Vec<u64>,
    /// The bytes that each node's disk had when it took a pin.
    pinned: BTreeMap<(PinSeq, NodeId), Vec<u8>>,
    /// The pins whose proofs have just ended, each with the nodes that could send it.
    pub proved: Vec<(PinSeq, Vec<NodeId>)>,
}

/// The ticks at which the redirector notices that a tunnel is broken, and at which it tries a new one.
#[derive(Clone, Copy)]
struct Outage {
    noticed: u64,
    reopened: u64,
}

impl Tunnels {
    pub fn new(nodes: usize) -> Self {
        let blocked_from = |_| if percent(10) { fastrand::u64(..40) } else { u64::MAX };
        Self {
            outages: vec![None; nodes],
            blocked_from: (0..nodes).map(blocked_from).collect(),
            pinned: BTreeMap::new(),
            proved: Vec::new(),
        }
    }
}

impl World {
    /// The volume as the redirector knows it.
    pub fn volume(&self, attached: &Attached) -> Volume {
        let member = |copy: &AttachedCopy| {
            let node = node_number(&copy.node.host);
            let is_up = self.tunnels.outages[node].is_none_or(|outage| self.tick < outage.noticed);
            Member {
                node: NodeId(node),
                token: copy.token,
                tunnel_version: is_up.then_some(tunnel::VERSION),
                is_current: copy.is_current,
            }
        };
        Volume {
            geometry: attached.geometry.clone(),
            sets: attached.sets.iter().map(|set| set.iter().map(member).collect()).collect(),
            generation: attached.generation,
        }
    }

    /// Injects the faults that the redirector has a part in.
    pub fn trouble_tunnels(&mut self) {
        let number = fastrand::usize(..self.storage.nodes.len());
        let now = self.now();
        let node = &mut self.storage.nodes[number];
        let Some(tunnel) = node.tunnel().filter(|_| self.tunnels.outages[number].is_none()) else {
            return;
        };
        match (self.weather, fastrand::u32(..200)) {
            (Weather::OneKill(tick), _) if tick == self.tick => node.cut_power(fastrand::u32(..30)),
            (Weather::OneStop(tick), _) if tick == self.tick => tunnel.begin_stopping(),
            (weather, 0..4) if weather.is_rough() => tunnel.begin_stopping(),
            (weather, 4..10) if weather.is_rough() => {
                tunnel.outbox.send(&FromNode::Heartbeat);
                node.frozen_ticks = fastrand::u32(..20);
                self.engine.node_silent(NodeId(number), now);
            }
            (_, 10) if self.has_crashes => {
                node.close_tunnel();
                node.has_lost_tunnel = true;
            }
            _ => {}
        }
    }

    /// Ends the agents that have stopped in order, and tells the engine of the tunnels that break and open.
    pub fn follow_tunnels(&mut self) {
        for number in 0..self.storage.nodes.len() {
            let node = &mut self.storage.nodes[number];
            let is_stopping = node.tunnel().is_some_and(|tunnel| tunnel.is_stopping());
            if is_stopping && node.holds_nothing() && percent(20) {
                node.kill(fastrand::u32(..5));
            }
            let is_running = node.tunnel().is_some();
            let outage = &mut self.tunnels.outages[number];
            if std::mem::take(&mut node.has_lost_tunnel) {
                let noticed = self.tick + fastrand::u64(1..30);
                outage.get_or_insert(Outage { noticed, reopened: noticed + fastrand::u64(1..30) });
            }
            if outage.take_if(|outage| self.tick >= outage.reopened && is_running).is_some() {
                self.loans.node_up(&mut self.engine, number);
            } else if outage.is_some_and(|outage| outage.noticed == self.tick) {
                self.engine.node_down(NodeId(number), self.now());
                self.excuse_marked();
            }
        }
    }

    /// Ends the tunnels of a redirector that has died. Its successor has yet to notice the nodes that are away.
    pub fn close_all_tunnels(&mut self) {
        for outage in self.tunnels.outages.iter_mut().flatten() {
            *outage = Outage { noticed: self.tick, reopened: outage.reopened.max(self.tick + 1) };
        }
        for node in &mut self.storage.nodes {
            node.close_tunnel();
        }
        self.tunnels.pinned.clear();
        self.tunnels.proved.clear();
    }

    pub fn send_to_node(&mut self, node: usize, message: &ToNode) {
        if self.tunnels.outages[node].is_none()
            && let Some(tunnel) = self.storage.nodes[node].tunnel()
        {
            tunnel.deliver(message);
        }
    }

    /// Gives the engine most of what the nodes have said.
    pub fn take_node_messages(&mut self) {
        for node in 0..self.storage.nodes.len() {
            while let Some(message) = self.next_message(node) {
                // A spare may have gone while the tags were on their way.
                if matches!(message, FromNode::Lost(_) | FromNode::Surrendered(..)) {
                    self.excuse_marked();
                }
                if matches!(message, FromNode::Lost(_)) {
                    count("pin lost");
                }
                self.engine.handle_node_message(NodeId(node), message, self.now());
            }
        }
    }

    pub fn take_node_events(&mut self) -> Verdict {
        for node in 0..self.storage.nodes.len() {
            for event in std::mem::take(&mut self.storage.nodes[node].events) {
                match event {
                    Event::Transmitted { .. } if self.tick >= self.tunnels.blocked_from[node] => {}
                    Event::Transmitted { header, mss, payload } => {
                        let header = Header::parse(&header).unwrap();
                        for (header, part) in header.split(&payload, 4 * usize::from(mss)) {
                            self.send(InFlight::ToClient(header, part.to_vec()));
                        }
                    }
                    _ if self.storage.has_rot => {}
                    Event::Pinned(..) if self.storage.nodes[node].disk.state().has_lost_write => {}
                    Event::Pinned(..) if self.storage.has_decay(node) => {}
                    Event::Pinned(seq, bytes) => {
                        self.tunnels.pinned.entry((seq, NodeId(node))).or_insert(bytes);
                    }
                    // With disks that do not rot, the last guard must never be needed.
                    Event::RecordChanged => return Err("two values for a sealed record".into()),
                }
            }
        }
        self.compare_copies()
    }

    /// Any copy that has passed a pin's proof may come to send it, so they must all have the same bytes.
    fn compare_copies(&mut self) -> Verdict {
        for (seq, holders) in std::mem::take(&mut self.tunnels.proved) {
            let take = |node: &NodeId| self.tunnels.pinned.remove(&(seq, *node));
            let mut versions: Vec<_> = holders.iter().filter_map(take).collect();
            versions.dedup();
            if versions.len() > 1 {
                return Err(format!("two values for a pin that is proved, on {holders:?}"));
            }
        }
        Ok(())
    }

    fn next_message(&mut self, number: usize) -> Option<FromNode> {
        let node = &mut self.storage.nodes[number];
        let is_heard = node.frozen_ticks == 0 && self.tunnels.outages[number].is_none();
        node.tunnel()?.outbox.0.borrow_mut().pop_front_if(|_| is_heard && percent(85))
    }
}
