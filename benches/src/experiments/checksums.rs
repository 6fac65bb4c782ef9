//! What checksums cost a node, beside one that keeps none.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};
use spiral_config::Size;
use spiral_lab::pattern::Pattern;
use spiral_lab::{Lab, Role, output};
use spiral_tp::Policy;
use spiral_volume::FileSystem;

use super::Args;
use crate::MIB;
use crate::measure::{Stored, Way, let_settle, store};
use crate::processor::{Apart, memory_kib, used_during};
use crate::report::{Figure, Table};
use crate::whole::touch_free_memory;

/// Each node has a volume of its own, with the same number.
const WITH: usize = 0;
const WITHOUT: usize = 1;
const FILES: u32 = 4;
const FILE_BYTES: u64 = 128 * MIB;
/// A warm run is so many times as long, since it is quick and its target is narrow.
const WARM_ROUNDS: usize = 4;
const WRITTEN_BYTES: u64 = 256 * MIB;
/// After this long without a write, a node's checksums are durable, and overwriting costs the most.
const QUIET: Duration = Duration::from_secs(7);
/// An image on ext4 cannot quite have 16 TiB.
const SPARSE_BYTES: u64 = (16 << 40) - (1 << 30);
const SCATTERED_WRITES: u64 = 20_000;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Work {
    WarmReads,
    ColdReads,
    NewFile,
    Overwrite,
}

/// Milliseconds for each GB: of the clock, and of the node's processor.
type Cost = [f64; 2];

impl Args {
    pub(super) fn checksums(&self) -> Result<Vec<Table>> {
        Ok(vec![self.time_of_checksums()?, self.memory_of_checksums()?])
    }

    fn time_of_checksums(&self) -> Result<Table> {
        let columns =
            ["Work", "Time without, ms/GB", "Ratio", "Node's processor without, ms/GB", "Ratio"];
        let mut table =
            Table::new("checksums", "The cost of checksums, in pairs of runs", &columns);
        let apart = Apart::new()?;
        self.with_lab_under(
            Some("reno"),
            |options| options.nodes = 2,
            |peers| {
                let lab = peers.lab;
                turn_off(lab)?;
                for seed in 0..FILES {
                    store(lab, seed, FILE_BYTES, Policy::Auto)?;
                }
                apart.place(lab, &lab.nodes[WITH])?;
                apart.steer(&lab.nodes[WITHOUT], true)?;
                apart.move_processes(&lab.nodes[WITHOUT])?;
                for work in Work::ALL {
                    let pairs = self.repeat(|| work.measure_both(lab, peers.dir))?;
                    let figures = [0, 1].into_iter().flat_map(|kind| {
                        [
                            Figure::of(&pairs, 0, |pair| pair[WITHOUT][kind]),
                            Figure::of(&pairs, 2, |pair| pair[WITH][kind] / pair[WITHOUT][kind]),
                        ]
                    });
                    table.row(work.name(), figures);
                }
                Ok(())
            },
        )?;
        Ok(table)
    }

    fn memory_of_checksums(&self) -> Result<Table> {
        let title = "A node's peak memory, after 20,000 writes all over a sparse 16 TiB";
        let mut table = Table::new("checksums-memory", title, &["Checksums", "MiB"]);
        self.with_lab(
            |options| {
                options.nodes = 2;
                options.disk_size = Size(SPARSE_BYTES);
                options.file_system = FileSystem::Xfs;
            },
            |peers| {
                let lab = peers.lab;
                turn_off(lab)?;
                for (name, node) in [("On", WITH), ("Off", WITHOUT)] {
                    scatter_writes(lab, node)?;
                    let pid = lab.pid(Role::Agent(node)).context("the agent has died")?;
                    table.row(
                        name,
                        [Figure::of(&[memory_kib(pid, "VmHWM")?], 0, |kib| kib / 1024.0)],
                    );
                }
                Ok(())
            },
        )?;
        Ok(table)
    }
}

