//! All that one thread's flows are sent with. A tunnel may borrow this while that thread has no work.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use spiral_datalink::Transmitter;
use spiral_sys::affinity::Processor;

use super::egress::{Dropped, Egress};
use super::steering::Steering;

pub struct Sender {
    pub(super) egress: Arc<Egress>,
    pub(super) transmitter: Transmitter,
    steering: Steering,
    /// Room for one burst, or one datagram.
    pub(super) buffer: Vec<u8>,
}

/// Who is using a sender.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Caller {
    OwnThread,
    Tunnel,
}

impl Sender {
    pub(super) fn new(egress: Arc<Egress>, transmitter: Transmitter, steering: Steering) -> Self {
        Self { egress, transmitter, steering, buffer: vec![0; usize::from(u16::MAX)] }
    }

    /// Whether all its packets have left the interface's queues.
    pub fn is_drained(&mut self) -> bool {
        self.transmitter.queued_from().is_none()
    }

    /// Whether a tunnel may begin a job with it, on any processor.
    pub fn can_be_borrowed(&mut self) -> bool {
        !self.steering.is_bound(Instant::now()) && self.is_drained()
    }

    /// Makes sure that the next packet overtakes none. Returns false if only the sender's own thread can do that.
    pub(super) fn line_up(&mut self, caller: Caller, now: Instant) -> bool {
        let queued_from = self.transmitter.queued_from();
        match caller {
            Caller::OwnThread => {
                self.steering.follow(queued_from, now);
                true
            }
            Caller::Tunnel => queued_from.is_none_or(|sender| sender == Processor::current()),
        }
    }

    pub(super) fn note_sent(&self, client: SocketAddr, len: usize, sent: std::io::Result<()>) {
        match sent {
            Ok(()) => {
                spiral_daemon::trace!(client, "sent {len} bytes");
                self.egress.sent_bytes.fetch_add(len as u64, Relaxed);
            }
            Err(error) => self.egress.note_drop(client, Dropped::Unsent(error)),
        }
    }
}
