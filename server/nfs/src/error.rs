//! Why the server cannot start, or cannot take new exports.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use spiral_config::UrlPath;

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
