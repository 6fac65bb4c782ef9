//! Fills in the status document.

use std::collections::BTreeMap;
use std::time::Instant;

use spiral_host::status::{Status, Tally};

use super::Hub;

impl Hub {
    pub(super) fn status(&self) -> Status {
        let counters = &self.engine.counters;
        let ordinary: f64 = counters.ordinary.values().map(|amount| amount.bytes as f64).sum();
        let bypassed = counters.third_party_bytes.saturating_sub(counters.relayed_bytes) as f64;
        Status {
            flows: self.engine.flow_count() as u64,
            pins: self.engine.pin_count() as u64,
            holds: self.holds as u64,
            ports: self.handshakes.ports().collect(),
            third_party_bytes: counters.third_party_bytes,
            pending_bytes: self.engine.pending_bytes(),
            relayed_bytes: counters.relayed_bytes,
            bypassed_share: Some(
                bypassed / (counters.third_party_bytes as f64 + ordinary).max(1.0),
            ),
            ordinary: counters
                .ordinary
                .iter()
                .map(|(why, amount)| (why.name().into(), *amount))
                .collect(),
            drops: tally(&counters.drops),
            resets: tally(&counters.resets),
            io_errors: self.io_errors.counts(),
            nodes: self.nodes.status(),
            threshold_bytes: Some(self.threshold),
            uptime_seconds: self.started.elapsed().as_secs(),
            stopping: self.engine.is_stopping,
            capturing: Some(self.capture.is_bound()),
            guarded: Some(self.capture.prober.is_guarded()),
            leaked: self.engine.leaked(Instant::now()).is_some(),
            tcp_diag: Some(self.has_diag),
            capture_buffer_short: self.capture.is_buffer_short,
            unknown: Default::default(),
        }
    }
}

fn tally<T: Copy + Into<&'static str>>(counts: &BTreeMap<T, u64>) -> Tally {
    counts.iter().map(|(why, count)| ((*why).into().to_owned(), *count)).collect()
}
