//! The thread that opens and closes one disk, looks after its checksums, and opens it unasked once it appears or returns.
//!
//! Nobody vouches for a disk that is opened unasked, so these rules hold besides the usual checks:
//!
//! - A file that still changes is left alone, since it may be a copy in the making.
//! - A disk that was refused for its contents is tried again only when its path leads to another file.
//! - A disk that works is never given up, wherever its path leads meanwhile.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use nad_core::IdentityError;
use spiral_config::{Agent, Disk};
use spiral_daemon::logging::Failures;
use tracing::{info, warn};

use crate::blocking::block_on;
use crate::disks::{Disks, Order, Slot};
use crate::error::Error;
use crate::host::Export;
use crate::{commit_log, export};

const LOOK_INTERVAL: Duration = Duration::from_secs(1);
/// The longest pause between two tries while a disk's files look the same. Each try may make udev probe the device.
const MAX_BACKOFF: Duration = Duration::from_secs(8);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(1);

pub struct Keeper {
    disks: Arc<Disks>,
    name: String,
    /// The configuration with which the disk was last opened.
    opened_as: Option<Disk>,
    /// The disk's files before the latest try to open them, and at the latest look.
    tried: Files,
    seen: Files,
    failure: Option<Failure>,
}

/// The latest try to open a disk, if it failed.
struct Failure {
    message: String,
    is_refusal: bool,
    at: Instant,
    backoff: Duration,
}

/// What the paths of a disk and of its commit log lead to.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Files {
    disk: Option<FileState>,
    log: Option<FileState>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
struct FileState {
    device_and_inode: (u64, u64),
    size: u64,
    change_time: (i64, i64),
}

impl Keeper {
    pub fn new(disks: Arc<Disks>, name: String) -> Self {
        Self {
            disks,
            name,
            opened_as: None,
            tried: Files::default(),
            seen: Files::default(),
            failure: None,
        }
    }

    /// Returns when the disk has left the configuration.
    pub fn run(mut self, first: Order) {
        let mut next = Some(first);
        while let Some(Order { disk, agent, failures }) = next {
            let Some(disk) = disk else {
                self.close();
                info!("{}: no longer exported", self.name);
                next = self.disks.take_order_or_remove(&self.name);
                continue;
            };
            if let Err(error) = self.obey(&disk, &agent) {
                // Only the agent's start listens.
                drop(failures.send((disk.clone(), error)));
            }
            drop(failures);
            next = Some(self.watch(&disk, &agent));
        }
    }

    fn obey(&mut self, disk: &Disk, agent: &Agent) -> Result<(), Error> {
        if self.is_up_to_date(disk) {
            return Ok(());
        }
        self.close();
        // Whoever has asked is told the cause, even if it is an old one.
        self.failure = None;
        self.open(disk, agent)
    }

    /// Whether opening the disk anew with this configuration would change nothing.
    fn is_up_to_date(&self, disk: &Disk) -> bool {
        let Some(export) = self.export() else { return false };
        self.opened_as.as_ref() == Some(disk)
            && export.disk().unchecked().is_at(&disk.path)
            && !export::has_lost_writes(&export)
    }

    /// Looks after the disk until the next order comes, and returns that.
    fn watch(&mut self, disk: &Disk, agent: &Agent) -> Order {
        loop {
            std::thread::park_timeout(LOOK_INTERVAL);
            if let Some(order) = self.disks.take_order(&self.name) {
                return order;
            }
            if let Some(export) = self.export() {
                block_on(export.tend());
            }
            if self.is_lost(disk) {
                warn!("{}: its device has gone; it is exported again once it is back", self.name);
                self.close();
            }
            if self.export().is_none() && self.is_worth_a_try(disk) {
                drop(self.open(disk, agent));
            }
        }
    }

    /// Whether the open disk has been unplugged, or has failed and another file has taken its place.
    fn is_lost(&self, disk: &Disk) -> bool {
        let Some(export) = self.export() else { return false };
        export.disk().unchecked().is_empty_device()
            || Files::of(disk).replace(&self.tried)
                && (export.has_noted_error() || export::has_lost_writes(&export))
    }

    fn is_worth_a_try(&mut self, disk: &Disk) -> bool {
        let files = Files::of(disk);
        if std::mem::replace(&mut self.seen, files) != files {
            return false;
        }
        if files.disk.is_none() {
            // The next file may get the last one's inode number.
            self.tried.disk = None;
        }
        match &self.failure {
            None => true,
            Some(failure) if failure.is_refusal => files.replace(&self.tried),
            Some(failure) => files != self.tried || failure.at.elapsed() >= failure.backoff,
        }
    }

