//! The main process of a systemd unit, which supervises the file server.
//!
//! systemd starts a unit again only when its main process has ended, and a retired server may live for hours. So the
//! server is a child of this process, which at a restart ends as soon as the server has retired. The sockets and the
//! links to all retired servers pass to the next main process through systemd's file descriptor store. If none comes,
//! systemd closes them, and the retired servers take that as the order to stop.
//!
//! | Signal | The unit sends it as | Meaning |
//! |---|---|---|
//! | SIGINT | `RestartKillSignal` | Hand over. A release that cannot do so drains on this signal. |
//! | SIGTERM | `KillSignal` | Stop all servers, and wait for them. |
//! | SIGQUIT | `FinalKillSignal` | Kill those that have not obeyed. |

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};
use spiral_daemon::SUPERVISOR_VARIABLE;
use spiral_handover::{Event, Link, Retirees};
use tokio::process::Child;
use tokio::signal::unix::{self, SignalKind};

/// The name of each listening socket in the store.
const SOCKET_NAME: &str = "socket";
/// A link's name in the store is this, and its server's process id.
const LINK_PREFIX: &str = "retired-";
/// What systemd tells the main process alone.
const OWN_VARIABLES: [&str; 4] = ["NOTIFY_SOCKET", "LISTEN_PID", "LISTEN_FDS", "LISTEN_FDNAMES"];

/// What systemd has asked for.
#[derive(Clone, Copy)]
enum Order {
    Reload,
    Restart,
    Stop,
    Kill,
}

struct Orders {
    reload: unix::Signal,
    restart: unix::Signal,
    stop: unix::Signal,
    kill: unix::Signal,
}

/// The server that takes the clients.
struct Server {
    child: Child,
    pid: Pid,
    link: Link,
    is_ready: bool,
    /// The signals that would have killed it before it was ready.
    is_reload_due: bool,
    is_restart_due: bool,
}

/// Why a server is no longer the one that takes the clients.
enum End {
    Retired(Vec<OwnedFd>),
    Stopping,
}

/// Whether the unit's file has made this process its supervisor.
pub fn is_main_process() -> bool {
    std::env::var_os(spiral_handover::VARIABLE).is_some_and(|value| value == "systemd")
}

pub fn supervise() -> Result<()> {
    let stored = spiral_sys::process::take_passed_descriptors();
    let program = std::env::current_exe()?;
    spiral_daemon::start();
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut orders = Orders::new()?;
        let (mut sockets, mut retirees) = sort(stored);
        if !sockets.is_empty() {
            // Only the server may keep a port open, so that clients are refused if it cannot start.
            spiral_daemon::notify(&format!("FDSTOREREMOVE=1\nFDNAME={SOCKET_NAME}"), &[])?;
        }
        loop {
            let mut server = Server::start(&program, sockets)
                .with_context(|| format!("cannot run {}", program.display()))?;
            sockets = match server.follow(&mut orders, &mut retirees).await? {
                End::Retired(sockets) => sockets,
                End::Stopping => return stop(server, retirees, &mut orders).await,
            };
            store(&format!("{LINK_PREFIX}{}", server.pid), &server.link)?;
            if server.is_restart_due {
                return sockets.iter().try_for_each(|socket| store(SOCKET_NAME, socket));
            }
            // Somebody has signalled the server itself, so systemd knows of no restart.
            retirees.add(server.pid, server.link);
        }
    })
}

fn sort(stored: Vec<(String, OwnedFd)>) -> (Vec<OwnedFd>, Retirees) {
    let mut sockets = Vec::new();
    let mut retirees = Retirees::default();
    // The store lists the newest first.
    for (name, descriptor) in stored.into_iter().rev() {
        match name.strip_prefix(LINK_PREFIX).and_then(|pid| Pid::from_raw(pid.parse().ok()?)) {
            Some(pid) => retirees.add(pid, descriptor.into()),
            None => sockets.push(descriptor),
        }
    }
    (sockets, retirees)
}

