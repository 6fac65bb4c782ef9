//! Lends a range's windows to their node, for as long as the redirector agrees.
//!
//! The socket is given none of a loan's bytes, so the sender keeps a list of them until they are acknowledged. If the loan
//! is taken back, it writes what is left of that list: the literals as they were, and placeholders for the rest.

use std::collections::VecDeque;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use nbd_proto::control::{Lend, LoanNews, LoanState, MAX_LENT_HEAD_BYTES, Reply, Request, Run};
use nbd_proto::record;

use crate::hold::{Hold, total_len};
use crate::output::LinkOf;
use crate::range::Sending;
use crate::{Session, Socket, Source, mark, placing};

/// A loan's next window is lent while the last is sent, so none is held ahead. Holds are most of what a loan costs the
/// server, so each window after the first is this many times as long instead.
const WINDOW_SCALE: u32 = 2;
/// A longer window that is not lent is read anew. If its flow had no base, all of the hold would go the ordinary way.
const MAX_KEPT_BYTES: u32 = 1 << 20;

/// A source whose connection may be lent.
pub trait Lender: Source {
    /// How long a client may take nothing of a loan. It is `None` if the connection is not to be lent.
    fn loan_timeout(&self) -> Option<Duration>;

    /// The bytes that are gathered.
    fn head(&self) -> &[u8];

    /// The head and these runs are lent, so it forgets the one. Over TLS it passes over the numbers of the others' records.
    fn note_lent(&mut self, runs: &[Run]) -> io::Result<()>;

    /// Comes before the request that lends a range's last window, which lasts until the client has it.
    fn note_last_window(&mut self) {}

    /// Counts lent bytes that the client has, or that have been written to the socket after all.
    fn count_sent(&mut self, head_bytes: u64, file_bytes: u64);

    /// As [`Output::write_placeholders`](crate::Output::write_placeholders), ahead of all that is gathered, and with no
    /// change to any count or number.
    async fn write_returned(&mut self, part: &Part) -> io::Result<u32>;
}

/// A piece of a loan.
pub enum Part {
    Head(Bytes),
    /// So many placeholders.
    Placeholders(u32),
}

/// What is lent and not known to be acknowledged.
#[derive(Default)]
struct Loan {
    parts: VecDeque<Part>,
    /// How much has been taken off the start of the first.
    skipped: u32,
    /// How much has been taken off the start of all.
    done_bytes: u64,
}

