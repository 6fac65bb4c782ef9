//! Throughput, bytes on the server's link, resends and stalls, as Markdown tables.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use spiral_config::Size;
use spiral_lab::pattern::Pattern;
use spiral_lab::{Lab, Options, Role};

use crate::client::{Outcome, download};
use crate::{MIB, start_lab};

const MAX_STOLEN_PERCENT: u64 = 3;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Experiment {
    /// Throughput by number of nodes, on 1 Gbit/s links
    Scaling,
    /// The server's share of the bytes
    Bypass,
    /// Throughput and resends by stripe size
    Stripes,
    /// The stall when a node's packets stop arriving
    Fallback,
    /// A cold download from a disk with 10 ms added to each read
    SlowDisk,
}

#[derive(clap::Args)]
pub struct Args {
    /// Which to run [default: all]
    experiments: Vec<Experiment>,
    /// Each figure is the median of this many runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// The server's congestion control [default: the machine's]
    #[arg(long)]
    congestion: Option<String>,
    /// TOML for the server's configuration, such as 'redirector.capture_buffer = "416KiB"'
    #[arg(long, default_value = "")]
    server_config: String,
}

/// A file to download: its volume and the seed of its contents, which is also its name.
type Stored = (usize, u32);

struct Sample {
    gbit_per_second: f64,
    /// Client bytes for each byte on the server's interface, in plus out.
    ratio: f64,
    resent_percent: f64,
    stall_seconds: f64,
}

impl Args {
    pub fn run(&self) -> Result<()> {
        let all = <Experiment as clap::ValueEnum>::value_variants();
        for experiment in if self.experiments.is_empty() { all } else { &self.experiments } {
            let before = processor_ticks()?;
            match experiment {
                Experiment::Scaling => self.scaling()?,
                Experiment::Bypass => self.bypass()?,
                Experiment::Stripes => self.stripes()?,
                Experiment::Fallback => self.fallback()?,
                Experiment::SlowDisk => self.slow_disk()?,
            }
            let after = processor_ticks()?;
            let stolen = 100 * (after.0 - before.0) / (after.1 - before.1).max(1);
            if stolen > MAX_STOLEN_PERCENT {
                println!(
                    "\nThe hypervisor took {stolen}% of the processors' time, so discard this table."
                );
            }
        }
        Ok(())
    }

    fn scaling(&self) -> Result<()> {
        heading(&["Nodes", "Third-party, Gbit/s", "Ordinary, Gbit/s"]);
        for nodes in [1, 2, 4, 8] {
            self.with_lab(
                |options| (options.nodes, options.rate) = (nodes, gigabit()),
                |lab| {
                    let files = store(lab, (0..nodes).map(|volume| (volume, 1)), 512 * MIB)?;
                    let third_party = self.repeat(|| measure(lab, &files))?;
                    // The server's own link is the limit, even with the files in its memory.
                    lab.stop(Role::Redirector);
                    let files =
                        store(lab, (0..nodes).map(|volume| (volume, 2)), 256 * MIB / nodes as u64)?;
                    let ordinary = self.repeat(|| measure(lab, &files))?;
                    println!(
                        "| {nodes} | {} | {} |",
                        throughput(&third_party),
                        throughput(&ordinary)
                    );
                    Ok(())
                },
            )?;
        }
        Ok(())
    }

    fn bypass(&self) -> Result<()> {
        heading(&["Links and client", "Gbit/s", "Client bytes per server byte"]);
        for (name, rate, offloads) in [
            ("unshaped", None, true),
            ("1 Gbit/s", gigabit(), true),
            ("1 Gbit/s, no receive offload", gigabit(), false),
        ] {
            self.with_lab(
                |options| options.rate = rate,
                |lab| {
                    let files = store(lab, [(0, 1)], 1024 * MIB)?;
                    if !offloads {
                        lab.lose_packets(0)?;
                    }
                    let samples = self.repeat(|| measure(lab, &files))?;
                    println!(
                        "| {name} | {} | {} |",
                        throughput(&samples),
                        spread(&samples, 0, |sample| sample.ratio)
                    );
                    Ok(())
                },
            )?;
        }
        Ok(())
    }

