//! Sends a commit's writes and its flush to a node in one round trip.
//!
//! To the kernel this is a disk's volatile cache. A small write is acknowledged at once and joins a batch, which goes
//! out with the next flush, or after a moment. One batch is under way at a time, so they land in order, and flushes
//! that come meanwhile share the next. Any other request waits for the batches that it overlaps.

use std::io;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use nbd_proto::batch::{self, MAX_SMALL_WRITE_BYTES};
use nbd_proto::transmission::{Command, Errno, Request, command_flag};
use spiral_sys::lock;
use tokio::sync::Notify;

use crate::Backing;

/// How long a batch waits for a flush. Pins wait for it too.
const TIMEOUT: Duration = Duration::from_millis(2);
const MAX_BATCH_BYTES: usize = 2 << 20;
/// The most writes in a batch. Every read is compared with them all.
const MAX_BATCH_WRITES: usize = 512;

/// A function that is told the numbers of the last batch that was begun, and the last that the node has.
pub type Publish = Box<dyn Fn(u64, u64) -> io::Result<()> + Send + Sync>;

pub struct Gatherer {
    state: Mutex<State>,
    work: Notify,
    batch_ended: Notify,
    publish: Publish,
}

#[derive(Default)]
struct State {
    /// How many batches have been sent. The open one is the next.
    sent: u64,
    /// The number of the last batch that the node has.
    applied: u64,
    /// How the batch after that one has failed. The node then never gets another.
    error: Option<Errno>,
    under_way: Vec<Range<u64>>,
    open: Batch,
}

#[derive(Default)]
struct Batch {
    payload: Vec<u8>,
    ranges: Vec<Range<u64>>,
    flushes: bool,
    is_awaited: bool,
}

/// What became of a request.
pub enum Taken {
    /// The request is done when [`Gatherer::wait`] for this number is.
    Until(u64),
    /// The request is for the caller to send.
    Not(Bytes),
}

impl Gatherer {
    pub fn new(publish: Publish) -> Arc<Self> {
        Arc::new(Self {
            state: Mutex::default(),
            work: Notify::new(),
            batch_ended: Notify::new(),
            publish,
        })
    }

    /// Sends the batches, and returns only if writes that were acknowledged have failed.
    pub async fn run(&self, node: &impl Backing) -> Errno {
        loop {
            let is_awaited = || lock(&self.state).open.is_awaited;
            self.until(|| is_awaited() || !lock(&self.state).open.ranges.is_empty()).await;
            drop(tokio::time::timeout(TIMEOUT, self.until(is_awaited)).await);
            let (number, Batch { payload, flushes, .. }) = {
                let state = &mut *lock(&self.state);
                state.sent += 1;
                state.under_way = std::mem::take(&mut state.open.ranges);
                (state.sent, std::mem::take(&mut state.open))
            };
            let request = match u32::try_from(payload.len()).expect("batches are bounded") {
                0 => Request::new(Command::Flush, 0, 0),
                len => Request {
                    flags: if flushes { command_flag::FUA } else { 0 },
                    ..Request::new(Command::Batch, 0, len)
                },
            };
            let result = node.execute(request, payload.into()).await;
            let mut state = lock(&self.state);
            let begun = number + u64::from(!state.open.ranges.is_empty());
            let result = result.and_then(|_| (self.publish)(begun, number).map_err(|_| Errno::IO));
            state.under_way.clear();
            self.batch_ended.notify_waiters();
            match result {
                Ok(()) => state.applied = number,
                Err(errno) => return *state.error.insert(errno),
            }
        }
    }

    /// Takes a small write or a flush into a batch. This waits only for room, or for the batches that the request overlaps.
    pub async fn take(&self, request: Request, data: Bytes) -> Result<Taken, Errno> {
        let range = request.offset..request.offset + u64::from(request.len);
        let is_small =
            request.command == Command::Write && (1..=MAX_SMALL_WRITE_BYTES).contains(&data.len());
        if request.command == Command::Flush {
            return Ok(Taken::Until(self.hurry(&mut lock(&self.state), true)));
        }
        if !is_small {
            return self.wait(self.last_overlap(&range)).await.map(|()| Taken::Not(data));
        }
        loop {
            let full = {
                let state = &mut *lock(&self.state);
                let applied = state.applied()?;
                let open = &mut state.open;
                if open.ranges.is_empty() {
                    (self.publish)(state.sent + 1, applied).map_err(|_| Errno::IO)?;
                    self.work.notify_one();
                }
                if open.payload.len() + data.len() <= MAX_BATCH_BYTES
                    && open.ranges.len() < MAX_BATCH_WRITES
                {
                    batch::put(&mut open.payload, request.offset, &data);
                    open.ranges.push(range);
                    return Ok(Taken::Until(if request.flags & command_flag::FUA == 0 {
                        0
                    } else {
                        self.hurry(state, true)
                    }));
                }
                self.hurry(state, false)
            };
            self.wait(full).await?;
        }
    }

    /// Waits until the node has the batch with this number.
    pub async fn wait(&self, number: u64) -> Result<(), Errno> {
        loop {
            let ended = self.batch_ended.notified();
            if lock(&self.state).applied()? >= number {
                return Ok(());
            }
            ended.await;
        }
    }

    /// The number of the last batch that writes to the range and is not yet applied, or 0.
    fn last_overlap(&self, range: &Range<u64>) -> u64 {
        let overlaps = |ranges: &[Range<u64>]| {
            ranges.iter().any(|other| other.start < range.end && range.start < other.end)
        };
        let state = &mut *lock(&self.state);
        match () {
            () if overlaps(&state.open.ranges) => self.hurry(state, false),
            () if overlaps(&state.under_way) => state.sent,
            () => 0,
        }
    }

    /// Sends the open batch as soon as may be, and returns its number.
    fn hurry(&self, state: &mut State, flushes: bool) -> u64 {
        state.open.is_awaited = true;
        state.open.flushes = state.open.flushes || flushes;
        self.work.notify_one();
        state.sent + 1
    }

    async fn until(&self, condition: impl Fn() -> bool) {
        while !condition() {
            self.work.notified().await;
        }
    }
}

impl State {
    fn applied(&self) -> Result<u64, Errno> {
        self.error.map_or(Ok(self.applied), Err)
    }
}
