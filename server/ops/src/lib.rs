//! What an operator sees of a running server: the status as text, as Prometheus metrics and as a live page,
//! the health check, and doctor.

pub mod doctor;
mod health;
mod history;
mod hosts;
mod metrics;
mod overview;
mod page;
mod port;
mod reasons;
mod redundancy;
mod status;
mod tuning;
pub mod volumes;

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

pub use hosts::is_server;
pub use overview::{Overview, ask_redirector};
pub use port::run;
use reasons::advice;
use spiral_run_dir::status::Status;
pub use status::Text;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("no redirector answers at {0}: {1}")]
    NoRedirector(PathBuf, io::Error),
    #[error("the redirector's status cannot be read: {0}")]
    Unreadable(#[from] serde_json::Error),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error(transparent)]
    Config(#[from] spiral_config::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// A file's name must not steer the terminal, or pass for two lines.
fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{FFFD}")
}
