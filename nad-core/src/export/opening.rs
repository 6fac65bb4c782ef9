//! Opens an export in two steps, so that a commit log is replayed only onto a disk that has been recognised.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};

use spiral_daemon::logging::Failures;
use tokio::sync::{Notify, watch};

use super::{Export, State};
use crate::backlog::Backlog;
use crate::changes::ChangeLog;
use crate::checked_disk::CheckedDisk;
use crate::checksums::{Checksums, Staleness};
use crate::claim_file::ClaimFile;
use crate::claims::{Claims, Record, Store};
use crate::disk::Disk;
use crate::host::Host;
use crate::identity::{Arrival, Identity, IdentityError};
use crate::mirror_record::MirrorRecord;
use crate::versions::Versions;

/// A disk that is known to be the export's, and is not yet served.
pub struct Opening<H: Host> {
    name: String,
    host: H,
    settings: Settings,
    disk: CheckedDisk<H::Disk, H::StateDir>,
    claim_file: ClaimFile<H::StateDir>,
    last_writer: Record,
    identity: Identity<H::StateDir>,
    mirror_record: MirrorRecord<H::StateDir>,
}

/// What an export takes from its node.
#[derive(Clone)]
pub struct Settings {
    pub has_checksums: bool,
    /// How much the export's pins may keep of old blocks.
    pub saved_limit_bytes: u64,
    /// Where the disk's errors are counted.
    pub io_errors: Arc<Failures>,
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
        host: H,
        settings: Settings,
        disk: H::Disk,
        state_dir: H::StateDir,
        awaits_log: bool,
    ) -> Result<Self, OpenError> {
        let (mut claim_file, last_writer) =
            ClaimFile::open(state_dir.clone(), name, !disk.is_read_only())
                .map_err(OpenError::StateDir)?;
        let mirror_record = MirrorRecord::open(state_dir.clone()).map_err(OpenError::StateDir)?;
        // A blank disk may take a copy's place while its volume is attached, which then resyncs it.
        let in_use = last_writer.attached && !mirror_record.exists() || awaits_log;
        let mut disk = CheckedDisk::new(disk);
        let identity =
            Identity::check(state_dir.clone(), &disk, in_use).await.map_err(OpenError::Identity)?;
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
        let were_kept = std::mem::replace(&mut claim_file.has_checksums, settings.has_checksums);
        if settings.has_checksums {
            let io_errors = settings.io_errors.clone();
            let staleness = match identity.arrival {
                Arrival::Blank => Some(Staleness::Blank),
                _ => (!were_kept).then_some(Staleness::NotKept),
            };
            let opened =
                Checksums::open(name, &host, disk.unchecked(), state_dir, staleness, io_errors);
            let checksums = opened.await.map_err(OpenError::StateDir)?;
            disk.keep(checksums);
        }
        if were_kept != settings.has_checksums && !disk.unchecked().is_read_only() {
            claim_file.store(last_writer).map_err(OpenError::StateDir)?;
        }
        Ok(Self {
            name: name.into(),
            host,
            settings,
            disk,
            claim_file,
            last_writer,
            identity,
            mirror_record,
        })
    }

    /// The disk, for its commit log to be replayed onto.
    pub fn disk(&self) -> &CheckedDisk<H::Disk, H::StateDir> {
        &self.disk
    }

    /// Makes the export.
    pub async fn finish(self, log: Option<H::Log>) -> Result<Export<H>, OpenError> {
        let Self { name, host, settings, disk, claim_file, last_writer, identity, mirror_record } =
            self;
        let Settings { saved_limit_bytes, io_errors, .. } = settings;
        if !disk.unchecked().is_read_only() {
            let recorded = if last_writer.attached || log.is_some() {
                identity.learn(&disk).await
            } else {
                identity.forget_old_ids(&disk).await
            };
            recorded.map_err(|error| OpenError::Identity(error.into()))?;
        }
        // An attach that returns reads its witnesses before it writes or says `Ready`.
        if !last_writer.attached {
            disk.recognise();
        }
        let state = State {
            claims: Claims::new(last_writer, claim_file, host.now()),
            versions: Versions::new(saved_limit_bytes),
            changes: ChangeLog::new(),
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
            thawed: Notify::new(),
            retired: watch::Sender::new(false),
            evictions: watch::Sender::new(()),
        })
    }
}
