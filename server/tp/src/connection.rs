//! Sends replies: chooses the way for each file range, asks the redirector, and writes placeholders.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::control::{MAX_WINDOW_BYTES, Reply, Request, Run, Window};
use rustix::fs::sendfile;
use spiral_sys::zeros;
use tokio::net::TcpStream;

use crate::ordinary::Cause;
use crate::session::{Answer, Session};
use crate::socket::Socket;
use crate::{Client, Reason};

/// A window is what one request pins. It doubles while the client takes it faster than
/// [`WINDOW_TIME`] and halves otherwise, so that a slow client holds little of a node's memory.
const FIRST_WINDOW_BYTES: u32 = 1 << 20;
const MIN_WINDOW_BYTES: u32 = 256 << 10;
const WINDOW_TIME: Duration = Duration::from_millis(250);

/// A part of a reply.
#[derive(Clone, Debug)]
pub enum Piece {
    /// Bytes that the application made.
    Literal(Bytes),
    /// A range of a file that is open for reading.
    File {
        /// The file. Its position is neither used nor changed.
        file: Arc<File>,
        /// Where the range starts.
        offset: u64,
        /// How long it is.
        len: u64,
    },
}

/// What one [`Connection::send`] has written to the socket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sent {
    /// All bytes, literals included.
    pub bytes: u64,
    /// Those of them that the nodes fill in.
    pub third_party: u64,
    /// Why file bytes went the ordinary way, if any did. Of several reasons, the first.
    pub ordinary: Option<Reason>,
}

impl Sent {
    pub(crate) fn note(&mut self, reason: Reason) {
        // Nothing goes any way on a connection that has ended.
        if reason != Reason::Closed {
            self.ordinary.get_or_insert(reason);
        }
    }
}

/// An accepted TCP connection that can send third-party.
pub struct Connection {
    pub(crate) socket: Socket,
    pub(crate) sent: Sent,
    /// Bytes that wait to go out with the next write.
    pub(crate) gathered: Vec<u8>,
    /// When a snapshot last went third-party.
    pub(crate) placed: Instant,
    pub(crate) window_bytes: u32,
    /// Set during a send. If it stays set, the redirector may expect placeholders that never came.
    pub(crate) unfinished: bool,
    /// Whether the redirector may have granted placeholders for the latest reply.
    pub(crate) has_grant: bool,
}

impl Connection {
    /// With no `client`, everything is sent the ordinary way. A peer that takes nothing for
    /// `send_timeout` is reset.
    pub fn new(stream: TcpStream, client: Option<Client>, send_timeout: Duration) -> Self {
        let stream = Arc::new(stream);
        let socket = Socket { stream, client, exposure: None, placeholders_end: 0, send_timeout };
        Self {
            socket,
            sent: Sent::default(),
            gathered: Vec::new(),
            placed: Instant::now(),
            window_bytes: FIRST_WINDOW_BYTES,
            unfinished: false,
            has_grant: false,
        }
    }

