//! Opens an export in two steps, so that a commit log is replayed only onto a disk that has been recognised.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use spiral_daemon::logging::Failures;
use tokio::sync::{Notify, watch};

use super::{Export, State};
use crate::backlog::Backlog;
use crate::checked_disk::CheckedDisk;
use crate::claim_file::ClaimFile;
use crate::claims::{Claims, Record};
use crate::disk::Disk;
use crate::host::Host;
use crate::identity::{Arrival, Identity, IdentityError};
use crate::mirror_record::MirrorRecord;
use crate::versions::Versions;

/// A disk that is known to be the export's, and is not yet served.
pub struct Opening<H: Host> {
    name: String,
    disk: CheckedDisk<H::Disk>,
    claim_file: ClaimFile<H::StateDir>,
    last_writer: Record,
    identity: Identity<H::StateDir>,
    mirror_record: MirrorRecord<H::StateDir>,
}

#[derive(Debug)]
pub enum OpenError {
    StateDir(io::Error),
    Identity(IdentityError),
}

impl<H: Host> Opening<H> {
    /// Makes sure of the disk. `awaits_log` says whether a commit log may hold writes for it.
    pub async fn check(
        name: &str,
        disk: H::Disk,
        state_dir: H::StateDir,
        awaits_log: bool,
    ) -> Result<Self, OpenError> {
        let (claim_file, last_writer) =
            ClaimFile::open(state_dir.clone(), name, !disk.is_read_only())
                .map_err(OpenError::StateDir)?;
        let mirror_record = MirrorRecord::open(state_dir.clone()).map_err(OpenError::StateDir)?;
        // A blank disk may take a copy's place while its volume is attached, which then resyncs it.
        let in_use = last_writer.attached && !mirror_record.exists() || awaits_log;
        let disk = CheckedDisk::new(disk);
        let identity =
            Identity::check(state_dir, &disk, in_use).await.map_err(OpenError::Identity)?;
        match identity.arrival {
            _ if !mirror_record.exists() => {}
            Arrival::Same => {}
            // The path may lead there by mistake, so nothing is forgotten until the disk is written to.
            Arrival::Blank => {
                mirror_record.hide();
                identity.defer(true);
            }
            Arrival::First => mirror_record.remove().map_err(OpenError::StateDir)?,
        }
        Ok(Self { name: name.into(), disk, claim_file, last_writer, identity, mirror_record })
    }

    /// The disk, for its commit log to be replayed onto.
    pub fn disk(&self) -> &CheckedDisk<H::Disk> {
        &self.disk
    }

    /// Makes the export. Its pins may keep `saved_limit_bytes` of old blocks, and `io_errors` counts its disk's errors.
    pub async fn finish(
        self,
        host: H,
        log: Option<H::Log>,
        saved_limit_bytes: u64,
        io_errors: Arc<Failures>,
    ) -> Result<Export<H>, OpenError> {
        let Self { name, disk, claim_file, last_writer, identity, mirror_record } = self;
        if !disk.unchecked().is_read_only() {
            let recorded = if last_writer.attached || log.is_some() {
                identity.learn(&disk).await
            } else {
                identity.forget_old_ids(&disk).await
            };
            recorded.map_err(|error| OpenError::Identity(error.into()))?;
        }
        let state = State {
            claims: Claims::new(last_writer, claim_file, host.now()),
            versions: Versions::new(saved_limit_bytes),
            slow_until: host.now(),
        };
        Ok(Export {
            name,
            host,
            disk,
            log,
            identity,
            mirror_record,
            offers: Mutex::default(),
            backlog: Backlog::default(),
            io_errors,
            has_noted_error: AtomicBool::new(false),
            state: Mutex::new(state),
            write_ended: Notify::new(),
            loan_ended: Notify::new(),
            retired: watch::Sender::new(false),
            evictions: watch::Sender::new(()),
        })
    }
}