impl Work {
    const ALL: [Self; 4] = [Self::WarmReads, Self::ColdReads, Self::NewFile, Self::Overwrite];

    fn name(self) -> &'static str {
        match self {
            Self::WarmReads => "Four warm downloads",
            Self::ColdReads => "Four cold downloads",
            Self::NewFile => "A large file is written and synced",
            Self::Overwrite => "It is overwritten and synced",
        }
    }

    /// Returns the cost on each node. Which goes first is random.
    fn measure_both(self, lab: &Lab, scratch: &Path) -> Result<[Cost; 2]> {
        match self {
            Self::Overwrite => std::thread::sleep(QUIET),
            // The nodes unmap the last run's pages meanwhile, without which those would stay in the cache.
            _ => let_settle(),
        }
        let mut nodes = [WITH, WITHOUT];
        fastrand::shuffle(&mut nodes);
        let mut costs = [Cost::default(); 2];
        for node in nodes {
            self.prepare(lab, node)?;
            touch_free_memory(scratch)?;
            let ((bytes, seconds), used) = used_during(|| {
                let started = Instant::now();
                Ok((self.run(lab, node)?, started.elapsed().as_secs_f64()))
            })?;
            costs[node] = [seconds, used].map(|time| time * 1e12 / bytes);
        }
        Ok(costs)
    }

    fn prepare(self, lab: &Lab, node: usize) -> Result<()> {
        match self {
            Self::WarmReads => drop(download_all(lab, node)?),
            Self::ColdReads => fadvise(File::open(lab.image(node))?, 0, None, Advice::DontNeed)?,
            Self::NewFile => {
                File::create(lab.volumes[node].join("written"))?.sync_all()?;
                output(Command::new("fstrim").arg(&lab.volumes[node]))?;
            }
            Self::Overwrite => {}
        }
        Ok(())
    }

    /// Returns how many bytes it has moved.
    fn run(self, lab: &Lab, node: usize) -> Result<f64> {
        match self {
            Self::WarmReads => (0..WARM_ROUNDS).map(|_| download_all(lab, node)).sum(),
            Self::ColdReads => download_all(lab, node),
            Self::NewFile | Self::Overwrite => {
                let file = File::options().write(true).open(lab.volumes[node].join("written"))?;
                Pattern(FILES).write(&file, 0..WRITTEN_BYTES)?;
                file.sync_all()?;
                Ok(WRITTEN_BYTES as f64)
            }
        }
    }
}

fn turn_off(lab: &Lab) -> Result<()> {
    let path = lab.image(WITHOUT).with_extension("toml");
    lab.stop(Role::Agent(WITHOUT));
    fs::write(
        &path,
        fs::read_to_string(&path)?.replace("[agent]\n", "[agent]\nchecksums = false\n"),
    )?;
    ensure!(fs::read_to_string(&path)?.contains("checksums"), "the node has no [agent] table");
    lab.resume(Role::Agent(WITHOUT))
}

fn download_all(lab: &Lab, volume: usize) -> Result<f64> {
    let files = Vec::from_iter((0..FILES).map(|seed| Stored { volume, seed }));
    let sample = Way::spiral(lab).measure(lab, &files)?;
    ensure!(sample.server_bytes < sample.bytes / 10.0, "the node has not sent the files");
    Ok(sample.bytes)
}

/// Each write meets another page of the node's table.
fn scatter_writes(lab: &Lab, volume: usize) -> Result<()> {
    let span = SPARSE_BYTES / 100 * 95;
    let file = File::create(lab.volumes[volume].join("scattered"))?;
    fallocate(&file, FallocateFlags::empty(), 0, span)?;
    let step = span / SCATTERED_WRITES / MIB * MIB;
    for number in 0..SCATTERED_WRITES {
        file.write_all_at(&[1; 4096], number * step)?;
    }
    Ok(file.sync_all()?)
}
