//! Sends replies over plain TCP: gathers their literals, and has the sender send their ranges.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use nbd_proto::control::Run;
use spiral_offsets::FileOffset;
use spiral_tp_core::{Cause, Descriptors, Lender, Output, Part, Source, Windows};
use tokio::net::TcpStream;

use crate::link::{Link, Session};
use crate::parts::DownloadId;
use crate::socket::Socket;
use crate::{Client, Reason};

/// The oldest redirector can do what a plain range needs.
const FIRST_VERSION: u16 = 1;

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
    pub(crate) windows: Windows<Link>,
    /// It is set during a send. If it stays set, the redirector may expect placeholders that never came.
    pub(crate) unfinished: bool,
}

/// One range of a reply, as the sender sees it.
struct Outgoing<'a> {
    connection: &'a mut Connection,
    file: &'a Arc<File>,
    metadata: Option<&'a Metadata>,
    len: u64,
    download: Option<DownloadId>,
}

impl Connection {
    /// With no `client`, everything is sent the ordinary way. A peer that takes nothing for
    /// `send_timeout` is reset.
    pub fn new(stream: TcpStream, client: Option<Client>, send_timeout: Duration) -> Self {
        let socket = Socket::new(stream, client, send_timeout);
        Self {
            socket,
            sent: Sent::default(),
            gathered: Vec::new(),
            windows: Windows::default(),
            unfinished: false,
        }
    }

    /// Lets a node that borrows send this connection's long ranges with a TCP of its own, which costs the server far less.
    /// [`send`](Self::send) then returns only when the peer has such a range, so this suits protocols that answer one request
    /// at a time. The socket gets a filter.
    pub fn allow_loans(&mut self) {
        self.socket.may_be_lent = true;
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
        let is_unsent = self.sent.bytes == 0 && !self.socket.mark.owes_placeholders();
        if is_unsent {
            self.gathered.clear();
            self.unfinished = false;
        }
        is_unsent
    }

    /// Ends the connection once the peer has all that was sent. Prefer this to dropping it: if the
    /// redirector dies while a dropped connection drains, the peer waits until a new one starts.
    pub async fn close(self) {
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
        range: Range<u64>,
    ) -> io::Result<()> {
        let download = self.socket.note_part(file, metadata, &range);
        let mut windows = std::mem::take(&mut self.windows);
        let mut outgoing =
            Outgoing { connection: self, file, metadata, len: range.end - range.start, download };
        let outcome =
            spiral_tp_core::send_range(&mut outgoing, &mut windows, FileOffset::range(range)).await;
        self.windows = windows;
        outcome.map(|()| self.socket.prefetch(file, download))
    }

    /// As [`Output::write_placeholders`].
    pub(crate) async fn write_placeholders(&mut self, count: u32) -> io::Result<u32> {
        let attempt = |socket: &Socket| socket.send_placeholders(count as usize);
        let written = self.socket.write(attempt).await?.unwrap_or(0);
        self.sent.bytes += written as u64;
        self.sent.third_party += written as u64;
        Ok(written.try_into().expect("it is at most the count"))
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
        let len = range.end - range.start;
        self.connection.send_ordinary(self.file, self.metadata, range, cause).await?;
        self.connection.limit_gathered().await.map(|()| len)
    }
}

impl Source for Outgoing<'_> {
    async fn choose(&mut self) -> Result<Arc<Session>, Reason> {
        self.connection.socket.choose(self.file, self.metadata, self.len, FIRST_VERSION).await
    }

    fn descriptors(&self) -> Descriptors<'_> {
        self.connection.socket.descriptors(self.file)
    }
}

impl Lender for Outgoing<'_> {
    fn loan_timeout(&self) -> Option<Duration> {
        self.socket().loan_timeout()
    }

    fn head(&self) -> &[u8] {
        &self.connection.gathered
    }

    fn note_lent(&mut self, _: &[Run]) -> io::Result<()> {
        self.connection.gathered = Vec::new();
        Ok(())
    }

    fn note_last_window(&mut self) {
        self.socket().prefetch(self.file, self.download);
    }

    fn count_sent(&mut self, head_bytes: u64, file_bytes: u64) {
        self.connection.sent.bytes += head_bytes + file_bytes;
        self.connection.sent.third_party += file_bytes;
    }

    async fn write_returned(&mut self, part: &Part) -> io::Result<u32> {
        self.socket().write_returned(part).await
    }
}

pub(crate) fn file_range(offset: u64, len: u64) -> io::Result<Range<u64>> {
    let end = offset.checked_add(len).filter(|end| *end < 1 << 62);
    Ok(offset..end.ok_or(io::ErrorKind::InvalidInput)?)
}
