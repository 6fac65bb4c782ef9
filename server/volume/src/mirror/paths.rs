//! What is known of the network paths between a set's nodes. No I/O.
//!
//! While a path is blocked, its bytes pass through the server. It is tried again at growing intervals, since each try holds
//! writes up for a moment.

use std::collections::BTreeMap;
use std::time::Duration;

use tokio::time::Instant;

/// This many failed fetches in a row mean that a path is blocked. One may be a node's restart.
const MAX_FAILURES: u32 = 2;
const FIRST_RETRY: Duration = Duration::from_secs(10);
/// The interval doubles with each further failure, up to this many times.
const MAX_DOUBLINGS: u32 = 6;

/// The ids of the copy that has the bytes, and of the one that fetches them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Path {
    pub from: u64,
    pub to: u64,
}

/// The paths whose last fetch has failed.
#[derive(Default)]
pub struct Paths(BTreeMap<Path, Failures>);

struct Failures {
    count: u32,
    last: Instant,
}

impl Paths {
    pub fn is_open(&self, path: Path, now: Instant) -> bool {
        self.0.get(&path).is_none_or(|Failures { count, last }| {
            match count.checked_sub(MAX_FAILURES) {
                Some(doublings) => now >= *last + FIRST_RETRY * (1 << doublings.min(MAX_DOUBLINGS)),
                None => true,
            }
        })
    }

    pub fn note_success(&mut self, path: Path) {
        self.0.remove(&path);
    }

    /// Notes the failure of a fetch that `started` then. Those that were under way together count once.
    pub fn note_failure(&mut self, path: Path, started: Instant, now: Instant) {
        let failures = self.0.entry(path).or_insert(Failures { count: 0, last: started });
        if started >= failures.last {
            *failures = Failures { count: failures.count + 1, last: now };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_is_blocked_by_failures_in_a_row_for_ever_longer_and_in_one_direction() {
        let [there, back] = [Path { from: 1, to: 2 }, Path { from: 2, to: 1 }];
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        let mut paths = Paths::default();
        for _ in 0..30 {
            paths.note_failure(there, at(0), at(1));
        }
        assert!(paths.is_open(there, at(1)));
        paths.note_failure(there, at(1), at(2));
        paths.note_success(back);
        assert!(
            !paths.is_open(there, at(11))
                && paths.is_open(there, at(12))
                && paths.is_open(back, at(2))
        );
        paths.note_failure(there, at(12), at(13));
        assert!(!paths.is_open(there, at(32)) && paths.is_open(there, at(33)));
        paths.note_success(there);
        assert!(paths.is_open(there, at(13)));
    }
}
