//! For protocols with many requests in flight: take each reply's range first, and send it later.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::sync::Arc;
use std::time::Instant;

use bytes::{Bytes, BytesMut};
use nbd_proto::control::{HOLD_VERSION, MAX_WINDOW_BYTES, Span};
use spiral_offsets::FileOffset;
use spiral_sys::budget::{self, Budget};
use spiral_sys::file::{read_cached_steadily, read_up_to};
use spiral_sys::stamp::Stamp;
use spiral_tp_core::{Cause, Descriptors, Grant, LIFETIME, Output, Read, Readers, mark};
use tokio::net::TcpStream;

use crate::link::Link;
use crate::socket::{Socket, require_handshake};
use crate::{Client, Connection, Reason};

/// The other end of a [`Connection`], for tasks that run beside the one that sends.
#[derive(Clone)]
pub struct Peer {
    stream: Arc<TcpStream>,
    client: Option<Client>,
    readers: Arc<Readers<Link>>,
}

/// A range of a file as it was at one time: pinned on its nodes, or copied into memory.
pub struct Snapshot {
    file: Arc<File>,
    offset: u64,
    size: usize,
    /// Without one, all of it is copied.
    grant: Option<Grant<Link>>,
    /// The runs that are not pinned, each with its offset in the file.
    copies: VecDeque<(u64, Vec<u8>)>,
    ordinary: Option<Reason>,
}

/// A snapshot, as the sender sees it.
struct Outgoing<'a> {
    connection: &'a mut Connection,
    file: &'a Arc<File>,
    copies: VecDeque<(u64, Vec<u8>)>,
}

/// A part of a reply whose ranges are taken already.
#[non_exhaustive]
pub enum Part {
    /// Bytes that the application made.
    Literal(Bytes),
    /// It must come from the [`Peer`] of the connection that sends it.
    Snapshot(Snapshot),
}

impl Peer {
    /// Appends what the peer has sent; 0 is the end of its stream. It is safe to cancel.
    pub async fn read(&self, buffer: &mut BytesMut) -> io::Result<usize> {
        loop {
            self.stream.readable().await?;
            match self.stream.try_read_buf(buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
    }

    /// Takes `len` bytes, at most 16 MiB, or fewer if the file ends first. A range under `threshold` is
    /// copied, unless the file's [`Policy`](crate::Policy) says otherwise. Ranges that follow each other
    /// in a file that has not changed lately are pinned ahead, for up to a second.
    pub async fn snapshot(
        &self,
        file: Arc<File>,
        offset: u64,
        len: u32,
        threshold: u64,
    ) -> io::Result<Snapshot> {
        if len > MAX_WINDOW_BYTES {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "a snapshot is at most 16 MiB",
            ));
        }
        let granted = self.hold(&file, Span { offset: FileOffset(offset), len }, threshold).await;
        let ordinary = match &granted {
            Ok(grant) => grant.runs.iter().find_map(|run| run.ordinary),
            Err(reason) => Some(*reason),
        };
        if let Some(grant) = granted.ok().filter(Grant::has_pins)
            && let Some(copies) = copy_unpinned(&file, offset, &grant).await?
        {
            let size = len as usize;
            return Ok(Snapshot { file, offset, size, grant: Some(grant), copies, ordinary });
        }
        let bytes = copy(&file, offset, len).await?;
        let size = bytes.len();
        Ok(Snapshot { file, offset, size, grant: None, copies: [(offset, bytes)].into(), ordinary })
    }

    /// After an error, the span is counted as going the ordinary way.
    async fn hold(&self, file: &File, span: Span, threshold: u64) -> Result<Grant<Link>, Reason> {
        let client =
            self.client.as_ref().filter(|_| span.is_valid()).ok_or(Reason::NoRedirector)?;
        let take = async {
            let metadata = file.metadata().map_err(|_| Reason::IoError)?;
            let stamp = Some(Stamp::of(&metadata)).filter(Stamp::is_settled);
            let len = span.len.into();
            let session =
                client.choose(file, Some(&metadata), len, Some(threshold), HOLD_VERSION).await?;
            require_handshake(&self.stream)?;
            let descriptors = Descriptors {
                socket: self.stream.as_fd(),
                file: file.as_fd(),
                device: metadata.dev(),
            };
            let read = Read { session: &session, descriptors, span, stamp, now: Instant::now() };
            self.readers.take(read, || self.expire_later()).await
        };
        take.await.inspect_err(|reason| client.count(*reason, span.len.into()))
    }

