//! Accepts connections, and gives each a thread, so that no peer's traffic delays another's.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nbd_proto::tunnel::Tuning;
use spiral_config::{Config, Network};
use spiral_daemon::StopSignals;
use spiral_daemon::denials::{self, Denial};
use spiral_daemon::logging::Failures;
use spiral_datalink::{Routing, Transmitter};
use spiral_sys::affinity::Affinity;
use spiral_sys::budget::MAX_RUNTIME_THREADS;
use spiral_sys::lock;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{Semaphore, watch};
use tokio_rustls::TlsAcceptor;
use tracing::{debug, info, warn};

use crate::blocking::block_on;
use crate::disks::{Disks, Source};
use crate::host::{Export, Linux};
use crate::negotiate::{Purpose, negotiate};
use crate::senders::Senders;
use crate::{Args, Error, transmission, tunnel};

const MAX_WORKERS: usize = 256;
const MAX_CONNECTIONS: usize = 1024;
/// Keeps one address without credentials from using up the connections.
const MAX_NEGOTIATIONS_PER_ADDRESS: usize = 64;
const NEGOTIATION_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a send may wait for room in the interface's queue.
const SEND_TIMEOUT: Duration = Duration::from_millis(50);
/// How long another node may take to receive an offer.
const OFFER_TIMEOUT: Duration = Duration::from_secs(10);
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(50);

/// What all connections share.
pub struct Node {
    pub disks: Arc<Disks>,
    /// `None` on a node that serves only plain NBD.
    pub tls: Option<TlsAcceptor>,
    pub plain_nbd_from: Vec<Network>,
    pub sent_bytes: AtomicU64,
    /// Those of them that were sent straight from mapped pages.
    pub mapped_bytes: AtomicU64,
    pub drops: Failures,
    /// No pin is taken from then on.
    pub is_stopping: watch::Sender<bool>,
    offload: bool,
    workers: usize,
    /// They are started for the first tunnel.
    senders: Mutex<Option<Arc<Senders>>>,
    negotiating: Mutex<HashMap<IpAddr, usize>>,
}

/// Serves until SIGINT or SIGTERM, and then until its pins are released.
pub fn run(args: &Args) -> Result<(), Error> {
    let config = &args.clone().into_config()?;
    spiral_daemon::start();
    spiral_sys::process::raise_descriptor_limit();
    let node = Arc::new(Node::open(config, args.source_of_disks())?);
    match node.transmitter() {
        Ok(transmitter) => drop(node.tuning(&transmitter)),
        Err(error) => warn!("{error}; until then this node serves NBD only"),
    }
    Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut stop = StopSignals::new()?;
        let address = config.agent.listen;
        let hangups = signal(SignalKind::hangup())?;
        let listener =
            spiral_daemon::listen(address).map_err(|error| Error::Listen(address, error))?;
        info!("listening on {}", listener.local_addr()?);
        spiral_daemon::notify_ready();
        tokio::select! {
            () = stop.next() => {}
            () = reload(args, &node, hangups) => {}
            result = accept(&node, listener) => result?,
        }
        stop.drain(config.drain_timeout.0, node.drain()).await;
        Ok::<_, Error>(())
    })?;
    Ok(node.disks.close()?)
}

/// Takes the disks from the configuration again on each SIGHUP.
async fn reload(args: &Args, node: &Node, mut hangups: Signal) {
    while hangups.recv().await.is_some() {
        if let Err(error) =
            args.clone().into_config().and_then(|config| node.disks.apply(&config.agent))
        {
            warn!("{error}; the disks stay as they are");
        }
    }
}

impl Node {
    fn open(config: &Config, source: Source) -> Result<Self, Error> {
        let agent = &config.agent;
        if agent.disks.is_empty() {
            return Err(Error::NoDisks);
        }
        let tls = if crate::check::is_plain_only(config) {
            None
        } else {
            Some(spiral_channel::credentials::for_node(&config.credentials)?.into())
        };
        let disks = Disks::start(agent, source)?;
        let plain_nbd_from = agent.plain_nbd_from.clone();
        Ok(Self {
            disks,
            tls,
            plain_nbd_from,
            sent_bytes: Default::default(),
            mapped_bytes: Default::default(),
            drops: Default::default(),
            is_stopping: Default::default(),
            offload: agent.offload,
            workers: agent
                .workers
                .map_or_else(std::thread::available_parallelism, Ok)?
                .get()
                .min(MAX_WORKERS),
            senders: Mutex::default(),
            negotiating: Default::default(),
        })
    }

