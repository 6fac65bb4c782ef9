//! Brings the node's disks into line with its configuration, at the start and on each reload.

use std::collections::BTreeMap;
use std::io::ErrorKind;
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use nad_core::IdentityError;
use rustix::io::Errno;
use spiral_config::{Agent, Disk};

use crate::commit_log;
use crate::disks::{Disks, Order};
use crate::error::Error;
use crate::keeper::Keeper;
use crate::state_files::StateFiles;

/// How long the agent's start waits for one disk while others are ready.
const START_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(20);

/// Where the agent's list of disks comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    File,
    Flags,
}

/// The disks that [`apply`] could not open. The channel ends when all have been tried.
type Unopened = mpsc::Receiver<(Disk, Error)>;

/// Opens the disks. Fails if none can be opened, unless one is [worth waiting for](is_awaited).
pub fn start(agent: &Agent, source: Source) -> Result<Arc<Disks>, Error> {
    let disks = Arc::default();
    let unopened = apply(&disks, agent)?;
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

/// Begins to open, close and reopen disks. Those that are sound and unchanged go on.
pub fn apply(disks: &Arc<Disks>, agent: &Agent) -> Result<Unopened, Error> {
    if agent.disks.is_empty() {
        return Err(Error::NoDisks);
    }
    let mut wanted = BTreeMap::new();
    for disk in &agent.disks {
        let name = disk.name.as_str().to_owned();
        if wanted.insert(name.clone(), disk.clone()).is_some() {
            return Err(Error::SameName(name));
        }
    }
    let (failures, unopened) = mpsc::channel();
    let order_for = |name: &str| Order {
        disk: wanted.get(name).cloned(),
        agent: agent.clone(),
        failures: failures.clone(),
    };
    let start_keeper = |name, order| {
        let keeper = Keeper::new(disks.clone(), name);
        let thread = std::thread::Builder::new().name("keeper".into());
        Ok(thread.spawn(move || keeper.run(order))?.thread().clone())
    };
    disks.give_orders(wanted.keys().cloned(), order_for, start_keeper)?;
    Ok(unopened)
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
