//! How a file server leaves its ports to its successor, by way of the supervisor that starts both.
//!
//! The server's standard input is a sequenced-packet socket, the *link*, whose other end the supervisor has. SIGTERM
//! has the server *retire*: it sends its listening sockets up the link, and finishes its transfers while the successor
//! takes the new clients. A supervisor that wants no successor shuts the link down first, and SIGTERM is then a stop.
//!
//! The two ends may be of different releases. In version 1, each message is one word:
//!
//! | Message | From | Meaning |
//! |---|---|---|
//! | `socket` | either | It carries one listening socket, as part of the next `start` or `retired`. |
//! | `start` | the supervisor | There are no more sockets. It is queued before the server is spawned. |
//! | `ready` | the server | It serves, and has its signal handlers. |
//! | `retired` | the server | There are no more sockets, NFS has ended, and a successor may start. |

pub mod ports;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::process::Command;
use std::time::Duration;

use rustix::net::{AddressFamily, Shutdown, SocketFlags, SocketType};
use rustix::process::{Pid, Signal, kill_process};
use spiral_sys::fds::{self, Watched};
use tokio::io::Interest;
use tracing::warn;

/// The environment variable that tells a server of its link. Its value is the version of the messages.
pub const VARIABLE: &str = "SPIRAL_HANDOVER";
const VERSION: &str = "1";

const SOCKET: &[u8] = b"socket";
const START: &[u8] = b"start";
const READY: &[u8] = b"ready";
const RETIRED: &[u8] = b"retired";
const MAX_MESSAGE_BYTES: usize = 256;

/// This many messages fit into a link's buffer, so nobody waits to send. Further sockets are closed, and opened anew.
const MAX_SOCKETS: usize = 128;
/// With more retired servers than this, the oldest are told to stop.
const MAX_RETIRED: usize = 32;
/// How often a link is read if the runtime cannot watch it, for want of descriptors.
const RETRY_INTERVAL: Duration = Duration::from_millis(100);

/// One end of a link.
pub struct Link {
    socket: OwnedFd,
    /// The sockets that have come since the last event.
    received: Vec<OwnedFd>,
}

/// What the other end has said.
pub enum Event {
    /// The supervisor has sent all the sockets of the server before.
    Start(Vec<OwnedFd>),
    /// The server is at work, and can take signals.
    Ready,
    /// The server takes no more clients, and its successor may start with these sockets.
    Retired(Vec<OwnedFd>),
    /// The server has ended, or the supervisor wants it to.
    Closed,
}

/// The servers that are finishing their transfers, oldest first, as their supervisor knows them.
#[derive(Default)]
pub struct Retirees(Vec<(Pid, Link)>);

impl Link {
    /// Makes the link for a server that `command` is to start, with its predecessor's `sockets` in it. The command holds
    /// the server's end, so drop it once it is spawned.
    pub fn to_server(command: &mut Command, sockets: Vec<OwnedFd>) -> io::Result<Self> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let (ours, theirs) =
            rustix::net::socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, flags, None)?;
        let link = Self::from(ours);
        link.send(sockets, START)?;
        command.env(VARIABLE, VERSION).stdin(theirs);
        Ok(link)
    }

    /// This server's link, if it has one, and the sockets that it inherits.
    pub fn to_supervisor() -> io::Result<(Option<Self>, Vec<OwnedFd>)> {
        if std::env::var_os(VARIABLE).is_none_or(|version| version != VERSION) {
            return Ok((None, Vec::new()));
        }
        let mut link = Self::from(io::stdin().as_fd().try_clone_to_owned()?);
        match link.try_next() {
            Some(Event::Start(sockets)) => Ok((Some(link), sockets)),
            _ => Err(io::Error::other(format!(
                "{VARIABLE} is set, but standard input does not lead to a supervisor; unset it"
            ))),
        }
    }

    pub fn say_ready(&self) -> io::Result<()> {
        self.send(Vec::new(), READY)
    }

    pub fn say_retired(&self, sockets: Vec<OwnedFd>) -> io::Result<()> {
        self.send(sockets, RETIRED)
    }

    /// Tells the server that it has no successor. A retired one begins to stop, and any other does so at SIGTERM.
    pub fn forbid_handover(&self) {
        // This fails only if the server has ended.
        let _: Result<(), _> = rustix::net::shutdown(&self.socket, Shutdown::Write);
    }

    /// Reads on without waiting, and says whether the other end has closed the link.
    pub fn is_closed(&mut self) -> bool {
        std::iter::from_fn(|| self.try_next()).any(|event| matches!(event, Event::Closed))
    }

    /// The next event, if one has come. Messages of a later release are passed over.
    pub fn try_next(&mut self) -> Option<Event> {
        let mut buffer = [0; MAX_MESSAGE_BYTES];
        loop {
            let (len, sockets) = match fds::receive(&self.socket, &mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return None,
                Ok((0, _)) | Err(_) => return Some(Event::Closed),
                Ok(message) => message,
            };
            match &buffer[..len] {
                SOCKET if self.received.len() < MAX_SOCKETS => self.received.extend(sockets),
                START => return Some(Event::Start(std::mem::take(&mut self.received))),
                READY => return Some(Event::Ready),
                RETIRED => return Some(Event::Retired(std::mem::take(&mut self.received))),
                _ => {}
            }
        }
    }

    /// Waits for the next event. It is safe to cancel.
    pub async fn next(&mut self) -> Event {
        loop {
            if let Some(event) = self.try_next() {
                return event;
            }
            if self.readable().await.is_err() {
                tokio::time::sleep(RETRY_INTERVAL).await;
            }
        }
    }

    /// Waits until the other end has closed the link. It is safe to cancel.
    pub async fn closed(&mut self) {
        while !matches!(self.next().await, Event::Closed) {}
    }

    async fn readable(&self) -> io::Result<()> {
        let watched = Watched::new(self.socket.try_clone()?, Interest::READABLE)?;
        watched.readable().await.map(drop)
    }

    fn send(&self, sockets: Vec<OwnedFd>, last: &[u8]) -> io::Result<()> {
        for socket in sockets.into_iter().take(MAX_SOCKETS) {
            fds::send(&self.socket, SOCKET, &[socket.as_fd()])?;
        }
        fds::send(&self.socket, last, &[])
    }
}

impl From<OwnedFd> for Link {
    fn from(socket: OwnedFd) -> Self {
        Self { socket, received: Vec::new() }
    }
}

impl AsFd for Link {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Retirees {
    pub fn add(&mut self, pid: Pid, link: Link) {
        self.forget_ended();
        self.0.push((pid, link));
        for (pid, link) in self.0.iter().rev().skip(MAX_RETIRED) {
            warn!("{MAX_RETIRED} later servers have retired, so process {pid} is told to stop");
            link.forbid_handover();
        }
    }

    /// Leaves each of them `drain_timeout` from now.
    pub fn stop(&self) {
        for (_, link) in &self.0 {
            link.forbid_handover();
        }
    }

    pub fn signal(&mut self, signal: Signal) {
        // An open link shows that the id is still the server's.
        self.forget_ended();
        for (pid, _) in &self.0 {
            let _: Result<(), _> = kill_process(*pid, signal);
        }
    }

    /// Waits until all have ended. It is safe to cancel.
    pub async fn ended(&mut self) {
        for (_, link) in &mut self.0 {
            link.closed().await;
        }
    }

    fn forget_ended(&mut self) {
        self.0.retain_mut(|(_, link)| !link.is_closed());
    }
}
