//! HTTP/1.0 and 1.1 for files, plain and over TLS, as in RFC 9110 and RFC 9112, and S3.
//!
//! Responses are lists of pieces for `spiral_tp`, which must own the socket to send placeholders or
//! use `sendfile`. So `httparse` reads the requests, and the connection loop is our own.
//!
//! This crate has the ports and the connections. Each request goes to `spiral_http_front` or `spiral_s3_front`, which
//! know nothing of each other, and take all that they share from `spiral_http_core`.

mod access_log;
mod certificate;
mod clients;
mod connection;
mod content;
mod exports;
mod fronts;
mod link;
mod listener;
mod server;
mod urls;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

pub use exports::Exports;
pub use listener::{Running, addresses, check, start};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "there is nothing to serve over HTTP: give a directory, or an [[export]] table, with http = true if it has an NFS rule"
    )]
    NoExports,
    #[error("there is no address to listen on, and HTTPS needs a certificate to have one")]
    NoAddress,
    #[error("HTTPS needs a certificate: give --certificate, or https.certificate")]
    NoCertificate,
    #[error("the server has started without TLS, so s3.https_listen takes a restart")]
    LateTls,
    #[error("there is no HTTPS port to redirect to: give a certificate, or https.public_port")]
    NoRedirect,
    #[error("cannot use {0}: {1}")]
    Certificate(PathBuf, String),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error("cannot open the access log {0}: {1}")]
    AccessLog(PathBuf, io::Error),
    #[error(transparent)]
    Http(#[from] spiral_http_front::Error),
    #[error(transparent)]
    S3(#[from] spiral_s3_front::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
