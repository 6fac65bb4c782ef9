//! The medians of the rounds, as tables or as JSON.

use std::fmt;

use serde_json::{Map, Value, json};

use super::{Cost, NO_JOURNAL, SINGLE_IO, Sample, Setup};

/// The one case that is not among the paper's twelve.
pub const GROWING: &str = "growing wal";

pub struct Report(Vec<Sample>);

impl Report {
    pub(super) fn new(samples: Vec<Sample>) -> Self {
        Self(samples)
    }

    pub(super) fn add(&mut self, samples: Vec<Sample>) {
        self.0.extend(samples);
    }

    /// `slowdown` is time over that with no journal, on a node with no commit log. A case's own is single-I/O's.
    pub fn json(&self) -> Value {
        let describe = |case: &str| {
            let setups = self.setups().into_iter().map(|setup| {
                let [ms, round_trips, flushes, bytes] = self.median(&setup, case);
                let (ms, slowdown) = (!setup.in_guest).then(|| (ms, self.slowdown(&setup, case))).unzip();
                (setup.name.into(), json!({"ms": ms, "slowdown": slowdown, "round_trips": round_trips, "flushes": flushes, "bytes": bytes}))
            });
            json!({"name": case, "slowdown": self.slowdown(&SINGLE_IO, case), "setups": setups.collect::<Map<_, _>>()})
        };
        let (growing, cases): (Vec<_>, Vec<_>) =
            self.cases().into_iter().partition(|case| case.starts_with(GROWING));
        let [cases, other_cases] =
            [cases, growing].map(|cases| cases.into_iter().map(describe).collect::<Value>());
        json!({"cases": cases, "mean_slowdown": self.mean_slowdown(&SINGLE_IO), "other_cases": other_cases})
    }

    fn cases(&self) -> Vec<&str> {
        let mut cases = Vec::new();
        for (_, case, _) in &self.0 {
            cases.extend((!cases.contains(&&**case)).then_some(&**case));
        }
        cases
    }

    fn setups(&self) -> Vec<Setup> {
        let mut setups = Vec::<Setup>::new();
        for (setup, ..) in &self.0 {
            setups.extend(setups.iter().all(|known| known.name != setup.name).then_some(setup));
        }
        setups
    }

    fn rounds(&self, setup: &Setup, case: &str) -> impl Iterator<Item = &Cost> {
        self.0
            .iter()
            .filter(move |(its, named, _)| its.name == setup.name && named == case)
            .map(|(.., cost)| cost)
    }

    fn median(&self, setup: &Setup, case: &str) -> Cost {
        [0, 1, 2, 3].map(|which| median(self.rounds(setup, case).map(|cost| cost[which])))
    }

    /// Each round is compared with the baseline's same round.
    fn slowdown(&self, setup: &Setup, case: &str) -> f64 {
        median(
            self.rounds(setup, case)
                .zip(self.rounds(&NO_JOURNAL, case))
                .map(|(own, baseline)| own[0] / baseline[0]),
        )
    }

    fn mean_slowdown(&self, setup: &Setup) -> f64 {
        let cases = self.cases().into_iter().filter(|case| !case.starts_with(GROWING));
        let slowdowns: Vec<_> = cases.map(|case| self.slowdown(setup, case)).collect();
        slowdowns.iter().sum::<f64>() / slowdowns.len() as f64
    }
}

impl fmt::Display for Report {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let table = |out: &mut fmt::Formatter<'_>,
                     title,
                     setups: &[Setup],
                     cell: &dyn Fn(&Setup, &str) -> String| {
            let names: String = setups.iter().map(|setup| format!(" {} |", setup.name)).collect();
            writeln!(
                out,
                "{title}\n\n| Log, operation, operations a commit |{names}\n|---|{}",
                "---|".repeat(setups.len())
            )?;
            self.cases().into_iter().try_for_each(|case| {
                writeln!(
                    out,
                    "| {case} |{}",
                    setups
                        .iter()
                        .map(|setup| format!(" {} |", cell(setup, case)))
                        .collect::<String>()
                )
            })
        };
        let timed: Vec<_> = self.setups().into_iter().filter(|setup| !setup.in_guest).collect();
        table(
            out,
            "Milliseconds for each commit, and that over the time with no journal",
            &timed,
            &|setup, case| {
                format!("{:.2} ({:.2})", self.median(setup, case)[0], self.slowdown(setup, case))
            },
        )?;
        let means: String =
            timed.iter().map(|setup| format!(" ({:.2}) |", self.mean_slowdown(setup))).collect();
        writeln!(out, "| mean of the twelve |{means}\n")?;
        table(
            out,
            "Round trips / flushes / KiB written, for each commit",
            &self.setups(),
            &|setup, case| {
                let [_, round_trips, flushes, bytes] = self.median(setup, case);
                format!("{round_trips:.1} / {flushes:.1} / {:.0}", bytes / 1024.0)
            },
        )
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
