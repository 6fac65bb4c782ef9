//! One export's files in the real state directory.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use nad_core::{StateDir, StateFile, TableFile};
use rustix::fs::OFlags;
use spiral_sys::stable_file;

#[derive(Clone)]
pub struct StateFiles {
    dir: PathBuf,
    export: String,
}

/// The table of checksums. A disk that is only read may have none.
struct Table(Option<File>);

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

    fn open_table(&self, is_writable: bool) -> io::Result<Box<dyn TableFile>> {
        let mut options = File::options();
        options.read(true).write(is_writable).create(is_writable).mode(0o600);
        // In another user's directory, the name could be a link to any file.
        options.custom_flags(OFlags::NOFOLLOW.bits().cast_signed());
        let file = match options.open(self.path(StateFile::ChecksumTable)) {
            Err(error) if error.kind() == ErrorKind::NotFound && !is_writable => None,
            opened => Some(opened?),
        };
        if is_writable {
            File::open(&self.dir)?.sync_all()?;
        }
        Ok(Box::new(Table(file)))
    }
}

impl Table {
    fn file(&self) -> io::Result<&File> {
        self.0.as_ref().ok_or(ErrorKind::NotFound.into())
    }
}

impl TableFile for Table {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        match self.file()?.read_exact_at(buffer, offset) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(()),
            read => read,
        }
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.file()?.write_all_at(data, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.file()?.sync_data()
    }

    fn clear(&self) -> io::Result<()> {
        self.file()?.set_len(0)
    }
}
