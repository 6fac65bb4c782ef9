//! Runs the lab's daemons, and starts one again when it dies, as systemd would. A file server that gets SIGTERM from
//! anyone else [hands its ports over](spiral_handover) to a new one.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::OwnedFd;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use anyhow::Result;
use rustix::process::{Pid, Signal, kill_process};
use spiral_daemon::eprintln;
use spiral_handover::{Event, Link, Retirees};
use spiral_sys::lock;

use crate::wait_until;

const RESTART_DELAY: Duration = Duration::from_millis(100);
const DRAIN_TIMEOUT: Duration = Duration::from_secs(1);
const STOP_TIMEOUT: Duration = Duration::from_secs(20);

/// A daemon of the lab. They are stopped in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Serve,
    Redirector,
    /// Of the volume with this number.
    Attach(usize),
    /// Of the node with this number.
    Agent(usize),
    /// `spiral net guard`. When `spiral net down` ends it, it stays down.
    Guard,
}

/// Makes the daemon's command. The argument says whether this is its first start.
pub type Launch = Box<dyn Fn(bool) -> Command + Send>;

struct Daemon {
    role: Role,
    launch: Launch,
    log: PathBuf,
    child: Option<Child>,
    /// `None` while it should stay down.
    start_at: Option<Instant>,
    starts: u64,
    handover: Handover,
}

/// What a file server's restarts need.
#[derive(Default)]
struct Handover {
    /// The link to the daemon's child.
    link: Option<Link>,
    /// Whether the child has inherited ports, and does not serve them yet.
    is_under_way: bool,
    retirees: Retirees,
    retired_children: Vec<Child>,
}

type Daemons = Mutex<BTreeMap<Role, Daemon>>;

pub struct Supervisor(Arc<Daemons>);

impl Supervisor {
    pub fn new() -> Result<Self> {
        let daemons = Arc::new(Daemons::default());
        let weak = Arc::downgrade(&daemons);
        // A parent-death signal follows the thread that forked, so one thread starts them all and outlives them.
        std::thread::Builder::new().name("supervisor".into()).spawn(move || supervise(&weak))?;
        Ok(Self(daemons))
    }

    pub fn add(&self, role: Role, log: PathBuf, launch: Launch) {
        let start_at = Some(Instant::now());
        let handover = Handover::default();
        let daemon = Daemon { role, launch, log, child: None, start_at, starts: 0, handover };
        lock(&self.0).insert(role, daemon);
    }

    pub fn roles(&self) -> Vec<Role> {
        lock(&self.0).keys().copied().collect()
    }

    /// A successor counts only once it serves, since its open ports say nothing of that.
    pub fn pid(&self, role: Role) -> Option<u32> {
        let daemons = lock(&self.0);
        let daemon = daemons.get(&role).filter(|daemon| !daemon.handover.is_under_way)?;
        daemon.child.as_ref().map(Child::id)
    }

    pub fn starts(&self, role: Role) -> u64 {
        lock(&self.0).get(&role).map_or(0, |daemon| daemon.starts)
    }

    pub fn log(&self, role: Role) -> String {
        let log = lock(&self.0).get(&role).and_then(|daemon| std::fs::read(&daemon.log).ok());
        String::from_utf8_lossy(&log.unwrap_or_default()).into_owned()
    }

    /// Whether the daemon is started when it is not running.
    pub fn set_wanted(&self, role: Role, wanted: bool) {
        if let Some(daemon) = lock(&self.0).get_mut(&role) {
            daemon.start_at = wanted.then(Instant::now);
            if !wanted {
                daemon.handover.forbid();
            }
        }
    }

    pub fn signal(&self, role: Role, signal: Signal) {
        // Children are reaped only under this lock, so the id cannot be another process's.
        let mut daemons = lock(&self.0);
        let Some(daemon) = daemons.get_mut(&role) else { return };
        if let Some(child) = &daemon.child {
            let _: Result<(), _> = kill_process(Pid::from_child(child), signal);
        }
        // A retired server has had its first SIGTERM.
        if signal != Signal::TERM {
            daemon.handover.retirees.signal(signal);
        }
    }

