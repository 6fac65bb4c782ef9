//! A member's requests from their submission until they are durable. No I/O.

use std::collections::BTreeMap;
use std::time::Instant;

use bytes::Bytes;
use nbd_proto::transmission::{Command, Errno, Request, command_flag};
use tokio::sync::oneshot;

use super::replay::{Position, ReplayLog};
use super::witnesses::{Witness, Witnesses};

pub struct Queue {
    /// The requests are kept by cookie, which is also the order of sending.
    pub pending: BTreeMap<u64, Pending>,
    pub next_cookie: u64,
    pub log: ReplayLog,
    pub witnesses: Witnesses,
    /// The latest flush that the log's size called for.
    pub own_flush: Option<u64>,
    pub progressed: Instant,
    pub closed: bool,
}

pub struct Pending {
    pub request: Request,
    data: Bytes,
    /// What the request makes durable.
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
    pub fn new() -> Self {
        Self {
            pending: BTreeMap::new(),
            next_cookie: 0,
            log: ReplayLog::default(),
            witnesses: Witnesses::default(),
            own_flush: None,
            progressed: Instant::now(),
            closed: false,
        }
    }

    /// Those that the disk must still hold, whichever of the unflushed writes have reached it.
    pub fn sure_witnesses(&self) -> Vec<Witness> {
        let mut open = self.log.writes();
        open.extend(self.pending.values().map(|pending| (pending.request, pending.data.clone())));
        let mut witnesses = self.witnesses.all();
        witnesses.retain(|witness| {
            !open.iter().any(|(request, data)| witness.is_changed_by(request, data))
        });
        witnesses
    }

    /// On a closed queue the ticket fails at once.
    pub fn push(&mut self, request: Request, data: Bytes) -> Ticket {
        let (done, ticket) = oneshot::channel();
        if self.pending.is_empty() {
            self.progressed = Instant::now();
        }
        if !self.closed {
            let request = Request { cookie: self.next_cookie, ..request };
            self.pending.insert(request.cookie, Pending { request, data, covers: None, done });
            self.next_cookie += 1;
        }
        Ticket(ticket)
    }

    /// Closes the queue, and fails all its requests. Any of those may yet reach the disk.
    pub fn fail_all(&mut self) {
        self.closed = true;
        for pending in std::mem::take(&mut self.pending).into_values() {
            self.witnesses.outdate(&pending.request, &pending.data);
        }
    }

    pub fn next_to_send(&mut self, from_cookie: u64) -> Option<(Request, Bytes)> {
        let (_, pending) = self.pending.range_mut(from_cookie..).next()?;
        let Request { command, flags, .. } = pending.request;
        // A node carries out FUA as a whole flush.
        let flushes =
            command == Command::Flush || command.modifies() && flags & command_flag::FUA != 0;
        pending.covers = flushes.then(|| self.log.end());
        Some((pending.request, pending.data.clone()))
    }

    pub fn complete(&mut self, cookie: u64, result: Result<Bytes, Errno>) {
        let Some(Pending { request, data, covers, done }) = self.pending.remove(&cookie) else {
            return;
        };
        self.progressed = Instant::now();
        match covers {
            _ if result.is_err() => self.witnesses.outdate(&request, &data),
            Some(covered) => {
                let mut durable = self.log.flushed(covered);
                durable.extend(request.command.modifies().then_some((request, data)));
                durable.iter().for_each(|(request, data)| self.witnesses.outdate(request, data));
                durable.last().inspect(|(request, data)| self.witnesses.add(request, data));
            }
            None if request.command.modifies() => self.log.acknowledged(request, data),
            None => self.witnesses.outdate(&request, &data),
        }
        drop(done.send(result));
    }
}
