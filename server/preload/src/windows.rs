//! The pinned windows of one socket: the one that is being sent, and the next.
//!
//! A window outlasts its call only while the file's stamp proves it current. `server/tp/src/ahead.rs` says why
//! that is proof, and why it holds for no more than [`LIFETIME`].

use std::collections::VecDeque;
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use nbd_proto::control::{MAX_WINDOW_BYTES, Reply, Request, Run, Span};
use nbd_proto::reason::Reason;
use spiral_sys::stamp::Stamp;

use crate::session::Session;
use crate::stream::Call;

const LIFETIME: Duration = Duration::from_secs(1);
/// Windows double while they are sent within half their lifetime, and halve otherwise.
const FIRST_BYTES: u32 = 2 << 20;
const MIN_BYTES: u32 = 256 << 10;

pub struct Windows {
    queue: VecDeque<Window>,
    next_bytes: u32,
    /// How far into the file the current call may pin.
    limit: u64,
    /// The file and offset at which the last call ended, and whether a short call may go on from there.
    last: Option<(Stamp, u64, bool)>,
}

struct Window {
    session: Arc<Session>,
    hold: u64,
    range: Range<u64>,
    /// `None` if it is good for one call only.
    stamp: Option<Stamp>,
    asked: Instant,
    answer: Receiver<Reply>,
    /// Empty until it is answered.
    runs: Vec<Run>,
}

/// Bytes that all go the same way.
pub struct Stretch {
    pub len: u32,
    /// The hold, and how far into it they begin.
    pub pinned: Result<(u64, u32), Reason>,
}

impl Windows {
    pub fn new() -> Self {
        Self { queue: VecDeque::new(), next_bytes: FIRST_BYTES, limit: 0, last: None }
    }

    pub fn goes_on(&self, stamp: Stamp, offset: u64) -> bool {
        self.last == Some((stamp, offset, true))
    }

    pub fn begin(&mut self, call: &Call<'_>, range: &Range<u64>) {
        self.expire();
        self.queue.retain(|window| {
            window.stamp == Some(call.stamp) && Arc::ptr_eq(&window.session, call.session)
        });
        // Servers cut a response into calls of a few MiB, so one that follows another is likely to be followed too.
        let follows =
            self.last.is_some_and(|(stamp, end, _)| (stamp, end) == (call.stamp, range.start));
        self.limit = if follows && call.is_settled { call.stamp.size } else { range.end };
    }

    pub fn end(&mut self, stamp: Stamp, offset: u64, may_go_on: bool) {
        self.last = Some((stamp, offset, may_go_on));
    }

    /// How the start of `range` is to be sent. It waits for the pins, as an ordinary call would for the disk.
    pub fn stretch(&mut self, call: &Call<'_>, range: Range<u64>) -> Stretch {
        let wanted = window_len(range.end - range.start);
        while let Some(window) = self.queue.pop_front_if(|window| {
            !window.range.contains(&range.start) || window.wait().end <= range.start
        }) {
            self.resize(window.range.end == range.start && window.asked.elapsed() < LIFETIME / 2);
        }
        if self.queue.is_empty() && !self.ask(call, range.start) {
            return Stretch { len: wanted.min(self.next_bytes), pinned: Err(Reason::Busy) };
        }
        let (is_last, window) = (self.queue.len() == 1, &mut self.queue[0]);
        let (granted, mut run_end) = (window.wait(), 0);
        let skip = window_len(range.start - granted.start);
        let run = window.runs.iter().find(|run| {
            run_end += run.len;
            skip < run_end
        });
        let pinned = run.and_then(|run| run.ordinary).map_or(Ok((window.hold, skip)), Err);
        if is_last && pinned.is_ok() && granted.end < self.limit {
            self.ask(call, granted.end);
        }
        Stretch { len: wanted.min(run_end - skip), pinned }
    }

    pub fn expire(&mut self) {
        if self.queue.front().is_some_and(|window| window.asked.elapsed() >= LIFETIME) {
            self.resize(false);
            self.queue.retain(|window| window.asked.elapsed() < LIFETIME);
        }
    }

    pub fn clear(&mut self) {
        self.queue.clear();
    }

    /// Only a request's reply says that the redirector has closed its descriptors.
    pub fn close(&mut self) {
        for mut window in self.queue.drain(..) {
            window.wait();
        }
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    fn resize(&mut self, grow: bool) {
        self.next_bytes = if grow { self.next_bytes * 2 } else { self.next_bytes / 2 }
            .clamp(MIN_BYTES, MAX_WINDOW_BYTES);
    }

    fn ask(&mut self, call: &Call<'_>, offset: u64) -> bool {
        let span = Span { offset, len: window_len(self.limit - offset).min(self.next_bytes) };
        if call.session.is_busy() || !span.is_valid() {
            return false;
        }
        let (session, stamp, asked) =
            (call.session.clone(), call.is_settled.then_some(call.stamp), Instant::now());
        let (hold, answer) = session.ask(&Request::Ahead(span), &[call.socket, call.file.as_fd()]);
        let range = offset..offset + u64::from(span.len);
        self.queue.push_back(Window {
            session,
            hold,
            range,
            stamp,
            asked,
            answer,
            runs: Vec::new(),
        });
        true
    }
}

impl Window {
    /// Returns what the answer covers: a start of what was asked for.
    fn wait(&mut self) -> Range<u64> {
        if self.runs.is_empty() {
            let asked = self.range.end - self.range.start;
            let len = |runs: &[Run]| runs.iter().map(|run| u64::from(run.len)).sum::<u64>();
            self.runs = match self.answer.recv() {
                Ok(Reply::Granted { runs }) if len(&runs) <= asked => runs,
                _ => vec![Run { len: window_len(asked), ordinary: Some(Reason::NoRedirector) }],
            };
            self.range.end = self.range.start + len(&self.runs);
        }
        self.range.clone()
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        if self.runs.is_empty() || self.runs.iter().any(|run| run.ordinary.is_none()) {
            drop(self.session.ask(&Request::Drop { hold: self.hold }, &[]));
        }
    }
}

fn window_len(len: u64) -> u32 {
    len.try_into().unwrap_or(u32::MAX).min(MAX_WINDOW_BYTES)
}
