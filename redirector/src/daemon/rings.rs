//! Reads the fast capture's rings, each on its worker's thread.
//!
//! While packets keep coming, a worker looks at its ring by the clock, and the program wakes it only for a packet that
//! cannot wait that long. So the number of wake-ups does not grow with the number of flows.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::Poll::{self, Pending, Ready};
use std::time::{Duration, Instant};

use nbd_proto::tunnel::FlowId;
use spiral_sys::fds::Watched;
use tokio::io::Interest;
use tokio::sync::Notify;
use tokio::task::AbortHandle;
use tracing::{info, warn};

use super::Shared;
use super::socket::ClientSocket;
use super::worker::{State, Worker};
use crate::engine::{Batch, Dropped, Engine};
use crate::fast_capture::{self, IDLE, Piece, Shard, keeper};

/// Pieces that are taken before the tunnels and the event loop get a turn.
const BUDGET: usize = 4096;
/// More than a ring holds, and an end even if pieces keep coming.
const ALL: usize = 1 << 17;
/// Past this much memory, a piece leaves before its time.
const MAX_EARLY_BYTES: usize = 64 << 20;
/// The runtime's timers are up to this late.
const TIMER_SLACK: Duration = Duration::from_millis(1);
/// A wake-up costs little beside this many pieces, so they wait no longer for more. Waiting costs goodput wherever the
/// client's window is the limit.
const BATCH_PIECES: u64 = 16;
/// Pieces come in clumps, so their rate is taken over this long.
const RATE_INTERVAL: Duration = Duration::from_millis(100);

pub struct Ring {
    shard: Shard,
    /// The pieces whose time to leave has yet to come, by that time and their turn.
    early: BTreeMap<(Instant, u64), Piece>,
    early_bytes: usize,
    /// How many of those there have been.
    turn: u64,
    /// Within how many milliseconds the task will look again.
    period_ms: u32,
    /// The least patience of the pieces that had any, since the period was last chosen.
    wanted_period_ms: u32,
    arrivals: Arrivals,
    /// It has the task look, after the event loop has taken the pieces that would have woken it.
    changed: Arc<Notify>,
    task: AbortHandle,
}

/// The rate at which pieces come.
struct Arrivals {
    since: Instant,
    pieces: u64,
    batch_ms: u32,
}

impl Arrivals {
    /// In how many milliseconds a batch has lately come together, and at least one.
    fn batch_ms(&mut self, now: Instant) -> u32 {
        let elapsed = now - self.since;
        if elapsed >= RATE_INTERVAL {
            let batch_ms =
                elapsed.as_millis() * u128::from(BATCH_PIECES) / u128::from(self.pieces.max(1));
            *self = Self {
                since: now,
                pieces: 0,
                batch_ms: batch_ms.try_into().unwrap_or(IDLE).max(1),
            };
        }
        self.batch_ms
    }
}

/// Has the workers use the maps of the latest `spiral net up`, or the packet socket if there are none.
pub async fn follow(hub: &Shared) {
    let fetched = tokio::task::spawn_blocking(|| keeper::fetch(keeper::Shelf::Capture))
        .await
        .map_err(io::Error::other);
    let mut hub = hub.borrow_mut();
    let workers = hub.workers.clone();
    // Packets of the old maps come before any that the packet socket has had since.
    for worker in workers.iter() {
        worker.lock().close_ring();
    }
    // This also clears what an earlier redirector has left, so it is done even if the rings are not wanted.
    let shards = fetched.flatten().and_then(|maps| fast_capture::open_shards(&maps));
    hub.capture.is_fast = match shards {
        _ if !hub.capture.may_be_fast => false,
        Ok(shards) if shards.len() >= workers.iter().len() => {
            hub.drain_capture(workers.first());
            workers.iter().zip(shards).for_each(|(worker, shard)| open(worker, shard));
            true
        }
        Ok(shards) if shards.is_empty() => false,
        Ok(shards) => {
            warn!(
                "the eBPF capture serves only {} workers; lower redirector.workers",
                shards.len()
            );
            false
        }
        Err(error) => {
            warn!("no eBPF capture from `spiral net guard`: {error}");
            false
        }
    };
    info!("capturing with {}", hub.capture.method().words());
    if !hub.capture.is_fast && hub.capture.is_buffer_short {
        warn!(
            "the capture buffer is under 8 MiB, which limits throughput; raise net.core.rmem_max"
        );
    }
}

