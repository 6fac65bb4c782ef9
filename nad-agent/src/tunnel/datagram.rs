//! Inflates and sends UDP datagrams. Nothing resends one, so its pins end with it.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use nbd_proto::tunnel::{Datagram, MAX_DATAGRAM_BYTES, Piece};
use spiral_datalink::Tuple;
use tokio::task::spawn_local;

use super::dropped::Dropped;
use super::{Shared, Tunnel};
use crate::backlog::Room;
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
        let client = datagram.destination;
        let Some(payload) = payload else { return self.note_drop(client, Dropped::NoPin) };
        if Instant::now() > deadline {
            return self.note_drop(client, Dropped::Overloaded);
        }
        let mut buffer = std::mem::take(&mut self.buffer);
        let bytes = &mut buffer[..payload.size()];
        match payload.fill(0, bytes, false) {
            Ok(()) => self.send_datagram(&datagram, bytes),
            // Only a payload with a pin can be cold.
            Err(Failure::Cold) => {
                match pins.0[0].export.backlog.room_for_packet(MAX_DATAGRAM_BYTES) {
                    Some(room) => drop(spawn_local(send_from_disk(
                        shared.clone(),
                        datagram,
                        payload,
                        pins,
                        room,
                    ))),
                    None => self.note_drop(client, Dropped::DiskBacklog),
                }
            }
            Err(failure) => self.note_drop(client, Dropped::Unfilled(failure)),
        }
        self.buffer = buffer;
    }

    fn send_datagram(&mut self, datagram: &Datagram, bytes: &[u8]) {
        let tuple = Tuple { server: datagram.source, client: datagram.destination };
        match self.transmitter.send_datagram(tuple, datagram.id, datagram.mtu, bytes) {
            Ok(()) => drop(self.node.sent_bytes.fetch_add(bytes.len() as u64, Relaxed)),
            Err(error) => self.note_drop(tuple.client, Dropped::Unsent(error)),
        }
    }
}

async fn send_from_disk(
    shared: Shared,
    datagram: Datagram,
    payload: Payload,
    pins: Owned,
    _room: Room,
) {
    let read = pins.0[0].export.disk.cold_reads.run(move || {
        let mut bytes = vec![0; payload.size()];
        payload.fill(0, &mut bytes, true).map(|()| bytes)
    });
    let read = read.await;
    let mut tunnel = shared.borrow_mut();
    match read {
        Ok(bytes) => tunnel.send_datagram(&datagram, &bytes),
        Err(failure) => tunnel.note_drop(datagram.destination, Dropped::Unfilled(failure)),
    }
}
