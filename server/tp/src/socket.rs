//! A client's socket, on Tokio.
//!
//! The redirector may have marked it, so every wait here also watches the mark's session, and recovers the socket
//! when that ends.
//!
//! A zero-copy send leaves a notice in the socket's error queue. The zeros never change, so nobody reads those, and the
//! kernel merges them into one. But every event of the socket then has `EPOLLERR`, from which Tokio concludes for good
//! that writes need not wait. From then on a writer waits for "errors" instead, which now come with every event.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nbd_proto::control::MARK;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::io::Errno;
use rustix::net::SendFlags;
use socket2::SockRef;
use spiral_offsets::StreamOffset;
use spiral_sys::budget::device_of;
use spiral_sys::stamp::Stamp;
use spiral_sys::tcp::{self, Progress};
use spiral_tp_core::{Descriptors, Mark, Part, Socket as _, mark};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use crate::link::{Link, Session};
use crate::parts::DownloadId;
use crate::placeholders::Placeholders;
use crate::{Client, Reason};

/// After all is acknowledged, how long a closing socket waits for the client's own FIN.
const LINGER: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A shorter range is not worth a request that prefetches.
const MIN_PART_BYTES: u64 = 256 << 10;

pub struct Socket {
    pub stream: Arc<TcpStream>,
    pub client: Option<Client>,
    pub mark: Mark<Link>,
    pub send_timeout: Duration,
    pub may_be_lent: bool,
    placeholders: Placeholders,
    /// Whether a notice has come.
    has_notice: AtomicBool,
}

impl Socket {
    pub fn new(stream: TcpStream, client: Option<Client>, send_timeout: Duration) -> Self {
        Self {
            stream: Arc::new(stream),
            client,
            mark: Mark::default(),
            send_timeout,
            may_be_lent: false,
            placeholders: Placeholders::default(),
            has_notice: AtomicBool::new(false),
        }
    }

