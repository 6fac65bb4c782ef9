//! An open file, and its single reads and writes.

use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use spiral_nfs_proto::extension::{ASYNC_READ, ASYNC_WRITE};
use spiral_nfs_proto::names::create_mode;
use spiral_nfs_proto::v4::why_no_delegation::{CONTENTION, RESOURCE};
use spiral_nfs_proto::v4::{claim, delegation, want};
use spiral_nfs_proto::xdr::{Reader, Writer};
use tokio::sync::{Mutex, watch};

use crate::attributes::{self, Attributes};
use crate::client::retry;
use crate::compound::{Operations, op, split};
use crate::request::Retries;
use crate::session::{Deferred, Session};
use crate::{Client, Error, Request, Result, Status};

const READ_ACCESS: u32 = 1;
const WRITE_ACCESS: u32 = 2;

/// An open file. Its clones are the same open. It is opened again if the server forgets it.
#[derive(Clone)]
pub struct File(Arc<Open>);

struct Open {
    client: Client,
    handle: Bytes,
    size: u64,
    /// Each open has its own, so that closing one leaves the others.
    owner: [u8; 16],
    access: u32,
    state_id: Mutex<u128>,
}

/// What a read brought.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Data {
    /// It may be shorter than was asked, also before the file's end.
    pub data: Bytes,
    /// Whether the file ends there.
    pub eof: bool,
}

/// What a write did.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Written {
    /// It may be less than was given.
    pub count: u32,
    /// The bytes are safe once [`File::commit`] has returned the same value.
    pub verifier: u64,
}

enum Transfer {
    Read(u32),
    Write(Bytes),
}

impl Client {
    /// Opens a file for reading.
    pub async fn open(&self, path: &Path) -> Result<File> {
        self.open_by_name(path, READ_ACCESS, None).await
    }

    /// Opens a file for reading and writing. It is emptied, or made with this mode.
    pub async fn create(&self, path: &Path, mode: u32) -> Result<File> {
        self.open_by_name(path, READ_ACCESS | WRITE_ACCESS, Some(mode)).await
    }

    async fn open_by_name(&self, path: &Path, access: u32, mode: Option<u32>) -> Result<File> {
        let (directory, name) = split(path)?;
        let owner = spiral_sys::random_u128()?.to_ne_bytes();
        let mut operations = Operations::on(&self.find(directory).await?.0);
        let out =
            begin_open(&mut operations, access, &owner, &*self.session(&mut self.retries()).await?);
        if let Some(mode) = mode {
            attributes::ask(
                out.bool(true).u32(create_mode::UNCHECKED),
                1 << attributes::SIZE | 1 << attributes::MODE,
            );
            out.bytes([&[0; 8][..], &mode.to_be_bytes()].concat());
        } else {
            out.bool(false);
        }
        out.u32(claim::NULL).bytes(name);
        operations.add(op::GETFH);
        attributes::ask(operations.add(op::GETATTR), 1 << attributes::SIZE);
        let mut results = self.call(&operations).await?;
        let state_id = opened(results.of(op::OPEN)?)?.into();
        let handle = results.handle()?;
        let size = Attributes::decode(results.of(op::GETATTR)?)?.entry.size;
        Ok(File(Arc::new(Open { client: self.clone(), handle, size, owner, access, state_id })))
    }
}

impl File {
    /// One that is used with the anonymous stateid, and so is never opened.
    pub(crate) fn stateless(client: &Client, handle: Bytes, size: u64) -> Self {
        Self(Arc::new(Open {
            client: client.clone(),
            handle,
            size,
            owner: Default::default(),
            access: Default::default(),
            state_id: Default::default(),
        }))
    }

    /// Its size when it was opened.
    pub fn size(&self) -> u64 {
        self.0.size
    }

    /// Reads up to `count` bytes, and at most 1 MiB.
    pub fn read(&self, offset: u64, count: u32) -> Request<Data> {
        let open = self.0.clone();
        Request::spawn(async move |acknowledged| {
            let mut results = open.transfer(offset, Transfer::Read(count), &acknowledged).await?;
            Ok(Data { eof: results.bool()?, data: results.bytes(count as usize)? })
        })
    }

    /// Writes up to 1 MiB of `data`. Writes that are in flight together may be done in any order.
    pub fn write(&self, offset: u64, data: Bytes) -> Request<Written> {
        let open = self.0.clone();
        let len = data.len();
        Request::spawn(async move |acknowledged| {
            let mut results = open.transfer(offset, Transfer::Write(data), &acknowledged).await?;
            let count = results.u32()?;
            let _stability = results.u32()?;
            let verifier = results.u64()?;
            if count as usize > len { Err(Error::Damaged) } else { Ok(Written { count, verifier }) }
        })
    }

