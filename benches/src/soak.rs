//! Many HTTP, HTTPS and NFS clients under loss, while writers recycle the volume's blocks and daemons are killed.
//!
//! It fails on a wrong byte, a hang, a download that broke for no reason, a daemon that grows, too few
//! bytes from the nodes, anything left over, or a file system that is not clean.

use std::collections::{BTreeMap, HashSet, VecDeque};
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nbd_proto::layout::Layout;
use rustls::crypto::aws_lc_rs::ALL_CIPHER_SUITES;
use spiral_config::{Period, Size};
use spiral_lab::pattern::Pattern;
use spiral_lab::{Lab, Role, output, wait_until};
use spiral_offsets::VolumeOffset;
use spiral_sys::lock;
use spiral_volume::FileSystem;

use crate::client::Outcome;
use crate::measure::{Stored, Way};
use crate::mirror_faults::Fault;
use crate::nfs::{Dialect, Reader};
use crate::{MIB, disk_soak, start_lab};

const NODES: usize = 2;
const STRIPE: Size = Size(MIB);
/// A narrower one is never lent.
const LENT_STRIPE: Size = Size(64 * MIB);
/// Small enough that the writers go round the volume many times.
const DISK_SIZE: Size = Size(320 * MIB);
const LIVE_FILES: usize = 24;
const MAX_FILE_BYTES: u64 = 12 * MIB;
/// So many of the newest files rot at a time.
const ROTTEN_FILES: usize = 6;
const WRITERS: u32 = 2;
/// The second node's agent and attach are spared, and show whether memory stays flat over the whole run.
const VICTIMS: [Role; 3] = [Role::Agent(0), Role::Redirector, Role::Serve];

#[derive(clap::Args)]
pub struct Args {
    /// The volume's file system
    #[arg(long = "fs", default_value = "ext4")]
    file_system: FileSystem,
    /// How long to run
    #[arg(long, default_value = "10m")]
    duration: Period,
    /// The time between kills
    #[arg(long, default_value = "20s")]
    kill_every: Period,
    #[arg(long, default_value_t = 32)]
    clients: u32,
    /// Percent of the client's packets that are lost, in each direction
    #[arg(long, default_value_t = 2)]
    loss: u32,
    /// Give each node a commit log
    #[arg(long)]
    commit_log: bool,
    /// Have the nodes borrow connections
    #[arg(long)]
    lend: bool,
    /// Under loss and kills, capture with a packet socket and not with eBPF
    #[arg(long)]
    packet_socket: bool,
    /// Run just one of the three parts, each of which takes the duration
    #[arg(long, value_name = "PART")]
    only: Option<Part>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Part {
    /// Loss and kills
    Network,
    /// Failing and swapped disks
    Disks,
    /// Loss, and two copies whose nodes are killed and rolled back, and whose disks rot and are replaced
    Mirrors,
}

struct Soak<'a> {
    lab: &'a Lab,
    is_mirrored: bool,
    /// The seeds of the files that can be asked for, oldest first. A seed is also its file's name.
    live: Mutex<VecDeque<u32>>,
    truncated: Mutex<HashSet<u32>>,
    /// Goes up before each kill and after each recovery, so it is odd while a daemon is down.
    kill_epoch: AtomicU64,
    counts: Mutex<BTreeMap<&'static str, u64>>,
    over: AtomicBool,
}

/// Resident bytes and open descriptors.
type Usage = (u64, u64);

/// The peak of memory, and the median of descriptors: requests pile up for a moment whenever a node is killed.
fn summary(mut samples: Vec<Usage>) -> Usage {
    samples.sort_unstable_by_key(|(_, descriptors)| *descriptors);
    let peak = samples.iter().map(|(bytes, _)| *bytes).max().unwrap_or(0);
    (peak, samples.get(samples.len() / 2).map_or(0, |(_, descriptors)| *descriptors))
}

impl Args {
    pub fn run(&self) -> Result<()> {
        let runs = |part| self.only.is_none_or(|only| only == part);
        if runs(Part::Network) {
            self.soak_network(false)?;
        }
        if runs(Part::Disks) {
            disk_soak::run(self.file_system, self.commit_log, self.lend, self.duration.0)?;
        }
        if runs(Part::Mirrors) {
            self.soak_network(true)?;
        }
        Ok(())
    }

