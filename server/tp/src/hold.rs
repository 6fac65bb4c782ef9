//! Pins that the redirector keeps until they have a place in a stream.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Instant;

use nbd_proto::control::{AHEAD_VERSION, Reply, Request, Run, Span};
use tokio::net::TcpStream;
use tokio::runtime::Handle;

use crate::session::Session;
use crate::{Connection, Reason};

/// Dropping it releases the pins, unless it has [ended](Self::end).
pub struct Hold {
    pub session: Arc<Session>,
    pub id: u64,
    runtime: Option<Handle>,
}

/// What came of asking for a hold's place.
pub enum Placed {
    /// Its runs are to be written from this offset in the stream on.
    At(u64),
    Declined(Reason),
    /// The session ended, before or after the redirector acted.
    Unanswered,
}

impl Connection {
    /// Asks for a place behind all that is written or gathered. The request ends the hold in `ending`.
    pub(crate) async fn place(
        &mut self,
        session: &Arc<Session>,
        request: impl FnOnce(u64) -> Request,
        ending: Option<Hold>,
    ) -> io::Result<Placed> {
        self.socket.recover_if_stranded().await?;
        let exposure = self.socket.exposure.as_ref();
        if session.has_ended() || exposure.is_some_and(|exposure| !Arc::ptr_eq(exposure, session)) {
            return Ok(Placed::Declined(Reason::NoRedirector));
        }
        (self.socket.exposure, self.placed) = (Some(session.clone()), Instant::now());
        self.has_grant = true;
        let stream_offset = self.socket.progress()?.written + self.gathered.len() as u64;
        let needs_socket = session.version < AHEAD_VERSION || !self.socket.is_marked();
        let socket = needs_socket.then(|| self.socket.stream.as_fd());
        let answer = session.ask(request(stream_offset), socket.as_slice()).await;
        ending.into_iter().for_each(Hold::end);
        match answer.await {
            Ok(Reply::Done) if self.socket.is_marked() => Ok(Placed::At(stream_offset)),
            Ok(Reply::Done) => Err(self.socket.abort(
                io::ErrorKind::InvalidData,
                "the redirector's grant does not fit the socket",
            )),
            Ok(Reply::Declined(reason)) => Ok(Placed::Declined(reason)),
            _ => Ok(Placed::Unanswered),
        }
    }
}

impl Hold {
    /// Returns runs that cover no more than the span, and a hold if any is placeholders.
    pub async fn ask(
        session: Arc<Session>,
        request: fn(Span) -> Request,
        span: Span,
        stream: &TcpStream,
        file: &File,
    ) -> Option<(Vec<Run>, Option<Self>)> {
        let hold = Self { id: session.new_id(), session, runtime: Some(Handle::current()) };
        let asked =
            hold.session.ask_as(hold.id, request(span), &[stream.as_fd(), file.as_fd()]).await;
        let Ok(Reply::Granted { runs }) = asked.await else { return None };
        if runs.iter().map(|run| u64::from(run.len)).sum::<u64>() > span.len.into() {
            return None;
        }
        if runs.iter().all(|run| run.ordinary.is_some()) {
            hold.end();
            return Some((runs, None));
        }
        Some((runs, Some(hold)))
    }

    /// The redirector no longer has it.
    fn end(mut self) {
        self.runtime = None;
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            let (session, hold) = (self.session.clone(), self.id);
            runtime.spawn(async move { drop(session.ask(Request::Drop { hold }, &[]).await) });
        }
    }
}
