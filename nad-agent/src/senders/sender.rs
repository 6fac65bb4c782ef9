//! What a thread needs in order to send.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use spiral_datalink::Transmitter;

use super::Dropped;
use crate::listener::Node;

pub struct Sender {
    node: Arc<Node>,
    pub transmitter: Transmitter,
    /// It has room for one burst, or one datagram.
    pub(super) buffer: Vec<u8>,
}

impl Sender {
    pub fn new(node: Arc<Node>, transmitter: Transmitter) -> Self {
        Self { node, transmitter, buffer: vec![0; usize::from(u16::MAX)] }
    }

    pub(super) fn note_sent(&self, client: SocketAddr, len: usize, sent: std::io::Result<()>) {
        match sent {
            Ok(()) => drop(self.node.sent_bytes.fetch_add(len as u64, Relaxed)),
            Err(error) => self.note_drop(client, Dropped::Unsent(error)),
        }
    }

    pub fn note_drop(&self, client: SocketAddr, why: Dropped) {
        let drops = &self.node.drops;
        match &why {
            Dropped::Unsent(error) => {
                drops.note(why.reason(), format_args!("cannot send a packet to {client}: {error}"))
            }
            _ => drops.note(why.reason(), format_args!("dropped a packet for {client}")),
        }
    }
}