    /// Ends the daemon for good, as gently as it allows. A second SIGTERM cuts transfers short, or forces an attach off.
    pub fn stop(&self, role: Role) {
        self.set_wanted(role, false);
        let first = if matches!(role, Role::Attach(_)) { STOP_TIMEOUT } else { DRAIN_TIMEOUT };
        for (signal, time_limit) in
            [(Signal::TERM, first), (Signal::TERM, STOP_TIMEOUT), (Signal::KILL, STOP_TIMEOUT)]
        {
            self.signal(role, signal);
            if wait_until(time_limit, || self.has_ended(role)) {
                return;
            }
            if let Some(daemon) = lock(&self.0).get_mut(&role) {
                daemon.handover.retirees.signal(Signal::TERM);
            }
        }
    }

    fn has_ended(&self, role: Role) -> bool {
        let is_gone =
            |daemon: &Daemon| daemon.child.is_none() && daemon.handover.retired_children.is_empty();
        lock(&self.0).get(&role).is_none_or(is_gone)
    }
}

impl Drop for Supervisor {
    fn drop(&mut self) {
        let roles = self.roles();
        roles.iter().for_each(|role| self.signal(*role, Signal::CONT));
        roles.into_iter().for_each(|role| self.stop(role));
    }
}

fn supervise(daemons: &Weak<Daemons>) {
    while let Some(daemons) = daemons.upgrade() {
        lock(&daemons).values_mut().for_each(Daemon::tend);
        drop(daemons);
        std::thread::sleep(Duration::from_millis(20));
    }
}

impl Daemon {
    fn tend(&mut self) {
        let now = Instant::now();
        let has_ended = |child: &mut Child| !matches!(child.try_wait(), Ok(None));
        self.handover.retired_children.retain_mut(|child| !has_ended(child));
        // A server may retire and end between two looks, so its link is read after this.
        let is_over = self.child.as_mut().is_some_and(has_ended);
        let mut sockets = Vec::new();
        if let Some(left) = self.handover.follow(&mut self.child) {
            sockets = left;
            self.start_at = self.start_at.map(|_| now);
        } else if let Some(mut child) = self.child.take_if(|_| is_over) {
            let is_done = self.role == Role::Guard && child.wait().is_ok_and(|end| end.success());
            self.start_at = self.start_at.filter(|_| !is_done).map(|_| now + RESTART_DELAY);
        }
        if self.child.is_none() && self.start_at.is_some_and(|at| at <= now) {
            let child = self.spawn(sockets);
            self.child =
                child.inspect_err(|error| eprintln!("cannot start a daemon: {error}")).ok();
            self.starts += 1;
            self.start_at = Some(now + RESTART_DELAY);
        }
    }

    fn spawn(&mut self, sockets: Vec<OwnedFd>) -> std::io::Result<Child> {
        let log = File::options().append(true).create(true).open(&self.log)?;
        let mut command = (self.launch)(self.starts == 0);
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        if self.role == Role::Serve {
            self.handover.is_under_way = !sockets.is_empty();
            self.handover.link = Some(Link::to_server(&mut command, sockets)?);
        }
        command.spawn()
    }
}

impl Handover {
    /// If the server has retired, takes `child`, and returns the sockets for its successor.
    fn follow(&mut self, child: &mut Option<Child>) -> Option<Vec<OwnedFd>> {
        loop {
            match self.link.as_mut()?.try_next()? {
                Event::Start(_) => {}
                Event::Ready => self.is_under_way = false,
                Event::Closed => return None,
                Event::Retired(sockets) => {
                    let child = child.take()?;
                    self.retirees.add(Pid::from_child(&child), self.link.take()?);
                    self.retired_children.push(child);
                    return Some(sockets);
                }
            }
        }
    }

    fn forbid(&self) {
        if let Some(link) = &self.link {
            link.forbid_handover();
        }
        self.retirees.stop();
    }
}
