//! One exported disk: joins its claims and pending versions, under one lock, to the disk.
//!
//! `opening` makes sure of the disk, `handle` carries out an NBD connection's requests, `writing` has the order of a
//! write's steps, and `pinning` is what a tunnel uses.

mod handle;
mod opening;
mod pinning;
mod writing;

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use nbd_proto::handshake::{Claim, Claimed};
use nbd_proto::mirroring::Ticket;
use nbd_proto::transmission::export_flag;
use spiral_daemon::logging::Failures;
use spiral_sys::lock;
use tokio::sync::{Notify, watch};

use self::handle::Access;
pub use self::handle::Handle;
pub use self::opening::{OpenError, Opening, Settings};
pub use self::pinning::{Frozen, PinOwner, Usage};
use crate::backlog::Backlog;
use crate::changes::ChangeLog;
use crate::checked_disk::CheckedDisk;
use crate::checksums::Mismatch;
use crate::claim_file::ClaimFile;
use crate::claims::{Claims, Denied};
use crate::disk::Disk;
use crate::host::{Host, Log};
use crate::identity::Identity;
use crate::index;
use crate::mirror_record::MirrorRecord;
use crate::offers::{Offer, Offers};
use crate::versions::Versions;

pub struct Export<H: Host> {
    name: String,
    host: H,
    disk: CheckedDisk<H::Disk, H::StateDir>,
    log: Option<H::Log>,
    identity: Identity<H::StateDir>,
    mirror_record: MirrorRecord<H::StateDir>,
    offers: Mutex<Offers>,
    backlog: Backlog,
    io_errors: Arc<Failures>,
    has_noted_error: AtomicBool,
    /// The lock is never held while the disk is waited for.
    state: Mutex<State<H>>,
    write_ended: Notify,
    thawed: Notify,
    retired: watch::Sender<bool>,
    /// Each eviction of the holders is announced here.
    evictions: watch::Sender<()>,
}

struct State<H: Host> {
    claims: Claims<ClaimFile<H::StateDir>>,
    versions: Versions<PinOwner<H>>,
    changes: ChangeLog,
    /// Until then no write counts as [quick](Handle::is_quick_write).
    slow_until: Instant,
}

/// What the disk was doing when it failed.
#[derive(Clone, Copy)]
pub(crate) enum Operation {
    Read,
    Write,
    Flush,
    Trim,
    Zero,
    /// Reading a pinned block, so as to save it before a write.
    Save,
    MirrorRecord,
}

impl<H: Host> Export<H> {
    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn disk(&self) -> &CheckedDisk<H::Disk, H::StateDir> {
        &self.disk
    }

    pub fn log(&self) -> Option<&H::Log> {
        self.log.as_ref()
    }

    pub fn backlog(&self) -> &Backlog {
        &self.backlog
    }

    /// Whether any request or pin has met an error of the disk since the export was opened.
    pub fn has_noted_error(&self) -> bool {
        self.has_noted_error.load(Relaxed)
    }

    /// Ends the export's connections and its pins.
    pub fn retire(&self) {
        self.retired.send_replace(true);
        let owners = lock(&self.state).versions.abandon(&(0..self.disk.size()));
        pinning::report_lost::<H>(owners);
    }

    pub fn is_retired(&self) -> bool {
        *self.retired.borrow()
    }

    /// The transmission flags for an ordinary NBD client, to which an attached export or a copy is read-only.
    pub fn unclaimed_flags(&self) -> u16 {
        let read_only = self.disk.unchecked().is_read_only()
            || self.mirror_record.exists()
            || lock(&self.state).claims.is_attached(self.host.now());
        export_flag::BASIC
            | export_flag::CAN_MULTI_CONN
            | if read_only { export_flag::READ_ONLY } else { 0 }
    }

    /// Admits an ordinary NBD client, which was told these `flags`.
    pub fn open_unclaimed(self: &Arc<Self>, flags: u16) -> Handle<H> {
        let is_read_only = flags & export_flag::READ_ONLY != 0;
        Handle::new(self, if is_read_only { Access::ReadOnly } else { Access::Ordinary })
    }

