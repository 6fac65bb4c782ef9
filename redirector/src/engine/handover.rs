//! Keeps one connection's new data in order while its sender changes.
//!
//! Each node has its own queue, so a segment given to one can overtake an earlier one given to another,
//! and the client's duplicate ACKs would make the server resend. Segments for a new sender therefore
//! wait here until the last one answers a fence, which takes one round trip on the storage network.
//! The server is fenced too, since its own packets may wait in another queue of its card than the tunnel's. A
//! reply's head is not worth that wait, which would lengthen every request.

use std::collections::VecDeque;

use spiral_offsets::StreamOffset;

use super::NodeId;
use super::shrink::{MAX_CARRIED_LITERAL_BYTES, Segment, Sender};

/// Both are more than a full send buffer holds. Past them segments are dropped, and TCP resends.
const MAX_SEGMENTS: usize = 4096;
const MAX_LITERAL_BYTES: usize = 8 << 20;

pub enum Step {
    Send(Segment),
    Fence(Sender),
}

#[derive(Default)]
pub struct Handover {
    queue: VecDeque<Segment>,
    literal_bytes: usize,
    /// Who may still be sending earlier segments.
    current: Option<Sender>,
    /// Where the first of those began.
    current_from: StreamOffset,
    fencing: bool,
}

impl Handover {
    /// Who will have sent the last byte that was pushed.
    pub fn last_sender(&self) -> Sender {
        self.queue.back().map_or(self.current.unwrap_or_default(), |segment| segment.sender)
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
        if let Some(current) = self.current.filter(|current| *current != front.sender) {
            let unfenced_bytes = match current {
                Sender::Server => MAX_CARRIED_LITERAL_BYTES as u64,
                Sender::Node(_) => 0,
            };
            if front.range.start > acked.max(self.current_from) + unfenced_bytes {
                self.fencing = true;
                return Some(Step::Fence(current));
            }
        }
        let segment = self.queue.pop_front()?;
        if self.current.replace(segment.sender) != Some(segment.sender) {
            self.current_from = segment.range.start;
        }
        self.literal_bytes -= segment.literal_bytes();
        Some(Step::Send(segment))
    }

    pub fn fenced(&mut self, sender: Sender) {
        if self.fencing {
            self.stop_waiting_for(sender);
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
        self.stop_waiting_for(Sender::Node(node));
    }

    fn stop_waiting_for(&mut self, sender: Sender) {
        if self.current == Some(sender) {
            self.current = None;
            self.fencing = false;
        }
    }
}
