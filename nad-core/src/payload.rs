//! Turns a shrunk packet's pieces back into its payload.

use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use nbd_proto::tunnel::{Piece, PinSeq};

use crate::disk::Disk;
use crate::export::{Export, Frozen};
use crate::host::Host;
use crate::pin::{FillError, Pin, Reach};

/// A payload whose DLIs all lie inside pins.
pub struct Payload<H: Host> {
    sources: Vec<Source<H>>,
    /// The pins that are released together with it.
    own_pins: Vec<Pin<H>>,
}

enum Source<H: Host> {
    Literal(Bytes),
    Pinned { pin: Pin<H>, offset: u32, len: usize },
}

impl<H: Host> Payload<H> {
    /// Returns `None` if a DLI names no pin or reaches outside it.
    pub(crate) fn resolve(
        pieces: Vec<Piece>,
        find: impl Fn(PinSeq) -> Option<Pin<H>>,
    ) -> Option<Self> {
        let sources = pieces.into_iter().map(|piece| match piece {
            Piece::Literal(bytes) => Some(Source::Literal(bytes)),
            Piece::Dli(dli) => {
                let pin = find(dli.pin)?;
                let is_inside = dli.offset + dli.len <= pin.size();
                is_inside.then_some(Source::Pinned {
                    pin,
                    offset: dli.offset,
                    len: dli.len as usize,
                })
            }
        });
        Some(Self { sources: sources.collect::<Option<_>>()?, own_pins: Vec::new() })
    }

    /// Has these pins released when the payload is dropped.
    pub(crate) fn adopt(&mut self, pins: Vec<Pin<H>>) {
        self.own_pins = pins;
    }

    /// Appends `next` if that is only the bytes of one pin that follow this payload's last. Returns whether it did.
    pub fn absorb(&mut self, next: &Self) -> bool {
        let (
            Some(Source::Pinned { pin, offset, len }),
            [Source::Pinned { pin: its_pin, offset: its_offset, len: its_len }],
        ) = (self.sources.last_mut(), &next.sources[..])
        else {
            return false;
        };
        let follows = Arc::ptr_eq(&pin.export, &its_pin.export)
            && pin.id == its_pin.id
            && pin.sealed.is_some() == its_pin.sealed.is_some()
            && *offset as usize + *len == *its_offset as usize;
        if follows {
            *len += its_len;
        }
        follows
    }

    pub fn size(&self) -> usize {
        self.sources.iter().map(Source::size).sum()
    }

    /// The first export that the payload is read from.
    pub fn export(&self) -> Option<&Arc<Export<H>>> {
        self.sources.iter().find_map(|source| match source {
            Source::Pinned { pin, .. } => Some(&pin.export),
            Source::Literal(_) => None,
        })
    }

    /// How much of the payload is literals.
    pub fn literal_bytes(&self) -> usize {
        let literals = self.sources.iter().filter(|source| matches!(source, Source::Literal(_)));
        literals.map(Source::size).sum()
    }

    /// Freezes a part of the payload, if it is all of one pin, as the disk has it.
    pub fn freeze(&self, part: Range<usize>) -> Option<Frozen<H>> {
        let mut skip = part.start;
        for source in &self.sources {
            match source {
                _ if skip >= source.size() => skip -= source.size(),
                Source::Pinned { pin, offset, len }
                    if pin.sealed.is_none() && skip + part.len() <= *len =>
                {
                    let start = pin.offset + u64::from(*offset) + skip as u64;
                    return pin.export.freeze(pin.id, start..start + part.len() as u64, None);
                }
                _ => break,
            }
        }
        None
    }

    /// Freezes a payload of one pin from `skip` on, until the end of that folio, or the last multiple of `unit_bytes` on
    /// the disk. The `waker` is woken by a write that waits for it.
    pub(crate) fn freeze_to_folio_end(
        &self,
        skip: usize,
        unit_bytes: u64,
        waker: &Waker,
    ) -> Option<Frozen<H>> {
        let [Source::Pinned { pin: pin @ Pin { sealed: None, .. }, offset, len }] =
            &self.sources[..]
        else {
            return None;
        };
        let first = pin.offset + u64::from(*offset);
        let start = first + skip as u64;
        let end = first + *len as u64;
        let folio_end = (start + 1).next_multiple_of(pin.export.disk().unchecked().folio_bytes());
        let range = start..folio_end.min(end - end % unit_bytes);
        if range.is_empty() { None } else { pin.export.freeze(pin.id, range, Some(waker.clone())) }
    }

    /// Fills `buffer` with the payload from `skip` on, if that needs no wait for a disk.
    pub fn fill_from_cache(&self, skip: usize, buffer: &mut [u8]) -> Result<(), FillError> {
        let fill = std::pin::pin!(self.fill(skip, buffer, Reach::Cache));
        match fill.poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(result) => result,
            Poll::Pending => unreachable!("a read from the cache never waits"),
        }
    }

    /// Returns a part of the payload, for which it may wait.
    pub async fn read_from_disk(&self, part: Range<usize>) -> Result<Vec<u8>, FillError> {
        let mut bytes = vec![0; part.len()];
        self.fill(part.start, &mut bytes, Reach::Disk).await?;
        Ok(bytes)
    }

    async fn fill(
        &self,
        mut skip: usize,
        mut buffer: &mut [u8],
        reach: Reach,
    ) -> Result<(), FillError> {
        for source in &self.sources {
            let len = source.size().saturating_sub(skip).min(buffer.len());
            let part;
            (part, buffer) = buffer.split_at_mut(len);
            match source {
                _ if len == 0 => {}
                Source::Literal(bytes) => part.copy_from_slice(&bytes[skip..skip + len]),
                Source::Pinned { pin, offset, .. } => {
                    let skip = u32::try_from(skip).expect("an offset inside a DLI");
                    pin.fill(offset + skip, part, reach).await?;
                }
            }
            skip = skip.saturating_sub(source.size());
        }
        Ok(())
    }
}

impl<H: Host> Drop for Payload<H> {
    fn drop(&mut self) {
        for pin in &self.own_pins {
            pin.release();
        }
    }
}

impl<H: Host> Source<H> {
    fn size(&self) -> usize {
        match self {
            Self::Literal(bytes) => bytes.len(),
            Self::Pinned { len, .. } => *len,
        }
    }
}
