//! TCP and UDP, and what differs between them once a call is decoded.

mod budget;
mod datagram_socket;
mod resends;
pub mod tcp;
pub mod udp;

use std::sync::Arc;

use spiral_sys::budget::Turn;

pub use self::budget::{Budget, Reserved};
pub use self::datagram_socket::DatagramSocket;
use crate::lanes::Lane;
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

    /// Waits for the call's turn, and for memory for a reply with this many bytes of data. `None` if it is to be shed.
    pub async fn admit(&mut self, server: &Server, lane: &Lane, bytes: u32) -> Option<Turn> {
        match self {
            Self::Tcp(link, reserved) => {
                let (memory, turn) = server.budget.admit(&link.shares.of(lane.id), bytes).await?;
                **reserved = memory;
                Some(turn)
            }
            // The limit on calls bounds the memory.
            Self::Udp(port, _) => Some(server.budget.admit(&port.shares.of(lane.id), 0).await?.1),
        }
    }

    /// Returns the results, or `None` if a node has sent the reply.
    pub async fn read_v3(
        &self,
        server: &Arc<Server>,
        lane: &Lane,
        xid: u32,
        read: Box<Read>,
    ) -> Option<Writer> {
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
                let copy = server.on_disk_thread(lane, move |_| {
                    let bytes = read.reading.copy()?;
                    let mut results = read.head(bytes.len());
                    results.bytes(bytes);
                    Ok(results)
                });
                copy.await
            }
        };
        Some(results.unwrap_or_else(|status| Read::failure(lane.excuse(status))))
    }
}
