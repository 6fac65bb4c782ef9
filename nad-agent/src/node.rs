//! What all of an agent's connections share.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nbd_proto::tunnel::Tuning;
use rustls::ServerConfig;
use spiral_config::{Config, Network};
use spiral_daemon::denials::{self, Denial};
use spiral_datalink::Transmitter;
use spiral_sys::affinity::Affinity;
use spiral_sys::lock;
use tokio::sync::watch;

use crate::borrowing::Borrower;
use crate::check::is_plain_only;
use crate::disks::Disks;
use crate::error::Error;
use crate::host::{Export, Linux};
use crate::reconcile::{self, Source};
use crate::senders::{Egress, Senders};

const MAX_WORKERS: usize = 256;
const DRAIN_POLL_INTERVAL: Duration = Duration::from_millis(50);

pub struct Node {
    pub disks: Arc<Disks>,
    pub egress: Arc<Egress>,
    pub borrower: Borrower,
    /// A node that serves only plain NBD has none.
    pub tls: Option<Arc<ServerConfig>>,
    pub plain_nbd_from: Vec<Network>,
    /// Once this is set, no pin is taken.
    pub is_stopping: watch::Sender<bool>,
    workers: usize,
    /// The sending threads, which are started for the first tunnel.
    senders: Mutex<Option<Arc<Senders>>>,
}

impl Node {
    pub fn open(config: &Config, source: Source) -> Result<Self, Error> {
        let agent = &config.agent;
        if agent.disks.is_empty() {
            return Err(Error::NoDisks);
        }
        let tls = if is_plain_only(config) {
            None
        } else {
            Some(spiral_channel::credentials::for_node(&config.credentials)?)
        };
        let disks = reconcile::start(agent, source)?;
        let workers = agent.workers.map_or_else(std::thread::available_parallelism, Ok)?;
        let workers = workers.get().min(MAX_WORKERS);
        let egress = Egress::new(agent.offload).into();
        Ok(Self {
            disks,
            borrower: Borrower::start(agent, &egress, workers),
            egress,
            tls,
            plain_nbd_from: agent.plain_nbd_from.clone(),
            is_stopping: Default::default(),
            workers,
            senders: Mutex::default(),
        })
    }

    /// Takes no new pin, and returns when all are released.
    pub async fn drain(&self) {
        self.is_stopping.send_replace(true);
        while self.disks.open().iter().any(|export| export.usage().pins > 0) {
            tokio::time::sleep(DRAIN_POLL_INTERVAL).await;
        }
    }

    /// Returns the offer with this id, once, and its export.
    pub fn take_offer(&self, id: u128) -> Option<(Arc<Export>, nad_core::Offer)> {
        self.disks
            .open()
            .into_iter()
            .find_map(|export| export.take_offer(id).map(|offer| (export, offer)))
    }

    pub fn senders(&self) -> io::Result<Arc<Senders>> {
        let mut senders = lock(&self.senders);
        match &*senders {
            Some(started) => Ok(started.clone()),
            None => Ok(senders.insert(Senders::start(&self.egress, self.workers)?.into()).clone()),
        }
    }

    /// Says how much of the tuned path this node has, and logs each denial that is new.
    pub fn tuning(&self, transmitter: &Transmitter) -> Tuning {
        let may_map = self.disks.open().iter().all(|export| export.disk().unchecked().may_map);
        let denied = denials::report([
            (Denial::Cachestat, spiral_sys::file::is_cachestat_denied()),
            (Denial::MappedPages, !may_map),
            (Denial::Affinity, !Affinity::can_be_set()),
            (Denial::PacketSocket, self.egress.offload && !transmitter.has_offload()),
            (Denial::LockedMemory, spiral_sys::zeros::lacks_locked_memory()),
        ]);
        Tuning { mapped_bytes: self.egress.mapped_bytes.load(Relaxed), denied }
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
