//! What a call's program needs of its transport, and what a transport needs of the programs.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use spiral_nfs_proto::rpc::{Call, Refusal};
use spiral_sys::budget::Turn;
use spiral_tp::Client;

use super::connection::Connection;
use super::memory::{Memory, Reserved};
use super::port::{self, Port};
use crate::lanes::LaneId;
use crate::limits::MAX_IO_BYTES;
use crate::xdr::Writer;

/// Whoever answers the calls.
pub trait Programs: Send + Sync + 'static {
    fn config(&self) -> &spiral_config::Nfs;
    /// The link to the redirector, unless third-party transfer is off.
    fn client(&self) -> Option<&Client>;
    fn memory(&self) -> &Arc<Memory>;
    /// Whether any rule names this client. It may take a few seconds to find that out.
    fn knows(&self, client: IpAddr) -> impl Future<Output = bool> + Send;
    /// Returns the results, or `None` if a node has sent the reply or there is to be none. It must be run to its end.
    fn answer(
        &self,
        ends: Ends,
        transport: &mut Transport<'_>,
        call: Call,
    ) -> impl Future<Output = Result<Option<Writer>, Refusal>> + Send;
    /// The TCP connection with this id has ended, and so have all its calls.
    fn lose_connection(&self, id: u64);
}

/// The way back for one call.
pub enum Transport<'a> {
    Tcp(&'a Arc<Connection>, &'a mut Reserved),
    Udp(&'a Port, Ends),
}

/// The two ends of a call's way.
#[derive(Clone, Copy)]
pub struct Ends {
    pub client: SocketAddr,
    pub local: IpAddr,
    /// On the portmapper's port, no other program answers.
    pub is_portmapper: bool,
}

impl Ends {
    pub fn new(client: SocketAddr, local: IpAddr, is_portmapper: bool) -> Self {
        Self {
            client: SocketAddr::new(client.ip().to_canonical(), client.port()),
            local: local.to_canonical(),
            is_portmapper,
        }
    }
}

impl Transport<'_> {
    pub fn is_udp(&self) -> bool {
        matches!(self, Self::Udp(..))
    }

    pub fn max_io_bytes(&self) -> u32 {
        if self.is_udp() { port::MAX_IO_BYTES } else { MAX_IO_BYTES }
    }

    /// Waits for the call's turn, and for memory for a reply with this many bytes of data. `None` if it is to be shed.
    pub async fn admit(&mut self, lane: LaneId, bytes: u32) -> Option<Turn> {
        match self {
            Self::Tcp(connection, reserved) => {
                let (memory, turn) =
                    connection.memory.admit(&connection.shares.of(lane), bytes).await?;
                **reserved = memory;
                Some(turn)
            }
            // The limit on calls bounds the memory.
            Self::Udp(port, _) => Some(port.memory.admit(&port.shares.of(lane), 0).await?.1),
        }
    }
}
