//! Counts this process's requests by protocol, with their outcomes and how long they took.

use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spiral_sys::lock;

/// The upper ends of the latency buckets. They are part of the status and the metrics, so they stay as they are.
pub const BUCKET_MICROSECONDS: [u64; 10] =
    [100, 300, 1_000, 3_000, 10_000, 30_000, 100_000, 300_000, 1_000_000, 3_000_000];

const MAX_ACCOUNTS: usize = 2000;

static USAGES: Mutex<Vec<Usage>> = Mutex::new(Vec::new());
static COUNTERS: [Counters; Protocol::ALL.len()] = [const { Counters::new() }; _];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Http,
    Https,
    S3,
    Nfs3,
    Nfs4,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Served,
    /// The request was wrong, forbidden, or for something that does not exist.
    Refused,
    /// The server could not do it, or asked the client to try later.
    Failed,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Requests {
    pub served: u64,
    pub refused: u64,
    pub failed: u64,
    /// How many were answered within each of [`BUCKET_MICROSECONDS`], and not within the one before.
    pub latency_buckets: [u64; BUCKET_MICROSECONDS.len()],
    /// All latencies together.
    pub latency_microseconds: u64,
}

/// Whose request to S3 it is. Either part is empty unless it is known to exist, so that no client can make up new ones.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
#[serde(default)]
pub struct Account {
    pub bucket: String,
    /// The id of the key that has signed it.
    pub key: String,
}

/// An account's requests, and the bytes of their content and of their responses'.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Usage {
    #[serde(flatten)]
    pub account: Account,
    pub requests: u64,
    pub received_bytes: u64,
    pub sent_bytes: u64,
}

/// A request is counted in one cell only, so that a reader's sums agree with each other.
struct Counters {
    /// By outcome and bucket. The last bucket has no upper end.
    cells: [[AtomicU64; BUCKET_MICROSECONDS.len() + 1]; 3],
    microseconds: AtomicU64,
}

impl Protocol {
    pub const ALL: [Self; 5] = [Self::Http, Self::Https, Self::S3, Self::Nfs3, Self::Nfs4];

    pub fn name(self) -> &'static str {
        match self {
            Self::Http => "http",
            Self::Https => "https",
            Self::S3 => "s3",
            Self::Nfs3 => "nfs3",
            Self::Nfs4 => "nfs4",
        }
    }

    pub fn count(self, outcome: Outcome, latency: Duration) {
        let counters = &COUNTERS[self as usize];
        let microseconds = u64::try_from(latency.as_micros()).unwrap_or(u64::MAX);
        let bucket = BUCKET_MICROSECONDS.partition_point(|end| *end < microseconds);
        counters.cells[outcome as usize][bucket].fetch_add(1, Relaxed);
        counters.microseconds.fetch_add(microseconds, Relaxed);
    }

    /// Since the process started.
    pub fn requests(self) -> Requests {
        let counters = &COUNTERS[self as usize];
        let cells =
            counters.cells.each_ref().map(|row| row.each_ref().map(|cell| cell.load(Relaxed)));
        let [served, refused, failed] = cells.map(|row| row.iter().sum());
        Requests {
            served,
            refused,
            failed,
            latency_buckets: std::array::from_fn(|at| cells.iter().map(|row| row[at]).sum()),
            latency_microseconds: counters.microseconds.load(Relaxed),
        }
    }
}

impl Usage {
    /// Adds it to this process's counts.
    pub fn count(self) {
        self.add_to(&mut lock(&USAGES));
    }

    /// Since the process started.
    pub fn all() -> Vec<Self> {
        lock(&USAGES).clone()
    }

    /// Adds it to a list that is in the order of its accounts. Once that is full, new accounts count as the empty one.
    pub fn add_to(mut self, all: &mut Vec<Self>) {
        let find = |all: &[Self], account: &Account| {
            all.binary_search_by(|usage| usage.account.cmp(account))
        };
        if all.len() >= MAX_ACCOUNTS && find(all, &self.account).is_err() {
            self.account = Account::default();
        }
        match find(all, &self.account) {
            Err(at) => all.insert(at, self),
            Ok(at) => {
                let sum = &mut all[at];
                sum.requests = sum.requests.saturating_add(self.requests);
                sum.received_bytes = sum.received_bytes.saturating_add(self.received_bytes);
                sum.sent_bytes = sum.sent_bytes.saturating_add(self.sent_bytes);
            }
        }
    }
}

impl Counters {
    const fn new() -> Self {
        Self {
            cells: [const { [const { AtomicU64::new(0) }; _] }; _],
            microseconds: AtomicU64::new(0),
        }
    }
}

impl Requests {
    pub fn total(&self) -> u64 {
        self.served.saturating_add(self.refused).saturating_add(self.failed)
    }

    pub fn add(&mut self, other: &Self) {
        let buckets = self.latency_buckets.iter_mut().zip(other.latency_buckets);
        let sums = [
            (&mut self.served, other.served),
            (&mut self.refused, other.refused),
            (&mut self.failed, other.failed),
            (&mut self.latency_microseconds, other.latency_microseconds),
        ];
        sums.into_iter().chain(buckets).for_each(|(sum, more)| *sum = sum.saturating_add(more));
    }

    /// Each bucket's upper end, and how many requests were answered within it.
    pub fn cumulative(&self) -> impl Iterator<Item = (Duration, u64)> {
        let buckets = BUCKET_MICROSECONDS.into_iter().zip(self.latency_buckets);
        buckets.scan(0u64, |sum, (end, count)| {
            *sum = sum.saturating_add(count);
            Some((Duration::from_micros(end), *sum))
        })
    }

    /// The time within which this share of the requests was answered. `None` if that is past the last bucket.
    pub fn answered_within(&self, percent: u64) -> Option<Duration> {
        let wanted = self.total().saturating_mul(percent).div_ceil(100);
        self.cumulative().find(|(_, count)| *count >= wanted).map(|(end, _)| end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_includes_its_upper_end_and_slower_requests_still_count() {
        let counted =
            [(Outcome::Served, 100), (Outcome::Refused, 101), (Outcome::Failed, 9_000_000)];
        for (outcome, microseconds) in counted {
            Protocol::S3.count(outcome, Duration::from_micros(microseconds));
        }
        let requests = Protocol::S3.requests();
        assert_eq!([requests.served, requests.refused, requests.failed], [1; 3]);
        let within = [33, 50, 99].map(|percent| requests.answered_within(percent));
        assert_eq!(within, [Some(100), Some(300), None].map(|end| end.map(Duration::from_micros)));
    }
}
