//! The faults that only a mirrored volume has.

use spiral_redirector::logic::NodeId;

use crate::application::Protocol;
use crate::percent;
use crate::storage::{FILE_BLOCKS, FILES};
use crate::world::World;

/// What befalls the copies in one seed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Weather {
    /// The volume has none.
    Single,
    /// One node is killed at this tick, and nothing else goes wrong. Only a connection with TLS may break.
    OneKill(u64),
    /// One node is stopped in order at this tick, and nothing else goes wrong. No connection may break.
    OneStop(u64),
    /// Copies go stale and return, and nodes stop or fall silent.
    Rough,
    /// The same, and disks change by themselves. All connections have TLS.
    Rotten,
}

impl Weather {
    pub fn random() -> Self {
        match fastrand::u32(..100) {
            0..55 => Self::Single,
            55..62 => Self::OneKill(fastrand::u64(1..40)),
            62..70 => Self::OneStop(fastrand::u64(1..40)),
            70..90 => Self::Rough,
            _ => Self::Rotten,
        }
    }

    /// Whether there is just one fault.
    pub fn is_mild(self) -> bool {
        matches!(self, Self::OneKill(_) | Self::OneStop(_))
    }

    /// Whether the loss of a node may cost a connection of this protocol.
    pub fn excuses(self, protocol: Protocol) -> bool {
        match self {
            Self::OneKill(_) => protocol == Protocol::Https,
            Self::OneStop(_) => false,
            _ => true,
        }
    }
}

impl World {
    pub(super) fn trouble_copies(&mut self, is_stormy: bool) {
        let node = fastrand::usize(..self.storage.nodes.len());
        match self.weather {
            Weather::OneKill(tick) if tick == self.tick => self.kill(node),
            Weather::OneStop(tick) if tick == self.tick => {
                self.storage.nodes[node].begin_stopping()
            }
            Weather::Rough | Weather::Rotten if is_stormy => self.trouble(node),
            _ => {}
        }
        for node in 0..self.storage.nodes.len() {
            if self.storage.nodes[node].is_stopping
                && self.storage.nodes[node].holds_nothing()
                && percent(20)
            {
                self.kill(node);
            }
        }
    }

    fn trouble(&mut self, node: usize) {
        if self.weather == Weather::Rotten && percent(30) {
            self.storage.rot(fastrand::usize(..FILES), fastrand::usize(..FILE_BLOCKS));
        }
        let is_up = self.outages[node].is_none();
        match fastrand::u32(..100) {
            0..6 if !self.storage.is_current[node] => {
                self.storage.rebuild(node);
                self.count("rebuilt");
            }
            6..10
                if self.storage.is_current[node] && self.storage.current_beside(node).len() > 1 =>
            {
                self.storage.write_off(node);
                self.count("written off");
            }
            10..14 if is_up => {
                self.frozen_until[node] = self.tick + fastrand::u64(..20);
                self.engine.node_silent(NodeId(node), self.now());
                self.storage.nodes[node].outbox.extend(heartbeat());
            }
            14..17 if is_up && !self.storage.nodes[node].is_stopping => {
                self.storage.nodes[node].begin_stopping()
            }
            _ => {}
        }
    }
}

fn heartbeat() -> Vec<u8> {
    let mut frame = Vec::new();
    nbd_proto::tunnel::FromNode::Heartbeat.encode(&mut frame);
    frame
}
