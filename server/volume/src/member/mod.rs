//! One export of a volume: an NBD client that rides out its node's restart.
//!
//! On a new connection it claims the export again, which fences the old connection, and makes sure of the
//! disk. It then replays the unflushed writes in order, says that it is ready for pins, and resends what was never answered.

mod queue;
mod replay;
mod witnesses;

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::handshake::{Claim, reply};
use nbd_proto::identity;
use nbd_proto::mirroring::{self, Digest};
use nbd_proto::transmission::{Command, Errno, Reply, Request, command_flag};
use spiral_channel::{Channel, DialError, Dialer};
use spiral_config::RemoteExport;
use spiral_daemon::logging::RateLimit;
use spiral_run_dir::condition::MemberCondition;
use spiral_sys::lock;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use self::queue::{Queue, Ticket};
use self::witnesses::Witness;

const REDIAL_INTERVAL: Duration = Duration::from_millis(100);
/// A little more than a node keeps a vanished attach's place.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(15);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(5);
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);
/// Without another copy to turn to, heartbeats only show the operator that an idle node is gone.
const SLOW_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// Heartbeats pass the queue by, under a cookie that it never reaches.
const HEARTBEAT_COOKIE: u64 = u64::MAX;
/// Further reports are dropped. The next failed read brings them back.
const MAX_DAMAGE_REPORTS: usize = 1024;
const PROBE_BYTES: u32 = 1 << 20;

pub struct Settings {
    pub dialer: Dialer,
    pub writable: bool,
    /// How long a request may go without any sign of progress.
    pub node_timeout: Duration,
    /// A flush starts at half of this, and writes wait at all of it.
    pub log_limit_bytes: usize,
}

/// How an export is claimed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Claiming {
    /// It waits a while for the place of an attach that has vanished.
    Patiently,
    /// This attach may have had it before. It is tried once.
    Again,
    /// Whoever holds it loses it.
    Evicting,
}

/// What a link may do by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It rides out its node's restart.
    Undecided,
    /// It fails with its connection, since what its node has pulled from another cannot be replayed.
    Behind,
    /// It rides out its node's restart, and lets the node take pins.
    Current,
}

pub struct Pulse {
    /// How many answers it has had.
    pub answers: u64,
    /// For how long it has had requests, and none has ended.
    pub waiting: Duration,
    pub failure: Option<Failure>,
}

/// Why a link has ended for good.
#[derive(Clone, Debug)]
pub struct Failure {
    pub why: String,
    /// Whether the export has had another writer.
    pub is_superseded: bool,
}

/// An export that is ready to become a leg.
pub struct Claimed {
    pub export: RemoteExport,
    pub token: u128,
    pub link: Arc<Member>,
}

/// What has gone wrong with a member lately.
#[derive(Default)]
struct Troubles {
    /// Since when it has had no working connection, and why not.
    away: Option<(Instant, String)>,
    error: Option<(Instant, String)>,
    /// When the first heartbeat since its node's last answer was sent.
    unanswered_since: Option<Instant>,
    /// What its disk has failed to read, and nobody has taken up yet.
    damage: Vec<Range<u64>>,
    failure: Option<Failure>,
}

/// What its mirror set wants of it.
#[derive(Clone, Copy)]
struct Orders {
    standing: Standing,
    has_copies: bool,
    is_abandoned: bool,
}

pub struct Member {
    pub export: RemoteExport,
    pub token: u128,
    /// Its node's certificate, which tells that node from others under any name.
    pub certificate: Vec<u8>,
    /// It grows if the node comes back with a larger disk.
    size: AtomicU64,
    answers: AtomicU64,
    epoch: u128,
    settings: Arc<Settings>,
    queue: Mutex<Queue>,
    troubles: Mutex<Troubles>,
    orders: watch::Sender<Orders>,
    work: Notify,
    ended: watch::Sender<bool>,
}

