//! The status document, which the redirector writes and every tool reads.
//!
//! A field keeps its name and meaning in later releases. What an older redirector does not report is zero or `None`,
//! and what a newer one adds is kept, so that it can be passed on.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use spiral_config::NodeAddress;

use crate::condition::{Comparison, MemberState, ScrubTimes};
pub use crate::loans::{Borrowing, ForwardingMethod, Loans};
use crate::service::{Certificate, NfsClient, ServedExport, Server};
use crate::traffic::{Requests, Usage};

/// How often each thing has happened, by its reason.
pub type Tally = BTreeMap<String, u64>;

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Status {
    pub flows: u64,
    pub pins: u64,
    /// How many pinned ranges wait for their place in a stream.
    pub holds: u64,
    /// How many holds have used the proof of another, for the same file.
    pub shared_holds: u64,
    /// How many were proved in one round trip.
    pub quick_holds: u64,
    /// How many pins have gone over to another copy, and how many have got a new spare after a node's return.
    pub moved_pins: u64,
    pub late_spares: u64,
    pub loans: Loans,
    pub ports: Vec<u16>,
    pub third_party_bytes: u64,
    /// File bytes whose placeholders are granted, and have yet to leave their sockets.
    pub pending_bytes: u64,
    pub relayed_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bypassed_share: Option<f64>,
    pub ordinary: BTreeMap<String, Amount>,
    pub drops: Tally,
    pub resets: Tally,
    pub io_errors: Tally,
    pub nodes: Vec<Node>,
    /// The redirector's release.
    pub version: String,
    /// The names of what the redirector is denied, as `spiral_daemon::denials` spells them.
    pub denied: Vec<String>,
    /// The redirector leaves the fields from here to `warnings` empty, and the tools fill them in.
    pub volumes: Vec<Volume>,
    pub servers: Vec<Server>,
    pub exports: Vec<ServedExport>,
    pub requests: BTreeMap<String, Requests>,
    pub s3_usage: Vec<Usage>,
    pub nfs_clients: Vec<NfsClient>,
    pub nfs_client_count: u64,
    pub certificates: Vec<Certificate>,
    /// Whether the capture uses eBPF, and no daemon is denied anything.
    pub tuned: bool,
    /// These are sentences. A problem fails the health check, and a warning does not.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub threshold_bytes: Option<u64>,
    pub uptime_seconds: u64,
    pub stopping: bool,
    /// How many threads the flows are spread over.
    pub workers: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capturing: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub capture: Option<CaptureMethod>,
    pub captured_packets: BTreeMap<CaptureMethod, u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub guarded: Option<bool>,
    /// Whether a route or a firewall rule keeps marked packets from the capture.
    pub capture_diverted: bool,
    pub leaked: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tcp_diag: Option<bool>,
    pub capture_buffer_short: bool,
    #[serde(flatten)]
    pub unknown: serde_json::Map<String, serde_json::Value>,
}

/// How the redirector gets the marked sockets' packets.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum CaptureMethod {
    Ebpf,
    PacketSocket,
    /// A newer redirector's.
    #[serde(other)]
    Other,
}

