//! One daemon under `spiral up`: it is started again when it fails, and its log lines get its name.
//!
//! A file server is also started again when it [retires](spiral_handover).

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net as unix;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use spiral_config::HostArgs;
use spiral_daemon::SUPERVISOR_VARIABLE;
use spiral_handover::{Event, Link, Retirees};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::UnixDatagram;
use tokio::process::{ChildStderr, Command};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};

use crate::roles::Role;

const RESTART_DELAY: Duration = Duration::from_secs(2);
/// After this, the next daemon is started anyway.
const START_TIMEOUT: Duration = Duration::from_secs(30);
/// A process that the daemon has left behind may keep its log open.
const LAST_WORDS_TIMEOUT: Duration = Duration::from_millis(200);

pub struct Daemon {
    signals: mpsc::UnboundedSender<Signal>,
    task: JoinHandle<()>,
}

struct Keeper {
    role: Role,
    program: PathBuf,
    flags: Vec<OsString>,
    signals: mpsc::UnboundedReceiver<Signal>,
    /// It is dropped once the first process is ready, or has ended.
    starting: Option<oneshot::Sender<()>>,
    is_stopping: bool,
    retirees: Retirees,
}

/// Why a process is no longer the daemon.
enum End {
    Exited(ExitStatus),
    /// A file server has left these sockets to its successor.
    Retired(Vec<OwnedFd>),
}

/// Has a daemon stop if the supervisor that started it is killed. Call it on the main thread.
pub fn follow_supervisor() {
    let parent = rustix::process::getppid().map(|pid| pid.as_raw_nonzero().to_string());
    if parent.is_some() && std::env::var(SUPERVISOR_VARIABLE).ok() == parent {
        let _: Result<(), _> = rustix::process::set_parent_process_death_signal(Some(Signal::TERM));
    }
}

impl Daemon {
    /// The future ends when the daemon is ready, has failed, or has taken too long.
    pub fn start(
        role: Role,
        program: &Path,
        host: &HostArgs,
    ) -> (Self, impl Future<Output = ()> + use<>) {
        let (sender, signals) = mpsc::unbounded_channel();
        let (starting, started) = oneshot::channel();
        let flags = if role == Role::Guard { Vec::new() } else { host.flags() };
        let keeper = Keeper {
            role,
            program: program.into(),
            flags,
            signals,
            starting: Some(starting),
            is_stopping: false,
            retirees: Retirees::default(),
        };
        let daemon = Self { signals: sender, task: tokio::spawn(keeper.keep()) };
        (daemon, async { drop(timeout(START_TIMEOUT, started).await) })
    }

    /// After SIGTERM it is not started again. SIGUSR2 replaces a file server with a new one.
    pub fn signal(&self, signal: Signal) {
        let _: Result<(), _> = self.signals.send(signal);
    }

    pub fn has_ended(&self) -> bool {
        self.task.is_finished()
    }

    pub async fn end(&mut self) {
        drop((&mut self.task).await);
    }
}

impl Keeper {
    async fn keep(mut self) {
        self.keep_running().await;
        self.retirees.stop();
        loop {
            tokio::select! {
                () = self.retirees.ended() => return,
                Some(signal) = self.signals.recv() => if signal != Signal::USR2 {
                    self.retirees.signal(signal);
                },
            }
        }
    }

    async fn keep_running(&mut self) {
        let mut sockets = Vec::new();
        loop {
            let ended = self.run_once(std::mem::take(&mut sockets)).await;
            self.starting = None;
            let role = &self.role;
            match ended {
                Ok(End::Retired(_)) if self.is_stopping => return,
                Ok(End::Retired(left)) => {
                    sockets = left;
                    continue;
                }
                Ok(End::Exited(status)) if status.success() || self.is_stopping => {
                    return info!("{role} has ended");
                }
                Ok(End::Exited(status))
                    if status.code() == Some(spiral_volume::TAKEN_OVER.into()) =>
                {
                    return error!("{role} stays down, since another server has the volume");
                }
                Ok(End::Exited(status)) => {
                    warn!("{role} has failed ({status}), and is started again")
                }
                Err(error) => error!("cannot run {role}: {error}"),
            }
            tokio::select! {
                () = sleep(RESTART_DELAY) => {}
                signal = self.signals.recv() => match signal {
                    Some(Signal::HUP) => self.retirees.signal(Signal::HUP),
                    Some(Signal::USR2) => {}
                    _ => return,
                },
            }
        }
    }

