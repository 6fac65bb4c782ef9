//! The Unix socket on which applications ask for `tp_read`.
//!
//! Any local user may connect: a request proves its rights by the descriptors it carries.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fs::{self, File};
use std::future::poll_fn;
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::task::Poll;

use nbd_proto::control::{self, MAX_HOLDS, MAX_IN_FLIGHT_WIDE, Reply, Request, Span};
use rustix::net::{SocketFlags, accept_with};
use socket2::{Domain, SockAddr, Socket, Type};
use spiral_offsets::StreamOffset;
use spiral_sys::fds::Watched;
use tokio::io::Interest;
use tokio::task::JoinSet;
use tracing::debug;

use super::foreign::{self, Foreign};
use super::read::{self, Counter, Hold};
use super::socket::ClientSocket;
use super::{Shared, datagram, loans, prefetch};
use crate::Error;
use crate::engine::{Placement, Purpose};

const MAX_APPLICATIONS: usize = 1024;
const MAX_PORTS_PER_APPLICATION: usize = 64;

pub struct Listener {
    socket: Watched,
    path: PathBuf,
    _lock: File,
}

impl Listener {
    pub fn bind(path: &Path) -> Result<Self, Error> {
        let failed = |error| Error::ControlSocket(path.into(), error);
        path.parent().map(spiral_sys::dir::create_public_dir).transpose().map_err(failed)?;
        let lock = File::create(path.with_extension("lock")).map_err(failed)?;
        lock.try_lock().map_err(|_| Error::AlreadyRunning(path.into()))?;
        let listen = || {
            // With the lock held, a socket that is there is a dead redirector's.
            drop(fs::remove_file(path));
            let socket = Socket::new(Domain::UNIX, Type::SEQPACKET.nonblocking(), None)?;
            socket.bind(&SockAddr::unix(path)?)?;
            fs::set_permissions(path, fs::Permissions::from_mode(0o666))?;
            socket.listen(128)?;
            Watched::new(socket, Interest::READABLE)
        };
        Ok(Self { socket: listen().map_err(failed)?, path: path.into(), _lock: lock })
    }