impl<S: Lender> Sending<'_, S> {
    /// Lends as much of the range as it can. When this returns, no loan is open.
    pub async fn lend(
        &mut self,
        session: &Arc<Session<LinkOf<S>>>,
        send_timeout: Duration,
    ) -> io::Result<()> {
        let mut loan = Loan::default();
        let mut is_open = false;
        while let Some(news) = self.lend_window(session, &mut loan, is_open, send_timeout).await? {
            is_open = self.take_news(session, &mut loan, news).await?;
            if !is_open {
                return Ok(());
            }
        }
        let is_long = |hold: &Arc<Hold<_>>| hold.span.len > MAX_KEPT_BYTES;
        if !self.source.is_sealed()
            && !self.source.socket().mark().is_permanent()
            && self.windows.queue.front().is_some_and(is_long)
        {
            self.windows.clear();
        }
        while is_open {
            let reply = session.call(&Request::EndLoan, &[self.source.socket().as_fd()]).await;
            let Some(Reply::Loan(news)) = reply else { return Err(self.lose_loan()) };
            is_open = self.take_news(session, &mut loan, news).await?;
        }
        Ok(())
    }

    /// Offers the next window. Returns `None` if that is left to another way.
    async fn lend_window(
        &mut self,
        session: &Arc<Session<LinkOf<S>>>,
        loan: &mut Loan,
        is_open: bool,
        send_timeout: Duration,
    ) -> io::Result<Option<LoanNews>> {
        let hold = match self.find_window(session).await {
            Some(hold) => hold,
            None => {
                let scale = if is_open { WINDOW_SCALE } else { 1 };
                self.ask_for_window(session, scale).await
            }
        };
        let runs =
            hold.runs().await.ok().filter(|runs| runs.iter().all(|run| run.ordinary.is_none()));
        let Some(runs) = runs else { return Ok(None) };
        let end = hold.span.offset + total_len(runs);
        self.windows.size.enter(hold.span.len, self.source.socket().now());
        let sealing = self.source.prepare(runs)?;
        let socket = self.source.socket();
        if self.source.head().len() > MAX_LENT_HEAD_BYTES
            || !socket.mark().allow(session, socket.now())
        {
            return Ok(None);
        }
        let head = Bytes::copy_from_slice(self.source.head());
        let lend = Lend {
            hold: hold.id,
            stream_offset: socket.progress()?.written,
            head: head.clone(),
            sealing,
            is_last: end == self.range.end,
            send_timeout,
        };
        let Some(news) = self.offer(&hold, lend, is_open).await? else { return Ok(None) };

        self.source.note_lent(runs)?;
        let stream_len =
            |run: &Run| if self.source.is_sealed() { record::sealed_len(run.len) } else { run.len };
        loan.parts.extend((!head.is_empty()).then_some(Part::Head(head)));
        loan.parts.extend(runs.iter().map(|run| Part::Placeholders(stream_len(run))));
        self.range.start = end;
        self.windows.queue.pop_front();
        self.windows.size.leave(self.source.socket().now());
        Ok(Some(news))
    }

    async fn offer(
        &mut self,
        hold: &Hold<LinkOf<S>>,
        lend: Lend,
        is_open: bool,
    ) -> io::Result<Option<LoanNews>> {
        if lend.is_last {
            self.source.note_last_window();
        }
        let socket = self.source.socket();
        let stream_offset = lend.stream_offset;
        let descriptor = (!is_open).then(|| socket.as_fd());
        match hold.session.call(&Request::Lend(lend), descriptor.as_slice()).await {
            Some(Reply::Loan(news)) => {
                hold.note_spent();
                // Like a placeholder, no byte before a loan can be resent through a redirector that does not know of it.
                socket.mark().note_written(stream_offset);
                socket.mark().note_lent(0);
                Ok(Some(news))
            }
            Some(Reply::NotLent) if is_open => Ok(None),
            Some(Reply::NotLent) => {
                socket.mark().note_nothing_owed();
                Ok(None)
            }
            _ => Err(self.lose_loan()),
        }
    }

    /// Returns whether the loan is still open.
    async fn take_news(
        &mut self,
        session: &Session<LinkOf<S>>,
        loan: &mut Loan,
        news: LoanNews,
    ) -> io::Result<bool> {
        let is_possible = loan.skip(news.acked_bytes.saturating_sub(loan.done_bytes), self.source);
        let socket = self.source.socket();
        let (kind, why) = match news.state {
            LoanState::Reset => {
                (io::ErrorKind::ConnectionReset, "the connection was reset during a loan")
            }
            LoanState::TimedOut => (io::ErrorKind::TimedOut, "the client stopped reading"),
            _ if !is_possible || news.acked_bytes != loan.done_bytes => {
                return Err(placing::reset_for_misfit(socket));
            }
            LoanState::Open => return Ok(true),
            LoanState::Returned => {
                socket.mark().note_lent(news.acked_bytes);
                return self.write_rest(session, loan).await.map(|()| false);
            }
        };
        Err(mark::reset(socket, io::Error::new(kind, why)))
    }

    async fn write_rest(
        &mut self,
        session: &Session<LinkOf<S>>,
        loan: &mut Loan,
    ) -> io::Result<()> {
        let mut end = if loan.parts.is_empty() {
            Default::default()
        } else {
            self.source.socket().progress()?.written
        };
        while let Some(part) = loan.parts.front() {
            if session.has_ended() {
                return Err(self.lose_loan());
            }
            let written = self.source.write_returned(part).await?;
            end += u64::from(written);
            if let (Part::Placeholders(_), 1..) = (part, written) {
                self.source.socket().mark().note_written(end);
            }
            loan.skip(written.into(), self.source);
        }
        self.source.socket().mark().note_nothing_owed();
        Ok(())
    }

    /// Nobody knows how much the client has, so nothing can follow.
    fn lose_loan(&self) -> io::Error {
        let why = "the redirector went away during a loan";
        mark::reset(self.source.socket(), io::Error::new(io::ErrorKind::ConnectionAborted, why))
    }
}

impl Loan {
    /// Takes `len` bytes off its start, and has them counted. Returns whether it had that many.
    fn skip(&mut self, mut len: u64, source: &mut impl Lender) -> bool {
        while len > 0 {
            let Some(part) = self.parts.front_mut() else { return false };
            let (step, left) = match part {
                Part::Head(bytes) => {
                    let step = bytes
                        .split_to(bytes.len().min(len.try_into().unwrap_or(usize::MAX)))
                        .len() as u64;
                    source.count_sent(step, 0);
                    (step, bytes.len() as u64)
                }
                Part::Placeholders(count) => {
                    let step = u32::try_from(len).map_or(*count, |len| len.min(*count));
                    let file_offset = |offset: u32| {
                        if source.is_sealed() {
                            record::plaintext_len(offset.into())
                        } else {
                            offset.into()
                        }
                    };
                    let file_bytes = file_offset(self.skipped + step) - file_offset(self.skipped);
                    source.count_sent(0, file_bytes);
                    self.skipped += step;
                    *count -= step;
                    (step.into(), (*count).into())
                }
            };
            len -= step;
            self.done_bytes += step;
            if left == 0 {
                self.parts.pop_front();
                self.skipped = 0;
            }
        }
        true
    }
}
