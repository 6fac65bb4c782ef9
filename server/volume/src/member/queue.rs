//! A member's requests from their submission until they are durable. No I/O.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use bytes::Bytes;
use nbd_proto::transmission::{Command, Errno, Request, command_flag};
use tokio::sync::oneshot;

use super::replay::{Position, ReplayLog};
use super::witnesses::{Witness, Witnesses};

pub struct Queue {
    /// The unanswered requests by their cookies, which is also the order of sending, but for `chained`.
    pending: BTreeMap<u64, Pending>,
    /// The [chains](nbd_proto::mirroring::Chain) that are yet to be sent in the place of their writes' bytes, by cookie. They
    /// are short and set the nodes' links to work, so they go ahead of the writes that wait for the server's link.
    chained: BTreeMap<u64, Bytes>,
    next_cookie: u64,
    pub log: ReplayLog,
    pub witnesses: Witnesses,
    /// The cookie of the latest flush that the log's size called for.
    background_flush: Option<u64>,
    /// When a request last ended, or came to an empty queue.
    progressed: Instant,
    is_closed: bool,
}

struct Pending {
    request: Request,
    data: Bytes,
    /// Whether it has gone ahead of its turn on this connection.
    is_sent_ahead: bool,
    /// Whether it has been sent on any connection.
    was_sent: bool,
    /// How much of the log the request makes durable.
    covers: Option<Position>,
    done: oneshot::Sender<Result<Bytes, Errno>>,
}

/// A request under way.
pub struct Ticket(oneshot::Receiver<Result<Bytes, Errno>>);

impl Ticket {
    pub async fn wait(self) -> Result<Bytes, Errno> {
        self.0.await.unwrap_or(Err(Errno::IO))
    }
}

impl Queue {
    pub fn new(now: Instant) -> Self {
        Self {
            pending: BTreeMap::new(),
            chained: BTreeMap::new(),
            next_cookie: 0,
            log: ReplayLog::default(),
            witnesses: Witnesses::default(),
            background_flush: None,
            progressed: now,
            is_closed: false,
        }
    }

    /// The unanswered request with this cookie.
    pub fn request(&self, cookie: u64) -> Option<Request> {
        self.pending.get(&cookie).map(|pending| pending.request)
    }

    /// Since when there have been requests, and none has ended.
    pub fn waiting_since(&self) -> Option<Instant> {
        (!self.pending.is_empty()).then_some(self.progressed)
    }

    pub fn is_closed(&self) -> bool {
        self.is_closed
    }

    /// The witnesses that the disk must still hold, whichever of the unflushed writes have reached it.
    pub fn sure_witnesses(&self) -> Vec<Witness> {
        let mut open = self.log.writes();
        open.extend(self.pending.values().map(|pending| (pending.request, pending.data.clone())));
        let mut witnesses = self.witnesses.all();
        witnesses.retain(|witness| {
            !open.iter().any(|(request, data)| witness.is_changed_by(request, data))
        });
        witnesses
    }

    /// The writes that a node may have begun, and has not answered. None of them asks for a flush.
    pub fn interrupted_writes(&self) -> VecDeque<(Request, Bytes)> {
        let is_interrupted =
            |pending: &&Pending| pending.was_sent && pending.request.command.modifies();
        let without_flush = |Pending { request, data, .. }: &Pending| {
            (Request { flags: request.flags & !command_flag::FUA, ..*request }, data.clone())
        };
        self.pending.values().filter(is_interrupted).map(without_flush).collect()
    }

    /// Whether the node may have this mirror record: the last that it has stored, or one that it has yet to answer for.
    pub fn may_have_record(&self, found: &[u8]) -> bool {
        let mut stores =
            self.pending.values().filter(|pending| pending.request.command == Command::StoreRecord);
        self.witnesses.record.as_ref().is_none_or(|stored| stored == found)
            || stores.any(|pending| pending.data == found)
    }