    fn soak_network(&self, is_mirrored: bool) -> Result<()> {
        let stripe = if self.lend { LENT_STRIPE } else { STRIPE };
        let (dir, lab) = start_lab(|options| {
            options.lend = self.lend;
            options.nodes = NODES;
            options.stripe = Some(stripe).filter(|_| !is_mirrored);
            options.copies = if is_mirrored { 2 } else { 1 };
            options.disk_size = Size(DISK_SIZE.0 * u64::from(options.copies));
            options.file_system = self.file_system;
            options.server_config = format!(
                "https.key_update_after = '2MiB'\nredirector = {{ workers = 2, ebpf = {} }}",
                !self.packet_socket
            );
            options.commit_log = self.commit_log;
        })?;
        lab.lose_packets(self.loss)?;
        lab.count_senders()?;
        let soak = Soak {
            lab: &lab,
            is_mirrored,
            live: Default::default(),
            truncated: Default::default(),
            kill_epoch: Default::default(),
            counts: Default::default(),
            over: Default::default(),
        };
        let usages = std::thread::scope(|scope| {
            let soak = &soak;
            let writers = (0..WRITERS).map(|first| {
                scope.spawn(move || {
                    soak.until_over(first, |round, random| {
                        soak.write(round * WRITERS + first, random)
                    })
                })
            });
            let clients = (0..self.clients).map(|number| {
                scope
                    .spawn(move || soak.until_over(WRITERS + number, |_, random| soak.read(random)))
            });
            let workers: Vec<_> = writers.chain(clients).collect();
            let usages = self.watch(soak);
            soak.over.store(true, SeqCst);
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().ok().context("a worker panicked")?)
                .and(usages)
        })?;

        lock(&soak.counts).iter().for_each(|(what, count)| println!("{what}: {count}"));
        let (from_server, from_nodes) = lab.senders()?;
        let share = 100.0 * from_nodes as f64 / (from_server + from_nodes) as f64;
        println!("from the nodes: {share:.1}% of the bytes sent to the client");
        for (role, [early, late]) in &usages {
            println!(
                "{role:?}: at most {} MiB and usually {} descriptors in the first half, {} MiB and {} in the second",
                early.0 / MIB,
                early.1,
                late.0 / MIB,
                late.1
            );
        }
        ensure!(share > 80.0, "too few bytes came from the nodes");
        if self.lend {
            lab.require_loans()?;
            println!("forwarded to borrowing nodes: {} ACKs", lab.forwarded_acks()?);
        }
        let is_flat = |[early, late]: &[Usage; 2]| {
            late.0 <= early.0 * 5 / 4 + 8 * MIB && late.1 <= early.1 * 5 / 4 + 32
        };
        ensure!(usages.values().all(is_flat), "a daemon grew");
        ensure!(
            wait_until(Duration::from_secs(60), || lab.is_idle().unwrap_or(false)),
            "flows or pins are left: {}\n{}",
            lab.status()?,
            lab.server.run("ss -tanoH")?
        );
        ensure!(
            lab.roles().into_iter().all(|role| !lab.log(role).contains("panicked")),
            "a daemon panicked"
        );
        lab.stop(Role::Attach(0));
        let mut whole = dir.path().join("whole.img");
        if is_mirrored {
            output(Command::new("cmp").args([0, 1].map(|node| lab.image(node))))?;
            println!("the copies are equal");
            whole = lab.image(0);
        } else {
            join_stripes(&lab, stripe, &whole)?;
        }
        self.check_file_system(&whole)?;
        println!("no wrong byte, no hang, no flow or pin left, and the file system is clean");
        Ok(())
    }

    /// Kills daemons until the time is up. Returns each daemon's [`summary`] for the first and second half.
    fn watch(&self, soak: &Soak<'_>) -> Result<BTreeMap<Role, [Usage; 2]>> {
        let started = Instant::now();
        let mut kills = 0;
        let mut next_kill = started + self.kill_every.0;
        let mut samples = BTreeMap::<Role, [Vec<Usage>; 2]>::new();
        while started.elapsed() < self.duration.0 && !soak.over.load(SeqCst) {
            spiral_lab::signals::check()?;
            std::thread::sleep(Duration::from_millis(250));
            let half = usize::from(started.elapsed() > self.duration.0 / 2);
            for role in soak.lab.roles() {
                samples.entry(role).or_default()[half].push(usage(soak.lab, role)?);
            }
            if Instant::now() >= next_kill {
                soak.kill_epoch.fetch_add(1, SeqCst);
                if soak.is_mirrored {
                    soak.trouble_copy(kills)?;
                } else {
                    let victim = VICTIMS[kills % VICTIMS.len()];
                    soak.lab.kill(victim);
                    soak.lab.resume(victim)?;
                }
                kills += 1;
                next_kill += self.kill_every.0;
                soak.kill_epoch.fetch_add(1, SeqCst);
                soak.count("rounds of faults", 1);
            }
        }
        Ok(samples.into_iter().map(|(role, halves)| (role, halves.map(summary))).collect())
    }

    /// Gives an image to the file system's own checker.
    fn check_file_system(&self, whole: &Path) -> Result<()> {
        let checker = if self.file_system == FileSystem::Xfs { "xfs_repair" } else { "e2fsck" };
        let output = Command::new(checker).args(["-n", "-f"]).arg(whole).output()?;
        ensure!(
            output.status.success(),
            "{checker}: {}",
            String::from_utf8_lossy(&[output.stdout, output.stderr].concat())
        );
        Ok(())
    }
}