    fn expire_later(&self) {
        let readers = Arc::downgrade(&self.readers);
        tokio::spawn(async move {
            tokio::time::sleep(LIFETIME).await;
            if let Some(readers) = readers.upgrade() {
                readers.expire(Instant::now());
            }
        });
    }
}

impl Snapshot {
    /// How many bytes it sends.
    pub fn size(&self) -> usize {
        self.size
    }
}

impl Connection {
    /// The connection stays open until this and all its clones are dropped too.
    pub fn peer(&self) -> Peer {
        Peer {
            stream: self.socket.stream.clone(),
            client: self.socket.client.clone(),
            readers: Arc::new(Readers::new(MAX_WINDOW_BYTES)),
        }
    }

    /// As [`send`](Self::send). A snapshot whose pins were lost meanwhile is read from its file again.
    pub async fn send_parts(&mut self, parts: impl IntoIterator<Item = Part>) -> io::Result<()> {
        self.begin()?;
        // This also finishes a recovery in `idle` that this reply has cut short.
        mark::settle_if_quiet(&self.socket).await?;
        for part in parts {
            match part {
                Part::Literal(bytes) => self.send_literal(&bytes).await?,
                Part::Snapshot(snapshot) => self.send_snapshot(snapshot).await?,
            }
            self.limit_gathered().await?;
        }
        self.finish().await
    }

    /// Wait on this between sends, if a [`Peer`] does the reading. It returns only if the connection
    /// broke because the redirector died, and is safe to cancel.
    pub async fn idle(&mut self) -> io::Error {
        self.socket.tend().await
    }

    async fn send_snapshot(&mut self, snapshot: Snapshot) -> io::Result<()> {
        let Snapshot { file, offset, grant, copies, ordinary, .. } = snapshot;
        if let Some(reason) = ordinary {
            self.sent.note(reason);
        }
        match grant {
            Some(grant) => {
                grant
                    .send(
                        &mut Outgoing { connection: self, file: &file, copies },
                        FileOffset(offset),
                    )
                    .await?
            }
            None => {
                for (_, bytes) in copies {
                    self.send_literal(&bytes).await?;
                }
            }
        }
        budget::close(file);
        Ok(())
    }
}

impl Output for Outgoing<'_> {
    type Socket = Socket;

    fn socket(&self) -> &Socket {
        &self.connection.socket
    }

    fn gathered(&self) -> u64 {
        self.connection.gathered.len() as u64
    }

    async fn begin_placeholders(&mut self, len: u32) -> io::Result<u32> {
        self.connection.flush(true).await.map(|()| len)
    }

    async fn write_placeholders(&mut self, count: u32) -> io::Result<u32> {
        self.connection.write_placeholders(count).await
    }

    async fn write_ordinary(&mut self, range: Range<FileOffset>, cause: Cause) -> io::Result<u64> {
        let range = FileOffset::numbers(range);
        if let Some((_, bytes)) = self.copies.pop_front_if(|(offset, _)| *offset == range.start) {
            self.connection.send_literal(&bytes).await?;
        } else {
            // These bytes were pinned, and the pins are gone.
            self.connection.sent.note(cause.reason);
            self.connection.count(cause, &range, &range);
            self.connection.send_copy(self.file, range.clone()).await?;
        }
        Ok(range.end - range.start)
    }
}

/// Copies the runs that are not pinned. Returns `None` if the file has shrunk: a hold is placed whole, so one with pins
/// past the file's end is of no use.
async fn copy_unpinned(
    file: &Arc<File>,
    mut offset: u64,
    grant: &Grant<Link>,
) -> io::Result<Option<VecDeque<(u64, Vec<u8>)>>> {
    let mut copies = VecDeque::new();
    for run in &grant.runs {
        if run.ordinary.is_some() {
            let bytes = copy(file, offset, run.len).await?;
            if bytes.len() < run.len as usize {
                return Ok(None);
            }
            copies.push_back((offset, bytes));
        }
        offset += u64::from(run.len);
    }
    Ok(Some(copies))
}

/// Reads `len` bytes, or as many as the file has.
async fn copy(file: &Arc<File>, offset: u64, len: u32) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; len as usize];
    if read_cached_steadily(file, &mut bytes, offset) {
        return Ok(bytes);
    }
    let file = file.clone();
    Budget::of(&file).run(move || read_up_to(&file, offset, len as usize)).await
}
