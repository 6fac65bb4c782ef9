//! For protocols with many requests in flight: take each reply's range first, and send it later.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Bytes, BytesMut};
use nbd_proto::control::{AHEAD_VERSION, HOLD_VERSION, MAX_WINDOW_BYTES, Request, Run, Span};
use spiral_sys::budget::{self, Budget};
use spiral_sys::file::{read_cached_steadily, read_up_to};
use tokio::net::TcpStream;

use crate::ahead::{Ahead, Share};
use crate::hold::{Hold, Placed};
use crate::session::Session;
use crate::socket::require_handshake;
use crate::{Client, Connection, Reason};

/// A socket that goes on sending loses its mark after this long without placeholders.
const KEEP_MARK: Duration = Duration::from_millis(500);

/// The other end of a [`Connection`], for tasks that run beside the one that sends.
#[derive(Clone)]
pub struct Peer {
    stream: Arc<TcpStream>,
    client: Option<Client>,
    ahead: Arc<Ahead>,
}

/// A range of a file as it was at one time: pinned on its nodes, or copied into memory.
pub struct Snapshot {
    file: Arc<File>,
    offset: u64,
    stretches: Vec<Stretch>,
    hold: Option<Pins>,
    ordinary: Option<Reason>,
}

enum Stretch {
    Copied(Vec<u8>),
    Pinned(u32),
}

enum Pins {
    Own(Hold),
    /// With the length.
    Shared(Share, u32),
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
        let (mut runs, hold) = self.hold(&file, Span { offset, len }, threshold).await;
        // A very fragmented range is granted in part.
        if let rest @ 1.. = len - runs.iter().map(|run| run.len).sum::<u32>() {
            runs.push(Run { len: rest, ordinary: Some(Reason::Busy) });
        }
        let ordinary = runs.iter().find_map(|run| run.ordinary);
        let (mut stretches, mut at) = (Vec::new(), offset);
        for run in &runs {
            let stretch = match run.ordinary {
                None => Stretch::Pinned(run.len),
                Some(_) => Stretch::Copied(copy(&file, at, run.len).await?),
            };
            // The file shrank. A hold is placed whole, so one with pins past this point is of no use.
            if stretch.len() < run.len as usize && hold.is_some() {
                let stretches = vec![Stretch::Copied(copy(&file, offset, len).await?)];
                return Ok(Snapshot { file, offset, stretches, hold: None, ordinary });
            }
            at += stretch.len() as u64;
            stretches.push(stretch);
        }
        Ok(Snapshot { file, offset, stretches, hold, ordinary })
    }

    /// The runs cover no more than the span.
    async fn hold(&self, file: &Arc<File>, span: Span, threshold: u64) -> (Vec<Run>, Option<Pins>) {
        let ordinary = |reason| (vec![Run { len: span.len, ordinary: Some(reason) }], None);
        let Some(client) = self.client.as_ref().filter(|_| span.is_valid()) else {
            return ordinary(Reason::NoRedirector);
        };
        let chosen =
            client.choose(file, None, span.len.into(), Some(threshold), HOLD_VERSION).await;
        let reason = match chosen
            .and_then(|session| require_handshake(&self.stream).map(|()| session))
        {
            Ok(session) => {
                if session.version >= AHEAD_VERSION
                    && let Some(share) = self.ahead.read(&session, &self.stream, file, span).await
                {
                    return (
                        vec![Run { len: span.len, ordinary: None }],
                        Some(Pins::Shared(share, span.len)),
                    );
                }
                match Hold::ask(session, Request::Hold, span, &self.stream, file).await {
                    Some((runs, hold)) => return (runs, hold.map(Pins::Own)),
                    None => Reason::NoRedirector,
                }
            }
            Err(reason) => reason,
        };
        client.count(reason, span.len.into());
        ordinary(reason)
    }
}

impl Snapshot {
    /// How many bytes it sends.
    pub fn size(&self) -> usize {
        self.stretches.iter().map(Stretch::len).sum()
    }
}

impl Stretch {
    fn len(&self) -> usize {
        match self {
            Self::Copied(bytes) => bytes.len(),
            Self::Pinned(len) => *len as usize,
        }
    }
}

impl Connection {
    /// The connection stays open until this and all its clones are dropped too.
    pub fn peer(&self) -> Peer {
        Peer {
            stream: self.socket.stream.clone(),
            client: self.socket.client.clone(),
            ahead: Arc::default(),
        }
    }

    /// As [`send`](Self::send). A snapshot whose pins were lost meanwhile is read from its file again.
    pub async fn send_parts(&mut self, parts: impl IntoIterator<Item = Part>) -> io::Result<()> {
        self.begin()?;
        if self.placed.elapsed() > KEEP_MARK {
            self.socket.settle().await?;
        }
        // This reply may have cut short the recovery in `idle`, and a new redirector resets what it does not know.
        self.socket.recover_if_stranded().await?;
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
        let Snapshot { file, mut offset, stretches, hold, ordinary } = snapshot;
        ordinary.into_iter().for_each(|reason| self.sent.note(reason));
        let mut placed = match hold {
            Some(hold) => self.place_pins(hold).await?,
            None => None,
        };
        for stretch in stretches {
            let len = stretch.len() as u64;
            let written = match (&stretch, &placed) {
                (Stretch::Copied(bytes), _) => self.send_literal(bytes).await.map(|()| len)?,
                (Stretch::Pinned(_), Some((session, at))) => {
                    self.write_placeholders(session, *at, len).await?
                }
                (Stretch::Pinned(_), None) => 0,
            };
            if written < len {
                self.socket.recover_if_stranded().await?;
                self.send_copy(&file, offset + written..offset + len).await?;
            }
            offset += len;
            placed = placed.map(|(session, at)| (session, at + len));
        }
        budget::close(file);
        Ok(())
    }

    /// Returns the session and where in the stream the snapshot begins, if its pins are to be used.
    async fn place_pins(&mut self, pins: Pins) -> io::Result<Option<(Arc<Session>, u64)>> {
        let (Hold { session, id, .. }, part) = match &pins {
            Pins::Own(hold) => (hold, None),
            Pins::Shared(share, len) => (share.hold(), Some((share.skip, *len))),
        };
        let (session, hold) = (session.clone(), *id);
        let request = |stream_offset| match part {
            Some((skip, len)) => Request::PlacePart { hold, stream_offset, skip, len },
            None => Request::Place { hold, stream_offset },
        };
        let ending = if let Pins::Own(hold) = pins { Some(hold) } else { None };
        let reason = match self.place(&session, request, ending).await? {
            Placed::At(stream_offset) => return Ok(Some((session, stream_offset))),
            Placed::Declined(reason) => reason,
            Placed::Unanswered => Reason::NoRedirector,
        };
        self.sent.note(reason);
        Ok(None)
    }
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
