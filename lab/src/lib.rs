//! A Spiral cluster in network namespaces, built from the real daemons. The demo, the end-to-end tests
//! and the benchmarks all run on it.

mod card;
mod cluster;
pub mod demo;
mod distance;
mod eager_acks;
mod faults;
mod faulty_disk;
mod foreground;
mod hosts;
mod https;
pub mod journal;
mod machine;
mod memory;
mod network;
pub mod pattern;
mod ring;
pub mod signals;
mod supervisor;
pub mod tour;

pub use card::Card;
pub use cluster::{Lab, Options, PRELOAD_PORT};
pub use distance::ClientPath;
pub use faulty_disk::{Faults, FaultyDisk};
pub use foreground::up;
pub use https::{Certificates, Stream};
pub use machine::{LoopDisk, Machine};
pub use memory::MemoryCap;
pub use network::{Host, Network, Traffic, output};
pub use supervisor::Role;

use std::os::unix::fs::PermissionsExt;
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

/// A temporary directory for a lab, which its unprivileged daemons can enter. Unlike /tmp, /var/tmp is on a disk.
pub fn scratch_dir(prefix: &str) -> std::io::Result<tempfile::TempDir> {
    let parent = std::env::var_os("TMPDIR").unwrap_or_else(|| "/var/tmp".into());
    let dir = tempfile::Builder::new().prefix(prefix).tempdir_in(parent)?;
    std::fs::set_permissions(&dir, PermissionsExt::from_mode(0o711))?;
    Ok(dir)
}
