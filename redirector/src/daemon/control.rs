//! The Unix socket on which applications ask for `tp_read`.
//!
//! Any local user may connect: a request proves its rights by the descriptors it carries.

use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use nbd_proto::control::{self, MAX_IN_FLIGHT, Reply, Request, Window};
use rustix::net::{SocketFlags, accept_with};
use serde_json::json;
use socket2::{Domain, SockAddr, Socket, Type};
use spiral_config::daemon;
use spiral_sys::fds::Watched;
use tokio::io::Interest;
use tokio::task::JoinSet;
use tracing::debug;

use super::foreign::Foreign;
use super::read::read;
use super::socket::ClientSocket;
use super::{Hub, Shared};
use crate::Error;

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
        path.parent()
            .map(spiral_config::attached::create_public_dir)
            .transpose()
            .map_err(failed)?;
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
            match accepted
                .and_then(|socket| Watched::new(socket, Interest::READABLE | Interest::WRITABLE))
            {
                Ok(socket) if applications.len() < MAX_APPLICATIONS => {
                    let mut application = Application {
                        hub: hub.clone(),
                        socket: Rc::new(socket),
                        ports: Vec::new(),
                        reads: JoinSet::new(),
                    };
                    applications.spawn_local(async move {
                        if let Err(error) = application.serve().await {
                            debug!("an application was disconnected: {error}");
                        }
                    });
                }
                Ok(_) => debug!("an application was refused: {MAX_APPLICATIONS} are connected"),
                Err(error) => daemon::pause_after(error).await,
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
    ports: Vec<u16>,
    reads: JoinSet<()>,
}

impl Application {
    async fn serve(&mut self) -> io::Result<()> {
        let mut greeted = false;
        loop {
            let mut buffer = [0; control::MAX_REQUEST_BYTES];
            let (len, fds) = self.socket.receive(&mut buffer).await?;
            let fds = fds.into_iter().map(Foreign::new).collect();
            if len == 0 {
                return Ok(());
            }
            let (id, request) = Request::decode(&buffer[..len])?;
            greeted |= request == Request::Hello { version: control::VERSION };
            let reply = match request {
                _ if !greeted => Reply::Refused(format!(
                    "this redirector speaks version {} of the control protocol",
                    control::VERSION
                )),
                Request::Hello { .. } => Reply::Hello {
                    version: control::VERSION,
                    threshold: self.hub.borrow().threshold,
                },
                Request::Read(window) => {
                    self.start_read(id, window, fds).await;
                    continue;
                }
                Request::Register { port } => self
                    .register(port)
                    .map_or_else(|error| Reply::Refused(error.to_string()), |()| Reply::Done),
                Request::Unmark { placeholders_end } => self.unmark(fds, placeholders_end),
                Request::Status => Reply::Status(status(&self.hub.borrow())),
                Request::Ping => Reply::Done,
                Request::Count { reason, ranges, bytes } => {
                    self.hub.borrow_mut().engine.counters.went_ordinary(reason, ranges, bytes);
                    Reply::Done
                }
            };
            send(&self.socket, id, reply).await?;
        }
    }

    async fn start_read(&mut self, id: u64, window: Window, fds: Vec<Foreign<OwnedFd>>) {
        while self.reads.try_join_next().is_some() {}
        if self.reads.len() >= MAX_IN_FLIGHT {
            self.reads.join_next().await;
        }
        let (hub, socket) = (self.hub.clone(), self.socket.clone());
        // If the reply cannot be sent, the connection is ending.
        self.reads.spawn_local(async move {
            drop(send(&socket, id, read(&hub, window, fds).await).await)
        });
    }

    fn register(&mut self, port: u16) -> io::Result<()> {
        if self.ports.len() >= MAX_PORTS_PER_APPLICATION {
            return Err(io::Error::other(format!(
                "an application may register {MAX_PORTS_PER_APPLICATION} ports"
            )));
        }
        self.hub.borrow_mut().handshakes.register(port).map(|()| self.ports.push(port))
    }

    fn unmark(&self, mut fds: Vec<Foreign<OwnedFd>>, placeholders_end: u64) -> Reply {
        let mut hub = self.hub.borrow_mut();
        match fds.pop().and_then(|fd| ClientSocket::inspect(fd, hub.namespace).ok()) {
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

async fn send(socket: &Watched, id: u64, reply: Reply) -> io::Result<()> {
    let mut message = reply.encode(id);
    if message.len() > control::MAX_REPLY_BYTES {
        message = Reply::Refused("the reply is too long".into()).encode(id);
    }
    socket.send(&message, &[]).await
}

fn status(hub: &Hub) -> String {
    let mut status = json!(hub.engine.counters);
    status["flows"] = hub.engine.flow_count().into();
    status["pins"] = hub.engine.pin_count().into();
    status["ports"] = hub.handshakes.ports().collect();
    status["nodes"] = hub.nodes.status().into();
    status.to_string()
}
