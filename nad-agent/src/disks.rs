//! The node's disks, as they come and go. Each is opened and closed on a thread of its own, since it may hang.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, Weak, mpsc};
use std::time::{Duration, Instant};

use spiral_host::Agent;
use spiral_host::logging::Failures;
use spiral_sys::lock;
use tracing::{info, warn};

use crate::export::Export;
use crate::{Error, identity};

/// How long the agent's start waits for one disk while others are ready.
const START_TIMEOUT: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Disks {
    slots: Mutex<BTreeMap<String, Slot>>,
    pub io_errors: Arc<Failures>,
}

#[derive(Clone)]
pub enum Slot {
    Open(Arc<Export>),
    /// A thread is opening or closing it.
    Changing,
    /// It cannot be exported, for this reason.
    Unavailable(String),
}

/// What became of each disk that [`Disks::apply`] took up, as they get done.
type Outcomes = mpsc::Receiver<Result<(), Error>>;

impl Disks {
    /// It fails if no disk can be opened, unless one is in another's place: the server should hear of that.
    pub fn start(agent: &Agent) -> Result<Arc<Self>, Error> {
        let disks = Arc::new(Self::default());
        let outcomes = disks.apply(agent)?;
        let deadline = Instant::now() + START_TIMEOUT;
        let mut errors = Vec::new();
        loop {
            match outcomes.recv_timeout(POLL_INTERVAL) {
                Ok(outcome) => errors.extend(outcome.err()),
                Err(mpsc::RecvTimeoutError::Timeout)
                    if Instant::now() < deadline || disks.open().is_empty() => {}
                Err(_) => break,
            }
        }
        let is_swapped = |error: &Error| {
            matches!(error, Error::Identity(_, identity::Error::AnotherDisk { .. }))
        };
        if errors.len() == agent.disks.len() && !errors.iter().any(is_swapped) {
            return Err(errors.remove(0));
        }
        Ok(disks)
    }

    /// Begins to bring the disks into line with the configuration. Those that are sound and unchanged go on.
    pub fn apply(self: &Arc<Self>, agent: &Agent) -> Result<Outcomes, Error> {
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
        for name in lock(&self.slots).keys() {
            wanted.entry(name.clone()).or_default();
        }
        let (sender, outcomes) = mpsc::channel();
        for (name, config) in wanted {
            let disks = self.clone();
            let agent = agent.clone();
            let sender = sender.clone();
            let update = move || drop(sender.send(disks.update(&name, config.as_ref(), &agent)));
            std::thread::Builder::new().name("open".into()).spawn(update)?;
        }
        Ok(outcomes)
    }

    pub fn open(&self) -> Vec<Arc<Export>> {
        let open =
            |slot: &Slot| if let Slot::Open(export) = slot { Some(export.clone()) } else { None };
        lock(&self.slots).values().filter_map(open).collect()
    }

    /// The empty name stands for a node's only disk.
    pub fn find(&self, name: &str) -> Option<Slot> {
        let slots = lock(&self.slots);
        let only = slots.values().next().filter(|_| name.is_empty() && slots.len() == 1);
        slots.get(name).or(only).cloned()
    }

    /// Leaves all writes in the disks themselves. One that fails does not keep the others from that.
    pub fn close(&self) -> io::Result<()> {
        let exports = self.open();
        std::thread::scope(|scope| {
            let closing: Vec<_> =
                exports.iter().map(|export| scope.spawn(|| export.close())).collect();
            closing
                .into_iter()
                .try_for_each(|thread| thread.join().expect("a panic aborts the process"))
        })
    }

    fn update(
        &self,
        name: &str,
        config: Option<&spiral_host::Disk>,
        agent: &Agent,
    ) -> Result<(), Error> {
        if let Some((Slot::Open(export), config)) = self.find(name).zip(config)
            && export.is_current(config)
        {
            return Ok(());
        }
        let earlier = lock(&self.slots).insert(name.into(), Slot::Changing);
        match earlier {
            Some(Slot::Changing) => {
                warn!("{name}: the last change still waits for the disk; reload again later");
                return Ok(());
            }
            Some(Slot::Open(export)) => retire(export),
            _ => {}
        }
        let Some(config) = config else {
            lock(&self.slots).remove(name);
            info!("{name}: no longer exported");
            return Ok(());
        };
        let opened =
            Export::open(config, agent, self.io_errors.clone()).map(Arc::new).and_then(tended);
        let slot = match &opened {
            Ok(export) => {
                info!("{name}: exporting {}", config.path.display());
                Slot::Open(export.clone())
            }
            Err(error) => {
                warn!("{name}: {error}");
                Slot::Unavailable(error.to_string())
            }
        };
        lock(&self.slots).insert(name.into(), slot);
        opened.map(drop)
    }
}

/// Returns when the disk's file is closed.
fn retire(export: Arc<Export>) {
    export.retire();
    while Arc::strong_count(&export) > 1 {
        std::thread::sleep(POLL_INTERVAL);
    }
    if let Err(error) = export.close() {
        warn!("{}: its last flush failed: {error}", export.name);
    }
}

/// Starts the checkpoints of an export that has a commit log.
fn tended(export: Arc<Export>) -> Result<Arc<Export>, Error> {
    if export.has_log() {
        let weak = Arc::downgrade(&export);
        std::thread::Builder::new().name("checkpoint".into()).spawn(move || tend(&weak))?;
    }
    Ok(export)
}

fn tend(export: &Weak<Export>) {
    loop {
        std::thread::sleep(CHECKPOINT_INTERVAL);
        let Some(export) = export.upgrade().filter(|export| !export.is_retired()) else { return };
        if let Err(error) = export.tend() {
            let name = &export.name;
            return export
                .io_errors
                .note("checkpoint", format_args!("{name}: a checkpoint failed: {error}"));
        }
    }
}
