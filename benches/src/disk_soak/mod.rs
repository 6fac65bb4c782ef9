//! Readers and writers on two volumes of one server, while the first one's disk fails, stalls and is swapped.
//!
//! It fails on a wrong byte, on an acknowledged write that is lost, and on any request to the second volume that
//! fails or is slow.

mod faults;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use fastrand::Rng;
use spiral_config::Size;
use spiral_lab::pattern::Pattern;
use spiral_lab::{Lab, wait_until};
use spiral_sys::lock;
use spiral_volume::FileSystem;

use self::faults::{Fault, NODE_TIMEOUT};
use crate::client::{Connection, Outcome};
use crate::measure::{Stored, Way, evict};
use crate::nfs::{Dialect, Reader};
use crate::{MIB, start_lab};

const SICK: usize = 0;
const HEALTHY: usize = 1;
/// Small enough that the writers go round the volume many times, so a lost write uncovers another file's bytes.
const DISK_BYTES: u64 = 320 * MIB;
const KEPT_FILES: usize = 48;
const MAX_FILE_BYTES: u64 = 3 * MIB;
const WRITERS_PER_VOLUME: u64 = 2;
const READERS_PER_VOLUME: u64 = 6;
const PAUSE: Duration = Duration::from_millis(50);
const MAX_HEALTHY_WAIT: Duration = Duration::from_secs(2);
const RECOVERY_TIMEOUT: Duration = Duration::from_secs(60);

/// A file that was written, or tried.
#[derive(Clone, Copy)]
struct Upload {
    file: Stored,
    len: u64,
    is_acknowledged: bool,
}

struct Soak<'a> {
    lab: &'a Lab,
    /// For each volume, oldest first. A file leaves it before it is removed.
    model: [Mutex<VecDeque<Upload>>; 2],
    next_seed: AtomicU32,
    /// Goes up before each fault and after each recovery, so it is odd while the first volume is sick.
    epoch: AtomicU64,
    counts: Mutex<BTreeMap<String, u64>>,
    is_over: AtomicBool,
}

pub fn run(
    file_system: FileSystem,
    commit_log: bool,
    lend: bool,
    duration: Duration,
) -> Result<()> {
    let (dir, lab) = start_lab(|options| {
        options.nodes = 2;
        options.disk_size = Size(DISK_BYTES);
        options.file_system = file_system;
        options.commit_log = commit_log;
        options.lend = lend;
        options.read_delay = Some(Duration::ZERO);
        options.volume_config = format!("node_timeout = '{}s'", NODE_TIMEOUT.as_secs());
    })?;
    let soak = Soak {
        lab: &lab,
        model: Default::default(),
        next_seed: 1.into(),
        epoch: 0.into(),
        counts: Mutex::default(),
        is_over: false.into(),
    };
    let result = std::thread::scope(|scope| {
        let soak = &soak;
        let workers: Vec<_> = (0..WRITERS_PER_VOLUME + READERS_PER_VOLUME)
            .flat_map(|number| [SICK, HEALTHY].map(|volume| (number, volume)))
            .map(|(number, volume)| scope.spawn(move || soak.work(number, volume)))
            .collect();
        let injected = soak.inject(dir.path(), duration);
        soak.is_over.store(true, SeqCst);
        let worked = workers
            .into_iter()
            .try_for_each(|worker| worker.join().ok().context("a worker panicked")?);
        worked.and(injected)
    });
    lock(&soak.counts).iter().for_each(|(what, count)| println!("{what}: {count}"));
    if result.is_err() {
        lab.roles().into_iter().for_each(|role| eprintln!("---- {role:?}\n{}", lab.log(role)));
    }
    result?;
    soak.audit(SICK)?;
    soak.audit(HEALTHY)?;
    if lend {
        lab.require_loans()?;
    }
    let is_idle = wait_until(RECOVERY_TIMEOUT, || lab.is_idle().unwrap_or(false));
    ensure!(is_idle, "flows or pins are left: {}", lab.status()?);
    ensure!(
        lab.roles().into_iter().all(|role| !lab.log(role).contains("panicked")),
        "a daemon panicked"
    );
    println!(
        "no wrong byte, no acknowledged write lost, and no slow request to the healthy volume"
    );
    Ok(())
}

