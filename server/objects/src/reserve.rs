//! Space that the catalog keeps for itself, since even opening it or removing an object takes some.
//!
//! It is a file of nothing, which any release may ignore or delete.

use std::fs::File;
use std::io;
use std::path::{Path, PathBuf};

use rustix::fs::{FallocateFlags, fallocate, statvfs};

use crate::volumes::make_file;
use crate::{Error, Result};

const FILE: &str = "reserve";
/// Twice what SQLite lets its log grow to.
const FULL_BYTES: u64 = 8 << 20;
/// Another program may take what is given up, so not all goes at once.
const STEP_BYTES: u64 = 1 << 20;

pub struct Reserve(PathBuf);

impl Reserve {
    pub fn beside(catalog: &Path) -> Self {
        Self(catalog.with_file_name(FILE))
    }

    /// Does nothing unless the volume has plenty of room.
    pub fn refill(&self) {
        let is_short = !self.0.metadata().is_ok_and(|metadata| metadata.len() >= FULL_BYTES);
        if is_short && self.free_bytes().is_some_and(|free| free > 4 * FULL_BYTES) {
            // The store works without one, until it is full.
            drop(
                make_file(&self.0)
                    .map(|file| fallocate(file, FallocateFlags::empty(), 0, FULL_BYTES)),
            );
        }
    }

    /// Repeats `work`, with more space each time, while it fails on a full volume.
    pub fn draw_on<T>(&self, mut work: impl FnMut() -> Result<T>) -> Result<T> {
        loop {
            match work() {
                Err(Error::Catalog(_)) if self.is_needed() && self.give_up_a_step().is_ok() => {}
                result => return result,
            }
        }
    }

    fn is_needed(&self) -> bool {
        self.free_bytes().is_some_and(|free| free < FULL_BYTES)
    }

    fn give_up_a_step(&self) -> io::Result<()> {
        let file = File::options().write(true).open(&self.0)?;
        let len @ 1.. = file.metadata()?.len() else {
            return Err(io::ErrorKind::StorageFull.into());
        };
        file.set_len(len.saturating_sub(STEP_BYTES))?;
        // Freed blocks can be used again once the journal has that.
        file.sync_all()
    }

    fn free_bytes(&self) -> Option<u64> {
        let usage = statvfs(self.0.with_file_name("")).ok()?;
        Some(usage.f_bavail.saturating_mul(usage.f_frsize))
    }
}
