//! Notices that a node's packets do not reach a client.
//!
//! The sign is one segment that the server keeps resending. From the third time on, each resend is a
//! trial. The node sends it, and then returns a copy, which proves that it has. If no ACK follows, the
//! server sends the copy. Only an ACK after that blames the path, so a slow node or a client that was
//! merely away does not.

use std::time::{Duration, Instant};

use nbd_proto::tunnel::Packet;

use super::NodeId;
use super::shrink::{Segment, Sender};

const MIN_RESENDS: u32 = 3;
/// Only resends by time-out take this long: 200 ms at the least, doubling.
const MIN_STALL: Duration = Duration::from_millis(900);
const MIN_ACK_WAIT: Duration = Duration::from_millis(200);

/// The lowest unacknowledged segment that was resent through a node.
pub struct Stall {
    pub node: NodeId,
    pub offset: u64,
    resends: u32,
    pub first: Instant,
    last: Instant,
    trial: Trial,
}

enum Trial {
    Counting,
    Fetching { seq: u32, ack_wait: Duration },
    Holding { copy: Packet, until: Instant },
    Relayed,
}

impl Stall {
    /// Returns whether a trial begins: the segment is to be fetched too, right behind its resend.
    pub fn note_resend(stall: &mut Option<Self>, segment: &Segment, now: Instant) -> bool {
        let (Sender::Node(node), offset) = (segment.sender, segment.range.start) else {
            return false;
        };
        match stall {
            Some(stall) if offset > stall.offset => false,
            Some(stall) if offset == stall.offset => {
                stall.resends += 1;
                // The time-out has doubled at least twice, from no less than a round trip.
                let ack_wait =
                    MIN_ACK_WAIT.max((now - std::mem::replace(&mut stall.last, now)) / 4);
                let begins = stall.resends >= MIN_RESENDS && now - stall.first >= MIN_STALL;
                if begins {
                    stall.trial = Trial::Fetching { seq: segment.header.seq(), ack_wait };
                }
                begins
            }
            _ => {
                *stall = Some(Self {
                    node,
                    offset,
                    resends: 1,
                    first: now,
                    last: now,
                    trial: Trial::Counting,
                });
                false
            }
        }
    }

    /// Keeps a fetched packet if it is the trial's, and otherwise gives it back.
    pub fn hold(&mut self, packet: Packet, packet_seq: u32, now: Instant) -> Option<Packet> {
        match self.trial {
            Trial::Fetching { seq, ack_wait } if seq == packet_seq => {
                self.trial = Trial::Holding { copy: packet, until: now + ack_wait };
                None
            }
            _ => Some(packet),
        }
    }

    /// Called while the segment is known to be unacknowledged. Returns the copy when the server should send it.
    pub fn due(&mut self, now: Instant) -> Option<Packet> {
        let Trial::Holding { copy, until } = &self.trial else { return None };
        let copy = (now >= *until).then(|| copy.clone())?;
        self.trial = Trial::Relayed;
        Some(copy)
    }

    /// Whether the server's copy was the last to go out, so that an ACK blames the node's path.
    pub fn is_relayed(&self) -> bool {
        matches!(self.trial, Trial::Relayed)
    }
}