impl Member {
    pub async fn claim(
        export: RemoteExport,
        token: u128,
        how: Claiming,
        settings: Arc<Settings>,
    ) -> Result<Arc<Self>, DialError> {
        let resume = (how == Claiming::Again && settings.writable).then_some(token);
        let mut claim = Claim { token, writable: settings.writable, resume };
        let started = Instant::now();
        let mut told = false;
        let (channel, claimed) = loop {
            let result = match how {
                Claiming::Evicting => settings.dialer.evict(&export, claim).await,
                _ => settings.dialer.claim(&export, claim).await,
            };
            match result {
                Err(DialError::Refused { kind: reply::INVALID, .. }) if claim.resume.is_some() => {
                    claim.resume = None
                }
                Err(DialError::Refused { kind: reply::TRY_AGAIN, message })
                    if how != Claiming::Again && started.elapsed() < CLAIM_TIMEOUT =>
                {
                    if !std::mem::replace(&mut told, true) {
                        info!("{export}: waiting: {message}");
                    }
                    sleep(5 * REDIAL_INTERVAL).await;
                }
                result => break result?,
            }
        };
        let certificates = channel.get_ref().1.peer_certificates().unwrap_or_default();
        let orders =
            Orders { standing: Standing::Undecided, has_copies: false, is_abandoned: false };
        let member = Arc::new(Self {
            export,
            token,
            certificate: certificates.first().map(|first| first.to_vec()).unwrap_or_default(),
            size: claimed.size.into(),
            answers: AtomicU64::new(0),
            epoch: claimed.epoch,
            settings,
            queue: Mutex::new(Queue::new()),
            troubles: Mutex::default(),
            orders: watch::Sender::new(orders),
            work: Notify::new(),
            ended: watch::Sender::new(false),
        });
        tokio::spawn(member.clone().run(channel));
        Ok(member)
    }

    /// An attach that died may have left writes in the node's cache, which this one could not replay.
    pub async fn flush_leftovers(&self) -> Result<(), Errno> {
        self.call(Request::new(Command::Flush, 0, 0), Bytes::new()).await.map(drop)
    }

    pub async fn has_commit_log(&self) -> bool {
        // With FUA it is not kept for a replay, which a node that has lost its log would refuse.
        let ask = Request { flags: command_flag::FUA, ..Request::new(Command::Batch, 0, 0) };
        self.settings.writable && self.call(ask, Bytes::new()).await.is_ok()
    }

    /// Reads as much of the range as the export has.
    pub async fn read(&self, offset: u64, len: u32) -> Result<Bytes, Errno> {
        let offset = offset.min(self.size());
        let len = u32::try_from(self.size() - offset).map_or(len, |left| left.min(len));
        self.call(Request::new(Command::Read, offset, len), Bytes::new()).await
    }

    /// A digest keeps the bytes off this server's link. An older node has none.
    async fn is_zeros(&self, offset: u64, len: u32) -> Result<bool, Errno> {
        match self.call(Request::new(Command::Digest, offset, len), Bytes::new()).await {
            Err(Errno::INVAL) => Ok(self.read(offset, len).await?.iter().all(|byte| *byte == 0)),
            digests => {
                let digests = Digest::decode_all(&digests?);
                if digests.contains(&Digest::UNREADABLE) {
                    return Err(Errno::IO);
                }
                Ok(digests.iter().all(|digest| *digest == Digest::ZEROS))
            }
        }
    }

    /// Queues a request. It waits only if the replay log is full.
    async fn submit(&self, request: Request, data: Bytes) -> Result<Ticket, Errno> {
        let flush = Request::new(Command::Flush, 0, 0);
        while request.command.modifies()
            && lock(&self.queue).log.bytes() >= self.settings.log_limit_bytes
        {
            let ticket = lock(&self.queue).push(flush, Bytes::new());
            self.work.notify_one();
            ticket.wait().await?;
        }
        let mut queue = lock(&self.queue);
        let flushing = queue.own_flush.is_some_and(|cookie| queue.pending.contains_key(&cookie));
        if request.command.modifies()
            && !flushing
            && queue.log.bytes() >= self.settings.log_limit_bytes / 2
        {
            queue.own_flush = Some(queue.next_cookie);
            queue.push(flush, Bytes::new());
        }
        self.work.notify_one();
        Ok(queue.push(request, data))
    }