    fn stripes(&self) -> Result<()> {
        heading(&[
            "Stripe",
            "One connection, Gbit/s",
            "Resent, %",
            "Eight connections, Gbit/s",
            "Resent, %",
            "One, small bucket, Gbit/s",
        ]);
        for stripe in ["64KiB", "256KiB", "1MiB", "4MiB", "16MiB"] {
            let size: Size = stripe.parse().map_err(anyhow::Error::msg)?;
            self.with_lab(
                |options| {
                    (options.nodes, options.stripe, options.rate) = (4, Some(size), gigabit())
                },
                |lab| {
                    let files = store(lab, (1..=8).map(|seed| (0, seed)), 128 * MIB)?;
                    let (one, eight) = (
                        self.repeat(|| measure(lab, &files[..1]))?,
                        self.repeat(|| measure(lab, &files))?,
                    );
                    // An idle node saves up a bucket's worth of its rate, which a real link cannot.
                    for node in &lab.nodes {
                        node.run(
                            "tc qdisc change dev eth0 root tbf rate 1gbit burst 80kb latency 30ms",
                        )?;
                    }
                    let even = self.repeat(|| measure(lab, &files[..1]))?;
                    let cells = [
                        throughput(&one),
                        resent(&one),
                        throughput(&eight),
                        resent(&eight),
                        throughput(&even),
                    ];
                    println!("| {stripe} | {} |", cells.join(" | "));
                    Ok(())
                },
            )?;
        }
        Ok(())
    }

    fn fallback(&self) -> Result<()> {
        heading(&["Volume", "Longest stall, s"]);
        for (name, nodes, stripe) in
            [("one node", 1, None), ("striped over four", 4, Some(Size(MIB)))]
        {
            self.with_lab(
                |options| {
                    (options.nodes, options.stripe, options.rate) = (nodes, stripe, gigabit())
                },
                |lab| {
                    let files = store(lab, [(0, 1)], 256 * MIB)?;
                    let samples = self.repeat(|| measure_blocked(lab, &files))?;
                    println!("| {name} | {} |", spread(&samples, 2, |sample| sample.stall_seconds));
                    Ok(())
                },
            )?;
        }
        Ok(())
    }

    fn slow_disk(&self) -> Result<()> {
        heading(&["Disk", "Gbit/s", "Resent, %"]);
        self.with_lab(
            |options| {
                (options.rate, options.read_delay) = (gigabit(), Some(Duration::from_millis(10)))
            },
            |lab| {
                let (files, disk) = (
                    store(lab, [(0, 1)], 512 * MIB)?,
                    lab.slow_disk().context("the lab has no slow disk")?,
                );
                let samples =
                    self.repeat(|| disk.drop_cache().and_then(|()| measure(lab, &files)))?;
                println!(
                    "| cold, 10 ms for each read | {} | {} |",
                    throughput(&samples),
                    resent(&samples)
                );
                Ok(())
            },
        )
    }

    fn with_lab(
        &self,
        adjust: impl FnOnce(&mut Options),
        experiment: impl FnOnce(&Lab) -> Result<()>,
    ) -> Result<()> {
        let (_dir, lab) = start_lab(|options| {
            options.server_config = self.server_config.clone();
            adjust(options);
        })?;
        if let Some(algorithm) = &self.congestion {
            // A connection inherits the algorithm from the listener.
            lab.server.sysctl("ipv4/tcp_congestion_control", algorithm)?;
            lab.stop(Role::Serve);
            lab.resume(Role::Serve)?;
        }
        experiment(&lab)
    }

    fn repeat(&self, run: impl Fn() -> Result<Sample>) -> Result<Vec<Sample>> {
        (0..self.runs).map(|_| spiral_lab::signals::check().and_then(|()| run())).collect()
    }
}

