//! What a volume's copies give, and what they cost.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use spiral_lab::pattern::Pattern;
use spiral_lab::{Lab, Options, Role, wait_until};
use spiral_tp::Policy;

use super::{Args, gigabit};
use crate::MIB;
use crate::client::Outcome;
use crate::measure::{Stored, Way, let_settle, store, throughput};
use crate::report::{Figure, Table};
use crate::whole::touch_free_memory;

const FILE_BYTES: u64 = 128 * MIB;
const READERS: usize = 6;
const COMMITS: u32 = 300;
/// How far into a download its node is lost.
const LOSS_DELAY: Duration = Duration::from_millis(300);

fn with_copies(copies: u8) -> impl FnOnce(&mut Options) {
    move |options| {
        options.nodes = copies.into();
        options.copies = copies;
        options.rate = gigabit();
        options.volume_config = "rebuild_rate = '1GiB'".into();
    }
}

impl Args {
    pub(super) fn mirrors(&self) -> Result<Vec<Table>> {
        let columns = [
            "Copies",
            "Six readers of one file, Gbit/s",
            "One writer, Gbit/s",
            "A 4 KiB commit, µs",
        ];
        let mut costs = Table::new("mirrors", "Copies, on 1 Gbit/s links", &columns);
        for copies in 1..=3 {
            self.with_lab(with_copies(copies), |peers| {
                let lab = peers.lab;
                let files = store(lab, 1, FILE_BYTES / 2, Policy::Auto)?.repeat(READERS);
                let_settle();
                let reads = self.repeat(|| Way::spiral(lab).measure(lab, &files))?;
                let writes = self.repeat(|| write(lab, peers.dir))?;
                let figures = [
                    throughput(&reads),
                    Figure::of(&writes, 2, |run| run.0),
                    Figure::of(&writes, 0, |run| run.1),
                ];
                costs.row(copies.to_string(), figures);
                Ok(())
            })?;
        }
        let mut stalls = Table::new(
            "failover",
            "The longest stall of a download whose node is lost, ms",
            &["Loss", "HTTP", "NFS"],
        );
        let columns = ["Disk", "Gbit/s", "Bytes copied for each on the server's link"];
        let mut rebuilds = Table::new("rebuild", "A rebuild of 512 MiB of files", &columns);
        self.with_lab(with_copies(2), |peers| {
            let lab = peers.lab;
            let file = store(lab, 1, FILE_BYTES, Policy::Auto)?[0];
            for (name, is_cut) in [("kill -9", false), ("A cut link", true)] {
                let runs =
                    self.alternate(&Way::http_and_nfs(lab), |way| stall(lab, *way, file, is_cut))?;
                stalls.row(
                    name,
                    runs.iter().map(|runs| Figure::of(runs, 0, |stall| stall.as_secs_f64() * 1e3)),
                );
            }
            store(lab, 2, 3 * FILE_BYTES, Policy::Auto)?;
            let runs = self.repeat(|| rebuild(lab, 4 * FILE_BYTES))?;
            rebuilds.row(
                "Blank",
                [Figure::of(&runs, 2, |run| run.0), Figure::of(&runs, 0, |run| run.1)],
            );
            Ok(())
        })?;
        Ok(vec![costs, stalls, rebuilds])
    }
}

/// Returns the rate of a file that is written and synced, and the time of each of many small commits.
fn write(lab: &Lab, scratch: &Path) -> Result<(f64, f64)> {
    let file = File::create(lab.volumes[0].join("written"))?;
    let bytes = Pattern(9).bytes(0..FILE_BYTES);
    touch_free_memory(scratch)?;
    let started = Instant::now();
    file.write_all_at(&bytes, 0)?;
    file.sync_all()?;
    let rate = FILE_BYTES as f64 * 8e-9 / started.elapsed().as_secs_f64();
    let started = Instant::now();
    for index in 0..COMMITS {
        file.write_all_at(&[1; 4096], u64::from(index) * 4096)?;
        file.sync_data()?;
    }
    Ok((rate, (started.elapsed() / COMMITS).as_secs_f64() * 1e6))
}

fn stall(lab: &Lab, way: Way, file: Stored, is_cut: bool) -> Result<Duration> {
    let sent = |node: usize| lab.nodes[node].traffic().map(|traffic| traffic.sent);
    let before = [sent(0)?, sent(1)?];
    let (node, download) = std::thread::scope(|scope| {
        let download = scope.spawn(|| way.download(lab, file));
        std::thread::sleep(LOSS_DELAY);
        let node = usize::from(sent(1)? - before[1] > sent(0)? - before[0]);
        if is_cut {
            lab.cut_off(node, true)?
        } else {
            lab.kill(Role::Agent(node))
        }
        anyhow::Ok((node, download.join().ok().context("the client panicked")??))
    })?;
    ensure!(download.outcome == Outcome::Complete, "the download broke");
    lab.cut_off(node, false)?;
    bring_back(lab, node)?;
    Ok(download.longest_stall)
}

/// Returns the rate, and the bytes that were copied for each that the server carried.
fn rebuild(lab: &Lab, len: u64) -> Result<(f64, f64)> {
    rustix::fs::syncfs(File::open(&lab.volumes[0])?)?;
    lab.kill(Role::Agent(1));
    let image = File::options().write(true).open(lab.image(1))?;
    let size = image.metadata()?.len();
    image.set_len(0).and_then(|()| image.set_len(size))?;
    let is_away = || lab.attached(0).is_some_and(|attached| !attached.sets[0][1].is_current);
    ensure!(wait_until(Duration::from_secs(10), is_away), "the copy was not faulted");
    let before = lab.server.traffic()?;
    let started = Instant::now();
    lab.resume(Role::Agent(1))?;
    ensure!(wait_until(Duration::from_secs(120), || !is_away()), "the copy was not rebuilt");
    let rate = len as f64 * 8e-9 / started.elapsed().as_secs_f64();
    Ok((rate, len as f64 / lab.server.traffic()?.since(before).total() as f64))
}

fn bring_back(lab: &Lab, node: usize) -> Result<()> {
    lab.resume(Role::Agent(node))?;
    // A node that was lost a moment ago still shows as there.
    std::thread::sleep(Duration::from_millis(1500));
    let has_tunnels = || {
        lab.status()
            .is_ok_and(|status| (0..2).all(|node| status["nodes"][node]["connected"] == true))
    };
    ensure!(
        wait_until(Duration::from_secs(60), || lab.is_settled(0) && has_tunnels()),
        "the node did not come back"
    );
    Ok(())
}
