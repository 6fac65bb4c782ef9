//! The redirector's event loop: one thread that joins the engine to the kernel and the nodes.
//! Only work that can wait for a disk runs elsewhere.

mod capture;
mod control;
mod datagram;
mod filter;
mod foreign;
mod handshakes;
mod hold;
mod nodes;
mod path;
mod probe;
mod read;
mod sightings;
mod socket;
mod status;

use std::cell::RefCell;
use std::collections::{HashMap, HashSet};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nbd_proto::tunnel::FlowId;
use spiral_channel::Dialer;
use spiral_datalink::{Header, Links, Routes, Routing, Transmitter, Tuple};
use spiral_host::Config;
use spiral_host::daemon::{self, StopSignals};
use spiral_host::logging::Failures;
use spiral_sys::diag::{Diag, SocketId};
use tokio::sync::oneshot;
use tokio::time::MissedTickBehavior;
use tracing::{info, warn};

use self::capture::Capture;
use self::handshakes::Handshakes;
use self::nodes::Nodes;
use self::path::Paths;
use self::sightings::Sightings;
use crate::Error;
use crate::bases::Base;
use crate::engine::{Action, Broken, Dropped, Engine, HoldId};

/// How often flows that wait for ACKs are looked up. All others are on every tenth time.
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const POLLS_PER_SWEEP: u32 = 10;

type Shared = Rc<RefCell<Hub>>;

/// All that the loop's tasks share. None holds it across an `await`.
struct Hub {
    engine: Engine,
    capture: Capture,
    handshakes: Handshakes,
    sightings: Sightings,
    paths: Paths,
    nodes: Nodes,
    transmitter: Transmitter,
    routes: Routes,
    links: Links,
    diag: Diag,
    /// The threads that wait for disks add to these too.
    io_errors: Arc<Failures>,
    /// The flows that have a `Read` under way.
    reading: HashSet<FlowId>,
    /// The holds whose nodes have yet to answer.
    waiting: HashMap<HoldId, oneshot::Sender<()>>,
    /// How many pinned ranges wait for their place in a stream.
    holds: usize,
    /// The ports that the configuration names.
    listed_ports: Vec<u16>,
    /// Whether the kernel had `tcp_diag` at the latest sweep.
    has_diag: bool,
    is_unguarded: bool,
    has_leaked: bool,
    retry_after: Duration,
    run_dir: PathBuf,
    threshold: u64,
    namespace: u64,
    started: Instant,
}

/// Runs until SIGINT or SIGTERM, and then until no socket is marked.
pub fn run(config: &Config) -> Result<(), Error> {
    daemon::start();
    spiral_sys::process::raise_descriptor_limit();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(spiral_sys::budget::MAX_RUNTIME_THREADS)
        .build()?;
    let result = tokio::task::LocalSet::new().block_on(&runtime, async {
        let mut stop = StopSignals::new()?;
        let hub = Rc::new(RefCell::new(Hub::open(config)?));
        hub.borrow_mut().sweep_paths();
        let listener = control::Listener::bind(&config.control_socket())?;
        info!("listening on {}", config.control_socket().display());
        daemon::notify_ready();
        let stopped = async {
            stop.next().await;
            stop.drain(config.drain_timeout, drain(&hub)).await;
        };
        tokio::select! {
            () = stopped => Ok(()),
            () = listener.serve(&hub) => Ok(()),
            () = poll(&hub) => Ok(()),
            result = capture::run(&hub) => Ok(result?),
            result = handshakes::run(&hub) => Ok(result?),
        }
    });
    // A resolver may be stuck on a volume whose node is away.
    runtime.shutdown_background();
    result
}