/// The time that the hypervisor has taken, and all time.
fn processor_ticks() -> Result<(u64, u64)> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let ticks: Vec<u64> =
        stat.split_whitespace().skip(1).take(8).map(str::parse).collect::<Result<_, _>>()?;
    Ok((ticks[7], ticks.iter().sum()))
}

fn gigabit() -> Option<String> {
    Some("1gbit".into())
}

fn store(lab: &Lab, files: impl IntoIterator<Item = Stored>, len: u64) -> Result<Vec<Stored>> {
    let create = |(volume, seed): Stored| {
        Pattern(seed)
            .create(&lab.volumes[volume].join(seed.to_string()), len)
            .map(|()| (volume, seed))
    };
    Ok(files.into_iter().map(create).collect::<Result<_, _>>()?)
}

/// Downloads the files at once. The time is from the first request to the last byte.
fn measure(lab: &Lab, files: &[Stored]) -> Result<Sample> {
    let (before, mut downloads, mut seconds) = (lab.server.traffic()?, Vec::new(), 0.0);
    let resent = lab.resent_share(|| {
        let started = Instant::now();
        downloads = std::thread::scope(|scope| {
            let start = |&(volume, seed): &Stored| {
                scope.spawn(move || download(lab, &format!("/vol{volume}/{seed}"), Pattern(seed)))
            };
            files
                .iter()
                .map(start)
                .collect::<Vec<_>>()
                .into_iter()
                .map(|client| client.join().ok().context("a download panicked")?)
                .collect()
        });
        seconds = started.elapsed().as_secs_f64();
    })?;
    let downloads = downloads.into_iter().collect::<Result<Vec<_>>>()?;
    ensure!(
        downloads.iter().all(|download| download.outcome == Outcome::Complete),
        "a download was cut short"
    );
    let bytes = downloads.iter().map(|download| download.bytes).sum::<u64>() as f64;
    Ok(Sample {
        gbit_per_second: bytes * 8e-9 / seconds,
        ratio: bytes / lab.server.traffic()?.since(before).total() as f64,
        resent_percent: resent * 100.0,
        stall_seconds: downloads
            .iter()
            .map(|download| download.longest_stall)
            .max()
            .unwrap_or_default()
            .as_secs_f64(),
    })
}

/// Measures a download, with an anti-spoofing rule switched on in its middle.
fn measure_blocked(lab: &Lab, files: &[Stored]) -> Result<Sample> {
    // A new redirector does not know that the path was blocked.
    lab.stop(Role::Redirector);
    lab.resume(Role::Redirector)?;
    let sample = std::thread::scope(|scope| {
        let download = scope.spawn(|| measure(lab, files));
        std::thread::sleep(Duration::from_millis(300));
        lab.forbid_spoofing(true)?;
        download.join().ok().context("the download panicked")?
    });
    ensure!(lab.status()?["relayed_bytes"] != 0, "the rule came too late to matter");
    lab.forbid_spoofing(false).and(sample)
}

fn heading(columns: &[&str]) {
    println!("\n| {} |\n|{}", columns.join(" | "), "---|".repeat(columns.len()));
}

fn throughput(samples: &[Sample]) -> String {
    spread(samples, 2, |sample| sample.gbit_per_second)
}

fn resent(samples: &[Sample]) -> String {
    spread(samples, 2, |sample| sample.resent_percent)
}

/// The median, then the least and the greatest.
fn spread(samples: &[Sample], decimals: usize, figure: impl Fn(&Sample) -> f64) -> String {
    let mut values: Vec<f64> = samples.iter().map(figure).collect();
    values.sort_by(f64::total_cmp);
    format!(
        "{:.decimals$} ({:.decimals$}–{:.decimals$})",
        values[values.len() / 2],
        values[0],
        values[values.len() - 1]
    )
}