    /// Reads from the peer; 0 is the end of its stream. It is safe to cancel.
    pub async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.socket.read(buffer).await
    }

    /// Writes a reply. A file that ends before its range does gives `UnexpectedEof`. After an error, or if
    /// the future is dropped, nothing more can be sent: [close](Self::close) the connection.
    pub async fn send(&mut self, pieces: &[Piece]) -> io::Result<()> {
        self.send_knowing(pieces, None).await
    }

    /// The same for a reply whose ranges are all of one file. Its `metadata`, if just read, spares most replies
    /// a system call, which matters for small files.
    pub async fn send_knowing(
        &mut self,
        pieces: &[Piece],
        metadata: Option<&Metadata>,
    ) -> io::Result<()> {
        self.begin()?;
        for piece in pieces {
            match piece {
                Piece::Literal(bytes) => self.send_literal(bytes).await?,
                Piece::File { file, offset, len } => {
                    self.send_file(file, metadata, file_range(*offset, *len)?).await?
                }
            }
            self.limit_gathered().await?;
        }
        self.finish().await
    }

    /// What the latest [`send`](Self::send) wrote, also if it failed.
    pub fn sent(&self) -> Sent {
        self.sent
    }

    /// After a failed [`send`](Self::send), takes the reply back if none of it has left. If this returns true,
    /// another can be sent in its place.
    pub fn retract(&mut self) -> bool {
        let is_unsent = self.sent.bytes == 0 && !self.has_grant;
        if is_unsent {
            self.gathered.clear();
            self.unfinished = false;
        }
        is_unsent
    }

    /// Ends the connection once the peer has all that was sent. Prefer this to dropping it: if the
    /// redirector dies while a dropped connection drains, the peer waits until a new one starts.
    pub async fn close(mut self) {
        // An error means that the connection is over already.
        drop(self.socket.close().await);
    }

    pub(crate) fn begin(&mut self) -> io::Result<()> {
        self.sent = Sent::default();
        if std::mem::replace(&mut self.unfinished, true) {
            return Err(io::Error::new(
                io::ErrorKind::BrokenPipe,
                "an earlier reply was left unfinished",
            ));
        }
        self.has_grant = false;
        Ok(())
    }

    pub(crate) async fn finish(&mut self) -> io::Result<()> {
        self.flush(false).await?;
        self.unfinished = false;
        Ok(())
    }

    async fn send_file(
        &mut self,
        file: &Arc<File>,
        metadata: Option<&Metadata>,
        mut range: Range<u64>,
    ) -> io::Result<()> {
        let len = range.end - range.start;
        while !range.is_empty() {
            self.socket.recover_if_stranded().await?;
            match self.socket.choose(file, metadata, len, 1).await {
                Ok(session) => self.send_third_party(&session, file, &mut range).await?,
                Err(reason) => {
                    // A long range looks for a redirector again after each window.
                    let window = if reason == Reason::Handshaking {
                        MIN_WINDOW_BYTES
                    } else {
                        MAX_WINDOW_BYTES
                    };
                    let end = range.end.min(range.start + u64::from(window));
                    self.socket.settle().await?;
                    self.send_ordinary(file, range.start..end, Cause::own(reason)).await?;
                    range.start = end;
                }
            }
        }
        Ok(())
    }

    /// Sends from the start of `range`, and advances it, until it is empty or the session ends. Each
    /// window is pinned, and read ahead by its node, while the one before it is written.
    async fn send_third_party(
        &mut self,
        session: &Arc<Session>,
        file: &Arc<File>,
        range: &mut Range<u64>,
    ) -> io::Result<()> {
        // A socket that an earlier session marked is recovered first.
        if self.socket.exposure.as_ref().is_some_and(|exposure| !Arc::ptr_eq(exposure, session)) {
            return Ok(());
        }
        self.socket.exposure = Some(session.clone());
        let mut stream_offset = self.socket.progress()?.written + self.gathered.len() as u64;
        let mut next = None;
        while !range.is_empty() {
            let (asked, answer) = match next.take() {
                Some(ahead) => ahead,
                None => self.ask(session, file, stream_offset, range.clone(), false).await,
            };
            let runs = match answer.await {
                _ if session.has_ended() => return Ok(()),
                Ok(Reply::Granted { runs }) => runs,
                Ok(Reply::Done) if asked.ahead => continue,
                _ => vec![Run { len: asked.len, ordinary: Some(Reason::Busy) }],
            };
            let granted: u64 = runs.iter().map(|run| u64::from(run.len)).sum();
            if granted > asked.len.into()
                || runs.iter().any(|run| run.ordinary.is_none()) && !self.socket.is_marked()
            {
                return Err(self.socket.abort(
                    io::ErrorKind::InvalidData,
                    "the redirector's grant does not fit the socket",
                ));
            }
            self.has_grant |= self.sent.bytes > 0 || runs.iter().any(|run| run.ordinary.is_none());
            if self.has_grant && range.start + granted < range.end {
                next = Some(
                    self.ask(
                        session,
                        file,
                        stream_offset + granted,
                        range.start + granted..range.end,
                        true,
                    )
                    .await,
                );
            }
            let started = Instant::now();
            for run in runs {
                let len = u64::from(run.len);
                let written = match run.ordinary {
                    Some(reason) => self
                        .send_ordinary(
                            file,
                            range.start..range.start + len,
                            Cause::told(reason, session),
                        )
                        .await
                        .map(|()| len)?,
                    None => self.write_placeholders(session, stream_offset, len).await?,
                };
                range.start += written;
                stream_offset += written;
                if written < len {
                    return Ok(());
                }
            }
            self.flush(!range.is_empty()).await?;
            self.resize_window(started.elapsed());
        }
        Ok(())
    }

    pub(crate) fn resize_window(&mut self, last_took: Duration) {
        let resized =
            if last_took < WINDOW_TIME { self.window_bytes * 2 } else { self.window_bytes / 2 };
        self.window_bytes = resized.clamp(MIN_WINDOW_BYTES, MAX_WINDOW_BYTES);
    }

    async fn ask(
        &self,
        session: &Session,
        file: &File,
        stream_offset: u64,
        range: Range<u64>,
        ahead: bool,
    ) -> (Window, Answer) {
        let len = u32::try_from(range.end - range.start).unwrap_or(u32::MAX).min(self.window_bytes);
        let window = Window { stream_offset, file_offset: range.start, len, ahead };
        (
            window,
            session.ask(Request::Read(window), &[self.socket.stream.as_fd(), file.as_fd()]).await,
        )
    }

    /// Returns how many were written, which is fewer than `len` only if the session ended.
    pub(crate) async fn write_placeholders(
        &mut self,
        session: &Session,
        stream_offset: u64,
        len: u64,
    ) -> io::Result<u64> {
        // Short ordinary runs before these placeholders may still be gathered.
        self.flush(true).await?;
        let mut done = 0;
        while done < len && !session.has_ended() {
            let count = usize::try_from(len - done).unwrap_or(usize::MAX).min(zeros::LEN);
            let attempt = |socket: &Socket| {
                let zeros = socket.client.as_ref().ok_or(rustix::io::Errno::INVAL)?.zeros();
                sendfile(&socket.stream, zeros, Some(&mut 0), count)
            };
            if let Some(written) = self.socket.write(attempt).await? {
                done += written as u64;
                self.socket.placeholders_end = stream_offset + done;
                self.sent.bytes += written as u64;
                self.sent.third_party += written as u64;
            }
        }
        Ok(done)
    }
}

pub(crate) fn file_range(offset: u64, len: u64) -> io::Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|end| *end < 1 << 62);
    Ok(offset..end.ok_or(io::ErrorKind::InvalidInput)?)
}
