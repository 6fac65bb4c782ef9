//! The record that attach keeps on a node for an export that is part of a mirrored or grown volume.
//!
//! The node does not read it. It lies in the state directory, since the file system may fill all of the disk.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use spiral_sys::lock;

use crate::state_dir::{StateDir, StateFile};

pub struct MirrorRecord<S> {
    /// The lock is held for all of a load or store, so that a new attach never misses a store of the last.
    state_dir: Mutex<S>,
    exists: AtomicBool,
}

impl<S: StateDir> MirrorRecord<S> {
    pub fn open(state_dir: S) -> io::Result<Self> {
        let exists = state_dir.read(StateFile::MirrorRecord)?.is_some();
        Ok(Self { exists: exists.into(), state_dir: state_dir.into() })
    }

    pub fn exists(&self) -> bool {
        self.exists.load(SeqCst)
    }

    /// Returns the record, or no bytes if there is none.
    pub fn load(&self) -> io::Result<Vec<u8>> {
        let state_dir = lock(&self.state_dir);
        if !self.exists() {
            return Ok(Vec::new());
        }
        state_dir.read(StateFile::MirrorRecord)?.ok_or(io::ErrorKind::NotFound.into())
    }

    /// Replaces the record if the writer `is_allowed` to, and returns whether it was. An empty record removes the file.
    pub fn store(&self, record: &[u8], is_allowed: impl FnOnce() -> bool) -> io::Result<bool> {
        let state_dir = lock(&self.state_dir);
        if !is_allowed() {
            return Ok(false);
        }
        if record.is_empty() {
            state_dir.remove(StateFile::MirrorRecord)?;
        } else {
            state_dir.replace(StateFile::MirrorRecord, record)?;
        }
        self.exists.store(!record.is_empty(), SeqCst);
        Ok(true)
    }

    /// Acts as if there were no record, and leaves the file alone.
    pub fn hide(&self) {
        self.exists.store(false, SeqCst);
    }

    pub fn remove(&self) -> io::Result<()> {
        self.store(&[], || true).map(drop)
    }
}
