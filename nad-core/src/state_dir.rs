//! What the core asks of the state directory, in which a node remembers each export's writer, disk, mirror set and
//! checksums.

use std::io;
use std::path::PathBuf;

/// One export's files in the state directory. Clones see the same files.
pub trait StateDir: Clone {
    /// Returns `None` if there is no such file.
    fn read(&self, file: StateFile) -> io::Result<Option<Vec<u8>>>;
    /// Returns once the new contents are durable. After a crash the file has those or the old ones.
    fn replace(&self, file: StateFile, contents: &[u8]) -> io::Result<()>;
    /// Returns once the file is gone for good, also if there was none.
    fn remove(&self, file: StateFile) -> io::Result<()>;
    /// The file's path, for messages to the operator.
    fn path(&self, file: StateFile) -> PathBuf;
    /// Opens the table of checksums. If it is to be written, it is made if need be.
    fn open_table(&self, is_writable: bool) -> io::Result<Box<dyn TableFile>>;
}

/// A sparse file that is changed in place. A write is durable after the next sync, and a crash may tear it before.
pub trait TableFile: Send + Sync {
    /// Leaves the buffer as it is where the file has ended.
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Makes the file empty.
    fn clear(&self) -> io::Result<()>;
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum StateFile {
    Claim,
    Identity,
    MirrorRecord,
    ChecksumHeader,
    ChecksumTable,
}

impl StateFile {
    /// What follows the export's name in the file's. It is a part of the stored format.
    pub fn extension(self) -> &'static str {
        match self {
            Self::Claim => "claim",
            Self::Identity => "disk",
            Self::MirrorRecord => "mirror",
            Self::ChecksumHeader => "checksums",
            Self::ChecksumTable => "table",
        }
    }
}
