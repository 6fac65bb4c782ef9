//! Why a member has lost its connection, and why it has failed for good.

use std::io;
use std::time::Duration;

use nbd_proto::handshake::reply;
use nbd_proto::transmission::Errno;
use spiral_channel::DialError;

/// Why a connection has ended, or could not be made.
#[derive(Debug, thiserror::Error)]
pub enum Outage {
    #[error(transparent)]
    Dial(DialError),
    /// The node has refused the claim, since another writer has had the export.
    #[error("{0}")]
    Superseded(String),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("the node has another disk there, or an older copy; waiting for the right one")]
    AnotherDisk,
    #[error("the node cannot read its disk")]
    UnreadableDisk,
    /// The node has failed a replayed write, the `Ready` after those, or a heartbeat.
    #[error(transparent)]
    Refused(Errno),
    #[error("the node answered a request that was not made")]
    UnknownCookie,
}

/// Why a member fails every request from now on.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("no answer within {0:?}")]
    Timeout(Duration),
    /// The member was being resynced, and so could not ride this out.
    #[error("connection lost ({0})")]
    ConnectionLost(String),
    /// The export has had another writer.
    #[error("{0}")]
    Superseded(String),
}

impl From<DialError> for Outage {
    fn from(error: DialError) -> Self {
        match error {
            DialError::Refused { kind: reply::INVALID, message } => Self::Superseded(message),
            error => Self::Dial(error),
        }
    }
}
