//! A member as a state machine. It takes requests, replies and the time, and says what to send. No I/O and no clock.
//!
//! A new connection passes through these phases. All but the last have one request under way at a time, because a node
//! may reorder the requests that it has at once.
//!
//! | Phase | What is sent | Why |
//! |---|---|---|
//! | Verifying | a read of each [witness](super::witnesses) | The node may have come back with another disk, or an older one. |
//! | Greeting | `LoadRecord` | A node that was rolled back has an older record. And no peer may write to a copy without showing that it knows of copies. |
//! | Replaying | the unflushed writes, in their order | The node may have lost its cache. |
//! | Mending | the writes that were sent and never answered | One may lie torn on the disk, and no pin may see that. |
//! | Announcing | `Ready`, if the copy is current | The node takes no pin before that. |
//! | Serving | all that was never answered, then new requests, and heartbeats | |

use std::collections::VecDeque;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::mirroring;
use nbd_proto::transmission::{Command, Errno, Reply, Request, command_flag};
use spiral_config::RemoteExport;
use spiral_daemon::logging::RateLimit;
use spiral_run_dir::condition::MemberCondition;
use tracing::{info, warn};

use super::causes::{Failure, Outage};
use super::queue::{Queue, Ticket};
use super::witnesses::Witness;

const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);
/// Without another copy to turn to, heartbeats only show the operator that an idle node is gone.
const SLOW_HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// Heartbeats pass the queue by, under a cookie that it never reaches.
const HEARTBEAT_COOKIE: u64 = u64::MAX;
/// How many unreadable ranges are kept. Further reports are dropped, and the next failed read brings them back.
const MAX_UNREADABLE_RANGES: usize = 1024;

#[derive(Clone, Copy)]
pub struct Limits {
    /// How long a request may go without any sign of progress.
    pub node_timeout: Duration,
    /// The size of all sets' replay logs together. A flush starts at half of a set's share, and writes wait at all of it.
    /// The copies of a set keep the same buffers.
    pub log_bytes: usize,
}

/// What a member does when it loses its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recovery {
    /// Reconnect and replay. This is for a member that is in no mirror set yet.
    Replay,
    /// Reconnect, replay, and let the node take pins again. This is for a current copy.
    ReplayAndAnnounce,
    /// Fail. This is for a copy in resync, since what its node has pulled from another cannot be replayed.
    Fail,
}

/// The signs of life by which a mirror set judges a member.
pub struct Health {
    /// How many replies the member has had.
    pub replies: u64,
    /// For how long it has had requests, and none has ended.
    pub waiting: Duration,
    pub failure: Option<Failure>,
}

pub enum Submitted {
    Queued(Ticket),
    /// The replay log is full. Submit the write again when this flush has ended.
    AfterFlush(Ticket),
}

enum Phase {
    Disconnected,
    Verifying {
        size: u64,
        witnesses: VecDeque<Witness>,
        /// Whether any witness has been found as it should be.
        has_proof: bool,
        /// Whether the node has failed the first witness, which is then read unverified. An older image of the disk
        /// fails its checksums just where it differs.
        has_failed: bool,
    },
    Greeting,
    Replaying(VecDeque<(Request, Bytes)>),
    Mending(VecDeque<(Request, Bytes)>),
    Announcing,
    Serving {
        /// The requests with lower cookies have been sent on this connection.
        next_cookie: u64,
        last_heartbeat: Instant,
    },
    /// The member was released or abandoned, or has failed.
    Ended(Option<Failure>),
}

pub struct Machine {
    export: RemoteExport,
    limits: Limits,
    /// The disk's size, which grows if the node comes back with a larger disk.
    size: u64,
    phase: Phase,
    /// The request that is under way in a phase before `Serving`.
    awaited: Option<Request>,
    pub queue: Queue,
    pub recovery: Recovery,
    /// How many mirror sets the volume has.
    pub sets: usize,
    /// Whether the mirror set has other copies, and so needs to know soon if this node is lost.
    pub has_copies: bool,
    /// Whether the node knows chained writes, if it has said so on this connection. It may come back as an older release.
    pub takes_chains: Option<bool>,
    replies: u64,
    /// Since when there has been no working connection, and why not.
    away: Option<(Instant, String)>,
    /// When the node last failed a request, and how.
    error: Option<(Instant, String)>,
    /// When the first heartbeat since the node's last reply was sent.
    unanswered_since: Option<Instant>,
    /// What the disk has failed to read, and nobody has taken up yet.
    unreadable: Vec<Range<u64>>,
}

