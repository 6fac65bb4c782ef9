//! One daemon under `spiral up`: it is started again when it fails, and its log lines get its name.

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net as unix;
use std::path::{Path, PathBuf};
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use spiral_host::HostArgs;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::net::UnixDatagram;
use tokio::process::{ChildStderr, Command};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};
use tracing::{error, info, warn};

use crate::roles::Role;

/// It holds the process id of `spiral up`.
const SUPERVISOR_VARIABLE: &str = "SPIRAL_SUPERVISOR";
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
}

/// Has a daemon stop if the `spiral up` that started it is killed. Call it on the main thread.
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
        };
        let daemon = Self { signals: sender, task: tokio::spawn(keeper.keep()) };
        (daemon, async { drop(timeout(START_TIMEOUT, started).await) })
    }

    /// After SIGTERM it is not started again.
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
        loop {
            let ended = self.run_once().await;
            self.starting = None;
            let role = &self.role;
            match ended {
                Ok(status) if status.success() || self.is_stopping => {
                    return info!("{role} has ended");
                }
                Ok(status) if status.code() == Some(spiral_volume::TAKEN_OVER.into()) => {
                    return error!("{role} stays down, since another server has the volume");
                }
                Ok(status) => warn!("{role} has failed ({status}), and is started again"),
                Err(error) => error!("cannot run {role}: {error}"),
            }
            tokio::select! {
                () = sleep(RESTART_DELAY) => {}
                signal = self.signals.recv() => if signal != Some(Signal::HUP) { return },
            }
        }
    }

    async fn run_once(&mut self) -> io::Result<ExitStatus> {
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
        let mut child =
            command.process_group(0).stdin(Stdio::null()).stderr(Stdio::piped()).spawn()?;
        let log = tokio::spawn(relay(self.role.to_string(), child.stderr.take()));
        let mut is_ready = false;
        let mut is_reload_due = false;
        loop {
            let signal = tokio::select! {
                status = child.wait() => {
                    drop(timeout(LAST_WORDS_TIMEOUT, log).await);
                    return status;
                }
                _ = notifications.recv(&mut []), if !is_ready => {
                    is_ready = true;
                    self.starting = None;
                    is_reload_due.then_some(Signal::HUP)
                }
                Some(signal) = self.signals.recv() => Some(signal),
            };
            match signal {
                // Before it is ready, that signal would kill it.
                Some(Signal::HUP) if !is_ready => is_reload_due = true,
                Some(signal) => {
                    self.is_stopping |= signal == Signal::TERM;
                    let pid = child.id().and_then(|id| Pid::from_raw(id.cast_signed()));
                    let _: Option<Result<(), _>> = pid.map(|pid| kill_process(pid, signal));
                }
                None => {}
            }
        }
    }
}

async fn relay(name: String, log: Option<ChildStderr>) {
    let Some(mut lines) = log.map(|log| BufReader::new(log).split(b'\n')) else { return };
    while let Ok(Some(line)) = lines.next_segment().await {
        drop(io::stderr().write_all(&[name.as_bytes(), b": ", &line, b"\n"].concat()));
    }
}
