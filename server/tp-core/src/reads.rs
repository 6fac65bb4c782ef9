//! Many short reads in flight on one connection. Each is held as soon as it arrives, and placed when its reply's
//! turn comes.
//!
//! The reads of a sequential reader need not each wait for the nodes: they get parts of windows that are pinned
//! ahead. `windows` says when such a window stands for the file.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use nbd_proto::control::{AHEAD_VERSION, Run, Span};
use nbd_proto::reason::Reason;
use spiral_offsets::FileOffset;
use spiral_sys::lock;
use spiral_sys::stamp::Stamp;

use crate::hold::{Hold, Kind, has_placeholders, run_from, total_len};
use crate::placing::{self, Granted, Placement};
use crate::{Cause, Descriptors, LIFETIME, Link, Output, Session, Socket, Windows};

/// Requests in flight together overtake each other, by up to this many.
const DISORDER: u64 = 16;
const MAX_READERS: usize = 16;

/// The files that one connection is reading, the latest first.
pub struct Readers<L: Link> {
    readers: Mutex<Vec<Reader<L>>>,
    max_window_bytes: u32,
}

/// One read of a client's.
pub struct Read<'a, L> {
    pub session: &'a Arc<Session<L>>,
    pub descriptors: Descriptors<'a>,
    pub span: Span,
    /// The file's stamp, if that is settled.
    pub stamp: Option<Stamp>,
    pub now: Instant,
}

/// How one read is to be sent. Dropping it releases its pins.
pub struct Grant<L: Link> {
    /// They cover all of the read.
    pub runs: Vec<Run>,
    hold: Arc<Hold<L>>,
    /// How far into the hold the read begins, if that is a window which other reads share.
    skip: Option<u32>,
}

struct Reader<L: Link> {
    stamp: Stamp,
    /// The end of its furthest read.
    position: FileOffset,
    /// Whether it has read in sequence, since it began or was too slow for a window.
    is_sequential: bool,
    last_seen: Instant,
    windows: Windows<L>,
}

impl<L: Link> Readers<L> {
    pub fn new(max_window_bytes: u32) -> Self {
        Self { readers: Mutex::default(), max_window_bytes }
    }

    /// Holds the read's bytes. If it has asked for a new window too, it first calls `on_window`, and the driver must
    /// then call [`Self::expire`] after [`LIFETIME`].
    pub async fn take(
        &self,
        read: Read<'_, L>,
        on_window: impl FnOnce(),
    ) -> Result<Grant<L>, Reason> {
        let Read { session, descriptors, span, now, .. } = read;
        if let Some(window) = self.note(&read, on_window)
            && let Ok(runs) = window.runs().await
            && let Ok(skip) = u32::try_from(span.offset - window.span.offset)
            && run_from(runs, skip.into())
                .is_some_and(|run| run.ordinary.is_none() && run.len >= span.len)
        {
            let runs = vec![Run { len: span.len, ordinary: None }];
            return Ok(Grant { runs, hold: window, skip: Some(skip) });
        }
        let hold = Arc::new(Hold::ask(session, Kind::Read, span, descriptors, now).await);
        let mut runs = hold.runs().await?.to_vec();
        // A very fragmented range is granted in part.
        if let Ok(rest @ 1..) = u32::try_from(u64::from(span.len) - total_len(&runs)) {
            runs.push(Run { len: rest, ordinary: Some(Reason::Busy) });
        }
        Ok(Grant { runs, hold, skip: None })
    }

    /// Drops the windows that are past their [`LIFETIME`].
    pub fn expire(&self, now: Instant) {
        lock(&self.readers).iter_mut().for_each(|reader| reader.expire(now));
    }

