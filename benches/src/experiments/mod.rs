//! `spiral-bench bench`: the experiments, and what they share.

mod callbacks;
mod ceiling;
mod checksums;
mod cold;
mod far;
mod growth;
mod installed;
mod isolation;
mod lending;
mod load;
mod mirrors;
mod mixed;
mod objects;
mod ranges;
mod rivals;
mod scaling;
mod sizes;
mod transfers;
mod uploads;
mod writes;

use std::cell::Cell;
use std::path::PathBuf;

use anyhow::Result;
use clap::ValueEnum;
use spiral_lab::{Options, Role};

use crate::peers::Peers;
use crate::processor::ticks;
use crate::start_lab;

const MAX_STOLEN_PERCENT: u64 = 3;
const CONGESTION_CONTROLS: [&str; 2] = ["reno", "bbr"];

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Experiment {
    /// Throughput by number of nodes on 1 Gbit/s links, over HTTP and NFS, beside the peers
    Scaling,
    /// Eight nodes by congestion control, beside nginx on each
    EightNodes,
    /// As scaling, with four nodes and the server's link at 100 Mbit/s
    NarrowServer,
    /// HTTPS from four nodes by cipher, beside proxies that terminate TLS
    Https,
    /// The server's processor time for each GB, beside the proxies
    Load,
    /// The same for 60 viewers 40 ms away, beside HAProxy
    Viewers,
    /// The same for players that fetch segments
    Players,
    /// The goodput of 400 viewers, beside HAProxy
    Audience,
    /// Goodput under loss, and through a last hop with a short queue
    BadPaths,
    /// The server's processor time when its connections are lent, by kind of client, beside HAProxy
    LentLoad,
    /// Goodput and a segment's time on lent connections, beside nginx on the node
    LentGoodput,
    /// From which length of response a loan pays
    LentSizes,
    /// The time for a random range, beside HAProxy
    Ranges,
    /// Reads from the disk, beside nginx on the node
    Cold,
    /// The same by s5cmd, beside SeaweedFS
    S3,
    /// What a written byte costs all hosts, beside a local write
    Writes,
    /// Large and small uploads by s5cmd, beside SeaweedFS
    Uploads,
    /// A node's processor time for each GB, beside nginx
    NodeLoad,
    /// The same for a node that was installed from its package, warm and cold, beside the lab's
    Installed,
    /// A simulation: the server's rate among stand-ins that only acknowledge
    Ceiling,
    /// A simulation: one worker and two, fed synthetic packets
    Workers,
    /// NFS over UDP by number of nodes
    Udp,
    /// The time for a popular file of 200 kB
    Popular,
    /// What is left of the server's processor at equal throughput
    Headroom,
    /// Small files' latency during large transfers, with the server's memory capped
    Latency,
    /// Throughput by file size, and by READ size
    Sizes,
    /// The paper's mixed web workload
    Web,
    /// 1,000 and 10,000 downloads at once
    Crowd,
    /// Memory for a download of 50 GiB
    HugeFile,
    /// The server's share of the bytes
    Bypass,
    /// Requests a second for small files, beside nginx
    SmallFiles,
    /// One NFS reader, beside NFS-Ganesha
    OneReader,
    /// Plain NBD, beside nbdkit
    Nbd,
    /// Throughput and resends by stripe size
    Stripes,
    /// The stall when a node's packets stop arriving
    Fallback,
    /// A cold download from a disk with 10 ms added to each read
    SlowDisk,
    /// A healthy volume's request rate while 2,000 requests wait for a dead node
    DeadNode,
    /// What copies give and cost, the stall when a node is lost, and a rebuild
    Mirrors,
    /// What checksums cost a node, in time and in memory
    Checksums,
    /// Asynchronous NFS reads beside ordinary ones, on a slow disk and a quick one
    AsyncRead,
    /// Searches among 100,000 and 1,000,000 objects
    Objects,
}

#[derive(clap::Args)]
pub struct Args {
    /// Which to run [default: all]
    experiments: Vec<Experiment>,
    /// Each figure is the median of this many runs
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// Every host's congestion control [default: the machine's]
    #[arg(long)]
    congestion: Option<String>,
    /// TOML for the server's configuration, such as 'redirector.capture_buffer = "416KiB"'
    #[arg(long, default_value = "")]
    server_config: String,
    /// The `spiral` of an earlier release, which `writes` measures too
    #[arg(long, value_name = "PATH")]
    earlier: Option<PathBuf>,
    /// Only those rows of `lent-load` and `lent-goodput` whose names have this text
    #[arg(long, default_value = "")]
    rows: String,
    /// Where the JSON and the charts go
    #[arg(long, default_value = "target/bench")]
    out: PathBuf,
    /// Where the peers' packages are unpacked
    #[arg(long, default_value = "target/peers")]
    peers: PathBuf,
    /// How often a run is made again if the hypervisor took over 3% of the processors during it
    #[arg(long, default_value_t = 2)]
    retries: u16,
    /// During the runs that were kept.
    #[arg(skip)]
    stolen: Cell<Stolen>,
}

/// The ticks that the hypervisor took, and all.
#[derive(Clone, Copy, Default)]
struct Stolen(u64, u64);

impl Stolen {
    fn percent(self) -> u64 {
        100 * self.0 / self.1.max(1)
    }
}

