//! Reading, writing and committing a file's bytes.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::sync::Arc;

use rustix::fs::{Access, OFlags};

use super::{Changed, Kind, Object};
use crate::status::{Outcome, Status};

/// How durable a write is to be, numbered as in all NFS versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stability {
    Unstable = 0,
    DataSync = 1,
    FileSync = 2,
}

/// A read that is allowed, and cut to the file's size.
pub struct Reading {
    pub file: Arc<File>,
    pub offset: u64,
    pub len: u32,
    /// The file's attributes from before the bytes are taken. Newer attributes would let a client cache old bytes for good.
    pub metadata: Metadata,
}

impl Stability {
    pub fn from_number(number: u32) -> Option<Self> {
        [Self::Unstable, Self::DataSync, Self::FileSync].get(number as usize).copied()
    }
}

impl Reading {
    pub(super) fn new(file: Arc<File>, offset: u64, count: u32) -> Outcome<Self> {
        let metadata = file.metadata()?;
        let len = u32::try_from(metadata.len().saturating_sub(offset))
            .map_or(count, |rest| rest.min(count));
        Ok(Self { file, offset, len, metadata })
    }

    /// Whether the file ends after `got` bytes. If it shrank meanwhile, the client finds out with its next read.
    pub fn is_at_end(&self, got: usize) -> bool {
        self.offset.saturating_add(got as u64) >= self.metadata.len() || got == 0 && self.len > 0
    }

    /// Takes the bytes the ordinary way.
    pub fn copy(&self) -> Outcome<Vec<u8>> {
        Ok(spiral_sys::file::read_up_to(&self.file, self.offset, self.len as usize)?)
    }
}

impl Object {
    /// Whether the caller may read, and write. Running a program means reading it, so the right to execute will do.
    ///
    /// A local program keeps its access to an open file whatever the mode becomes. So with `owner_may`, the
    /// owner, who could change the mode anyway, needs no permission.
    pub fn check_open(&self, read: bool, write: bool, owner_may: bool) -> Outcome<()> {
        self.require_regular().and(if write { self.require_writable() } else { Ok(()) })?;
        if owner_may && self.metadata.uid() == self.visit.user.uid {
            return Ok(());
        }
        self.as_caller(|| {
            if read {
                self.probe(Access::READ_OK).or_else(|_| self.probe(Access::EXEC_OK))?;
            }
            if write { self.probe(Access::WRITE_OK) } else { Ok(()) }
        })
    }

    pub fn read(&self, offset: u64, count: u32) -> Outcome<Reading> {
        if let Some(file) = &self.readable {
            return Reading::new(file.clone(), offset, count);
        }
        self.check_open(true, false, true)?;
        let reading = Reading::new(self.reopen(OFlags::RDONLY)?.into(), offset, count)?;
        if !reading.is_at_end(reading.len as usize) {
            let object = Self { readable: Some(reading.file.clone()), ..self.clone() };
            self.export().recent_reads.keep(&self.visit.caller, object);
        }
        Ok(reading)
    }

    /// Returns the write verifier too.
    pub fn write(
        &self,
        offset: u64,
        bytes: &[u8],
        stability: Stability,
    ) -> Outcome<(Changed, u64)> {
        let file = self.open_for_writing()?;
        check_end(offset, bytes)?;
        // Taken first, so that a loss at any time after the write shows in a later verifier.
        let verifier = self.verifier();
        let ((), changed) =
            self.change(|_| self.as_caller(|| Ok(file.write_all_at(bytes, offset)?)))?;
        self.watch(match stability {
            Stability::Unstable => Ok(()),
            Stability::DataSync => file.sync_data(),
            Stability::FileSync => file.sync_all(),
        })?;
        Ok((changed, verifier))
    }

    /// Returns the write verifier.
    pub fn commit(&self) -> Outcome<u64> {
        self.require_regular().and_then(|()| self.sync()).map(|()| self.verifier())
    }

    fn require_regular(&self) -> Outcome<()> {
        match self.kind() {
            Kind::Regular => Ok(()),
            Kind::Directory => Err(Status::IsDir),
            _ => Err(Status::Inval),
        }
    }

    pub(super) fn open_for_writing(&self) -> Outcome<File> {
        self.check_open(false, true, true)?;
        self.reopen(OFlags::WRONLY)
    }

    pub(super) fn sync(&self) -> Outcome<()> {
        self.watch(match self.kind() {
            Kind::Regular | Kind::Directory => self.reopen(OFlags::RDONLY)?.sync_all(),
            // Linux cannot sync any other inode by itself.
            _ => rustix::fs::syncfs(&self.visit.root).map_err(io::Error::from),
        })
    }

    pub(super) fn watch(&self, synced: io::Result<()>) -> Outcome<()> {
        Ok(self.export().verifier.watch(synced)?)
    }

    pub(super) fn verifier(&self) -> u64 {
        self.export().verifier.of(&self.metadata)
    }
}

pub(super) fn check_end(offset: u64, bytes: &[u8]) -> Outcome<()> {
    offset
        .checked_add(bytes.len() as u64)
        .and_then(|end| i64::try_from(end).ok())
        .map(drop)
        .ok_or(Status::FBig)
}
