//! A member: one claim of one export, and an NBD client for it that rides out its node's restart.
//!
//! `machine` decides all that is sent, `driver` moves the bytes, and `transport` makes the connections. This file has
//! what the rest of attach calls.

mod causes;
mod driver;
mod machine;
mod probes;
mod queue;
mod replay;
mod transport;
mod witnesses;

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::handshake::{Claim, reply};
use nbd_proto::transmission::{Command, Errno, Request};
use spiral_channel::DialError;
use spiral_config::RemoteExport;
use spiral_run_dir::condition::MemberCondition;
use spiral_sys::lock;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tracing::info;

pub use self::causes::Failure;
pub use self::machine::{Health, Limits, Recovery};
use self::machine::{Machine, Submitted};
pub use self::transport::{Connection, Threaded, Transport};

/// How long a first claim is tried, which is a little more than a node keeps a vanished attach's place.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(15);
const CLAIM_RETRY_INTERVAL: Duration = Duration::from_millis(500);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(5);

/// What all members of a volume have in common.
pub struct Settings {
    pub transport: Arc<dyn Transport>,
    pub writable: bool,
    pub limits: Limits,
}

/// How an export is claimed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claiming {
    /// Wait a while for the place of an attach that has vanished.
    Patiently,
    /// Try once, for an export that this attach may have had before.
    Again,
    /// Take the export from whoever holds it.
    Evicting,
}

pub struct Member {
    pub export: RemoteExport,
    /// The claim's token, by which pins name the disk.
    pub token: u128,
    /// The node's certificate, which tells that node from others under any name.
    pub certificate: Vec<u8>,
    is_writable: bool,
    machine: Mutex<Machine>,
    /// Notified when the machine may have more to send.
    sendable: Notify,
    ended: Notify,
}

impl Member {
    /// Claims an export, and starts the task that keeps it.
    pub async fn claim(
        export: RemoteExport,
        token: u128,
        how: Claiming,
        settings: &Settings,
    ) -> Result<Arc<Self>, DialError> {
        let mut connection = first_connection(&export, token, how, settings).await?;
        let machine = Machine::new(export.clone(), connection.claimed.size, settings.limits, now());
        let member = Arc::new(Self {
            export,
            token,
            certificate: std::mem::take(&mut connection.certificate),
            is_writable: settings.writable,
            machine: machine.into(),
            sendable: Notify::new(),
            ended: Notify::new(),
        });
        let resume = Some(connection.claimed.epoch);
        let claim = Claim { token, writable: settings.writable, resume };
        let transport = &settings.transport;
        transport.spawn(Box::pin(member.clone().drive(transport.clone(), claim, connection)));
        Ok(member)
    }

    /// Carries out a request, across any number of reconnections. Once the member has ended, this fails at once.
    pub async fn call(&self, request: Request, data: Bytes) -> Result<Bytes, Errno> {
        self.call_chained(request, data, None).await
    }

    /// The same for a write whose bytes the node is to fetch by a `chain`. They are still kept here, and are sent after a
    /// reconnection.
    pub async fn call_chained(
        &self,
        request: Request,
        data: Bytes,
        chain: Option<Bytes>,
    ) -> Result<Bytes, Errno> {
        loop {
            let submitted = lock(&self.machine).submit(request, data.clone(), chain.clone(), now());
            self.sendable.notify_one();
            match submitted {
                Submitted::Queued(ticket) => return ticket.wait().await,
                Submitted::AfterFlush(flush) => flush.wait().await?,
            };
        }
    }

    /// Flushes the disk, also of what this member has not written.
    pub async fn flush(&self) -> Result<(), Errno> {
        self.call(Request::new(Command::Flush, 0, 0), Bytes::new()).await.map(drop)
    }

    pub fn size(&self) -> u64 {
        lock(&self.machine).size()
    }

    pub fn has_unflushed_writes(&self) -> bool {
        lock(&self.machine).queue.log.bytes() > 0
    }

    #[cfg(feature = "simulation")]
    pub fn recovery(&self) -> Recovery {
        lock(&self.machine).recovery
    }

    /// Limits the replay log to its share, in a volume of so many mirror sets.
    pub fn share_log(&self, sets: usize) {
        lock(&self.machine).sets = sets;
    }

    pub fn set_recovery(&self, recovery: Recovery) {
        lock(&self.machine).recovery = recovery;
    }

    /// Makes the heartbeats frequent, for a member whose set has other copies.
    pub fn watch_closely(&self) {
        lock(&self.machine).has_copies = true;
        self.sendable.notify_one();
    }

    pub fn health(&self) -> Health {
        lock(&self.machine).health(now())
    }

    pub fn condition(&self) -> MemberCondition {
        lock(&self.machine).condition(now())
    }

    /// Returns a range that the disk has failed to read. Each is returned once.
    pub fn take_unreadable(&self) -> Option<Range<u64>> {
        lock(&self.machine).take_unreadable()
    }

    /// Fails all requests, and closes the connection without a goodbye.
    pub fn abandon(&self) {
        lock(&self.machine).end(None);
        self.ended.notify_waiters();
    }

    /// Gives up the claim. If the node is away, the claim lapses by itself.
    pub async fn release(&self) {
        lock(&self.machine).queue.close(now());
        self.sendable.notify_one();
        let _: Result<(), _> = timeout(GOODBYE_TIMEOUT, self.until_ended()).await;
        self.abandon();
    }

    async fn until_ended(&self) {
        let ended = self.ended.notified();
        if !lock(&self.machine).has_ended() {
            ended.await;
        }
    }
}

async fn first_connection(
    export: &RemoteExport,
    token: u128,
    how: Claiming,
    settings: &Settings,
) -> Result<Connection, DialError> {
    let resume = (how == Claiming::Again && settings.writable).then_some(token);
    let mut claim = Claim { token, writable: settings.writable, resume };
    let deadline = now() + CLAIM_TIMEOUT;
    let mut has_logged = false;
    loop {
        match settings.transport.dial(export, claim, how == Claiming::Evicting).await {
            Err(DialError::Refused { kind: reply::INVALID, .. }) if claim.resume.is_some() => {
                claim.resume = None;
            }
            Err(DialError::Refused { kind: reply::TRY_AGAIN, message })
                if how != Claiming::Again && now() < deadline =>
            {
                if !std::mem::replace(&mut has_logged, true) {
                    info!("{export}: waiting: {message}");
                }
                sleep(CLAIM_RETRY_INTERVAL).await;
            }
            result => return result,
        }
    }
}

/// The runtime's clock, which the simulation sets.
fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}