    /// Queues a request. On a closed queue the ticket fails at once.
    pub fn push(&mut self, request: Request, data: Bytes, now: Instant) -> Ticket {
        self.push_chained(request, data, None, now)
    }

    pub fn push_chained(
        &mut self,
        request: Request,
        data: Bytes,
        chain: Option<Bytes>,
        now: Instant,
    ) -> Ticket {
        let (done, ticket) = oneshot::channel();
        if self.pending.is_empty() {
            self.progressed = now;
        }
        if !self.is_closed {
            let request = Request { cookie: self.next_cookie, ..request };
            self.chained.extend(chain.map(|chain| (request.cookie, chain)));
            let pending = Pending {
                request,
                data,
                is_sent_ahead: false,
                was_sent: false,
                covers: None,
                done,
            };
            self.pending.insert(request.cookie, pending);
            self.next_cookie += 1;
        }
        Ticket(ticket)
    }

    /// Queues a flush that nobody waits for, unless one is under way.
    pub fn flush_in_background(&mut self, now: Instant) {
        if self.background_flush.is_none_or(|cookie| !self.pending.contains_key(&cookie)) {
            self.background_flush = Some(self.next_cookie);
            self.push(Request::new(Command::Flush, 0, 0), Bytes::new(), now);
        }
    }

    /// Queues the goodbye as the last request.
    pub fn close(&mut self, now: Instant) {
        self.push(Request::new(Command::Disconnect, 0, 0), Bytes::new(), now);
        self.is_closed = true;
    }

    /// Closes the queue, and fails all its requests. Any of those may yet reach the disk.
    pub fn fail_all(&mut self) {
        self.is_closed = true;
        for pending in std::mem::take(&mut self.pending).into_values() {
            self.witnesses.outdate(&pending.request, &pending.data);
        }
    }

    /// Has all requests sent again in their turn, and with their bytes.
    pub fn begin_connection(&mut self) {
        self.chained.clear();
        for pending in self.pending.values_mut() {
            pending.is_sent_ahead = false;
        }
    }

    /// Returns a chained write, which is about to be sent ahead of its turn.
    pub fn next_chained(&mut self) -> Option<(Request, Bytes)> {
        let (cookie, chain) = self.chained.pop_first()?;
        let pending = self.pending.get_mut(&cookie)?;
        pending.is_sent_ahead = true;
        pending.was_sent = true;
        Some((Request { command: Command::ChainedWrite, ..pending.request }, chain))
    }

    /// Returns the first request from this cookie on, which is about to be sent with its bytes.
    pub fn next_to_send(&mut self, from_cookie: u64) -> Option<(Request, Bytes)> {
        let (cookie, pending) =
            self.pending.range_mut(from_cookie..).find(|(_, pending)| !pending.is_sent_ahead)?;
        self.chained.remove(cookie);
        pending.was_sent = true;
        let Request { command, flags, .. } = pending.request;
        // A node carries out FUA as a whole flush.
        let flushes =
            command == Command::Flush || command.modifies() && flags & command_flag::FUA != 0;
        pending.covers = flushes.then(|| self.log.end());
        Some((pending.request, pending.data.clone()))
    }

    pub fn complete(&mut self, cookie: u64, result: Result<Bytes, Errno>, now: Instant) {
        let Some(Pending { request, data, covers, done, .. }) = self.pending.remove(&cookie) else {
            return;
        };
        self.progressed = now;
        match covers {
            _ if result.is_err() => self.witnesses.outdate(&request, &data),
            Some(covered) => {
                let mut durable = self.log.flushed(covered);
                durable.extend(request.command.modifies().then_some((request, data)));
                for (request, data) in &durable {
                    self.witnesses.outdate(request, data);
                }
                if let Some((request, data)) = durable.last() {
                    self.witnesses.add(request, data);
                }
            }
            None if request.command.modifies() => self.log.acknowledged(request, data),
            None if request.command == Command::StoreRecord => self.witnesses.record = Some(data),
            None => self.witnesses.outdate(&request, &data),
        }
        drop(done.send(result));
    }
}