fn open(worker: &Worker, shard: Shard) {
    let mut state = worker.lock();
    let changed = Arc::new(Notify::new());
    let task = state.runtime.spawn(read(worker.clone(), changed.clone())).abort_handle();
    state.ring = Some(Ring {
        shard,
        early: BTreeMap::new(),
        early_bytes: 0,
        turn: 0,
        period_ms: IDLE,
        wanted_period_ms: IDLE,
        arrivals: Arrivals { since: Instant::now(), pieces: 0, batch_ms: IDLE },
        changed,
        task,
    });
    state.engine.announce_flows();
    state.act();
}

async fn read(worker: Worker, changed: Arc<Notify>) {
    let descriptor =
        worker.lock().ring.as_ref().map(|ring| ring.shard.as_fd().try_clone_to_owned());
    let Some(descriptor) = descriptor else { return };
    let watched = descriptor.and_then(|descriptor| Watched::new(descriptor, Interest::READABLE));
    let Ok(watched) = watched.inspect_err(|error| warn!("cannot watch a capture ring: {error}"))
    else {
        return worker.lock().close_ring();
    };
    let mut timer = std::pin::pin!(tokio::time::sleep(Duration::ZERO));
    let mut is_timed = true;
    loop {
        let mut is_due = tokio::select! {
            biased;
            () = &mut timer, if is_timed => true,
            Ok(mut ready) = watched.readable() => {
                ready.clear_ready();
                false
            }
            () = changed.notified() => false,
        };
        let next_look = loop {
            if let Ready(next_look) = worker.lock().look(std::mem::take(&mut is_due)) {
                break next_look;
            }
            tokio::task::yield_now().await;
        };
        is_timed = next_look.is_some();
        if let Some(next_look) = next_look {
            timer.as_mut().reset(next_look.into());
        }
    }
}

impl State {
    /// Gives the engine all that the ring holds.
    pub(super) fn collect_ring(&mut self) {
        let Some(ring) = &mut self.ring else { return };
        if !ring.shard.is_empty() {
            ring.take(&mut self.engine, ALL, Instant::now());
            ring.changed.notify_one();
        }
    }

    /// Tells the program where the flow's placeholders lie now, or that it has ended.
    pub(super) fn describe(&mut self, id: FlowId) {
        let Some(ring) = &mut self.ring else { return };
        match self.engine.placeholders(id) {
            Some(placeholders) => ring.shard.describe(id, placeholders),
            None => ring.shard.forget(id),
        }
    }

    pub(super) fn thin_acks(&self, socket: &ClientSocket) {
        if let Some(ring) = &self.ring {
            socket.offer_filter(ring.shard.ack_filter());
        }
    }

    pub(super) fn count_ring_overflows(&mut self) {
        if let Some(drops @ 1..) = self.ring.as_mut().map(|ring| ring.shard.take_drops()) {
            self.engine.capture_overflowed(drops, Instant::now());
        }
    }

    /// Passes on what the ring holds. Once that is empty, it returns when to look next, if not woken before.
    /// `is_due` says whether the last period has run out.
    fn look(&mut self, is_due: bool) -> Poll<Option<Instant>> {
        let Some(ring) = &mut self.ring else { return Ready(None) };
        let now = Instant::now();
        // A lone packet is on its way before the calls that make ready for the next.
        let mut is_empty = ring.take(&mut self.engine, BUDGET, now);
        is_empty &= is_due || self.engine.batch() == Batch::Empty;
        if is_empty {
            ring.choose_period(is_due, now);
            is_empty = ring.shard.is_empty();
        }
        let next_look = ring.next_look(now);
        self.engine.flush(now);
        self.act();
        if is_empty { Ready(next_look) } else { Pending }
    }