    /// Admits an attach. Waits until the writes of any earlier connection have ended, so that none lands after a new one.
    pub async fn claim(
        self: &Arc<Self>,
        claim: Claim,
        evicts: bool,
    ) -> Result<(Handle<H>, Claimed), Denied> {
        let is_read_only = self.disk.unchecked().is_read_only();
        if (claim.writable || evicts) && is_read_only {
            return Err(Denied::ReadOnly);
        }
        let is_idle = !lock(&self.state).claims.is_attached(self.host.now());
        if is_idle {
            self.disk.renew_stale_checksums(&self.host).await?;
        }
        // An agent that only reads may have no state directory to write in.
        if !is_read_only {
            self.identity.learn(&self.disk).await?;
        }
        let handle = Handle::new(self, Access::Claimed);
        let epoch = if evicts {
            let epoch = lock(&self.state).claims.evict(handle.id, claim)?;
            self.evictions.send_replace(());
            epoch
        } else {
            lock(&self.state).claims.claim(handle.id, claim, self.host.now())?
        };
        self.wait_while(&self.write_ended, |state| state.versions.is_being_written()).await;
        self.disk.report_anew();
        Ok((handle, Claimed { size: self.disk.size(), epoch }))
    }

    /// Returns the offer with this id, once.
    pub fn take_offer(&self, id: u128) -> Option<Offer> {
        lock(&self.offers).take(id, self.host.now())
    }

    /// Returns an offer's bytes as the other node is to get them, sealed under its ticket.
    pub async fn read_offer(&self, offer: Offer) -> io::Result<Vec<u8>> {
        let Offer { ticket, range, maker, .. } = offer;
        let len = range.end - range.start;
        let mut bytes = Vec::with_capacity(index(len) + Ticket::OVERHEAD_BYTES);
        bytes.resize(index(len), 0);
        let read = self.disk.read(&mut bytes, range.start).await;
        read.inspect_err(|error| self.note_error(Operation::Read, range.start, len, error))?;
        // An attach that reconnects replays its writes, and meanwhile the disk has earlier bytes again.
        if !lock(&self.state).claims.is_held_by(maker) {
            return Err(io::Error::other("the offer has ended with its connection"));
        }
        ticket.seal(range.start, &mut bytes);
        Ok(bytes)
    }

    /// Looks after the disk's checksums. Call it about once a second.
    pub async fn tend(&self) {
        if let Err(error) = self.disk.tend(self.host.now()).await {
            self.note_error(Operation::Flush, 0, 0, &error);
        }
    }

    /// Panics unless the claims and the pending versions are sound. The simulation calls this after each step.
    pub fn assert_invariants(&self) {
        let state = lock(&self.state);
        state.claims.assert_invariants();
        state.versions.assert_invariants();
    }

    /// Counts and logs an error of the disk.
    pub(crate) fn note_error(
        &self,
        operation: Operation,
        offset: u64,
        len: u64,
        error: &io::Error,
    ) {
        self.has_noted_error.store(true, Relaxed);
        let name = &self.name;
        let operation = operation.name();
        let message =
            format_args!("{name}: {operation} of {len} bytes at {offset} failed: {error}");
        let reason = match error.get_ref() {
            Some(cause) if cause.is::<Mismatch>() => "mismatch",
            _ if is_full(error) => "no-space",
            _ => operation,
        };
        self.io_errors.note(reason, message);
    }

    async fn flush(&self) -> io::Result<()> {
        match &self.log {
            Some(log) => log.flush(&self.disk).await?,
            None => self.disk.flush().await?,
        }
        self.identity.forget_old_ids(&self.disk).await
    }

    /// Waits while the state meets a condition, which only an `event` can end.
    async fn wait_while(&self, event: &Notify, condition: impl Fn(&State<H>) -> bool) {
        loop {
            let happened = event.notified();
            if !condition(&lock(&self.state)) {
                return;
            }
            happened.await;
        }
    }
}

impl Operation {
    /// The spelling in `spiral status`.
    fn name(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Flush => "flush",
            Self::Trim => "trim",
            Self::Zero => "zero",
            Self::Save => "save",
            Self::MirrorRecord => "mirror-record",
        }
    }
}

fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}
