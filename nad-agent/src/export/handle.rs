//! What one NBD connection may do to an export, and how each of its requests is carried out.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use nbd_proto::batch;
use nbd_proto::mirroring::{self, Source, Ticket};
use nbd_proto::transmission::{Command, Errno, Request, command_flag};
use spiral_daemon::logging::RateLimit;
use spiral_sys::lock;
use tracing::warn;

use super::{Export, is_full};
use crate::blocking::block_on;
use crate::disk_file::DiskFile;
use crate::offers;
use nad_core::claims::ConnectionId;
use nad_core::identity;
use nad_core::versions::BLOCK_BYTES;
use nad_core::{CheckedDisk, Disk, Zeroing};

const MAX_QUICK_WRITE_BYTES: u32 = 1 << 20;
/// A write that takes this long has waited for the disk, as when the kernel holds too many dirty pages.
const SLOW_WRITE: Duration = Duration::from_millis(10);
const SLOW_SPELL: Duration = Duration::from_millis(500);

/// One NBD connection's access to an export.
pub struct Handle {
    export: Arc<Export>,
    pub(super) id: ConnectionId,
    access: Access,
    /// Only a peer that has loaded a disk's mirror record knows of the other copies, and so may write.
    knows_record: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Claimed,
    /// It becomes a writer with its first write, if the export is not attached then.
    Ordinary,
    ReadOnly,
}

