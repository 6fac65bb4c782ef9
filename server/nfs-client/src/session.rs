//! One session (RFC 8881, 2.10): its slots, and its connection, which is made again when it breaks.
//!
//! A request is sent again on its own slot with its own number, so that the server runs it once.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use spiral_nfs_proto::xdr::{Reader, Writer};
use spiral_sys::identity::User;
use spiral_sys::lock;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::sleep;

use crate::callbacks::{self, Callbacks};
use crate::compound::{Operations, Results, op};
use crate::connection::{Connection, MAX_IO_BYTES, MAX_RECORD_BYTES};
use crate::request::Retries;
use crate::{Error, Result, Status};

pub const MAX_SLOTS: u32 = 64;
/// All of a READ's reply or a WRITE's call but the data.
const ENVELOPE_BYTES: u32 = 1024;
const MAX_RESEND_WAIT: Duration = Duration::from_secs(30);

/// Who a client is to its server.
pub struct Identity {
    pub server: SocketAddr,
    pub user: User,
    pub name: String,
}

pub struct Session {
    identity: Arc<Identity>,
    pub client_id: u64,
    id: u128,
    /// The most that one READ or WRITE may move.
    pub max_io_bytes: u32,
    /// The free slots, each with the sequence number of its next request.
    free: Mutex<Vec<(u32, u32)>>,
    turns: Semaphore,
    highest_slot: u32,
    connection: tokio::sync::Mutex<Arc<Connection>>,
    callbacks: Arc<Callbacks>,
    has_back_channel: bool,
    is_lost: AtomicBool,
}

/// Unless it is settled, the server may or may not have seen its request, and dropping it ends the session.
struct Slot<'a> {
    session: &'a Session,
    number: u32,
    seq: u32,
    is_settled: bool,
    _turn: SemaphorePermit<'a>,
}

/// What the server made of a request that it took on its slot.
struct Reply {
    results: Result<Results>,
    connection: Arc<Connection>,
}

/// An asynchronous request.
pub struct Deferred<'a> {
    pub operation: u32,
    /// Gives the operations for a request id.
    pub build: &'a (dyn Fn(u64) -> Operations + Sync),
    pub timeout: Duration,
    pub on_acknowledged: &'a (dyn Fn() + Sync),
}

impl Session {
    pub async fn create(identity: Arc<Identity>, wants_back_channel: bool) -> Result<Self> {
        const BACK_CHANNEL: u32 = 2;
        let callbacks = Arc::<Callbacks>::default();
        let connection = identity.connect(&callbacks).await?;
        let mut exchange = alone(&connection, op::EXCHANGE_ID, |out| {
            let verifier = 1;
            let flags = 0;
            let protection = 0;
            let makers = 0;
            out.u64(verifier).bytes(&identity.name).u32(flags).u32(protection).count(makers)
        })
        .await?;
        let client_id = exchange.u64()?;
        let seq = exchange.u32()?;
        let mut created = alone(&connection, op::CREATE_SESSION, |out| {
            out.u64(client_id).u32(seq).u32(if wants_back_channel { BACK_CHANNEL } else { 0 });
            let back = if wants_back_channel {
                [MAX_RECORD_BYTES, 4096, 0, 2, callbacks::SLOTS]
            } else {
                [4096, 4096, 0, 2, 1]
            };
            for limits in [[MAX_RECORD_BYTES, MAX_RECORD_BYTES, 4096, 16, MAX_SLOTS], back] {
                limits.iter().fold(out.u32(0), |out, limit| out.u32(*limit)).count(0);
            }
            out.u32(callbacks::PROGRAM).count(1).u32(spiral_nfs_proto::rpc::AUTH_NONE)
        })
        .await?;
        let id = created.u128()?;
        let _seq = created.u32()?;
        let flags = created.u32()?;
        let _padding = created.u32()?;
        let max_bytes = created.u32()?.min(created.u32()?);
        let _cached = created.u32()?;
        let _operations = created.u32()?;
        let slots = created.u32()?.min(MAX_SLOTS);
        Ok(Self {
            identity,
            client_id,
            id,
            max_io_bytes: 1
                << max_bytes
                    .saturating_sub(ENVELOPE_BYTES)
                    .min(MAX_IO_BYTES)
                    .checked_ilog2()
                    .ok_or(Error::Damaged)?,
            free: Mutex::new((0..slots).rev().map(|number| (number, 1)).collect()),
            turns: Semaphore::new(slots as usize),
            highest_slot: slots.checked_sub(1).ok_or(Error::Damaged)?,
            connection: connection.into(),
            callbacks,
            has_back_channel: flags & BACK_CHANNEL != 0,
            is_lost: false.into(),
        })
    }

