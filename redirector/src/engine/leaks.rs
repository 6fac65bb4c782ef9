//! The last line behind the guards. A client can acknowledge a placeholder only if the redirector passed it on, so
//! an ACK for one that was never captured means that it left the server as it was.
//!
//! A client can also acknowledge what it has not received. That costs it its connection, and must cost the others
//! nothing. So a leak is withdrawn if its packet is captured after all, or may have been lost in a full buffer.

use std::time::{Duration, Instant};

use nbd_proto::tunnel::FlowId;
use spiral_datalink::{Header, Tuple};
use spiral_offsets::StreamOffset;

use super::flow::sequence_number;
use super::{Broken, Engine};

const MAX_LEAKS: usize = 64;
/// By then the capture's losses are counted, and a packet that waited in its queue has arrived.
const DOUBT: Duration = Duration::from_millis(500);

pub struct Leak {
    tuple: Tuple,
    /// The sequence number of the first placeholder that was not captured.
    seq: u32,
    found: Instant,
}

impl Engine {
    /// A connection whose placeholders are known to have leaked. No more are granted from the first suspicion on.
    pub fn leaked(&self, now: Instant) -> Option<Tuple> {
        self.leaks.iter().find(|leak| now >= leak.found + DOUBT).map(|leak| leak.tuple)
    }

    pub fn suspects_leak(&self) -> bool {
        !self.leaks.is_empty()
    }

    /// The guards have been repaired.
    pub fn forget_leaks(&mut self) {
        self.leaks.clear();
    }

    /// Resets the flow if its client has acknowledged a placeholder that was never captured.
    pub(super) fn check_for_leak(&mut self, id: FlowId, acked: StreamOffset, now: Instant) {
        let Some(flow) = self.flows.get(&id) else { return };
        let first = flow.ledger.first_uncaptured().filter(|first| *first < acked);
        let Some((first, base)) = first.zip(flow.base()) else { return };
        if first >= flow.maybe_missed && self.leaks.len() < MAX_LEAKS {
            let seq = sequence_number(base, first);
            self.leaks.push(Leak { tuple: flow.tuple, seq, found: now });
        }
        self.reset(id, Broken::Leaked, now);
    }

    /// Withdraws a leak whose packet this is.
    pub(super) fn acquit(&mut self, header: &Header, len: u32) {
        self.leaks.retain(|leak| {
            leak.tuple != header.tuple() || leak.seq.wrapping_sub(header.seq()) >= len
        });
    }

    /// Packets of any flow may have been lost since the last poll.
    pub(super) fn excuse_all(&mut self, now: Instant) {
        self.leaks.retain(|leak| now >= leak.found + DOUBT);
        self.flows.values_mut().for_each(|flow| flow.maybe_missed = flow.ledger.end());
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use nbd_proto::reason::Reason;

    use super::*;
    use crate::bases::Base;
    use crate::engine::{Action, Captured};
    use crate::synthetic::{place, tuple};

    const BASE: u32 = u32::MAX - 1500;
    const FLOW: FlowId = FlowId(1);
    const OTHER_FLOW: FlowId = FlowId(2);

    /// `FLOW` has 3,000 placeholders at the start of its stream.
    fn engine(now: Instant) -> Engine {
        let mut engine = Engine::new(Duration::from_secs(30));
        for id in [FLOW, OTHER_FLOW] {
            engine.open(id, tuple(id), Some(Base { seq: BASE, ack: 1 }), now).unwrap();
        }
        place(&mut engine, FLOW, 3000, now);
        engine
    }

    fn capture(engine: &mut Engine, offset: u32, now: Instant) {
        let header = Header::bare(tuple(FLOW), BASE.wrapping_add(offset), 1);
        let literals = Bytes::new();
        engine.packet(Captured { header, len: 1000, mss: 1000, literals, pace: None }, now);
    }

    /// The middle packet is missing, and the client acknowledges all three.
    fn acknowledge_a_gap(engine: &mut Engine, now: Instant) {
        capture(engine, 0, now);
        capture(engine, 2000, now);
        engine.progress(FLOW, StreamOffset(1000), now);
        assert!(engine.counters.resets.is_empty());
        engine.progress(FLOW, StreamOffset(3000), now);
        assert_eq!(engine.counters.resets[&Broken::Leaked], 1);
        assert_eq!(engine.pin_count(), 0);
    }

    #[test]
    fn an_ack_for_a_gap_in_the_capture_stops_all_grants_until_the_repair() {
        let now = Instant::now();
        let mut engine = engine(now);
        acknowledge_a_gap(&mut engine, now);
        assert!(engine.actions.iter().any(|action| matches!(action, Action::Abort { .. })));
        assert_eq!(engine.takes_placeholders(OTHER_FLOW), Err(Reason::Unguarded));
        capture(&mut engine, 2000, now);
        engine.capture_overflowed(1, now + DOUBT);
        assert_eq!(engine.leaked(now + DOUBT), Some(tuple(FLOW)));
        engine.forget_leaks();
        assert_eq!(engine.takes_placeholders(OTHER_FLOW), Ok(()));
    }

    #[test]
    fn a_client_that_acknowledges_too_early_harms_only_itself() {
        let now = Instant::now();
        let mut late_packet = engine(now);
        acknowledge_a_gap(&mut late_packet, now);
        capture(&mut late_packet, 1000, now);
        let mut earlier_loss = engine(now);
        earlier_loss.capture_overflowed(1, now);
        acknowledge_a_gap(&mut earlier_loss, now);
        let mut loss_counted_later = engine(now);
        acknowledge_a_gap(&mut loss_counted_later, now);
        loss_counted_later.capture_overflowed(1, now);
        for engine in [late_packet, earlier_loss, loss_counted_later] {
            assert_eq!(engine.leaked(now + DOUBT), None);
            assert_eq!(engine.takes_placeholders(OTHER_FLOW), Ok(()));
        }
    }
}
