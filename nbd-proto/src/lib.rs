//! Spiral's wire formats, with no I/O. `docs/protocol.md` describes them.
//!
//! Integers are big-endian. A decoder checks every length and limit, so what it returns is safe to
//! act on; bad input gives an [`Error`] and never a panic.

pub mod batch;
pub mod checksums;
pub mod control;
pub mod geometry;
pub mod handshake;
pub mod identity;
pub mod label;
pub mod layout;
pub mod mirroring;
pub mod reason;
pub mod record;
pub mod transmission;
pub mod tunnel;

use std::net::{IpAddr, Ipv6Addr};

use bytes::{Buf, TryGetError};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("the message ends early")]
    Truncated,
    #[error("the message has bytes after its end")]
    TrailingBytes,
    #[error("wrong magic number: the peer speaks another protocol")]
    BadMagic,
    #[error("unknown {0} {1}")]
    Unknown(&'static str, u32),
    #[error("{0} is out of range")]
    OutOfRange(&'static str),
    #[error("a name is not UTF-8")]
    NotUtf8,
    #[error("the checksum does not match")]
    BadChecksum,
}

impl From<TryGetError> for Error {
    fn from(_: TryGetError) -> Self {
        Self::Truncated
    }
}

impl From<Error> for std::io::Error {
    fn from(error: Error) -> Self {
        Self::new(std::io::ErrorKind::InvalidData, error)
    }
}

/// Returns `value` if `input` has been consumed.
fn finish<T>(input: impl Buf, value: T) -> Result<T, Error> {
    if input.has_remaining() { Err(Error::TrailingBytes) } else { Ok(value) }
}

fn text(bytes: &[u8]) -> Result<String, Error> {
    String::from_utf8(bytes.to_vec()).map_err(|_| Error::NotUtf8)
}

/// A length that the format's limits keep far below 4 GiB.
fn len32(len: usize) -> u32 {
    len.try_into().expect("messages are bounded")
}

/// An IPv4 address travels in its IPv4-mapped form.
fn put_ip(out: &mut Vec<u8>, ip: IpAddr) {
    out.extend(match ip {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    });
}

fn get_ip(input: &mut impl Buf) -> Result<IpAddr, Error> {
    Ok(Ipv6Addr::from(input.try_get_u128()?).to_canonical())
}

fn get_bool(input: &mut impl Buf) -> Result<bool, Error> {
    match input.try_get_u8()? {
        byte @ (0 | 1) => Ok(byte == 1),
        _ => Err(Error::OutOfRange("a flag")),
    }
}
