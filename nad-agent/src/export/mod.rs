//! One exported disk: joins its claims and pending versions, under one lock, to the disk's I/O.

mod handle;

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::Instant;

use nbd_proto::handshake::{Claim, Claimed};
use nbd_proto::transmission::export_flag;
use nbd_proto::tunnel::{FromNode, PinSeq, Refusal};
use spiral_channel::Outbox;
use spiral_daemon::logging::Failures;
use spiral_sys::lock;
use spiral_sys::mapping::Mapped;
use tokio::sync::watch;

use self::handle::Access;
pub use self::handle::Handle;
use crate::Error;
use crate::blocking::block_on;
use crate::commit_log::Logged;
use crate::disk_file::DiskFile;
use crate::offers::Offers;
use crate::state_files::StateFiles;
use nad_core::backlog::Backlog;
use nad_core::claim_file::ClaimFile;
use nad_core::claims::{Claims, Denied};
use nad_core::identity::{Arrival, Identity};
use nad_core::index;
use nad_core::mirror_record::MirrorRecord;
use nad_core::versions::{PinId, Versions};
use nad_core::{CheckedDisk, Disk};

/// Old blocks are read and saved this much at a time.
const SAVE_STEP_BYTES: usize = 1 << 20;

/// The tunnel that took a pin, and its name for it.
pub type PinOwner = (Arc<Outbox>, PinSeq);

pub struct Export {
    pub name: String,
    config: spiral_config::Disk,
    pub disk: CheckedDisk<DiskFile>,
    identity: Identity<StateFiles>,
    mirror_record: MirrorRecord<StateFiles>,
    pub offers: Offers,
    logged: Option<Logged>,
    pub backlog: Backlog,
    pub io_errors: Arc<Failures>,
    has_noted_error: AtomicBool,
    state: Mutex<State>,
    write_ended: Condvar,
    loan_ended: Condvar,
    retired: watch::Sender<bool>,
    /// It changes whenever holders are evicted.
    evictions: watch::Sender<()>,
}

struct State {
    claims: Claims<ClaimFile<StateFiles>>,
    versions: Versions<PinOwner>,
    slow_until: Instant,
}

impl Export {
    pub fn open(
        config: &spiral_config::Disk,
        agent: &spiral_config::Agent,
        io_errors: Arc<Failures>,
    ) -> Result<Self, Error> {
        let name = config.name.as_str().to_owned();
        let disk = DiskFile::open(&config.path, config.read_only)
            .map_err(|error| Error::Disk(config.path.clone(), error))?;
        if disk.is_empty_device() {
            let error = io::Error::new(io::ErrorKind::NotFound, "the device has no medium");
            return Err(Error::Disk(config.path.clone(), error));
        }
        let disk = CheckedDisk::new(disk);
        let files = StateFiles::new(&agent.state_dir, &name);
        let (file, record) = ClaimFile::open(files.clone(), &name, !config.read_only)
            .map_err(|error| Error::State(agent.state_dir.clone(), error))?;
        let in_state_dir = |error| Error::State(agent.state_dir.clone(), error);
        let mirror_record = MirrorRecord::open(files.clone()).map_err(in_state_dir)?;
        // A blank disk may take a copy's place while its volume is attached, which then rebuilds it.
        let in_use = record.attached && !mirror_record.exists()
            || Logged::is_awaited(config, &agent.state_dir);
        let identity = block_on(Identity::check(files, &disk, in_use))
            .map_err(|error| Error::Identity(config.path.clone(), error))?;
        match identity.arrival {
            _ if !mirror_record.exists() => {}
            Arrival::Same => {}
            // The path may lead there by mistake, so nothing is forgotten until the disk is written to.
            Arrival::Blank => {
                mirror_record.hide();
                identity.defer(true);
            }
            Arrival::First => mirror_record.remove().map_err(in_state_dir)?,
        }
        let logged = Logged::open(config, &agent.state_dir, &disk)
            .map_err(|error| Error::Log(config.path.clone(), error))?;
        if !config.read_only {
            let has_writer = record.attached || logged.is_some();
            let kept = if has_writer {
                block_on(identity.learn(&disk))
            } else {
                block_on(identity.forget_old_ids(&disk))
            };
            kept.map_err(|error| Error::Identity(config.path.clone(), error.into()))?;
        }
        let state = State {
            claims: Claims::new(record, file, Instant::now()),
            versions: Versions::new(agent.saved_versions.0),
            slow_until: Instant::now(),
        };
        Ok(Self {
            name,
            config: config.clone(),
            disk,
            identity,
            mirror_record,
            offers: Offers::default(),
            logged,
            backlog: Backlog::default(),
            io_errors,
            has_noted_error: AtomicBool::new(false),
            state: Mutex::new(state),
            write_ended: Condvar::new(),
            loan_ended: Condvar::new(),
            retired: watch::Sender::new(false),
            evictions: watch::Sender::new(()),
        })
    }

