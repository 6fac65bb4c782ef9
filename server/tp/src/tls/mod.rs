//! TLS whose large ranges are sealed by the nodes.
//!
//! `acceptor` has the server's settings, `connection` reads and writes, and `outgoing` lends record numbers to the nodes.

mod acceptor;
mod connection;
mod outgoing;

pub use self::acceptor::{BadCertificate, TlsAcceptor};
pub use self::connection::TlsConnection;