    pub async fn serve(&self, hub: &Shared) {
        let mut applications = JoinSet::new();
        loop {
            let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
            let accepted = self
                .socket
                .async_io(Interest::READABLE, |listener| Ok(accept_with(listener, flags)?))
                .await;
            while applications.try_join_next().is_some() {}
            match accepted.and_then(|socket| Watched::new(socket, Interest::READABLE)) {
                Ok(socket) if applications.len() < MAX_APPLICATIONS => {
                    let mut application = Application {
                        hub: hub.clone(),
                        trusted: is_trusted(&socket),
                        closes_first: false,
                        counter: Counter::Redirector,
                        socket: Rc::new(socket),
                        holds: Rc::default(),
                        ports: Vec::new(),
                        reads: JoinSet::new(),
                        loans: JoinSet::new(),
                    };
                    applications.spawn_local(async move {
                        if let Err(error) = application.serve().await {
                            debug!("an application was disconnected: {error}");
                        }
                    });
                }
                Ok(_) => debug!("an application was refused: {MAX_APPLICATIONS} are connected"),
                Err(error) => spiral_daemon::pause_after(error).await,
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        drop(fs::remove_file(&self.path));
    }
}

/// One connection. Dropping it cancels its reads, and its socket closes only after them: an application
/// that sees the end of the connection knows that nothing more will be done to its sockets.
struct Application {
    hub: Shared,
    socket: Rc<Watched>,
    trusted: bool,
    closes_first: bool,
    /// Who counts what a long range's windows leave to the ordinary way.
    counter: Counter,
    ports: Vec<u16>,
    /// The holds, by the ids of their requests. `None` is one that is still being pinned.
    holds: Rc<RefCell<HashMap<u64, Option<Hold>>>>,
    reads: JoinSet<()>,
    /// The requests that wait for loans, of which a flow has one at most.
    loans: JoinSet<()>,
}

impl Application {
    async fn serve(&mut self) -> io::Result<()> {
        let mut greeted = false;
        loop {
            let mut buffer = [0; control::MAX_REQUEST_BYTES];
            let (len, fds) = self.socket.receive(&mut buffer).await?;
            let has_fds = !fds.is_empty();
            let (mut fds, closed) = foreign::receive(fds, self.closes_first);
            if len == 0 {
                return Ok(());
            }
            let (id, request) = Request::decode(&buffer[..len])?;
            let hub = self.hub.clone();
            let reply = match request {
                Request::Hello { version: version @ 1..=control::VERSION } => {
                    greeted = true;
                    if version >= control::OWN_COUNT_VERSION {
                        self.counter = Counter::Application;
                    }
                    Reply::Hello { version, threshold: hub.borrow().threshold }
                }
                Request::Hello { .. } => wrong_version(),
                _ if !greeted => wrong_version(),
                Request::Read(request) => {
                    let counter = self.counter;
                    let work = async move { read::read(&hub, request, fds, counter).await };
                    self.start(id, work, closed).await;
                    continue;
                }
                Request::Hold(span) | Request::Ahead(span) | Request::HoldRecords(span) => {
                    let work = self.hold(id, &request, span, fds)?;
                    self.start(id, work, closed).await;
                    continue;
                }
                Request::Prefetch(span) => {
                    let work = async move {
                        // Whatever stands in the way will meet the request itself, and be counted then.
                        let _: Result<(), _> = prefetch::prefetch(&hub, span, fds).await;
                        Reply::Done
                    };
                    self.start(id, work, closed).await;
                    continue;
                }
                Request::Datagram(datagram) => {
                    let trusted = self.trusted;
                    self.start(
                        id,
                        async move { datagram::send(&hub, datagram, fds, trusted).await },
                        closed,
                    )
                    .await;
                    continue;
                }
                Request::Place { hold, stream_offset } => {
                    let hold = self.holds.borrow_mut().remove(&hold).flatten();
                    read::place(
                        &hub,
                        hold.as_ref(),
                        Placement::WHOLE,
                        stream_offset,
                        fds.pop(),
                        self.counter,
                    )
                }
                Request::Seal { hold, stream_offset, sealing } => {
                    let hold = self.holds.borrow_mut().remove(&hold).flatten();
                    read::place(
                        &hub,
                        hold.as_ref(),
                        Placement::Sealed(sealing),
                        stream_offset,
                        fds.pop(),
                        self.counter,
                    )
                }
                Request::PlacePart { hold, stream_offset, skip, len } => {
                    let holds = self.holds.borrow();
                    let hold = holds.get(&hold).and_then(Option::as_ref);
                    read::place(
                        &hub,
                        hold,
                        Placement::Part(skip..skip + len),
                        stream_offset,
                        fds.pop(),
                        self.counter,
                    )
                }
                Request::Lend(lend) => {
                    let hold = lend.hold;
                    let lent = self
                        .holds
                        .borrow()
                        .get(&hold)
                        .and_then(Option::as_ref)
                        .map(|hold| loans::lend(&hub, hold, lend, fds.pop()));
                    if let Some(Ok(awaited)) = lent {
                        self.holds.borrow_mut().remove(&hold);
                        self.await_loan(id, Some(awaited));
                        continue;
                    }
                    Reply::NotLent
                }
                Request::EndLoan => {
                    self.await_loan(id, loans::end(&hub, fds.pop()));
                    continue;
                }
                Request::Resume { placeholders_end, lent_bytes } => {
                    match loans::resume(&hub, fds.pop(), placeholders_end, lent_bytes) {
                        Ok(()) => Reply::Done,
                        Err(why) => Reply::Refused(<&str>::from(why).into()),
                    }
                }
                Request::LoanAdvice => {
                    Reply::LoanAdvice { threshold: hub.borrow().loan_threshold() }
                }
                Request::Trim { hold, stream_offset } => read::trim(
                    self.holds.borrow().get(&hold).and_then(Option::as_ref),
                    stream_offset,
                ),
                Request::CloseFirst => {
                    self.closes_first = true;
                    Reply::Done
                }
                Request::Drop { hold } => {
                    self.holds.borrow_mut().remove(&hold);
                    Reply::Done
                }
                Request::Register { port } => self
                    .register(port)
                    .map_or_else(|error| Reply::Refused(error.to_string()), |()| Reply::Done),
                Request::Unmark { placeholders_end } => self.unmark(fds.pop(), placeholders_end),
                Request::Status => Reply::Status(hub.borrow().status().to_json()),
                Request::Ping => Reply::Done,
                Request::Advice => {
                    let hub = hub.borrow();
                    Reply::Advice {
                        is_zero_copy: hub.capture.is_fast,
                        budget_bytes: hub.read_ahead,
                    }
                }
                Request::Count { reason, ranges, bytes } => {
                    hub.borrow().count_ordinary(reason, ranges, bytes);
                    Reply::Done
                }
            };
            if self.closes_first && has_fds {
                self.start(id, async { reply }, closed).await;
            } else {
                send(&self.socket, id, reply).await?;
            }
        }
    }

    /// Answers a request that takes time, while later ones go on.
    async fn start(
        &mut self,
        id: u64,
        work: impl Future<Output = Reply> + 'static,
        closed: impl Future<Output = ()> + 'static,
    ) {
        while self.reads.try_join_next().is_some() {}
        if self.reads.len() >= MAX_IN_FLIGHT_WIDE {
            self.reads.join_next().await;
        }
        let socket = self.socket.clone();
        // If the reply cannot be sent, the connection is ending.
        let mut answer = Box::pin(async move {
            let reply = work.await;
            closed.await;
            drop(send(&socket, id, reply).await);
        });
        // A hold that is shared needs no wait, and is answered before the next request is looked for.
        if poll_fn(|context| Poll::Ready(answer.as_mut().poll(context))).await.is_pending() {
            self.reads.spawn_local(answer);
        }
    }

    fn await_loan(&mut self, id: u64, awaited: Option<loans::Awaited>) {
        while self.loans.try_join_next().is_some() {}
        let socket = self.socket.clone();
        // If the reply cannot be sent, the connection is ending.
        self.loans
            .spawn_local(async move { drop(send(&socket, id, loans::news(awaited).await).await) });
    }

    fn hold(
        &self,
        id: u64,
        request: &Request,
        span: Span,
        fds: Vec<Foreign<OwnedFd>>,
    ) -> io::Result<impl Future<Output = Reply> + use<>> {
        let hub = self.hub.clone();
        let holds = self.holds.clone();
        let may_learn = !self.closes_first;
        let is_ahead = matches!(request, Request::Ahead(_));
        let purpose = if matches!(request, Request::HoldRecords(_)) {
            Purpose::Records
        } else {
            Purpose::Stream
        };
        let counter = match request {
            Request::Hold(_) => Counter::Redirector,
            Request::HoldRecords(_) => self.counter,
            _ => Counter::Application,
        };
        // Guesses must not crowd out what clients have asked for.
        let has_room = holds.borrow().len() < if is_ahead { MAX_HOLDS / 2 } else { MAX_HOLDS };
        if holds.borrow_mut().insert(id, None).is_some() {
            return Err(io::Error::other("a hold's id was used twice"));
        }
        Ok(async move {
            let (runs, hold) = read::hold(&hub, span, fds, purpose, has_room, may_learn).await;
            let mut holds = holds.borrow_mut();
            if holds.remove(&id).is_some() && hold.is_some() {
                holds.insert(id, hold);
            }
            read::granted(&hub, runs, counter)
        })
    }

    fn register(&mut self, port: u16) -> io::Result<()> {
        if self.ports.len() >= MAX_PORTS_PER_APPLICATION {
            return Err(io::Error::other(format!(
                "an application may register {MAX_PORTS_PER_APPLICATION} ports"
            )));
        }
        self.hub.borrow_mut().handshakes.register(port).map(|()| self.ports.push(port))
    }

    fn unmark(&self, socket: Option<Foreign<OwnedFd>>, placeholders_end: StreamOffset) -> Reply {
        let mut hub = self.hub.borrow_mut();
        match socket.and_then(|fd| ClientSocket::inspect(fd, hub.namespace).ok()) {
            Some(socket) if !socket.is_marked() || hub.unmark(&socket, Some(placeholders_end)) => {
                Reply::Done
            }
            _ => Reply::Refused("the socket may still send placeholders".into()),
        }
    }
}

impl Drop for Application {
    fn drop(&mut self) {
        let mut hub = self.hub.borrow_mut();
        self.ports.iter().for_each(|port| hub.handshakes.unregister(*port));
    }
}

/// Root, and the redirector's own user, could send any packet without the redirector's help.
fn is_trusted(socket: &Watched) -> bool {
    rustix::net::sockopt::socket_peercred(socket.get_ref())
        .is_ok_and(|peer| peer.uid.is_root() || peer.uid == rustix::process::geteuid())
}

fn wrong_version() -> Reply {
    Reply::Refused(format!(
        "this redirector speaks versions 1 to {} of the control protocol",
        control::VERSION
    ))
}

async fn send(socket: &Watched, id: u64, reply: Reply) -> io::Result<()> {
    let mut message = reply.encode(id);
    if message.len() > control::MAX_REPLY_BYTES {
        message = Reply::Refused("the reply is too long".into()).encode(id);
    }
    socket.send(&message, &[]).await
}
