//! Pins that the redirector keeps until they have a place in a stream.

use std::fs::File;
use std::os::fd::AsFd;
use std::sync::Arc;

use nbd_proto::control::{Reply, Request, Run, Span};
use tokio::net::TcpStream;
use tokio::runtime::Handle;

use crate::session::Session;

/// Dropping it releases the pins, unless it has [ended](Self::end).
pub struct Hold {
    pub session: Arc<Session>,
    pub id: u64,
    runtime: Option<Handle>,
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
        let mut hold = Self { id: session.new_id(), session, runtime: Some(Handle::current()) };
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
    pub fn end(&mut self) {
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
