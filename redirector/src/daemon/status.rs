//! The document behind `spiral status`. A field keeps its name and meaning in later releases.

use std::time::Instant;

use serde_json::json;

use super::Hub;

impl Hub {
    pub(super) fn status(&self) -> String {
        let counters = &self.engine.counters;
        let mut status = json!(counters);
        let ordinary: f64 = counters.ordinary.values().map(|amount| amount.bytes as f64).sum();
        let bypassed = counters.third_party_bytes.saturating_sub(counters.relayed_bytes) as f64;
        status["bypassed_share"] =
            (bypassed / (counters.third_party_bytes as f64 + ordinary).max(1.0)).into();
        status["io_errors"] = json!(self.io_errors.counts());
        status["flows"] = self.engine.flow_count().into();
        status["pins"] = self.engine.pin_count().into();
        status["pending_bytes"] = self.engine.pending_bytes().into();
        status["holds"] = self.holds.into();
        status["ports"] = self.handshakes.ports().collect();
        status["nodes"] = self.nodes.status().into();
        status["threshold_bytes"] = self.threshold.into();
        status["uptime_seconds"] = self.started.elapsed().as_secs().into();
        status["stopping"] = self.engine.is_stopping.into();
        status["capturing"] = self.capture.is_bound().into();
        status["guarded"] = self.capture.prober.is_guarded().into();
        status["leaked"] = self.engine.leaked(Instant::now()).is_some().into();
        status["tcp_diag"] = self.has_diag.into();
        status["capture_buffer_short"] = self.capture.is_buffer_short.into();
        status.to_string()
    }
}