impl Soak<'_> {
    /// Takes the faults in turn until the time is up, and checks the model after each.
    fn inject(&self, scratch: &std::path::Path, duration: Duration) -> Result<()> {
        let started = Instant::now();
        let mut random = Rng::with_seed(0);
        for fault in Fault::ALL.into_iter().cycle() {
            if started.elapsed() >= duration || self.is_over.load(SeqCst) {
                break;
            }
            spiral_lab::signals::check()?;
            std::thread::sleep(Duration::from_millis(random.u64(1000..3000)));
            self.epoch.fetch_add(1, SeqCst);
            fault
                .inject_and_mend(self, scratch, &mut random)
                .with_context(|| format!("{fault:?}"))?;
            self.await_a_write().with_context(|| format!("after {fault:?}"))?;
            self.epoch.fetch_add(1, SeqCst);
            self.audit(SICK).with_context(|| format!("after {fault:?}"))?;
            self.count(&format!("faults: {fault:?}"), 1);
        }
        Ok(())
    }

    /// Waits until a write that began from now on is acknowledged on the first volume.
    fn await_a_write(&self) -> Result<()> {
        let first = self.next_seed.load(SeqCst);
        let is_new = |upload: &Upload| upload.is_acknowledged && upload.file.seed >= first;
        let has_one = || self.is_over.load(SeqCst) || lock(&self.model[SICK]).iter().any(is_new);
        ensure!(wait_until(RECOVERY_TIMEOUT, has_one), "the volume takes no write");
        Ok(())
    }

    /// Reads every acknowledged file from the disk itself.
    fn audit(&self, volume: usize) -> Result<()> {
        self.lab.faulty_disk().context("the lab has no faulty disk")?.drop_cache()?;
        let uploads = lock(&self.model[volume]).clone();
        for Upload { file, len, .. } in uploads.into_iter().filter(|upload| upload.is_acknowledged)
        {
            let read = evict(self.lab, &[file])
                .and_then(|()| Ok(Pattern(file.seed).verify(0, file.open(self.lab)?)));
            let is_whole = matches!(read, Ok(Ok(got)) if got == len);
            ensure!(
                is_whole || !self.has(file),
                "{} of {len} bytes is lost: {read:?}",
                file.path()
            );
            self.count("acknowledged files audited", 1);
        }
        Ok(())
    }

    fn work(&self, number: u64, volume: usize) -> Result<()> {
        let mut random = Rng::with_seed(2 * number + volume as u64);
        let mut step = || {
            let epoch = self.epoch.load(SeqCst);
            let started = Instant::now();
            let is_writer = number < WRITERS_PER_VOLUME;
            let has_worked = if is_writer {
                self.write(volume, &mut random)?
            } else {
                self.read(volume, &mut random)?
            };
            let is_excused = volume == SICK && (epoch % 2 == 1 || self.epoch.load(SeqCst) != epoch);
            ensure!(has_worked || is_excused, "a request to volume {volume} failed for no reason");
            self.count("requests that a fault made fail", u64::from(!has_worked));
            if volume == HEALTHY {
                let took = started.elapsed();
                ensure!(took <= MAX_HEALTHY_WAIT, "a request to the healthy volume took {took:?}");
                let mut counts = lock(&self.counts);
                let longest =
                    counts.entry("longest request to the healthy volume, ms".into()).or_default();
                *longest = (*longest).max(took.as_millis().try_into()?);
            }
            std::thread::sleep(if is_writer { 4 * PAUSE } else { PAUSE });
            Ok(())
        };
        let result =
            (0..).take_while(|_: &u64| !self.is_over.load(SeqCst)).try_for_each(|_| step());
        self.is_over.store(true, SeqCst);
        result
    }

    /// Adds a file, and removes the oldest. Returns whether both worked.
    fn write(&self, volume: usize, random: &mut Rng) -> Result<bool> {
        let client = &self.lab.client;
        let nfs = Reader::new(self.lab.nfs_addresses()[0], Dialect::V3);
        let file = Stored { volume, seed: self.next_seed.fetch_add(1, SeqCst) };
        let len = random.u64(1..MAX_FILE_BYTES);
        let is_acknowledged = nfs.upload(client, &file.path(), Pattern(file.seed), len)?;
        self.count("files acknowledged", is_acknowledged.into());
        let oldest = {
            let mut model = lock(&self.model[volume]);
            model.push_back(Upload { file, len, is_acknowledged });
            (model.len() > KEPT_FILES && is_acknowledged).then(|| {
                let excess = model.len() - KEPT_FILES;
                model.drain(..excess.min(4)).collect::<Vec<_>>()
            })
        };
        let mut has_worked = is_acknowledged;
        for upload in oldest.into_iter().flatten() {
            if !nfs.remove(client, &upload.file.path())? {
                has_worked = false;
                lock(&self.model[volume]).push_front(Upload { is_acknowledged: false, ..upload });
            }
        }
        Ok(has_worked)
    }

    /// Returns whether it worked.
    fn read(&self, volume: usize, random: &mut Rng) -> Result<bool> {
        let Some(Upload { file, len, is_acknowledged }) =
            random.choice(lock(&self.model[volume]).iter().copied())
        else {
            return Ok(true);
        };
        if !is_acknowledged {
            return self.read_doubtful(file).map(|()| true);
        }
        let nfs = |dialect| Way::Nfs(Reader::new(self.lab.nfs_addresses()[0], dialect));
        let ways = [
            Way::spiral(self.lab),
            Way::https(self.lab.https_addresses()[0]),
            nfs(Dialect::V3),
            nfs(Dialect::V4),
        ];
        let way = ways[random.usize(..ways.len())];
        let download = way.download(self.lab, file)?;
        self.count("KiB checked", download.bytes >> 10);
        if !self.has(file) {
            return Ok(true);
        }
        // MOUNT has no other way to say that a volume is away.
        let may_say_missing = matches!(way, Way::Nfs(Reader { dialect: Dialect::V3, .. }));
        ensure!(
            download.outcome != Outcome::NotFound || may_say_missing,
            "{} is said to be missing",
            file.path()
        );
        let is_complete = download.outcome == Outcome::Complete;
        ensure!(
            !is_complete || download.bytes == len,
            "{} has {} of {len} bytes",
            file.path(),
            download.bytes
        );
        Ok(is_complete)
    }

    /// A file whose writes failed may be missing, short or have holes, but may hold no other file's bytes.
    fn read_doubtful(&self, file: Stored) -> Result<()> {
        let mut connection =
            self.lab.client.enter(|| Connection::open(self.lab.http_addresses()[0]))??;
        let is_own = |offset: u64, bytes: &[u8]| {
            let own = Pattern(file.seed).bytes(offset..offset + bytes.len() as u64);
            bytes.iter().zip(own).all(|(byte, own)| *byte == own || *byte == 0)
        };
        let download = connection.get(&file.path(), true, is_own)?;
        self.count("KiB checked of files whose writes failed", download.bytes >> 10);
        Ok(())
    }

    fn has(&self, file: Stored) -> bool {
        lock(&self.model[file.volume])
            .iter()
            .any(|upload| upload.file.seed == file.seed && upload.is_acknowledged)
    }

    fn count(&self, what: &str, more: u64) {
        *lock(&self.counts).entry(what.into()).or_default() += more;
    }
}
