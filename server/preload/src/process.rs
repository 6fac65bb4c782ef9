//! What a process's calls share, and the thread that looks after its sockets between them.
//!
//! Nothing is set up before the first `sendfile` to a TCP socket. A forked child begins anew.

use std::collections::HashMap;
use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::path::PathBuf;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::time::Duration;

use nbd_proto::control::{SOCKET_IN_RUN_DIR, TRIM_VERSION};
use nbd_proto::reason::Reason;
use rustix::io::Errno;
use rustix::net::{ipproto, sockopt};
use spiral_sys::lock;
use spiral_sys::stamp::Stamp;
use spiral_tp::Policy;
use spiral_tp_core::{Cause, Counting, Counts};

use crate::link::{self, Session};
use crate::stream::{Call, Stream};

const TICK: Duration = Duration::from_millis(250);
/// How long the first call waits for a redirector's greeting.
const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
/// A socket with a higher descriptor is passed through.
const MAX_DESCRIPTORS: usize = 1 << 20;

static CONTROL_SOCKET: OnceLock<PathBuf> = OnceLock::new();
static PROCESS: AtomicPtr<Process> = AtomicPtr::new(null_mut());
/// A bit for each descriptor that has a stream, so that closing any other takes no lock.
static TRACKED: [AtomicU64; MAX_DESCRIPTORS / 64] = [const { AtomicU64::new(0) }; _];

#[derive(Default)]
pub struct Process {
    id: u32,
    started: OnceLock<()>,
    session: Mutex<Option<Arc<Session>>>,
    streams: Mutex<HashMap<RawFd, Arc<Stream>>>,
    counts: Counts,
}

/// Called as the library is loaded, since nginx clears its workers' environment.
pub fn prepare() {
    extern "C" fn in_child() {
        // Its locks may be held by threads that the child does not have, so it is left as it is.
        if !PROCESS.swap(null_mut(), SeqCst).is_null() {
            TRACKED
                .iter()
                .filter(|word| word.load(SeqCst) != 0)
                .for_each(|word| word.store(0, SeqCst));
            link::DESCRIPTORS.iter().for_each(|descriptor| descriptor.close());
        }
    }
    // SAFETY: neither call follows a pointer, and the handler makes only system calls.
    let (is_privileged, has_handler) = unsafe {
        (
            libc::getauxval(libc::AT_SECURE) != 0,
            libc::pthread_atfork(None, None, Some(in_child)) == 0,
        )
    };
    // Whoever names the redirector is given the program's files, so a set-id program's caller may not.
    let run_dir =
        std::env::var_os("SPIRAL_RUN_DIR").filter(|dir| !is_privileged && !dir.is_empty());
    if has_handler {
        CONTROL_SOCKET.get_or_init(|| {
            PathBuf::from(run_dir.unwrap_or("/run/spiral".into())).join(SOCKET_IN_RUN_DIR)
        });
    }
}

/// `None` if the call is to be passed through.
pub fn send(
    socket: BorrowedFd<'_>,
    file: &File,
    start: u64,
    count: usize,
) -> Option<Result<u64, Errno>> {
    if sockopt::socket_protocol(socket) != Ok(Some(ipproto::TCP)) {
        return None;
    }
    let metadata =
        file.metadata().ok().filter(|metadata| metadata.is_file() && start < metadata.len())?;
    let stamp = Stamp::of(&metadata);
    let is_settled = stamp.is_settled();
    let process = Process::current()?;
    let range = start..stamp.size.min(start + count as u64);
    let len = range.end - range.start;
    let choose = || {
        let session = process.session().ok_or(Reason::NoRedirector)?;
        let goes_on =
            || process.known(socket.as_raw_fd()).is_some_and(|stream| stream.goes_on(stamp, start));
        let threshold = match Policy::of(file) {
            Policy::Off => return Err(Reason::AttributeOff),
            Policy::Auto if !goes_on() => None,
            Policy::Auto | Policy::On => Some(0),
        };
        session.admit(len, threshold, TRIM_VERSION)?;
        // Kernel TLS would encrypt the placeholders. It can begin at any time, so each call looks.
        if spiral_sys::tcp::has_upper_layer(socket).unwrap_or(true) {
            return Err(Reason::UnsupportedSocket);
        }
        if spiral_sys::tcp::is_opening(socket) {
            return Err(Reason::Handshaking);
        }
        Ok((session, process.stream(socket).ok_or(Reason::Busy)?))
    };
    Some(match choose() {
        Ok((session, stream)) => {
            stream.send(&Call { session, socket, file, stamp, is_settled }, range)
        }
        Err(reason) => process.send_ordinary(socket, file, start, count, Cause::own(reason)),
    })
}

