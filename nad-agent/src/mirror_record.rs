//! The record that attach keeps on a node for an export that is part of a mirrored or grown volume.
//!
//! The node does not read it. It lies in the state directory, since the file system may fill all of the disk.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{fs, io};

use spiral_sys::{lock, stable_file};

pub struct MirrorRecord {
    /// It is locked for all of a load or store, so that a new attach never misses a store of the last.
    path: Mutex<PathBuf>,
    exists: AtomicBool,
}

impl MirrorRecord {
    pub fn open(state_dir: &Path, name: &str) -> io::Result<Self> {
        let path = state_dir.join(format!("{name}.mirror"));
        Ok(Self { exists: path.try_exists()?.into(), path: path.into() })
    }

    pub fn exists(&self) -> bool {
        self.exists.load(SeqCst)
    }

    /// It is empty if there is none.
    pub fn load(&self) -> io::Result<Vec<u8>> {
        let path = lock(&self.path);
        if self.exists() { fs::read(&*path) } else { Ok(Vec::new()) }
    }

    /// Returns whether the writer `is_allowed`. An empty record removes the file.
    pub fn store(&self, record: &[u8], is_allowed: impl FnOnce() -> bool) -> io::Result<bool> {
        let path = lock(&self.path);
        if !is_allowed() {
            return Ok(false);
        }
        if record.is_empty() {
            remove_durably(&path)?;
        } else {
            stable_file::replace(&path, record)?;
        }
        self.exists.store(!record.is_empty(), SeqCst);
        Ok(true)
    }

    /// Acts as if there were none, and leaves the file alone.
    pub fn hide(&self) {
        self.exists.store(false, SeqCst);
    }

    pub fn remove(&self) -> io::Result<()> {
        self.store(&[], || true).map(drop)
    }
}

fn remove_durably(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
        removed => removed.and_then(|()| fs::File::open(path.with_file_name(""))?.sync_all()),
    }
}
