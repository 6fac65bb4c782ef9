//! How a disk node gets its credentials from a file server, with no file copied.
//!
//! A [`Token`] holds a secret and the digest of the authority's certificate. The node connects to the server's registrar
//! over TLS, and tells the secret only to a peer that proves to have the authority's key. The registrar signs the
//! node's public key only for a secret that is in its [`Roster`], unused and not expired. The private key never leaves
//! the node. docs/protocol.md has the formats.

mod node;
mod registrar;
mod roster;
#[cfg(test)]
mod tests;
mod token;
mod wire;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

pub use node::{Joined, join};
pub use registrar::Registrar;
pub use roster::{Node, Roster};
use spiral_channel::credentials;
pub use token::Token;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "this is not a whole token of this release; copy all of the line that `spiral init` or `spiral node invite` has printed"
    )]
    NoToken,
    #[error(
        "no registrar takes the token at {0}; is one running there, and is its port open to this host?"
    )]
    Unreachable(String),
    #[error("the server at {0} is not the one that the token names, so it has been told nothing")]
    Impostor(String),
    #[error("the server refuses: {0}")]
    Refused(String),
    #[error("the server has not answered, and may have used the token up: {0}")]
    Unanswered(io::Error),
    #[error("cannot use the list of nodes, {0}: {1}")]
    Roster(PathBuf, String),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error(transparent)]
    Credentials(#[from] credentials::Error),
    #[error("cannot make a key: {0}")]
    Key(#[from] rcgen::Error),
    #[error(transparent)]
    Tls(#[from] rustls::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
