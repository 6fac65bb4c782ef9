//! `spiral demo`: one download the ordinary way and one third-party, side by side.

use std::fs::File;
use std::io::{Read, Write};
use std::path::Path;
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use aws_lc_rs::digest;
use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};
use spiral_config::Size;
use spiral_daemon::println;
use spiral_tp::Policy;
use spiral_volume::FileSystem;

use crate::pattern::Pattern;
use crate::{Lab, Options, Traffic, hosts, scratch_dir, signals};

const STEP_BYTES: usize = 1 << 20;
/// A download that gets nowhere for this many seconds is given up.
const STALL_SECONDS: &str = "30";

/// What is downloaded.
pub enum Subject<'a> {
    File(&'a Path),
    Generated(Size),
}

struct Outcome {
    seconds: f64,
    /// The server's, the node's and the client's.
    traffic: [Traffic; 3],
}

struct Demo {
    lab: Lab,
    len: u64,
}

pub fn run(spiral: &Path, subject: Subject<'_>) -> Result<()> {
    hosts::check_machine(FileSystem::Ext4, &[("curl", "curl")])?;
    let (source, len) = match subject {
        Subject::Generated(size) => (None, size.0),
        Subject::File(path) => {
            let metadata =
                path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
            ensure!(metadata.is_file(), "{} is not a regular file", path.display());
            (
                Some(File::open(path).with_context(|| format!("cannot read {}", path.display()))?),
                metadata.len(),
            )
        }
    };
    ensure!(len > 0, "the file is empty, so there is nothing to download");
    signals::catch()?;
    let dir = scratch_dir("spiral-demo-")?;
    let space = rustix::fs::statvfs(dir.path())
        .map(|space| space.f_bavail.saturating_mul(space.f_frsize))?;
    let needed = len.saturating_mul(2).saturating_add(256 << 20);
    ensure!(
        space >= needed,
        "the demo needs {} of temporary space, and has {}; set TMPDIR",
        HumanBytes(needed),
        HumanBytes(space)
    );

    println!(
        "Building a lab: a client, a file server and a disk node, each in a network namespace."
    );
    let options = Options {
        disk_size: Size(len + len / 8 + (256 << 20)),
        ..Options::new(spiral, dir.path())
    };
    let demo = Demo { lab: Lab::start(&options)?, len };
    let stored = demo.lab.volumes[0].join("file");
    let hash = demo.store(source, &stored)?;
    println!("The node holds {} with SHA-256 {hash}.", HumanBytes(len));

    let copy = dir.path().join("download");
    let ordinary = demo.download("ordinary", &stored, Policy::Off, &copy, &hash)?;
    let third_party = demo.download("third-party", &stored, Policy::On, &copy, &hash)?;
    report(len, &ordinary, &third_party);
    ensure!(
        demo.lab.status()?["third_party_bytes"] == len,
        "not all of the file went third-party: {}",
        demo.lab.status()?["ordinary"]
    );
    Ok(())
}

impl Demo {
    /// Returns the file's hash.
    fn store(&self, mut source: Option<File>, path: &Path) -> Result<String> {
        let mut file = File::create(path)?;
        let hash = self.hash("Copying to the node", |offset, step| {
            match &mut source {
                Some(source) => source.read_exact(step)?,
                None => Pattern(1).fill(offset, step),
            }
            file.write_all(step)
        });
        file.sync_all()?;
        hash
    }

    fn download(
        &self,
        way: &str,
        stored: &Path,
        policy: Policy,
        copy: &Path,
        hash: &str,
    ) -> Result<Outcome> {
        let file = File::open(stored)?;
        policy.set(&file)?;
        file.sync_all()?;
        // As with any file that is too large or too cold for the server's memory.
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
        let lab = &self.lab;
        let traffic =
            || anyhow::Ok([lab.server.traffic()?, lab.nodes[0].traffic()?, lab.client.traffic()?]);
        let progress = self.progress(format!("Downloading, {way}"));
        let before = traffic()?;
        let started = Instant::now();
        let mut curl = lab.client.command("curl");
        curl.args(["-q", "-sSf", "--noproxy", "*", "--speed-time", STALL_SECONDS, "-o"])
            .arg(copy)
            .arg(lab.url(0) + "/file");
        let mut curl = curl.stdin(Stdio::null()).spawn()?;
        let status = loop {
            if signals::check().is_err() {
                curl.kill()?;
            }
            if let Some(status) = curl.try_wait()? {
                break status;
            }
            progress.set_position(copy.metadata().map_or(0, |metadata| metadata.len()));
            std::thread::sleep(Duration::from_millis(5));
        };
        let seconds = started.elapsed().as_secs_f64();
        let after = traffic()?;
        drop(progress);
        signals::check()?;
        ensure!(status.success(), "curl failed on the {way} download");

        let mut copied = File::open(copy)?;
        let same = copied.metadata()?.len() == self.len
            && self.hash("Checking the hash", |_, step| copied.read_exact(step))? == hash;
        ensure!(same, "the {way} download has the wrong hash");
        std::fs::remove_file(copy)?;
        println!("curl got it the {way} way in {seconds:.2} s, and the hash is right.");
        Ok(Outcome {
            seconds,
            traffic: std::array::from_fn(|host| after[host].since(before[host])),
        })
    }

    /// Hashes the bytes that `next` fills in, a step at a time.
    fn hash(
        &self,
        message: &str,
        mut next: impl FnMut(u64, &mut [u8]) -> std::io::Result<()>,
    ) -> Result<String> {
        let progress = self.progress(message.into());
        let mut hash = digest::Context::new(&digest::SHA256);
        let mut buffer = vec![0; STEP_BYTES];
        for offset in (0..self.len).step_by(STEP_BYTES) {
            signals::check()?;
            let step = &mut buffer[..usize::try_from(self.len - offset)
                .map_or(STEP_BYTES, |left| left.min(STEP_BYTES))];
            next(offset, step)?;
            hash.update(step);
            progress.set_position(offset);
        }
        Ok(hash.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect())
    }

    fn progress(&self, message: String) -> ProgressBar {
        let style =
            ProgressStyle::with_template("{msg:25} {wide_bar} {bytes:>11} {bytes_per_sec:>13}")
                .expect("a valid template");
        ProgressBar::new(self.len)
            .with_style(style)
            .with_message(message)
            .with_finish(ProgressFinish::AndClear)
    }
}

fn report(len: u64, ordinary: &Outcome, third_party: &Outcome) {
    let row = |label: &str, cell: &dyn Fn(&Outcome) -> String| {
        println!("{label:32}{:>14}{:>14}", cell(ordinary), cell(third_party))
    };
    println!("\n{:32}{:>14}{:>14}", "", "ordinary", "third-party");
    row("Throughput", &|outcome| format!("{:.2} Gbit/s", len as f64 * 8e-9 / outcome.seconds));
    for (host, name) in ["Server", "Disk node", "Client"].into_iter().enumerate() {
        row(&format!("{name}'s interface, in + out"), &|outcome| {
            HumanBytes(outcome.traffic[host].total()).to_string()
        });
    }
    let ratio = len / third_party.traffic[0].total().max(1);
    if ratio >= 2 {
        println!("\nThird-party, the server's interface carried 1/{ratio} of the file's size.");
    }
}
