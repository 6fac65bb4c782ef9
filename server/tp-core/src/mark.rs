//! What an application knows of its socket's mark, and how it gets rid of it.
//!
//! A marked socket is mute without its redirector: not even an ACK or a FIN gets out. So whoever waits for one must
//! also watch [its session](Mark::session), and [`recover`] the socket when that ends.
//!
//! A socket that has been lent keeps its mark, since only a redirector can shift its packets. A new one takes it on instead.

use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use nbd_proto::control::{LOAN_VERSION, Reply, Request};
use spiral_offsets::StreamOffset;
use spiral_sys::lock;
use spiral_sys::tcp::Progress;

use crate::{Link, Session};

/// How long a socket stays marked with no new placeholders.
pub const QUIET: Duration = Duration::from_millis(250);
/// How long a marked socket waits for a new redirector, which can unmark it or, unlike this process,
/// repeat a reset until the client has it.
const RECOVERY: Duration = Duration::from_secs(3);
const RECOVERY_INTERVAL: Duration = Duration::from_millis(100);

/// A client's TCP socket, and the world around it.
pub trait Socket: AsFd {
    type Link: Link;

    fn mark(&self) -> &Mark<Self::Link>;
    /// Whether the socket is a program's that knows nothing of Spiral. That program may write to it between any two
    /// calls, also from another process, and cannot be made to wait for a new redirector.
    fn is_shared(&self) -> bool;
    fn progress(&self) -> io::Result<Progress>;
    /// Whether the kernel has the mark on it.
    fn is_marked(&self) -> bool;
    fn is_connected(&self) -> bool;
    /// Resets the connection at once, whoever else has its descriptor.
    fn disconnect(&self);
    /// The application's newest session, if it has one.
    fn session(&self) -> Option<Arc<Session<Self::Link>>>;
    fn now(&self) -> Instant;
    async fn sleep(&self, duration: Duration);
}

pub struct Mark<L>(Mutex<State<L>>);

struct State<L> {
    /// The session under which the socket may be marked.
    session: Option<Arc<Session<L>>>,
    /// When that was last asked to place anything.
    placed: Option<Instant>,
    /// Where in the stream the placeholders end that were written so far.
    placeholders_end: StreamOffset,
    /// Whether the redirector may expect placeholders that are not written yet.
    owes_placeholders: bool,
    /// From its first loan on, how many bytes of the stream the socket never had.
    lent_bytes: Option<u64>,
}

impl<L> Default for Mark<L> {
    fn default() -> Self {
        Self(Mutex::new(State {
            session: None,
            placed: None,
            placeholders_end: StreamOffset::ZERO,
            owes_placeholders: false,
            lent_bytes: None,
        }))
    }
}

impl<L: Link> Mark<L> {
    /// The session under which the socket may be marked. Without one, it is not.
    pub fn session(&self) -> Option<Arc<Session<L>>> {
        lock(&self.0).session.clone()
    }

    /// Whether the redirector may expect placeholders, so that nothing else may be written in their place.
    pub fn owes_placeholders(&self) -> bool {
        lock(&self.0).owes_placeholders
    }

    /// Whether the mark stays on for as long as the connection lasts.
    pub fn is_permanent(&self) -> bool {
        self.lent_bytes().is_some()
    }

    /// The socket is unmarked, or gone.
    pub fn forget(&self) {
        lock(&self.0).session = None;
    }

    /// Comes before a request that may mark the socket. If this returns false, the request must not be sent: the
    /// session has ended, or an earlier one's mark may still be on.
    pub(crate) fn allow(&self, session: &Arc<Session<L>>, now: Instant) -> bool {
        let mut state = lock(&self.0);
        let is_allowed = !session.has_ended()
            && Arc::ptr_eq(state.session.get_or_insert_with(|| session.clone()), session);
        if is_allowed {
            state.placed = Some(now);
            state.owes_placeholders = true;
        }
        is_allowed
    }

    pub(crate) fn note_written(&self, placeholders_end: StreamOffset) {
        lock(&self.0).placeholders_end = placeholders_end;
    }

