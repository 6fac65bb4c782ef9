//! A seeded simulation of the real sender, engine, resolver, volume, mirror, member and node, in the real wire formats.
//! Only the disks, the file system, TCP, the eBPF programs and the network are models, with the loops that stand for the daemons' threads.
//!
//! Four checkers watch each seed:
//!
//! - The `client`: each byte must be its file's at some time since it was asked for, and the same whenever it arrives
//!   again. Over TLS each record must open under the next number, so no nonce covers two plaintexts.
//! - The `storage`: each copy that could be pinned has every acknowledged write, and no crash loses a flushed one.
//! - The engine, each mirror set and each node, which assert their own invariants after every tick.
//! - The end: when the faults stop, each connection has finished or was reset for a cause, no flow or pin is left, and
//!   the volume becomes healthy by itself.
//!
//! `SPIRAL_SEEDS` is a number of seeds, or a range such as `17..18`. One seed alone prints its faults and the daemons' log.
#![cfg(test)]

mod application;
mod client;
mod control;
mod forwarding;
mod link;
mod loans;
mod panics;
mod storage;
mod tally;
mod task;
mod tcp;
mod tls;
mod tunnels;
mod weather;
mod world;
mod writer;

use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use crate::tally::Tally;

const DEFAULT_SEEDS: u64 = 1000;

/// What must happen at least once in a hundred seeds, or they would prove less than they seem to.
const COMMON_EVENTS: &[&str] = &[
    // The connections.
    "completed",
    "reset",
    "invalid ACK",
    "path blocked",
    "relayed",
    "learnt",
    "recovered",
    "unmarked",
    // The sender and the engine.
    "held ahead",
    "declined",
    "parts",
    "trimmed",
    "shared",
    "not confirmed",
    "proved at once",
    "stretches kept",
    "stretches refused",
    "stale hint",
    "fenced",
    "fenced the server",
    "sealed",
    "key updates",
    "moved",
    "late spare",
    "inherited",
    // Loans, and why they are taken back.
    "loans",
    "loans extended",
    "loans reset",
    "sockets kept",
    "lent from frozen pages",
    "resumed",
    "stalled",
    "pin-moved",
    "overwritten",
    "socket-failed",
    // The nodes.
    "read ahead",
    "sent from frozen pages",
    "ticks with saved blocks",
    "pin lost",
    "late write refused",
    "disk not exported",
    "pulled",
    "chained",
    "forged",
    "gathered",
    // The volume.
    "blocks read",
    "blocks trimmed",
    "blocks rotten",
    "blocks decayed",
    "blocks decayed at rest",
    "blocks withheld",
    "decay repaired",
    "damage accepted",
    "nodes rolled back",
    "state directories lost",
    "disks stalled",
    "disks swapped",
    "faulted",
    "resynced",
    "removed",
    "commands done",
    "attach killed",
    "volume failed",
];

/// What a checker has found.
type Verdict<T = ()> = Result<T, String>;

#[test]
fn no_seed_gives_a_wrong_byte_or_loses_a_write() {
    let seeds = wanted_seeds();
    if seeds.end - seeds.start == 1 {
        let log = tracing_subscriber::fmt().with_max_level(tracing::Level::DEBUG);
        log.without_time().with_target(false).with_test_writer().init();
    }
    let threads = std::thread::available_parallelism().unwrap().get();
    let has_failed = AtomicBool::new(false);
    let run = |skip| -> Verdict<Tally> {
        let mut total = Tally::new();
        for seed in seeds.clone().skip(skip).step_by(threads) {
            if has_failed.load(Relaxed) {
                break;
            }
            let outcome = world::run(seed).inspect_err(|_| has_failed.store(true, Relaxed));
            total = tally::sum(total, outcome.map_err(|why| format!("seed {seed}: {why}"))?);
        }
        Ok(total)
    };
    let outcomes: Verdict<Vec<_>> = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|skip| scope.spawn(move || run(skip))).collect();
        workers.into_iter().map(|worker| worker.join().unwrap()).collect()
    });
    let tallies = outcomes.unwrap_or_else(|why| panic!("{why}"));
    let tally = tallies.into_iter().fold(Tally::new(), tally::sum);
    let count = seeds.end - seeds.start;
    println!("{count} seeds: {tally:#?}");
    if count >= DEFAULT_SEEDS {
        for event in COMMON_EVENTS {
            let times = tally.get(event).copied().unwrap_or(0);
            assert!(times >= count / 100, "too few seeds reach {event:?}");
        }
        assert!(tally["completed"] > tally["reset"]);
        assert!(2 * tally["third-party bytes"] > tally["ordinary bytes"]);
    }
}

#[test]
fn a_seed_always_runs_the_same_way() {
    for seed in 0..40 {
        assert_eq!(world::run(seed), world::run(seed), "seed {seed}");
    }
}

fn wanted_seeds() -> Range<u64> {
    let Ok(wanted) = std::env::var("SPIRAL_SEEDS") else { return 0..DEFAULT_SEEDS };
    let (first, end) = wanted.split_once("..").unwrap_or(("0", &wanted));
    let number = |text: &str| text.parse().expect("SPIRAL_SEEDS is a number, or FIRST..END");
    number(first)..number(end)
}

fn percent(chance: u32) -> bool {
    fastrand::u32(..100) < chance
}

fn index(offset: u64) -> usize {
    offset.try_into().unwrap()
}

fn short(len: u64) -> u32 {
    len.try_into().unwrap()
}
