//! `spiral bench journal`: the experiments of Shen, Park and Zhu's "Journaling of Journal Is (Almost) Free".

mod bed;
mod report;
mod worker;

use std::path::Path;
use std::time::Duration;

use anyhow::Result;

use self::bed::Bed;
pub use self::report::Report;
pub use self::worker::serve;

/// For one commit: milliseconds, round trips, flushes and bytes.
type Cost = [f64; 4];

#[derive(Clone, Copy)]
struct Setup {
    name: &'static str,
    features: &'static str,
    options: &'static str,
    commit_log: bool,
    /// SQLite neither logs nor syncs.
    is_unprotected: bool,
    is_adaptive: bool,
    /// Then its times mean nothing.
    in_guest: bool,
}

const ORDERED: Setup = Setup {
    name: "ordered",
    features: "has_journal",
    options: "",
    commit_log: false,
    is_unprotected: false,
    is_adaptive: false,
    in_guest: false,
};
const NO_JOURNAL: Setup = Setup { name: "no journal", features: "^has_journal", ..ORDERED };
/// The best that is safe and keeps third-party transfer.
const SINGLE_IO: Setup = Setup { name: "single-I/O", commit_log: true, ..ORDERED };
/// The first two are the baseline and the headline, and a quick run has the first four.
const SETUPS: [Setup; 8] = [
    NO_JOURNAL,
    SINGLE_IO,
    ORDERED,
    Setup { name: "no journal, log", commit_log: true, ..NO_JOURNAL },
    Setup { name: "data", options: "data=journal", ..ORDERED },
    Setup { name: "data, log", options: "data=journal", ..SINGLE_IO },
    Setup { name: "fast_commit, log", features: "fast_commit", ..SINGLE_IO },
    Setup { name: "no protection", is_unprotected: true, ..NO_JOURNAL },
];
const IN_GUEST: [Setup; 2] = [
    Setup { name: "single-I/O, guest", in_guest: true, ..SINGLE_IO },
    Setup {
        name: "file-adaptive, guest",
        options: "nodelalloc",
        is_adaptive: true,
        in_guest: true,
        ..SINGLE_IO
    },
];
const OPERATIONS: [&str; 3] = ["insert", "update", "delete"];
/// As reports name them, and as SQLite does.
const LOGS: [(&str, &str); 2] = [("wal", "wal"), ("rollback", "delete")];
/// With 1,000 operations a transaction.
const MANY_RECORDS: u32 = 10_000;
const SMALL_COMMITS_IN_TURN: u32 = 5;

pub struct Plan {
    pub quick: bool,
    pub with_guest: bool,
    pub flush_delay: Option<Duration>,
}

pub fn run(spiral: &Path, plan: &Plan) -> Result<Report> {
    crate::signals::catch()?;
    let (setups, rounds) = if plan.quick { (&SETUPS[..4], 3) } else { (&SETUPS[..], 5) };
    let few_records = if plan.quick || plan.flush_delay.is_some() { 60 } else { 200 };
    let mut report = Report::new(measure(spiral, setups, plan.flush_delay, rounds, few_records)?);
    for setup in IN_GUEST.into_iter().filter(|_| plan.with_guest) {
        report.add(measure(spiral, &[setup], None, 1, 60)?);
    }
    Ok(report)
}

/// A set-up, a case and one round's cost.
type Sample = (Setup, String, Cost);

fn measure(
    spiral: &Path,
    setups: &[Setup],
    flush_delay: Option<Duration>,
    rounds: usize,
    few_records: u32,
) -> Result<Vec<Sample>> {
    let mut beds = setups
        .iter()
        .map(|setup| Bed::new(spiral, setup, flush_delay))
        .collect::<Result<Vec<_>>>()?;
    let mut samples = Vec::new();
    for (log, mode) in LOGS {
        for (bed, setup) in beds.iter_mut().zip(setups) {
            bed.ask(&format!("open {}", if setup.is_unprotected { "off" } else { mode }))?;
        }
        let mut round = |operations: &[&str], records: u32, size: u32, name: Option<&str>| {
            for operation in operations {
                let costs = in_turns(&mut beds, operation, records, size)?;
                if let Some(name) = name {
                    let case = format!("{name}, {operation}, {size}");
                    samples.extend(
                        setups.iter().zip(costs).map(|(setup, cost)| (*setup, case.clone(), cost)),
                    );
                }
            }
            anyhow::Ok(())
        };
        if log == "wal" {
            round(&["insert"], few_records, 1, Some(report::GROWING))?;
            round(&["delete"], few_records, few_records, None)?;
        }
        // This grows a write-ahead log to its full size, as the paper's first thousand of 150,000 commits do.
        round(&OPERATIONS, MANY_RECORDS, 1000, None)?;
        for _ in 0..rounds {
            round(&OPERATIONS, few_records, 1, Some(log))?;
            // These have few commits, and so more noise.
            (0..3).try_for_each(|_| round(&OPERATIONS, MANY_RECORDS, 1000, Some(log)))?;
        }
    }
    Ok(samples)
}

/// Returns each bed's cost for one commit. They take short turns in random order, since a disk's speed changes from
/// one second to the next.
fn in_turns(beds: &mut [Bed], operation: &str, records: u32, size: u32) -> Result<Vec<Cost>> {
    beds.iter_mut().try_for_each(|bed| bed.ask(&format!("plan {operation} {records}")))?;
    let before = beds.iter().map(Bed::cost).collect::<Result<Vec<_>>>()?;
    let commits = records / size;
    let turn = if size == 1 { SMALL_COMMITS_IN_TURN } else { 1 };
    let mut order: Vec<_> = beds.iter_mut().collect();
    for _ in 0..commits / turn {
        fastrand::shuffle(&mut order);
        order.iter_mut().try_for_each(|bed| bed.ask(&format!("commit {turn} {size}")))?;
    }
    let each = |(bed, before): (&Bed, Cost)| {
        let after = bed.cost()?;
        Ok(std::array::from_fn(|which| (after[which] - before[which]) / f64::from(commits)))
    };
    beds.iter().zip(before).map(each).collect()
}
