//! Packet views, checksums, next hop and raw transmit, shared by the redirector and the agent.

mod datagram;
mod egress;
mod header;
pub mod inlet;
mod link;
pub mod nftables;
pub mod probe;
mod route;
mod transmit;
pub mod vxlan;

pub use egress::Departure;
pub use header::{Header, HeaderError, Tuple, id_after};
pub use link::Links;
pub use route::{Route, Routes, Sender};
pub use transmit::{Routing, Transmitter};
