//! What a dead node costs the server's other volumes.

use std::io::Write;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use spiral_lab::pattern::Pattern;
use spiral_lab::{Lab, output};

use super::Args;
use crate::client::{Connection, request};
use crate::measure::{Stored, evict, let_settle};
use crate::peers::Peers;
use crate::report::{Figure, Table};

const WAITING: u32 = 2000;
const DEAD: usize = 0;
const HEALTHY: usize = 1;
/// One goes the ordinary way, and one third-party.
const SIZES: [u64; 2] = [4 << 10, 256 << 10];
/// By then the redirector has given the node up, and every request waits for the volume.
const SETTLING: Duration = Duration::from_secs(7);

impl Args {
    pub(super) fn dead_node(&self) -> Result<Table> {
        let columns =
            ["File on the healthy volume", "Both nodes up", "2,000 requests wait", "Ratio"];
        let mut table =
            Table::new("dead-node", "Requests a second, to wrk on 32 connections", &columns);
        spiral_sys::process::raise_descriptor_limit();
        let runs = self.with_lab(
            |options| options.nodes = 2,
            |peers| {
                let lab = peers.lab;
                let stuck = store(lab, DEAD, WAITING)?;
                let healthy = store(lab, HEALTHY, 2)?;
                let_settle();
                let rates = || {
                    healthy
                        .iter()
                        .map(|file| peers.request_rate(lab.http_addresses()[0], &file.path()))
                        .collect()
                };
                self.repeat(|| {
                    let before: Result<Vec<f64>> = rates();
                    Ok([before?, while_waiting(lab, &stuck, rates)?])
                })
            },
        )?;
        for (index, size) in SIZES.into_iter().enumerate() {
            let figures = [
                Figure::of(&runs, 0, |[up, _]| up[index]),
                Figure::of(&runs, 0, |[_, dead]| dead[index]),
                Figure::of(&runs, 2, |[up, dead]| dead[index] / up[index]),
            ];
            table.row(format!("{} KiB", size >> 10), figures);
        }
        Ok(table)
    }
}

impl Peers<'_> {
    /// To wrk, on 32 connections.
    pub(super) fn request_rate(&self, server: SocketAddr, path: &str) -> Result<f64> {
        let mut wrk = self.command(&self.lab.client, "usr/bin/wrk")?;
        let said = output(wrk.args(["-t1", "-c32", "-d2s", &format!("http://{server}{path}")]))?;
        ensure!(!said.contains("Non-2xx") && !said.contains("errors"), "{said}");
        let rate =
            said.lines().find_map(|line| line.strip_prefix("Requests/sec:")?.trim().parse().ok());
        rate.context("wrk gave no rate")
    }
}

/// Files of each size in turn.
fn store(lab: &Lab, volume: usize, count: u32) -> Result<Vec<Stored>> {
    let create = |(seed, len): (u32, u64)| {
        Pattern(seed).create(&lab.volumes[volume].join(seed.to_string()), len)?;
        Ok(Stored { volume, seed })
    };
    (0..count).zip(SIZES.into_iter().cycle()).map(create).collect()
}

/// Runs `work` while a request for each file waits for the dead node. All must be answered once it is back.
fn while_waiting<T>(lab: &Lab, files: &[Stored], work: impl FnOnce() -> Result<T>) -> Result<T> {
    evict(lab, files)?;
    lab.cut_off(DEAD, true)?;
    let ask = |file: &Stored| {
        let connection = Connection::open(lab.http_addresses()[0])?;
        connection.stream().write_all(request(&file.path(), true).as_bytes())?;
        Ok(connection)
    };
    let result = lab.client.enter(|| files.iter().map(ask).collect::<Result<Vec<_>>>())?.and_then(
        |waiting| {
            std::thread::sleep(SETTLING);
            let result = work()?;
            let unread = lab.client.run("ss -Htn state established dport = :8080")?;
            let silent = unread.lines().filter(|line| line.starts_with("0 ")).count();
            ensure!(silent >= files.len(), "only {silent} requests were waiting");
            Ok((waiting, result))
        },
    );
    lab.cut_off(DEAD, false)?;
    let (waiting, result) = result?;
    for (file, mut connection) in files.iter().zip(waiting) {
        connection
            .receive(&file.path(), |at, bytes| Pattern(file.seed).matches(at, bytes))?
            .whole()?;
    }
    // The redirector's tunnel comes back too, and the connections end.
    std::thread::sleep(Duration::from_secs(2));
    Ok(result)
}