    pub fn is_lost(&self) -> bool {
        self.is_lost.load(Relaxed)
    }

    pub async fn call(&self, operations: &Operations, retries: &mut Retries) -> Result<Results> {
        let mut slot = self.take_slot().await?;
        let reply = self.exchange(&mut slot, operations, retries).await?;
        slot.advance();
        reply.results
    }

    /// Returns the callback's results, or `None` if the request must be made the ordinary way.
    pub async fn defer(
        &self,
        request: &Deferred<'_>,
        retries: &mut Retries,
    ) -> Result<Option<Reader>> {
        if !self.has_back_channel || self.connection.lock().await.is_plain.load(Relaxed) {
            return Ok(None);
        }
        let mut slot = self.take_slot().await?;
        let mut wait = request.timeout;
        let (id, mut callback) = self.callbacks.expect(request.operation);
        let operations = (request.build)(id);
        loop {
            let Reply { results, connection } =
                match self.exchange(&mut slot, &operations, retries).await {
                    Err(Error::NotTaken) => {
                        self.connection.lock().await.is_plain.store(true, Relaxed);
                        return Ok(None);
                    }
                    reply => reply?,
                };
            match results {
                Ok(_) | Err(Error::Refused(Status::RETRY_UNCACHED_REP)) => {
                    (request.on_acknowledged)()
                }
                Err(error) => {
                    slot.advance();
                    let declined =
                        [Status::OP_ILLEGAL, Status::NOTSUPP, Status::BADXDR, Status::CB_PATH_DOWN];
                    error.status().filter(|status| declined.contains(status)).ok_or(error)?;
                    connection.is_plain.store(true, Relaxed);
                    return Ok(None);
                }
            }
            tokio::select! {
                biased;
                results = &mut callback => {
                    slot.advance();
                    return results.map(Some).map_err(|_| Error::Damaged);
                }
                () = connection.ended() => {}
                () = sleep(wait) => wait = wait.max((wait * 2).min(MAX_RESEND_WAIT)),
            }
            retries.check(Error::TimedOut)?;
        }
    }

    /// Spares the server the wait for the lease.
    pub async fn destroy(&self) -> Result<()> {
        self.is_lost.store(true, Relaxed);
        let connection = self.connection.lock().await;
        alone(&connection, op::DESTROY_SESSION, |out| out.u128(self.id)).await?;
        alone(&connection, op::DESTROY_CLIENTID, |out| out.u64(self.client_id)).await.map(drop)
    }

