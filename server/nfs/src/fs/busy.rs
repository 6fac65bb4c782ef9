//! Gives one request at a time its turn to change an inode.

use std::collections::BTreeSet;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::sync::{Condvar, Mutex, PoisonError};

use spiral_sys::lock;

/// A device and an inode number.
type Inode = (u64, u64);

static BUSY: Mutex<BTreeSet<Inode>> = Mutex::new(BTreeSet::new());
static FREED: Condvar = Condvar::new();

pub struct Turn(Vec<Inode>);

/// Takes all at once, so that two renames cannot wait for each other.
pub fn wait_for(files: &[&Metadata]) -> Turn {
    let inodes: Vec<Inode> = files.iter().map(|file| (file.dev(), file.ino())).collect();
    let waited =
        FREED.wait_while(lock(&BUSY), |busy| inodes.iter().any(|inode| busy.contains(inode)));
    waited.unwrap_or_else(PoisonError::into_inner).extend(&inodes);
    Turn(inodes)
}

impl Drop for Turn {
    fn drop(&mut self) {
        lock(&BUSY).retain(|inode| !self.0.contains(inode));
        FREED.notify_all();
    }
}
