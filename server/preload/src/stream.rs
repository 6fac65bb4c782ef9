//! One of the program's sockets: sends a range to it, and sees to its mark afterwards.

use std::fs::File;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nbd_proto::control::{MARK, Reply, Request};
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::net::sockopt;
use socket2::SockRef;
use spiral_sys::stamp::Stamp;
use spiral_sys::{lock, tcp};

use crate::process::Process;
use crate::session::Session;
use crate::windows::{Stretch, Windows};

/// How long a socket stays marked with no new placeholders.
const QUIET: Duration = Duration::from_millis(250);

/// What one `sendfile` works with.
pub struct Call<'a> {
    pub process: &'a Process,
    pub session: &'a Arc<Session>,
    pub socket: BorrowedFd<'a>,
    pub file: &'a File,
    pub stamp: Stamp,
    /// Judged as the stamp was read: by a later window, the file may have changed again within its clock's tick.
    pub is_settled: bool,
}

pub struct Stream {
    pub cookie: u64,
    /// Held for the whole of a call, which on a blocking socket can be long.
    work: Mutex<Work>,
    /// Taken after `work`, or alone.
    exposure: Mutex<Exposure>,
}

struct Work {
    windows: Windows,
    placed: Instant,
    /// In the socket's stream.
    placeholders_end: u64,
}

struct Exposure {
    /// `None` once the program has closed it.
    fd: Option<RawFd>,
    /// The session under which the socket may be marked.
    session: Option<Arc<Session>>,
}

impl Stream {
    pub fn new(fd: RawFd, cookie: u64) -> Self {
        let work = Work { windows: Windows::new(), placed: Instant::now(), placeholders_end: 0 };
        Self {
            cookie,
            work: work.into(),
            exposure: Exposure { fd: Some(fd), session: None }.into(),
        }
    }

    /// Whether the last call ended just there, and was long or stopped short.
    pub fn goes_on(&self, stamp: Stamp, offset: u64) -> bool {
        self.work.try_lock().is_ok_and(|work| work.windows.goes_on(stamp, offset))
    }

    /// Stops early only where the kernel has, or would: an edge-triggered caller takes that to mean a full socket.
    pub fn send(&self, call: &Call<'_>, range: Range<u64>) -> Result<u64, Errno> {
        let (mut work, mut at) = (lock(&self.work), range.start);
        let may_block = !rustix::fs::fcntl_getfl(call.socket)?.contains(OFlags::NONBLOCK);
        work.windows.begin(call, &range);
        let mut result = Ok(());
        while at < range.end {
            let mut step = || {
                self.reset_if_stranded()?;
                if !may_block && is_full(call.socket) {
                    return Err(Errno::AGAIN);
                }
                let stretch = work.windows.stretch(call, at..range.end);
                Ok((self.send_stretch(&mut work, call, at, &stretch)?, stretch.len))
            };
            match step() {
                Ok((sent, wanted)) => {
                    at += sent;
                    if sent < wanted.into() {
                        break;
                    }
                }
                Err(errno) => {
                    result = Err(errno);
                    break;
                }
            }
        }
        // Servers cut a response into calls, and its last may be of any length.
        let may_go_on = at < range.end || range.end - range.start >= call.session.threshold;
        work.windows.end(call.stamp, at, may_go_on);
        if at > range.start { Ok(at - range.start) } else { result.map(|()| 0) }
    }

    /// Called every so often. It does not wait for a call.
    pub fn tend(&self) {
        if self.reset_if_stranded().is_ok()
            && let Ok(mut work) = self.work.try_lock()
        {
            work.windows.expire();
            self.settle(&work);
        }
    }

    pub fn is_at_rest(&self) -> bool {
        self.work.try_lock().is_ok_and(|work| work.windows.is_empty())
            && self.exposure.try_lock().is_ok_and(|exposure| exposure.session.is_none())
    }

    /// Returns when neither this library nor the redirector has the socket. What is written will still arrive.
    pub fn close(&self) {
        let mut work = lock(&self.work);
        work.windows.close();
        let _: Result<(), _> = self.reset_if_stranded();
        *lock(&self.exposure) = Exposure { fd: None, session: None };
    }

