//! A seeded simulation of one real mirror set, on simulated nodes and under a simulated clock.
//!
//! Nodes crash and lose their caches, links are cut, disks fail and are swapped, an operator adds and removes copies,
//! and the server crashes and is attached again with whichever nodes it can reach. The checker knows every write:
//! a read must give the last acknowledged one, a crash may lose only what was not flushed, a copy that can be pinned must
//! have all, and in the end the copies must be equal. `SPIRAL_SEEDS` sets how many seeds run.

mod node;
mod world;

type Tally = std::collections::BTreeMap<&'static str, u64>;

fn percent(chance: u32) -> bool {
    fastrand::u32(..100) < chance
}

#[test]
fn no_acknowledged_write_is_lost_and_the_copies_end_equal() {
    let seeds: u64 = std::env::var("SPIRAL_SEEDS").map_or(500, |seeds| seeds.parse().unwrap());
    let threads = std::thread::available_parallelism().unwrap().get();
    let run = |first| {
        let seeds = (first as u64..seeds).step_by(threads);
        seeds
            .map(|seed| world::run(seed).unwrap_or_else(|why| panic!("seed {seed}: {why}")))
            .fold(Tally::new(), add)
    };
    let tally = std::thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|first| scope.spawn(move || run(first))).collect();
        workers.into_iter().map(|worker| worker.join().unwrap()).fold(Tally::new(), add)
    });
    println!("{seeds} seeds: {tally:#?}");
    let events = [
        "written off",
        "returned",
        "pulled",
        "blocked",
        "swapped",
        "repaired",
        "added",
        "removed",
        "attached degraded",
        "refused to attach",
    ];
    for event in events {
        assert!(
            tally.get(event).is_some_and(|count| *count >= seeds / 100),
            "too few seeds reach {event:?}"
        );
    }
}

/// Each is rare: a leg that leaves just before its Ready, a crash just after a removal, and an old record beside a new disk.
#[test]
fn the_seeds_that_once_failed_pass() {
    for seed in [1242, 21_697, 45_016, 58_763, 71_552] {
        assert_eq!(world::run(seed).map(drop), Ok(()), "seed {seed}");
    }
}

#[test]
fn a_seed_always_runs_the_same_way() {
    (0..20).for_each(|seed| assert_eq!(world::run(seed), world::run(seed)));
}

fn add(mut sum: Tally, more: Tally) -> Tally {
    more.into_iter().for_each(|(event, count)| *sum.entry(event).or_default() += count);
    sum
}
