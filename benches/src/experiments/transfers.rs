//! How third-party transfer itself behaves: on the server's link, over stripes, when blocked, and from a slow disk.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use spiral_config::Size;
use spiral_lab::{Lab, Role};
use spiral_tp::Policy;

use super::{Args, gigabit};
use crate::MIB;
use crate::measure::{Sample, Stored, Way, bypass, let_settle, resent, store, throughput};
use crate::report::{Figure, Table};

/// With a 1,500-byte MTU and timestamps.
const SEGMENT_BYTES: f64 = 1448.0;

impl Args {
    pub(super) fn bypass(&self) -> Result<Table> {
        let columns = ["Protocol, links and client", "Ratio", "Segments for each ACK", "Gbit/s"];
        let mut table =
            Table::new("bypass", "Client bytes for each byte on the server's interface", &columns);
        let mut add = |name: String, runs: &[Sample]| {
            let per_ack = Figure::of(runs, 1, |sample| sample.bytes / SEGMENT_BYTES / sample.acks);
            table.row(name, [bypass(runs), per_ack, throughput(runs)]);
        };
        for (links, rate, len) in
            [("unshaped", None, 1024 * MIB), ("1 Gbit/s", gigabit(), 256 * MIB)]
        {
            self.with_lab(
                |options| options.rate = rate,
                |peers| {
                    let lab = peers.lab;
                    let files = store(peers.lab, 1, len, Policy::Auto)?;
                    let short = store(lab, 2, 128 * MIB, Policy::Auto)?;
                    let_settle();
                    let results =
                        self.alternate(&Way::http_and_nfs(lab), |way| way.measure(lab, &files))?;
                    ["HTTP", "NFS"]
                        .iter()
                        .zip(results)
                        .for_each(|(name, runs)| add(format!("{name}, {links}"), &runs));
                    lab.lose_packets(0)?;
                    let runs =
                        self.repeat(|| Way::Eager(lab.http_addresses()[0]).measure(lab, &short))?;
                    add(format!("HTTP, {links}, eager ACKs"), &runs);
                    Ok(())
                },
            )?;
        }
        Ok(table)
    }

    pub(super) fn stripes(&self) -> Result<Table> {
        let columns = [
            "Stripe",
            "One connection, Gbit/s",
            "Resent, %",
            "Eight connections, Gbit/s",
            "Resent, %",
            "One, small bucket, Gbit/s",
        ];
        let mut table =
            Table::new("stripes", "Four nodes on 1 Gbit/s links, by stripe size", &columns);
        for stripe in ["64KiB", "256KiB", "1MiB", "4MiB", "16MiB"] {
            let size: Size = stripe.parse().map_err(anyhow::Error::msg)?;
            let figures = self.with_lab(
                |options| {
                    (options.nodes, options.stripe, options.rate) = (4, Some(size), gigabit())
                },
                |peers| {
                    let lab = peers.lab;
                    let way = Way::spiral(peers.lab);
                    let files = (1..=8)
                        .map(|seed| store(lab, seed, 64 * MIB, Policy::Auto))
                        .collect::<Result<Vec<_>>>()?
                        .concat();
                    let runs =
                        self.alternate(&[&files[..1], &files], |files| way.measure(lab, files))?;
                    // An idle node saves up a bucket's worth of its rate, which a real link cannot.
                    for node in &lab.nodes {
                        node.run(
                            "tc qdisc change dev eth0 root tbf rate 1gbit burst 80kb latency 30ms",
                        )?;
                    }
                    let even = self.repeat(|| way.measure(lab, &files[..1]))?;
                    Ok([
                        throughput(&runs[0]),
                        resent(&runs[0]),
                        throughput(&runs[1]),
                        resent(&runs[1]),
                        throughput(&even),
                    ])
                },
            )?;
            table.row(stripe, figures);
        }
        Ok(table)
    }

    pub(super) fn fallback(&self) -> Result<Table> {
        let mut table = Table::new(
            "fallback",
            "An anti-spoofing rule in mid-download",
            &["Volume", "Longest stall, s"],
        );
        for (name, nodes, stripe) in
            [("one node", 1, None), ("striped over four", 4, Some(Size(MIB)))]
        {
            let runs = self.with_lab(
                |options| {
                    (options.nodes, options.stripe, options.rate) = (nodes, stripe, gigabit())
                },
                |peers| {
                    let files = store(peers.lab, 1, 256 * MIB, Policy::Auto)?;
                    self.repeat(|| measure_blocked(peers.lab, &files))
                },
            )?;
            table.row(name, [Figure::of(&runs, 2, |sample| sample.stall_seconds)]);
        }
        Ok(table)
    }

    pub(super) fn slow_disk(&self) -> Result<Table> {
        let mut table = Table::new(
            "slow-disk",
            "A cold disk with 10 ms added to each read",
            &["Protocol", "Gbit/s", "Resent, %"],
        );
        let results = self.with_lab(
            |options| {
                (options.rate, options.read_delay) = (gigabit(), Some(Duration::from_millis(10)))
            },
            |peers| {
                let lab = peers.lab;
                let files = store(peers.lab, 1, 256 * MIB, Policy::Auto)?;
                let_settle();
                let disk = lab.faulty_disk().context("the lab has no slow disk")?;
                self.alternate(&Way::http_and_nfs(lab), |way| {
                    disk.drop_cache().and_then(|()| way.measure(lab, &files))
                })
            },
        )?;
        ["HTTP", "NFS"]
            .into_iter()
            .zip(results)
            .for_each(|(name, runs)| table.row(name, [throughput(&runs), resent(&runs)]));
        Ok(table)
    }
}

/// Measures a download, with an anti-spoofing rule switched on in its middle.
fn measure_blocked(lab: &Lab, files: &[Stored]) -> Result<Sample> {
    // A new redirector does not know that the path was blocked.
    lab.stop(Role::Redirector);
    lab.resume(Role::Redirector)?;
    let sample = std::thread::scope(|scope| {
        let download = scope.spawn(|| Way::spiral(lab).measure(lab, files));
        std::thread::sleep(Duration::from_millis(300));
        lab.forbid_spoofing(true)?;
        download.join().ok().context("the download panicked")?
    });
    ensure!(lab.status()?["relayed_bytes"] != 0, "the rule came too late to matter");
    lab.forbid_spoofing(false).and(sample)
}
