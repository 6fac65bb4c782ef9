//! Fills in the status document.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::time::Instant;

use spiral_run_dir::status::{Borrowing, CaptureMethod, Loans, Node, Status, Tally};

use super::Hub;
use super::forwarder::Forwarder;
use crate::engine::{Counters, Engine};

impl Hub {
    pub(super) fn status(&self) -> Status {
        let sum = |count: fn(&Engine) -> u64| {
            self.workers.iter().map(|worker| count(&worker.lock().engine)).sum()
        };
        let mut counters = Counters::default();
        self.workers.iter().for_each(|worker| counters.add(&worker.lock().engine.counters));
        let is_stopping = self.workers.first().lock().engine.is_stopping;
        let ordinary: f64 = counters.ordinary.values().map(|amount| amount.bytes as f64).sum();
        let bypassed = counters.third_party_bytes.saturating_sub(counters.relayed_bytes) as f64;
        Status {
            flows: sum(|engine| engine.flow_count() as u64),
            pins: sum(|engine| engine.pin_count() as u64),
            holds: self.holds as u64,
            shared_holds: counters.shared_holds,
            quick_holds: counters.quick_holds,
            moved_pins: counters.moved_pins,
            late_spares: counters.late_spares,
            loans: Loans {
                open: sum(|engine| engine.open_loans() as u64),
                begun: counters.loans,
                bytes: counters.lent_bytes,
                not_lent: tally(&counters.unlent),
                taken_back: tally(&counters.taken_back),
                forwarding: self.forwarder.as_ref().and_then(Forwarder::method),
            },
            version: spiral_daemon::VERSION.into(),
            denied: self.denied.clone(),
            ports: self.handshakes.ports().collect(),
            third_party_bytes: counters.third_party_bytes,
            pending_bytes: sum(Engine::pending_bytes),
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
            nodes: self.nodes(),
            threshold_bytes: Some(self.threshold),
            uptime_seconds: self.started.elapsed().as_secs(),
            stopping: is_stopping && !self.is_restarting,
            workers: self.workers.iter().len() as u64,
            capturing: Some(self.capture.is_bound()),
            capture: Some(self.capture.method()),
            captured_packets: [
                (CaptureMethod::Ebpf, counters.ring_packets),
                (CaptureMethod::PacketSocket, counters.socket_packets),
            ]
            .into(),
            guarded: Some(self.capture.prober.is_guarded()),
            capture_diverted: self.is_capture_diverted(),
            leaked: self.leaked().is_some(),
            tcp_diag: Some(self.has_diag),
            capture_buffer_short: self.capture.is_buffer_short && !self.capture.is_fast,
            ..Status::default()
        }
    }

    /// Each worker has a tunnel of its own to a node. A node counts only the sealed bytes by tunnel.
    fn nodes(&self) -> Vec<Node> {
        let mut nodes = Vec::<Node>::new();
        for seen in self.workers.iter().flat_map(|worker| worker.lock().nodes.status()) {
            let Some(node) = nodes.iter_mut().find(|node| node.address == seen.address) else {
                nodes.push(seen);
                continue;
            };
            let sealed_bytes = node.sealed_bytes + seen.sealed_bytes;
            let silent = node.silent || seen.silent;
            if (seen.connected, seen.sent_bytes) > (node.connected, node.sent_bytes) {
                *node = seen;
            }
            node.sealed_bytes = sealed_bytes;
            node.silent = silent;
        }
        let mut blocked = BTreeMap::<String, BTreeSet<IpAddr>>::new();
        for worker in self.workers.iter() {
            let worker = worker.lock();
            for (id, count) in worker.engine.missing_spares() {
                let address = worker.nodes.address(id).to_string();
                if let Some(node) = nodes.iter_mut().find(|node| node.address == address) {
                    node.missing_spares += count;
                }
            }
            for (id, ..) in worker.nodes.borrowers() {
                let address = worker.nodes.address(id).to_string();
                let node = nodes.iter_mut().find(|node| node.address == address);
                if let Some(node) = node.filter(|_| worker.engine.stalls_on(id)) {
                    node.borrowing = Some(Borrowing::Stalled);
                }
            }
            for (node, client) in worker.engine.paths_in_doubt(Instant::now()) {
                blocked.entry(worker.nodes.address(node).to_string()).or_default().insert(client);
            }
        }
        for node in &mut nodes {
            let clients = blocked.remove(&node.address).unwrap_or_default();
            node.blocked_clients = clients.len() as u64;
            node.blocked_example = clients.first().copied();
        }
        nodes
    }
}

fn tally<T: Copy + Into<&'static str>>(counts: &BTreeMap<T, u64>) -> Tally {
    counts.iter().map(|(why, count)| ((*why).into().to_owned(), *count)).collect()
}
