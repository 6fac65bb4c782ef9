//! Notices that a node's packets do not reach a client, and remembers it.
//!
//! The sign is one segment that the server keeps resending. From the third time on, each resend is a
//! trial. The node sends it, and then returns a copy, which proves that it has. If no ACK follows, the
//! server sends the copy. Only an ACK after that blames the path, so a slow node or a client that was
//! merely away does not.

use std::collections::HashMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use nbd_proto::tunnel::Packet;

use super::NodeId;
use super::shrink::{Segment, Sender};

const MIN_RESENDS: u32 = 3;
/// Only resends by time-out take this long: 200 ms at the least, doubling.
const MIN_STALL: Duration = Duration::from_millis(900);
const MIN_ACK_WAIT: Duration = Duration::from_millis(200);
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

/// What is known of the ways from nodes to clients.
pub struct Paths {
    /// Until when each is avoided, and the backoff that led to that.
    blocked: HashMap<Path, (Instant, u32)>,
    /// A time after which each is known to have delivered something.
    delivered: HashMap<Path, Instant>,
    retry_after: Duration,
}

type Path = (NodeId, IpAddr);

impl Paths {
    pub fn new(retry_after: Duration) -> Self {
        Self { blocked: HashMap::new(), delivered: HashMap::new(), retry_after }
    }

    pub fn is_blocked(&self, path: Path, now: Instant) -> bool {
        self.blocked.get(&path).is_some_and(|(until, _)| now < *until)
    }

    pub fn note_delivery(&mut self, path: Path, after: Instant) {
        let latest = self.delivered.get(&path).map_or(after, |known| after.max(*known));
        insert_bounded(&mut self.delivered, path, latest);
    }

    /// Takes a stall that only the server's copy ended. Returns until when its flow should avoid the
    /// nodes, and whether a blocked path is news: it has not failed before, or not for a long time.
    ///
    /// Many clients may share an address, so one flow's bad luck does not block a path that has
    /// delivered to another meanwhile.
    pub fn blame(&mut self, stall: &Stall, client: IpAddr, now: Instant) -> (Instant, bool) {
        let path = (stall.node, client);
        let backoff = match self.blocked.get(&path) {
            Some(&(until, _)) if now < until => return (until, false),
            _ if self.delivered.get(&path).is_some_and(|after| *after > stall.first) => {
                return (now + self.retry_after, false);
            }
            Some(&(until, backoff)) if now < until + self.retry_after * MAX_BACKOFF => {
                (backoff * 4).min(MAX_BACKOFF)
            }
            _ => 1,
        };
        let until = now + self.retry_after * backoff;
        insert_bounded(&mut self.blocked, path, (until, backoff));
        (until, backoff == 1)
    }
}

/// Forgetting costs no more than finding out again.
fn insert_bounded<T>(table: &mut HashMap<Path, T>, path: Path, value: T) {
    if table.len() >= MAX_PATHS {
        table.clear();
    }
    table.insert(path, value);
}

#[cfg(test)]
mod tests {
    use super::*;

    const RETRY: Duration = Duration::from_secs(30);
    const PATH: Path = (NodeId(0), IpAddr::V4(std::net::Ipv4Addr::LOCALHOST));

    fn stall(first: Instant) -> Stall {
        Stall {
            node: PATH.0,
            offset: 0,
            resends: MIN_RESENDS,
            first,
            last: first,
            trial: Trial::Relayed,
        }
    }

    #[test]
    fn each_failure_quadruples_the_wait_and_only_the_first_is_news() {
        let (mut paths, mut now) = (Paths::new(RETRY), Instant::now());
        for backoff in [1, 4, 16, 64, 64] {
            assert!(!paths.is_blocked(PATH, now));
            assert_eq!(
                paths.blame(&stall(now), PATH.1, now),
                (now + RETRY * backoff, backoff == 1)
            );
            assert!(paths.is_blocked(PATH, now));
            now += RETRY * backoff;
        }
    }

    #[test]
    fn a_path_that_delivered_during_the_stall_is_not_blocked() {
        let (mut paths, start) = (Paths::new(RETRY), Instant::now());
        let [during, later] = [1, 2].map(|seconds| start + Duration::from_secs(seconds));
        paths.note_delivery(PATH, during);
        assert_eq!(paths.blame(&stall(start), PATH.1, later), (later + RETRY, false));
        assert!(!paths.is_blocked(PATH, later));
        assert_eq!(paths.blame(&stall(later), PATH.1, later), (later + RETRY, true));
    }
}