    pub fn condition(&self) -> MemberCondition {
        let waiting = Some(lock(&self.queue))
            .filter(|queue| !queue.pending.is_empty())
            .map(|queue| queue.progressed);
        let troubles = lock(&self.troubles);
        let away = troubles.away.as_ref().map(|(since, _)| *since);
        let since = [waiting, away, troubles.unanswered_since].into_iter().flatten().min();
        MemberCondition {
            export: self.export.to_string(),
            size_bytes: self.size(),
            silence: since.map_or(Duration::ZERO, |since| since.elapsed()),
            trouble: troubles.away.as_ref().map(|(_, why)| why.clone()),
            error: troubles.error.as_ref().map(|(at, error)| (error.clone(), at.elapsed())),
            ..MemberCondition::default()
        }
    }

    async fn run(self: Arc<Self>, channel: Channel) {
        let mut orders = self.orders.subscribe();
        let failure = tokio::select! {
            failure = self.stay_connected(channel) => failure,
            () = self.until_overdue() => Some(failure(format!("no answer within {:?}", self.settings.node_timeout))),
            _ = orders.wait_for(|orders| orders.is_abandoned) => None,
        };
        // Whoever's request fails next must find the cause.
        lock(&self.troubles).failure = failure;
        lock(&self.queue).fail_all();
        self.ended.send_replace(true);
    }

    async fn until_overdue(&self) {
        loop {
            sleep(Duration::from_millis(500)).await;
            let queue = lock(&self.queue);
            if !queue.pending.is_empty() && queue.progressed.elapsed() > self.settings.node_timeout
            {
                return;
            }
        }
    }

    /// Returns after a detach, or with the reason why the export cannot be had again.
    async fn stay_connected(&self, mut channel: Channel) -> Option<Failure> {
        let claim =
            Claim { token: self.token, writable: self.settings.writable, resume: Some(self.epoch) };
        loop {
            let Err(error) = self.carry(channel).await;
            if lock(&self.queue).closed {
                return None;
            }
            if self.orders.borrow().standing == Standing::Behind {
                return Some(failure(format!("connection lost ({error})")));
            }
            self.note_away(format!("connection lost ({error}); reconnecting"));
            channel = loop {
                sleep(REDIAL_INTERVAL).await;
                let trouble = match self.settings.dialer.claim(&self.export, claim).await {
                    Ok((mut channel, claimed)) => match self.recognises(&mut channel, claimed.size).await {
                        Ok(true) => {
                            self.size.store(claimed.size, Relaxed);
                            break channel;
                        }
                        Ok(false) => "the node has another disk there, or an older copy; waiting for the right one".into(),
                        Err(error) => error.to_string(),
                    },
                    Err(DialError::Refused { kind: reply::INVALID, message }) => {
                        return Some(Failure { why: message, is_superseded: true });
                    }
                    Err(error) => error.to_string(),
                };
                if lock(&self.queue).closed {
                    return None;
                }
                self.note_away(trouble);
            };
            info!(
                "{}: reconnected; replaying {} unflushed writes",
                self.export,
                lock(&self.queue).log.writes().len()
            );
        }
    }

    /// Logs each new reason once.
    fn note_away(&self, why: String) {
        let mut troubles = lock(&self.troubles);
        let (_, told) = troubles.away.get_or_insert((Instant::now(), String::new()));
        if *told != why {
            warn!("{}: {why}", self.export);
            *told = why;
        }
    }

    fn note_error(&self, Request { command, offset, len, .. }: Request, errno: Errno) {
        static LOG: RateLimit = RateLimit::new();
        // These say what the node can do, and nothing of its disk.
        if matches!(errno, Errno::INVAL | Errno::NOTSUP | Errno::HOSTUNREACH) {
            return;
        }
        let error = format!("{command:?} of {len} bytes at {offset} failed: {errno}");
        LOG.run(|| warn!("{}: {error}", self.export));
        lock(&self.troubles).error = Some((Instant::now(), error));
    }

    /// Whether the disk behind a new connection is the one that this member has written to.
    async fn recognises(&self, channel: &mut Channel, size: u64) -> io::Result<bool> {
        if size < self.size() {
            return Ok(false);
        }
        let witnesses = lock(&self.queue).sure_witnesses();
        let mut has_proof = witnesses.is_empty();
        for Witness { offset, bytes } in witnesses {
            let len = bytes.len().try_into().map_err(io::Error::other)?;
            write_request(channel, &Request::new(Command::Read, offset, len), &[]).await?;
            channel.flush().await?;
            // A bad sector says nothing either way.
            if read_reply(channel).await?.result.is_ok() {
                let mut found = vec![0; bytes.len()];
                channel.read_exact(&mut found).await?;
                if found != bytes {
                    return Ok(false);
                }
                has_proof = true;
            }
        }
        if has_proof { Ok(true) } else { Err(io::Error::other("the node cannot read its disk")) }
    }

