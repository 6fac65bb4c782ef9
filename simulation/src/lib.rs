//! A seeded simulation of the real sender, engine, resolver, wire formats, pending versions and sealing, among
//! models of a file system, TCP and a network that loses, repeats and reorders, with writers and crashes.
//! In some seeds the volume is mirrored, and its copies are lost, fall silent, go stale, rot and return.
//!
//! The checker is the client: each byte must be its file's at some time since it was asked for, and the
//! same whenever it arrives again. Over TLS each record must open under the next number, so that with one value
//! for each byte no nonce covers two plaintexts. When the faults stop, each connection must have finished or been reset
//! for a cause, and no flow or pin may be left. `SPIRAL_SEEDS` sets how many seeds run.
#![cfg(test)]

mod application;
mod client;
mod control;
mod copies;
mod link;
mod node;
mod storage;
mod tcp;
mod tls;
mod world;
mod writer;

/// A protection that is taken out, to prove that the checker would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sabotage {
    VersionSaving,
    SecondMap,
    WriteBack,
    PinCheck,
    /// The sender sees the same change time, whatever is written.
    ChangeTime,
    /// The volume's generation is not read again.
    Generation,
    /// A write that has reached only some copies is not waited for.
    WaitForCopies,
    /// A node takes no notice of the tags that it inherits.
    InheritedTags,
    /// All pins have the same digest.
    Comparison,
}

/// What the checker found.
type Verdict<T = ()> = Result<T, String>;

/// How often each thing happened, to show that the seeds reach it.
type Tally = std::collections::BTreeMap<&'static str, u64>;

fn percent(chance: u32) -> bool {
    fastrand::u32(..100) < chance
}

fn index(offset: u64) -> usize {
    offset.try_into().unwrap()
}

fn short(len: u64) -> u32 {
    len.try_into().unwrap()
}

#[test]
fn every_client_byte_is_its_files() {
    let seeds: u64 = std::env::var("SPIRAL_SEEDS").map_or(1000, |seeds| seeds.parse().unwrap());
    let threads = std::thread::available_parallelism().unwrap().get();
    let run = |first| {
        let seeds = (first as u64..seeds).step_by(threads);
        seeds
            .map(|seed| world::run(seed, None).unwrap_or_else(|why| panic!("seed {seed}: {why}")))
            .fold(Tally::new(), add)
    };
    let tally = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|first| scope.spawn(move || run(first))).collect();
        workers.into_iter().map(|worker| worker.join().unwrap()).fold(Tally::new(), add)
    });
    println!("{seeds} seeds: {tally:#?}");
    let events = [
        "completed",
        "reset",
        "saved",
        "pin lost",
        "not confirmed",
        "fenced",
        "fenced the server",
        "relayed",
        "path blocked",
        "invalid ACK",
        "learnt",
        "held ahead",
        "declined",
        "recovered",
        "parts",
        "shared",
        "stale hint",
        "trimmed",
        "unmarked",
        "sealed",
        "key updates",
        "moved",
        "late spare",
        "inherited",
        "written off",
        "rebuilt",
    ];
    for event in events {
        assert!(
            tally.get(event).is_some_and(|count| *count >= seeds / 100),
            "too few seeds reach {event:?}"
        );
    }
    assert!(
        tally["completed"] > tally["reset"] && tally["third-party bytes"] > tally["ordinary bytes"]
    );
}

#[test]
fn the_checker_notices_each_missing_protection() {
    for sabotage in [
        Sabotage::VersionSaving,
        Sabotage::SecondMap,
        Sabotage::WriteBack,
        Sabotage::PinCheck,
        Sabotage::ChangeTime,
        Sabotage::Generation,
        Sabotage::WaitForCopies,
        Sabotage::InheritedTags,
        Sabotage::Comparison,
    ] {
        let (seed, why) = (0..20_000)
            .find_map(|seed| Some((seed, world::run(seed, Some(sabotage)).err()?)))
            .expect("no seed failed");
        println!("without {sabotage:?}, seed {seed}: {why}");
        assert!(why.contains("wrong bytes") || why.contains("two values"), "{why}");
    }
}

#[test]
fn a_seed_always_runs_the_same_way() {
    (0..20).for_each(|seed| assert_eq!(world::run(seed, None), world::run(seed, None)));
}

fn add(mut sum: Tally, more: Tally) -> Tally {
    more.into_iter().for_each(|(event, count)| *sum.entry(event).or_default() += count);
    sum
}