pub fn is_tracked(fd: RawFd) -> bool {
    bit(fd).is_some_and(|(word, bit)| word.load(SeqCst) & bit != 0)
}

/// The descriptor is about to be closed.
pub fn forget(fd: RawFd) {
    let Some(process) = Process::existing() else { return };
    // The stream stays listed meanwhile, so that a call that is stuck on it is still reset.
    process.known(fd).inspect(|stream| stream.close());
    let _removed = {
        let mut streams = lock(&process.streams);
        untrack(fd);
        streams.remove(&fd)
    };
}

fn bit(fd: RawFd) -> Option<(&'static AtomicU64, u64)> {
    let fd = usize::try_from(fd).ok()?;
    Some((TRACKED.get(fd / 64)?, 1 << (fd % 64)))
}

fn untrack(fd: RawFd) {
    bit(fd).map(|(word, bit)| word.fetch_and(!bit, SeqCst));
}

impl Process {
    /// `None` also in the child of a `vfork` or `clone`, which runs no fork handler.
    fn existing() -> Option<&'static Self> {
        // SAFETY: the pointer is null or from a box that is never freed.
        unsafe { PROCESS.load(SeqCst).as_ref() }.filter(|process| process.id == std::process::id())
    }

    fn current() -> Option<&'static Self> {
        let path = CONTROL_SOCKET.get()?;
        if PROCESS.load(SeqCst).is_null() {
            let new = Box::leak(Box::new(Self { id: std::process::id(), ..Self::default() }));
            // If another thread was first, its one is used.
            let _: Result<_, _> = PROCESS.compare_exchange(null_mut(), new, SeqCst, SeqCst);
        }
        let process = Self::existing()?;
        process.started.get_or_init(|| {
            let (tried, first_try) = mpsc::channel::<()>();
            drop(crate::spawn(move || process.keep(path, tried)));
            let _: Result<(), _> = first_try.recv_timeout(FIRST_TIMEOUT);
        });
        Some(process)
    }

    pub fn session(&self) -> Option<Arc<Session>> {
        lock(&self.session).clone()
    }

    pub fn send_ordinary(
        &self,
        socket: BorrowedFd<'_>,
        file: &File,
        mut offset: u64,
        count: usize,
        cause: Cause,
    ) -> Result<u64, Errno> {
        let sent = rustix::fs::sendfile(socket, file, Some(&mut offset), count)? as u64;
        if cause.counting != Counting::Done {
            self.counts.add(cause.reason, 1, sent);
        }
        Ok(sent)
    }

    fn known(&self, fd: RawFd) -> Option<Arc<Stream>> {
        is_tracked(fd).then(|| lock(&self.streams).get(&fd).cloned())?
    }

    fn stream(&'static self, socket: BorrowedFd<'_>) -> Option<Arc<Stream>> {
        let fd = socket.as_raw_fd();
        let cookie = sockopt::socket_cookie(socket).ok()?;
        let (word, bit) = bit(fd)?;
        let mut streams = lock(&self.streams);
        word.fetch_or(bit, SeqCst);
        let new = || Arc::new(Stream::new(self, fd, cookie));
        let stream = streams.entry(fd).or_insert_with(new);
        // Not every way to close a descriptor is `close`.
        if stream.cookie != cookie {
            *stream = new();
        }
        Some(stream.clone())
    }

    fn keep(&self, path: &std::path::Path, tried: mpsc::Sender<()>) {
        let mut tried = Some(tried);
        loop {
            let streams: Vec<_> = lock(&self.streams).values().cloned().collect();
            streams.into_iter().for_each(|stream| stream.tend());
            lock(&self.streams).retain(|fd, stream| {
                let is_done = Arc::strong_count(stream) == 1 && stream.is_at_rest();
                is_done.then(|| untrack(*fd)).is_none()
            });
            let living = {
                let mut session = lock(&self.session);
                session.take_if(|session| session.has_ended());
                session.clone()
            };
            match living {
                Some(session) => session.keep_alive(&self.counts),
                None => {
                    let opened = link::open_session(path).ok();
                    *lock(&self.session) = opened;
                }
            }
            drop(tried.take());
            std::thread::sleep(TICK);
        }
    }
}
