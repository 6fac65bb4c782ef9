//! Makes and loads the credentials of server and nodes.
//!
//! One private authority signs them all. A node's certificate is good only for accepting connections
//! and the server's only for making them, so a stolen node cannot command another. The file names are
//! the ones that libnbd and QEMU look for, in whose terms our file server is the client.

mod authority;
mod keygen;
mod load;
mod revoked;
mod store;

use std::io;
use std::path::{Path, PathBuf};

pub use authority::Authority;
pub use keygen::{Issued, Outcome, keygen};
pub use load::{authority_of, for_node, for_server};
pub(crate) use revoked::Revoked;
pub use revoked::{KeyId, revoke};
pub use store::{give_image, store_for_node, store_for_server};

const AUTHORITY_CERT: &str = "ca-cert.pem";
const AUTHORITY_KEY: &str = "ca-key.pem";
const SERVER_CERT: &str = "client-cert.pem";
const SERVER_KEY: &str = "client-key.pem";
const NODE_CERT: &str = "server-cert.pem";
const NODE_KEY: &str = "server-key.pem";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "cannot load {0}: {1}; a server gets credentials from `spiral init`, a node from `nad-agent join`, and either from `spiral keygen`"
    )]
    Load(PathBuf, String),
    #[error(
        "cannot load {path}, since {place} belongs to {owner} and this runs as {user}; run it as {owner} or root, or give the folder to {user} with chown"
    )]
    Forbidden { path: PathBuf, place: PathBuf, owner: String, user: String },
    #[error(
        "line {1} of {0} is damaged, or from a later release; no node is trusted without that list"
    )]
    RevokedList(PathBuf, usize),
    #[error("the credentials in {0} do not fit together: {1}")]
    Mismatch(PathBuf, rustls::Error),
    #[error("cannot write {0}: {1}")]
    Write(PathBuf, io::Error),
    #[error("{0:?} is not a host name or an address")]
    BadName(String),
    #[error(
        "{0} has no authority, and a new one would not match the credentials there; restore it, or use an empty folder"
    )]
    AuthorityMissing(PathBuf),
    #[error("cannot make a certificate: {0}")]
    Sign(#[from] rcgen::Error),
}

pub fn are_for_server(dir: &Path) -> bool {
    dir.join(SERVER_CERT).exists()
}

pub fn are_for_node(dir: &Path) -> bool {
    dir.join(NODE_CERT).exists()
}
