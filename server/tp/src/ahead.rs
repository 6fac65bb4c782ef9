//! Pins ahead of a sequential reader, so that its snapshots need not each wait for the nodes.
//!
//! A window stands for the file's bytes only while the file's change time and size are what they were before
//! it was pinned. That is proof, because
//! - the change time was [settled](Stamp::is_settled) then, so any later change gives another;
//! - a write that moved the change time even earlier, and is still copying, holds the inode's lock, for which
//!   the redirector waits;
//! - the pin's write-back protects mapped pages again, so the next store to one moves the change time.
//!
//! A direct write holds no such lock. One that has been under way for two seconds can be missed, for at most
//! [`LIFETIME`].

use std::collections::VecDeque;
use std::fs::File;
use std::ops::Range;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use nbd_proto::control::{Request, Run, Span};
use spiral_sys::lock;
use spiral_sys::stamp::Stamp;
use tokio::net::TcpStream;
use tokio::sync::SetOnce;

use crate::hold::Hold;
use crate::session::Session;

const LIFETIME: Duration = Duration::from_secs(1);
const MAX_WINDOW_BYTES: u64 = 16 << 20;
/// Requests in flight together overtake each other, by up to this many.
const DISORDER: u64 = 16;
const MAX_READERS: usize = 16;

/// The files that one connection is reading.
#[derive(Default)]
pub struct Ahead(Mutex<Vec<Reader>>);

struct Reader {
    stamp: Stamp,
    /// From where it began to read in sequence, to the end of its furthest read.
    read: Range<u64>,
    last_seen: Instant,
    /// In the file's order.
    windows: VecDeque<Arc<Window>>,
}

struct Window {
    range: Range<u64>,
    asked: Instant,
    granted: SetOnce<Option<(Vec<Run>, Hold)>>,
}

/// A range inside a window's placeholders.
pub struct Share {
    window: Arc<Window>,
    /// From the window's start.
    pub skip: u32,
}

impl Share {
    pub fn hold(&self) -> &Hold {
        let granted = self.window.granted.get().and_then(Option::as_ref);
        &granted.expect("only a granted window is shared").1
    }
}

impl Ahead {
    /// Notes a read, and returns its share of a window if there is one.
    pub async fn read(
        self: &Arc<Self>,
        session: &Arc<Session>,
        stream: &Arc<TcpStream>,
        file: &Arc<File>,
        span: Span,
    ) -> Option<Share> {
        let (stamp, now) =
            (Some(Stamp::of(&file.metadata().ok()?)).filter(Stamp::is_settled)?, Instant::now());
        let range = span.offset..span.offset + u64::from(span.len);
        let (found, next) = {
            let mut readers = lock(&self.0);
            let at = readers.iter().position(|reader| reader.stamp.inode == stamp.inode);
            let known = at.map(|at| readers.remove(at));
            let mut reader = known
                .filter(|reader| reader.stamp == stamp && reader.goes_on(&range, now))
                .unwrap_or_else(|| Reader::new(stamp, range.start, now));
            let windows = reader.advance(&range, now);
            readers.insert(0, reader);
            readers.truncate(MAX_READERS);
            windows
        };
        if let Some(window) = next {
            let (session, stream, file) = (session.clone(), stream.clone(), file.clone());
            tokio::spawn(window.keep(Arc::downgrade(self), session, stream, file));
        }
        let window = found?;
        let (runs, hold) = window.granted.wait().await.as_ref()?;
        let skip = u32::try_from(range.start - window.range.start).ok()?;
        (Arc::ptr_eq(&hold.session, session) && is_pinned(runs, skip, span.len))
            .then_some(Share { window, skip })
    }
}

impl Reader {
    fn new(stamp: Stamp, offset: u64, now: Instant) -> Self {
        Self { stamp, read: offset..offset, last_seen: now, windows: VecDeque::new() }
    }

    fn goes_on(&self, range: &Range<u64>, now: Instant) -> bool {
        now - self.last_seen < LIFETIME
            && range.start.abs_diff(self.read.end) <= DISORDER * (range.end - range.start)
    }

