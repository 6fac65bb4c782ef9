//! The status in Prometheus's text format, version 0.0.4. Names and labels keep their meaning in later releases.

use std::collections::BTreeMap;

use spiral_run_dir::condition::MemberState;
use spiral_run_dir::service::{Service, State};
use spiral_run_dir::status::{Borrowing, Member, Node, Status, Tally, Volume, VolumeState};
use spiral_run_dir::traffic::Usage;

use crate::Overview;

/// Why a node's disk can fail. Each has its series from the start, since `increase` overlooks the value with which one begins.
const NODE_IO_ERRORS: [&str; 10] = [
    "changed",
    "checkpoint",
    "flush",
    "mirror-record",
    "no-space",
    "read",
    "save",
    "trim",
    "write",
    "zero",
];

#[derive(Default)]
struct Metrics(String);

pub fn render(Overview { status, redirector_error, .. }: &Overview) -> String {
    let mut out = Metrics::default();
    out.one("redirector_up", "Whether the redirector answers.", redirector_error.is_none().into());
    out.one("healthy", "Whether the health check passes.", status.problems.is_empty().into());
    out.one("warnings", "How many warnings the health check gives.", status.warnings.len() as u64);
    out.volumes(&status.volumes);
    out.disks(&status.volumes);
    out.servers(status);
    out.exports(status);
    out.requests(status);
    out.s3_usage(&status.s3_usage);
    if redirector_error.is_some() {
        return out.0;
    }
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
    let loans = &status.loans;
    out.one("loans_open", "Connections that are lent to a node.", loans.open);
    out.one("loans_total", "Loans that have begun.", loans.begun);
    out.one("lent_bytes_total", "Third-party bytes that loans have delivered.", loans.bytes);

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
        ("not_lent_total", "Long ranges that were not lent.", &loans.not_lent),
        ("loans_taken_back_total", "Loans that ended early.", &loans.taken_back),
    ] {
        out.by("reason", name, help, counts.iter().map(|(why, count)| (why, *count)));
    }

    let mut by_node = |name, help, value: fn(&Node) -> u64| {
        out.by("node", name, help, status.nodes.iter().map(|node| (&node.address, value(node))))
    };
    by_node("node_up", "Whether the node's tunnel is open.", |node| node.connected.into());
    by_node("node_borrows", "Whether the node borrows connections.", |node| {
        (node.borrowing == Some(Borrowing::On)).into()
    });
    by_node("node_sent_bytes_total", "Payload that the node sent to clients.", |node| {
        node.sent_bytes
    });
    by_node("node_sealed_bytes_total", "Plaintext that the node sealed as TLS records.", |node| {
        node.sealed_bytes
    });
    by_node("node_dropped_packets_total", "Packets that the node could not send.", |node| {
        node.dropped_packets
    });
    by_node(
        "node_blocked_clients",
        "Clients that the node's packets have lately failed to reach.",
        |node| node.blocked_clients,
    );
    by_node("node_pins", "Ranges that the node keeps pinned.", |node| node.pins);
    by_node("node_saved_bytes", "Memory in the node's saved block versions.", |node| {
        node.saved_bytes
    });
    out.by_node_and_reason(
        "node_drops_total",
        "Packets that the node could not send, by reason.",
        status.nodes.iter().map(|node| (node.address.as_str(), node.drops.clone())),
    );
    out.by_node_and_reason(
        "node_io_errors_total",
        "Calls that the node's disks have failed.",
        node_io_errors(status).into_iter(),
    );
    out.0
}

/// The counts of every node that has a volume's disk or a tunnel. The redirector lists one only from its first read on.
fn node_io_errors(status: &Status) -> BTreeMap<&str, Tally> {
    let zeros = || Tally::from(NODE_IO_ERRORS.map(|reason| (reason.to_owned(), 0)));
    let mut by_node = BTreeMap::new();
    for member in status.volumes.iter().flat_map(|volume| &volume.members) {
        let (node, _) = node_and_disk(member);
        by_node.insert(node, zeros());
    }
    for node in &status.nodes {
        by_node.entry(&node.address).or_insert_with(zeros).extend(node.io_errors.clone());
    }
    by_node
}