    /// Returns the window that has the read's bytes, if there is one.
    fn note(&self, read: &Read<'_, L>, on_window: impl FnOnce()) -> Option<Arc<Hold<L>>> {
        let stamp = read.stamp.filter(|_| read.session.version >= AHEAD_VERSION)?;
        let mut readers = lock(&self.readers);
        let known = readers.iter().position(|reader| reader.stamp.inode == stamp.inode);
        let known = known.map(|index| readers.remove(index));
        let mut reader = known
            .filter(|reader| reader.stamp == stamp && reader.goes_on(read.span, read.now))
            .unwrap_or_else(|| Reader::new(stamp, read.now));
        let found = reader.advance(read);
        if reader.hold_ahead(read, self.max_window_bytes) {
            on_window();
        }
        readers.insert(0, reader);
        readers.truncate(MAX_READERS);
        found
    }
}

impl<L: Link> Grant<L> {
    pub fn has_pins(&self) -> bool {
        has_placeholders(&self.runs)
    }

    /// Places the read's bytes, which begin at `offset` in the file, and writes them. If its pins are gone by now, the
    /// output is asked for those bytes too.
    pub async fn send<O: Output<Socket: Socket<Link = L>>>(
        self,
        output: &mut O,
        offset: FileOffset,
    ) -> io::Result<()> {
        let placed = match self.skip {
            _ if !self.has_pins() => Err(Cause::own(Reason::Other)),
            Some(skip) => {
                let part = Placement::Part { skip, len: self.runs[0].len };
                placing::place(output, &self.hold, part).await?
            }
            None => placing::place(output, &self.hold, Placement::Whole).await?,
        };
        let granted = Granted {
            session: &self.hold.session,
            runs: &self.runs,
            counting: self.hold.counting(),
            placed,
            is_sealed: false,
        };
        placing::write_runs(output, granted, &mut (offset..offset + total_len(&self.runs))).await
    }
}

impl<L: Link> Reader<L> {
    fn new(stamp: Stamp, now: Instant) -> Self {
        Self {
            stamp,
            position: FileOffset::ZERO,
            is_sequential: false,
            last_seen: now,
            windows: Windows::default(),
        }
    }

    fn goes_on(&self, span: Span, now: Instant) -> bool {
        now.saturating_duration_since(self.last_seen) < LIFETIME
            && span.offset.0.abs_diff(self.position.0) <= DISORDER * u64::from(span.len)
    }

    /// Moves past a read, and returns the window that has all of it.
    fn advance(&mut self, read: &Read<'_, L>) -> Option<Arc<Hold<L>>> {
        let len = u64::from(read.span.len);
        let wanted: Range<FileOffset> = read.span.offset..read.span.offset + len;
        self.expire(read.now);
        self.position = self.position.max(wanted.end);
        self.last_seen = read.now;
        let queue = &mut self.windows.queue;
        queue.retain(|window| {
            Arc::ptr_eq(&window.session, read.session)
                && window.range().end + DISORDER * len > wanted.start
        });
        let has_all = |window: &&Arc<Hold<L>>| {
            window.range().start <= wanted.start && wanted.end <= window.range().end
        };
        queue.iter().find(has_all).cloned()
    }

    /// Asks for the next window if the reader has entered its last. Returns whether it did.
    fn hold_ahead(&mut self, read: &Read<'_, L>, max_window_bytes: u32) -> bool {
        if !std::mem::replace(&mut self.is_sequential, true) {
            return false;
        }
        let last = self.windows.queue.back();
        let start = last.map_or(self.position, |last| last.range().end.max(self.position));
        if start >= FileOffset(self.stamp.size)
            || last.is_some_and(|last| last.span.offset >= self.position)
        {
            return false;
        }
        let mut size = self.windows.size;
        if let Some(last) = last {
            size.leave(read.now);
            size.enter(last.span.len, read.now);
        }
        // It is a whole number of reads, so that none lies across two windows.
        let reads = (size.bytes().min(max_window_bytes) / read.span.len).max(1);
        let left = u32::try_from(FileOffset(self.stamp.size) - start).unwrap_or(u32::MAX);
        let span = Span { offset: start, len: left.min(reads * read.span.len) };
        let Some(hold) =
            Hold::ask_ahead(read.session, Kind::Window, span, read.descriptors, read.now)
        else {
            return false;
        };
        self.windows.size = size;
        self.windows.queue.push_back(hold.into());
        true
    }

