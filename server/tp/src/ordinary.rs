//! The ordinary way: the server itself writes literals and file bytes.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::sendfile;
use rustix::net::SendFlags;
use spiral_sys::budget::Budget;
use spiral_sys::file::{
    prefetch, read_cached_since, read_cached_steadily, read_up_to, seems_prefetched,
};
use spiral_tp_core::Cause;

use crate::{Connection, Reason};

/// Pieces up to this size are gathered into one write.
const GATHER_BYTES: usize = 16 << 10;
/// How much of a range is brought into memory at a time.
pub(crate) const PREFETCH_BYTES: usize = 2 << 20;
pub(crate) const COPY_BYTES: usize = 64 << 10;
/// Bytes are counted this many at a time, just before they are written.
const COUNT_BYTES: usize = 512 << 10;
/// Pages that were in memory this recently are taken to be there still.
const RESIDENT_FOR: Duration = Duration::from_millis(20);

impl Connection {
    /// Counts a `part` of `range` that is about to be written.
    pub(crate) fn count(&self, cause: Cause, part: &Range<u64>, range: &Range<u64>) {
        if let Some(client) = &self.socket.client {
            client.count_part(cause, part, range);
        }
    }

    pub(crate) async fn send_literal(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() <= GATHER_BYTES {
            self.gathered.extend_from_slice(bytes);
            return Ok(());
        }
        self.flush(true).await?;
        self.write_literal(bytes, false).await
    }

    pub(crate) async fn limit_gathered(&mut self) -> io::Result<()> {
        if self.gathered.len() > 4 * GATHER_BYTES { self.flush(false).await } else { Ok(()) }
    }

    pub(crate) async fn send_ordinary(
        &mut self,
        file: &Arc<File>,
        metadata: Option<&Metadata>,
        range: Range<u64>,
        cause: Cause,
    ) -> io::Result<()> {
        self.sent.note(cause.reason);
        if range.end - range.start <= GATHER_BYTES as u64
            && append_cached(file, metadata, &range, &mut self.gathered)
        {
            self.count(cause, &range, &range);
            return Ok(());
        }
        // `sendfile` queues the file's own pages, so a later write or truncation changes what is sent or
        // resent. What stands in for a third-party transfer is copied, and keeps its bytes as a pin would.
        let by_choice = matches!(
            cause.reason,
            Reason::NoRedirector
                | Reason::BelowThreshold
                | Reason::AttributeOff
                | Reason::NotAttached
        );
        for step in steps(range.clone(), PREFETCH_BYTES) {
            bring_in(file, &step).await?;
            let mut resident_at = Instant::now();
            for part in steps(step.clone(), COUNT_BYTES) {
                self.count(cause, &part, &range);
                if by_choice {
                    self.send_pages(file, part, step.end, &mut resident_at).await?
                } else {
                    self.send_copy(file, part).await?
                }
            }
        }
        Ok(())
    }

    /// Sends a part of a step, all of which was in memory `resident_at` that time. While a slow client keeps its
    /// sender waiting the kernel may evict the rest, and `sendfile` would then wait for the volume.
    async fn send_pages(
        &mut self,
        file: &Arc<File>,
        Range { mut start, end }: Range<u64>,
        step_end: u64,
        resident_at: &mut Instant,
    ) -> io::Result<()> {
        self.flush(true).await?;
        while let count @ 1.. = usize::try_from(end - start).unwrap_or(usize::MAX) {
            if resident_at.elapsed() > RESIDENT_FOR {
                bring_in(file, &(start..step_end)).await?;
                *resident_at = Instant::now();
            }
            match self
                .socket
                .write(|socket| sendfile(&socket.stream, file, Some(&mut start), count))
                .await?
            {
                Some(0) => return Err(shrank()),
                written => self.sent.bytes += written.unwrap_or(0) as u64,
            }
        }
        Ok(())
    }

    pub(crate) async fn send_copy(
        &mut self,
        file: &Arc<File>,
        range: Range<u64>,
    ) -> io::Result<()> {
        for part in steps(range, COPY_BYTES) {
            self.flush(true).await?;
            append(file, part, &mut self.gathered).await?;
        }
        Ok(())
    }

    pub(crate) async fn flush(&mut self, more: bool) -> io::Result<()> {
        let gathered = std::mem::take(&mut self.gathered);
        self.write_literal(&gathered, more).await
    }

    async fn write_literal(&mut self, mut bytes: &[u8], more: bool) -> io::Result<()> {
        let flags = SendFlags::NOSIGNAL | if more { SendFlags::MORE } else { SendFlags::empty() };
        while !bytes.is_empty() {
            let written = self
                .socket
                .write(|socket| rustix::net::send(&socket.stream, bytes, flags))
                .await?
                .unwrap_or(0);
            bytes = &bytes[written..];
            self.sent.bytes += written as u64;
        }
        Ok(())
    }
}

pub(crate) fn steps(range: Range<u64>, len: usize) -> impl Iterator<Item = Range<u64>> {
    range.clone().step_by(len).map(move |start| start..range.end.min(start + len as u64))
}

/// A cold read would stall every connection on this thread.
pub(crate) async fn bring_in(file: &Arc<File>, range: &Range<u64>) -> io::Result<()> {
    let start = range.start;
    let len = range.end - range.start;
    if seems_prefetched(file, start, len) {
        return Ok(());
    }
    let reader = file.clone();
    Budget::of(file).run(move || prefetch(&reader, start, len)).await
}

/// Appends a range of at most [`COPY_BYTES`].
pub(crate) async fn append(
    file: &Arc<File>,
    range: Range<u64>,
    out: &mut Vec<u8>,
) -> io::Result<()> {
    if append_cached(file, None, &range, out) {
        return Ok(());
    }
    let file = file.clone();
    let len = short_len(&range);
    let bytes = Budget::of(&file).run(move || read_up_to(&file, range.start, len)).await?;
    if bytes.len() < len {
        return Err(shrank());
    }
    out.extend(bytes);
    Ok(())
}

/// The same if it is in memory. Returns whether it was.
fn append_cached(
    file: &File,
    metadata: Option<&Metadata>,
    range: &Range<u64>,
    out: &mut Vec<u8>,
) -> bool {
    let at = out.len();
    out.resize(at + short_len(range), 0);
    let cached = match metadata {
        Some(before) => read_cached_since(file, before, &mut out[at..], range.start),
        None => read_cached_steadily(file, &mut out[at..], range.start),
    };
    if !cached {
        out.truncate(at);
    }
    cached
}

fn short_len(range: &Range<u64>) -> usize {
    (range.end - range.start).try_into().expect("a range that is copied at once")
}

fn shrank() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the file shrank while it was sent")
}
