//! Measurements on the lab. They need root, and an otherwise idle machine.
#![allow(clippy::print_stdout, clippy::print_stderr, reason = "only developers run it")]

mod client;
mod disk_soak;
mod experiments;
mod measure;
mod mirror_faults;
mod nfs;
mod peers;
mod players;
mod processor;
mod report;
mod s3;
mod soak;
mod stand_in;
mod viewers;
mod whole;

use anyhow::{Result, ensure};
use clap::Parser;
use spiral_lab::{Lab, Options};
use tempfile::TempDir;

const MIB: u64 = 1 << 20;

/// Measure Spiral in a lab of network namespaces
#[derive(Parser)]
enum Command {
    /// Print the figures of docs/performance.md and docs/experiments.md
    Bench(experiments::Args),
    /// Download under loss, writers, kills and disk faults, and check every byte
    Soak(soak::Args),
}

fn main() -> Result<()> {
    let command = Command::parse();
    spiral_lab::signals::catch()?;
    match command {
        Command::Bench(args) => processor::awake_during(|| args.run()),
        Command::Soak(args) => args.run(),
    }
}

/// Starts a lab with the `spiral` beside this program. Drop the directory after it.
fn start_lab(adjust: impl FnOnce(&mut Options)) -> Result<(TempDir, Lab)> {
    let spiral = std::env::current_exe()?.with_file_name("spiral");
    ensure!(spiral.exists(), "{} is missing; run `cargo build --release`", spiral.display());
    let dir = spiral_lab::scratch_dir("spiral-bench-")?;
    let mut options = Options::new(spiral, dir.path());
    adjust(&mut options);
    Ok((dir, Lab::start(&options)?))
}
