//! Hands a proved hold to its node as one UDP datagram.

use std::hash::{BuildHasher, RandomState};
use std::net::IpAddr;

use bytes::Bytes;
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{Datagram, Dli, Piece, ToNode};
use spiral_datalink::Tuple;

use super::{Action, Engine, HoldId};

const COUNTERS: usize = 4096;

/// All nodes send from one address, so their fragment ids must come from one place. Clients are spread
/// over several counters, because IPv4's ids soon wrap.
pub struct FragmentIds {
    hasher: RandomState,
    counters: Vec<u32>,
}

impl Default for FragmentIds {
    #[expect(clippy::cast_possible_truncation, reason = "any bits of a hash will do")]
    fn default() -> Self {
        let hasher = RandomState::new();
        Self {
            counters: (0..COUNTERS).map(|index| hasher.hash_one(index) as u32).collect(),
            hasher,
        }
    }
}

impl FragmentIds {
    #[expect(clippy::cast_possible_truncation, reason = "any bits of a hash will do")]
    fn next(&mut self, client: IpAddr) -> u32 {
        let counter = &mut self.counters[self.hasher.hash_one(client) as usize % COUNTERS];
        // A raw socket would replace an id of 0, and with another one in each fragment.
        *counter = counter.wrapping_add(if *counter & 0xFFFF == 0xFFFF { 2 } else { 1 });
        *counter
    }
}

impl Engine {
    /// The hold must lie on one node, with no gap.
    pub fn send_datagram(
        &mut self,
        hold: HoldId,
        tuple: Tuple,
        mtu: u16,
        [head, tail]: [Bytes; 2],
    ) -> Result<(), Reason> {
        self.require_proof(hold)?;
        let pins = &self.holds[&hold].pins;
        let node = self.pins[&pins[0].seq].node;
        // One of them may have moved to another copy.
        if pins.iter().any(|held| self.pins[&held.seq].node != node) {
            return Err(Reason::SeveralNodes);
        }
        let dlis = pins.iter().map(|pin| Piece::Dli(Dli { pin: pin.seq, offset: 0, len: pin.len }));
        let pieces =
            [Piece::Literal(head)].into_iter().chain(dlis).chain([Piece::Literal(tail)]).collect();
        let id = self.fragment_ids.next(tuple.client.ip());
        let datagram =
            Datagram { source: tuple.server, destination: tuple.client, id, mtu, pieces };
        self.counters.third_party_bytes += pins.iter().map(|pin| u64::from(pin.len)).sum::<u64>();
        self.actions.push(Action::Tunnel(node, ToNode::Datagram(datagram)));
        // The node frees the pins itself. These releases count only if a congested tunnel drops the datagram.
        self.drop_hold(hold);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use super::*;

    #[test]
    fn an_id_returns_only_after_all_others_and_is_never_zero() {
        let mut ids = FragmentIds::default();
        let seen: HashSet<u32> =
            (0..65_535).map(|_| ids.next([192, 0, 2, 1].into()) & 0xFFFF).collect();
        assert!(seen.len() == 65_535 && !seen.contains(&0));
    }
}
