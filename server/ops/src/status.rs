//! Writes the status for a terminal.

use std::fmt;
use std::time::Duration;

use indicatif::{HumanBytes, HumanCount};
use spiral_run_dir::status::{Borrowing, Loans, Node, Status};
use spiral_run_dir::traffic::Requests;

use crate::{Overview, printable, tuning};

/// Displays a status, or one of its nodes or volumes.
pub struct Text<'a, T>(pub &'a T);

impl fmt::Display for Text<'_, Overview> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(Overview { status, redirector_error, .. }) = self;
        writeln!(out, "health       {}", verdict(status).to_lowercase())?;
        status.problems.iter().try_for_each(|problem| writeln!(out, "  problem    {problem}"))?;
        status.warnings.iter().try_for_each(|warning| writeln!(out, "  warning    {warning}"))?;
        for server in &status.servers {
            let name = server.service.name();
            let facts = running_for(&printable(&server.version), server.uptime_seconds);
            writeln!(out, "server       {name}: {}, {facts}", server.state.name())?;
        }
        for export in &status.exports {
            let state = export.problem.as_ref().map_or(String::new(), |why| format!(": {why}"));
            let line = format!("{} at {}{state}", export.dir, export.urls.join(" and "));
            writeln!(out, "export       {}", printable(&line))?;
        }
        for (protocol, requests) in status.requests.iter().filter(|(_, all)| all.total() > 0) {
            let [served, refused, failed] =
                [requests.served, requests.refused, requests.failed].map(HumanCount);
            let [half, most] = [50, 99].map(|percent| latency(requests, percent));
            let protocol = printable(protocol);
            writeln!(
                out,
                "requests     {protocol}: {served} served, {refused} refused, {failed} failed; half {half}, 99% {most}"
            )?;
        }
        if status.nfs_client_count > 0 {
            writeln!(out, "NFS clients  {}", status.nfs_client_count)?;
        }
        status.volumes.iter().try_for_each(|volume| Text(volume).fmt(out))?;
        if redirector_error.is_some() {
            return Ok(());
        }
        match &tuning::shortfalls(status)[..] {
            [] => writeln!(out, "path         tuned")?,
            all => writeln!(out, "path         not tuned: {}", printable(&all.join("; ")))?,
        }
        Text(status).fmt(out)
    }
}

/// The redirector's part.
impl fmt::Display for Text<'_, Status> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(status) = self;
        writeln!(out, "redirector   {}", running_for(&status.version, status.uptime_seconds))?;
        if status.stopping {
            writeln!(out, "stopping     once the transfers under way have ended")?;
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
        Text(&status.loans).fmt(out)?;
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
        for node in &status.nodes {
            writeln!(out, "node         {}: {}", node.address, Text(node))?;
            if let Some(borrowing) = node.borrowing {
                writeln!(out, "  borrows    {}", Text(&borrowing))?;
            }
            if node.mapped_bytes > 0 {
                writeln!(
                    out,
                    "  mapped     {} sent straight from its disks' pages",
                    HumanBytes(node.mapped_bytes)
                )?;
            }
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

impl fmt::Display for Text<'_, Loans> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(loans) = self;
        if let Some(method) = loans.forwarding {
            writeln!(
                out,
                "lent         {} in {} loans, of which {} are open; ACKs are forwarded by {}",
                HumanBytes(loans.bytes),
                loans.begun,
                loans.open,
                method.words()
            )?;
        }
        for (why, count) in &loans.not_lent {
            writeln!(out, "not lent     {why}: {count} ranges")?;
        }
        for (why, count) in &loans.taken_back {
            writeln!(out, "taken back   {why}: {count} loans")?;
        }
        Ok(())
    }
}

/// The answer to whether a node borrows.
impl fmt::Display for Text<'_, Borrowing> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.0, self.0.fault()) {
            (_, Some((cause, _))) => write!(out, "no, since {cause}"),
            (Borrowing::On, None) => write!(out, "yes"),
            (_, None) => write!(out, "no, since agent.borrow is off"),
        }
    }
}

impl fmt::Display for Text<'_, Node> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(node) = self;
        if !node.connected {
            return write!(out, "down");
        }
        if node.silent {
            return write!(out, "silent, so other copies send in its place");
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

pub fn verdict(status: &Status) -> &'static str {
    match (&status.problems[..], &status.warnings[..]) {
        ([], []) => "Healthy",
        ([], _) => "Working, with warnings",
        _ => "Needs attention",
    }
}

/// An older redirector tells no version.
pub fn running_for(version: &str, seconds: u64) -> String {
    let version = if version.is_empty() { "unknown" } else { version };
    format!("version {version}, up for {}", span(seconds))
}

pub fn span(seconds: u64) -> String {
    match seconds {
        ..120 => format!("{seconds} s"),
        120..7200 => format!("{} minutes", seconds / 60),
        7200..172_800 => format!("{} hours", seconds / 3600),
        _ => format!("{} days", seconds / 86_400),
    }
}

pub fn latency(requests: &Requests, percent: u64) -> String {
    let milliseconds = |time: Duration| time.as_micros() as f64 / 1e3;
    match (requests.answered_within(percent), requests.cumulative().last()) {
        (Some(time), _) => format!("within {} ms", milliseconds(time)),
        (None, last) => format!("over {} ms", milliseconds(last.unwrap_or_default().0)),
    }
}
