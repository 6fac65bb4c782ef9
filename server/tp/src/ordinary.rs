//! The ordinary way: the server itself writes literals and file bytes.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use rustix::fs::sendfile;
use rustix::net::SendFlags;
use spiral_sys::file::{prefetch, read_cached, seems_cached};
use tokio::task::spawn_blocking;

use crate::{Connection, Reason};

/// Pieces up to this size are gathered into one write.
const GATHER_BYTES: usize = 16 << 10;
/// How much of a range is brought into memory at a time.
const PREFETCH_BYTES: u64 = 2 << 20;
const COPY_BYTES: usize = 64 << 10;

impl Connection {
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
        range: Range<u64>,
        reason: Reason,
    ) -> io::Result<()> {
        self.sent.ordinary.get_or_insert(reason);
        if self.gather(file, &range, GATHER_BYTES) {
            return Ok(());
        }
        // `sendfile` queues the file's own pages, so a later write or truncation changes what is sent or
        // resent. What stands in for a third-party transfer is copied, and keeps its bytes as a pin would.
        let by_choice = matches!(
            reason,
            Reason::NoRedirector
                | Reason::BelowThreshold
                | Reason::AttributeOff
                | Reason::NotAttached
        );
        let mut start = range.start;
        while start < range.end {
            let step = start..range.end.min(start + PREFETCH_BYTES);
            // A cold read would stall every connection on this thread.
            if !seems_cached(file, start, step.end - start) {
                let (file, len) = (file.clone(), step.end - start);
                spawn_blocking(move || prefetch(&file, start, len)).await??;
            }
            start = step.end;
            if by_choice {
                self.send_pages(file, step).await?
            } else {
                self.send_copy(file, step).await?
            }
        }
        Ok(())
    }

    async fn send_pages(
        &mut self,
        file: &File,
        Range { mut start, end }: Range<u64>,
    ) -> io::Result<()> {
        self.flush(true).await?;
        while let count @ 1.. = usize::try_from(end - start).unwrap_or(usize::MAX) {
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
        for start in range.clone().step_by(COPY_BYTES) {
            self.flush(true).await?;
            let part = start..range.end.min(start + COPY_BYTES as u64);
            if !self.gather(file, &part, COPY_BYTES) {
                let (file, mut bytes) = (
                    file.clone(),
                    vec![0; usize::try_from(part.end - start).unwrap_or(COPY_BYTES)],
                );
                let read =
                    spawn_blocking(move || file.read_exact_at(&mut bytes, start).map(|()| bytes))
                        .await?;
                self.gathered = read.map_err(|error| {
                    if error.kind() == io::ErrorKind::UnexpectedEof { shrank() } else { error }
                })?;
            }
        }
        Ok(())
    }

    /// Adds a range of at most `limit` bytes to the next write, if it is in memory.
    fn gather(&mut self, file: &File, range: &Range<u64>, limit: usize) -> bool {
        let Some(len) = usize::try_from(range.end - range.start).ok().filter(|len| *len <= limit)
        else {
            return false;
        };
        let at = self.gathered.len();
        self.gathered.resize(at + len, 0);
        let cached = read_cached(file, &mut self.gathered[at..], range.start);
        self.gathered.truncate(if cached { at + len } else { at });
        cached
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

fn shrank() -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, "the file shrank while it was sent")
}
