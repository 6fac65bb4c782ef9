//! A limit on some processes' memory, with the page cache that they fill.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use spiral_daemon::eprintln;

/// A control group. Dropping it gives its processes back to the caller's group.
pub struct MemoryCap {
    group: PathBuf,
    home: PathBuf,
}

impl MemoryCap {
    pub fn new(name: &str, bytes: u64) -> Result<Self> {
        let groups = fs::read_to_string("/proc/self/cgroup")?;
        let root = PathBuf::from("/sys/fs/cgroup");
        let own = |marker| groups.lines().find_map(|line| Some(line.split_once(marker)?.1));
        let (home, parent, limit) = match own(":memory:/").map(|own| root.join("memory").join(own))
        {
            Some(home) => (home.clone(), home, "memory.limit_in_bytes"),
            // In version 2 a group that holds processes can have no limited child.
            None => (root.join(own("::/").unwrap_or_default()), root, "memory.max"),
        };
        let group = parent.join(name);
        fs::create_dir(&group).with_context(|| format!("cannot make {}", group.display()))?;
        let cap = Self { group, home };
        fs::write(cap.group.join(limit), bytes.to_string()).context("cannot limit memory")?;
        Ok(cap)
    }

    /// A process joins by having its id written here. What it has in memory already is not counted.
    pub fn members(&self) -> PathBuf {
        self.group.join("cgroup.procs")
    }
}

impl Drop for MemoryCap {
    fn drop(&mut self) {
        for pid in fs::read_to_string(self.members()).unwrap_or_default().lines() {
            drop(fs::write(self.home.join("cgroup.procs"), pid));
        }
        if let Err(error) = fs::remove_dir(&self.group) {
            eprintln!("cannot remove {}: {error}", self.group.display());
        }
    }
}
