//! What lies around a node's core: a clock, a state directory, a commit log, and the way to the other nodes.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Weak;
use std::time::Instant;

use bytes::BytesMut;
use nad_core::{CheckedDisk, StateFile};
use nbd_proto::mirroring::Source;
use nbd_proto::tunnel::FromNode;

use super::disk::Disk;
use super::wire::node_number;
use crate::tally::count;
use crate::task::jitter;

pub type Export = nad_core::Export<Machine>;

/// The exports that are open, by their nodes' numbers.
type Peers = BTreeMap<usize, Weak<Export>>;

/// Clones share their clock and their peers.
#[derive(Clone)]
pub struct Machine {
    pub clock: Rc<Cell<Instant>>,
    /// Where offers are fetched from. It is `None` if the path between the nodes is blocked.
    pub peers: Option<Rc<RefCell<Peers>>>,
}

/// Clones see the same files.
#[derive(Clone, Default)]
pub struct StateDir {
    pub files: Rc<RefCell<BTreeMap<StateFile, Vec<u8>>>>,
    pub is_full: Rc<Cell<bool>>,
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

    fn random(&self) -> io::Result<u128> {
        Ok(fastrand::u128(..))
    }

    async fn fetch_offer(&self, source: &Source, _: usize) -> io::Result<Vec<u8>> {
        jitter().await;
        let peers = self.peers.as_ref().ok_or(io::ErrorKind::HostUnreachable)?;
        let peer = peers.borrow().get(&node_number(&source.host)).and_then(Weak::upgrade);
        let peer = peer.ok_or(io::ErrorKind::ConnectionRefused)?;
        let offer = peer.take_offer(source.ticket.id).ok_or(io::ErrorKind::NotFound)?;
        count("pulled");
        peer.read_offer(offer).await
    }
}

impl nad_core::StateDir for StateDir {
    fn read(&self, file: StateFile) -> io::Result<Option<Vec<u8>>> {
        Ok(self.files.borrow().get(&file).cloned())
    }

    fn replace(&self, file: StateFile, contents: &[u8]) -> io::Result<()> {
        if self.is_full.get() {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.files.borrow_mut().insert(file, contents.into());
        Ok(())
    }

    fn remove(&self, file: StateFile) -> io::Result<()> {
        self.files.borrow_mut().remove(&file);
        Ok(())
    }

    fn path(&self, file: StateFile) -> PathBuf {
        file.extension().into()
    }
}

impl nad_core::Log<Disk> for Log {
    fn note_write(&self, _: u64, _: &[u8]) {}

    fn note_other_change(&self, _: Range<u64>) {}

    async fn flush(&self, disk: &CheckedDisk<Disk>) -> io::Result<()> {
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