    /// All that was placed is written or taken back.
    pub(crate) fn note_nothing_owed(&self) {
        lock(&self.0).owes_placeholders = false;
    }

    /// A loan has begun, or has ended with so many bytes delivered.
    pub(crate) fn note_lent(&self, bytes: u64) {
        *lock(&self.0).lent_bytes.get_or_insert(0) += bytes;
    }

    fn lent_bytes(&self) -> Option<u64> {
        lock(&self.0).lent_bytes
    }

    fn is_stranded(&self) -> bool {
        lock(&self.0).session.as_ref().is_some_and(|session| session.has_ended())
    }

    fn placeholders_end(&self) -> StreamOffset {
        lock(&self.0).placeholders_end
    }
}

/// Gives the socket back to the kernel's own path, if all its placeholders are acknowledged.
pub async fn settle(socket: &impl Socket) -> io::Result<()> {
    let mark = socket.mark();
    if let Some(session) = mark.session()
        && !mark.is_permanent()
        && socket.progress()?.acked >= mark.placeholders_end()
        && unmark(socket, &session).await
    {
        mark.forget();
    }
    recover(socket).await
}

/// As [`settle`], unless something was placed a moment ago. More is then likely to follow.
pub async fn settle_if_quiet(socket: &impl Socket) -> io::Result<()> {
    let placed = lock(&socket.mark().0).placed;
    if placed.is_some_and(|placed| socket.now() - placed >= QUIET) {
        settle(socket).await
    } else {
        recover(socket).await
    }
}

/// If the socket's session has ended, has a new redirector take the mark off or the socket on, or else resets the connection.
/// Once this returns, no grant of an ended session may be used.
pub async fn recover(socket: &impl Socket) -> io::Result<()> {
    if socket.is_shared() {
        return reset_if_stranded(socket);
    }
    if !socket.mark().is_stranded() {
        return Ok(());
    }
    let deadline = socket.now() + RECOVERY;
    while socket.is_marked() {
        match (socket.session(), socket.mark().lent_bytes()) {
            (Some(session), None) if unmark(socket, &session).await => break,
            (Some(session), Some(lent_bytes)) if resume(socket, &session, lent_bytes).await => {
                lock(&socket.mark().0).session = Some(session);
                return Ok(());
            }
            _ => {}
        }
        if socket.now() >= deadline || !socket.is_connected() {
            return Err(reset(socket, stranded()));
        }
        socket.sleep(RECOVERY_INTERVAL).await;
    }
    socket.mark().forget();
    Ok(())
}

/// Recovers a shared socket. Another thread may be sending on it meanwhile.
pub fn reset_if_stranded(socket: &impl Socket) -> io::Result<()> {
    let mut state = lock(&socket.mark().0);
    if state.session.take_if(|session| session.has_ended()).is_some() && socket.is_marked() {
        socket.disconnect();
        return Err(stranded());
    }
    Ok(())
}

/// Resets the connection, and returns `why`.
pub fn reset(socket: &impl Socket, why: io::Error) -> io::Error {
    socket.disconnect();
    socket.mark().forget();
    why
}

async fn unmark<S: Socket>(socket: &S, session: &Session<S::Link>) -> bool {
    // Another process may have written placeholders too. With this end, only a redirector that knows the socket agrees.
    let placeholders_end =
        if socket.is_shared() { StreamOffset::MAX } else { socket.mark().placeholders_end() };
    let request = Request::Unmark { placeholders_end };
    session.call(&request, &[socket.as_fd()]).await == Some(Reply::Done)
}

async fn resume<S: Socket>(socket: &S, session: &Session<S::Link>, lent_bytes: u64) -> bool {
    let request =
        Request::Resume { placeholders_end: socket.mark().placeholders_end(), lent_bytes };
    session.version >= LOAN_VERSION
        && session.call(&request, &[socket.as_fd()]).await == Some(Reply::Done)
}

fn stranded() -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionAborted, "the redirector went away in mid-transfer")
}