impl Soak<'_> {
    fn until_over(
        &self,
        seed: u32,
        mut work: impl FnMut(u32, &mut fastrand::Rng) -> Result<()>,
    ) -> Result<()> {
        let mut random = fastrand::Rng::with_seed(seed.into());
        let result = (0..)
            .take_while(|_| !self.over.load(SeqCst))
            .try_for_each(|round| work(round, &mut random));
        self.over.store(true, SeqCst);
        result
    }

    /// Takes the faults and the nodes in turn. The moment that the volume is healthy again, the other node is killed.
    fn trouble_copy(&self, round: usize) -> Result<()> {
        let node = round % NODES;
        let fault = Fault::ALL[round % Fault::ALL.len()];
        let newest_files = || {
            let live = lock(&self.live);
            let open = |seed: &u32| Stored { volume: 0, seed: *seed }.open(self.lab).ok();
            live.iter().rev().take(ROTTEN_FILES).filter_map(open).collect()
        };
        fault.inject(self.lab, node, newest_files)?;
        self.count(fault.name(), 1);
        Fault::Restart.inject(self.lab, (node + 1) % NODES, Vec::new)
    }

    /// Adds a file, mostly without syncing it, and deletes or first truncates the oldest.
    fn write(&self, seed: u32, random: &mut fastrand::Rng) -> Result<()> {
        let path = |seed: u32| self.lab.volumes[0].join(seed.to_string());
        let file = File::create(path(seed))?;
        let len = random.u64(MIB / 8..MAX_FILE_BYTES);
        Pattern(seed).write(&file, 0..len)?;
        if random.u8(..4) == 0 {
            file.sync_all()?;
        }
        self.count("MiB written", len / MIB);
        let oldest = {
            let mut live = lock(&self.live);
            live.push_back(seed);
            (live.len() > LIVE_FILES).then(|| live.pop_front()).flatten()
        };
        if let Some(oldest) = oldest {
            if random.u8(..4) == 0 {
                lock(&self.truncated).insert(oldest);
                File::create(path(oldest))?;
            }
            fs::remove_file(path(oldest))?;
            std::thread::sleep(Duration::from_millis(400));
        }
        Ok(())
    }

    fn read(&self, random: &mut fastrand::Rng) -> Result<()> {
        let epoch = self.kill_epoch.load(SeqCst);
        let seed = random.choice(lock(&self.live).iter().copied());
        let way = match random.choice([None, None, Some(Dialect::V3), Some(Dialect::V4)]).flatten()
        {
            Some(Dialect::V3) if random.u8(..8) == 0 => {
                Way::Nfs(Reader::new(self.lab.nfs_addresses()[0], Dialect::V3Udp))
            }
            Some(dialect) => Way::Nfs(Reader {
                read_bytes: random.u32(70_000..=1 << 20),
                ..Reader::new(self.lab.nfs_addresses()[0], dialect)
            }),
            None if random.bool() => {
                let suites: Vec<_> =
                    ALL_CIPHER_SUITES.iter().filter(|suite| suite.tls13().is_some()).collect();
                Way::Https(self.lab.https_addresses()[0], *suites[random.usize(..suites.len())])
            }
            None => Way::spiral(self.lab),
        };
        let download =
            seed.map(|seed| way.download(self.lab, Stored { volume: 0, seed })).transpose()?;
        spiral_lab::signals::check()?;
        let (Some(seed), Some(download)) = (seed, download) else {
            std::thread::sleep(Duration::from_millis(20));
            return Ok(());
        };
        self.count(
            match way {
                Way::Nfs(_) => "KiB checked over NFS",
                Way::Https(..) => "KiB checked over HTTPS",
                _ => "KiB checked over HTTP",
            },
            download.bytes >> 10,
        );
        // On copies, a kill may cost only a connection with TLS.
        let is_exposed = !self.is_mirrored || matches!(way, Way::Https(..));
        let what = match download.outcome {
            Outcome::Complete => "downloads completed",
            Outcome::NotFound => "requests for a file just deleted",
            // What would break a response gets an error status instead, if none of it has left yet.
            Outcome::Broken | Outcome::Failed
                if is_exposed && (epoch % 2 == 1 || self.kill_epoch.load(SeqCst) != epoch) =>
            {
                std::thread::sleep(Duration::from_millis(50));
                "downloads broken or refused by a kill"
            }
            Outcome::Broken | Outcome::Failed => {
                ensure!(
                    lock(&self.truncated).contains(&seed),
                    "file {seed} broke after {} bytes for no reason, after {:?}: {}\n{}",
                    download.bytes,
                    lock(&self.counts),
                    self.lab.status()?,
                    self.lab.log(Role::Attach(0))
                );
                "downloads broken by a truncation"
            }
        };
        self.count(what, 1);
        let stall_ms: u64 = download.longest_stall.as_millis().try_into()?;
        lock(&self.counts)
            .entry("longest stall, ms")
            .and_modify(|longest| *longest = stall_ms.max(*longest))
            .or_insert(stall_ms);
        Ok(())
    }

    fn count(&self, what: &'static str, more: u64) {
        *lock(&self.counts).entry(what).or_default() += more;
    }
}

