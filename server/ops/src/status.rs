//! Fetches the status, and writes it for a terminal.

use std::fmt;

use indicatif::HumanBytes;
use spiral_host::Config;
use spiral_host::status::{Node, Status};

use crate::Error;

/// Displays a status, or one of its nodes or volumes.
pub struct Text<'a, T>(pub &'a T);

pub async fn fetch_status(config: &Config) -> Result<Status, Error> {
    let socket = config.control_socket();
    let json =
        spiral_tp::status(&socket).await.map_err(|error| Error::NoRedirector(socket, error))?;
    Ok(Status { volumes: crate::volumes::all(config), ..serde_json::from_str(&json)? })
}

impl fmt::Display for Text<'_, Status> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(status) = self;
        if status.stopping {
            writeln!(out, "stopping     once the transfers under way have ended")?;
        }
        for fault in status.faults() {
            writeln!(out, "fault        {fault}")?;
        }
        writeln!(
            out,
            "flows        {}, with {} pins, on ports {:?}",
            status.flows, status.pins, status.ports
        )?;
        if let Some(capture) = status.capture {
            writeln!(out, "capture      with {}; workers: {}", capture.words(), status.workers)?;
        }
        if let Some(share) = status.bypassed_share {
            writeln!(out, "bypassed     {} of the file bytes", percent(share))?;
        }
        writeln!(
            out,
            "third-party  {}, of which the server relayed {}",
            HumanBytes(status.third_party_bytes),
            HumanBytes(status.relayed_bytes)
        )?;
        for (why, amount) in &status.ordinary {
            writeln!(
                out,
                "ordinary     {why}: {} in {} ranges",
                HumanBytes(amount.bytes),
                amount.ranges
            )?;
        }
        for (why, count) in &status.drops {
            writeln!(out, "dropped      {why}: {count} packets")?;
        }
        for (why, count) in &status.resets {
            writeln!(out, "reset        {why}: {count} connections")?;
        }
        for (why, count) in &status.io_errors {
            writeln!(out, "I/O error    {why}: {count} times")?;
        }
        if status.moved_pins > 0 {
            writeln!(out, "moved        {} pins to another copy", status.moved_pins)?;
        }
        status.volumes.iter().try_for_each(|volume| Text(volume).fmt(out))?;
        for node in &status.nodes {
            writeln!(out, "node         {}: {}", node.address, Text(node))?;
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

impl fmt::Display for Text<'_, Node> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(node) = self;
        if !node.connected {
            return write!(out, "down");
        }
        let [sent, sealed, saved] =
            [node.sent_bytes, node.sealed_bytes, node.saved_bytes].map(HumanBytes);
        write!(
            out,
            "sent {sent}, now {}, sealed {sealed}, dropped {} packets, holds {} pins and {saved} of saved versions",
            bit_rate(node.bytes_per_second),
            node.dropped_packets,
            node.pins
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