impl Args {
    pub fn run(&self) -> Result<()> {
        for experiment in if self.experiments.is_empty() {
            Experiment::value_variants()
        } else {
            &self.experiments
        } {
            let tables = match experiment {
                Experiment::Scaling => self.scaling()?,
                Experiment::EightNodes => vec![self.eight_nodes()?],
                Experiment::NarrowServer => vec![self.narrow_server()?],
                Experiment::Https => vec![self.https()?],
                Experiment::Load => self.load()?,
                Experiment::Viewers => vec![self.viewers()?],
                Experiment::Players => vec![self.players()?],
                Experiment::Audience => vec![self.audience()?],
                Experiment::BadPaths => vec![self.bad_paths()?],
                Experiment::LentLoad => vec![self.lent_load()?],
                Experiment::LentGoodput => vec![self.lent_goodput()?],
                Experiment::LentSizes => vec![self.lent_sizes()?],
                Experiment::Ranges => vec![self.ranges()?],
                Experiment::Cold => vec![self.cold()?],
                Experiment::S3 => vec![self.s3()?],
                Experiment::Writes => vec![self.writes()?],
                Experiment::Uploads => vec![self.uploads()?],
                Experiment::NodeLoad => vec![self.node_load()?],
                Experiment::Installed => vec![self.installed()?],
                Experiment::Ceiling => vec![self.ceiling()?],
                Experiment::Workers => vec![self.workers()?],
                Experiment::Udp => vec![self.udp()?],
                Experiment::Popular => vec![self.popular()?],
                Experiment::Latency => vec![self.latency()?],
                Experiment::Sizes => self.sizes()?,
                Experiment::Web => vec![self.web()?],
                Experiment::Crowd => vec![self.crowd()?],
                Experiment::HugeFile => vec![self.huge_file()?],
                Experiment::Headroom => vec![self.headroom()?],
                Experiment::Bypass => vec![self.bypass()?],
                Experiment::SmallFiles => vec![self.small_files()?],
                Experiment::OneReader => vec![self.one_reader()?],
                Experiment::Nbd => vec![self.nbd()?],
                Experiment::Stripes => vec![self.stripes()?],
                Experiment::Fallback => vec![self.fallback()?],
                Experiment::AsyncRead => self.async_read()?,
                Experiment::DeadNode => vec![self.dead_node()?],
                Experiment::Mirrors => self.mirrors()?,
                Experiment::Checksums => self.checksums()?,
                Experiment::Objects => vec![self.objects()?],
                Experiment::SlowDisk => vec![self.slow_disk()?],
            };
            let stolen = self.stolen.take().percent();
            tables.iter().try_for_each(|table| table.publish(&self.out, stolen))?;
            if stolen > MAX_STOLEN_PERCENT {
                println!(
                    "\nThe hypervisor took {stolen}% of the processors' time, so discard these figures."
                );
            }
        }
        Ok(())
    }

    fn with_lab<T>(
        &self,
        adjust: impl FnOnce(&mut Options),
        experiment: impl FnOnce(&Peers<'_>) -> Result<T>,
    ) -> Result<T> {
        self.with_lab_under(self.congestion.as_deref(), adjust, experiment)
    }

    fn with_lab_under<T>(
        &self,
        congestion: Option<&str>,
        adjust: impl FnOnce(&mut Options),
        experiment: impl FnOnce(&Peers<'_>) -> Result<T>,
    ) -> Result<T> {
        let (dir, lab) = start_lab(|options| {
            options.server_config = self.server_config.clone();
            adjust(options);
        })?;
        if let Some(algorithm) = congestion {
            for host in lab.nodes.iter().chain([&lab.server, &lab.client]) {
                host.sysctl("ipv4/tcp_congestion_control", algorithm)?;
            }
            // A connection inherits the algorithm from the listener.
            lab.stop(Role::Serve);
            lab.resume(Role::Serve)?;
        }
        let root = std::path::absolute(&self.peers)?;
        let workers = std::thread::available_parallelism()?.get();
        experiment(&Peers { lab: &lab, root: &root, dir: dir.path(), workers })
    }

    /// Runs each case once in a shuffled order, and all again and again, so that neither a change in the machine's speed
    /// nor what ran before favours one. Returns each case's runs.
    fn alternate<C, T>(&self, cases: &[C], run: impl Fn(&C) -> Result<T>) -> Result<Vec<Vec<T>>> {
        let mut results: Vec<Vec<T>> = cases.iter().map(|_| Vec::new()).collect();
        for _ in 0..self.runs {
            let mut turns: Vec<_> = cases.iter().zip(&mut results).collect();
            fastrand::shuffle(&mut turns);
            for (case, runs) in turns {
                runs.push(self.undisturbed(|| run(case))?);
            }
        }
        Ok(results)
    }

    /// Keeps the try that the hypervisor disturbed least, whatever its result.
    fn undisturbed<T>(&self, run: impl Fn() -> Result<T>) -> Result<T> {
        let attempt = || {
            spiral_lab::signals::check()?;
            let before = ticks("cpu")?;
            let result = run()?;
            let after = ticks("cpu")?;
            anyhow::Ok((Stolen(after.0 - before.0, after.1 - before.1), result))
        };
        let mut best = attempt()?;
        for _ in 0..self.retries {
            if best.0.percent() > MAX_STOLEN_PERCENT {
                best = std::cmp::min_by_key(best, attempt()?, |(stolen, _)| stolen.percent());
            }
        }
        self.stolen.update(|sum| Stolen(sum.0 + best.0.0, sum.1 + best.0.1));
        Ok(best.1)
    }

    fn repeat<T>(&self, run: impl Fn() -> Result<T>) -> Result<Vec<T>> {
        Ok(self.alternate(&[()], |()| run())?.remove(0))
    }
}

fn gigabit() -> Option<String> {
    Some("1gbit".into())
}