impl Machine {
    /// A member whose first claim has just been granted, on a disk of `size` bytes.
    pub fn new(export: RemoteExport, size: u64, limits: Limits, now: Instant) -> Self {
        Self {
            export,
            limits,
            size,
            phase: Phase::Greeting,
            awaited: None,
            queue: Queue::new(now),
            recovery: Recovery::Replay,
            sets: 1,
            has_copies: false,
            takes_chains: None,
            replies: 0,
            away: None,
            error: None,
            unanswered_since: None,
            unreadable: Vec::new(),
        }
    }

    pub fn submit(
        &mut self,
        request: Request,
        data: Bytes,
        chain: Option<Bytes>,
        now: Instant,
    ) -> Submitted {
        if request.command.modifies() {
            let logged = self.queue.log.bytes();
            let share = self.limits.log_bytes / self.sets;
            if logged >= share {
                let flush = Request::new(Command::Flush, 0, 0);
                return Submitted::AfterFlush(self.queue.push(flush, Bytes::new(), now));
            }
            if logged >= share / 2 {
                self.queue.flush_in_background(now);
            }
        }
        Submitted::Queued(self.queue.push_chained(request, data, chain, now))
    }

    /// Returns the next request to write to the connection, with its payload.
    pub fn poll_transmit(&mut self, now: Instant) -> Option<(Request, Bytes)> {
        let bare = |command| (Request::new(command, 0, 0), Bytes::new());
        let interval = self.heartbeat_interval();
        let next = match &mut self.phase {
            Phase::Serving { last_heartbeat, .. } if now >= *last_heartbeat + interval => {
                *last_heartbeat = now;
                self.unanswered_since.get_or_insert(now);
                return Some((heartbeat(), Bytes::new()));
            }
            Phase::Serving { next_cookie, .. } => {
                if self.takes_chains == Some(true)
                    && let Some(chained) = self.queue.next_chained()
                {
                    return Some(chained);
                }
                let (request, data) = self.queue.next_to_send(*next_cookie)?;
                *next_cookie = request.cookie + 1;
                return Some((request, data));
            }
            Phase::Disconnected | Phase::Ended(_) => return None,
            _ if self.awaited.is_some() => return None,
            Phase::Verifying { witnesses, has_failed, .. } => {
                let flags = if *has_failed { command_flag::UNVERIFIED } else { 0 };
                (Request { flags, ..witnesses.front()?.read() }, Bytes::new())
            }
            Phase::Greeting if self.queue.witnesses.record.is_some() => {
                (Request::new(Command::LoadRecord, 0, mirroring::RECORD_ROOM_BYTES), Bytes::new())
            }
            Phase::Greeting => bare(Command::LoadRecord),
            Phase::Replaying(writes) | Phase::Mending(writes) => writes.front()?.clone(),
            Phase::Announcing => bare(Command::Ready),
        };
        self.awaited = Some(next.0);
        Some(next)
    }

    /// When [`Self::poll_transmit`] will next have a heartbeat. Before `Serving`, it only has more after a reply.
    pub fn next_heartbeat(&self) -> Option<Instant> {
        let Phase::Serving { last_heartbeat, .. } = self.phase else { return None };
        Some(last_heartbeat + self.heartbeat_interval())
    }

    /// Takes a reply's header, and returns how many bytes follow it.
    pub fn handle_reply_header(&mut self, reply: &Reply) -> Result<usize, Outage> {
        let request = match self.phase {
            Phase::Serving { .. } => {
                self.replies += 1;
                self.unanswered_since = None;
                match reply.cookie {
                    HEARTBEAT_COOKIE => Some(heartbeat()),
                    cookie => self.queue.request(cookie),
                }
            }
            _ => self.awaited,
        };
        let request = request.ok_or(Outage::UnknownCookie)?;
        Ok(if reply.result.is_ok() { request.reply_len() } else { 0 })
    }

