//! Small and large files together, on a server that is short of memory.

use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use spiral_lab::pattern::Pattern;
use spiral_lab::{Lab, MemoryCap, Role};
use spiral_tp::Policy;

use super::{Args, gigabit};
use crate::MIB;
use crate::client::{Connection, at_once};
use crate::measure::{Stored, evict, set_policy, store, store_many};
use crate::report::{Figure, Table};

/// The paper's tables 3 and 5: a size, and its requests in 10,000 without and with videos. The number of files
/// of each size is ours, and gives the paper's 6,160 files and 61 MiB, and then the videos.
const TREE: [(u64, [usize; 2], u32); 11] = [
    (223, [2000, 2000], 810),
    (735, [800, 800], 810),
    (1522, [1200, 1200], 810),
    (2895, [2000, 2000], 810),
    (6040, [1400, 1400], 810),
    (11_426, [1600, 1600], 810),
    (22_132, [700, 700], 810),
    (41_518, [80, 80], 400),
    (87_360, [10, 10], 84),
    (541_761, [10, 5], 6),
    (32 * MIB, [0, 5], 8),
];
const WEB_CLIENTS: usize = 45;
/// How often the shares above are requested.
const WEB_ROUNDS: usize = 2;
const PAPERS_THRESHOLD: u64 = 8 << 10;

const SMALL_FILES: u32 = 250;
const LARGE_BYTES: u64 = 32 * MIB;
/// In which each large file is read, at an even pace.
const LARGE_TIME: Duration = Duration::from_millis(2500);

impl Args {
    pub(super) fn latency(&self) -> Result<Table> {
        let columns = [
            "Large files",
            "100 a second: mean, ms",
            "99th percentile, ms",
            "400 a second: mean, ms",
            "99th percentile, ms",
            "Large files, Gbit/s",
        ];
        let mut table = Table::new(
            "latency",
            "The time to get a 64 KiB file, with the server's memory at 48 MiB",
            &columns,
        );
        self.with_lab(
            |options| (options.nodes, options.rate) = (4, gigabit()),
            |peers| {
                let lab = peers.lab;
                let nginx = peers.nginx_on_volumes()?;
                let spiral = peers.lab.http_addresses()[0];
                let small = store_many(lab, 100..100 + SMALL_FILES, 64 << 10)?;
                set_policy(lab, &small, Policy::Off)?;
                let [on, off] = [
                    store(lab, 1, LARGE_BYTES, Policy::Auto)?,
                    store(lab, 2, LARGE_BYTES, Policy::Off)?,
                ];
                set_policy(lab, &small, Policy::Off).and_then(|()| evict(lab, &small))?;
                let _cap = cap_server(lab, 48 * MIB)?;
                let servers = [
                    ("None", spiral, &[][..]),
                    ("Spiral", spiral, &on),
                    ("Third-party off", spiral, &off),
                    ("nginx", nginx.address, &off),
                ];
                let cases: Vec<_> =
                    servers.iter().flat_map(|server| [(server, 100), (server, 400)]).collect();
                let results = self.alternate(&cases, |&(&(_, server, large), rate)| {
                    evict(lab, large)?;
                    // Twice, so that the kernel counts them as in use.
                    lab.client
                        .enter(|| get_small(server, &small, 2 * SMALL_FILES, Duration::ZERO))??;
                    let (mut times, seconds) = at_once(&lab.client, 1 + large.len(), |client| {
                        match client.checked_sub(1) {
                            None => get_small(
                                server,
                                &small,
                                rate * 5 / 2,
                                Duration::from_secs(1) / rate,
                            ),
                            Some(index) => get_paced(server, large[index]).map(|()| Vec::new()),
                        }
                    })?;
                    let mut times = times.swap_remove(0);
                    times.sort_by(f64::total_cmp);
                    let large_rate = (large.len() as u64 * LARGE_BYTES) as f64 * 8e-9 / seconds;
                    Ok([
                        times.iter().sum::<f64>() / times.len() as f64,
                        times[times.len() * 99 / 100],
                        large_rate,
                    ])
                })?;
                for ((name, ..), rates) in servers.iter().zip(results.chunks(2)) {
                    let cells = [(0, 0), (0, 1), (1, 0), (1, 1), (1, 2)];
                    table.row(
                        name,
                        cells.map(|(rate, which)| Figure::of(&rates[rate], 2, |run| run[which])),
                    );
                }
                Ok(())
            },
        )?;
        Ok(table)
    }

