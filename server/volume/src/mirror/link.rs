//! What a mirror set needs of its legs, and of the attach around it. The simulation has its own of both.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use nbd_proto::mirroring::{RECORD_ROOM_BYTES, get_record};
use nbd_proto::transmission::{Command, Errno, Request};
use spiral_config::RemoteExport;
use spiral_run_dir::attached::Replica;

use super::record::Record;

/// One claim of one export.
pub trait Link: Send + Sync + 'static {
    fn size(&self) -> u64;
    /// It fails at once after the link has failed, or was abandoned.
    fn call(
        &self,
        request: Request,
        data: Bytes,
    ) -> impl Future<Output = Result<Bytes, Errno>> + Send;
    fn has_unflushed_writes(&self) -> bool;
    fn set_standing(&self, standing: Standing);
    /// Has it show signs of life often, and report what its disk cannot read.
    fn start_heartbeats(&self);
    fn pulse(&self) -> Pulse;
    /// A range that its disk has failed to read. Each is given once.
    fn take_damage(&self) -> Option<Range<u64>>;
    /// From here on, a disk with another id is not taken for this one. Nothing may write to its head meanwhile.
    fn learn_id(&self) -> impl Future<Output = Result<(), Errno>> + Send;
    /// Whether it has anything but zeros where file systems and the like sign a disk.
    fn holds_data(&self) -> impl Future<Output = Result<bool, Errno>> + Send;
    /// Whether its disk still has what an earlier link is sure to have written.
    fn continues(&self, former: &Self) -> impl Future<Output = Result<bool, Errno>> + Send;
    /// Fails all its requests, and closes its connection without a word.
    fn abandon(&self);
    /// Gives up the claim.
    fn release(&self) -> impl Future<Output = ()> + Send;
}

/// What a link may do by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Standing {
    /// It rides out its node's restart.
    Undecided,
    /// It fails with its connection, since what its node has pulled from another cannot be replayed.
    Behind,
    /// It rides out its node's restart, and lets the node take pins.
    Current,
}

pub struct Pulse {
    /// How many answers it has had.
    pub answers: u64,
    /// For how long it has had requests, and none has ended.
    pub waiting: Duration,
    pub failure: Option<Failure>,
}

/// Why a link has ended for good.
#[derive(Clone, Debug)]
pub struct Failure {
    pub why: String,
    /// Whether the export has had another writer.
    pub is_superseded: bool,
}

/// The attach that the sets of one volume belong to.
pub trait Site: Send + Sync + 'static {
    type Link: Link;

    fn is_writable(&self) -> bool;
    /// In bytes a second.
    fn rebuild_rate(&self) -> u64;
    fn random(&self) -> u128;
    /// Claims a leg that was away.
    fn reclaim(
        &self,
        export: &RemoteExport,
        token: u128,
    ) -> impl Future<Output = Result<Arc<Self::Link>, String>> + Send;
    /// Tells the redirector of a set's legs. When this returns, no pin can be proved by the earlier ones.
    fn publish(&self, set: usize, replicas: Vec<Replica>);
    /// This and the next are called before the kernel hears of the failure.
    fn note_failed_write(&self);
    fn fail(&self, failure: Failure);
}

/// Why a node gives no record.
#[derive(Debug, thiserror::Error)]
pub enum Unloaded {
    #[error("its node's release has no mirrors; upgrade it")]
    OldNode,
    #[error("its mirror record cannot be read: {0}")]
    Unreadable(Errno),
    #[error("{0}")]
    Damaged(String),
}

pub async fn load_record(link: &impl Link) -> Result<Option<Record>, Unloaded> {
    let load = Request::new(Command::LoadRecord, 0, RECORD_ROOM_BYTES);
    let room = link.call(load, Bytes::new()).await.map_err(|errno| match errno {
        Errno::INVAL => Unloaded::OldNode,
        errno => Unloaded::Unreadable(errno),
    })?;
    match get_record(&room).map_err(|error| Unloaded::Damaged(error.to_string()))? {
        [] => Ok(None),
        bytes => Record::decode(bytes).map(Some).map_err(Unloaded::Damaged),
    }
}

/// With `None`, the node forgets its record.
pub async fn store_record(link: &impl Link, record: Option<&Record>) -> Result<(), Errno> {
    let bytes = record.map(Record::encode).unwrap_or_default();
    let len = bytes.len().try_into().map_err(|_| Errno::INVAL)?;
    link.call(Request::new(Command::StoreRecord, 0, len), bytes.into()).await.map(drop)
}
