//! Inflates and sends one UDP datagram. Nothing resends it, so its pins end with it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use nad_core::FillError;
use nbd_proto::tunnel::Datagram;
use spiral_datalink::Tuple;

use super::cold::read_on_disk_thread;
use super::egress::Dropped;
use super::packet::MAX_QUEUE_DELAY;
use super::sender::{Caller, Sender};
use crate::host::Payload;

pub struct DatagramJob {
    tuple: Tuple,
    id: u32,
    mtu: u16,
    payload: Arc<Payload>,
    arrived: Instant,
}

impl DatagramJob {
    pub fn new(datagram: &Datagram, payload: Payload, arrived: Instant) -> Self {
        let tuple = Tuple { server: datagram.source, client: datagram.destination };
        Self { tuple, id: datagram.id, mtu: datagram.mtu, payload: Arc::new(payload), arrived }
    }

    pub fn payload(&self) -> &Payload {
        &self.payload
    }

    pub fn client(&self) -> SocketAddr {
        self.tuple.client
    }

    pub(super) async fn read_from_disk(&self) -> Result<Vec<u8>, FillError> {
        read_on_disk_thread(self.payload.clone(), 0..self.payload.size()).await
    }
}

impl Sender {
    /// Sends or drops the datagram. Returns false if it needs the disk first.
    pub fn send_datagram_from_memory(&mut self, job: &DatagramJob, caller: Caller) -> bool {
        if job.arrived.elapsed() > MAX_QUEUE_DELAY {
            self.egress.note_drop(job.client(), Dropped::Overloaded);
            return true;
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        let bytes = &mut buffer[..job.payload.size()];
        let filled = job.payload.fill_from_cache(0, bytes);
        match filled {
            Ok(()) => self.send_datagram(job, bytes, caller),
            Err(FillError::Cold) => {}
            Err(failure) => self.egress.note_drop(job.client(), Dropped::Unfilled(failure)),
        }
        self.buffer = buffer;
        filled != Err(FillError::Cold)
    }

    pub(super) fn send_datagram(&mut self, job: &DatagramJob, bytes: &[u8], caller: Caller) {
        // A datagram needs no order, but must not hide where the packets of this thread's flows wait.
        self.line_up(caller, Instant::now());
        let sent = self.transmitter.send_datagram(job.tuple, job.id, job.mtu, bytes);
        self.note_sent(job.client(), bytes.len(), sent);
    }
}