fn node_and_disk(member: &Member) -> (&str, &str) {
    member.export.rsplit_once('/').unwrap_or_default()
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
            self.sample(name, &[(label, text)], value);
        }
    }

    fn volumes(&mut self, volumes: &[Volume]) {
        let mounts: Vec<_> =
            volumes.iter().map(|volume| volume.mount.display().to_string()).collect();
        self.describe("volume_state", "Whether the volume is in this state.");
        for (mount, volume) in mounts.iter().zip(volumes) {
            for state in VolumeState::ALL {
                let labels = [("mount", mount.as_str()), ("state", state.name())];
                self.sample("volume_state", &labels, u8::from(volume.state == state));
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
        by_mount("volume_writable", "Whether the volume is attached for writing.", |volume| {
            volume.free_bytes.is_some().into()
        });
        by_mount("volume_behind_bytes", "What its copies have yet to catch up with.", |volume| {
            volume.members.iter().map(|member| member.behind_bytes).sum()
        });
        by_mount(
            "volume_damaged_bytes",
            "Where its copies are known to differ, or none can be read.",
            |volume| volume.comparison.damaged_bytes,
        );
        by_mount(
            "volume_last_scrub_timestamp_seconds",
            "When its last scrub ended, or 0.",
            |volume| volume.scrubs.last_scrub.map_or(0, |last| last.ended),
        );
        by_mount("volume_last_scrub_repaired_bytes", "What its last scrub repaired.", |volume| {
            volume.scrubs.last_scrub.map_or(0, |last| last.repaired_bytes)
        });
    }

    fn by_node_and_reason<'a>(
        &mut self,
        name: &str,
        help: &str,
        nodes: impl Iterator<Item = (&'a str, Tally)>,
    ) {
        self.describe(name, help);
        for (node, counts) in nodes {
            for (reason, count) in counts {
                self.sample(name, &[("node", node), ("reason", &reason)], count);
            }
        }
    }

    fn disks(&mut self, volumes: &[Volume]) {
        let mut by_disk = |name, help, value: fn(&Member) -> u64| {
            self.describe(name, help);
            for volume in volumes {
                let mount = volume.mount.to_string_lossy();
                for member in &volume.members {
                    let (node, disk) = node_and_disk(member);
                    self.sample(
                        name,
                        &[("node", node), ("disk", disk), ("mount", &mount)],
                        value(member),
                    );
                }
            }
        };
        by_disk("disk_up", "Whether the disk's node answers its volume's attach.", |member| {
            (member.state != MemberState::Away).into()
        });
        by_disk("disk_size_bytes", "The size of the disk.", |member| member.size_bytes);
        by_disk(
            "disk_recent_error",
            "Whether the disk has failed a request of its volume's attach in the last five minutes.",
            |member| member.has_recent_error.into(),
        );
    }

    /// Of several processes for one service, the youngest that runs stands for all.
    fn servers(&mut self, status: &Status) {
        let youngest = |service| {
            let all = status.servers.iter().filter(move |server| server.service == service);
            all.min_by_key(|server| (server.state != State::Running, server.uptime_seconds))
        };
        let servers: Vec<_> = Service::ALL.into_iter().filter_map(youngest).collect();
        self.describe("server_up", "Whether the file server runs and answers.");
        for server in &servers {
            self.sample(
                "server_up",
                &[("service", server.service.name())],
                u8::from(server.state == State::Running),
            );
        }
        self.describe("server_uptime_seconds", "Time since the file server started.");
        for server in &servers {
            self.sample(
                "server_uptime_seconds",
                &[("service", server.service.name())],
                server.uptime_seconds,
            );
        }
        self.describe("build_info", "The release of each daemon.");
        let versions = servers.iter().map(|server| (server.service.name(), &server.version));
        for (daemon, version) in versions.chain([("redirector", &status.version)]) {
            if !version.is_empty() {
                self.sample("build_info", &[("daemon", daemon), ("version", version)], 1);
            }
        }
        self.one(
            "nfs_clients",
            "Addresses that have used NFS in the last ten minutes.",
            status.nfs_client_count,
        );
        self.describe("certificate_left_seconds", "Time until the certificate expires.");
        let left = status
            .certificates
            .iter()
            .map(|certificate| (&certificate.path, certificate.seconds_left));
        for (path, seconds) in left.collect::<BTreeMap<_, _>>() {
            self.sample("certificate_left_seconds", &[("path", path)], seconds);
        }
    }

    fn exports(&mut self, status: &Status) {
        let mut readable = BTreeMap::<_, bool>::new();
        for export in &status.exports {
            for url in &export.urls {
                *readable.entry((&export.path, url)).or_default() |= export.problem.is_none();
            }
        }
        self.describe("export_up", "Whether clients can read the export at this URL.");
        for ((path, url), is_readable) in readable {
            self.sample("export_up", &[("path", path), ("url", url)], u8::from(is_readable));
        }
    }

    fn requests(&mut self, status: &Status) {
        const LATENCY: &str = "request_latency_seconds";
        self.describe("requests_total", "Requests that the file servers have answered.");
        for (protocol, all) in &status.requests {
            for (outcome, count) in
                [("served", all.served), ("refused", all.refused), ("failed", all.failed)]
            {
                self.sample(
                    "requests_total",
                    &[("protocol", protocol), ("outcome", outcome)],
                    count,
                );
            }
        }
        self.declare(
            LATENCY,
            "histogram",
            "Time from a request's arrival until its answer is ready to be sent.",
        );
        for (protocol, all) in &status.requests {
            let protocol = ("protocol", protocol.as_str());
            let buckets = all
                .cumulative()
                .map(|(end, count)| ((end.as_micros() as f64 / 1e6).to_string(), count));
            for (end, count) in buckets.chain([("+Inf".into(), all.total())]) {
                self.sample(&format!("{LATENCY}_bucket"), &[protocol, ("le", &end)], count);
            }
            self.sample(
                &format!("{LATENCY}_sum"),
                &[protocol],
                all.latency_microseconds as f64 / 1e6,
            );
            self.sample(&format!("{LATENCY}_count"), &[protocol], all.total());
        }
    }

    fn s3_usage(&mut self, usages: &[Usage]) {
        let mut by_account = |name, help, value: fn(&Usage) -> u64| {
            self.describe(name, help);
            for usage in usages {
                self.sample(
                    name,
                    &[("bucket", &usage.account.bucket), ("key", &usage.account.key)],
                    value(usage),
                );
            }
        };
        by_account("s3_requests_total", "Requests to S3, by bucket and key.", |usage| {
            usage.requests
        });
        by_account("s3_received_bytes_total", "The content of those requests.", |usage| {
            usage.received_bytes
        });
        by_account("s3_sent_bytes_total", "The content of their responses.", |usage| {
            usage.sent_bytes
        });
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: impl std::fmt::Display) {
        let labels: Vec<_> =
            labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
        self.0 += &format!("spiral_{name}{{{}}} {value}\n", labels.join(","));
    }

    fn describe(&mut self, name: &str, help: &str) {
        self.declare(name, if name.ends_with("_total") { "counter" } else { "gauge" }, help);
    }

    fn declare(&mut self, name: &str, kind: &str, help: &str) {
        self.0 += &format!("# HELP spiral_{name} {help}\n# TYPE spiral_{name} {kind}\n");
    }
}
