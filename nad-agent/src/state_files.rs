//! One export's files in the real state directory.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use nad_core::{StateDir, StateFile};
use spiral_sys::stable_file;

#[derive(Clone)]
pub struct StateFiles {
    dir: PathBuf,
    export: String,
}

impl StateFiles {
    pub fn new(dir: &Path, export: &str) -> Self {
        Self { dir: dir.into(), export: export.into() }
    }

    /// Whether a disk has ever been in use under this export's name.
    pub fn has_known_disk(&self) -> bool {
        self.path(StateFile::Identity).exists()
    }
}

impl StateDir for StateFiles {
    fn read(&self, file: StateFile) -> io::Result<Option<Vec<u8>>> {
        match fs::read(self.path(file)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => read.map(Some),
        }
    }

    fn replace(&self, file: StateFile, contents: &[u8]) -> io::Result<()> {
        stable_file::replace(&self.path(file), contents)
    }

    fn remove(&self, file: StateFile) -> io::Result<()> {
        match fs::remove_file(self.path(file)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| File::open(&self.dir)?.sync_all()),
        }
    }

    fn path(&self, file: StateFile) -> PathBuf {
        self.dir.join(format!("{}.{}", self.export, file.extension()))
    }
}
