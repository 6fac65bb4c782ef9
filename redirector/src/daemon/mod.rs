//! The redirector's event loop. It answers the applications and follows their sockets, and joins the workers' engines
//! to the kernel. Work that can wait for a disk runs elsewhere.

mod capture;
mod control;
mod datagram;
mod filter;
mod foreign;
mod forwarder;
mod handshakes;
mod hold;
mod loans;
mod nodes;
mod path;
mod polling;
mod prefetch;
mod probe;
mod read;
mod rings;
mod sightings;
mod socket;
mod status;
mod trace;
mod worker;

use std::cell::RefCell;
use std::collections::HashSet;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nbd_proto::tunnel::FlowId;
use spiral_config::Config;
use spiral_daemon::StopSignals;
use spiral_daemon::denials::{self, Denial};
use spiral_daemon::logging::Failures;
use spiral_datalink::{Links, Routes};
use spiral_sys::affinity::Affinity;
use spiral_sys::diag::Diag;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Notify;
use tracing::{info, warn};

use self::capture::Capture;
use self::forwarder::Forwarder;
use self::handshakes::Handshakes;
use self::path::Paths;
use self::prefetch::Prefetches;
use self::sightings::Sightings;
use self::worker::Workers;
use crate::Error;

type Shared = Rc<RefCell<Hub>>;

/// All that the loop's tasks share. None holds it across an `await`.
struct Hub {
    workers: Rc<Workers>,
    poll_now: Arc<Notify>,
    capture: Capture,
    /// Without one, nothing is lent.
    forwarder: Option<Forwarder>,
    may_use_xdp: bool,
    loan_threshold: u64,
    handshakes: Handshakes,
    sightings: Sightings,
    paths: Paths,
    prefetches: Prefetches,
    routes: Routes,
    links: Links,
    diag: Diag,
    /// The threads that wait for disks add to these too.
    io_errors: Arc<Failures>,
    /// The flows that have a `Read` under way.
    reading: HashSet<FlowId>,
    /// How many pinned ranges wait for their place in a stream.
    holds: usize,
    /// The ports that the configuration names.
    listed_ports: Vec<u16>,
    /// Whether the kernel had `tcp_diag` at the latest sweep.
    has_diag: bool,
    is_unguarded: bool,
    has_leaked: bool,
    /// Whether it drains only to make way for a new redirector, which is no fault.
    is_restarting: bool,
    retry_after: Duration,
    run_dir: PathBuf,
    threshold: u64,
    read_ahead: u64,
    namespace: u64,
    denied: Vec<String>,
    started: Instant,
}

/// Runs until SIGINT, SIGTERM or SIGUSR2, and then until no socket is marked.
pub fn run(config: &Config) -> Result<(), Error> {
    spiral_daemon::start();
    spiral_sys::process::raise_descriptor_limit();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .max_blocking_threads(spiral_sys::budget::MAX_RUNTIME_THREADS)
        .build()?;
    let result = tokio::task::LocalSet::new().block_on(&runtime, async {
        let mut stop = StopSignals::new()?;
        let restarts = signal(SignalKind::user_defined2())?;
        let hub = Rc::new(RefCell::new(Hub::open(config)?));
        polling::sweep(&hub).await;
        let listener = control::Listener::bind(&config.control_socket())?;
        info!("listening on {}", config.control_socket().display());
        tokio::spawn(spiral_daemon::trace::follow(config.run_dir.clone()));
        spiral_daemon::notify_ready();
        let stopped = async {
            tokio::select! {
                () = stop.next() => {}
                () = make_way(&hub, restarts, config.handover_timeout.0) => return,
            }
            hub.borrow_mut().is_restarting = false;
            stop.drain(config.drain_timeout.0, drain(&hub)).await;
        };
        tokio::select! {
            () = stopped => Ok(()),
            () = listener.serve(&hub) => Ok(()),
            () = polling::run(&hub) => Ok(()),
            result = capture::run(&hub) => Ok(result?),
            result = handshakes::run(&hub) => Ok(result?),
        }
    });
    // A resolver may be stuck on a volume whose node is away.
    runtime.shutdown_background();
    result
}

/// Drains at SIGUSR2, with the time that slow clients need. Nobody waits for that, unlike for a stop.
async fn make_way(hub: &Shared, mut restarts: Signal, limit: Duration) {
    restarts.recv().await;
    info!(
        "restarting once the clients have their placeholders; until then all goes the ordinary way"
    );
    hub.borrow_mut().is_restarting = true;
    if tokio::time::timeout(limit, drain(hub)).await.is_err() {
        warn!("some transfers have not ended within handover_timeout, and are cut short");
    }
}

/// Transfers go on the ordinary way, and their applications take the marks off as soon as they can.
async fn drain(hub: &Shared) {
    let workers = hub.borrow().workers.clone();
    workers.iter().for_each(|worker| worker.lock().engine.is_stopping = true);
    loop {
        hub.borrow_mut().poll_sockets(true);
        let has_successor = hub.borrow().is_restarting;
        if !workers
            .iter()
            .any(|worker| worker.lock().engine.is_needed(has_successor, Instant::now()))
        {
            return;
        }
        tokio::time::sleep(polling::POLL_INTERVAL).await;
    }
}

impl Hub {
    fn open(config: &Config) -> Result<Self, Error> {
        let io_errors = Arc::default();
        let poll_now = Arc::default();
        let workers = Rc::new(Workers::start(config, &io_errors, &poll_now)?);
        let capture = Capture::open(&config.redirector).map_err(Error::RawSocket)?;
        let mut handshakes = Handshakes::open().map_err(Error::RawSocket)?;
        for port in &config.redirector.ports {
            handshakes.register(port.get()).map_err(|error| Error::Port(port.get(), error))?;
        }
        Ok(Self {
            workers,
            poll_now,
            namespace: capture.namespace()?,
            capture,
            forwarder: None,
            may_use_xdp: config.redirector.xdp,
            loan_threshold: config.redirector.loan_threshold.0,
            handshakes,
            sightings: Sightings::default(),
            paths: Paths::default(),
            prefetches: Prefetches::default(),
            routes: Routes::open()?,
            links: Links::open()?,
            diag: Diag::open()?,
            io_errors,
            reading: HashSet::new(),
            holds: 0,
            listed_ports: config.redirector.ports.iter().map(|port| port.get()).collect(),
            has_diag: true,
            is_unguarded: false,
            has_leaked: false,
            is_restarting: false,
            retry_after: config.redirector.retry_blocked_after.0,
            run_dir: config.run_dir.clone(),
            threshold: config.redirector.threshold.0,
            read_ahead: config.redirector.read_ahead.0,
            denied: denials::report([(Denial::Affinity, !Affinity::can_be_set())]),
            started: Instant::now(),
        })
    }
}
