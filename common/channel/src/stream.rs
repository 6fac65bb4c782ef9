//! The TCP connection beneath TLS.

use tokio::io::{AsyncRead, BufReader};
use tokio::net::TcpStream;

/// rustls reads 4 KiB at a time, and writes 64 KiB. For bulk data, those system calls would cost more than the cipher.
pub const TRANSFER_BYTES: usize = 256 << 10;

pub type Buffered = BufReader<TcpStream>;

/// Nothing may be read through this before TLS begins, since it reads ahead.
pub fn buffered<S: AsyncRead>(stream: S) -> BufReader<S> {
    BufReader::with_capacity(TRANSFER_BYTES, stream)
}