    /// Takes a whole reply. After an error, the connection must end.
    pub fn handle_reply(&mut self, reply: &Reply, data: Bytes, now: Instant) -> Result<(), Outage> {
        let result = reply.result.map(|()| data);
        self.awaited = None;
        match &mut self.phase {
            Phase::Verifying { has_failed: has_failed @ false, .. } if result.is_err() => {
                *has_failed = true
            }
            Phase::Verifying { witnesses, has_proof, has_failed, .. } => {
                *has_failed = false;
                // A bad sector says nothing either way.
                if let (Some(witness), Ok(found)) = (witnesses.pop_front(), result) {
                    if found != witness.bytes {
                        return Err(Outage::AnotherDisk);
                    }
                    *has_proof = true;
                }
                if witnesses.is_empty() && !*has_proof {
                    return Err(Outage::UnreadableDisk);
                }
            }
            Phase::Greeting => {
                // An older node declines the greeting, and has no copies.
                let room = result.unwrap_or_default();
                if mirroring::get_record(&room)
                    .is_ok_and(|found| !self.queue.may_have_record(found))
                {
                    return Err(Outage::AnotherDisk);
                }
                self.phase = Phase::Replaying(self.queue.log.writes().into());
            }
            Phase::Replaying(writes) => {
                result.map_err(Outage::Refused)?;
                writes.pop_front();
            }
            // It is sent again in its turn, and that answer counts.
            Phase::Mending(writes) => drop(writes.pop_front()),
            Phase::Announcing => {
                result.map_err(Outage::Refused)?;
                self.begin_serving(now);
            }
            Phase::Serving { .. } if reply.cookie == HEARTBEAT_COOKIE => {
                self.handle_heartbeat(result)?;
            }
            Phase::Serving { .. } => self.complete(reply.cookie, result, now),
            Phase::Disconnected | Phase::Ended(_) => {}
        }
        self.end_phase_if_done(now);
        Ok(())
    }

    /// Takes a new connection, whose claim was granted on a disk of `size` bytes.
    pub fn handle_reconnection(&mut self, size: u64, now: Instant) -> Result<(), Outage> {
        if size < self.size {
            return Err(Outage::AnotherDisk);
        }
        if !self.has_ended() {
            let witnesses = self.queue.sure_witnesses().into();
            self.phase = Phase::Verifying { size, witnesses, has_proof: false, has_failed: false };
            self.end_phase_if_done(now);
        }
        Ok(())
    }

    /// Takes the end of a connection, or of a try to make one. Unless the member [has ended](Self::has_ended), dial again.
    pub fn handle_outage(&mut self, outage: Outage, now: Instant) {
        let was_connected = !matches!(self.phase, Phase::Disconnected | Phase::Verifying { .. });
        let why = match outage {
            Outage::Superseded(message) => return self.end(Some(Failure::Superseded(message))),
            _ if self.queue.is_closed() => return self.end(None),
            _ if was_connected && self.recovery == Recovery::Fail => {
                return self.end(Some(Failure::ConnectionLost(outage.to_string())));
            }
            _ if was_connected => format!("connection lost ({outage}); reconnecting"),
            _ => outage.to_string(),
        };
        self.phase = Phase::Disconnected;
        self.takes_chains = None;
        self.awaited = None;
        let (_, told) = self.away.get_or_insert((now, String::new()));
        if *told != why {
            warn!("{}: {why}", self.export);
            *told = why;
        }
    }

    /// Fails the member if its requests have waited for too long. Call it every so often.
    pub fn handle_time(&mut self, now: Instant) {
        if self.waiting(now) > self.limits.node_timeout {
            self.end(Some(Failure::Timeout(self.limits.node_timeout)));
        }
    }

    /// Fails all requests, now and from now on. A member ends once, so only the first `failure` counts.
    pub fn end(&mut self, failure: Option<Failure>) {
        if !self.has_ended() {
            self.phase = Phase::Ended(failure);
            self.awaited = None;
            self.queue.fail_all();
        }
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended(_))
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Returns a range that the disk has failed to read. Each is returned once.
    pub fn take_unreadable(&mut self) -> Option<Range<u64>> {
        self.unreadable.pop()
    }

    pub fn health(&self, now: Instant) -> Health {
        let failure = match &self.phase {
            Phase::Ended(failure) => failure.clone(),
            _ => None,
        };
        Health { replies: self.replies, waiting: self.waiting(now), failure }
    }

    pub fn condition(&self, now: Instant) -> MemberCondition {
        let away_since = self.away.as_ref().map(|(since, _)| *since);
        let signs = [self.queue.waiting_since(), away_since, self.unanswered_since];
        let silent_since = signs.into_iter().flatten().min();
        MemberCondition {
            export: self.export.to_string(),
            size_bytes: self.size,
            silence: silent_since.map_or(Duration::ZERO, |since| now - since),
            trouble: self.away.as_ref().map(|(_, why)| why.clone()),
            error: self.error.as_ref().map(|(at, error)| (error.clone(), now - *at)),
            ..MemberCondition::default()
        }
    }

