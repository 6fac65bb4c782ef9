//! Why a node did not send a packet.

use std::io;
use std::net::SocketAddr;

use nad_core::FillError;
use rustix::io::Errno;

use crate::listener::Node;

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

impl Node {
    pub fn note_drop(&self, client: SocketAddr, why: Dropped) {
        let reason = why.reason();
        match &why {
            Dropped::Unsent(error) => {
                self.drops.note(reason, format_args!("cannot send a packet to {client}: {error}"))
            }
            _ => self.drops.note(reason, format_args!("dropped a packet for {client}")),
        }
    }
}