    async fn drain(&self) {
        self.is_stopping.send_replace(true);
        while self.disks.open().iter().any(|export| export.usage().pins > 0) {
            tokio::time::sleep(DRAIN_POLL_INTERVAL).await;
        }
    }

    pub fn senders(self: &Arc<Self>) -> io::Result<Arc<Senders>> {
        let mut senders = lock(&self.senders);
        match &*senders {
            Some(started) => Ok(started.clone()),
            None => Ok(senders.insert(Senders::start(self, self.workers)?.into()).clone()),
        }
    }

    /// Also logs each denial that is new.
    pub fn tuning(&self, transmitter: &Transmitter) -> Tuning {
        let denied = denials::report([
            (Denial::Cachestat, spiral_sys::file::is_cachestat_denied()),
            (
                Denial::MappedPages,
                self.disks.open().iter().any(|export| !export.disk().unchecked().may_map),
            ),
            (Denial::Affinity, !Affinity::can_be_set()),
            (Denial::PacketSocket, self.offload && !transmitter.has_offload()),
        ]);
        Tuning { mapped_bytes: self.mapped_bytes.load(Relaxed), denied }
    }

    pub fn transmitter(&self) -> io::Result<Transmitter> {
        Transmitter::open(Routing::ByDestination, self.offload, SEND_TIMEOUT).map_err(|error| {
            io::Error::other(format!(
                "the agent cannot open a raw socket ({error}): give it CAP_NET_RAW"
            ))
        })
    }
}

impl nad_core::Node<Linux> for Node {
    fn exports(&self) -> Vec<Arc<Export>> {
        self.disks.open()
    }

    fn is_stopping(&self) -> bool {
        *self.is_stopping.borrow()
    }
}

/// Counts a connection against its address until it has negotiated.
struct Negotiating(Arc<Node>, IpAddr);

impl Negotiating {
    fn begin(node: &Arc<Node>, address: IpAddr) -> Option<Self> {
        let mut counts = lock(&node.negotiating);
        let count = counts.entry(address).or_default();
        (*count < MAX_NEGOTIATIONS_PER_ADDRESS).then(|| {
            *count += 1;
            Self(node.clone(), address)
        })
    }
}

impl Drop for Negotiating {
    fn drop(&mut self) {
        let mut counts = lock(&self.0.negotiating);
        if let Some(count @ 2..) = counts.remove(&self.1) {
            counts.insert(self.1, count - 1);
        }
    }
}

async fn accept(node: &Arc<Node>, listener: TcpListener) -> io::Result<()> {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok((stream, peer)) => (stream.into_std()?, peer.ip().to_canonical()),
            Err(error) => {
                spiral_daemon::pause_after(error).await;
                continue;
            }
        };
        let (Ok(slot), Some(negotiating)) =
            (slots.clone().try_acquire_owned(), Negotiating::begin(node, peer))
        else {
            debug!("{peer}: refused: too many connections");
            continue;
        };
        let spawned = std::thread::Builder::new().spawn(move || {
            let runtime = Builder::new_current_thread()
                .enable_all()
                .max_blocking_threads(MAX_RUNTIME_THREADS)
                .build();
            let local = tokio::task::LocalSet::new();
            if let Err(error) =
                runtime.and_then(|runtime| local.block_on(&runtime, serve(stream, negotiating)))
            {
                info!("{peer}: {error}");
            }
            drop(slot);
        });
        if let Err(error) = spawned {
            spiral_daemon::pause_after(error).await;
        }
    }
}

async fn serve(stream: std::net::TcpStream, negotiating: Negotiating) -> io::Result<()> {
    let node = negotiating.0.clone();
    let peer = negotiating.1;
    let stream = TcpStream::from_std(stream)?;
    spiral_channel::tune(&stream)?;
    let negotiated =
        tokio::time::timeout(NEGOTIATION_TIMEOUT, negotiate(&node, stream, peer)).await??;
    drop(negotiating);
    match negotiated {
        None => Ok(()),
        Some((stream, Purpose::Nbd(handle))) => tokio::select! {
            () = handle.until_retired() => Err(io::Error::other("its disk is being closed")),
            () = handle.until_evicted() => Err(io::Error::other("another server has taken its disk over")),
            result = transmission::serve(stream, handle) => result,
        },
        Some((mut stream, Purpose::Offer(export, offer))) => {
            let sealed = block_on(export.read_offer(offer))?;
            tokio::time::timeout(OFFER_TIMEOUT, stream.write_all(&sealed)).await?
        }
        Some((stream, Purpose::Tunnel(version, transmitter))) => {
            info!("{peer}: tunnel open");
            tunnel::serve(stream, version, node, *transmitter).await
        }
    }
}
