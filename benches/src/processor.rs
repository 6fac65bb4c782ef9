//! Gives the lab's server one processor to itself, and measures how much of it, and of memory, is used.
//!
//! The kernel's receive work is charged to no process. So the server's processes and the receive work of its
//! interfaces go on processor 0, all else on processor 1, and what counts is the time that a spinner of idle
//! priority loses on processor 0.

use std::process::Command;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};
use spiral_lab::{Host, Lab, output};
use spiral_sys::affinity::{Affinity, Processor};

const SERVERS: usize = 0;
const OTHERS: usize = 1;
/// The spinner reads the clock in far less, so a longer gap is time that it did not have.
const GAP: Duration = Duration::from_nanos(500);

/// How many of the first processors have a spinner that measures.
static MEASURED: AtomicUsize = AtomicUsize::new(0);

/// Runs `work` with a spinner of idle priority on each processor, to the same effect as `idle=poll`. A virtual
/// processor that halts can wait milliseconds for a busy host to wake it, which would swamp what is measured.
pub fn awake_during<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    struct Done<'a>(&'a AtomicBool);
    impl Drop for Done<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let done = AtomicBool::new(false);
    let processors = sched_getaffinity(None)?;
    let spin = |processor| {
        idle_on(processor)?;
        while !done.load(Relaxed) {
            if processor < MEASURED.load(Relaxed) {
                std::thread::sleep(Duration::from_millis(100));
            }
            std::hint::spin_loop();
        }
        anyhow::Ok(())
    };
    std::thread::scope(|scope| {
        let ours = (0..CpuSet::MAX_CPU).filter(|processor| processors.is_set(*processor));
        let spinners: Vec<_> = ours.map(|processor| scope.spawn(move || spin(processor))).collect();
        let result = {
            let _done = Done(&done);
            work()
        };
        spinners
            .into_iter()
            .try_for_each(|spinner| spinner.join().ok().context("a spinner panicked")?)
            .and(result)
    })
}

/// While it lasts, this thread and all that it starts run on the other processor.
pub struct Apart(Affinity);

impl Apart {
    pub fn new() -> Result<Self> {
        let before = Affinity::current()?;
        ensure!(
            before.processors().map(Processor::number).take(2).eq([SERVERS, OTHERS]),
            "measuring the server's load takes processors 0 and 1"
        );
        run_on(OTHERS).map(|()| Self(before))
    }

    /// Moves what runs on the `measured` host now, and steers each interface's receive work.
    pub fn place(&self, lab: &Lab, measured: &Host) -> Result<()> {
        for host in lab.nodes.iter().chain([&lab.client, &lab.switch, &lab.server]) {
            self.steer(host, false)?;
        }
        self.steer(measured, true)?;
        self.move_processes(measured)
    }

    /// Moves what runs on a host now to the processor that is measured.
    pub fn move_processes(&self, host: &Host) -> Result<()> {
        for pid in host.pids()? {
            output(Command::new("taskset").args(["-acp", &SERVERS.to_string(), &pid.to_string()]))?;
        }
        Ok(())
    }

    /// Has each of the two processors poll its own end of the model of a card.
    pub fn poll_rings(&self, lab: &Lab) -> Result<()> {
        let processors: Vec<_> = self.0.processors().collect();
        lab.poll_rings(processors[SERVERS], processors[OTHERS])
    }

    /// Puts a host's receive work on the processor that is measured, or on the other.
    pub fn steer(&self, host: &Host, is_measured: bool) -> Result<()> {
        steer(host, if is_measured { SERVERS } else { OTHERS })
    }
}

impl Drop for Apart {
    fn drop(&mut self) {
        drop(self.0.apply());
    }
}

/// Returns the seconds of the server's processor that were used during `work`, less what the hypervisor took.
pub fn used_during<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    used_of_first(SERVERS + 1, work)
}

/// The share of the server's processor that is used while the lab is idle. It is the least of three looks.
pub fn idle_share() -> Result<f64> {
    const TIME: Duration = Duration::from_millis(500);
    let wait = || {
        std::thread::sleep(TIME);
        Ok(())
    };
    (0..3).try_fold(1.0, |least, _| Ok(f64::min(least, used_during(wait)?.1 / TIME.as_secs_f64())))
}

