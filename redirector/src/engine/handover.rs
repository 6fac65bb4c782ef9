//! Keeps one connection's new data in order while its sender changes.
//!
//! Each node has its own queue, so a segment given to one can overtake an earlier one given to another,
//! and the client's duplicate ACKs would make the server resend. Segments for a new sender therefore
//! wait here until the last one answers a fence, which takes one round trip on the storage network.

use std::collections::VecDeque;

use spiral_offsets::StreamOffset;

use super::NodeId;
use super::shrink::{Segment, Sender};

/// Both are more than a full send buffer holds. Past them segments are dropped, and TCP resends.
const MAX_SEGMENTS: usize = 4096;
const MAX_LITERAL_BYTES: usize = 8 << 20;

pub enum Step {
    Send(Segment),
    Fence(NodeId),
}

#[derive(Default)]
pub struct Handover {
    queue: VecDeque<Segment>,
    literal_bytes: usize,
    /// Who may still be sending earlier segments. The server's are out before anything is tunnelled.
    current: Sender,
    fencing: bool,
}

impl Handover {
    /// Who will have sent the last byte that was pushed.
    pub fn last_sender(&self) -> Sender {
        self.queue.back().map_or(self.current, |segment| segment.sender)
    }

    /// False if the queue is full.
    #[must_use]
    pub fn push(&mut self, segment: Segment) -> bool {
        let literal_bytes = self.literal_bytes + segment.literal_bytes();
        if self.queue.len() >= MAX_SEGMENTS || literal_bytes > MAX_LITERAL_BYTES {
            return false;
        }
        self.literal_bytes = literal_bytes;
        let separate = match self.queue.back_mut() {
            Some(last) => last.absorb(segment),
            None => Some(segment),
        };
        self.queue.extend(separate);
        true
    }

    /// No fence is needed before a segment if the client has acknowledged all that precedes it.
    pub fn next_step(&mut self, acked: StreamOffset) -> Option<Step> {
        let front = self.queue.front().filter(|_| !self.fencing)?;
        if let Sender::Node(node) = self.current
            && front.sender != self.current
            && front.range.start > acked
        {
            self.fencing = true;
            return Some(Step::Fence(node));
        }
        let segment = self.queue.pop_front()?;
        self.current = segment.sender;
        self.literal_bytes -= segment.literal_bytes();
        Some(Step::Send(segment))
    }

    pub fn fenced(&mut self, node: NodeId) {
        if self.fencing {
            self.node_idle(node);
        }
    }

    /// Drops the segments that wait for this node, and stops waiting for it.
    pub fn forget(&mut self, node: NodeId) {
        self.queue.retain(|segment| segment.sender != Sender::Node(node));
        self.literal_bytes = self.queue.iter().map(Segment::literal_bytes).sum();
        self.node_idle(node);
    }

    /// The node will send nothing more.
    pub fn node_idle(&mut self, node: NodeId) {
        if self.current == Sender::Node(node) {
            self.current = Sender::Server;
            self.fencing = false;
        }
    }
}
