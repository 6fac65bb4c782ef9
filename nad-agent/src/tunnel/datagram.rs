//! Inflates and sends UDP datagrams. Nothing resends one, so its pins end with it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use nbd_proto::tunnel::{Datagram, MAX_DATAGRAM_BYTES, Piece};
use spiral_datalink::Tuple;
use tokio::task::{spawn_blocking, spawn_local};

use super::{MAX_WAITING_BYTES, Shared, Tunnel};
use crate::inflate::{Failure, Held, Payload};

/// Pins that the tunnel has handed to a datagram.
struct Owned(Vec<Held>);

impl Drop for Owned {
    fn drop(&mut self) {
        self.0.iter().for_each(Held::release);
    }
}

impl Tunnel {
    pub(super) fn accept_datagram(
        &mut self,
        shared: &Shared,
        datagram: Datagram,
        deadline: Instant,
    ) {
        let payload = Payload::resolve(datagram.pieces.clone(), |seq| self.pins.get(&seq).cloned());
        let pins = datagram.pieces.iter().filter_map(|piece| match piece {
            Piece::Dli(dli) => self.pins.remove(&dli.pin),
            Piece::Literal(_) => None,
        });
        let pins = Owned(pins.collect());
        let Some(payload) = payload else { return self.count_drop("its pin is gone") };
        if Instant::now() > deadline {
            return self.count_drop("the node is overloaded");
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        let bytes = &mut buffer[..payload.size()];
        match payload.fill(0, bytes, false) {
            Ok(()) => self.send_datagram(&datagram, bytes),
            Err(Failure::Unavailable) => self.count_drop("its pin was given up"),
            Err(Failure::Cold) if self.waiting_bytes + MAX_DATAGRAM_BYTES > MAX_WAITING_BYTES => {
                self.count_drop("too many packets wait for the disk")
            }
            Err(Failure::Cold) => {
                self.waiting_bytes += MAX_DATAGRAM_BYTES;
                spawn_local(send_from_disk(shared.clone(), datagram, payload, pins));
            }
        }
        self.buffer = buffer;
    }

    fn send_datagram(&mut self, datagram: &Datagram, bytes: &[u8]) {
        let tuple = Tuple { server: datagram.source, client: datagram.destination };
        match self.transmitter.send_datagram(tuple, datagram.id, datagram.mtu, bytes) {
            Ok(()) => drop(self.node.sent_bytes.fetch_add(bytes.len() as u64, Relaxed)),
            Err(error) => self.count_drop(error),
        }
    }
}

async fn send_from_disk(shared: Shared, datagram: Datagram, payload: Payload, pins: Owned) {
    // Only a payload with a pin can be cold.
    let _turn = pins.0[0].export.cold_reads.acquire().await;
    let read = spawn_blocking(move || {
        let mut bytes = vec![0; payload.size()];
        payload.fill(0, &mut bytes, true).map(|()| bytes)
    });
    let read = read.await;
    let mut tunnel = shared.borrow_mut();
    tunnel.waiting_bytes -= MAX_DATAGRAM_BYTES;
    match read {
        Ok(Ok(bytes)) => tunnel.send_datagram(&datagram, &bytes),
        _ => tunnel.count_drop("its pin was given up, or the disk failed"),
    }
}