/// As [`used_during`], for all processors together, and so for all of the lab's hosts.
pub fn all_used_during<T>(work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    used_of_first(std::thread::available_parallelism()?.get(), work)
}

fn used_of_first<T>(processors: usize, work: impl FnOnce() -> Result<T>) -> Result<(T, f64)> {
    let done = &AtomicBool::new(false);
    let (ready, is_ready) = mpsc::channel::<()>();
    MEASURED.store(processors, Relaxed);
    std::thread::scope(|scope| {
        let start = |processor| {
            let ready = ready.clone();
            scope.spawn(move || seconds_lost(processor, ready, done))
        };
        let spinners: Vec<_> = (0..processors).map(start).collect();
        drop(ready);
        let _closed = is_ready.recv();
        let result = work();
        done.store(true, Relaxed);
        MEASURED.store(0, Relaxed);
        let lost = spinners
            .into_iter()
            .map(|spinner| spinner.join().ok().context("a spinner panicked")?);
        Ok((result?, lost.sum::<Result<f64>>()?))
    })
}

/// Spins until `done`. It drops `ready` as it begins.
fn seconds_lost(processor: usize, ready: mpsc::Sender<()>, done: &AtomicBool) -> Result<f64> {
    idle_on(processor)?;
    let name = format!("cpu{processor}");
    let stolen = ticks(&name)?.0;
    let mut lost = Duration::ZERO;
    let mut last = Instant::now();
    drop(ready);
    while !done.load(Relaxed) {
        let now = Instant::now();
        lost += Some(now - std::mem::replace(&mut last, now))
            .filter(|gap| *gap > GAP)
            .unwrap_or_default();
    }
    Ok((lost + last.elapsed()).as_secs_f64() - (ticks(&name)?.0 - stolen) as f64 / 100.0)
}

/// The hundredths of a second that the hypervisor has taken from a processor, or from all as `cpu`, and all its time.
pub fn ticks(processor: &str) -> Result<(u64, u64)> {
    let stat = std::fs::read_to_string("/proc/stat")?;
    let row = stat
        .lines()
        .find_map(|line| line.strip_prefix(processor)?.strip_prefix(' '))
        .context("no such processor")?;
    let ticks: Vec<u64> =
        row.split_whitespace().take(8).map(str::parse).collect::<Result<_, _>>()?;
    Ok((ticks[7], ticks.iter().sum()))
}

/// The processor time of all of a process's threads.
pub fn seconds_used(pid: u32) -> Result<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let times = stat.rsplit(") ").next().unwrap_or_default().split(' ').skip(11).take(2);
    Ok(times.map(str::parse::<f64>).sum::<Result<f64, _>>()? / 100.0)
}

/// That of its first thread.
pub fn main_thread_seconds(pid: u32) -> Result<f64> {
    let stat = std::fs::read_to_string(format!("/proc/{pid}/schedstat"))?;
    Ok(stat.split(' ').next().unwrap_or_default().parse::<f64>()? / 1e9)
}

/// A field of a process's status, such as `VmRSS`.
pub fn memory_kib(pid: u32, field: &str) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
    let value = status.lines().find_map(|line| line.strip_prefix(field)?.split_whitespace().nth(1));
    Ok(value.context("no such field")?.parse()?)
}

fn idle_on(processor: usize) -> Result<()> {
    let thread = gettid().as_raw_nonzero().to_string();
    run_on(processor)
        .and_then(|()| output(Command::new("chrt").args(["--idle", "--pid", "0", &thread])))
        .map(drop)
}

fn run_on(processor: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(processor);
    Ok(sched_setaffinity(None, &set)?)
}

fn steer(host: &Host, processor: usize) -> Result<()> {
    let script = format!(
        "for queue in /sys/class/net/*/queues/rx-*; do echo {} > $queue/rps_cpus; done",
        1 << processor
    );
    host.run_with_sysfs(&script)
}
