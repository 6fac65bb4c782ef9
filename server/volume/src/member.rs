//! One export of a volume: an NBD client that rides out its node's restart.
//!
//! On a new connection it claims the export again, which fences the old connection, and makes sure of the
//! disk. It then replays the unflushed writes in order, says that it is ready for pins, and resends what was never answered.

use std::io;
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::handshake::{Claim, reply};
use nbd_proto::identity;
use nbd_proto::transmission::{Command, Errno, Reply, Request, command_flag};
use spiral_channel::{Channel, DialError, Dialer};
use spiral_host::RemoteExport;
use spiral_host::condition::{Losses, MemberCondition, Reporter};
use spiral_host::logging::RateLimit;
use spiral_sys::lock;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::{Notify, watch};
use tokio::time::sleep;
use tracing::{info, warn};

use crate::gather::{Gatherer, Publish};
use crate::queue::{Queue, Ticket};
use crate::witnesses::Witness;
use crate::{Backing, Error};

const REDIAL_INTERVAL: Duration = Duration::from_millis(100);
/// A little more than a node keeps a vanished attach's place.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(15);
const GOODBYE_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Settings {
    pub dialer: Dialer,
    pub writable: bool,
    /// How long a request may go without any sign of progress.
    pub node_timeout: Duration,
    /// A flush starts at half of this, and writes wait at all of it.
    pub log_limit_bytes: usize,
    /// Told why, if the member fails for good.
    pub failure: watch::Sender<Option<String>>,
    /// It is set while the volume is mounted.
    pub reporter: OnceLock<Weak<Reporter>>,
}

impl Settings {
    /// Call it before the kernel hears of the loss.
    fn lose(&self, change: impl FnOnce(&mut Losses)) {
        if let Some(Err(error)) =
            self.reporter.get().and_then(Weak::upgrade).map(|reporter| reporter.lose(change))
        {
            self.failure
                .send_replace(Some(format!("cannot tell the servers of a lost write: {error}")));
        }
    }
}

/// What has gone wrong with a member lately.
#[derive(Default)]
struct Troubles {
    /// Since when it has had no working connection, and why not.
    away: Option<(Instant, String)>,
    error: Option<(Instant, String)>,
}

pub struct Member {
    pub export: RemoteExport,
    pub token: u128,
    pub size: u64,
    /// Once it is there, the volume's requests go through it.
    pub gatherer: OnceLock<Arc<Gatherer>>,
    epoch: u128,
    settings: Arc<Settings>,
    queue: Mutex<Queue>,
    troubles: Mutex<Troubles>,
    work: Notify,
    ended: watch::Sender<bool>,
}

impl Member {
    pub async fn attach(export: RemoteExport, settings: Arc<Settings>) -> Result<Arc<Self>, Error> {
        let claim =
            Claim { token: spiral_sys::random_u128()?, writable: settings.writable, resume: None };
        let started = Instant::now();
        let mut told = false;
        let (channel, claimed) = loop {
            match settings.dialer.claim(&export, claim).await {
                Err(DialError::Refused { kind: reply::TRY_AGAIN, message })
                    if started.elapsed() < CLAIM_TIMEOUT =>
                {
                    if !std::mem::replace(&mut told, true) {
                        info!("{export}: waiting: {message}");
                    }
                    sleep(5 * REDIAL_INTERVAL).await;
                }
                result => break result.map_err(|error| Error::Claim(export.clone(), error))?,
            }
        };
        let member = Arc::new(Self {
            export,
            token: claim.token,
            size: claimed.size,
            gatherer: OnceLock::new(),
            epoch: claimed.epoch,
            settings,
            queue: Mutex::new(Queue::new()),
            troubles: Mutex::default(),
            work: Notify::new(),
            ended: watch::Sender::new(false),
        });
        tokio::spawn(member.clone().run(channel));
        // An attach that died may have left writes in the node's cache, which this one could not replay.
        member.call(Request::new(Command::Flush, 0, 0), Bytes::new()).await?;
        Ok(member)
    }

    /// From here on, a disk with another id is not taken for this one. Nothing may write meanwhile.
    pub async fn learn_id(&self) -> Result<(), Errno> {
        self.execute(Request::new(Command::Flush, 0, 0), Bytes::new()).await?;
        let len = u32::try_from(self.size.min(identity::HEAD_BYTES as u64)).unwrap_or(0);
        let head = self.call(Request::new(Command::Read, 0, len), Bytes::new()).await?;
        let id = identity::locate(&head)
            .map(|place| Witness { offset: place.start as u64, bytes: head[place].into() });
        lock(&self.queue).witnesses.id = id;
        Ok(())
    }

    pub async fn has_commit_log(&self) -> bool {
        // With FUA it is not kept for a replay, which a node that has lost its log would refuse.
        let ask = Request { flags: command_flag::FUA, ..Request::new(Command::Batch, 0, 0) };
        self.settings.writable && self.call(ask, Bytes::new()).await.is_ok()
    }

    pub fn gather(self: &Arc<Self>, publish: Publish) {
        let member = self.clone();
        let gatherer = self.gatherer.get_or_init(|| Gatherer::new(publish)).clone();
        tokio::spawn(async move {
            let errno = gatherer.run(&*member).await;
            let why = format!(
                "{}: the node failed writes that were acknowledged: {errno}",
                member.export
            );
            member.settings.failure.send_modify(|failure| _ = failure.get_or_insert(why));
        });
    }

