//! What one NBD connection may do to an export, and how each of its requests is carried out.

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use nbd_proto::mirroring::{
    self, CHAIN_PATIENCE, Chain, Digest, PULL_PATIENCE, Source, Ticket, WriteTag,
};
use nbd_proto::transmission::{Command, Errno, Request, command_flag};
use nbd_proto::{batch, checksums};
use spiral_daemon::logging::RateLimit;
use spiral_sys::lock;
use tracing::warn;

use super::writing::{Change, Outcome};
use super::{Export, Operation, is_full};
use crate::checked_disk::{CheckedDisk, span};
use crate::claims::ConnectionId;
use crate::disk::Disk;
use crate::host::Host;
use crate::identity;
use crate::versions::{BLOCK_BYTES, WriteId};

const MAX_QUICK_WRITE_BYTES: u32 = 1 << 20;

/// One NBD connection's access to an export.
pub struct Handle<H: Host> {
    export: Arc<Export<H>>,
    pub(super) id: ConnectionId,
    access: Access,
    /// Only a peer that has loaded a disk's mirror record knows of the other copies, and so may write.
    knows_record: AtomicBool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    Claimed,
    /// An ordinary client becomes a writer with its first write, if the export is not attached then.
    Ordinary,
    ReadOnly,
}

/// Why a request has failed.
enum Failed {
    /// The request was not carried out, and that says nothing of the disk.
    Refused(Errno),
    Disk(io::Error),
}

