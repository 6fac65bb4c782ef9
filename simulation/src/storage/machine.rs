//! What lies around a node's core: a clock, a commit log, and the way to the other nodes.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::future::poll_fn;
use std::io;
use std::ops::Range;
use std::pin::pin;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use nad_core::CheckedDisk;
use nbd_proto::mirroring::{CHAIN_PATIENCE, Source, Ticket};
use nbd_proto::tunnel::FromNode;

use super::disk::Disk;
use super::random_bytes;
use super::state_dir::StateDir;
use super::wire::node_number;
use crate::percent;
use crate::tally::count;
use crate::task::jitter;

pub type Export = nad_core::Export<Machine>;

/// The exports that are open, by their nodes' numbers.
type Peers = BTreeMap<usize, Weak<Export>>;

/// Clones share their clock and their peers.
#[derive(Clone)]
pub struct Machine {
    pub clock: Rc<Cell<Instant>>,
    /// How often the machine has booted.
    pub boots: u128,
    /// Where offers are fetched from. It is `None` if the path between the nodes is blocked.
    pub peers: Option<Rc<RefCell<Peers>>>,
}

/// A commit log that always flushes its disk instead. Attach gathers writes for it all the same.
pub struct Log;

/// The messages on their way to the redirector. Each has been through the real format.
#[derive(Clone, Default)]
pub struct Outbox(pub Rc<RefCell<VecDeque<FromNode>>>);

impl nad_core::Host for Machine {
    type Disk = Disk;
    type StateDir = StateDir;
    type Log = Log;
    type Redirector = Outbox;

    fn now(&self) -> Instant {
        self.clock.get()
    }

    fn boot_id(&self) -> io::Result<u128> {
        Ok(self.boots)
    }

    fn random(&self) -> io::Result<u128> {
        Ok(fastrand::u128(..))
    }

    async fn fetch_offer(
        &self,
        source: &Source,
        sealed_len: usize,
        patience: Duration,
    ) -> io::Result<Vec<u8>> {
        jitter().await;
        let peers = self.peers.as_ref().ok_or(io::ErrorKind::HostUnreachable)?;
        let find = || peers.borrow().get(&node_number(&source.host)).and_then(Weak::upgrade);
        let peer = find().ok_or(io::ErrorKind::ConnectionRefused)?;
        let offer = peer.take_offer(source.ticket.id).ok_or(io::ErrorKind::NotFound)?;
        let is_chained = patience == CHAIN_PATIENCE;
        count(if is_chained { "chained" } else { "pulled" });
        if is_chained && percent(5) {
            count("forged");
            let mut forged = random_bytes(sealed_len - Ticket::OVERHEAD_BYTES);
            source.ticket.clone().seal(offer.offset(), &mut forged);
            return Ok(forged);
        }
        // The read is the peer's work, and ends with its process.
        let mut reading = pin!(peer.read_offer(offer));
        poll_fn(|context| match find() {
            Some(living) if Arc::ptr_eq(&living, &peer) => reading.as_mut().poll(context),
            _ => Poll::Ready(Err(io::ErrorKind::ConnectionReset.into())),
        })
        .await
        .inspect_err(|_| count("offer refused"))
    }
}

impl nad_core::Log<Disk, StateDir> for Log {
    fn note_write(&self, _: u64, _: &[u8]) {}

    fn note_other_change(&self, _: Range<u64>) {}

    async fn flush(&self, disk: &CheckedDisk<Disk, StateDir>) -> io::Result<()> {
        disk.flush().await
    }
}

impl nad_core::Redirector for Outbox {
    fn send(&self, message: &FromNode) {
        let mut frame = Vec::new();
        message.encode(&mut frame);
        let decoded = FromNode::decode(&mut BytesMut::from(&frame[..])).unwrap();
        self.0.borrow_mut().push_back(decoded.unwrap());
    }
}
