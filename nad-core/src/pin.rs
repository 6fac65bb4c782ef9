//! A pin that a tunnel holds, and the reading of its bytes as they were pinned.

use std::ops::Range;
use std::sync::Arc;

use nbd_proto::mirroring::{BLOCK_BYTES, Digest};

use crate::export::{Export, Operation};
use crate::host::Host;
use crate::sealed::{Sealed, Unsealed};
use crate::versions::PinId;

/// A pin is read ahead whole. If the cache has forgotten it since, it is read again in pieces of this size.
const READ_AHEAD_BYTES: u64 = 2 << 20;

/// Clones stand for the same pin, and may outlast it.
pub struct Pin<H: Host> {
    pub export: Arc<Export<H>>,
    pub id: PinId,
    pub offset: u64,
    pub len: u32,
    pub sealed: Option<Arc<Sealed>>,
}

/// Where a read may take its bytes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reach {
    /// Such a read never waits.
    Cache,
    Disk,
}

/// Why a pin's bytes cannot be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FillError {
    /// The bytes are not in memory, and the caller would not wait.
    Cold,
    /// The pin was given up, or released meanwhile.
    PinLost,
    /// The disk gave other bytes than before, without a write.
    Changed,
    Unreadable,
}

impl<H: Host> Pin<H> {
    /// Where the pin lies on its disk.
    pub fn range(&self) -> Range<u64> {
        self.offset..self.offset + u64::from(self.len)
    }

    /// How many bytes its DLIs count in: its own, or those of its TLS records.
    pub fn size(&self) -> u32 {
        self.sealed.as_ref().map_or(self.len, |sealed| sealed.size())
    }

    pub fn release(&self) {
        self.export.release(self.id);
        if let Some(sealed) = &self.sealed {
            sealed.wipe();
        }
    }

    /// The digest of the digests of the pin's blocks.
    pub async fn digest(&self) -> Result<Digest, FillError> {
        let mut buffer = vec![0; BLOCK_BYTES.min(self.len) as usize];
        let mut digests = Vec::new();
        for offset in (0..self.len).step_by(BLOCK_BYTES as usize) {
            let block = &mut buffer[..BLOCK_BYTES.min(self.len - offset) as usize];
            self.read(offset, block, Reach::Disk).await?;
            digests.extend(Digest::of(block).0);
        }
        Ok(Digest::of(&digests))
    }

    /// Fills `buffer` with what a DLI at `offset` stands for.
    pub async fn fill(
        &self,
        offset: u32,
        buffer: &mut [u8],
        reach: Reach,
    ) -> Result<(), FillError> {
        let Some(sealed) = &self.sealed else { return self.read(offset, buffer, reach).await };
        let read = async |at, plaintext: &mut [u8]| self.read(at, plaintext, reach).await;
        match sealed.fill(offset, buffer, read).await {
            Ok(()) => Ok(()),
            Err(Unsealed::Unread(error)) => Err(error),
            Err(Unsealed::Wiped) => Err(FillError::PinLost),
            Err(Unsealed::Changed) => {
                self.export.give_up_changed(self.id, self.offset);
                Err(FillError::Changed)
            }
        }
    }

    /// Reads the disk, and then lays the saved blocks over that.
    async fn read(&self, offset: u32, buffer: &mut [u8], reach: Reach) -> Result<(), FillError> {
        let disk = self.export.disk();
        let offset = self.offset + u64::from(offset);
        if !disk.read_cached(buffer, offset) {
            if reach == Reach::Cache {
                return Err(FillError::Cold);
            }
            // Only a failure in the bytes that are needed now ends the pin.
            drop(disk.prefetch(offset..self.range().end.min(offset + READ_AHEAD_BYTES)).await);
            if let Err(error) = disk.read(buffer, offset).await {
                self.export.note_error(Operation::Read, offset, buffer.len() as u64, &error);
                self.export.give_up(self.id);
                return Err(FillError::Unreadable);
            }
        }
        if self.export.overlay(self.id, offset, buffer) { Ok(()) } else { Err(FillError::PinLost) }
    }
}

impl<H: Host> Clone for Pin<H> {
    fn clone(&self) -> Self {
        Self { export: self.export.clone(), sealed: self.sealed.clone(), ..*self }
    }
}