    fn end_phase_if_done(&mut self, now: Instant) {
        match &self.phase {
            Phase::Verifying { size, witnesses, .. } if witnesses.is_empty() => {
                let unflushed = self.queue.log.count();
                info!("{}: reconnected; replaying {unflushed} unflushed writes", self.export);
                self.size = *size;
                self.phase = Phase::Greeting;
            }
            Phase::Replaying(writes) if writes.is_empty() => match self.recovery {
                Recovery::ReplayAndAnnounce => {
                    self.phase = Phase::Mending(self.queue.interrupted_writes());
                    self.end_phase_if_done(now);
                }
                Recovery::Replay | Recovery::Fail => self.begin_serving(now),
            },
            Phase::Mending(writes) if writes.is_empty() => self.phase = Phase::Announcing,
            _ => {}
        }
    }

    fn begin_serving(&mut self, now: Instant) {
        self.phase = Phase::Serving { next_cookie: 0, last_heartbeat: now };
        self.queue.begin_connection();
        self.away = None;
        self.unanswered_since = None;
    }

    fn complete(&mut self, cookie: u64, result: Result<Bytes, Errno>, now: Instant) {
        static LOG: RateLimit = RateLimit::new();
        // These three errors say what the node can do, and nothing of its disk.
        if let Err(errno) = result
            && !matches!(errno, Errno::INVAL | Errno::NOTSUP | Errno::HOSTUNREACH)
            && let Some(Request { command, offset, len, .. }) = self.queue.request(cookie)
        {
            let error = format!("{command:?} of {len} bytes at {offset} failed: {errno}");
            LOG.run(|| warn!("{}: {error}", self.export));
            self.error = Some((now, error));
        }
        if self
            .queue
            .request(cookie)
            .is_some_and(|request| request.command == Command::ChainedWrite)
        {
            self.takes_chains = Some(result.is_ok());
        }
        self.queue.complete(cookie, result, now);
    }

    fn handle_heartbeat(&mut self, result: Result<Bytes, Errno>) -> Result<(), Outage> {
        match result {
            Ok(report) => {
                self.unreadable.extend(mirroring::decode_damage(&report));
                self.unreadable.truncate(MAX_UNREADABLE_RANGES);
            }
            Err(errno) if self.has_copies => return Err(Outage::Refused(errno)),
            // A node that is too old for copies declines the command, which is a sign of life too.
            Err(_) => {}
        }
        Ok(())
    }

    fn heartbeat_interval(&self) -> Duration {
        if self.has_copies { HEARTBEAT_INTERVAL } else { SLOW_HEARTBEAT_INTERVAL }
    }

    fn waiting(&self, now: Instant) -> Duration {
        self.queue.waiting_since().map_or(Duration::ZERO, |since| now - since)
    }
}

