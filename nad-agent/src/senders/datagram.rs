//! Inflates and sends one UDP datagram. Nothing resends it, so its pins end with it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use nbd_proto::tunnel::Datagram;
use spiral_datalink::Tuple;

use super::packet::MAX_QUEUE_DELAY;
use super::{Caller, Dropped, Sender};
use crate::inflate::{Failure, Held, Payload};

pub struct DatagramJob {
    tuple: Tuple,
    id: u32,
    mtu: u16,
    payload: Arc<Payload>,
    pins: Vec<Held>,
    arrived: Instant,
}

impl DatagramJob {
    /// It takes over the `pins`.
    pub fn new(datagram: &Datagram, payload: Payload, pins: Vec<Held>, arrived: Instant) -> Self {
        let tuple = Tuple { server: datagram.source, client: datagram.destination };
        Self {
            tuple,
            id: datagram.id,
            mtu: datagram.mtu,
            payload: Arc::new(payload),
            pins,
            arrived,
        }
    }

    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    pub fn client(&self) -> SocketAddr {
        self.tuple.client
    }

    pub(super) async fn read_from_disk(&self) -> Result<Vec<u8>, Failure> {
        self.payload.clone().read_from_disk(0..self.payload.size()).await
    }
}

impl Drop for DatagramJob {
    fn drop(&mut self) {
        self.pins.iter().for_each(Held::release);
    }
}

impl Sender {
    /// Returns false if it needs the disk.
    pub fn send_datagram_from_memory(&mut self, job: &DatagramJob, caller: Caller) -> bool {
        if job.arrived.elapsed() > MAX_QUEUE_DELAY {
            self.node.note_drop(job.client(), Dropped::Overloaded);
            return true;
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        let bytes = &mut buffer[..job.payload.size()];
        let filled = job.payload.fill(0, bytes, false);
        match filled {
            Ok(()) => self.send_datagram(job, bytes, caller),
            Err(Failure::Cold) => {}
            Err(failure) => self.node.note_drop(job.client(), Dropped::Unfilled(failure)),
        }
        self.buffer = buffer;
        filled != Err(Failure::Cold)
    }

    pub(super) fn send_datagram(&mut self, job: &DatagramJob, bytes: &[u8], caller: Caller) {
        // A datagram needs no order, but must not hide where the packets of this thread's flows wait.
        self.line_up(caller, Instant::now());
        let sent = self.transmitter.send_datagram(job.tuple, job.id, job.mtu, bytes);
        self.note_sent(job.client(), bytes.len(), sent);
    }
}