    async fn carry(&self, channel: Channel) -> io::Result<std::convert::Infallible> {
        tokio::select! {
            error = self.settings.dialer.until_revoked(&channel) => Err(error),
            ended = self.converse(channel) => ended,
        }
    }

    async fn converse(&self, channel: Channel) -> io::Result<std::convert::Infallible> {
        let (reader, writer) = tokio::io::split(channel);
        let mut reader = BufReader::new(reader);
        let mut writer = BufWriter::with_capacity(64 << 10, writer);
        // A node lets no peer write to a copy that has not shown that it knows of them. An older one declines this.
        write_request(&mut writer, &Request::new(Command::LoadRecord, 0, 0), &[]).await?;
        writer.flush().await?;
        read_reply(&mut reader).await?;
        // One at a time, because a node may reorder the requests that it has at once.
        let unflushed = lock(&self.queue).log.writes();
        let is_current = self.orders.borrow().standing == Standing::Current;
        let ready = is_current.then(|| (Request::new(Command::Ready, 0, 0), Bytes::new()));
        for (request, data) in unflushed.into_iter().chain(ready) {
            write_request(&mut writer, &request, &data).await?;
            writer.flush().await?;
            read_reply(&mut reader).await?.result.map_err(io::Error::other)?;
        }
        lock(&self.troubles).away = None;
        lock(&self.troubles).unanswered_since = None;
        tokio::select! {
            ended = self.send_requests(writer) => ended,
            ended = self.take_replies(reader) => ended,
        }
    }

    async fn send_requests(
        &self,
        mut writer: impl AsyncWrite + Unpin,
    ) -> io::Result<std::convert::Infallible> {
        let mut unsent = 0;
        let mut last_heartbeat = tokio::time::Instant::now();
        loop {
            let has_copies = self.orders.borrow().has_copies;
            let interval = if has_copies { HEARTBEAT_INTERVAL } else { SLOW_HEARTBEAT_INTERVAL };
            if last_heartbeat.elapsed() >= interval {
                last_heartbeat = tokio::time::Instant::now();
                lock(&self.troubles).unanswered_since.get_or_insert(last_heartbeat.into());
                let heartbeat =
                    Request { cookie: HEARTBEAT_COOKIE, ..Request::new(Command::Heartbeat, 0, 0) };
                write_request(&mut writer, &heartbeat, &[]).await?;
            }
            let next = lock(&self.queue).next_to_send(unsent);
            if let Some((request, data)) = next {
                unsent = request.cookie + 1;
                write_request(&mut writer, &request, &data).await?;
            } else {
                writer.flush().await?;
                tokio::select! {
                    biased;
                    () = self.work.notified() => {}
                    () = tokio::time::sleep_until(last_heartbeat + interval) => {}
                }
            }
        }
    }

    async fn take_replies(
        &self,
        mut reader: impl AsyncRead + Unpin,
    ) -> io::Result<std::convert::Infallible> {
        loop {
            let Reply { cookie, result } = read_reply(&mut reader).await?;
            self.answers.fetch_add(1, Relaxed);
            lock(&self.troubles).unanswered_since = None;
            if cookie == HEARTBEAT_COOKIE {
                self.take_heartbeat(result, &mut reader).await?;
                continue;
            }
            let request = lock(&self.queue).pending.get(&cookie).map(|pending| pending.request);
            let request = request
                .ok_or_else(|| io::Error::other("the node answered a request that was not made"))?;
            let mut data = vec![0; if result.is_ok() { request.reply_len() } else { 0 }];
            reader.read_exact(&mut data).await?;
            if let Err(errno) = result {
                self.note_error(request, errno);
            }
            lock(&self.queue).complete(cookie, result.map(|()| data.into()));
        }
    }

