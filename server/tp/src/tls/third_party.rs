//! Lends record numbers to the nodes, and writes placeholders for their ciphertext.
//!
//! From the moment that a seal is asked for, a node may use its numbers. Only the redirector's word that it
//! declined gives them back. If the placeholders cannot all be written, the server must not fill in for them,
//! since the file may have changed: the connection is reset.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nbd_proto::control::{Request, Run, Span};
use nbd_proto::record;

use super::TlsConnection;
use crate::Reason;
use crate::hold::{Hold, Placed};
use crate::ordinary::Cause;
use crate::session::Session;

impl TlsConnection {
    /// Sends from the start of `range`, and advances it, until it is empty or the session ends. Each window is
    /// pinned while the one before it is written, and gets its key and numbers only in its turn.
    pub(super) async fn send_third_party(
        &mut self,
        session: &Arc<Session>,
        file: &Arc<File>,
        range: &mut Range<u64>,
    ) -> io::Result<()> {
        let stream = self.wire.socket.stream.clone();
        let ask = async |span: Span| match span.len {
            0 => None,
            _ => Hold::ask(session.clone(), Request::HoldRecords, span, &stream, file).await,
        };
        let mut span = self.next_span(range);
        let mut granted = ask(span).await;
        while !range.is_empty() && !session.has_ended() {
            let (runs, hold) = granted
                .unwrap_or((vec![Run { len: span.len, ordinary: Some(Reason::Busy) }], None));
            let start = range.start;
            range.start += runs.iter().map(|run| u64::from(run.len)).sum::<u64>();
            span = self.next_span(range);
            let took;
            (took, granted) =
                tokio::try_join!(self.send_window(session, file, start, runs, hold), async {
                    Ok(ask(span).await)
                })?;
            self.wire.resize_window(took);
        }
        Ok(())
    }

    fn next_span(&self, range: &Range<u64>) -> Span {
        Span { offset: range.start, len: self.first_window(range, self.wire.window_bytes) }
    }

    /// Returns how long it took.
    async fn send_window(
        &mut self,
        session: &Arc<Session>,
        file: &Arc<File>,
        mut offset: u64,
        runs: Vec<Run>,
        hold: Option<Hold>,
    ) -> io::Result<Duration> {
        let started = Instant::now();
        // Otherwise what waits may share a record with the window's first bytes, and can still be taken back.
        if hold.is_some() {
            self.end_record()?;
        }
        self.make_room(runs.iter().map(|run| record::count(run.len)).sum())?;
        let placed = match hold {
            Some(hold) => self.ask_to_seal(session, hold).await?,
            // Then no run is placeholders.
            None => self.wire.socket.settle().await.map(|()| Err(Reason::Other))?,
        };
        let queued_before = self.queued();
        for run in runs {
            let range = offset..offset + u64::from(run.len);
            offset = range.end;
            match (run.ordinary, placed) {
                (Some(reason), _) | (None, Err(reason)) => {
                    self.send_ordinary(file, range, Cause::told(reason, session)).await?
                }
                (None, Ok(stream_offset)) => {
                    self.end_record()?;
                    self.write_placeholders(
                        session,
                        stream_offset + (self.queued() - queued_before),
                        run.len,
                    )
                    .await?;
                }
            }
        }
        Ok(started.elapsed())
    }

    /// Returns where in the stream the hold's records begin, or why the server is to make them.
    async fn ask_to_seal(
        &mut self,
        session: &Arc<Session>,
        hold: Hold,
    ) -> io::Result<Result<u64, Reason>> {
        let (id, sealing) = (hold.id, self.layer.records()?.sealing());
        let request = |stream_offset| Request::Seal { hold: id, stream_offset, sealing };
        match self.wire.place(session, request, Some(hold)).await? {
            Placed::At(stream_offset) => Ok(Ok(stream_offset)),
            Placed::Declined(reason) => Ok(Err(reason)),
            Placed::Unanswered => Err(self.give_up().await),
        }
    }

    async fn write_placeholders(
        &mut self,
        session: &Session,
        stream_offset: u64,
        len: u32,
    ) -> io::Result<()> {
        self.layer.records()?.lend(len);
        let (sealed_len, before) = (record::sealed_len(len).into(), self.wire.sent.third_party);
        let result = self.wire.write_placeholders(session, stream_offset, sealed_len).await;
        let written = self.wire.sent.third_party - before;
        let plaintext = record::plaintext_len(written);
        self.sent.bytes += plaintext;
        self.sent.third_party += plaintext;
        if result? < sealed_len { Err(self.give_up().await) } else { Ok(()) }
    }

    /// All that this reply has written or gathered.
    fn queued(&self) -> u64 {
        self.wire.sent.bytes + self.wire.gathered.len() as u64
    }

    /// The reset gets out only if the socket's mark is off, or a new redirector passes it on.
    async fn give_up(&mut self) -> io::Error {
        self.wire.socket.recover_if_stranded().await.err().unwrap_or_else(|| {
            let why = "the redirector went away with records that only the nodes may seal";
            self.wire.socket.abort(io::ErrorKind::ConnectionAborted, why)
        })
    }
}