impl Handle {
    pub(super) fn new(export: &Arc<Export>, access: Access) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            export: export.clone(),
            id: ConnectionId(NEXT_ID.fetch_add(1, Ordering::Relaxed)),
            access,
            knows_record: AtomicBool::new(false),
        }
    }

    pub fn until_retired(&self) -> impl Future<Output = ()> + use<> {
        let mut retired = self.export.retired.subscribe();
        async move { drop(retired.wait_for(|is_retired| *is_retired).await) }
    }

    /// Returns if this is an attach's connection, and another server has evicted it.
    pub fn until_evicted(&self) -> impl Future<Output = ()> + use<> {
        let export = self.export.clone();
        let mut evictions = export.evictions.subscribe();
        let id = Some(self.id).filter(|_| self.access == Access::Claimed);
        async move {
            while id.is_none_or(|id| lock(&export.state).claims.is_held_by(id)) {
                evictions.changed().await.expect("the export has the sender");
            }
        }
    }

    pub fn disk(&self) -> &CheckedDisk<DiskFile> {
        &self.export.disk
    }

    /// Whether this is a write that will most likely just be copied into memory. Handing it to another thread
    /// would cost more than it does. After a wrong guess, writes are not quick for a while.
    pub fn is_quick_write(&self, request: &Request) -> bool {
        let range = request.offset..request.offset.saturating_add(request.len.into());
        let is_plain = request.command == Command::Write
            && request.flags & command_flag::FUA == 0
            && request.len <= MAX_QUICK_WRITE_BYTES
            && !identity::is_in_head(&range)
            && (range.start | range.end).is_multiple_of(BLOCK_BYTES);
        is_plain && {
            let state = lock(&self.export.state);
            state.slow_until <= Instant::now() && state.versions.unsaved(&range).is_none()
        }
    }

    /// Carries out a validated request, and blocks meanwhile. `buffer` is its payload, or room for it.
    pub fn execute(&self, request: &Request, buffer: &mut [u8]) -> Result<(), Errno> {
        let disk = self.disk();
        let offset = request.offset;
        let len = u64::from(request.len);
        let may_punch = request.flags & command_flag::NO_HOLE == 0;
        let range = offset..offset.saturating_add(len);
        let export = &self.export;
        let write = |offset: u64, data: &[u8]| {
            self.modify(offset..offset + data.len() as u64, Some(data), || {
                block_on(disk.write(data, offset))
            })
        };
        let mut result = match request.command {
            Command::Read => block_on(disk.read(buffer, offset)),
            Command::Flush => export.flush(),
            Command::Write => write(offset, buffer)?,
            Command::Trim => {
                self.modify(range.clone(), None, || block_on(disk.unchecked().trim(range)))?
            }
            Command::WriteZeroes if request.flags & command_flag::FAST_ZERO != 0 => {
                let mut is_done = false;
                let punch = || {
                    is_done = may_punch
                        && block_on(
                            disk.unchecked().zero_quickly(offset..offset + len, Zeroing::PunchHole),
                        )?;
                    Ok(())
                };
                match self.modify(range, None, punch)? {
                    Ok(()) if !is_done => return Err(Errno::NOTSUP),
                    result => result,
                }
            }
            Command::WriteZeroes => {
                self.modify(range.clone(), None, || block_on(disk.zero(range, may_punch)))?
            }
            Command::Ready if lock(&export.state).claims.set_ready(self.id) => Ok(()),
            Command::Batch if self.access == Access::Claimed && (len > 0 || export.has_log()) => {
                let writes = batch::decode(buffer, disk.size()).map_err(|_| Errno::INVAL)?;
                writes
                    .into_iter()
                    .map(|(offset, data)| write(offset, data))
                    .find(|result| !matches!(result, Ok(Ok(()))))
                    .unwrap_or(Ok(Ok(())))?
            }
            _ if self.access != Access::Claimed => return Err(Errno::INVAL),
            Command::LoadRecord => {
                self.knows_record.store(true, Ordering::SeqCst);
                if buffer.is_empty() {
                    return Ok(());
                }
                let record = export.mirror_record.load();
                record.and_then(|record| Ok(mirroring::put_record(buffer, &record)?))
            }
            Command::StoreRecord => {
                let may_write = || lock(&export.state).claims.may_write(self.id);
                let accepted = if may_write() { export.accept_disk() } else { Ok(()) };
                match accepted.and_then(|()| export.mirror_record.store(buffer, may_write)) {
                    Ok(false) => return Err(Errno::PERM),
                    stored => stored.map(drop),
                }
            }
            Command::Heartbeat => {
                buffer.copy_from_slice(&mirroring::encode_damage(disk.take_unreadable()));
                Ok(())
            }
            Command::Digest => {
                let digests: Vec<u8> =
                    block_on(disk.digests(range)).iter().flat_map(|digest| digest.0).collect();
                buffer.copy_from_slice(&digests);
                Ok(())
            }
            Command::Offer => {
                export.offers.add(Ticket::decode(&mut &*buffer).map_err(|_| Errno::INVAL)?, range);
                Ok(())
            }
            Command::Pull => write(offset, &self.fetch(buffer, offset, request.len)?)?,
            _ => return Err(Errno::INVAL),
        };
        // A whole flush: attach counts on FUA making all earlier writes durable too.
        if request.command.modifies() && request.flags & command_flag::FUA != 0 {
            result = result.and_then(|()| export.flush());
        }
        result.map_err(|error| {
            let operation = match request.command {
                Command::Read => "read",
                Command::LoadRecord | Command::StoreRecord => "mirror-record",
                Command::Flush => "flush",
                Command::Trim => "trim",
                Command::WriteZeroes => "zero",
                _ => "write",
            };
            export.note_error(operation, offset, len, &error);
            if is_full(&error) { Errno::NOSPC } else { Errno::IO }
        })
    }

    /// The peer said goodbye.
    pub fn release(&self) -> io::Result<()> {
        lock(&self.export.state).claims.release(self.id)
    }

    /// Fetches another node's offer. It has a runtime of its own, since its connection's may end meanwhile.
    fn fetch(&self, source: &[u8], offset: u64, len: u32) -> Result<Vec<u8>, Errno> {
        static LOG: RateLimit = RateLimit::new();
        let source = Source::decode(source).map_err(|_| Errno::INVAL)?;
        let host = source.host.escape_debug().to_string();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let fetched =
            runtime.and_then(|runtime| runtime.block_on(offers::fetch(source, offset, len)));
        fetched.map_err(|error| {
            LOG.run(|| warn!("{}: cannot copy from the node {host}: {error}", self.export.name));
            Errno::HOSTUNREACH
        })
    }

    /// The outer error is a refusal, the inner one the disk's.
    fn modify(
        &self,
        range: Range<u64>,
        data: Option<&[u8]>,
        change: impl FnOnce() -> io::Result<()>,
    ) -> Result<io::Result<()>, Errno> {
        let export = &self.export;
        if export.mirror_record.exists() && !self.knows_record.load(Ordering::SeqCst) {
            static LOG: RateLimit = RateLimit::new();
            let why =
                "the disk is part of a mirrored or grown volume, and the writer does not know that";
            LOG.run(|| warn!("{}: a write was refused: {why}", export.name));
            return Err(Errno::PERM);
        }
        let write = {
            let mut state = lock(&export.state);
            if !state.claims.may_write(self.id) {
                if self.access != Access::Ordinary {
                    return Err(Errno::PERM);
                }
                let epoch = spiral_sys::random_u128().map_err(|_| Errno::IO)?;
                state.claims.admit_writer(self.id, epoch, Instant::now()).map_err(|denied| {
                    static LOG: RateLimit = RateLimit::new();
                    LOG.run(|| warn!("{}: a write was refused: {denied}", export.name));
                    Errno::PERM
                })?;
            }
            state.versions.begin_write(range.clone())
        };
        export.save_pinned_blocks(&range);
        drop(
            export
                .loan_ended
                .wait_while(lock(&export.state), |state| state.versions.is_lent(&range)),
        );
        let started = Instant::now();
        let prepared = export
            .accept_disk()
            .and_then(|()| block_on(export.identity.prepare(&export.disk, &range, data)));
        let result = prepared.and_then(|_head| change());
        let ended = Instant::now();
        export.note(range, data.filter(|_| result.is_ok()));
        let mut state = lock(&export.state);
        state.versions.end_write(write);
        if ended - started > SLOW_WRITE {
            state.slow_until = ended + SLOW_SPELL;
        }
        drop(state);
        export.write_ended.notify_all();
        Ok(result)
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        lock(&self.export.state).claims.connection_lost(self.id, Instant::now());
    }
}