impl<H: Host> Handle<H> {
    pub(super) fn new(export: &Arc<Export<H>>, access: Access) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        Self {
            export: export.clone(),
            id: ConnectionId(NEXT_ID.fetch_add(1, Ordering::Relaxed)),
            access,
            knows_record: AtomicBool::new(false),
        }
    }

    /// Returns when the export is being closed.
    pub fn until_retired(&self) -> impl Future<Output = ()> + use<H> {
        let mut retired = self.export.retired.subscribe();
        async move { drop(retired.wait_for(|is_retired| *is_retired).await) }
    }

    /// Returns if this is an attach's connection, and another server has evicted it.
    pub fn until_evicted(&self) -> impl Future<Output = ()> + use<H> {
        let export = self.export.clone();
        let mut evictions = export.evictions.subscribe();
        let id = (self.access == Access::Claimed).then_some(self.id);
        async move {
            while id.is_none_or(|id| lock(&export.state).claims.is_held_by(id)) {
                evictions.changed().await.expect("the export has the sender");
            }
        }
    }

    pub fn disk(&self) -> &CheckedDisk<H::Disk, H::StateDir> {
        &self.export.disk
    }

    /// Whether this is a write that will most likely just be copied into memory. Handing it to another thread
    /// would cost more than it does. After a wrong guess, writes are not quick for a while.
    pub fn is_quick_write(&self, request: &Request) -> bool {
        let range = range_of(request);
        let is_plain = request.command == Command::Write
            && request.flags & command_flag::FUA == 0
            && request.len <= MAX_QUICK_WRITE_BYTES
            && !identity::is_in_head(&range)
            && (range.start | range.end).is_multiple_of(BLOCK_BYTES);
        is_plain && self.export.disk.is_quick_write(&range) && {
            let state = lock(&self.export.state);
            state.slow_until <= self.export.host.now() && state.versions.unsaved(&range).is_none()
        }
    }

    /// Carries out a validated request. `buffer` is its payload, or room for its reply's.
    pub async fn execute(&self, request: &Request, buffer: &mut [u8]) -> Result<(), Errno> {
        let error = match self.carry_out(request, buffer).await {
            Ok(()) => return Ok(()),
            Err(Failed::Refused(errno)) => return Err(errno),
            Err(Failed::Disk(error)) => error,
        };
        let operation = match request.command {
            Command::Read => Operation::Read,
            Command::LoadRecord | Command::StoreRecord => Operation::MirrorRecord,
            Command::Flush => Operation::Flush,
            Command::Trim => Operation::Trim,
            Command::WriteZeroes => Operation::Zero,
            _ => Operation::Write,
        };
        self.export.note_error(operation, request.offset, request.len.into(), &error);
        Err(if is_full(&error) { Errno::NOSPC } else { Errno::IO })
    }

    /// Gives up the claim of a peer that has said goodbye.
    pub fn release(&self) -> io::Result<()> {
        lock(&self.export.state).claims.release(self.id)
    }

    async fn carry_out(&self, request: &Request, buffer: &mut [u8]) -> Result<(), Failed> {
        let export = &self.export;
        let range = range_of(request);
        let is_attach = self.access == Access::Claimed;
        match request.command {
            Command::Read if request.flags & command_flag::UNVERIFIED == 0 => {
                export.disk.read(buffer, range.start).await?;
            }
            Command::Read if is_attach => export.disk.unchecked().read(buffer, range.start).await?,
            Command::Flush => export.flush().await?,
            Command::Write => self.write(range.start, buffer).await?,
            Command::Trim => self.change(range, Change::Trim).await?,
            Command::WriteZeroes => self.change(range, zeroing_of(request)).await?,
            Command::Ready if lock(&export.state).claims.set_ready(self.id) => {
                export.disk.recognise()
            }
            // An empty batch asks whether there is a commit log.
            Command::Batch if is_attach && (request.len > 0 || export.log.is_some()) => {
                let writes = batch::decode(buffer, export.disk.size()).map_err(|_| Errno::INVAL)?;
                for (offset, data) in writes {
                    self.write(offset, data).await?;
                }
            }
            _ if !is_attach => return Err(Errno::INVAL.into()),
            Command::LoadRecord => self.load_record(buffer)?,
            Command::StoreRecord => self.store_record(buffer).await?,
            Command::Heartbeat => {
                buffer.copy_from_slice(&mirroring::encode_damage(export.disk.take_unreadable()));
            }
            Command::Digest => {
                let digests = export.disk.digests(range).await;
                let marks_holes = request.flags & command_flag::MARK_HOLES != 0;
                let as_asked =
                    |digest: Digest| if marks_holes { digest } else { digest.of_contents() };
                let bytes: Vec<u8> =
                    digests.into_iter().flat_map(|digest| as_asked(digest).0).collect();
                buffer.copy_from_slice(&bytes);
            }
            Command::Checksums => {
                buffer
                    .copy_from_slice(&checksums::encode(&export.disk.expected_checksums(&range)?));
            }
            Command::Accept => self.change(range, Change::Accept).await?,
            Command::Offer => {
                let ticket = Ticket::decode(&mut &*buffer).map_err(|_| Errno::INVAL)?;
                lock(&export.offers).add(ticket, range, self.id, export.host.now());
            }
            Command::Pull => {
                let source = Source::decode(buffer).map_err(|_| Errno::INVAL)?;
                let bytes = self.fetch(source, request, None).await?;
                self.write(range.start, &bytes).await?;
            }
            Command::ChainedWrite if range.is_empty() => {}
            Command::ChainedWrite => {
                let Chain { source, tag } = Chain::decode(buffer).map_err(|_| Errno::INVAL)?;
                let bytes = self.fetch(source, request, Some(tag)).await?;
                self.write(range.start, &bytes).await?;
            }
            _ => return Err(Errno::INVAL.into()),
        }
        // FUA is a whole flush, since attach counts on it to make all earlier writes durable too.
        if request.command.modifies() && request.flags & command_flag::FUA != 0 {
            export.flush().await?;
        }
        Ok(())
    }

    async fn write(&self, offset: u64, data: &[u8]) -> Result<(), Failed> {
        self.change(span(offset, data), Change::Write(data)).await
    }

    async fn change(&self, range: Range<u64>, change: Change<'_>) -> Result<(), Failed> {
        let write = self.begin_write(range.clone())?;
        match self.export.change(write, range, change).await? {
            Outcome::Made => Ok(()),
            Outcome::Declined => Err(Errno::NOTSUP.into()),
        }
    }

    /// Begins a change, if this connection may make one.
    fn begin_write(&self, range: Range<u64>) -> Result<WriteId, Errno> {
        let export = &self.export;
        if export.mirror_record.exists() && !self.knows_record.load(Ordering::SeqCst) {
            static LOG: RateLimit = RateLimit::new();
            let why =
                "the disk is part of a mirrored or grown volume, and the writer does not know that";
            LOG.run(|| warn!("{}: a write was refused: {why}", export.name));
            return Err(Errno::PERM);
        }
        let mut state = lock(&export.state);
        if !state.claims.may_write(self.id) {
            if self.access != Access::Ordinary {
                return Err(Errno::PERM);
            }
            let epoch = export.host.random().map_err(|_| Errno::IO)?;
            state.claims.admit_writer(self.id, epoch, export.host.now()).map_err(|denied| {
                static LOG: RateLimit = RateLimit::new();
                LOG.run(|| warn!("{}: a write was refused: {denied}", export.name));
                Errno::PERM
            })?;
        }
        export.disk.recognise();
        Ok(state.versions.begin_write(range))
    }

    /// With no `room`, the peer only shows that it knows of records.
    fn load_record(&self, room: &mut [u8]) -> io::Result<()> {
        self.knows_record.store(true, Ordering::SeqCst);
        if !room.is_empty() {
            mirroring::put_record(room, &self.export.mirror_record.load()?)?;
        }
        Ok(())
    }

    async fn store_record(&self, record: &[u8]) -> Result<(), Failed> {
        let export = &self.export;
        let may_write = || lock(&export.state).claims.may_write(self.id);
        if !export.mirror_record.store(record, may_write)? {
            return Err(Errno::PERM.into());
        }
        // Had the old record been removed first, a crash could leave a blank disk that is attached and no copy, which
        // the node would refuse at its next start.
        Ok(export.learn_blank_disk().await?)
    }

    /// Returns the bytes of a request's range, which another node has offered. Those of a chained write have a `tag`.
    async fn fetch(
        &self,
        source: Source,
        request: &Request,
        tag: Option<WriteTag>,
    ) -> Result<Vec<u8>, Errno> {
        static LOG: RateLimit = RateLimit::new();
        let Request { offset, len, .. } = *request;
        let patience = if tag.is_some() { CHAIN_PATIENCE } else { PULL_PATIENCE };
        let sealed_len = len as usize + Ticket::OVERHEAD_BYTES;
        let fetched = self.export.host.fetch_offer(&source, sealed_len, patience).await;
        let Source { ticket, host, .. } = source;
        let opened = fetched.and_then(|mut bytes| {
            ticket.open(offset, &mut bytes)?;
            bytes.truncate(len as usize);
            if tag.is_some_and(|tag| !tag.matches(&bytes)) {
                return Err(io::Error::other("it has sent other bytes than the server wrote"));
            }
            Ok(bytes)
        });
        opened.map_err(|error| {
            let host = host.escape_debug();
            LOG.run(|| warn!("{}: cannot copy from the node {host}: {error}", self.export.name));
            Errno::HOSTUNREACH
        })
    }
}

impl<H: Host> Drop for Handle<H> {
    fn drop(&mut self) {
        lock(&self.export.state).claims.connection_lost(self.id, self.export.host.now());
    }
}

impl From<Errno> for Failed {
    fn from(errno: Errno) -> Self {
        Self::Refused(errno)
    }
}

impl From<io::Error> for Failed {
    fn from(error: io::Error) -> Self {
        Self::Disk(error)
    }
}

fn range_of(request: &Request) -> Range<u64> {
    request.offset..request.offset.saturating_add(request.len.into())
}

fn zeroing_of(request: &Request) -> Change<'static> {
    let may_punch = request.flags & command_flag::NO_HOLE == 0;
    match request.flags & command_flag::FAST_ZERO {
        0 => Change::Zero { may_punch },
        _ => Change::FastZero { may_punch },
    }
}
