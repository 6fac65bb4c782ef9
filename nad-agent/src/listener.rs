//! Accepts connections, and gives each a thread, so that no peer's traffic delays another's.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use spiral_daemon::StopSignals;
use spiral_sys::budget::MAX_RUNTIME_THREADS;
use spiral_sys::lock;
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::Semaphore;
use tracing::{debug, info, warn};

use crate::args::Args;
use crate::error::Error;
use crate::negotiate::{Purpose, negotiate};
use crate::node::Node;
use crate::{peers, reconcile, transmission, tunnel};

const MAX_CONNECTIONS: usize = 1024;
/// Keeps one address without credentials from using up the connections.
const MAX_NEGOTIATIONS_PER_ADDRESS: usize = 64;
const NEGOTIATION_TIMEOUT: Duration = Duration::from_secs(30);

/// How many connections of each address are negotiating.
type Negotiations = Arc<Mutex<HashMap<IpAddr, usize>>>;

/// Serves until SIGINT or SIGTERM, and then until its pins are released.
pub fn run(args: &Args) -> Result<(), Error> {
    let config = &args.clone().into_config()?;
    spiral_daemon::start();
    spiral_sys::process::raise_descriptor_limit();
    let node = Arc::new(Node::open(config, args.source_of_disks())?);
    match node.egress.transmitter() {
        Ok(transmitter) => drop(node.tuning(&transmitter)),
        Err(error) => warn!("{error}; until then this node serves NBD only"),
    }
    let served = Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut stop = StopSignals::new()?;
        let address = config.agent.listen;
        let hangups = signal(SignalKind::hangup())?;
        let listener =
            spiral_daemon::listen(address).map_err(|error| Error::Listen(address, error))?;
        spiral_channel::avoid_pacing(&listener);
        info!("listening on {}", listener.local_addr()?);
        tokio::spawn(spiral_daemon::trace::follow(config.run_dir.clone()));
        spiral_daemon::notify_ready();
        tokio::select! {
            () = stop.next() => {}
            () = reload(args, &node, hangups) => {}
            result = accept(&node, listener) => result?,
        }
        stop.drain(config.drain_timeout.0, node.drain()).await;
        Ok::<_, Error>(())
    });
    node.borrower.stop();
    served?;
    Ok(node.disks.close()?)
}

/// Takes the disks from the configuration again on each SIGHUP.
async fn reload(args: &Args, node: &Node, mut hangups: Signal) {
    while hangups.recv().await.is_some() {
        if let Err(error) = args
            .clone()
            .into_config()
            .and_then(|config| reconcile::apply(&node.disks, &config.agent))
        {
            warn!("{error}; the disks stay as they are");
        }
    }
}

/// Counts a connection against its address until it has negotiated.
struct Negotiating(Negotiations, IpAddr);

impl Negotiating {
    fn begin(negotiations: &Negotiations, address: IpAddr) -> Option<Self> {
        let mut counts = lock(negotiations);
        let count = counts.entry(address).or_default();
        (*count < MAX_NEGOTIATIONS_PER_ADDRESS).then(|| {
            *count += 1;
            Self(negotiations.clone(), address)
        })
    }
}

impl Drop for Negotiating {
    fn drop(&mut self) {
        let mut counts = lock(&self.0);
        if let Some(count @ 2..) = counts.remove(&self.1) {
            counts.insert(self.1, count - 1);
        }
    }
}

async fn accept(node: &Arc<Node>, listener: TcpListener) -> io::Result<()> {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let negotiations = Negotiations::default();
    loop {
        let (stream, peer) = match listener.accept().await {
            Ok((stream, peer)) => (stream.into_std()?, peer.ip().to_canonical()),
            Err(error) => {
                spiral_daemon::pause_after(error).await;
                continue;
            }
        };
        let (Ok(slot), Some(negotiating)) =
            (slots.clone().try_acquire_owned(), Negotiating::begin(&negotiations, peer))
        else {
            debug!("{peer}: refused: too many connections");
            continue;
        };
        let node = node.clone();
        let spawned = std::thread::Builder::new().spawn(move || {
            let runtime = Builder::new_current_thread()
                .enable_all()
                .max_blocking_threads(MAX_RUNTIME_THREADS)
                .build();
            let local = tokio::task::LocalSet::new();
            if let Err(error) = runtime
                .and_then(|runtime| local.block_on(&runtime, serve(node, stream, negotiating)))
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

async fn serve(
    node: Arc<Node>,
    stream: std::net::TcpStream,
    negotiating: Negotiating,
) -> io::Result<()> {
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
        Some((stream, Purpose::Offer(export, offer))) => {
            peers::serve(&node, stream, (export, offer)).await
        }
        Some((stream, Purpose::Tunnel(version, transmitter))) => {
            info!("{peer}: tunnel open");
            tunnel::serve(stream, version, node, *transmitter).await
        }
    }
}
