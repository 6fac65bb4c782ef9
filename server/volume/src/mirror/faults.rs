//! Why a copy is not current. The messages are what `spiral volume status` and the log show.

use std::ops::Range;

use nbd_proto::transmission::{Command, Errno};

use super::storing::Unloaded;
use crate::member::Failure;
use crate::server::NotReclaimed;

const REMEDY: &str = "to overwrite it, run `spiral volume replace`";

/// What keeps a copy from being current.
#[derive(Debug, thiserror::Error)]
pub enum Trouble {
    #[error(transparent)]
    Faulted(#[from] FaultReason),
    #[error(transparent)]
    NotReadded(#[from] NotReadded),
    #[error(
        "no current copy can read {0:?}, so the rebuild cannot end until that is overwritten or accepted"
    )]
    UnreadableSource(Range<u64>),
}

/// Why a set has gone on without a copy.
#[derive(Debug, thiserror::Error)]
pub enum FaultReason {
    #[error(transparent)]
    MemberFailed(Failure),
    #[error("its node does not answer")]
    Silent,
    #[error("its disk has ended no request in {0:?}")]
    Stalled(std::time::Duration),
    #[error("its disk keeps taking seconds for what the other copies do at once")]
    Slow,
    #[error("{0:?} failed: {1}")]
    RequestFailed(Command, Errno),
    /// The copy now has what the set has not.
    #[error("it took a write that the current copy failed")]
    Ahead,
    /// The copy was joining, and no record says that it is current.
    #[error("the current copy cannot store its record: {0}")]
    NotRecorded(Errno),
}

/// Why a faulted copy cannot come back as its node has it now.
#[derive(Debug, thiserror::Error)]
pub enum NotReadded {
    #[error("it is not current, and a read-only volume is not rebuilt")]
    StaleOnReadOnly,
    #[error("its disk is not the same as before")]
    ChangedOnReadOnly,
    #[error(transparent)]
    Claim(#[from] NotReclaimed),
    #[error("its disk is too small; it needs {0} bytes")]
    TooSmall(u64),
    #[error(transparent)]
    Record(#[from] Unloaded),
    #[error("its disk is another copy, or another volume's; {REMEDY}")]
    AnotherCopy,
    #[error("another server has attached it meanwhile; {REMEDY}")]
    AttachedElsewhere,
    #[error("its disk holds data, and is not known as a copy; {REMEDY}")]
    HoldsData,
    #[error(transparent)]
    Disk(#[from] Errno),
}

impl FaultReason {
    /// Whether the fault is likely to come again at once, so that tries to re-add the copy should back off.
    pub fn calls_for_backoff(&self) -> bool {
        match self {
            Self::Stalled(_) | Self::Slow | Self::RequestFailed(..) | Self::NotRecorded(_) => true,
            Self::MemberFailed(_) | Self::Silent | Self::Ahead => false,
        }
    }
}
