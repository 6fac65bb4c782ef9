//! The NFS server: versions 3, 4.0 and 4.1, MOUNT and a portmapper. docs/nfs.md says what is supported.
//!
//! A call goes from `transport` through `server` to its program, which works on `fs`.

mod duplicates;
mod fs;
#[doc(hidden)]
pub mod fuzz;
mod lanes;
mod listener;
mod mount;
mod portmap;
mod server;
mod status;
mod transport;
mod v3;
mod v4;
mod xdr;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

pub use fs::Exports;
pub use listener::{Running, start};
use spiral_host::UrlPath;

/// The most of a directory that one reply holds.
const MAX_LISTING_BYTES: u32 = 64 << 10;
/// ext4's limit, which is the lower one.
const MAX_LINKS: u32 = 65_000;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "there is nothing to serve over NFS: give --nfs and a directory, or an [[export.nfs]] table"
    )]
    NoExports,
    #[error("two exports have the path {0}")]
    SamePath(UrlPath),
    #[error(
        "NFS acts as other users and opens files by handle: run it as root, or with CAP_SETUID, CAP_SETGID, CAP_DAC_READ_SEARCH and CAP_DAC_OVERRIDE"
    )]
    Privileges,
    #[error("cannot serve {0}: {1}")]
    Export(PathBuf, io::Error),
    #[error("cannot serve {0} over NFS, because its file system gives no usable file handles: {1}")]
    NoHandles(PathBuf, io::Error),
    #[error("cannot use {0}: {1}")]
    State(PathBuf, io::Error),
    #[error("there is no address to listen on for NFS")]
    NoAddress,
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error(transparent)]
    Objects(#[from] spiral_objects::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

fn random_u64() -> io::Result<u64> {
    Ok((spiral_sys::random_u128()? >> 64) as u64)
}
