//! Notices that a node's packets do not reach a client, and remembers it.
//!
//! The sign is one segment that the server keeps resending. From the third time on, each resend goes
//! from the node first, and from the server if that brings no ACK. Only an ACK that follows the
//! server's copy blames the path, so a client that was merely away does not.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use super::NodeId;
use super::shrink::{Segment, Sender};

const MIN_RESENDS: u32 = 3;
/// Only resends by time-out take this long: 200 ms at the least, doubling.
const MIN_STALL: Duration = Duration::from_millis(900);
const MIN_ACK_WAIT: Duration = Duration::from_millis(200);
/// A node that takes longer to return the bytes was itself the cause of the stall.
const PROMPT: Duration = Duration::from_millis(300);
const MAX_PATHS: usize = 65_536;
const MAX_BACKOFF: u32 = 64;

/// The lowest unacknowledged segment that was resent through a node.
pub struct Stall {
    pub node: NodeId,
    pub offset: u64,
    resends: u32,
    first: Instant,
    last: Instant,
    trial: Trial,
}

enum Trial {
    Counting,
    Direct { segment: Segment, until: Instant },
    Relayed { since: Instant, prompt: bool },
}

impl Stall {
    pub fn note_resend(stall: &mut Option<Self>, segment: &Segment, now: Instant) {
        let (Sender::Node(node), offset) = (segment.sender, segment.range.start) else { return };
        match stall {
            Some(stall) if offset > stall.offset => {}
            Some(stall) if offset == stall.offset => {
                stall.resends += 1;
                if stall.resends >= MIN_RESENDS && now - stall.first >= MIN_STALL {
                    // The time-out doubled since the last resend, and is never below a round trip.
                    let until = now + MIN_ACK_WAIT.max((now - stall.last) / 4);
                    stall.trial = Trial::Direct { segment: segment.clone(), until };
                }
                stall.last = now;
            }
            _ => {
                *stall = Some(Self {
                    node,
                    offset,
                    resends: 1,
                    first: now,
                    last: now,
                    trial: Trial::Counting,
                })
            }
        }
    }

    /// Called while the segment is known to be unacknowledged. Returns it when the server should send it.
    pub fn due(&mut self, now: Instant) -> Option<Segment> {
        let Trial::Direct { segment, until } = &self.trial else { return None };
        let segment = (now >= *until).then(|| segment.clone())?;
        self.trial = Trial::Relayed { since: now, prompt: false };
        Some(segment)
    }

    pub fn is_relaying(&self, node: NodeId) -> bool {
        self.node == node && matches!(self.trial, Trial::Relayed { .. })
    }

    pub fn fetched(&mut self, now: Instant) {
        if let Trial::Relayed { since, prompt } = &mut self.trial {
            *prompt |= now - *since <= PROMPT;
        }
    }

    /// Whether, now that the segment is acknowledged, it was the server's copy that arrived.
    pub fn blames_path(&self) -> bool {
        matches!(self.trial, Trial::Relayed { prompt: true, .. })
    }
}

/// The pairs of node and client between which packets were lost.
pub struct BlockedPaths {
    paths: HashMap<(NodeId, IpAddr), (Instant, u32)>,
    retry_after: Duration,
}

impl BlockedPaths {
    pub fn new(retry_after: Duration) -> Self {
        Self { paths: HashMap::new(), retry_after }
    }

    pub fn is_blocked(&self, node: NodeId, client: IpAddr, now: Instant) -> bool {
        self.paths.get(&(node, client)).is_some_and(|(until, _)| now < *until)
    }

    /// Returns whether this is news: the path has not failed before, or not for a long time.
    pub fn block(&mut self, node: NodeId, client: IpAddr, now: Instant) -> bool {
        if self.is_blocked(node, client, now) {
            return false;
        }
        if self.paths.len() >= MAX_PATHS {
            self.paths.clear();
        }
        let recent = self
            .paths
            .get(&(node, client))
            .filter(|(until, _)| now < *until + self.retry_after * MAX_BACKOFF);
        let backoff = recent.map_or(1, |(_, backoff)| (backoff * 4).min(MAX_BACKOFF));
        self.paths.insert((node, client), (now + self.retry_after * backoff, backoff));
        backoff == 1
    }
}