/// systemd forgets a link by itself when its server has ended.
fn store(name: &str, descriptor: impl AsFd) -> Result<()> {
    spiral_daemon::notify(&format!("FDSTORE=1\nFDNAME={name}"), &[descriptor.as_fd()])
        .context("cannot leave a socket with systemd")
}

async fn stop(mut server: Server, mut all: Retirees, orders: &mut Orders) -> Result<()> {
    server.link.forbid_handover();
    all.stop();
    server.signal(Signal::TERM);
    all.add(server.pid, server.link);
    all.signal(Signal::CONT);
    loop {
        tokio::select! {
            () = all.ended() => break,
            order = orders.next() => all.signal(match order {
                Order::Reload => Signal::HUP,
                Order::Restart | Order::Stop => Signal::TERM,
                Order::Kill => Signal::KILL,
            }),
        }
    }
    let status = server.child.wait().await?;
    ensure!(status.success() || !server.is_ready, "the server has failed ({status})");
    Ok(())
}

impl Orders {
    fn new() -> io::Result<Self> {
        Ok(Self {
            reload: unix::signal(SignalKind::hangup())?,
            restart: unix::signal(SignalKind::interrupt())?,
            stop: unix::signal(SignalKind::terminate())?,
            kill: unix::signal(SignalKind::quit())?,
        })
    }

    async fn next(&mut self) -> Order {
        tokio::select! {
            _ = self.reload.recv() => Order::Reload,
            _ = self.restart.recv() => Order::Restart,
            _ = self.stop.recv() => Order::Stop,
            _ = self.kill.recv() => Order::Kill,
        }
    }
}

impl Server {
    fn start(program: &Path, sockets: Vec<OwnedFd>) -> io::Result<Self> {
        let mut command = Command::new(program);
        command.args(std::env::args_os().skip(1));
        command.env(SUPERVISOR_VARIABLE, std::process::id().to_string());
        for variable in OWN_VARIABLES {
            command.env_remove(variable);
        }
        let link = Link::to_server(&mut command, sockets)?;
        let child = tokio::process::Command::from(command).spawn()?;
        let pid = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        let pid = pid.expect("a child has an id until it is waited for");
        Ok(Self { child, pid, link, is_ready: false, is_reload_due: false, is_restart_due: false })
    }

    /// Passes systemd's orders on, for as long as this server takes the clients.
    async fn follow(&mut self, orders: &mut Orders, retirees: &mut Retirees) -> Result<End> {
        loop {
            tokio::select! {
                event = self.link.next() => match event {
                    Event::Ready => self.note_ready(),
                    Event::Retired(sockets) => return Ok(End::Retired(sockets)),
                    Event::Closed => bail!("the server has failed ({})", self.child.wait().await?),
                    Event::Start(_) => {}
                },
                order = orders.next() => match order {
                    Order::Reload => {
                        retirees.signal(Signal::HUP);
                        self.reload();
                    }
                    Order::Restart => self.retire(),
                    Order::Stop => return Ok(End::Stopping),
                    Order::Kill => self.signal(Signal::KILL),
                },
            }
        }
    }

    fn note_ready(&mut self) {
        self.is_ready = true;
        spiral_daemon::notify_ready();
        if self.is_restart_due {
            self.retire();
        } else if self.is_reload_due {
            self.reload();
        }
    }

    fn reload(&mut self) {
        self.is_reload_due = !self.is_ready;
        if self.is_ready {
            self.signal(Signal::HUP);
        }
    }

    fn retire(&mut self) {
        self.is_restart_due = true;
        if self.is_ready {
            self.signal(Signal::TERM);
        }
        self.signal(Signal::CONT);
    }

    fn signal(&self, signal: Signal) {
        let _: Result<(), _> = kill_process(self.pid, signal);
    }
}