    pub async fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if self.mark.session().is_none() {
                self.stream.readable().await?;
            } else {
                tokio::select! {
                    biased;
                    ready = self.stream.readable() => ready?,
                    error = self.tend() => return Err(error),
                }
            }
            // A short read has emptied the socket. Saying so saves the call that would find that out.
            let mut got = None;
            let attempt = self.stream.try_io(Interest::READABLE, || {
                let len = *got.insert(rustix::io::read(&self.stream, &mut *buffer)?);
                if (1..buffer.len()).contains(&len) {
                    Err(io::ErrorKind::WouldBlock.into())
                } else {
                    Ok(len)
                }
            });
            match got.ok_or(()).or(attempt) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                result => return result,
            }
        }
    }

    /// Makes one attempt. If the socket is full, waits for room and returns `None`, so that the caller
    /// can check what happened meanwhile.
    pub async fn write(
        &self,
        attempt: impl FnOnce(&Self) -> rustix::io::Result<usize>,
    ) -> io::Result<Option<usize>> {
        tokio::task::coop::consume_budget().await;
        match self.stream.try_io(self.sign_of_room(), || Ok(attempt(self)?)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return result.map(Some),
        }
        // Room comes in large steps, so a slow client is judged by its ACKs instead.
        let mut acked = None;
        loop {
            if let Ok(result) = timeout(self.send_timeout / 2, self.writable()).await {
                return result.map(|()| None);
            }
            let now = Some(self.progress()?.acked);
            if std::mem::replace(&mut acked, now) == now {
                return Err(self.reset_for_stall());
            }
        }
    }

    /// An attempt for [`Self::write`].
    pub fn send_placeholders(&self, count: usize) -> Result<usize, Errno> {
        let zeros = self.client.as_ref().ok_or(Errno::INVAL)?.zeros();
        let session = self.mark.session().ok_or(Errno::NOTCONN)?;
        self.placeholders.write(&self.stream, zeros, &session, count)
    }

    /// As [`Lender::write_returned`](spiral_tp_core::Lender::write_returned).
    pub async fn write_returned(&self, part: &Part) -> io::Result<u32> {
        let attempt = |socket: &Self| match part {
            Part::Head(bytes) => {
                rustix::net::send(&socket.stream, bytes, SendFlags::NOSIGNAL | SendFlags::MORE)
            }
            Part::Placeholders(count) => socket.send_placeholders(*count as usize),
        };
        Ok(self.write(attempt).await?.unwrap_or(0).try_into().expect("it is at most the part"))
    }

    pub fn loan_timeout(&self) -> Option<Duration> {
        self.may_be_lent.then_some(self.send_timeout)
    }

    /// As [`Client::choose`], with the redirector's threshold.
    pub async fn choose(
        &self,
        file: &File,
        metadata: Option<&Metadata>,
        len: u64,
        version: u16,
    ) -> Result<Arc<Session>, Reason> {
        let client = self.client.as_ref().ok_or(Reason::NoRedirector)?;
        let session = client.choose(file, metadata, len, None, version).await?;
        require_handshake(&self.stream).map(|()| session)
    }

    /// Takes note of a request for a range, and returns its download if it may be one part of several.
    pub fn note_part(
        &self,
        file: &File,
        metadata: Option<&Metadata>,
        range: &Range<u64>,
    ) -> Option<DownloadId> {
        let len = range.end - range.start;
        if len < MIN_PART_BYTES {
            return None;
        }
        let stamp = metadata
            .map(Stamp::of)
            .or_else(|| Stamp::peek(file))
            .filter(|stamp| len < stamp.size)?;
        let peer = self.stream.peer_addr().ok()?.ip();
        Some(self.client.as_ref()?.parts().note(peer, stamp, range.clone()))
    }

    /// Has the nodes read a download's next parts, if they are sending on this socket.
    pub fn prefetch(&self, file: &File, download: Option<DownloadId>) {
        if let (Some(client), Some(session), Some(download)) =
            (&self.client, self.mark.session(), download)
        {
            for span in client.parts().take_next(download) {
                session.prefetch(span, self.descriptors(file));
            }
        }
    }

    /// What goes with a request to pin the file for this socket.
    pub fn descriptors<'a>(&'a self, file: &'a File) -> Descriptors<'a> {
        Descriptors { socket: self.stream.as_fd(), file: file.as_fd(), device: device_of(file) }
    }

    /// Looks after a socket that nobody writes to, until that fails. It is safe to cancel.
    pub async fn tend(&self) -> io::Error {
        while let Some(session) = self.mark.session() {
            if self.mark.is_permanent() {
                session.until_ended().await;
            } else {
                let _quiet = timeout(mark::QUIET, session.until_ended()).await;
            }
            if let Err(error) = mark::settle(self).await {
                return error;
            }
        }
        std::future::pending().await
    }

    /// Sends a FIN, and stays until the client has everything. Closing over unread input would reset the
    /// connection, and nobody would be left to reset a marked one if its redirector died.
    pub async fn close(&self) -> io::Result<()> {
        // Once the connection has ended, the redirector can no longer check what the client acknowledged.
        mark::settle(self).await?;
        SockRef::from(&self.stream).shutdown(std::net::Shutdown::Write)?;
        let mut acked = StreamOffset::ZERO;
        let mut moved = Instant::now();
        let mut input_ended = false;
        let mut next_look = moved + POLL_INTERVAL;
        loop {
            if input_ended {
                if self.mark.session().is_none() || !self.is_connected() {
                    return Ok(());
                }
                tokio::time::sleep_until(next_look).await;
            } else if let Ok(len) =
                tokio::time::timeout_at(next_look, self.read(&mut [0; 1024])).await
            {
                input_ended = len? == 0;
                tokio::task::coop::consume_budget().await;
            }
            if Instant::now() < next_look {
                continue;
            }
            mark::recover(self).await?;
            let progress = self.progress()?;
            let now = Instant::now();
            next_look = now + POLL_INTERVAL;
            if std::mem::replace(&mut acked, progress.acked) != progress.acked {
                moved = now;
            } else if acked == progress.written && now - moved >= LINGER {
                return Ok(());
            } else if now - moved >= self.send_timeout.max(LINGER) {
                return Err(self.reset_for_stall());
            }
        }
    }

    fn reset_for_stall(&self) -> io::Error {
        mark::reset(self, io::Error::new(io::ErrorKind::TimedOut, "the client stopped reading"))
    }

    async fn writable(&self) -> io::Result<()> {
        let Some(session) = self.mark.session() else {
            return self.room().await;
        };
        tokio::select! {
            biased;
            ready = self.room() => ready,
            () = session.until_ended() => mark::recover(self).await,
        }
    }

    async fn room(&self) -> io::Result<()> {
        loop {
            let ready = self.stream.ready(self.sign_of_room() | Interest::ERROR).await?;
            if !ready.is_error() || !self.placeholders.may_have_notice() {
                return Ok(());
            }
            self.has_notice.store(true, Relaxed);
            // A write for each notice would cut the runs ever shorter. A real error shows as room, and fails the write.
            if self.stream.try_io(Interest::ERROR, || require_room(&self.stream)).is_ok() {
                return Ok(());
            }
        }
    }

    fn sign_of_room(&self) -> Interest {
        if self.has_notice.load(Relaxed) { Interest::ERROR } else { Interest::WRITABLE }
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.stream.as_fd()
    }
}

impl spiral_tp_core::Socket for Socket {
    type Link = Link;

    fn mark(&self) -> &Mark<Link> {
        &self.mark
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn progress(&self) -> io::Result<Progress> {
        tcp::progress(&self.stream)
    }

    fn is_marked(&self) -> bool {
        SockRef::from(&self.stream).mark().is_ok_and(|mark| mark == MARK)
    }

    fn is_connected(&self) -> bool {
        self.stream.peer_addr().is_ok()
    }

    fn disconnect(&self) {
        // This fails only on a socket that is closed already.
        let _: Result<(), _> = rustix::net::connect_unspec(&self.stream);
    }

    fn session(&self) -> Option<Arc<Session>> {
        self.client.as_ref()?.session()
    }

    fn now(&self) -> std::time::Instant {
        std::time::Instant::now()
    }

    async fn sleep(&self, duration: Duration) {
        tokio::time::sleep(duration).await;
    }
}

/// Fails if the kernel would not wake a writer yet.
fn require_room(stream: &TcpStream) -> io::Result<()> {
    let mut polled = [PollFd::new(stream, PollFlags::OUT)];
    let answer = rustix::event::poll(&mut polled, Some(&Timespec::default()));
    let is_full =
        answer.is_ok() && !polled[0].revents().intersects(PollFlags::OUT | PollFlags::HUP);
    if is_full { Err(io::ErrorKind::WouldBlock.into()) } else { Ok(()) }
}

/// After TCP Fast Open a request can be answered before the handshake ends. Until it does, the kernel does not
/// say where in the stream the next byte will lie.
pub fn require_handshake(stream: &TcpStream) -> Result<(), Reason> {
    if tcp::is_opening(stream) { Err(Reason::Handshaking) } else { Ok(()) }
}
