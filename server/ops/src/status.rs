//! The redirector's status document, and its form for a terminal.

use std::collections::BTreeMap;
use std::fmt;

use indicatif::HumanBytes;
use serde::Deserialize;
use spiral_host::Config;

use crate::Error;

/// What an older redirector does not report is zero, or `None`.
#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Status {
    /// As the redirector sent it.
    #[serde(skip)]
    pub json: String,
    pub flows: u64,
    pub pins: u64,
    pub ports: Vec<u16>,
    pub third_party_bytes: u64,
    pub pending_bytes: u64,
    pub relayed_bytes: u64,
    pub bypassed_share: Option<f64>,
    pub ordinary: BTreeMap<String, Amount>,
    pub drops: BTreeMap<String, u64>,
    pub resets: BTreeMap<String, u64>,
    pub io_errors: BTreeMap<String, u64>,
    pub nodes: Vec<Node>,
    pub threshold_bytes: Option<u64>,
    pub uptime_seconds: u64,
    pub stopping: bool,
    pub capturing: Option<bool>,
    pub guarded: Option<bool>,
    pub leaked: bool,
    pub tcp_diag: Option<bool>,
    pub capture_buffer_short: bool,
}

#[derive(Debug, Deserialize)]
pub struct Amount {
    pub ranges: u64,
    pub bytes: u64,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Node {
    pub address: String,
    pub connected: bool,
    pub pins: u64,
    pub saved_bytes: u64,
    pub sent_bytes: u64,
    pub bytes_per_second: u64,
    pub sealed_bytes: u64,
    pub dropped_packets: u64,
    pub drops: BTreeMap<String, u64>,
    pub io_errors: BTreeMap<String, u64>,
}

impl Status {
    pub async fn fetch(config: &Config) -> Result<Self, Error> {
        let socket = config.control_socket();
        let json =
            spiral_tp::status(&socket).await.map_err(|error| Error::NoRedirector(socket, error))?;
        let status = serde_json::from_str(&json)?;
        Ok(Self { json, ..status })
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
    pub fn is_down(&self, node: &spiral_host::NodeAddress) -> bool {
        self.nodes.iter().any(|known| !known.connected && known.address == node.to_string())
    }
}

impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.stopping {
            writeln!(out, "stopping     once the transfers under way have ended")?;
        }
        for fault in self.faults() {
            writeln!(out, "fault        {fault}")?;
        }
        writeln!(
            out,
            "flows        {}, with {} pins, on ports {:?}",
            self.flows, self.pins, self.ports
        )?;
        if let Some(share) = self.bypassed_share {
            writeln!(out, "bypassed     {} of the file bytes", percent(share))?;
        }
        writeln!(
            out,
            "third-party  {}, of which the server relayed {}",
            HumanBytes(self.third_party_bytes),
            HumanBytes(self.relayed_bytes)
        )?;
        for (why, amount) in &self.ordinary {
            writeln!(
                out,
                "ordinary     {why}: {} in {} ranges",
                HumanBytes(amount.bytes),
                amount.ranges
            )?;
        }
        for (why, count) in &self.drops {
            writeln!(out, "dropped      {why}: {count} packets")?;
        }
        for (why, count) in &self.resets {
            writeln!(out, "reset        {why}: {count} connections")?;
        }
        for (why, count) in &self.io_errors {
            writeln!(out, "I/O error    {why}: {count} times")?;
        }
        for node in &self.nodes {
            writeln!(out, "node         {}: {node}", node.address)?;
            for (why, count) in &node.drops {
                writeln!(out, "  dropped    {why}: {count} packets")?;
            }
            for (why, count) in &node.io_errors {
                writeln!(out, "  I/O error  {why}: {count} times")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Node {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.connected {
            return write!(out, "down");
        }
        let [sent, sealed, saved] =
            [self.sent_bytes, self.sealed_bytes, self.saved_bytes].map(HumanBytes);
        write!(
            out,
            "sent {sent}, now {}, sealed {sealed}, dropped {} packets, holds {} pins and {saved} of saved versions",
            bit_rate(self.bytes_per_second),
            self.dropped_packets,
            self.pins
        )
    }
}

/// Rounded down, so that 100% means all.
pub fn percent(share: f64) -> String {
    format!("{:.1}%", (share * 1000.0).floor() / 10.0)
}

pub fn bit_rate(bytes_per_second: u64) -> String {
    match bytes_per_second as f64 * 8e-6 {
        rate @ ..1000.0 => format!("{rate:.1} Mbit/s"),
        rate => format!("{:.2} Gbit/s", rate / 1e3),
    }
}
