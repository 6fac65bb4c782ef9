//! TLS with no I/O.
//!
//! rustls does the handshake (`library`) and, for TLS 1.2, all that follows. For TLS 1.3 it hands over the keys, and
//! `records` takes its place, because rustls cannot leave a record number to someone else, and copies each byte.

#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod library;
mod records;

use bytes::BytesMut;
use nbd_proto::record::HEADER_BYTES;

pub use self::library::{Library, Side};
pub use self::records::{MAX_RECORDS_PER_KEY, Records};

/// What has come from the peer.
#[derive(Default)]
pub struct Input {
    pub sealed: BytesMut,
    pub opened: BytesMut,
    /// The peer has sent `close_notify`.
    pub ended: bool,
}

/// The length of the record at the start of `bytes`, if its header is all there.
fn record_len(bytes: &[u8]) -> Option<usize> {
    let [.., high, low] = *bytes.first_chunk::<HEADER_BYTES>()?;
    Some(HEADER_BYTES + usize::from(u16::from_be_bytes([high, low])))
}
