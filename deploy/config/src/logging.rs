//! Keeps a failing disk, or a client, from flooding the log.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use spiral_sys::lock;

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