    /// Returns the window that holds the range, and a new one to ask for.
    fn advance(
        &mut self,
        range: &Range<u64>,
        now: Instant,
    ) -> (Option<Arc<Window>>, Option<Arc<Window>>) {
        let (len, so_far) = (range.end - range.start, self.read.end - self.read.start);
        (self.read.end, self.last_seen) = (self.read.end.max(range.end), now);
        self.windows.retain(|window| {
            now - window.asked < LIFETIME && window.range.end + DISORDER * len > range.start
        });
        let holds = |window: &&Arc<Window>| {
            window.range.start <= range.start && range.end <= window.range.end
        };
        let found = self.windows.iter().find(holds).cloned();

        // In whole reads, so that none lies across two windows.
        let step = (4 * so_far).min(MAX_WINDOW_BYTES) / len * len;
        let start = self.windows.back().map_or(0, |window| window.range.end).max(self.read.end);
        let range = start..self.stamp.size.min(start + step);
        let next = (start - self.read.end < step / 2 && !range.is_empty())
            .then(|| Arc::new(Window { range, asked: now, granted: SetOnce::new() }));
        self.windows.extend(next.clone());
        (found, next)
    }

    /// A reader that was too slow for the window begins again with small ones.
    fn expire(&mut self, expired: &Weak<Window>) {
        let at = self.windows.iter().position(|window| Arc::as_ptr(window) == expired.as_ptr());
        if let Some(window) = at.and_then(|at| self.windows.remove(at))
            && window.range.end > self.read.end
        {
            self.read.start = self.read.end;
            self.windows.clear();
        }
    }
}

impl Window {
    /// Pins the window, and lets go of it at the end of its life if nothing else has.
    async fn keep(
        self: Arc<Self>,
        ahead: Weak<Ahead>,
        session: Arc<Session>,
        stream: Arc<TcpStream>,
        file: Arc<File>,
    ) {
        let len = u32::try_from(self.range.end - self.range.start).expect("at most 16 MiB");
        let span = Span { offset: self.range.start, len };
        let granted = Hold::ask(session, Request::Ahead, span, &stream, &file).await;
        drop(self.granted.set(granted.and_then(|(runs, hold)| Some((runs, hold?)))));
        let (window, end) = (Arc::downgrade(&self), self.asked + LIFETIME);
        drop((self, stream, file));
        tokio::time::sleep_until(end.into()).await;
        if let Some(ahead) = ahead.upgrade() {
            lock(&ahead.0).iter_mut().for_each(|reader| reader.expire(&window));
        }
    }
}

fn is_pinned(runs: &[Run], skip: u32, len: u32) -> bool {
    let mut end = 0;
    runs.iter().any(|run| {
        let start = end;
        end += run.len;
        run.ordinary.is_none() && start <= skip && skip + len <= end
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Reason;

    const LEN: u64 = 100_000;

    fn reader(size: u64, now: Instant) -> Reader {
        Reader::new(Stamp { inode: (1, 2), size, changed: (3, 4) }, 0, now)
    }

    #[test]
    fn from_its_third_read_on_a_sequential_reader_finds_each_range_in_one_of_few_windows() {
        let now = Instant::now();
        let (mut reader, mut asked) = (reader(1000 * LEN, now), Vec::new());
        for number in 0..1000 {
            let range = number * LEN..(number + 1) * LEN;
            assert!(reader.goes_on(&range, now));
            let (found, next) = reader.advance(&range, now);
            assert_eq!(found.is_some(), number >= 2, "read {number}");
            assert!(reader.windows.len() <= 6);
            asked.extend(next.map(|window| window.range.clone()));
        }
        assert!(asked.len() < 16 && asked.windows(2).all(|pair| pair[0].end == pair[1].start));
        assert_eq!(asked.last().unwrap().end, 1000 * LEN);
    }

    #[test]
    fn a_jump_or_a_pause_ends_a_sequence_and_an_old_window_is_not_used() {
        let now = Instant::now();
        let mut reader = reader(1 << 30, now);
        reader.advance(&(0..LEN), now);
        assert!(reader.advance(&(LEN..2 * LEN), now).1.is_some());
        assert!(!reader.goes_on(&(100 * LEN..101 * LEN), now));
        assert!(!reader.goes_on(&(2 * LEN..3 * LEN), now + LIFETIME));
        assert!(reader.advance(&(2 * LEN..3 * LEN), now + LIFETIME).0.is_none());
    }

    #[test]
    fn a_range_is_shared_only_if_all_of_it_is_pinned() {
        let runs = [None, Some(Reason::NoBlocks), None].map(|ordinary| Run { len: 10, ordinary });
        let pinned = [(0, 10), (5, 6), (10, 5), (20, 10), (25, 6)]
            .map(|(skip, len)| is_pinned(&runs, skip, len));
        assert_eq!(pinned, [true, false, false, true, false]);
    }
}
