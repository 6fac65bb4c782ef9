//! Sends a range of a file, window by window. Each is pinned, and read ahead by its nodes, while the one before it
//! is written.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use nbd_proto::control::{self, AHEAD_VERSION, MAX_WINDOW_BYTES, Reply, Request, Run, Span};
use nbd_proto::reason::Reason;
use spiral_offsets::FileOffset;

use crate::hold::{Hold, Kind, has_placeholders, run_from, total_len};
use crate::output::LinkOf;
use crate::placing::{self, Granted, Placement};
use crate::windows::MIN_WINDOW_BYTES;
use crate::{Cause, Counting, Descriptors, Lender, Output, Session, Socket, Windows, mark};

/// An output whose file the sender may have pinned.
pub trait Source: Output {
    /// The session to send under, or why there is none. It is asked again after each ordinary window.
    async fn choose(&mut self) -> Result<Arc<Session<<Self::Socket as Socket>::Link>>, Reason>;

    fn descriptors(&self) -> Descriptors<'_>;

    /// Whether the file's bytes go out as TLS records.
    fn is_sealed(&self) -> bool {
        false
    }

    fn max_window_bytes(&self) -> u32 {
        MAX_WINDOW_BYTES
    }

    /// Fails if the socket is full and must not be waited for.
    fn require_room(&self) -> io::Result<()> {
        Ok(())
    }
}

/// Each change of sender costs a round trip and a slow start. So after a loan has ended early, the longest window goes
/// another way before the next is offered, and then twice as much each time, up to this many.
const MAX_LOAN_PAUSE_WINDOWS: u64 = 16;

/// Sends all of `range` to a socket that is not shared. Only the size of `windows` outlasts it.
pub async fn send_range<S: Lender>(
    source: &mut S,
    windows: &mut Windows<LinkOf<S>>,
    range: Range<FileOffset>,
) -> io::Result<()> {
    // If this future is dropped, so are the holds.
    let mut own = std::mem::take(windows);
    let mut sending = Sending { source, windows: &mut own, limit: range.end, range };
    let outcome = sending.lend_or_run().await;
    own.clear();
    *windows = own;
    outcome
}

impl<S: Lender> Sending<'_, S> {
    async fn lend_or_run(&mut self) -> io::Result<()> {
        let Some(send_timeout) = self.source.loan_timeout() else { return self.run().await };
        let window_bytes = u64::from(self.source.max_window_bytes());
        let mut pause_bytes = window_bytes;
        // A loan that begins in the midst of a range must have as much to gain.
        let mut least_bytes = 0;
        while !self.range.is_empty() {
            let threshold =
                self.source.socket().session().map_or(u64::MAX, |session| session.loan_threshold());
            if self.range.end - self.range.start >= threshold.max(least_bytes) {
                mark::recover(self.source.socket()).await?;
                if let Ok(session) = self.source.choose().await {
                    // Its state is large, and most connections never have one.
                    Box::pin(self.lend(&session, send_timeout)).await?;
                }
            }
            self.run_to(self.range.start + pause_bytes).await?;
            least_bytes = window_bytes;
            pause_bytes = (2 * pause_bytes).min(MAX_LOAN_PAUSE_WINDOWS * window_bytes);
        }
        Ok(())
    }
}

/// A range on its way.
pub(crate) struct Sending<'a, S: Source> {
    pub source: &'a mut S,
    pub windows: &'a mut Windows<LinkOf<S>>,
    /// What is left of it.
    pub range: Range<FileOffset>,
    /// How far into the file windows may be pinned.
    pub limit: FileOffset,
}

/// Whether the socket took all that it was offered.
type TookAll = bool;

