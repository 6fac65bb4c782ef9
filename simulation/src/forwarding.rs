//! A model of the forwarding's programs and of a lent socket's filter. It follows `forwarding/program.c` of the redirector.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use spiral_redirector::logic::{Forwarding, NodeId, Seen};

use crate::percent;

/// How often the ring of notices is full.
const LOST_NOTICES_PERCENT: u32 = 3;

/// Its maps are by the connections' numbers.
#[derive(Default)]
pub struct Programs {
    entries: BTreeMap<usize, Entry>,
    filtered: BTreeSet<usize>,
    pub notices: VecDeque<(usize, Seen)>,
}

#[derive(Default)]
struct Entry {
    forwarding: Forwarding,
    has_noticed: bool,
}

/// Where an ACK goes.
#[derive(Default)]
pub struct Routed {
    pub borrower: Option<NodeId>,
    /// The number that the server's socket finds in it.
    pub for_socket: Option<u32>,
}

impl Programs {
    pub fn add(&mut self, number: usize) {
        self.entries.insert(number, Entry::default());
        self.filtered.insert(number);
    }

    pub fn replace(&mut self, number: usize, forwarding: Option<Forwarding>) {
        if self.entries.remove(&number).is_some() {
            let entry = forwarding.map(|forwarding| Entry { forwarding, has_noticed: false });
            self.entries.extend(entry.map(|entry| (number, entry)));
        }
    }

    /// The programs come off with their redirector. The filters stay.
    pub fn detach(&mut self) {
        self.entries.clear();
        self.notices.clear();
    }

    pub fn seen(&self, number: usize) -> Option<Seen> {
        let forwarding = self.entries.get(&number)?.forwarding;
        forwarding.is_lent.then_some(forwarding.seen)
    }

    /// `sent` is the sequence number of the next new byte that the server's socket sends.
    pub fn route(&mut self, number: usize, ack: Seen, sent: u32) -> Routed {
        let Some(Entry { forwarding, has_noticed }) = self.entries.get_mut(&number) else {
            let for_socket = (!self.filtered.contains(&number)).then_some(ack.acked);
            return Routed { borrower: None, for_socket };
        };
        let mut routed = Routed::default();
        let is_loans = forwarding.is_lent && !is_before(forwarding.end, ack.acked);
        if is_loans {
            let is_last = ack.acked == forwarding.end;
            let is_news = !*has_noticed && !is_before(ack.acked, forwarding.notice_at)
                || is_last && forwarding.seen.acked != ack.acked;
            let is_for_socket = forwarding.is_behind || is_last;
            if !is_before(ack.acked, forwarding.seen.acked) {
                forwarding.seen = ack;
            }
            forwarding.is_behind &= is_before(ack.acked, forwarding.start);
            *has_noticed |= is_news;
            if is_news && !percent(LOST_NOTICES_PERCENT) {
                self.notices.push_back((number, forwarding.seen));
            }
            routed.borrower = forwarding.borrower.filter(|_| !forwarding.is_behind);
            if routed.borrower.is_some() && !is_for_socket {
                return routed;
            }
        }
        let sent_on_wire = sent.wrapping_add(forwarding.shift);
        let is_clamped = match (forwarding.is_lent, forwarding.is_behind) {
            (true, is_behind) => is_loans && !is_behind,
            (false, true) => {
                forwarding.is_behind = is_before(sent_on_wire, forwarding.end);
                is_before(sent_on_wire, ack.acked) && !is_before(forwarding.end, ack.acked)
            }
            (false, false) => false,
        };
        routed.for_socket =
            Some(if is_clamped { sent } else { ack.acked.wrapping_sub(forwarding.shift) });
        routed
    }
}

pub fn is_before(one: u32, other: u32) -> bool {
    one.wrapping_sub(other).cast_signed() < 0
}