fn heartbeat() -> Request {
    Request { cookie: HEARTBEAT_COOKIE, ..Request::new(Command::Heartbeat, 0, 0) }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SIZE: u64 = 1 << 20;
    const TIMEOUT: Duration = Duration::from_secs(60);

    struct Bench {
        machine: Machine,
        now: Instant,
    }

    impl Bench {
        /// A current copy that has flushed `old` at offset 0, and has `new` unflushed at 512.
        fn with_unflushed_write() -> Self {
            let now = Instant::now();
            let limits = Limits { node_timeout: TIMEOUT, log_bytes: 1 << 20 };
            let machine = Machine::new("node/d".parse().unwrap(), SIZE, limits, now);
            let mut bench = Self { machine, now };
            assert_eq!(bench.answer(b"").unwrap(), (Command::LoadRecord, 0));
            bench.machine.recovery = Recovery::ReplayAndAnnounce;
            for (command, offset, data) in
                [(Command::Write, 0, "old"), (Command::Flush, 0, ""), (Command::Write, 512, "new")]
            {
                bench.submit(command, offset, data);
                bench.answer(b"").unwrap();
            }
            bench
        }

        fn submit(&mut self, command: Command, offset: u64, data: &'static str) {
            let request = Request::new(command, offset, data.len().try_into().unwrap());
            self.machine.submit(request, data.into(), None, self.now);
        }

        /// Answers the next request, and returns which that was.
        fn answer(&mut self, data: &'static [u8]) -> Result<(Command, u64), Outage> {
            let (request, _) = self.machine.poll_transmit(self.now).unwrap();
            let reply = Reply { cookie: request.cookie, result: Ok(()) };
            assert_eq!(self.machine.handle_reply_header(&reply)?, data.len());
            self.machine.handle_reply(&reply, data.into(), self.now)?;
            Ok((request.command, request.offset))
        }

        fn lose_connection(&mut self) {
            self.machine.handle_outage(Outage::Io(std::io::ErrorKind::BrokenPipe.into()), self.now);
        }
    }

    #[test]
    fn a_new_connection_verifies_replays_mends_and_announces_before_it_resends() {
        let mut bench = Bench::with_unflushed_write();
        bench.submit(Command::Write, 1024, "unanswered");
        bench.machine.poll_transmit(bench.now).unwrap();
        bench.lose_connection();
        bench.machine.handle_reconnection(SIZE, bench.now).unwrap();
        let sent = [&b"old"[..], b"", b"", b"", b"", b""].map(|data| bench.answer(data).unwrap());
        let expected = [
            (Command::Read, 0),
            (Command::LoadRecord, 0),
            (Command::Write, 512),
            (Command::Write, 1024),
            (Command::Ready, 0),
            (Command::Write, 1024),
        ];
        assert_eq!(sent, expected);
        assert!(bench.machine.poll_transmit(bench.now).is_none());
    }

    #[test]
    fn a_chained_write_goes_ahead_once_and_on_a_new_connection_in_its_turn_with_its_bytes() {
        let mut bench = Bench::with_unflushed_write();
        bench.machine.takes_chains = Some(true);
        bench.submit(Command::Write, 1024, "direct");
        let chained = Request::new(Command::Write, 2048, 5);
        bench.machine.submit(chained, "bytes".into(), Some("chain".into()), bench.now);
        let sent = |bench: &mut Bench| -> Vec<_> {
            let requests = std::iter::from_fn(|| bench.machine.poll_transmit(bench.now));
            requests.map(|(request, data)| (request.command, data)).collect()
        };
        let direct = || (Command::Write, Bytes::from("direct"));
        assert_eq!(sent(&mut bench), [(Command::ChainedWrite, "chain".into()), direct()]);

        bench.lose_connection();
        bench.machine.handle_reconnection(SIZE, bench.now).unwrap();
        for data in [&b"old"[..], b"", b"", b"", b"", b""] {
            bench.answer(data).unwrap();
        }
        assert_eq!(sent(&mut bench), [direct(), (Command::Write, "bytes".into())]);
    }

    #[test]
    fn nothing_is_replayed_onto_a_disk_that_is_smaller_or_lacks_a_flushed_write() {
        let mut bench = Bench::with_unflushed_write();
        bench.lose_connection();
        let smaller = bench.machine.handle_reconnection(SIZE - 1, bench.now);
        assert!(matches!(smaller, Err(Outage::AnotherDisk)));
        bench.machine.handle_reconnection(SIZE, bench.now).unwrap();
        assert!(matches!(bench.answer(b"odd"), Err(Outage::AnotherDisk)));
    }

    #[test]
    fn a_chained_write_is_replayed_and_resent_with_its_bytes() {
        let mut bench = Bench::with_unflushed_write();
        bench.submit(Command::ChainedWrite, 0, "");
        bench.answer(b"").unwrap();
        for offset in [1024, 2048, 3072] {
            let write = Request::new(Command::Write, offset, 5);
            bench.machine.submit(write, "bytes".into(), Some("chain".into()), bench.now);
        }
        assert_eq!(bench.answer(b"").unwrap(), (Command::ChainedWrite, 1024));
        assert_eq!(bench.machine.poll_transmit(bench.now).unwrap().1, "chain");
        bench.lose_connection();
        bench.machine.handle_reconnection(SIZE, bench.now).unwrap();
        let sent = [&b"old"[..], b"", b"", b"", b"", b"", b"", b""]
            .map(|data| bench.answer(data).unwrap());
        let write = |offset| (Command::Write, offset);
        assert_eq!(
            sent[3..],
            [write(1024), write(2048), (Command::Ready, 0), write(2048), write(3072)]
        );
    }

    #[test]
    fn a_copy_in_resync_fails_with_its_connection() {
        let mut bench = Bench::with_unflushed_write();
        bench.machine.recovery = Recovery::Fail;
        bench.lose_connection();
        let failure = bench.machine.health(bench.now).failure;
        assert!(matches!(failure, Some(Failure::ConnectionLost(_))));
    }

    #[test]
    fn only_a_member_with_requests_times_out() {
        let mut bench = Bench::with_unflushed_write();
        bench.lose_connection();
        bench.now += 2 * TIMEOUT;
        bench.machine.handle_time(bench.now);
        bench.submit(Command::Flush, 0, "");
        bench.machine.handle_time(bench.now + TIMEOUT);
        assert!(!bench.machine.has_ended());
        bench.machine.handle_time(bench.now + 2 * TIMEOUT);
        assert_eq!(bench.machine.health(bench.now).failure, Some(Failure::Timeout(TIMEOUT)));
    }
}