    /// Whether opening it anew with this configuration would change nothing. It may block.
    pub fn is_current(&self, config: &spiral_config::Disk) -> bool {
        self.config == *config
            && self.disk.unchecked().is_at(&config.path)
            && !self.has_lost_writes()
    }

    /// Whether the disk or its log has failed any call since they were opened. It may block.
    pub fn has_had_errors(&self) -> bool {
        self.has_noted_error.load(Relaxed) || self.has_lost_writes()
    }

    fn has_lost_writes(&self) -> bool {
        self.disk.has_failed() || self.logged.as_ref().is_some_and(|logged| logged.log.has_failed())
    }

    /// Ends its connections and its pins.
    pub fn retire(&self) {
        self.retired.send_replace(true);
        report_lost(lock(&self.state).versions.abandon(&(0..self.disk.size())));
    }

    pub fn is_retired(&self) -> bool {
        *self.retired.borrow()
    }

    pub fn has_log(&self) -> bool {
        self.logged.is_some()
    }

    /// Call it about once a second. It may block.
    pub fn tend(&self) -> io::Result<()> {
        self.logged.as_ref().map_or(Ok(()), |logged| logged.checkpoint_if_due(&self.disk))
    }

    /// Leaves all writes in the disk itself.
    pub fn close(&self) -> io::Result<()> {
        self.logged
            .as_ref()
            .map_or_else(|| block_on(self.disk.flush()), |logged| logged.close(&self.disk))
    }

    /// The transmission flags for an ordinary NBD client, to which an attached export or a copy is read-only.
    pub fn unclaimed_flags(&self) -> u16 {
        let read_only = self.disk.unchecked().is_read_only()
            || self.mirror_record.exists()
            || lock(&self.state).claims.is_attached(Instant::now());
        export_flag::BASIC
            | export_flag::CAN_MULTI_CONN
            | if read_only { export_flag::READ_ONLY } else { 0 }
    }

    /// `flags` are those that the client was told.
    pub fn open_unclaimed(self: &Arc<Self>, flags: u16) -> Handle {
        let is_read_only = flags & export_flag::READ_ONLY != 0;
        Handle::new(self, if is_read_only { Access::ReadOnly } else { Access::Ordinary })
    }

    /// Blocks until the writes of any earlier connection have ended, so that none lands after a new one.
    pub fn claim(
        self: &Arc<Self>,
        claim: Claim,
        evicts: bool,
    ) -> Result<(Handle, Claimed), Denied> {
        if (claim.writable || evicts) && self.disk.unchecked().is_read_only() {
            return Err(Denied::ReadOnly);
        }
        // An agent that only reads may have no state directory to write in.
        if !self.disk.unchecked().is_read_only() {
            block_on(self.identity.learn(&self.disk))?;
        }
        let handle = Handle::new(self, Access::Claimed);
        let mut state = lock(&self.state);
        let epoch = if evicts {
            state.claims.evict(handle.id, claim).inspect(|_| self.evictions.send_replace(()))?
        } else {
            state.claims.claim(handle.id, claim, Instant::now())?
        };
        drop(
            self.write_ended
                .wait_while(state, |state| state.versions.is_being_written())
                .unwrap_or_else(PoisonError::into_inner),
        );
        Ok((handle, Claimed { size: self.disk.size(), epoch }))
    }

    pub fn pin(&self, token: u128, range: Range<u64>, owner: PinOwner) -> Result<PinId, Refusal> {
        let mut state = lock(&self.state);
        if !state.claims.honours(token) || self.is_retired() {
            return Err(Refusal::NotClaimed);
        }
        if range.end > self.disk.size() {
            return Err(Refusal::OutOfRange);
        }
        state.versions.pin(range, owner)
    }

    /// See [`Versions::share`].
    pub fn share(&self, of: PinId, range: Range<u64>, owner: PinOwner) -> Option<PinId> {
        lock(&self.state).versions.share(of, range, owner)
    }

