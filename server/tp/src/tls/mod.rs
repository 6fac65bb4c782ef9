//! TLS whose large ranges are sealed by the nodes.
//!
//! rustls does the handshake (`acceptor`, `library`) and, for TLS 1.2, all that follows. For TLS 1.3 it hands
//! over the keys, and `records` takes its place, because rustls cannot leave a record number to someone else.
//! `connection` reads and writes, and `outgoing` lends numbers to the nodes.

mod acceptor;
mod connection;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod library;
mod outgoing;
mod records;

use bytes::BytesMut;
use nbd_proto::record::HEADER_BYTES;

pub use self::acceptor::{BadCertificate, TlsAcceptor};
pub use self::connection::TlsConnection;

/// What has come from the peer.
#[derive(Default)]
struct Input {
    sealed: BytesMut,
    opened: BytesMut,
    /// The peer has sent `close_notify`.
    ended: bool,
}

/// The length of the record at the start of `bytes`, if its header is all there.
fn record_len(bytes: &[u8]) -> Option<usize> {
    let [.., high, low] = *bytes.first_chunk::<HEADER_BYTES>()?;
    Some(HEADER_BYTES + usize::from(u16::from_be_bytes([high, low])))
}
