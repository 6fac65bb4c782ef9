//! The disk node: an NBD server that keeps pending versions of pinned blocks, and inflates and
//! transmits the packets that a redirector tunnels to it.
//!
//! A node knows blocks, packets and, for TLS, a send key. It has no file system and no HTTP, and TCP state only if
//! it is set to borrow connections.
//! `nad-core` has the logic, and this crate gives it files, sockets and threads.

mod args;
mod blocking;
mod borrow_setting;
mod borrowing;
mod check;
pub mod commit_log;
mod disk_file;
mod disks;
mod duplex;
mod error;
mod export;
mod host;
mod invocation;
mod join;
mod keeper;
mod listener;
mod mappings;
mod negotiate;
mod node;
mod peers;
mod reconcile;
mod senders;
mod state_files;
mod transmission;
mod tunnel;
mod visits;

pub use args::Args;
pub use check::{check, check_without_late_disks};
pub use error::Error;
pub use invocation::Invocation;
pub use listener::run;

pub const ABOUT: &str =
    "Export disks over NBD, and send their blocks straight to a Spiral server's clients";
