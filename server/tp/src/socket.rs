//! A client's socket that the redirector may have marked.
//!
//! A marked socket is mute without its redirector: not even an ACK or a FIN gets out. So every wait
//! here also watches the session, and when that ends the socket is recovered or reset.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use nbd_proto::control::{MARK, Reply, Request};
use socket2::SockRef;
use spiral_sys::tcp::{self, Progress};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use crate::session::Session;
use crate::{Client, Reason};

/// How long a marked socket waits for a new redirector, which can unmark it or, unlike this process,
/// repeat a reset until the client has it.
const RECOVERY: Duration = Duration::from_secs(3);
/// After all is acknowledged, how long a closing socket waits for the client's own FIN.
const LINGER: Duration = Duration::from_secs(2);
/// How long a marked socket stays marked with nothing to send.
const QUIET: Duration = Duration::from_millis(250);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Socket {
    pub stream: Arc<TcpStream>,
    pub client: Option<Client>,
    /// The session under which the socket may be marked.
    pub exposure: Option<Arc<Session>>,
    /// Where in the stream the placeholders end that were written so far.
    pub placeholders_end: u64,
    pub send_timeout: Duration,
}

impl Socket {
    pub async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            if self.exposure.is_none() {
                self.stream.readable().await?;
            } else {
                let stream = self.stream.clone();
                tokio::select! {
                    biased;
                    ready = stream.readable() => ready?,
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
        &mut self,
        attempt: impl FnOnce(&Self) -> rustix::io::Result<usize>,
    ) -> io::Result<Option<usize>> {
        tokio::task::coop::consume_budget().await;
        match self.stream.try_io(Interest::WRITABLE, || Ok(attempt(self)?)) {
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
                return Err(self.abort(io::ErrorKind::TimedOut, "the client stopped reading"));
            }
        }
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

    pub fn progress(&self) -> io::Result<Progress> {
        tcp::progress(&self.stream)
    }

    pub fn is_marked(&self) -> bool {
        SockRef::from(&self.stream).mark().is_ok_and(|mark| mark == MARK)
    }

    /// Gives an idle socket back to the kernel's own path, if all its placeholders are acknowledged.
    pub async fn settle(&mut self) -> io::Result<()> {
        if let Some(session) = self.exposure.clone()
            && self.progress()?.acked >= self.placeholders_end
            && self.unmark(&session).await
        {
            self.exposure = None;
        }
        self.recover_if_stranded().await
    }

    /// Looks after a socket that nobody writes to, until that fails. It is safe to cancel.
    pub async fn tend(&mut self) -> io::Error {
        while let Some(session) = self.exposure.clone() {
            let _quiet = timeout(QUIET, session.until_ended()).await;
            if let Err(error) = self.settle().await {
                return error;
            }
        }
        std::future::pending().await
    }

    /// Once this returns, no grant of an ended session may be used: the socket may be unmarked.
    pub async fn recover_if_stranded(&mut self) -> io::Result<()> {
        if !self.exposure.as_ref().is_some_and(|session| session.has_ended()) {
            return Ok(());
        }
        let deadline = Instant::now() + RECOVERY;
        while self.is_marked() {
            if let Some(session) = self.client.as_ref().and_then(Client::session)
                && self.unmark(&session).await
            {
                break;
            }
            if Instant::now() >= deadline || !self.is_connected() {
                return Err(self.abort(
                    io::ErrorKind::ConnectionAborted,
                    "the redirector went away in mid-transfer",
                ));
            }
            sleep(POLL_INTERVAL).await;
        }
        self.exposure = None;
        Ok(())
    }

    /// Sends a FIN, and stays until the client has everything. Closing over unread input would reset the
    /// connection, and nobody would be left to reset a marked one if its redirector died.
    pub async fn close(&mut self) -> io::Result<()> {
        // Once the connection has ended, the redirector can no longer check what the client acknowledged.
        self.settle().await?;
        SockRef::from(&self.stream).shutdown(std::net::Shutdown::Write)?;
        let (mut acked, mut moved, mut input_ended) = (0, Instant::now(), false);
        let mut next_look = moved + POLL_INTERVAL;
        loop {
            if input_ended {
                if self.exposure.is_none() || !self.is_connected() {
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
            self.recover_if_stranded().await?;
            let (progress, now) = (self.progress()?, Instant::now());
            next_look = now + POLL_INTERVAL;
            if std::mem::replace(&mut acked, progress.acked) != progress.acked {
                moved = now;
            } else if acked == progress.written && now - moved >= LINGER {
                return Ok(());
            } else if now - moved >= self.send_timeout.max(LINGER) {
                return Err(self.abort(io::ErrorKind::TimedOut, "the client stopped reading"));
            }
        }
    }

    /// Resets the connection at once, whoever else holds its descriptor, and returns the error to report.
    pub fn abort(&mut self, kind: io::ErrorKind, why: &'static str) -> io::Error {
        // This fails only on a socket that is closed already.
        let _: Result<(), _> = rustix::net::connect_unspec(&self.stream);
        self.exposure = None;
        io::Error::new(kind, why)
    }

    fn is_connected(&self) -> bool {
        self.stream.peer_addr().is_ok()
    }

    async fn unmark(&self, session: &Session) -> bool {
        let request = Request::Unmark { placeholders_end: self.placeholders_end };
        session.ask(request, &[self.stream.as_fd()]).await.await == Ok(Reply::Done)
    }

    async fn writable(&mut self) -> io::Result<()> {
        let Some(session) = &self.exposure else {
            return self.stream.writable().await;
        };
        tokio::select! {
            biased;
            ready = self.stream.writable() => ready,
            () = session.until_ended() => self.recover_if_stranded().await,
        }
    }
}

/// After TCP Fast Open a request can be answered before the handshake ends. Until it does, the kernel does not
/// say where in the stream the next byte will lie.
pub fn require_handshake(stream: &TcpStream) -> Result<(), Reason> {
    if tcp::is_opening(stream) { Err(Reason::Handshaking) } else { Ok(()) }
}