impl<S: Source> Sending<'_, S> {
    /// Stops early only after an error, or where a shared socket takes less than it is offered.
    pub async fn run(&mut self) -> io::Result<()> {
        self.run_to(self.range.end).await
    }

    /// The same, but it also stops after the window that reaches `goal`.
    async fn run_to(&mut self, goal: FileOffset) -> io::Result<()> {
        let mut chosen: Option<Arc<Session<LinkOf<S>>>> = None;
        while self.range.start < self.range.end.min(goal) {
            mark::recover(self.source.socket()).await?;
            self.source.require_room()?;
            let choice = match chosen.take().filter(|session| !session.has_ended()) {
                Some(session) => Ok(session),
                None => self.source.choose().await,
            };
            let took_all = match choice {
                Ok(session) => self.send_window(chosen.insert(session)).await?,
                // The handshake ends within a round trip.
                Err(reason @ Reason::Handshaking) => {
                    self.send_unasked(MIN_WINDOW_BYTES, reason).await?
                }
                Err(reason) => self.send_unasked(MAX_WINDOW_BYTES, reason).await?,
            };
            if !took_all {
                break;
            }
        }
        Ok(())
    }

    /// Sends up to `max_bytes` the ordinary way, for a reason that is not the redirector's.
    async fn send_unasked(&mut self, max_bytes: u32, reason: Reason) -> io::Result<TookAll> {
        let len = self.span(self.range.start..self.range.end, max_bytes).len;
        self.windows.clear();
        mark::settle(self.source.socket()).await?;
        self.source.prepare(&[Run { len, ordinary: Some(reason) }])?;
        self.write_ordinary(len, Cause::own(reason)).await
    }

    /// Sends the window in which the range begins. To a shared socket, it sends one run of it.
    async fn send_window(&mut self, session: &Arc<Session<LinkOf<S>>>) -> io::Result<TookAll> {
        let is_shared = self.source.socket().is_shared();
        let hold = match self.find_window(session).await {
            Some(hold) => hold,
            None if !is_shared && !self.source.is_sealed() => return self.read(session).await,
            None => self.ask_for_window(session, 1).await,
        };
        let runs = match hold.runs().await {
            Ok(runs) => runs,
            Err(reason) => return self.send_unasked(hold.span.len, reason).await,
        };
        let end = hold.span.offset + total_len(runs);
        self.windows.size.enter(hold.span.len, self.source.socket().now());
        if !has_placeholders(runs) {
            mark::settle(self.source.socket()).await?;
        } else if self.windows.queue.len() == 1 {
            self.hold_ahead(session, end);
        }
        let took_all = if is_shared {
            self.send_run(&hold, runs).await?
        } else {
            self.send_whole(&hold, runs).await.map(|()| true)?
        };
        if self.range.start == end {
            self.windows.queue.pop_front();
            self.windows.size.leave(self.source.socket().now());
        }
        Ok(took_all)
    }

    /// The window is `scale` times the usual size.
    pub async fn ask_for_window(
        &mut self,
        session: &Arc<Session<LinkOf<S>>>,
        scale: u32,
    ) -> Arc<Hold<LinkOf<S>>> {
        let span = self.next_span(session, self.range.start, scale);
        let now = self.source.socket().now();
        let hold =
            Arc::new(Hold::ask(session, self.kind(), span, self.source.descriptors(), now).await);
        self.windows.queue.push_back(hold.clone());
        hold
    }

    /// Returns the window that has the range's first byte, and drops those before it.
    pub async fn find_window(
        &mut self,
        session: &Arc<Session<LinkOf<S>>>,
    ) -> Option<Arc<Hold<LinkOf<S>>>> {
        while let Some(hold) = self.windows.queue.front().cloned() {
            if Arc::ptr_eq(&hold.session, session)
                && hold.range().contains(&self.range.start)
                && let Ok(runs) = hold.runs().await
                && let Some(run) = run_from(runs, self.range.start - hold.span.offset)
                && !(hold.is_ahead && !has_placeholders(runs) && run.ordinary.is_some_and(may_pass))
            {
                return Some(hold);
            }
            self.windows.queue.pop_front();
        }
        None
    }

    /// Pins and places a window in one round trip, which is the quickest way for one that was not held ahead.
    async fn read(&mut self, session: &Arc<Session<LinkOf<S>>>) -> io::Result<TookAll> {
        let span = self.next_span(session, self.range.start, 1);
        let stream_offset = placing::position(self.source)?;
        let socket = self.source.socket();
        if !socket.mark().allow(session, socket.now()) {
            return Ok(true);
        }
        let request = Request::Read(control::Read { stream_offset, span, ahead: false });
        let (runs, counting) = match session.call_to_pin(&request, self.source.descriptors()).await
        {
            Some(Reply::Granted { runs }) => (runs, Counting::under(session.version)),
            _ if session.has_ended() => (Vec::new(), Counting::Later),
            _ => (vec![Run { len: span.len, ordinary: Some(Reason::Busy) }], Counting::Later),
        };
        let socket = self.source.socket();
        let has_pins = has_placeholders(&runs);
        if total_len(&runs) > span.len.into() || has_pins && !socket.is_marked() {
            return Err(placing::reset_for_misfit(socket));
        }
        self.windows.size.enter(span.len, socket.now());
        if has_pins {
            self.hold_ahead(session, span.offset + total_len(&runs));
        } else {
            socket.mark().note_nothing_owed();
        }
        let placed = Ok(stream_offset);
        let granted = Granted { session, runs: &runs, counting, placed, is_sealed: false };
        placing::write_runs(self.source, granted, &mut self.range).await?;
        self.windows.size.leave(self.source.socket().now());
        Ok(true)
    }

    async fn send_whole(&mut self, hold: &Hold<LinkOf<S>>, runs: &[Run]) -> io::Result<()> {
        let sealing = self.source.prepare(runs)?;
        let is_sealed = sealing.is_some();
        let placed = if has_placeholders(runs) {
            placing::place(self.source, hold, sealing.map_or(Placement::Whole, Placement::Sealed))
                .await?
        } else {
            Err(Cause::own(Reason::Other))
        };
        let granted =
            Granted { session: &hold.session, runs, counting: hold.counting(), placed, is_sealed };
        placing::write_runs(self.source, granted, &mut self.range).await
    }

    /// A shared socket may stop anywhere, so only what is about to be written is placed.
    async fn send_run(&mut self, hold: &Hold<LinkOf<S>>, runs: &[Run]) -> io::Result<TookAll> {
        let skip = self.range.start - hold.span.offset;
        let run = run_from(runs, skip).expect("the window has the range's first byte");
        let skip = u32::try_from(skip).expect("it lies inside the window");
        let len = self.span(self.range.clone(), run.len).len;
        if let Some(reason) = run.ordinary {
            return self.write_ordinary(len, Cause { reason, counting: hold.counting() }).await;
        }
        match placing::place(self.source, hold, Placement::Part { skip, len }).await? {
            Ok(start) => {
                let written = placing::write_and_trim(self.source, hold, start, len).await?;
                self.range.start += u64::from(written);
                Ok(written == len)
            }
            Err(cause) => {
                self.windows.clear();
                self.write_ordinary(len, cause).await
            }
        }
    }

    async fn write_ordinary(&mut self, len: u32, cause: Cause) -> io::Result<TookAll> {
        let end = self.range.start + u64::from(len);
        self.range.start += self.source.write_ordinary(self.range.start..end, cause).await?;
        Ok(self.range.start == end)
    }

    fn hold_ahead(&mut self, session: &Arc<Session<LinkOf<S>>>, start: FileOffset) {
        if start < self.limit && session.version >= AHEAD_VERSION {
            let now = self.source.socket().now();
            let with = self.source.descriptors();
            let hold =
                Hold::ask_ahead(session, self.kind(), self.next_span(session, start, 1), with, now);
            self.windows.queue.extend(hold.map(Arc::new));
        }
    }

    fn kind(&self) -> Kind {
        if self.source.is_sealed() { Kind::Records } else { Kind::Window }
    }

    fn next_span(&self, session: &Session<LinkOf<S>>, start: FileOffset, scale: u32) -> Span {
        let size = self.windows.size;
        // A shared socket's windows may outlast its calls, and must then be used within their lifetime.
        let bytes = if self.source.socket().is_shared() {
            size.bytes()
        } else {
            let bytes = scale * size.ample_bytes(session.budget.left_bytes());
            // A lent range costs the server little but its holds, so a short rest is not left to another.
            let is_last = self.limit - start < 2 * u64::from(bytes)
                && session.loan_threshold() <= self.limit - self.range.start;
            if is_last { 2 * bytes } else { bytes }
        };
        self.span(start..self.limit, bytes)
    }

    /// The start of a range, as far as one window may reach.
    fn span(&self, range: Range<FileOffset>, max_bytes: u32) -> Span {
        let len = u32::try_from(range.end - range.start).unwrap_or(u32::MAX);
        Span { offset: range.start, len: len.min(max_bytes).min(self.source.max_window_bytes()) }
    }
}

/// Whether an obstacle to a window that was asked for ahead may be gone by the time that it is needed.
fn may_pass(reason: Reason) -> bool {
    matches!(reason, Reason::FileChanging | Reason::NoSequenceBase | Reason::Busy)
}
