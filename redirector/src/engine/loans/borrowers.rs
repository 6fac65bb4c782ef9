//! Which nodes borrow, and for which clients their loans have lately stalled.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv6Addr};
use std::time::{Duration, Instant};

use crate::engine::counters::Unlent;
use crate::engine::fallback::Paths;
use crate::engine::{Engine, NodeId};

/// After so many loans in a row have stalled at their start, the fault is taken to be the node's.
const MAX_STALLS: u32 = 3;
/// It stands for all clients.
const ANY_CLIENT: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);

pub struct Borrowers {
    /// Each has how many of its latest loans have stalled at their start.
    stalls: BTreeMap<NodeId, u32>,
    paths: Paths,
}

impl Borrowers {
    pub fn new(retry_after: Duration) -> Self {
        Self { stalls: BTreeMap::new(), paths: Paths::new(retry_after) }
    }

    pub fn admit(&self, node: NodeId, client: IpAddr, now: Instant) -> Result<(), Unlent> {
        if !self.stalls.contains_key(&node) {
            Err(Unlent::NodeDoesNotBorrow)
        } else if [client, ANY_CLIENT]
            .into_iter()
            .any(|client| self.paths.is_blocked((node, client), now))
        {
            Err(Unlent::Stalled)
        } else {
            Ok(())
        }
    }

    /// A loan has come past its first flight, so the node hears the client's ACKs.
    pub fn note_success(&mut self, node: NodeId, client: IpAddr, now: Instant) {
        self.stalls.entry(node).and_modify(|stalls| *stalls = 0);
        self.paths.note_delivery((node, client), now);
    }

    /// A loan has stalled at its start, since this time. Returns whether that is news.
    pub fn blame(&mut self, node: NodeId, client: IpAddr, since: Instant, now: Instant) -> bool {
        let Some(stalls) = self.stalls.get_mut(&node) else { return false };
        *stalls = stalls.saturating_add(1);
        if *stalls >= MAX_STALLS {
            self.paths.blame((node, ANY_CLIENT), since, now);
        }
        self.paths.blame((node, client), since, now).1
    }

    pub fn retry_after(&self) -> Duration {
        self.paths.retry_after()
    }

    pub fn is_empty(&self) -> bool {
        self.stalls.is_empty()
    }
}

impl Engine {
    /// Says whether the node borrows, and the forwarding knows the way to it.
    pub fn set_borrows(&mut self, node: NodeId, borrows: bool) {
        let stalls = &mut self.loans.borrowers.stalls;
        if borrows {
            stalls.entry(node).or_default();
        } else {
            stalls.remove(&node);
        }
    }

    /// Whether the node's latest loan has stalled at its start.
    pub fn stalls_on(&self, node: NodeId) -> bool {
        self.loans.borrowers.stalls.get(&node).is_some_and(|stalls| *stalls > 0)
    }
}
