//! The status in Prometheus's text format, version 0.0.4. Names and labels keep their meaning in later releases.

use std::collections::BTreeMap;

use crate::Status;
use spiral_host::status::{Node, Volume, VolumeState};

#[derive(Default)]
struct Metrics(String);

pub fn render(status: Option<&Status>, volumes: &[Volume], is_healthy: bool) -> String {
    let mut out = Metrics::default();
    out.one("redirector_up", "Whether the redirector answers.", status.is_some().into());
    out.one("healthy", "Whether the health check passes.", is_healthy.into());
    out.volumes(volumes);
    let Some(status) = status else { return out.0 };
    out.one(
        "redirector_uptime_seconds",
        "Time since the redirector started.",
        status.uptime_seconds,
    );
    out.one("flows", "Connections that the redirector knows.", status.flows);
    out.one("pins", "Ranges that are pinned on the nodes.", status.pins);
    out.one(
        "pending_bytes",
        "File bytes that are granted as placeholders, and have yet to be sent.",
        status.pending_bytes,
    );
    out.one(
        "third_party_bytes_total",
        "File bytes that were passed on to the nodes to send.",
        status.third_party_bytes,
    );
    out.one(
        "relayed_bytes_total",
        "Those that the server fetched and sent after all.",
        status.relayed_bytes,
    );

    out.one("moved_pins_total", "Pins that went over to another copy.", status.moved_pins);

    let ordinary = || status.ordinary.iter();
    out.by(
        "reason",
        "ordinary_bytes_total",
        "File bytes that went the ordinary way.",
        ordinary().map(|(why, amount)| (why, amount.bytes)),
    );
    out.by(
        "reason",
        "ordinary_ranges_total",
        "Ranges that went the ordinary way.",
        ordinary().map(|(why, amount)| (why, amount.ranges)),
    );
    for (name, help, counts) in [
        ("dropped_packets_total", "Captured packets that were not passed on.", &status.drops),
        ("resets_total", "Connections that the redirector reset.", &status.resets),
        ("io_errors_total", "Calls on a file that failed in the redirector.", &status.io_errors),
    ] {
        out.by("reason", name, help, counts.iter().map(|(why, count)| (why, *count)));
    }

    let mut by_node = |name, help, value: fn(&Node) -> u64| {
        out.by("node", name, help, status.nodes.iter().map(|node| (&node.address, value(node))))
    };
    by_node("node_up", "Whether the node's tunnel is open.", |node| node.connected.into());
    by_node("node_sent_bytes_total", "Payload that the node sent to clients.", |node| {
        node.sent_bytes
    });
    by_node("node_sealed_bytes_total", "Plaintext that the node sealed as TLS records.", |node| {
        node.sealed_bytes
    });
    by_node("node_dropped_packets_total", "Packets that the node could not send.", |node| {
        node.dropped_packets
    });
    by_node("node_pins", "Ranges that the node keeps pinned.", |node| node.pins);
    by_node("node_saved_bytes", "Memory in the node's saved block versions.", |node| {
        node.saved_bytes
    });
    out.by_node_and_reason(
        "node_drops_total",
        "Packets that the node could not send, by reason.",
        &status.nodes,
        |node| &node.drops,
    );
    out.by_node_and_reason(
        "node_io_errors_total",
        "Calls that the node's disks have failed.",
        &status.nodes,
        |node| &node.io_errors,
    );
    out.0
}

fn escape(label_value: &str) -> String {
    label_value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

impl Metrics {
    fn one(&mut self, name: &str, help: &str, value: u64) {
        self.describe(name, help);
        self.0 += &format!("spiral_{name} {value}\n");
    }

    fn by<'a>(
        &mut self,
        label: &str,
        name: &str,
        help: &str,
        samples: impl Iterator<Item = (&'a String, u64)>,
    ) {
        self.describe(name, help);
        for (text, value) in samples {
            let text = escape(text);
            self.0 += &format!("spiral_{name}{{{label}=\"{text}\"}} {value}\n");
        }
    }

    fn volumes(&mut self, volumes: &[Volume]) {
        let mounts: Vec<_> =
            volumes.iter().map(|volume| volume.mount.display().to_string()).collect();
        self.describe("volume_state", "Whether the volume is in this state.");
        for (mount, volume) in mounts.iter().zip(volumes) {
            for state in VolumeState::ALL {
                let labels = format!("mount=\"{}\",state=\"{}\"", escape(mount), state.name());
                self.0 += &format!(
                    "spiral_volume_state{{{labels}}} {}\n",
                    u8::from(volume.state == state)
                );
            }
        }
        let mut by_mount = |name, help, value: fn(&Volume) -> u64| {
            self.by("mount", name, help, mounts.iter().zip(volumes.iter().map(value)))
        };
        by_mount("volume_size_bytes", "The size of the volume's device.", |volume| {
            volume.size_bytes
        });
        by_mount("volume_free_bytes", "What can still be written to the volume.", |volume| {
            volume.free_bytes.unwrap_or(0)
        });
        by_mount("volume_behind_bytes", "What its copies have yet to catch up with.", |volume| {
            volume.members.iter().map(|member| member.behind_bytes).sum()
        });
        by_mount(
            "volume_damaged_bytes",
            "Where its copies are known to differ, or none can be read.",
            |volume| volume.comparison.damaged_bytes,
        );
    }

    fn by_node_and_reason(
        &mut self,
        name: &str,
        help: &str,
        nodes: &[Node],
        counts: fn(&Node) -> &BTreeMap<String, u64>,
    ) {
        self.describe(name, help);
        for node in nodes {
            let address = escape(&node.address);
            for (reason, count) in counts(node) {
                let reason = escape(reason);
                self.0 +=
                    &format!("spiral_{name}{{node=\"{address}\",reason=\"{reason}\"}} {count}\n");
            }
        }
    }

    fn describe(&mut self, name: &str, help: &str) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        self.0 += &format!("# HELP spiral_{name} {help}\n# TYPE spiral_{name} {kind}\n");
    }
}
