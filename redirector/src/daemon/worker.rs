//! The workers, over which the flows are spread. Each has an engine, a tunnel to each node, and a thread.
//!
//! Workers share nothing, so their packets never wait for each other. The first runs on the event loop's own thread.
//! The loop reaches all of them through their locks, and takes only one at a time.

use std::collections::HashMap;
use std::hash::{BuildHasher, Hash, RandomState};
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use nbd_proto::tunnel::FlowId;
use spiral_channel::Dialer;
use spiral_config::Config;
use spiral_daemon::logging::Failures;
use spiral_datalink::{Departure, Header, Routing, Transmitter, Tuple};
use spiral_sys::affinity::Affinity;
use spiral_sys::lock;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{Notify, oneshot};
use tracing::warn;

use super::nodes::Nodes;
use super::rings::Ring;
use crate::bases::Base;
use crate::engine::{Action, Dropped, Engine, HoldId};
use crate::forwarding::Entries;
use crate::{Error, MAX_WORKERS};

/// By default there is a worker for this many processors. The others are needed for the kernel's TCP.
const PROCESSORS_PER_WORKER: usize = 2;

pub struct Workers {
    all: Vec<Worker>,
    hasher: RandomState,
}

/// Clones are the same worker.
#[derive(Clone)]
pub struct Worker(Arc<Mutex<State>>);

pub struct State {
    pub engine: Engine,
    pub nodes: Nodes,
    /// Its ring of the eBPF capture. Without one, its packets come from the packet socket.
    pub ring: Option<Ring>,
    /// Its part of the forwarding's maps.
    pub entries: Option<Entries>,
    pub transmitter: Transmitter,
    /// The flows that wait for the server's own packets to leave.
    fences: Vec<FlowId>,
    fence_added: Arc<Notify>,
    /// The holds whose nodes have yet to answer.
    pub waiting: HashMap<HoldId, oneshot::Sender<()>>,
    /// The flows whose applications wait for news of their loans.
    pub awaiting_loans: HashMap<FlowId, oneshot::Sender<()>>,
    /// The sockets that the event loop is to end, with the numbers that their captured packets show.
    pub aborts: Vec<(FlowId, Tuple, Base)>,
    /// The runtime of its thread.
    pub runtime: Handle,
    pub io_errors: Arc<Failures>,
    /// It makes the event loop look up the sockets at once.
    pub poll_now: Arc<Notify>,
}

impl Workers {
    /// It must be called on the event loop.
    pub fn start(
        config: &Config,
        io_errors: &Arc<Failures>,
        poll_now: &Arc<Notify>,
    ) -> Result<Self, Error> {
        let dialer = Dialer::new(&config.credentials)?;
        let processors = std::thread::available_parallelism()?.get();
        let wanted = config.redirector.workers.map(usize::from);
        let count = wanted.unwrap_or(processors / PROCESSORS_PER_WORKER).clamp(1, MAX_WORKERS);
        let start = |index| {
            // A worker serves many flows, so it never waits for the interface.
            let transmitter =
                Transmitter::open(Routing::BySourceToo, config.redirector.offload, Duration::ZERO);
            let state = State {
                engine: Engine::new(config.redirector.retry_blocked_after.0),
                nodes: Nodes::new(dialer.clone()),
                transmitter: transmitter.map_err(Error::RawSocket)?,
                ring: None,
                entries: None,
                awaiting_loans: HashMap::new(),
                fences: Vec::new(),
                fence_added: Arc::default(),
                waiting: HashMap::new(),
                aborts: Vec::new(),
                runtime: if index == 0 { Handle::current() } else { start_thread(index)? },
                io_errors: io_errors.clone(),
                poll_now: poll_now.clone(),
            };
            let runtime = state.runtime.clone();
            let worker = Worker(Arc::new(Mutex::new(state)));
            runtime.spawn(worker.clone().answer_fences());
            Ok(worker)
        };
        let all = (0..count).map(start).collect::<Result<_, Error>>()?;
        Ok(Self { all, hasher: RandomState::new() })
    }

    /// A connection that follows another with the same addresses has the same worker, which then closes the first.
    pub fn of_connection(&self, tuple: Tuple) -> &Worker {
        self.choose(tuple)
    }

    /// All of a client's datagrams take their fragment ids from one worker.
    pub fn of_datagrams(&self, client: IpAddr) -> &Worker {
        self.choose(client)
    }

    /// It counts what belongs to no flow.
    pub fn first(&self) -> &Worker {
        &self.all[0]
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Worker> {
        self.all.iter()
    }

    #[expect(clippy::cast_possible_truncation, reason = "any bits of a hash will do")]
    fn choose(&self, key: impl Hash) -> &Worker {
        match &self.all[..] {
            [only] => only,
            all => &all[self.hasher.hash_one(key) as usize % all.len()],
        }
    }
}

impl Worker {
    pub fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.0)
    }

    /// Works on the engine, and carries out what it has decided.
    pub fn with<T>(&self, work: impl FnOnce(&mut Engine) -> T) -> T {
        let mut state = self.lock();
        let result = work(&mut state.engine);
        state.act();
        result
    }

    /// All the fences that are waiting share one departure.
    async fn answer_fences(self) {
        let added = self.lock().fence_added.clone();
        loop {
            added.notified().await;
            let (flows, departure) = self.lock().take_fences();
            if let Some(departure) = departure {
                departure.wait().await;
            }
            for id in flows {
                self.with(|engine| engine.server_fenced(id, Instant::now()));
            }
        }
    }
}