    pub(super) fn web(&self) -> Result<Table> {
        let columns = [
            "Workload, memory and server",
            "Requests a second",
            "MB/s",
            "Fetched from the nodes, MB",
        ];
        let mut table = Table::new("web", "The paper's web workload, from a cold cache", &columns);
        self.with_lab(
            |options| (options.nodes, options.rate) = (5, gigabit()),
            |peers| {
                let lab = peers.lab;
                let nginx = peers.nginx_on_volumes()?;
                let spiral = peers.lab.http_addresses()[0];
                let class = |(number, (len, _, count)): (u32, (u64, _, u32))| {
                    store_many(lab, number * 1000..number * 1000 + count, len)
                };
                let classes = (1..).zip(TREE).map(class).collect::<Result<Vec<_>>>()?;
                let all = classes.concat();
                let larger =
                    classes[TREE.partition_point(|(len, ..)| *len < PAPERS_THRESHOLD)..].concat();
                let servers = [
                    ("Spiral", spiral, Policy::Auto),
                    ("Spiral, from 8 KiB", spiral, Policy::On),
                    ("third-party off", spiral, Policy::Off),
                    ("nginx", nginx.address, Policy::Off),
                ];
                for (workload, mib, per_connection, has_videos) in [
                    ("One request a connection", 48, 1, false),
                    ("Keep-alive", 48, 10, false),
                    ("Keep-alive", 128, 10, false),
                    ("With videos", 48, 10, true),
                ] {
                    let requests = draw(&classes, has_videos);
                    let _cap = cap_server(lab, mib * MIB)?;
                    let results = self.alternate(&servers, |&(_, server, policy)| {
                        set_policy(lab, &larger, policy).and_then(|()| evict(lab, &all))?;
                        let before = fetched_bytes(lab)?;
                        let next = AtomicUsize::new(0);
                        let (bytes, seconds) = at_once(&lab.client, WEB_CLIENTS, |_| {
                            let mut bytes = 0;
                            while let Some(visit) =
                                requests.chunks(per_connection).nth(next.fetch_add(1, Relaxed))
                            {
                                let mut connection = Connection::open(server)?;
                                for (count, file) in (1..).zip(visit) {
                                    bytes += file.get(&mut connection, count == visit.len())?;
                                }
                            }
                            Ok(bytes)
                        })?;
                        let [sent, fetched] = [bytes.iter().sum(), fetched_bytes(lab)? - before]
                            .map(|bytes: u64| bytes as f64 / 1e6);
                        Ok([requests.len() as f64 / seconds, sent / seconds, fetched])
                    })?;
                    for ((name, ..), runs) in servers.iter().zip(results) {
                        table.row(
                            format!("{workload}, {mib} MiB: {name}"),
                            [0, 1, 2].map(|which| Figure::of(&runs, 0, |run| run[which])),
                        );
                    }
                }
                Ok(())
            },
        )?;
        Ok(table)
    }
}

/// Caps all that runs on the server but attach, which stands for the kernel's own block driver.
fn cap_server(lab: &Lab, bytes: u64) -> Result<MemoryCap> {
    let cap = MemoryCap::new(&lab.server.netns, bytes)?;
    let attaches: Vec<_> =
        (0..lab.volumes.len()).filter_map(|volume| lab.pid(Role::Attach(volume))).collect();
    for pid in lab.server.pids()?.into_iter().filter(|pid| !attaches.contains(pid)) {
        std::fs::write(cap.members(), pid.to_string())?;
    }
    Ok(cap)
}

/// Returns each request's milliseconds.
fn get_small(
    server: SocketAddr,
    files: &[Stored],
    count: u32,
    interval: Duration,
) -> Result<Vec<f64>> {
    let mut connection = Connection::open(server)?;
    let started = Instant::now();
    let time = |(number, file): (u32, &Stored)| {
        std::thread::sleep((interval * number).saturating_sub(started.elapsed()));
        let asked = Instant::now();
        file.get(&mut connection, false).map(|_| asked.elapsed().as_secs_f64() * 1e3)
    };
    (0..count).zip(files.iter().cycle()).map(time).collect()
}

fn get_paced(server: SocketAddr, file: Stored) -> Result<()> {
    let mut connection = Connection::open(server)?;
    let started = Instant::now();
    // Or the kernel would take much of the file at once, whatever the pace.
    socket2::SockRef::from(connection.stream()).set_recv_buffer_size(128 << 10)?;
    let download = connection.get(&file.path(), true, |at, bytes| {
        std::thread::sleep(
            LARGE_TIME.mul_f64(at as f64 / LARGE_BYTES as f64).saturating_sub(started.elapsed()),
        );
        Pattern(file.seed).matches(at, bytes)
    });
    download?.whole().map(drop)
}

/// Each size in its exact share, and the same files in the same order each time.
fn draw(classes: &[Vec<Stored>], has_videos: bool) -> Vec<Stored> {
    let mut random = fastrand::Rng::with_seed(1);
    let mut requests = Vec::new();
    for (files, (_, shares, _)) in classes.iter().zip(TREE) {
        let count = WEB_ROUNDS * shares[usize::from(has_videos)];
        requests.extend((0..count).map(|_| files[random.usize(..files.len())]));
    }
    random.shuffle(&mut requests);
    requests
}

/// All that the server has read from its volumes' devices.
fn fetched_bytes(lab: &Lab) -> Result<u64> {
    let sectors = |volume: &std::path::PathBuf| {
        let device = volume.metadata()?.dev();
        let major = rustix::fs::major(device);
        let minor = rustix::fs::minor(device);
        let counters = std::fs::read_to_string(format!("/sys/dev/block/{major}:{minor}/stat"))?;
        Ok(counters
            .split_whitespace()
            .nth(2)
            .context("a device has no counters")?
            .parse::<u64>()?)
    };
    Ok(512 * lab.volumes.iter().map(sectors).sum::<Result<u64>>()?)
}
