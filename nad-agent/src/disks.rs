//! The node's disks, as they come and go. Each has a [keeper](crate::keeper), a thread of its own, since it may hang.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::Thread;
use std::time::{Duration, Instant};

use nad_core::IdentityError;
use rustix::io::Errno;
use spiral_config::{Agent, Disk};
use spiral_daemon::logging::Failures;
use spiral_sys::lock;

use crate::host::Export;
use crate::keeper::{Keeper, Order};
use crate::state_files::StateFiles;
use crate::{Error, commit_log, export};

/// How long the agent's start waits for one disk while others are ready.
const START_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Disks {
    entries: Mutex<BTreeMap<String, Entry>>,
    pub io_errors: Arc<Failures>,
}

struct Entry {
    slot: Slot,
    keeper: Thread,
    /// The latest order, until the keeper takes it.
    order: Option<Order>,
}

#[derive(Clone)]
pub enum Slot {
    Open(Arc<Export>),
    /// A thread is opening or closing it.
    Changing,
    /// It cannot be exported, for this reason.
    Unavailable(String),
}

/// Where the agent's list of disks comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    File,
    Flags,
}

/// The disks that [`Disks::apply`] could not open. The channel ends when all have been tried.
type Unopened = mpsc::Receiver<(Disk, Error)>;

impl Disks {
    /// Fails if no disk can be opened, unless one is [worth waiting for](is_awaited).
    pub fn start(agent: &Agent, source: Source) -> Result<Arc<Self>, Error> {
        let disks = Arc::new(Self::default());
        let unopened = disks.apply(agent)?;
        let deadline = Instant::now() + START_TIMEOUT;
        let mut failures = Vec::new();
        loop {
            match unopened.recv_timeout(POLL_INTERVAL) {
                Ok(failure) => failures.push(failure),
                Err(mpsc::RecvTimeoutError::Timeout)
                    if Instant::now() < deadline || disks.open().is_empty() => {}
                Err(_) => break,
            }
        }
        let has_hope = failures.iter().any(|(disk, error)| is_awaited(disk, error, agent, source));
        if failures.len() == agent.disks.len() && !has_hope {
            return Err(failures.remove(0).1);
        }
        Ok(disks)
    }

    /// Begins to bring the disks into line with the configuration. Those that are sound and unchanged go on.
    pub fn apply(self: &Arc<Self>, agent: &Agent) -> Result<Unopened, Error> {
        if agent.disks.is_empty() {
            return Err(Error::NoDisks);
        }
        let mut wanted = BTreeMap::new();
        for disk in &agent.disks {
            let name = disk.name.as_str().to_owned();
            if wanted.insert(name.clone(), Some(disk.clone())).is_some() {
                return Err(Error::SameName(name));
            }
        }
        let mut entries = lock(&self.entries);
        for name in entries.keys() {
            wanted.entry(name.clone()).or_default();
        }
        let (failures, unopened) = mpsc::channel();
        for (name, disk) in wanted {
            let order = Order { disk, agent: agent.clone(), failures: failures.clone() };
            if let Some(entry) = entries.get_mut(&name) {
                entry.order = Some(order);
                entry.keeper.unpark();
                continue;
            }
            let keeper = Keeper::new(self.clone(), name.clone());
            let thread = std::thread::Builder::new().name("keeper".into());
            let keeper = thread.spawn(move || keeper.run(order))?.thread().clone();
            entries.insert(name, Entry { slot: Slot::Changing, keeper, order: None });
        }
        Ok(unopened)
    }

    pub fn open(&self) -> Vec<Arc<Export>> {
        let open = |entry: &Entry| match &entry.slot {
            Slot::Open(export) => Some(export.clone()),
            _ => None,
        };
        lock(&self.entries).values().filter_map(open).collect()
    }

    /// The empty name stands for a node's only disk.
    pub fn find(&self, name: &str) -> Option<Slot> {
        let entries = lock(&self.entries);
        let only = entries.values().next().filter(|_| name.is_empty() && entries.len() == 1);
        entries.get(name).or(only).map(|entry| entry.slot.clone())
    }

    /// Leaves all writes in the disks themselves. One that fails does not keep the others from that.
    pub fn close(&self) -> io::Result<()> {
        let exports = self.open();
        std::thread::scope(|scope| {
            let closing: Vec<_> =
                exports.iter().map(|open| scope.spawn(|| export::close(open))).collect();
            closing
                .into_iter()
                .try_for_each(|thread| thread.join().expect("a panic aborts the process"))
        })
    }

    /// Only a disk's keeper may call this and the next two.
    pub fn set(&self, name: &str, slot: Slot) {
        if let Some(entry) = lock(&self.entries).get_mut(name) {
            entry.slot = slot;
        }
    }

    pub fn take_order(&self, name: &str) -> Option<Order> {
        lock(&self.entries).get_mut(name)?.order.take()
    }

    /// Forgets the disk, unless another order for it has come.
    pub fn take_order_or_remove(&self, name: &str) -> Option<Order> {
        let mut entries = lock(&self.entries);
        let order = entries.get_mut(name)?.order.take();
        if order.is_none() {
            entries.remove(name);
        }
        order
    }
}

/// Whether the agent should run for this disk's sake, though it has no other. A disk that has been in use is probably late,
/// while with a new one the fault is probably a mistake, of which the user should hear at once.
fn is_awaited(disk: &Disk, error: &Error, agent: &Agent, source: Source) -> bool {
    let cause = match error {
        // The server should hear of this.
        Error::Identity(_, IdentityError::AnotherDisk { .. }) => return true,
        Error::Log(_, commit_log::Error::Missing(..)) => {
            let log = disk.commit_log.as_deref();
            return log.is_some_and(|log| commit_log::names_device(log) && !log.exists());
        }
        Error::Disk(_, cause) | Error::Log(_, commit_log::Error::Io(cause)) => cause,
        _ => return false,
    };
    let has_no_medium = matches!(Errno::from_io_error(cause), Some(Errno::NXIO | Errno::NOMEDIUM));
    let is_absent = cause.kind() == ErrorKind::NotFound || has_no_medium;
    // udev may still be at work on the device.
    let is_unready = matches!(cause.kind(), ErrorKind::PermissionDenied | ErrorKind::ResourceBusy);
    if StateFiles::new(&agent.state_dir, disk.name.as_str()).has_known_disk() {
        is_absent || is_unready
    } else {
        is_absent && source == Source::File
    }
}
