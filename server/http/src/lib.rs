//! HTTP/1.0 and 1.1 for files, plain and over TLS, as in RFC 9110 and RFC 9112, and the reading half of S3.
//!
//! Responses are lists of pieces for `spiral_tp`, which must own the socket to send placeholders or
//! use `sendfile`. So `httparse` reads the requests, and the connection loop is our own.

mod access_log;
mod certificate;
mod clients;
mod conditions;
mod connection;
mod content;
mod directory;
mod etag;
mod exports;
mod files;
mod fronts;
#[doc(hidden)]
pub mod fuzz;
mod gate;
mod headers;
mod link;
mod listener;
mod listing;
mod matching;
mod media_types;
mod networks;
mod objects;
mod places;
mod ranges;
mod request;
mod respond;
mod response;
mod routes;
mod s3;
mod secrets;
mod server;
mod shared_files;
mod signing;
mod site;
mod target;
mod urls;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

pub use exports::Exports;
pub use listener::{Running, addresses, check, start};
pub use secrets::warnings;
pub use signing::Signer;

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
    #[error("the export {0} cannot be a bucket: {1}")]
    Bucket(String, String),
    #[error("cannot use {0}: {1}")]
    Secrets(PathBuf, String),
    #[error("cannot sign {0:?}: {1}")]
    Unsignable(String, &'static str),
    #[error("there is no address to listen on, and HTTPS needs a certificate to have one")]
    NoAddress,
    #[error("HTTPS needs a certificate: give --certificate, or https.certificate")]
    NoCertificate,
    #[error("there is no HTTPS port to redirect to: give a certificate, or https.public_port")]
    NoRedirect,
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
