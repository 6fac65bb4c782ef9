//! What a tunnel gives to a sending thread.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, Release};

use nad_core::Room;
use nbd_proto::tunnel::FlowId;
use spiral_channel::Outbox;

use super::datagram::DatagramJob;
use super::packet::PacketJob;

pub enum Job {
    Packet(PacketJob),
    /// A request for an answer once the flow's earlier packets have left the card.
    Fence(FlowId),
    Datagram(DatagramJob),
}

/// A job on its way through a thread.
pub struct Queued {
    pub job: Job,
    /// The tunnel's way back.
    pub outbox: Arc<Outbox>,
    _room: Room,
    _counted: Counted,
}

/// A job's share of its thread's count of unfinished jobs.
struct Counted(Arc<AtomicUsize>);

impl Queued {
    /// The job counts among the `unfinished` until it is dropped.
    pub fn new(job: Job, outbox: Arc<Outbox>, room: Room, unfinished: Arc<AtomicUsize>) -> Self {
        unfinished.fetch_add(1, Relaxed);
        Self { job, outbox, _room: room, _counted: Counted(unfinished) }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Release);
    }
}
