//! HTTP/1.0 and 1.1 for files, plain and over TLS, as in RFC 9110 and RFC 9112.
//!
//! Responses are lists of pieces for `spiral_tp`, which must own the socket to send placeholders or
//! use `sendfile`. So `httparse` reads the requests, and the connection loop is our own.

mod access_log;
mod certificate;
mod conditions;
mod connection;
mod files;
#[doc(hidden)]
pub mod fuzz;
mod link;
mod listener;
mod listing;
mod objects;
mod ranges;
mod request;
mod respond;
mod response;
mod shared_files;
mod site;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

pub use listener::{Exports, Running, start};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "there is nothing to serve over HTTP: give a directory, or an [[export]] table, with http = true if it has an NFS rule"
    )]
    NoExports,
    #[error("two exports have the path /{0}")]
    SamePath(String),
    #[error("cannot serve {0}: {1}")]
    Export(PathBuf, io::Error),
    #[error("there is no address to listen on, and HTTPS needs a certificate to have one")]
    NoAddress,
    #[error("HTTPS needs a certificate: give --certificate, or https.certificate")]
    NoCertificate,
    #[error("cannot use {0}: {1}")]
    Certificate(PathBuf, String),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error("cannot open the access log {0}: {1}")]
    AccessLog(PathBuf, io::Error),
    #[error(transparent)]
    Objects(#[from] spiral_objects::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
