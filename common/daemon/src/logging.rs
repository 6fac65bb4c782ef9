//! Keeps a failing disk, or a client, from flooding the log.

use std::collections::BTreeMap;
use std::fmt::Arguments;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use spiral_sys::lock;
use tracing::warn;

/// Lets one message through each second.
#[derive(Default)]
pub struct RateLimit(Mutex<Option<Instant>>);

impl RateLimit {
    pub const fn new() -> Self {
        Self(Mutex::new(None))
    }

    pub fn run(&self, log: impl FnOnce()) {
        let mut last = lock(&self.0);
        if last.is_none_or(|last| last.elapsed() >= Duration::from_secs(1)) {
            *last = Some(Instant::now());
            log();
        }
    }
}

/// Counts failures by their reason, and logs each reason at a limited rate, so that a frequent one hides no other.
#[derive(Default)]
pub struct Failures(Mutex<BTreeMap<&'static str, (u64, RateLimit)>>);

impl Failures {
    /// `reason` is spelled as in the status, and `message` has the particulars.
    pub fn note(&self, reason: &'static str, message: Arguments<'_>) {
        let mut failures = lock(&self.0);
        let (count, limit) = failures.entry(reason).or_default();
        *count += 1;
        limit.run(|| warn!("{message} ({reason}: {count} so far)"));
    }

    pub fn counts(&self) -> BTreeMap<String, u64> {
        lock(&self.0).iter().map(|(reason, (count, _))| (reason.to_string(), *count)).collect()
    }
}
