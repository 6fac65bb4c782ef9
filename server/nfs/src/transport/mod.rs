//! TCP and UDP, and what differs between them once a call is decoded.

mod budget;
mod datagram_socket;
mod resends;
pub mod tcp;
pub mod udp;

use std::sync::Arc;

pub use self::budget::{Budget, Reserved};
pub use self::datagram_socket::DatagramSocket;
use crate::server::{Ends, Server};
use crate::v3::Read;
use crate::xdr::{WriteResults, Writer};

/// The way back for one call.
pub enum Transport<'a> {
    Tcp(&'a Arc<tcp::Link>, &'a mut Reserved),
    Udp(&'a udp::Port, Ends),
}

impl Transport<'_> {
    pub fn is_udp(&self) -> bool {
        matches!(self, Self::Udp(..))
    }

    pub fn max_io_bytes(&self) -> u32 {
        if self.is_udp() { udp::MAX_IO_BYTES } else { tcp::MAX_IO_BYTES }
    }

    /// Waits until there is memory for a reply with this many bytes of data. Over UDP, the limit on calls is enough.
    pub async fn reserve(&mut self, bytes: u32) {
        if let Self::Tcp(link, reserved) = self {
            **reserved = link.reserve(bytes).await;
        }
    }

    /// Returns the results, or `None` if a node has sent the reply.
    pub async fn read_v3(&self, server: &Arc<Server>, xid: u32, read: Box<Read>) -> Option<Writer> {
        let results = match self {
            Self::Tcp(link, _) => link.snapshot(&read.reading).await.map(|snapshot| {
                let mut results = read.head(snapshot.size());
                results.snapshot(snapshot);
                results
            }),
            Self::Udp(port, ends) => {
                if port.send_from_node(server, *ends, xid, &read).await {
                    return None;
                }
                let copy = server.on_disk_thread(move |_| {
                    let bytes = read.reading.copy()?;
                    let mut results = read.head(bytes.len());
                    results.bytes(bytes);
                    Ok(results)
                });
                copy.await
            }
        };
        Some(results.unwrap_or_else(Read::failure))
    }
}