    fn expire(&mut self, now: Instant) {
        if self.windows.expire(self.position, now) {
            self.windows.clear();
            self.is_sequential = false;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;
    use std::os::fd::{AsFd, BorrowedFd};
    use std::time::Duration;

    use nbd_proto::control::{Reply, Request, VERSION};

    use super::*;
    use crate::Greeting;

    const LEN: u32 = 100_000;
    const READS: u64 = 1000;

    /// It answers only the greeting, and notes the windows that are asked for.
    #[derive(Default)]
    struct Recorder(RefCell<Vec<Span>>);

    impl Link for Recorder {
        async fn send(&self, _: &[u8], _: &[BorrowedFd<'_>]) -> io::Result<()> {
            Ok(())
        }

        fn try_send(&self, message: &[u8], _: &[BorrowedFd<'_>]) -> io::Result<()> {
            let Ok((_, Request::Ahead(span))) = Request::decode(message) else { panic!() };
            self.0.borrow_mut().push(span);
            Ok(())
        }

        fn post(&self, _: Vec<u8>) {}

        async fn receive(&self, buffer: &mut [u8]) -> io::Result<usize> {
            let hello = Reply::Hello { version: VERSION, threshold: 0 }.encode(0);
            buffer[..hello.len()].copy_from_slice(&hello);
            Ok(hello.len())
        }

        fn shut_down(&self) {}
    }

    struct Client {
        session: Arc<Session<Recorder>>,
        readers: Readers<Recorder>,
        stamp: Stamp,
        now: Instant,
    }

    impl Client {
        #[expect(clippy::arc_with_non_send_sync, reason = "sessions are shared by `Arc`")]
        fn new() -> Self {
            let session =
                pollster::block_on(Session::open(Recorder::default(), Greeting::default()));
            Self {
                session: Arc::new(session.unwrap()),
                readers: Readers::new(nbd_proto::control::MAX_WINDOW_BYTES),
                stamp: Stamp { inode: (1, 2), size: READS * u64::from(LEN), changed: (3, 4) },
                now: Instant::now(),
            }
        }

        /// Returns whether a window has the read with this number.
        fn read(&mut self, number: u64) -> bool {
            let any = io::stdin();
            let descriptors = Descriptors { socket: any.as_fd(), file: any.as_fd(), device: 1 };
            let span = Span { offset: FileOffset(number * u64::from(LEN)), len: LEN };
            self.now += Duration::from_micros(100);
            let read = Read {
                session: &self.session,
                descriptors,
                span,
                stamp: Some(self.stamp),
                now: self.now,
            };
            self.readers.note(&read, || {}).is_some()
        }
    }

    #[test]
    fn from_its_third_read_on_a_sequential_reader_finds_each_range_in_one_of_few_windows() {
        let mut client = Client::new();
        for number in 0..READS {
            assert_eq!(client.read(number), number >= 2, "read {number}");
        }
        let asked = client.session.link().0.borrow();
        assert!(asked.len() < 16, "{asked:?}");
        assert_eq!(asked.iter().map(|span| u64::from(span.len / LEN)).sum::<u64>(), READS - 2);
    }

    #[test]
    fn a_jump_a_pause_or_a_change_of_the_file_ends_a_sequence() {
        let disturbances: [fn(&mut Client); 3] = [
            |client| _ = client.read(500),
            |client| client.now += LIFETIME,
            |client| client.stamp.changed.1 += 1,
        ];
        for disturb in disturbances {
            let mut client = Client::new();
            assert_eq!([0, 1, 2].map(|number| client.read(number)), [false, false, true]);
            disturb(&mut client);
            assert_eq!([3, 4, 5].map(|number| client.read(number)), [false, false, true]);
        }
    }
}