    /// From here on, the flows' packets go to the packet socket.
    fn close_ring(&mut self) {
        let Some(mut ring) = self.ring.take() else { return };
        let now = Instant::now();
        ring.task.abort();
        self.engine.flow_ids().for_each(|id| ring.shard.forget(id));
        ring.take(&mut self.engine, ALL, now);
        ring.early.into_values().for_each(|piece| deliver(&mut self.engine, piece, now));
        self.engine.flush(now);
        self.act();
    }
}

impl Ring {
    /// Returns whether the ring is empty.
    fn take(&mut self, engine: &mut Engine, budget: usize, now: Instant) -> bool {
        self.release_early(engine, now);
        let mut joined: Option<Piece> = None;
        let mut is_empty = false;
        for _ in 0..budget {
            let Some(piece) = self.shard.pop() else {
                is_empty = true;
                break;
            };
            let Some(piece) = piece else {
                engine.counters.dropped(Dropped::Malformed, 1);
                continue;
            };
            engine.counters.ring_packets += 1;
            self.arrivals.pieces += 1;
            if piece.patience_ms > 0 {
                self.wanted_period_ms = self.wanted_period_ms.min(piece.patience_ms);
            }
            // A slow flow answers each ACK with a row of short packets, which cost less as one.
            if !joined.as_mut().is_some_and(|joined| joined.absorb(&piece))
                && let Some(whole) = joined.replace(piece)
            {
                self.schedule(engine, whole, now);
            }
        }
        joined.into_iter().for_each(|whole| self.schedule(engine, whole, now));
        is_empty
    }

    fn schedule(&mut self, engine: &mut Engine, piece: Piece, now: Instant) {
        if piece.departure.is_none() && self.early.is_empty() {
            return deliver(engine, piece, now);
        }
        // An earlier piece of its flow may have become due since the last look.
        let now = Instant::now();
        self.turn += 1;
        self.early_bytes += memory_of(&piece);
        self.early.insert((piece.departure.unwrap_or(now), self.turn), piece);
        self.release_early(engine, now);
    }

    fn release_early(&mut self, engine: &mut Engine, now: Instant) {
        while let Some(first) = self.early.first_entry()
            && (first.key().0 <= now || self.early_bytes > MAX_EARLY_BYTES)
        {
            let piece = first.remove();
            self.early_bytes -= memory_of(&piece);
            deliver(engine, piece, now);
        }
    }

    fn choose_period(&mut self, is_due: bool, now: Instant) {
        let wanted = std::mem::replace(&mut self.wanted_period_ms, IDLE);
        if wanted != IDLE {
            self.period_ms = wanted.min(self.arrivals.batch_ms(now));
        } else if is_due {
            self.period_ms = IDLE;
        }
        self.shard.set_period(self.period_ms);
    }

    fn next_look(&self, now: Instant) -> Option<Instant> {
        let period = (self.period_ms != IDLE).then(|| Duration::from_millis(self.period_ms.into()));
        let departure = self.early.first_key_value().map(|((departure, _), _)| *departure);
        period.map(|period| now + period - TIMER_SLACK).into_iter().chain(departure).min()
    }
}

/// A later connection may have the addresses of one that has ended, so the piece's own flow must be known.
fn deliver(engine: &mut Engine, piece: Piece, now: Instant) {
    if engine.knows(piece.flow) {
        engine.packet(piece.captured, now);
    } else {
        engine.counters.dropped(Dropped::NoFlow, 1);
    }
}

fn memory_of(piece: &Piece) -> usize {
    size_of::<Piece>() + piece.captured.literals.len()
}
