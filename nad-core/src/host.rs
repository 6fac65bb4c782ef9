//! All that lies around the core: the agent in the product, and models in the simulation.

use std::io;
use std::ops::Range;
use std::time::{Duration, Instant};

use nbd_proto::mirroring::Source;
use nbd_proto::tunnel::FromNode;

use crate::checked_disk::CheckedDisk;
use crate::disk::Disk;
use crate::state_dir::StateDir;

/// The machine that an export is on.
pub trait Host {
    type Disk: Disk;
    type StateDir: StateDir;
    type Log: Log<Self::Disk, Self::StateDir>;
    type Redirector: Redirector;

    fn now(&self) -> Instant;
    /// An id that is another after each boot of the machine.
    fn boot_id(&self) -> io::Result<u128>;
    fn random(&self) -> io::Result<u128>;
    /// Fetches another node's offer, which has `sealed_len` bytes as that node sends it. The fetch fails if the node is
    /// silent for longer than the `patience`.
    async fn fetch_offer(
        &self,
        source: &Source,
        sealed_len: usize,
        patience: Duration,
    ) -> io::Result<Vec<u8>>;
}

/// A disk's commit log, which makes small writes durable sooner than the disk itself would.
pub trait Log<D, S> {
    /// Notes a write that the disk's cache has taken.
    fn note_write(&self, offset: u64, data: &[u8]);
    /// Notes any other change to the disk, or a write that may have been made in part.
    fn note_other_change(&self, range: Range<u64>);
    /// Makes all that was noted durable, in the log or on the disk.
    async fn flush(&self, disk: &CheckedDisk<D, S>) -> io::Result<()>;
}

/// The way back to the redirector at the other end of one tunnel. Clones lead to the same one.
pub trait Redirector: Clone {
    /// Queues a message, and never waits.
    fn send(&self, message: &FromNode);
}
