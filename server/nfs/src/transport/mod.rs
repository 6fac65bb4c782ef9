//! RPC over TCP and over UDP. It carries calls to the [`Programs`], of which it knows nothing else.

mod call;
mod connection;
mod datagram_socket;
mod memory;
mod port;
mod resends;
pub mod tcp;
pub mod udp;

pub use self::call::{Ends, Programs, Transport};
pub use self::connection::{Awaited, Connection};
pub use self::datagram_socket::DatagramSocket;
pub use self::memory::{Memory, Reserved};