/// Transfers go on the ordinary way, and their applications take the marks off as soon as they can.
async fn drain(hub: &Shared) {
    hub.borrow_mut().engine.is_stopping = true;
    loop {
        hub.borrow_mut().poll_sockets(true);
        if !hub.borrow().engine.has_marked_flows() {
            return;
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

async fn poll(hub: &Shared) {
    let mut ticks = tokio::time::interval(POLL_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for tick in (0..POLLS_PER_SWEEP).cycle() {
        ticks.tick().await;
        let mut hub = hub.borrow_mut();
        if tick == 0 {
            hub.sweep_paths();
        }
        hub.sightings.catch_up();
        hub.poll_sockets(tick == 0);
    }
}

impl Hub {
    fn open(config: &Config) -> Result<Self, Error> {
        let nodes = Nodes::new(Dialer::new(&config.credentials)?);
        let capture = Capture::open(config.redirector.capture_buffer).map_err(Error::RawSocket)?;
        let mut handshakes = Handshakes::open().map_err(Error::RawSocket)?;
        for port in &config.redirector.ports {
            handshakes.register(port.get()).map_err(|error| Error::Port(port.get(), error))?;
        }
        Ok(Self {
            engine: Engine::new(config.redirector.retry_blocked_after.0),
            namespace: capture.namespace()?,
            capture,
            handshakes,
            sightings: Sightings::open().map_err(Error::RawSocket)?,
            paths: Paths::default(),
            nodes,
            // This thread serves every flow, so it never waits for the interface.
            transmitter: Transmitter::open(
                Routing::BySourceToo,
                config.redirector.offload,
                Duration::ZERO,
            )
            .map_err(Error::RawSocket)?,
            routes: Routes::open()?,
            links: Links::open()?,
            diag: Diag::open()?,
            io_errors: Arc::default(),
            reading: HashSet::new(),
            waiting: HashMap::new(),
            holds: 0,
            listed_ports: config.redirector.ports.iter().map(|port| port.get()).collect(),
            has_diag: true,
            is_unguarded: false,
            has_leaked: false,
            retry_after: config.redirector.retry_blocked_after.0,
            run_dir: config.run_dir.clone(),
            threshold: config.redirector.threshold.0,
            started: Instant::now(),
        })
    }

    /// Carries out what the engine has decided.
    fn act(&mut self) {
        let mut actions = std::mem::take(&mut self.engine.actions);
        for action in actions.drain(..) {
            match action {
                Action::Tunnel(node, message) => {
                    if !self.nodes.send(node, message) {
                        self.engine.counters.dropped(Dropped::TunnelUnavailable, 1);
                    }
                }
                Action::Transmit { header, mss, payload } => {
                    if self.transmitter.send(&header, mss, &payload).is_err() {
                        self.engine.counters.dropped(Dropped::SendFailed, 1);
                    }
                }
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
                Action::Abort { id, tuple, current } => self.abort(id, tuple, current),
            }
        }
        // Its room is used again.
        self.engine.actions = actions;
    }

    /// Ends the server's socket, which the redirector has no privilege to close, with a reset in the client's name.
    /// An ACK goes first, since connection tracking lets no reset begin a connection. The one that follows finds no
    /// socket, so the kernel sends the client a reset of its own, the ordinary way.
    fn abort(&mut self, id: FlowId, tuple: Tuple, current: Base) {
        let socket = SocketId { local: tuple.server, remote: tuple.client, cookie: id.0 };
        let Ok([Some(found)]) = self.diag.query(&[socket]).as_deref().map(|found| [found[0]])
        else {
            return;
        };
        // Only the very number that the socket expects will do. The captured one is old if the capture has failed.
        let counted = self.paths.base(id).map(|base| base.after(0, found.received).ack);
        let from_client = Tuple { server: tuple.client, client: tuple.server };
        let resets = [current.ack].into_iter().chain(counted);
        let resets = resets.map(|seq| Header::bare(from_client, seq, current.seq).into_reset());
        let ack = || [Header::bare(from_client, current.ack, current.seq)];
        for header in ack().into_iter().chain(resets).chain(ack()) {
            if self.transmitter.send_to_self(header).is_err() {
                self.engine.counters.dropped(Dropped::SendFailed, 1);
            }
        }
    }

    fn poll_sockets(&mut self, all: bool) {
        let flows = self.engine.begin_poll(all);
        let sockets: Vec<_> = flows
            .iter()
            .map(|(id, tuple)| SocketId { local: tuple.server, remote: tuple.client, cookie: id.0 })
            .collect();
        let found = match self.diag.query(&sockets) {
            Ok(found) => found,
            Err(error) => return warn!("cannot ask the kernel about sockets: {error}"),
        };
        // What a socket sent just before it went must not be taken for an unknown flow's.
        self.drain_capture();
        let now = Instant::now();
        if let drops @ 1.. = self.capture.take_drops() {
            self.engine.capture_overflowed(drops.into(), now);
        }
        for ((id, tuple), found) in flows.into_iter().zip(found) {
            let Some(found) = found else {
                self.engine.close(id);
                continue;
            };
            if self.engine.is_mute(id, found.backoff) {
                self.engine.reset(id, Broken::CaptureDown, now);
                self.note_mute(id, tuple, &found);
            }
            self.engine.progress(id, found.acked, now);
            self.engine.check_stall(id, &found, now);
        }
        self.act();
    }
}
