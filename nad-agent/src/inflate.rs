//! Turns a shrunk packet's pieces back into its payload.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use nbd_proto::mirroring::{BLOCK_BYTES, Digest};
use nbd_proto::tunnel::{Piece, PinSeq};
use spiral_sys::mapping::Mapped;

use crate::blocking::block_on;
use crate::host::Export;
use nad_core::sealed::{Sealed, Unsealed};
use nad_core::versions::PinId;

/// A pin is read ahead whole. If the kernel has forgotten it since, it is read again in pieces of this size.
const READ_AHEAD_BYTES: u64 = 2 << 20;

/// A pin that a tunnel holds.
#[derive(Clone)]
pub struct Held {
    pub export: Arc<Export>,
    pub id: PinId,
    pub offset: u64,
    pub len: u32,
    pub sealed: Option<Arc<Sealed>>,
}

enum Source {
    Literal(Bytes),
    Pinned { pin: Held, offset: u32, len: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The bytes are not in memory, and the caller would not wait.
    Cold,
    /// The pin was given up, or released meanwhile.
    PinLost,
    /// The disk gave other bytes than before, without a write.
    Changed,
    Unreadable,
}

/// A payload whose DLIs all lie inside pins.
pub struct Payload(Vec<Source>);

impl Payload {
    /// `None` if a DLI names no pin or reaches outside it.
    pub fn resolve(pieces: Vec<Piece>, find: impl Fn(PinSeq) -> Option<Held>) -> Option<Self> {
        let sources = pieces.into_iter().map(|piece| match piece {
            Piece::Literal(bytes) => Some(Source::Literal(bytes)),
            Piece::Dli(dli) => {
                let pin = find(dli.pin)?;
                let size = pin.sealed.as_ref().map_or(pin.len, |sealed| sealed.size());
                let offset = dli.offset;
                let len = dli.len as usize;
                (dli.offset + dli.len <= size).then_some(Source::Pinned { pin, offset, len })
            }
        });
        sources.collect::<Option<_>>().map(Self)
    }

    pub fn size(&self) -> usize {
        self.0.iter().map(Source::size).sum()
    }

    /// The first disk that the payload is read from.
    pub fn export(&self) -> Option<Arc<Export>> {
        self.0.iter().find_map(|source| match source {
            Source::Pinned { pin, .. } => Some(pin.export.clone()),
            Source::Literal(_) => None,
        })
    }

    /// How much of it is literals.
    pub fn literal_bytes(&self) -> usize {
        self.0.iter().filter(|source| matches!(source, Source::Literal(_))).map(Source::size).sum()
    }

    /// Lends `send` a part of the payload where it lies in the kernel's cache, if it is all of one pin, as the disk has it.
    pub fn lend<T>(
        &self,
        part: Range<usize>,
        send: impl FnOnce(Mapped<'_>) -> Option<T>,
    ) -> Option<T> {
        let mut skip = part.start;
        for source in &self.0 {
            match source {
                _ if skip >= source.size() => skip -= source.size(),
                Source::Pinned { pin, offset, len }
                    if pin.sealed.is_none() && skip + part.len() <= *len =>
                {
                    let start = pin.offset + u64::from(*offset) + skip as u64;
                    let loan = pin.export.lend(pin.id, start..start + part.len() as u64)?;
                    return loan.disk().with_mapped(loan.range(), send);
                }
                _ => break,
            }
        }
        None
    }

    /// Returns a part of the payload, once one of its disk's threads has read it.
    pub async fn read_from_disk(self: Arc<Self>, part: Range<usize>) -> Result<Vec<u8>, Failure> {
        let threads = self.export().ok_or(Failure::PinLost)?.disk().unchecked().cold_reads.clone();
        let read = move || {
            let mut bytes = vec![0; part.len()];
            self.fill(part.start, &mut bytes, true).map(|()| bytes)
        };
        threads.run(read).await
    }

    /// Fills `buffer` with the payload from `skip` on.
    pub fn fill(
        &self,
        mut skip: usize,
        mut buffer: &mut [u8],
        may_wait: bool,
    ) -> Result<(), Failure> {
        for source in &self.0 {
            let len = source.size().saturating_sub(skip).min(buffer.len());
            let part;
            (part, buffer) = buffer.split_at_mut(len);
            match source {
                _ if len == 0 => {}
                Source::Literal(bytes) => part.copy_from_slice(&bytes[skip..skip + len]),
                Source::Pinned { pin, offset, .. } => {
                    let skip = u32::try_from(skip).expect("an offset inside a DLI");
                    pin.fill(offset + skip, part, may_wait)?
                }
            }
            skip = skip.saturating_sub(source.size());
        }
        Ok(())
    }
}

impl Held {
    pub fn release(&self) {
        self.export.release(self.id);
        self.sealed.iter().for_each(|sealed| sealed.wipe());
    }

    /// The digest of the digests of the pin's blocks. It may block.
    pub fn digest(&self) -> Result<Digest, Failure> {
        let mut buffer = vec![0; BLOCK_BYTES as usize];
        let mut digests = Vec::new();
        for offset in (0..self.len).step_by(buffer.len()) {
            let block = &mut buffer[..BLOCK_BYTES.min(self.len - offset) as usize];
            self.read(offset, block, true)?;
            digests.extend(Digest::of(block).0);
        }
        Ok(Digest::of(&digests))
    }

    fn fill(&self, offset: u32, buffer: &mut [u8], may_wait: bool) -> Result<(), Failure> {
        let Some(sealed) = &self.sealed else { return self.read(offset, buffer, may_wait) };
        match sealed.fill(offset, buffer, |at, plaintext| self.read(at, plaintext, may_wait)) {
            Ok(()) => Ok(()),
            Err(Unsealed::Unread(failure)) => Err(failure),
            Err(Unsealed::Wiped) => Err(Failure::PinLost),
            Err(Unsealed::Changed) => {
                self.export.give_up_changed(self.id, self.offset);
                Err(Failure::Changed)
            }
        }
    }

    fn read(&self, offset: u32, buffer: &mut [u8], may_wait: bool) -> Result<(), Failure> {
        let disk = self.export.disk();
        let offset = self.offset + u64::from(offset);
        if !disk.read_cached(buffer, offset) {
            if !may_wait {
                return Err(Failure::Cold);
            }
            let left = self.offset + u64::from(self.len) - offset;
            // Only a failure in the bytes that are needed now ends the pin.
            drop(block_on(disk.prefetch(offset..offset + left.min(READ_AHEAD_BYTES))));
            block_on(disk.read(buffer, offset)).map_err(|error| {
                self.export.note_error(
                    nad_core::Operation::Read,
                    offset,
                    buffer.len() as u64,
                    &error,
                );
                self.export.give_up(self.id);
                Failure::Unreadable
            })?;
        }
        self.export.overlay(self.id, offset, buffer).then_some(()).ok_or(Failure::PinLost)
    }
}

impl Source {
    fn size(&self) -> usize {
        match self {
            Self::Literal(bytes) => bytes.len(),
            Self::Pinned { len, .. } => *len,
        }
    }
}
