//! Opens a disk's checksums, and discards them if the disk may have been written without them.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use nbd_proto::checksums::checksum;
use spiral_daemon::logging::Failures;
use spiral_sys::lock;
use tracing::info;

use super::Checksums;
use super::header::Header;
use super::page::CHUNK_BYTES;
use super::table::Table;
use crate::disk::Disk;
use crate::host::Host;
use crate::identity::read_raw_head;
use crate::state_dir::StateDir;

/// Why the checksums that are on record no longer count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Staleness {
    #[error("an agent has had it that kept none")]
    NotKept,
    #[error("a blank disk has taken its place")]
    Blank,
    #[error("it has been mounted, repaired, restored or replaced without the agent")]
    HeadChanged,
    #[error("its size has changed")]
    Resized,
}

impl<S: StateDir> Checksums<S> {
    /// The caller may know of a reason to discard them.
    pub async fn open(
        name: &str,
        host: &impl Host,
        disk: &impl Disk,
        state_dir: S,
        known: Option<Staleness>,
        io_errors: Arc<Failures>,
    ) -> io::Result<Self> {
        let is_writable = !disk.is_read_only();
        // A head that cannot be read says nothing either way.
        let head = read_raw_head(disk).await.ok().map(|head| checksum(&head));
        let stored = Header::load(&state_dir)?;
        let staleness = stored.as_ref().and_then(|stored| known.or(staleness(stored, disk, head)));
        if let Some(why) = staleness {
            log_renewal(name, why);
        }
        let header = match &stored {
            Some(stored) if staleness.is_none() => {
                Header { disk_bytes: disk.size(), ..stored.clone() }
            }
            _ => Header {
                table: host.random()?,
                disk_bytes: disk.size(),
                heads: Vec::from_iter(head),
                unreadable: Vec::new(),
            },
        };
        let is_new = stored.as_ref().is_none_or(|stored| stored.table != header.table);
        if is_writable && stored.as_ref() != Some(&header) {
            header.store(&state_dir)?;
        }
        let file = state_dir.open_table(is_writable)?;
        if is_writable {
            if is_new {
                file.clear()?;
            }
            // What a killed agent has left in the cache must be what the medium has.
            file.sync()?;
        }
        Ok(Self {
            name: name.into(),
            table: Table::new(file, header.table, host.boot_id()?, is_writable, host.now()),
            state_dir,
            header: header.into(),
            locks: Default::default(),
            visits: disk.visits().count.into(),
            first_visits: disk.visits().count,
            is_recognised: false.into(),
            io_errors,
        })
    }

    /// Discards the checksums if another program has changed the disk's head, as `mkfs` and `fsck` do to a disk that an
    /// idle agent exports. No attach may have the disk.
    pub async fn renew_if_stale(&self, host: &impl Host, disk: &impl Disk) -> io::Result<()> {
        if disk.visits().count == self.first_visits {
            return Ok(());
        }
        let _locked = self.lock(&(0..disk.size())).await;
        let Ok(bytes) = self.read_head(disk).await else { return Ok(()) };
        let head = checksum(&bytes);
        if self.is_own_head(&bytes) {
            return Ok(());
        }
        log_renewal(&self.name, Staleness::HeadChanged);
        let table = host.random()?;
        self.change_header(|header| {
            *header = Header {
                table,
                disk_bytes: disk.size(),
                heads: vec![head],
                unreadable: Vec::new(),
            };
        })?;
        self.in_table(|old| old.start_anew(table))
    }

    /// Whether a write through this agent has given the disk this head.
    pub(super) fn is_own_head(&self, bytes: &[u8]) -> bool {
        let head = checksum(bytes);
        let header = lock(&self.header);
        // Just after a format, the blank head is still on record as one that a crash could bring back.
        let is_wiped = bytes.iter().all(|byte| *byte == 0) && header.heads.last() != Some(&head);
        header.heads.contains(&head) && !is_wiped
    }

    /// Where reads had failed when the checksums were last [tended](Self::tend).
    pub fn unreadable(&self) -> Vec<Range<u64>> {
        lock(&self.header).unreadable.clone()
    }
}

fn log_renewal(name: &str, why: Staleness) {
    info!("{name}: its checksums are made anew, since {why}; a scrub fills them in");
}

fn staleness(stored: &Header, disk: &impl Disk, head: Option<u32>) -> Option<Staleness> {
    // Growth leaves all chunks as they were, unless the last was short.
    let has_grown =
        disk.size() > stored.disk_bytes && stored.disk_bytes.is_multiple_of(CHUNK_BYTES);
    if head.is_some_and(|head| !stored.heads.contains(&head)) {
        Some(Staleness::HeadChanged)
    } else if disk.size() != stored.disk_bytes && !has_grown {
        Some(Staleness::Resized)
    } else {
        None
    }
}
