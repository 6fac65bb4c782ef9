//! The rest of `spiral demo`: throughput that grows with the nodes, and a download that outlives its node.

use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use anyhow::{Context, Result, anyhow, ensure};
use spiral_config::Size;
use spiral_daemon::println;
use spiral_tp::Policy;

use crate::pattern::Pattern;
use crate::{Lab, Options, Role, scratch_dir, signals};

/// It is low enough that one small machine can stand for all the hosts.
const LINK_MBITS: u64 = 200;
const NODE_COUNTS: [usize; 3] = [1, 2, 4];
const FILE_BYTES: u64 = 24 << 20;
const STEP_BYTES: usize = 1 << 20;
const PATTERN: Pattern = Pattern(2);
const TIMEOUT_SECONDS: &str = "60";

pub fn run(spiral: &Path) -> Result<()> {
    show_growth(spiral)?;
    show_failover(spiral)
}

fn show_growth(spiral: &Path) -> Result<()> {
    let most = NODE_COUNTS[NODE_COUNTS.len() - 1];
    println!(
        "\nBuilding a lab with {most} nodes. Each node's link, and the server's, carries {LINK_MBITS} Mbit/s."
    );
    with_lab(spiral, most, 1, |lab| {
        println!("\n{:32}{:>14}{:>14}", "Nodes, with one download each", "ordinary", "third-party");
        for nodes in NODE_COUNTS {
            // The ordinary way is no faster for more nodes, so it is given less to do.
            let ordinary = throughput(lab, nodes, Policy::Off, FILE_BYTES / nodes as u64)?;
            let third_party = throughput(lab, nodes, Policy::On, FILE_BYTES)?;
            println!("{nodes:<32}{ordinary:>7.0} Mbit/s{third_party:>7.0} Mbit/s");
        }
        Ok(())
    })
}

fn show_failover(spiral: &Path) -> Result<()> {
    println!("\nBuilding a lab with one volume, which has a copy on each of two nodes.");
    with_lab(spiral, 2, 2, |lab| {
        let sent = || anyhow::Ok([lab.nodes[0].traffic()?.sent, lab.nodes[1].traffic()?.sent]);
        let before = sent()?;
        let mut killed = None;
        download(lab, 0, FILE_BYTES, |received| {
            if killed.is_none() && received >= FILE_BYTES / 4 {
                let now = sent()?;
                let busier = usize::from(now[1] - before[1] > now[0] - before[0]);
                lab.kill(Role::Agent(busier));
                println!("A quarter into a download, the node that was sending it is killed.");
                killed = Some((1 - busier, now));
            }
            Ok(())
        })?;
        let (survivor, then) = killed.context("the download has ended too soon")?;
        let mebibytes = (sent()?[survivor] - then[survivor]) >> 20;
        println!(
            "The other node has sent {mebibytes} MiB on the same connection, and every byte is right."
        );
        Ok(())
    })
}

/// Each volume holds a file.
fn with_lab(
    spiral: &Path,
    nodes: usize,
    copies: u8,
    show: impl FnOnce(&Lab) -> Result<()>,
) -> Result<()> {
    let dir = scratch_dir("spiral-demo-")?;
    let rate = Some(format!("{LINK_MBITS}mbit"));
    let lab = Lab::start(&Options {
        nodes,
        copies,
        rate,
        disk_size: Size(128 << 20),
        ..Options::new(spiral, dir.path())
    })?;
    for volume in &lab.volumes {
        signals::check()?;
        PATTERN.create(&volume.join("file"), FILE_BYTES)?;
    }
    show(&lab)
}

/// In Mbit/s, for downloads of `len` bytes from that many volumes at once.
fn throughput(lab: &Lab, volumes: usize, policy: Policy, len: u64) -> Result<f64> {
    for volume in &lab.volumes[..volumes] {
        policy.set(&File::open(volume.join("file"))?)?;
    }
    let started = Instant::now();
    std::thread::scope(|scope| {
        let downloads: Vec<_> = (0..volumes)
            .map(|volume| scope.spawn(move || download(lab, volume, len, |_| Ok(()))))
            .collect();
        downloads
            .into_iter()
            .try_for_each(|thread| thread.join().map_err(|_| anyhow!("a download has panicked"))?)
    })?;
    Ok(len as f64 * volumes as f64 * 8e-6 / started.elapsed().as_secs_f64())
}

/// Has curl get the first `len` bytes, and compares them. `progress` is told how many have come.
fn download(
    lab: &Lab,
    volume: usize,
    len: u64,
    mut progress: impl FnMut(u64) -> Result<()>,
) -> Result<()> {
    let mut curl = lab.client.command("curl");
    curl.args([
        "-q",
        "-sSf",
        "--noproxy",
        "*",
        "-m",
        TIMEOUT_SECONDS,
        "-r",
        &format!("0-{}", len - 1),
    ]);
    let mut curl =
        curl.arg(lab.url(volume) + "/file").stdin(Stdio::null()).stdout(Stdio::piped()).spawn()?;
    let mut body = curl.stdout.take().context("curl has no output")?;
    let compared = (0..len).step_by(STEP_BYTES).try_for_each(|offset| {
        signals::check()?;
        let expected = PATTERN.bytes(offset..len.min(offset + STEP_BYTES as u64));
        let mut received = vec![0; expected.len()];
        body.read_exact(&mut received).context("a download has broken off")?;
        ensure!(received == expected, "a download has wrong bytes");
        progress(offset + STEP_BYTES as u64)
    });
    drop(body);
    curl.wait()?;
    signals::check().and(compared)
}