    /// Queues a request. It waits only if the replay log is full.
    pub async fn submit(&self, request: Request, data: Bytes) -> Result<Ticket, Errno> {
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

    pub async fn call(&self, request: Request, data: Bytes) -> Result<Bytes, Errno> {
        self.submit(request, data).await?.wait().await
    }

    pub fn condition(&self) -> MemberCondition {
        let waiting = Some(lock(&self.queue))
            .filter(|queue| !queue.pending.is_empty())
            .map(|queue| queue.progressed);
        let troubles = lock(&self.troubles);
        let since =
            waiting.into_iter().chain(troubles.away.as_ref().map(|(since, _)| *since)).min();
        MemberCondition {
            export: self.export.to_string(),
            silence: since.map_or(Duration::ZERO, |since| since.elapsed()),
            trouble: troubles.away.as_ref().map(|(_, why)| why.clone()),
            error: troubles.error.as_ref().map(|(at, error)| (error.clone(), at.elapsed())),
        }
    }

    pub fn has_unflushed_writes(&self) -> bool {
        lock(&self.queue).log.bytes() > 0
    }

    /// Gives up the claim. If the node is away, the claim lapses by itself.
    pub async fn detach(&self) {
        drop(self.submit(Request::new(Command::Disconnect, 0, 0), Bytes::new()).await);
        lock(&self.queue).closed = true;
        drop(
            tokio::time::timeout(GOODBYE_TIMEOUT, self.ended.subscribe().wait_for(|ended| *ended))
                .await,
        );
    }

    async fn run(self: Arc<Self>, channel: Channel) {
        let failure = tokio::select! {
            failure = self.stay_connected(channel) => failure,
            () = self.until_overdue() => Some(format!("no answer within {:?}", self.settings.node_timeout)),
        };
        self.settings.lose(|losses| losses.has_failed |= failure.is_some());
        let mut queue = lock(&self.queue);
        queue.closed = true;
        queue.pending.clear();
        if let Some(why) = failure {
            self.settings.failure.send_replace(Some(format!("{}: {why}", self.export)));
        }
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
    async fn stay_connected(&self, mut channel: Channel) -> Option<String> {
        let claim =
            Claim { token: self.token, writable: self.settings.writable, resume: Some(self.epoch) };
        loop {
            let Err(error) = self.carry(channel).await;
            if lock(&self.queue).closed {
                return None;
            }
            self.note_away(format!("connection lost ({error}); reconnecting"));
            channel = loop {
                sleep(REDIAL_INTERVAL).await;
                let trouble = match self.settings.dialer.claim(&self.export, claim).await {
                    Ok((mut channel, claimed)) => match self.recognises(&mut channel, claimed.size).await {
                        Ok(true) => break channel,
                        Ok(false) => "the node has another disk there, or an older copy; waiting for the right one".into(),
                        Err(error) => error.to_string(),
                    },
                    Err(DialError::Refused { kind: reply::INVALID, message }) => {
                        return Some(message);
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
        // These answer a question about what the node can do.
        if matches!(errno, Errno::INVAL | Errno::NOTSUP) {
            return;
        }
        self.settings.lose(|losses| losses.failed_writes += u64::from(command != Command::Read));
        let error = format!("{command:?} of {len} bytes at {offset} failed: {errno}");
        LOG.run(|| warn!("{}: {error}", self.export));
        lock(&self.troubles).error = Some((Instant::now(), error));
    }

    /// Whether the disk behind a new connection is the one that this member has written to.
    async fn recognises(&self, channel: &mut Channel, size: u64) -> io::Result<bool> {
        if size < self.size {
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
        let (reader, writer) = tokio::io::split(channel);
        let mut reader = BufReader::new(reader);
        let mut writer = BufWriter::with_capacity(64 << 10, writer);
        // One at a time, because a node may reorder the requests that it has at once.
        let unflushed = lock(&self.queue).log.writes();
        for (request, data) in
            unflushed.into_iter().chain([(Request::new(Command::Ready, 0, 0), Bytes::new())])
        {
            write_request(&mut writer, &request, &data).await?;
            writer.flush().await?;
            read_reply(&mut reader).await?.result.map_err(io::Error::other)?;
        }
        lock(&self.troubles).away = None;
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
        loop {
            let next = lock(&self.queue).next_to_send(unsent);
            if let Some((request, data)) = next {
                unsent = request.cookie + 1;
                write_request(&mut writer, &request, &data).await?;
            } else {
                writer.flush().await?;
                self.work.notified().await;
            }
        }
    }

    async fn take_replies(
        &self,
        mut reader: impl AsyncRead + Unpin,
    ) -> io::Result<std::convert::Infallible> {
        loop {
            let Reply { cookie, result } = read_reply(&mut reader).await?;
            let request = lock(&self.queue).pending.get(&cookie).map(|pending| pending.request);
            let request = request
                .ok_or_else(|| io::Error::other("the node answered a request that was not made"))?;
            let mut data = vec![
                0;
                if result.is_ok() && request.command == Command::Read {
                    request.len as usize
                } else {
                    0
                }
            ];
            reader.read_exact(&mut data).await?;
            if let Err(errno) = result {
                self.note_error(request, errno);
            }
            lock(&self.queue).complete(cookie, result.map(|()| data.into()));
        }
    }
}

impl Backing for Member {
    fn size(&self) -> u64 {
        self.size
    }

    async fn execute(&self, request: Request, data: Bytes) -> Result<Bytes, Errno> {
        if request.command == Command::Flush && !self.has_unflushed_writes() {
            Ok(data)
        } else {
            self.call(request, data).await
        }
    }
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
