//! The redirector: resolves DLIs, pins, captures, shrinks, tunnels, releases and falls back.
//!
//! `engine` and `resolve` hold the logic, with no sockets and no clock, and are what the simulation
//! runs. `daemon` connects them to the kernel. [`network`] is the one-time set-up.

mod bases;
mod daemon;
mod ebpf;
mod engine;
mod fast_capture;
mod forwarding;
pub mod locate;
pub mod network;
mod resolve;
mod storage;
pub mod synthetic;

use std::io;
use std::path::PathBuf;

pub use daemon::run;

/// What the simulation runs. This is no interface for other programs.
#[cfg(feature = "simulation")]
pub mod logic {
    pub use crate::bases::Base;
    pub use crate::engine::*;
    pub use crate::resolve::*;
}

/// One event loop cannot keep more workers supplied with holds.
const MAX_WORKERS: usize = 8;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Credentials(#[from] spiral_channel::credentials::Error),
    #[error("cannot open a raw socket ({0}): the redirector needs CAP_NET_RAW")]
    RawSocket(io::Error),
    #[error("cannot listen on {0}: {1}; this user must be able to write its folder")]
    ControlSocket(PathBuf, io::Error),
    #[error("another redirector is running for {0}")]
    AlreadyRunning(PathBuf),
    #[error("cannot register port {0}: {1}")]
    Port(u16, io::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
