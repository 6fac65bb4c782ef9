//! A Spiral cluster in network namespaces, built from the real daemons. The demo, the end-to-end tests
//! and the benchmarks all run on it.

mod cluster;
pub mod demo;
mod foreground;
mod hosts;
mod network;
pub mod pattern;
mod slow_disk;
mod supervisor;

pub use cluster::{Lab, Options};
pub use foreground::up;
pub use network::{Host, Traffic};
pub use supervisor::Role;

use std::time::{Duration, Instant};

/// Polls until `condition` holds, and returns whether it did in time.
#[must_use]
pub fn wait_until(limit: Duration, mut condition: impl FnMut() -> bool) -> bool {
    let deadline = Instant::now() + limit;
    while !condition() {
        if Instant::now() >= deadline {
            return false;
        }
        std::thread::sleep(Duration::from_millis(20));
    }
    true
}
