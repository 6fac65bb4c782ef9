//! The node's way out to clients: opens its sockets, and counts what it sends and what it drops.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use nad_core::FillError;
use rustix::io::Errno;
use spiral_daemon::logging::Failures;
use spiral_daemon::trace;
use spiral_datalink::{Routing, Transmitter};

/// How long a send may wait for room in the interface's queue.
const SEND_TIMEOUT: Duration = Duration::from_millis(50);

#[derive(Default)]
pub struct Egress {
    /// Whether the kernel or the card is to cut and sum segments.
    pub offload: bool,
    pub sent_bytes: AtomicU64,
    /// How many of those bytes were sent straight from mapped pages.
    pub mapped_bytes: AtomicU64,
    pub drops: Failures,
}

/// Why a node did not send a packet.
pub enum Dropped {
    Overloaded,
    /// The pin was released, or never taken.
    NoPin,
    /// Too many packets wait for the disk.
    DiskBacklog,
    TunnelCongested,
    Unfilled(FillError),
    Unsent(io::Error),
}

impl Dropped {
    /// The spelling in `spiral status`.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Overloaded => "overloaded",
            Self::NoPin => "no-pin",
            Self::DiskBacklog | Self::Unfilled(FillError::Cold) => "disk-backlog",
            Self::TunnelCongested => "tunnel-congested",
            Self::Unfilled(FillError::PinLost) => "pin-lost",
            Self::Unfilled(FillError::Changed) => "disk-changed",
            Self::Unfilled(FillError::Unreadable) => "read-failed",
            Self::Unsent(error) => match Errno::from_io_error(error) {
                Some(Errno::NETUNREACH | Errno::HOSTUNREACH) => "no-route",
                Some(Errno::AGAIN | Errno::NOBUFS) => "queue-full",
                Some(Errno::PERM | Errno::ACCESS) => "forbidden",
                Some(Errno::NETDOWN) => "interface-down",
                _ => "send-failed",
            },
        }
    }
}

impl Egress {
    pub fn new(offload: bool) -> Self {
        Self { offload, ..Self::default() }
    }

    pub fn transmitter(&self) -> io::Result<Transmitter> {
        Transmitter::open(Routing::ByDestination, self.offload, SEND_TIMEOUT).map_err(|error| {
            io::Error::other(format!(
                "the agent cannot open a raw socket ({error}): give it CAP_NET_RAW"
            ))
        })
    }

    pub fn note_drop(&self, client: SocketAddr, why: Dropped) {
        let reason = why.reason();
        trace!(client, "dropped a packet: {reason}");
        match &why {
            Dropped::Unsent(error) => {
                self.drops.note(reason, format_args!("cannot send a packet to {client}: {error}"))
            }
            _ => self.drops.note(reason, format_args!("dropped a packet for {client}")),
        }
    }
}