    fn send_stretch(
        &self,
        work: &mut Work,
        call: &Call<'_>,
        offset: u64,
        stretch: &Stretch,
    ) -> Result<u64, Errno> {
        let (socket, len) = (call.socket, stretch.len);
        let (hold, skip) = match stretch.pinned {
            Ok(pinned) => pinned,
            Err(reason) => {
                self.settle(work);
                return call.process.send_ordinary(socket, call.file, offset, len as usize, reason);
            }
        };
        let copy = || {
            rustix::fs::sendfile(socket, call.file, Some(&mut offset.clone()), len as usize)
                .map(|sent| sent as u64)
        };
        let (Ok(before), Ok(zeros)) =
            (tcp::progress(socket), call.session.zeros.get().inspect_err(|_| call.session.end()))
        else {
            return copy();
        };
        if !self.expose(call.session) {
            return copy();
        }
        let (stream_offset, descriptor) = (before.written, (!is_marked(socket)).then_some(socket));
        work.placed = Instant::now();
        match call
            .session
            .call(&Request::PlacePart { hold, stream_offset, skip, len }, descriptor.as_slice())
        {
            Some(Reply::Done) if is_marked(socket) => {}
            // The redirector has counted it.
            Some(Reply::Declined(_)) => {
                work.windows.clear();
                return copy();
            }
            // A redirector that is only frozen may yet take what is written next for placeholders.
            _ => return Err(reset(socket)),
        }
        let sent =
            rustix::fs::sendfile(socket, zeros, Some(&mut 0), len as usize).map(|sent| sent as u64);
        let end = stream_offset + sent.unwrap_or(0);
        work.placeholders_end = end;
        let is_trimmed = sent == Ok(len.into())
            || call.session.call(&Request::Trim { hold, stream_offset: end }, &[])
                == Some(Reply::Done);
        // Another thread or process that wrote meanwhile has moved the placeholders.
        let is_displaced =
            tcp::progress(socket).is_ok_and(|after| after.open && after.written != end);
        if is_trimmed && !is_displaced { sent } else { sent.and(Err(reset(socket))) }
    }

    /// False if the session has ended, or an earlier one's mark may still be on.
    fn expose(&self, session: &Arc<Session>) -> bool {
        !session.has_ended()
            && Arc::ptr_eq(
                lock(&self.exposure).session.get_or_insert_with(|| session.clone()),
                session,
            )
    }

    /// Gives the socket back to the kernel's own path, if all its placeholders are acknowledged.
    fn settle(&self, work: &Work) {
        let mut exposure = lock(&self.exposure);
        let Some(session) = exposure.session.as_ref().filter(|_| work.placed.elapsed() >= QUIET)
        else {
            return;
        };
        // With that end, no redirector unmarks a socket that it does not know.
        let unmark = |socket| {
            session.call(&Request::Unmark { placeholders_end: u64::MAX }, &[socket])
                == Some(Reply::Done)
        };
        let is_settled = exposure.socket(self.cookie).is_none_or(|socket| {
            tcp::progress(socket).is_ok_and(|now| now.acked >= work.placeholders_end)
                && unmark(socket)
        });
        if is_settled {
            exposure.session = None;
        }
    }

    /// A marked socket is mute without its redirector, and the program would wait on it for minutes.
    fn reset_if_stranded(&self) -> Result<(), Errno> {
        let mut exposure = lock(&self.exposure);
        if !exposure.session.as_ref().is_some_and(|session| session.has_ended()) {
            return Ok(());
        }
        let errno = exposure.socket(self.cookie).filter(|socket| is_marked(*socket)).map(reset);
        exposure.session = None;
        errno.map_or(Ok(()), Err)
    }
}

impl Exposure {
    fn socket(&self, cookie: u64) -> Option<BorrowedFd<'_>> {
        // SAFETY: `close` waits for the lock on this. If it was closed in another way, its cookie differs.
        let socket = self.fd.map(|fd| unsafe { BorrowedFd::borrow_raw(fd) });
        socket.filter(|socket| sockopt::socket_cookie(socket) == Ok(cookie))
    }
}

fn is_marked(socket: BorrowedFd<'_>) -> bool {
    SockRef::from(&socket).mark().is_ok_and(|mark| mark == MARK)
}

/// Asking also makes the kernel announce when there is room, as a failed write would.
fn is_full(socket: BorrowedFd<'_>) -> bool {
    rustix::event::poll(&mut [PollFd::new(&socket, PollFlags::OUT)], Some(&Timespec::default()))
        == Ok(0)
}

/// Resets the connection, whoever else has its descriptor, and returns the error to report.
fn reset(socket: impl AsFd) -> Errno {
    // Some kernels refuse to disconnect a socket on which a thread waits. Shutting it down wakes that thread.
    if rustix::net::connect_unspec(&socket).is_err() {
        let _: Result<(), _> = rustix::net::shutdown(&socket, rustix::net::Shutdown::Both);
    }
    Errno::CONNRESET
}