    pub fn release(&self, pin: PinId) {
        let mut state = lock(&self.state);
        state.versions.release(pin);
        let is_idle = state.versions.pin_count() == 0;
        drop(state);
        if is_idle {
            self.disk.unchecked().note_no_pins();
        }
    }

    /// Releases a pin, and tells its redirector, which resets the connection that needs it.
    pub fn give_up(&self, pin: PinId) {
        report_lost(lock(&self.state).versions.release(pin));
    }

    /// The pin at `offset` no longer gives the bytes that it gave.
    pub fn give_up_changed(&self, pin: PinId, offset: u64) {
        self.io_errors.note("changed", format_args!(
            "{}: bytes after offset {offset} changed without a write; the disk is failing, or another program writes to it",
            self.name
        ));
        self.give_up(pin);
    }

    /// Counts and logs an `operation` that the disk has failed.
    pub fn note_error(&self, operation: &'static str, offset: u64, len: u64, error: &io::Error) {
        self.has_noted_error.store(true, Relaxed);
        let name = &self.name;
        let message =
            format_args!("{name}: {operation} of {len} bytes at {offset} failed: {error}");
        self.io_errors.note(if is_full(error) { "no-space" } else { operation }, message);
    }

    pub fn is_untouched(&self, pin: PinId) -> bool {
        lock(&self.state).versions.is_untouched(pin)
    }

    /// See [`Versions::overlay`].
    #[must_use]
    pub fn overlay(&self, pin: PinId, offset: u64, buffer: &mut [u8]) -> bool {
        lock(&self.state).versions.overlay(pin, offset, buffer)
    }

    /// Lends `send` a part of a pin where it lies in the kernel's cache, if the disk still has that version.
    pub fn lend<T>(
        &self,
        pin: PinId,
        range: Range<u64>,
        send: impl FnOnce(Mapped<'_>) -> Option<T>,
    ) -> Option<T> {
        lock(&self.state).versions.lend(pin, &range).then_some(())?;
        let sent = if self.disk.is_sound(&range) {
            self.disk.unchecked().with_mapped(range.clone(), send)
        } else {
            None
        };
        if lock(&self.state).versions.end_loan(&range) {
            self.loan_ended.notify_all();
        }
        sent
    }

    /// The number of pins, and the bytes saved for them.
    pub fn usage(&self) -> (u64, u64) {
        let state = lock(&self.state);
        (state.versions.pin_count() as u64, state.versions.saved_bytes())
    }

    /// Call it before any change. If a blank disk has taken a copy's place, that copy is forgotten now.
    fn accept_disk(&self) -> io::Result<()> {
        if self.identity.defer(false) {
            self.mirror_record.remove()?;
            block_on(self.identity.learn(&self.disk))?;
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        self.logged
            .as_ref()
            .map_or_else(|| block_on(self.disk.flush()), |logged| logged.log.flush(&self.disk))?;
        block_on(self.identity.forget_old_ids(&self.disk))
    }

    /// Tells the commit log of a change to the disk, with its `data` if it was a write that worked.
    fn note(&self, range: Range<u64>, data: Option<&[u8]>) {
        match (&self.logged, data) {
            (Some(logged), Some(data)) => logged.log.wrote(range.start, data),
            (Some(logged), None) => logged.log.bypassed(range),
            (None, _) => {}
        }
    }

    fn save_pinned_blocks(&self, written: &Range<u64>) {
        for start in written.clone().step_by(SAVE_STEP_BYTES) {
            let step = start..written.end.min(start + SAVE_STEP_BYTES as u64);
            let Some(blocks) = lock(&self.state).versions.unsaved(&step) else { continue };
            let mut old = vec![0; index(blocks.end.min(self.disk.size()) - blocks.start)];
            let lost = match block_on(self.disk.read(&mut old, blocks.start)) {
                Ok(()) => lock(&self.state).versions.save(&step, blocks.start, &old),
                Err(error) => {
                    self.note_error("save", blocks.start, old.len() as u64, &error);
                    lock(&self.state).versions.abandon(&step)
                }
            };
            report_lost(lost);
        }
    }
}

fn report_lost(owners: impl IntoIterator<Item = PinOwner>) {
    for (outbox, seq) in owners {
        outbox.push(|out| FromNode::Lost(seq).encode(out));
    }
}

fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}