impl State {
    /// Carries out what the engine has decided.
    pub fn act(&mut self) {
        // An action may leave further ones.
        while !self.engine.actions.is_empty() {
            let mut actions = std::mem::take(&mut self.engine.actions);
            for action in actions.drain(..) {
                self.carry_out(action);
            }
            if self.engine.actions.is_empty() {
                // Its room is used again.
                self.engine.actions = actions;
            }
        }
    }

    /// Tells the engine what the forwarding has seen of those of the flows that are lent.
    pub(super) fn look_at_loans(&mut self, flows: &[(FlowId, Tuple)], now: Instant) {
        for &(id, tuple) in flows {
            if let Some(entries) = self.entries.as_ref().filter(|_| self.engine.is_lent(id)) {
                self.engine.loan_seen(id, entries.seen(id, tuple), now);
            }
        }
    }

    fn carry_out(&mut self, action: Action) {
        if spiral_daemon::trace::is_on() {
            self.trace(&action);
        }
        match action {
            Action::Tunnel(node, message) => {
                if !self.nodes.send(node, message) {
                    self.engine.counters.dropped(Dropped::TunnelUnavailable, 1);
                }
            }
            Action::Transmit { header, mss, payload } => {
                if self.transmit(&header, mss, &payload).is_err() {
                    self.engine.counters.dropped(Dropped::SendFailed, 1);
                }
            }
            Action::Fence(id) if self.transmitter.queued_from().is_none() => {
                self.engine.server_fenced(id, Instant::now())
            }
            Action::Fence(id) => {
                self.fences.push(id);
                self.fence_added.notify_one();
            }
            Action::Describe(id) => self.describe(id),
            // Dropping the sender wakes the request.
            Action::Advanced(hold) => drop(self.waiting.remove(&hold)),
            Action::Blocked(node, client) => warn!(
                "packets from {} do not reach {client}, so the server sends them; the likely cause is a \
                 reverse-path filter, an anti-spoofing rule or a cloud's source check, a stateful firewall, or a \
                 missing route on the node",
                self.nodes.address(node)
            ),
            Action::Unreachable(client) => warn!(
                "{client} answers, but acknowledges neither a node's packets nor the server's copies; its connection \
                 is reset, and its next ones go the ordinary way"
            ),
            Action::Forward(tuple, forwarding) => match (&mut self.entries, forwarding) {
                // Without its entry a socket hears nothing, and it is gone or about to be.
                (Some(entries), Some(forwarding)) => drop(entries.replace(tuple, &forwarding)),
                (Some(entries), None) => entries.remove(tuple),
                (None, _) => {}
            },
            Action::Look(id, tuple) => self.look_at_loans(&[(id, tuple)], Instant::now()),
            Action::LoanNews(id) => {
                if let Some(waiter) = self.awaiting_loans.remove(&id) {
                    let _has_left = waiter.send(());
                }
            }
            Action::LoanStalled(node, client) => warn!(
                "a loan of {client}'s connection to {} has stalled, so the next go the paper's way; the likely cause is a \
                 firewall that keeps the ACKs from the node's UDP port, or tracks connections there",
                self.nodes.address(node)
            ),
            Action::Abort { id, tuple, current } => self.aborts.push((id, tuple, current)),
        }
    }

    /// Sends from the processor whose packets are still queued, since a card may have a queue for each. The server sends
    /// little, and from more than one thread, so a thread is bound for one packet only.
    fn transmit(&mut self, header: &Header, mss: u16, payload: &[u8]) -> io::Result<()> {
        let mut allowed = None;
        if !payload.is_empty()
            && let Some(processor) = self.transmitter.queued_from()
        {
            allowed = Affinity::current().ok().filter(|_| processor.bind().is_ok());
        }
        let sent = self.transmitter.send(header, mss, payload);
        allowed.map_or(Ok(()), Affinity::apply).and(sent)
    }

    fn take_fences(&mut self) -> (Vec<FlowId>, Option<Departure>) {
        let flows = std::mem::take(&mut self.fences);
        let departure = if flows.is_empty() { None } else { self.transmitter.departure() };
        (flows, departure)
    }
}

/// The thread lasts as long as the process.
fn start_thread(index: usize) -> io::Result<Handle> {
    let runtime = Builder::new_current_thread().enable_all().build()?;
    let handle = runtime.handle().clone();
    let run = move || runtime.block_on(std::future::pending::<()>());
    std::thread::Builder::new().name(format!("worker-{index}")).spawn(run)?;
    Ok(handle)
}