    async fn take_slot(&self) -> Result<Slot<'_>> {
        let _turn = self
            .turns
            .acquire()
            .await
            .ok()
            .filter(|_| !self.is_lost())
            .ok_or(Status::BADSESSION)?;
        let (number, seq) = lock(&self.free).pop().expect("there is a slot for each turn");
        Ok(Slot { session: self, number, seq, is_settled: true, _turn })
    }

    /// Sends the request until the server has taken it on its slot. The caller then advances the slot.
    async fn exchange(
        &self,
        slot: &mut Slot<'_>,
        operations: &Operations,
        retries: &mut Retries,
    ) -> Result<Reply> {
        /// `SEQ4_STATUS_CB_PATH_DOWN_SESSION`.
        const BACK_CHANNEL_DOWN: u32 = 0x200;
        let mut whole = Operations::default();
        whole
            .add(op::SEQUENCE)
            .u128(self.id)
            .u32(slot.seq)
            .u32(slot.number)
            .u32(self.highest_slot)
            .bool(operations.once);
        whole.count += operations.count;
        whole.body.append(operations.body.clone());
        let arguments = whole.into_arguments();
        let was_settled = std::mem::replace(&mut slot.is_settled, false);
        loop {
            let attempt = async {
                let connection = self.connect().await?;
                let reply = connection.call(arguments.clone()).await.ok_or_else(broken)??;
                let (status, mut results) = Results::begin(reply)?;
                // A retry whose reply was not kept may be told so by SEQUENCE itself.
                match results
                    .of(op::SEQUENCE)
                    .and_then(|fields| Ok((fields.u128()?, fields.u128()?, fields.u32()?).2))
                {
                    Ok(flags)
                        if flags & BACK_CHANNEL_DOWN != 0
                            && status.is_ok()
                            && !connection.is_plain.load(Relaxed) =>
                    {
                        connection.end()
                    }
                    Ok(_) | Err(Error::Refused(Status::RETRY_UNCACHED_REP)) => {}
                    Err(error) => return Err(status.err().unwrap_or(error)),
                }
                Ok(Reply { results: status.map(|()| results), connection })
            };
            match attempt.await {
                Err(error @ (Error::Connect(..) | Error::Refused(Status::DELAY))) => {
                    retries.pause(error).await?
                }
                Err(Error::Refused(
                    Status::BADSESSION
                    | Status::DEADSESSION
                    | Status::SEQ_MISORDERED
                    | Status::BADSLOT,
                )) => {
                    return Err(Status::BADSESSION.into());
                }
                Err(error) => {
                    slot.is_settled =
                        was_settled && matches!(error, Error::NotTaken | Error::Refused(_));
                    return Err(error);
                }
                reply => return reply,
            }
        }
    }

    async fn connect(&self) -> Result<Arc<Connection>> {
        const FORE_AND_BACK: u32 = 3;
        let mut current = self.connection.lock().await;
        if current.has_ended() {
            let new = self.identity.connect(&self.callbacks).await?;
            if self.has_back_channel {
                alone(&new, op::BIND_CONN_TO_SESSION, |out| {
                    out.u128(self.id).u32(FORE_AND_BACK).bool(false)
                })
                .await?;
            }
            *current = new;
        }
        Ok(current.clone())
    }
}

impl Identity {
    async fn connect(&self, callbacks: &Arc<Callbacks>) -> Result<Arc<Connection>> {
        let opened = Connection::open(self.server, self.user.clone(), callbacks.clone()).await;
        opened.map(Arc::new).map_err(|error| Error::Connect(self.server.to_string(), error))
    }
}

impl Slot<'_> {
    fn advance(&mut self) {
        self.seq = self.seq.wrapping_add(1);
        self.is_settled = true;
    }
}

impl Drop for Slot<'_> {
    fn drop(&mut self) {
        self.session.is_lost.fetch_or(!self.is_settled, Relaxed);
        lock(&self.session.free).push((self.number, self.seq));
    }
}

fn broken() -> Error {
    Error::Connect("the server".into(), std::io::Error::other("it closed the connection"))
}

/// An operation that needs no session.
async fn alone(
    connection: &Connection,
    number: u32,
    arguments: impl FnOnce(&mut Writer) -> &mut Writer,
) -> Result<Reader> {
    let mut operations = Operations::default();
    arguments(operations.add(number));
    let reply = connection.call(operations.into_arguments()).await.ok_or_else(broken)??;
    let (status, mut results) = Results::begin(reply)?;
    status.and_then(|()| results.of(number).cloned())
}
