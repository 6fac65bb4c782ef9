//! Seeded histories in which the server's firewall, marks, rules and routes change under running transfers.
//!
//! No change cuts off the ordinary way. A transfer may be reset, but gets no wrong byte and never waits long.
//! A seed fixes the changes and their pauses, and the kernel the rest. `SPIRAL_HISTORIES` sets how many run.

mod changes;
mod clients;

use std::io::Write;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use spiral_lab::{PRELOAD_PORT, Role, wait_until};

use self::clients::{Fault, LEN, MAX_WAIT, PATTERN, Protocol};
use crate::guards::take_guards_out;
use crate::preload::start_nginx;
use crate::support::*;

const DEFAULT_HISTORIES: u64 = 12;
/// A history mostly waits for timers, so several labs run side by side. They have the two captures in turn,
/// and every third has a node that borrows.
const HISTORIES_PER_LAB: u64 = 4;
const MAX_LABS: u64 = 6;
const MAX_CHANGES: usize = 8;
const MAX_PAUSE_MILLIS: u64 = 300;

/// Prints the changes and their outcome, unless they are cleared before it is dropped.
struct History<'a> {
    bed: &'a Bed,
    seed: u64,
    changes: Vec<String>,
}

impl Drop for History<'_> {
    fn drop(&mut self) {
        if !self.changes.is_empty() {
            let state = ["ip -4 rule", "ip -6 rule", "ip route show table all", "nft list ruleset"];
            let state = state.map(|line| self.bed.server.run(line).unwrap_or_default());
            println!("---- seed {}\n{}\n{}", self.seed, self.changes.join("\n"), state.concat());
        }
    }
}

struct Stage {
    // Dropped in this order.
    _tracking: Running,
    nginx: Running,
    bed: Bed,
    has_guards: bool,
}

impl Stage {
    fn new(bed: Bed, has_guards: bool) -> Self {
        assert_eq!(bed.put("file", PATTERN.0, LEN), PATTERN);
        let nginx = start_nginx(&bed);
        await_port(&bed.server, PRELOAD_PORT);
        let stage = Self { _tracking: track_connections(&bed), nginx, bed, has_guards };
        stage.set_up();
        stage
    }

    /// Returns how each transfer ended.
    fn run(&self, seed: u64) -> Result<Vec<End>, Fault> {
        let bed = &self.bed;
        let mut random = Rng::with_seed(seed);
        let mut history = History { bed, seed, changes: Vec::new() };
        let is_over = AtomicBool::new(false);
        let node_before = bed.nodes[0].traffic().unwrap();
        let ends = std::thread::scope(|scope| {
            let clients = Protocol::ALL.map(|protocol| {
                let mut random = random.fork();
                let is_over = &is_over;
                scope.spawn(move || {
                    let mut ends = Vec::new();
                    while !is_over.load(Relaxed) {
                        ends.push(protocol.transfer(bed, &mut random)?);
                    }
                    // The set-up stands still now, so whatever is wrong with it must be seen in time.
                    match protocol.transfer(bed, &mut random)? {
                        End::Complete => Ok(ends),
                        End::Broken => Err(Fault::Unforeseen(protocol)),
                    }
                })
            });
            let is_third_party = wait_until(TIMEOUT, || {
                bed.nodes[0].traffic().unwrap().since(node_before).sent >= MIB
            });
            for _ in 0..random.usize(1..=MAX_CHANGES) {
                let change = changes::pick(&mut random);
                self.apply(&change);
                history.changes.push(change);
                std::thread::sleep(Duration::from_millis(random.u64(..MAX_PAUSE_MILLIS)));
            }
            is_over.store(true, Relaxed);
            assert!(is_third_party, "seed {seed} began with nothing going third-party");
            clients.map(|client| client.join().unwrap())
        });
        let ends = ends.into_iter().collect::<Result<Vec<_>, _>>()?.concat();
        let ports = format!(
            "( sport = :8080 or sport = :8443 or sport = :2049 or sport = :{PRELOAD_PORT} )"
        );
        let sockets = || {
            bed.server.run(&format!("ss -Htnie state connected exclude time-wait {ports}")).unwrap()
        };
        if !wait_until(MAX_WAIT, || sockets().is_empty() && bed.is_idle().unwrap()) {
            return Err(Fault::Left(format!("{}{}", sockets(), bed.status().unwrap())));
        }
        self.apply(changes::UNDO_ALL);
        self.set_up();
        history.changes.clear();
        Ok(ends)
    }

    /// A change may fail, as when it deletes what is gone already.
    fn apply(&self, change: &str) {
        if change == changes::REPAIR {
            return self.set_up();
        }
        self.bed.server.command("sh").args(["-c", change]).output().unwrap();
    }

    fn set_up(&self) {
        succeeds(self.bed.server.command(SPIRAL).args(["net", "up"]));
        if !self.has_guards {
            take_guards_out(&self.bed);
        }
    }
}

/// Keeps connection tracking on through every flush. Switched off and on, it would lose step with ordinary connections.
fn track_connections(bed: &Bed) -> Running {
    let mut nft = bed.server.command("nft");
    let nft = Running(
        nft.arg("--interactive").stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap(),
    );
    let table = "table inet tracking { flags owner; chain c { type filter hook input priority 0; ct state new; }; }";
    writeln!(nft.0.stdin.as_ref().unwrap(), "{table}").unwrap();
    eventually("the table", || bed.server.run("nft list chain inet tracking c").is_ok());
    nft
}

#[test]
fn no_history_gives_a_wrong_byte_or_a_hang() {
    let histories = std::env::var("SPIRAL_HISTORIES")
        .map_or(DEFAULT_HISTORIES, |histories| histories.parse().unwrap());
    let next_seed = AtomicU64::new(0);
    let run_lab = |capture, lend| {
        let stage =
            Stage::new(Bed::capturing_with_and(capture, |options| options.lend = lend), true);
        let mut ends = Vec::new();
        while let Some(seed) =
            Some(next_seed.fetch_add(1, Relaxed)).filter(|seed| *seed < histories)
        {
            match stage.run(seed) {
                Ok(more) => ends.extend(more),
                Err(fault) => {
                    next_seed.store(histories, Relaxed);
                    panic!("seed {seed}: {fault}");
                }
            }
        }
        assert!(!stage.bed.log(Role::Redirector).contains("never captured"));
        assert_eq!(stage.bed.forwarded_acks().unwrap() > 0, lend);
        assert_eq!(stage.nginx.stop(), Some(0));
        stage.bed.finish();
        ends
    };
    let ends = std::thread::scope(|scope| {
        let labs = histories.div_ceil(HISTORIES_PER_LAB).min(MAX_LABS);
        let labs = (0..labs).zip(CAPTURES.into_iter().cycle());
        let labs: Vec<_> = labs
            .map(|(number, capture)| scope.spawn(move || run_lab(capture, number % 3 == 2)))
            .collect();
        labs.into_iter().flat_map(|lab| lab.join().unwrap()).collect::<Vec<_>>()
    });
    let broken = ends.iter().filter(|end| **end == End::Broken).count();
    println!(
        "{histories} histories: of {} transfers under changes, {broken} were reset",
        ends.len()
    );
    assert!(broken > 0, "no change has met a transfer");
}

#[test]
fn without_the_guards_some_history_gives_a_wrong_byte() {
    on_both_captures(|bed| {
        let stage = Stage::new(bed, false);
        let fault = (0..50).find_map(|seed| stage.run(seed).err());
        assert!(matches!(fault, Some(Fault::WrongByte(..))), "{fault:?}");
    });
}