    async fn run_once(&mut self, sockets: Vec<OwnedFd>) -> io::Result<End> {
        let name = format!("spiral-up-{:032x}", spiral_sys::random_u128()?);
        let notifications =
            unix::UnixDatagram::bind_addr(&unix::SocketAddr::from_abstract_name(&name)?)?;
        notifications.set_nonblocking(true)?;
        let notifications = UnixDatagram::from_std(notifications)?;
        let mut command = Command::new(&self.program);
        command.args(self.role.words()).args(&self.flags).env("NOTIFY_SOCKET", format!("@{name}"));
        // Placeholders may still be queued when all else is gone, so the guard outlives this process.
        if self.role != Role::Guard {
            command.env(SUPERVISOR_VARIABLE, std::process::id().to_string());
        }
        // In a group of its own, it is out of reach of Ctrl-C, and so can be stopped in its turn.
        command.process_group(0).stdin(Stdio::null()).stderr(Stdio::piped());
        let mut link = None;
        if self.role == Role::Serve {
            link = Some(Link::to_server(command.as_std_mut(), sockets)?);
        }
        let mut child = command.spawn()?;
        drop(command);
        let pid = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
        let pid = pid.expect("a child has an id until it is waited for");
        let log = tokio::spawn(relay(self.role.to_string(), child.stderr.take()));
        let mut is_ready = false;
        // Before it is ready, a reload or a restart would kill it.
        let mut due = None;
        let mut is_retiring = false;
        loop {
            let signal = tokio::select! {
                biased;
                sockets = retirement(link.as_mut()) => {
                    self.retirees.add(pid, link.expect("only a server with a link retires"));
                    tokio::spawn(async move { child.wait().await });
                    return Ok(End::Retired(sockets));
                }
                status = child.wait() => {
                    drop(timeout(LAST_WORDS_TIMEOUT, log).await);
                    return status.map(End::Exited);
                }
                _ = notifications.recv(&mut []), if !is_ready => {
                    is_ready = true;
                    self.starting = None;
                    due.take()
                }
                Some(signal) = self.signals.recv() => Some(signal),
            };
            let signal = match signal {
                Some(Signal::TERM) => {
                    self.note_stop(link.as_ref());
                    Signal::TERM
                }
                Some(signal) if !is_ready => {
                    due = due.filter(|due| *due == Signal::USR2).or(Some(signal));
                    continue;
                }
                // A second SIGTERM would cut its transfers short.
                Some(Signal::USR2) if is_retiring => continue,
                Some(Signal::USR2) => {
                    is_retiring = true;
                    Signal::TERM
                }
                Some(signal) => {
                    self.retirees.signal(signal);
                    signal
                }
                None => continue,
            };
            let _: Result<(), _> = kill_process(pid, signal);
        }
    }

    /// The first stop has the retired servers drain, and a further one ends them.
    fn note_stop(&mut self, link: Option<&Link>) {
        if let Some(link) = link {
            link.forbid_handover();
        }
        self.retirees.stop();
        if std::mem::replace(&mut self.is_stopping, true) {
            self.retirees.signal(Signal::TERM);
        }
    }
}

/// Returns a file server's sockets when it retires, and otherwise never.
async fn retirement(link: Option<&mut Link>) -> Vec<OwnedFd> {
    if let Some(link) = link {
        loop {
            match link.next().await {
                Event::Retired(sockets) => return sockets,
                Event::Closed => break,
                Event::Start(_) | Event::Ready => {}
            }
        }
    }
    std::future::pending().await
}

async fn relay(name: String, log: Option<ChildStderr>) {
    let Some(mut lines) = log.map(|log| BufReader::new(log).split(b'\n')) else { return };
    while let Ok(Some(line)) = lines.next_segment().await {
        drop(io::stderr().write_all(&[name.as_bytes(), b": ", &line, b"\n"].concat()));
    }
}
