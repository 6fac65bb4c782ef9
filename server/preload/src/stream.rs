//! One of the program's sockets, as the sender sees it.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nbd_proto::control::MARK;
use nbd_proto::reason::Reason;
use pollster::block_on;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::fs::OFlags;
use rustix::io::Errno;
use rustix::net::sockopt;
use socket2::SockRef;
use spiral_offsets::FileOffset;
use spiral_sys::lock;
use spiral_sys::stamp::Stamp;
use spiral_sys::tcp::{self, Progress};
use spiral_tp_core::{Calls, Cause, Descriptors, Mark, Output, Source, mark};

use crate::link::{Link, Session};
use crate::process::Process;

/// What one `sendfile` works with.
pub struct Call<'a> {
    pub session: Arc<Session>,
    pub socket: BorrowedFd<'a>,
    pub file: &'a File,
    pub stamp: Stamp,
    pub is_settled: bool,
}

pub struct Stream {
    pub cookie: u64,
    process: &'static Process,
    mark: Mark<Link>,
    /// It is held for the whole of a call, which on a blocking socket can be long.
    calls: Mutex<Calls<Link>>,
    /// It is `None` once the program has closed it. Nobody waits for `calls` while they hold this.
    fd: Mutex<Option<RawFd>>,
}

/// A stream, with a descriptor that stays open meanwhile.
struct Socket<'a> {
    stream: &'a Stream,
    fd: BorrowedFd<'a>,
}

struct Outgoing<'a> {
    socket: Socket<'a>,
    call: &'a Call<'a>,
    may_block: bool,
}

impl Stream {
    pub fn new(process: &'static Process, fd: RawFd, cookie: u64) -> Self {
        Self {
            cookie,
            process,
            mark: Mark::default(),
            calls: Mutex::default(),
            fd: Some(fd).into(),
        }
    }

    /// As [`Calls::goes_on`].
    pub fn goes_on(&self, stamp: Stamp, offset: u64) -> bool {
        self.calls.try_lock().is_ok_and(|calls| calls.goes_on(stamp, FileOffset(offset)))
    }

    pub fn send(&self, call: &Call<'_>, range: Range<u64>) -> Result<u64, Errno> {
        let mut calls = lock(&self.calls);
        let may_block = !rustix::fs::fcntl_getfl(call.socket)?.contains(OFlags::NONBLOCK);
        let socket = Socket { stream: self, fd: call.socket };
        let mut outgoing = Outgoing { socket, call, may_block };
        // An error that is not the kernel's means that the sender has reset the connection.
        block_on(calls.send(&mut outgoing, FileOffset::range(range), call.stamp, call.is_settled))
            .map_err(|error| Errno::from_io_error(&error).unwrap_or(Errno::CONNRESET))
    }

    /// Looks after the socket between calls, and frees a call that waits on a mute one.
    pub fn tend(&self) {
        self.with_socket(|socket| {
            if mark::reset_if_stranded(socket).is_ok()
                && let Ok(mut calls) = self.calls.try_lock()
            {
                block_on(calls.tend(socket));
            }
        });
    }

    pub fn is_at_rest(&self) -> bool {
        let is_open = lock(&self.fd).is_some();
        let has_windows = self.calls.try_lock().map_or(true, |calls| calls.has_windows());
        !is_open || !has_windows && self.mark.session().is_none()
    }

    /// Returns when neither this library nor the redirector has the socket. What is written will still arrive.
    pub fn close(&self) {
        let mut calls = lock(&self.calls);
        block_on(calls.close());
        self.with_socket(|socket| drop(mark::reset_if_stranded(socket)));
        *lock(&self.fd) = None;
    }

    /// Runs `work` unless the socket is closed.
    fn with_socket(&self, work: impl FnOnce(&Socket<'_>)) {
        let mut number = lock(&self.fd);
        // SAFETY: `close` waits for the lock. If the socket was closed in another way, the cookie differs.
        let fd = number.map(|fd| unsafe { BorrowedFd::borrow_raw(fd) });
        match fd.filter(|fd| sockopt::socket_cookie(fd) == Ok(self.cookie)) {
            Some(fd) => work(&Socket { stream: self, fd }),
            None => *number = None,
        }
    }
}

impl AsFd for Socket<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd
    }
}

impl spiral_tp_core::Socket for Socket<'_> {
    type Link = Link;

    fn mark(&self) -> &Mark<Link> {
        &self.stream.mark
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn progress(&self) -> io::Result<Progress> {
        tcp::progress(self.fd)
    }

    fn is_marked(&self) -> bool {
        SockRef::from(&self.fd).mark().is_ok_and(|mark| mark == MARK)
    }

    fn is_connected(&self) -> bool {
        rustix::net::getpeername(self.fd).is_ok()
    }

    fn disconnect(&self) {
        // Some kernels refuse to disconnect a socket on which a thread waits. Shutting it down wakes that thread.
        if rustix::net::connect_unspec(self.fd).is_err() {
            let _: Result<(), _> = rustix::net::shutdown(self.fd, rustix::net::Shutdown::Both);
        }
    }

    fn session(&self) -> Option<Arc<Session>> {
        self.stream.process.session()
    }

    fn now(&self) -> Instant {
        Instant::now()
    }

    async fn sleep(&self, duration: Duration) {
        std::thread::sleep(duration);
    }
}

impl<'a> Output for Outgoing<'a> {
    type Socket = Socket<'a>;

    fn socket(&self) -> &Socket<'a> {
        &self.socket
    }

    fn gathered(&self) -> u64 {
        0
    }

    async fn begin_placeholders(&mut self, len: u32) -> io::Result<u32> {
        Ok(len)
    }

    async fn write_placeholders(&mut self, count: u32) -> io::Result<u32> {
        let zeros = self.call.session.link().zeros.get()?;
        let written = rustix::fs::sendfile(self.socket.fd, zeros, Some(&mut 0), count as usize)?;
        Ok(written.try_into().expect("it is at most the count"))
    }

    async fn write_ordinary(&mut self, range: Range<FileOffset>, cause: Cause) -> io::Result<u64> {
        let count = usize::try_from(range.end - range.start).map_err(io::Error::other)?;
        let process = self.socket.stream.process;
        Ok(process.send_ordinary(self.socket.fd, self.call.file, range.start.0, count, cause)?)
    }
}

impl Source for Outgoing<'_> {
    async fn choose(&mut self) -> Result<Arc<Session>, Reason> {
        let session = &self.call.session;
        // The program may have closed the file of zeros. The next session gets a new one.
        if session.link().zeros.get().is_err() {
            session.end();
        }
        if session.has_ended() { Err(Reason::NoRedirector) } else { Ok(session.clone()) }
    }

    fn descriptors(&self) -> Descriptors<'_> {
        let (device, _) = self.call.stamp.inode;
        Descriptors { socket: self.socket.fd, file: self.call.file.as_fd(), device }
    }

    /// Asking also makes the kernel announce when there is room, as a failed write would.
    fn require_room(&self) -> io::Result<()> {
        let is_full = || {
            let mut polled = [PollFd::new(&self.socket.fd, PollFlags::OUT)];
            rustix::event::poll(&mut polled, Some(&Timespec::default())) == Ok(0)
        };
        if !self.may_block && is_full() { Err(Errno::AGAIN.into()) } else { Ok(()) }
    }
}
