//! The sequence numbers of recent SYN-ACKs, kept until a connection first calls `tp_read`.

use std::collections::HashMap;

use spiral_datalink::{Header, Tuple};
use spiral_sys::tcp::Progress;

/// Two generations of this many are kept. A connection that outlives its entry learns its base anew.
const GENERATION: usize = 65_536;

/// The sequence numbers of the first byte in each direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Base {
    pub seq: u32,
    pub ack: u32,
}

#[expect(clippy::cast_possible_truncation, reason = "sequence numbers wrap")]
impl Base {
    /// The numbers that follow so many bytes in each direction.
    pub fn after(self, sent: u64, received: u64) -> Self {
        Self {
            seq: self.seq.wrapping_add(sent as u32),
            ack: self.ack.wrapping_add(received as u32),
        }
    }

    /// The base of a connection that has reached these numbers with this progress.
    pub fn before(self, progress: &Progress) -> Self {
        self.after(progress.sent.0.wrapping_neg(), progress.received.wrapping_neg())
    }
}

#[derive(Clone, Copy)]
struct Seen {
    base: Base,
    usable: bool,
}

#[derive(Default)]
pub struct Bases {
    young: HashMap<Tuple, Seen>,
    old: HashMap<Tuple, Seen>,
}

impl Bases {
    pub fn note(&mut self, syn_ack: &Header) {
        let tuple = syn_ack.tuple();
        let base = Base { seq: syn_ack.seq().wrapping_add(1), ack: syn_ack.ack() };
        // With SYN cookies one SYN can get two different answers, and the client may take either.
        let ambiguous = self
            .remove(tuple)
            .is_some_and(|seen| seen.base.ack == base.ack && (seen.base != base || !seen.usable));
        if self.young.len() >= GENERATION {
            self.old = std::mem::take(&mut self.young);
        }
        self.young.insert(tuple, Seen { base, usable: !ambiguous && !syn_ack.is_signed() });
    }

    /// A base is given out once, so a later connection with the same addresses cannot inherit it.
    pub fn take(&mut self, tuple: Tuple) -> Option<Base> {
        self.remove(tuple).filter(|seen| seen.usable).map(|seen| seen.base)
    }

    /// For when SYN-ACKs may have been missed, which could leave an earlier connection's in place.
    pub fn forget(&mut self, stale: impl Fn(&Tuple) -> bool) {
        self.young.retain(|tuple, _| !stale(tuple));
        self.old.retain(|tuple, _| !stale(tuple));
    }

    fn remove(&mut self, tuple: Tuple) -> Option<Seen> {
        self.young.remove(&tuple).or_else(|| self.old.remove(&tuple))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(syn_acks: &[(u32, u32)]) -> (Bases, Tuple) {
        let tuple = Tuple {
            server: "192.0.2.1:80".parse().unwrap(),
            client: "192.0.2.2:4000".parse().unwrap(),
        };
        let mut bases = Bases::default();
        for &(seq, ack) in syn_acks {
            bases.note(&Header::bare(tuple, seq, ack));
        }
        (bases, tuple)
    }

    #[test]
    fn a_reused_port_takes_the_newest_base_once() {
        let (mut bases, tuple) = after(&[(10, 1), (u32::MAX, 2), (u32::MAX, 2)]);
        assert_eq!(bases.take(tuple), Some(Base { seq: 0, ack: 2 }));
        assert_eq!(bases.take(tuple), None);
    }

    #[test]
    fn two_answers_to_one_syn_give_no_base() {
        let (mut bases, tuple) = after(&[(10, 1), (20, 1), (20, 1)]);
        assert_eq!(bases.take(tuple), None);
    }

    #[test]
    fn a_missed_syn_ack_voids_what_came_before() {
        let (mut bases, tuple) = after(&[(10, 1)]);
        bases.forget(|_| true);
        assert_eq!(bases.take(tuple), None);
    }
}
