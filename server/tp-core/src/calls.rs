//! A stock server's calls of `sendfile` on one socket.
//!
//! Servers cut a response into calls of a few MiB, so a window may outlast its call. `windows` says when it then
//! still stands for the file.

use std::io;
use std::ops::Range;

use spiral_offsets::FileOffset;
use spiral_sys::stamp::Stamp;

use crate::range::Sending;
use crate::{Link, Socket, Source, Windows, mark};

pub struct Calls<L: Link> {
    windows: Windows<L>,
    last: Option<LastCall>,
}

#[derive(Clone, Copy)]
struct LastCall {
    stamp: Stamp,
    /// Whether any change since then has given the file another stamp.
    is_settled: bool,
    /// Where in the file it stopped.
    end: FileOffset,
    /// Whether it was long or stopped short, so that the next call is likely to be the rest of its response.
    may_go_on: bool,
}

impl<L: Link> Default for Calls<L> {
    fn default() -> Self {
        Self { windows: Windows::default(), last: None }
    }
}

impl<L: Link> Calls<L> {
    /// Whether a call from this offset is the rest of a long range, and so goes third-party however short it is.
    pub fn goes_on(&self, stamp: Stamp, offset: FileOffset) -> bool {
        self.last.is_some_and(|last| last.may_go_on && last.is_followed_by(stamp, offset))
    }

    /// Carries out one call, and returns how many bytes it sent. It stops early only where the kernel has, or would,
    /// since an edge-triggered caller takes that to mean a full socket.
    ///
    /// `is_settled` must have been judged as the stamp was read. By a later window, the file may have changed again
    /// within its clock's tick.
    pub async fn send<S: Source<Socket: Socket<Link = L>>>(
        &mut self,
        source: &mut S,
        range: Range<FileOffset>,
        stamp: Stamp,
        is_settled: bool,
    ) -> io::Result<u64> {
        self.windows.expire(range.start, source.socket().now());
        if !self.last.is_some_and(|last| last.is_settled && last.stamp == stamp) {
            self.windows.clear();
        }
        // A call that follows another is likely to be followed too.
        let follows = self.last.is_some_and(|last| last.is_followed_by(stamp, range.start));
        let limit = if follows && is_settled { FileOffset(stamp.size) } else { range.end };
        let mut sending =
            Sending { source, windows: &mut self.windows, range: range.clone(), limit };
        let outcome = sending.run().await;
        let end = sending.range.start;

        let threshold = source.socket().session().map_or(u64::MAX, |session| session.threshold);
        let may_go_on = end < range.end || range.end - range.start >= threshold;
        self.last = Some(LastCall { stamp, is_settled, end, may_go_on });
        if end > range.start { Ok(end - range.start) } else { outcome.map(|()| 0) }
    }

    /// Drops old windows, and takes the mark off a socket that has fallen quiet. It is called between calls.
    pub async fn tend(&mut self, socket: &impl Socket<Link = L>) {
        self.windows.expire(self.last.map_or(FileOffset::ZERO, |last| last.end), socket.now());
        // The program's next call finds out about a socket that has failed.
        drop(mark::settle_if_quiet(socket).await);
    }

    /// Returns when the redirector has closed its copies of the socket, which only a request's reply proves.
    pub async fn close(&mut self) {
        while let Some(hold) = self.windows.queue.pop_front() {
            let _answered: Result<_, _> = hold.runs().await;
        }
    }

    pub fn has_windows(&self) -> bool {
        !self.windows.queue.is_empty()
    }
}

impl LastCall {
    fn is_followed_by(&self, stamp: Stamp, offset: FileOffset) -> bool {
        self.stamp == stamp && self.end == offset
    }
}
