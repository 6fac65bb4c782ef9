//! Why the agent, or one of its commands, cannot go on.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use crate::commit_log;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] spiral_config::Error),
    #[error(transparent)]
    Credentials(#[from] spiral_channel::credentials::Error),
    #[error(
        "there is nothing to export: run `nad-agent join`, or give --disk NAME=PATH or an [[agent.disk]] table"
    )]
    NoDisks,
    #[error("--commit-log names {0}, and there is no such disk")]
    NoSuchDisk(String),
    #[error("two disks are named {0}")]
    SameName(String),
    #[error("cannot export {0}: {1}")]
    Disk(PathBuf, io::Error),
    #[error(
        "cannot keep state in {0}: {1}; give a folder that this user can write with --state-dir"
    )]
    State(PathBuf, io::Error),
    #[error("cannot export {0}: {1}")]
    Log(PathBuf, commit_log::Error),
    #[error("cannot export {0}: {1}")]
    Identity(PathBuf, nad_core::IdentityError),
    #[error(transparent)]
    Join(#[from] spiral_join::Error),
    #[error("{0} holds credentials from another file server; to leave that one, remove the folder")]
    OtherAuthority(PathBuf),
    #[error("name this node's disk with --disk PATH")]
    NothingToJoinWith,
    #[error("this node has joined, but its agent has not started: {0}")]
    NotStarted(io::Error),
    #[error("{}", .0.join("; "))]
    Faults(Vec<String>),
    #[error("cannot listen on {0}: {1}")]
    Listen(SocketAddr, io::Error),
    #[error(transparent)]
    Trace(#[from] spiral_daemon::trace::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}