    async fn take_heartbeat(
        &self,
        result: Result<(), Errno>,
        reader: &mut (impl AsyncRead + Unpin),
    ) -> io::Result<()> {
        let has_copies = self.orders.borrow().has_copies;
        // An older node declines the command, and that is a sign of life too.
        if result.is_err() && !has_copies {
            return Ok(());
        }
        result.map_err(io::Error::other)?;
        let mut report = [0; mirroring::HEARTBEAT_REPLY_BYTES];
        reader.read_exact(&mut report).await?;
        let mut troubles = lock(&self.troubles);
        troubles
            .damage
            .extend(mirroring::decode_damage(&report).into_iter().filter(|_| has_copies));
        troubles.damage.truncate(MAX_DAMAGE_REPORTS);
        Ok(())
    }
}

impl Member {
    pub fn size(&self) -> u64 {
        self.size.load(Relaxed)
    }

    pub async fn call(&self, request: Request, data: Bytes) -> Result<Bytes, Errno> {
        self.submit(request, data).await?.wait().await
    }

    pub fn has_unflushed_writes(&self) -> bool {
        lock(&self.queue).log.bytes() > 0
    }

    pub fn set_standing(&self, standing: Standing) {
        self.orders.send_modify(|orders| orders.standing = standing);
    }

    pub fn start_heartbeats(&self) {
        self.orders.send_modify(|orders| orders.has_copies = true);
        self.work.notify_one();
    }

    pub fn pulse(&self) -> Pulse {
        let queue = lock(&self.queue);
        let waiting =
            if queue.pending.is_empty() { Duration::ZERO } else { queue.progressed.elapsed() };
        drop(queue);
        Pulse {
            answers: self.answers.load(Relaxed),
            waiting,
            failure: lock(&self.troubles).failure.clone(),
        }
    }

    pub fn take_damage(&self) -> Option<Range<u64>> {
        lock(&self.troubles).damage.pop()
    }

    pub async fn learn_id(&self) -> Result<(), Errno> {
        self.flush_leftovers().await?;
        let head = self.read(0, identity::HEAD_BYTES.try_into().map_err(|_| Errno::INVAL)?).await?;
        let id = identity::locate(&head)
            .map(|place| Witness { offset: place.start as u64, bytes: head[place].into() });
        lock(&self.queue).witnesses.id = id;
        Ok(())
    }

    /// It looks at the first and last 4 MiB, where file systems, partition tables, RAID and LVM sign a disk, and at 64
    /// samples between. That also finds data of a kind nobody recognises.
    pub async fn holds_data(&self) -> Result<bool, Errno> {
        let size = self.size();
        let mut probes = Vec::new();
        for offset in (0..4).map(|index| index * u64::from(PROBE_BYTES)) {
            let from_end = size.saturating_sub(offset + u64::from(PROBE_BYTES));
            probes.extend([(offset, PROBE_BYTES), (from_end, PROBE_BYTES)]);
        }
        probes.extend((1..=64).map(|index| (size / 65 * index, PROBE_BYTES / 16)));
        for (offset, len) in probes {
            if !self.is_zeros(offset, len).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    pub async fn continues(&self, former: &Self) -> Result<bool, Errno> {
        let witnesses = lock(&former.queue).sure_witnesses();
        for Witness { offset, bytes } in witnesses {
            let len = bytes.len().try_into().map_err(|_| Errno::INVAL)?;
            if !self.read(offset, len).await.is_ok_and(|found| found == bytes) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub fn abandon(&self) {
        lock(&self.queue).fail_all();
        self.orders.send_modify(|orders| orders.is_abandoned = true);
    }

    /// If the node is away, the claim lapses by itself.
    pub async fn release(&self) {
        drop(self.submit(Request::new(Command::Disconnect, 0, 0), Bytes::new()).await);
        lock(&self.queue).closed = true;
        let mut ended = self.ended.subscribe();
        drop(timeout(GOODBYE_TIMEOUT, ended.wait_for(|ended| *ended)).await.map(drop));
        self.abandon();
    }
}

fn failure(why: String) -> Failure {
    Failure { why, is_superseded: false }
}

async fn write_request(
    writer: &mut (impl AsyncWrite + Unpin),
    request: &Request,
    data: &[u8],
) -> io::Result<()> {
    writer.write_all(&request.encode()).await?;
    writer.write_all(data).await
}

async fn read_reply(reader: &mut (impl AsyncRead + Unpin)) -> io::Result<Reply> {
    let mut header = [0; Reply::LEN];
    reader.read_exact(&mut header).await?;
    Ok(Reply::decode(&header)?)
}