impl CaptureMethod {
    pub fn words(self) -> &'static str {
        match self {
            Self::Ebpf => "eBPF",
            Self::PacketSocket => "a packet socket",
            Self::Other => "a method of a later release",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub struct Amount {
    pub ranges: u64,
    pub bytes: u64,
}

#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Node {
    pub address: String,
    pub connected: bool,
    /// Its tunnel is open, but it has missed so many heartbeats that other copies send in its place.
    pub silent: bool,
    /// How many pins of other nodes have no spare, and could have had one here.
    pub missing_spares: u64,
    pub pins: u64,
    pub saved_bytes: u64,
    pub sent_bytes: u64,
    pub bytes_per_second: u64,
    pub sealed_bytes: u64,
    pub mapped_bytes: u64,
    /// The names of what it is denied, as `spiral_daemon::denials` spells them. An older agent does not say.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub denied: Option<BTreeSet<String>>,
    /// An older agent does not say, and nor does one that is down.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub borrowing: Option<Borrowing>,
    pub dropped_packets: u64,
    pub drops: Tally,
    pub io_errors: Tally,
    /// How many clients its packets have lately failed to reach, and one of them.
    pub blocked_clients: u64,
    pub blocked_example: Option<IpAddr>,
    #[serde(flatten)]
    pub unknown: serde_json::Map<String, serde_json::Value>,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Volume {
    pub mount: PathBuf,
    pub state: VolumeState,
    /// Whether it is attached, and each part of it has a copy that answers.
    pub is_readable: bool,
    pub size_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub free_bytes: Option<u64>,
    pub members: Vec<Member>,
    #[serde(flatten)]
    pub comparison: Comparison,
    #[serde(flatten)]
    pub scrubs: ScrubTimes,
    /// The first thousand of the files with a block of which no good copy is left.
    pub damaged_files: Vec<String>,
    /// These are sentences. A problem keeps clients from the volume, and a warning does not.
    pub problems: Vec<String>,
    pub warnings: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum VolumeState {
    Healthy,
    /// All members are there, and one is catching up, or they are being compared after a crash.
    Rebuilding,
    /// A member is away or silent.
    Degraded,
    /// It is not attached.
    #[default]
    Absent,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Member {
    pub export: String,
    /// The number of its mirror set.
    pub set: usize,
    pub state: MemberState,
    /// What a rebuild has yet to compare, and how far it has come.
    pub behind_bytes: u64,
    pub percent_done: u64,
    /// The size of its disk, or zero while that is unknown.
    pub size_bytes: u64,
    /// Whether its disk has failed a request of attach's in the last five minutes.
    pub has_recent_error: bool,
}

impl VolumeState {
    pub const ALL: [Self; 4] = [Self::Healthy, Self::Rebuilding, Self::Degraded, Self::Absent];

    pub fn name(self) -> &'static str {
        match self {
            Self::Healthy => "healthy",
            Self::Rebuilding => "rebuilding",
            Self::Degraded => "degraded",
            Self::Absent => "absent",
        }
    }
}

impl Status {
    pub fn to_json(&self) -> String {
        serde_json::to_string(self).expect("all its keys are strings")
    }

    /// What keeps every connection from going third-party, each with its remedy.
    pub fn faults(&self) -> Vec<&'static str> {
        let has_device = self.capturing != Some(false);
        let faults = [
            (!has_device, "the capture device is missing; run `spiral net up`"),
            (
                has_device && self.guarded == Some(false),
                "the guard is not running, or the capture device is down; run `spiral net up`",
            ),
            (
                self.leaked,
                "placeholders have reached a client, whom the redirector's log names; run `spiral net up`",
            ),
            (self.tcp_diag == Some(false), "the kernel has no tcp_diag; run `modprobe tcp_diag`"),
        ];
        faults.into_iter().filter_map(|(is_there, fault)| is_there.then_some(fault)).collect()
    }

    /// The redirector opens a tunnel only when a read first needs it, so a node that it does not list is not down.
    pub fn is_down(&self, node: &NodeAddress) -> bool {
        self.nodes.iter().any(|known| !known.connected && known.address == node.to_string())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newer_redirectors_fields_are_passed_on_and_an_older_ones_gaps_are_no_faults() {
        let status: Status =
            serde_json::from_str(r#"{"pins": 2, "later": [1], "nodes": [{"later": 3}]}"#).unwrap();
        assert!(status.faults().is_empty());
        let again: serde_json::Value = serde_json::from_str(&status.to_json()).unwrap();
        assert_eq!([&again["pins"], &again["later"][0], &again["nodes"][0]["later"]], [2, 1, 3]);
        assert_eq!(again.get("guarded"), None);
    }
}