/// Joins the members' stripes into one image.
fn join_stripes(lab: &Lab, stripe: Size, whole: &Path) -> Result<()> {
    let layout = Layout::striped(NODES, stripe.0)?;
    let image = File::create(whole)?;
    let members =
        (0..NODES).map(|node| File::open(lab.image(node))).collect::<Result<Vec<_>, _>>()?;
    let mut offset = 0;
    for chunk in layout.chunks(VolumeOffset::ZERO, layout.volume_size(DISK_SIZE.0).try_into()?) {
        let mut bytes = vec![0; chunk.len as usize];
        members[chunk.member].read_exact_at(&mut bytes, chunk.offset)?;
        image.write_all_at(&bytes, offset)?;
        offset += u64::from(chunk.len);
    }
    Ok(())
}

fn usage(lab: &Lab, role: Role) -> Result<Usage> {
    let pid =
        lab.pid(role).with_context(|| format!("{role:?} died by itself:\n{}", lab.log(role)))?;
    let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
    // An agent maps its disk's cache, which says what was read lately and nothing about leaks.
    let resident = status.lines().find_map(|line| {
        line.strip_prefix("RssAnon:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok()
    });
    Ok((resident.unwrap_or(0) << 10, fs::read_dir(format!("/proc/{pid}/fd"))?.count() as u64))
}
