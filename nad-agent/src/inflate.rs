//! Turns a shrunk packet's pieces back into its payload.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use nbd_proto::tunnel::{Piece, PinSeq};

use crate::export::Export;
use crate::versions::PinId;

/// A pin that a tunnel holds.
#[derive(Clone)]
pub struct Held {
    pub export: Arc<Export>,
    pub id: PinId,
    pub range: Range<u64>,
}

enum Source {
    Literal(Bytes),
    Pinned { pin: Held, offset: u64, len: usize },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// The bytes are not in memory, and the caller would not wait.
    Cold,
    /// A pin is gone, or the disk failed.
    Unavailable,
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
                let offset = pin.range.start + u64::from(dli.offset);
                (offset + u64::from(dli.len) <= pin.range.end).then_some(Source::Pinned {
                    pin,
                    offset,
                    len: dli.len as usize,
                })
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
                    let (disk, offset) = (&pin.export.disk, offset + skip as u64);
                    if may_wait {
                        disk.read(part, offset).map_err(|_| Failure::Unavailable)?;
                    } else if !disk.read_cached(part, offset) {
                        return Err(Failure::Cold);
                    }
                    if !pin.export.overlay(pin.id, offset, part) {
                        return Err(Failure::Unavailable);
                    }
                }
            }
            skip = skip.saturating_sub(source.size());
        }
        Ok(())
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