    /// Makes the completed writes durable. Those with another verifier than it returns must be made again.
    pub async fn commit(&self) -> Result<u64> {
        let mut operations = Operations::on(&self.0.handle);
        operations.add(op::COMMIT).u64(0).u32(0);
        Ok(self.0.client.call(&operations).await?.of(op::COMMIT)?.u64()?)
    }

    /// Closes it. That does not commit.
    pub async fn close(self) -> Result<()> {
        if self.0.access == 0 {
            return Ok(());
        }
        let mut operations = Operations::on(&self.0.handle);
        operations.add_once(op::CLOSE).u32(0).u128(*self.0.state_id.lock().await);
        match self.0.client.call(&operations).await {
            Err(error) if !is_forgotten(&error) => Err(error),
            _ => Ok(()),
        }
    }

    pub(crate) fn client(&self) -> &Client {
        &self.0.client
    }
}

impl Open {
    /// Returns the results of READ or WRITE, after their status.
    async fn transfer(
        &self,
        offset: u64,
        transfer: Transfer,
        acknowledged: &watch::Sender<bool>,
    ) -> Result<Reader> {
        let retries = &mut self.client.retries();
        loop {
            let session = self.client.session(retries).await?;
            let state_id = *self.state_id.lock().await;
            match self.attempt(&session, (state_id, offset, &transfer), acknowledged, retries).await
            {
                Err(error) if is_forgotten(&error) => {
                    retries.pause(error).await?;
                    self.reopen(state_id, &session).await?;
                }
                Err(error) => retry(error, retries).await?,
                results => return results.inspect(|_| retries.note_completion()),
            }
        }
    }

    async fn attempt(
        &self,
        session: &Session,
        (state_id, offset, transfer): (u128, u64, &Transfer),
        acknowledged: &watch::Sender<bool>,
        retries: &mut Retries,
    ) -> Result<Reader> {
        const UNSTABLE: u32 = 0;
        let mut arguments = Writer::default();
        let limit = session.max_io_bytes;
        let timeout = self.client.options().timeout;
        arguments.u128(state_id).u64(offset);
        let (ordinary, operation) = match transfer {
            Transfer::Read(count) => {
                arguments.u32(limit.min(*count));
                (op::READ, ASYNC_READ)
            }
            Transfer::Write(data) => {
                let len = data.len().min(limit as usize);
                arguments.u32(UNSTABLE).blob(len, data.slice(..len));
                (op::WRITE, ASYNC_WRITE)
            }
        };
        let build = |id| {
            let mut operations = Operations::on(&self.handle);
            let timeout_ms = timeout.as_millis().try_into().unwrap_or(u32::MAX);
            operations.add(operation).u64(id).append(arguments.clone()).u32(timeout_ms);
            operations
        };
        let request = Deferred {
            operation,
            build: &build,
            timeout,
            on_acknowledged: &|| _ = acknowledged.send_replace(true),
        };
        if let Some(mut results) = session.defer(&request, retries).await? {
            return Status::check(results.u32()?).map(|()| results);
        }
        let mut operations = Operations::on(&self.handle);
        operations.add(ordinary).append(arguments);
        session.call(&operations, retries).await?.of(ordinary).cloned()
    }

    async fn reopen(&self, forgotten: u128, session: &Session) -> Result<()> {
        let mut state_id = self.state_id.lock().await;
        let mut operations = Operations::on(&self.handle);
        if *state_id == forgotten {
            begin_open(&mut operations, self.access, &self.owner, session)
                .bool(false)
                .u32(claim::FH);
            *state_id = opened(self.client.call(&operations).await?.of(op::OPEN)?)?;
        }
        Ok(())
    }
}

fn is_forgotten(error: &Error) -> bool {
    matches!(error.status(), Some(Status::BAD_STATEID | Status::STALE_STATEID | Status::EXPIRED))
}

fn begin_open<'a>(
    operations: &'a mut Operations,
    access: u32,
    owner: &[u8],
    session: &Session,
) -> &'a mut Writer {
    let seq = 0;
    let deny = 0;
    operations
        .add_once(op::OPEN)
        .u32(seq)
        .u32(access | want::NO_DELEG)
        .u32(deny)
        .u64(session.client_id)
        .bytes(owner)
}

/// Passes OPEN's results, and returns its stateid.
fn opened(results: &mut Reader) -> Result<u128> {
    let state_id = results.u128()?;
    let _atomic = results.bool()?;
    let _change = results.u128()?;
    let _flags = results.u32()?;
    results.list(8, Reader::u32)?;
    match results.u32()? {
        delegation::NONE => {}
        // No delegation, with a reason. Two of those have a flag.
        delegation::NONE_EXT if matches!(results.u32()?, CONTENTION | RESOURCE) => {
            _ = results.bool()?
        }
        delegation::NONE_EXT => {}
        _ => return Err(Error::Damaged),
    }
    Ok(state_id)
}