    fn open(&mut self, disk: &Disk, agent: &Agent) -> Result<(), Error> {
        self.tried = Files::of(disk);
        let opened = export::open(disk, agent, self.disks.io_errors.clone());
        match opened.map(Arc::new).and_then(|export| self.start_checkpoints(export)) {
            Ok(export) => {
                self.failure = None;
                self.opened_as = Some(disk.clone());
                // The log may have been made just now.
                self.tried.log = Files::of(disk).log;
                self.disks.set(&self.name, Slot::Open(export));
                info!("{}: exporting {}", self.name, disk.path.display());
                Ok(())
            }
            Err(error) => {
                self.note_failure(&error);
                Err(error)
            }
        }
    }

    /// Starts the thread that checkpoints the export's commit log, if it has one.
    fn start_checkpoints(&self, export: Arc<Export>) -> Result<Arc<Export>, Error> {
        if export.log().is_some() {
            let weak = Arc::downgrade(&export);
            let io_errors = self.disks.io_errors.clone();
            let thread = std::thread::Builder::new().name("checkpoint".into());
            thread.spawn(move || keep_checkpointing(&weak, &io_errors))?;
        }
        Ok(export)
    }

    /// Logs each new cause once.
    fn note_failure(&mut self, error: &Error) {
        let message = error.to_string();
        let backoff = match &self.failure {
            Some(earlier) if earlier.message == message => MAX_BACKOFF.min(2 * earlier.backoff),
            _ => {
                warn!("{}: {message}", self.name);
                LOOK_INTERVAL
            }
        };
        self.disks.set(&self.name, Slot::Unavailable(message.clone()));
        self.failure =
            Some(Failure { message, is_refusal: is_refusal(error), at: Instant::now(), backoff });
    }

    /// Returns when the disk's file is closed.
    fn close(&self) {
        let export = self.export();
        self.disks.set(&self.name, Slot::Changing);
        let Some(export) = export else { return };
        export.retire();
        while Arc::strong_count(&export) > 1 {
            std::thread::sleep(POLL_INTERVAL);
        }
        if let Err(error) = export::close(&export) {
            warn!("{}: its last flush failed: {error}", self.name);
        }
    }

    fn export(&self) -> Option<Arc<Export>> {
        match self.disks.find(&self.name) {
            Some(Slot::Open(export)) => Some(export),
            _ => None,
        }
    }
}

impl Files {
    fn of(disk: &Disk) -> Self {
        Self {
            disk: FileState::of(&disk.path),
            log: disk.commit_log.as_deref().and_then(FileState::of),
        }
    }

    /// Whether either path leads to a file, and to another one than `earlier`.
    fn replace(&self, earlier: &Self) -> bool {
        let place = |file: Option<FileState>| file.map(|file| file.device_and_inode);
        let is_new = |now, before| place(now).is_some() && place(now) != place(before);
        is_new(self.disk, earlier.disk) || is_new(self.log, earlier.log)
    }
}

impl FileState {
    fn of(path: &Path) -> Option<Self> {
        let metadata = path.metadata().ok()?;
        Some(Self {
            device_and_inode: (metadata.dev(), metadata.ino()),
            size: metadata.len(),
            change_time: (metadata.ctime(), metadata.ctime_nsec()),
        })
    }
}

/// Whether the disk or its log could be read, and was refused for what it holds.
fn is_refusal(error: &Error) -> bool {
    match error {
        Error::Identity(_, cause) => !matches!(cause, IdentityError::Io(_)),
        Error::Log(_, cause) => !matches!(cause, commit_log::Error::Io(_)),
        _ => false,
    }
}

/// Returns when the export is retired, or a checkpoint has failed.
fn keep_checkpointing(export: &Weak<Export>, io_errors: &Failures) {
    loop {
        std::thread::sleep(CHECKPOINT_INTERVAL);
        let Some(export) = export.upgrade().filter(|export| !export.is_retired()) else { return };
        let Some(log) = export.log() else { return };
        if let Err(error) = log.checkpoint_if_due(export.disk()) {
            let name = export.name();
            return io_errors
                .note("checkpoint", format_args!("{name}: a checkpoint failed: {error}"));
        }
    }
}
