//! Changes to an export's files, as both fronts make them. All here may block.
//!
//! - A file is written as a [draft](Draft) with no name, synced, and only then linked or renamed into place. So it appears
//!   whole or not at all, and a reader of the old one keeps that.
//! - No link is followed, so nothing outside the export is changed.
//! - A [change](Change) holds a lock that all of this server's processes heed, from its conditions to its last step.
//! - Its directory is synced before the client hears of it.

mod change;
mod draft;
mod root;

use std::io;

use rustix::io::Errno;
use spiral_daemon::logging::RateLimit;
use tracing::warn;

pub use self::change::{Change, Destination, Unsynced};
pub use self::draft::{Draft, require_room};
pub use self::root::Root;
use crate::files::NOT_FOUND;
use crate::response::{Failure, Status};

pub const FULL: Failure = (Status::INSUFFICIENT_STORAGE, "The volume is full.");
pub const IN_THE_WAY: Failure = (
    Status::CONFLICT,
    "A file and a directory cannot have one name, and no link is followed to write.",
);
pub const NAME_TOO_LONG: Failure = (Status::BAD_REQUEST, "A name in the path is over 255 bytes.");
pub const UNMET: Failure =
    (Status::PRECONDITION_FAILED, "The file does not meet the request's conditions.");

/// What a client is told of a call that has failed.
pub fn failure(error: impl Into<io::Error>) -> Failure {
    let error = error.into();
    match Errno::from_io_error(&error) {
        Some(Errno::NOSPC | Errno::DQUOT) => FULL,
        Some(Errno::NOTDIR | Errno::ISDIR | Errno::LOOP | Errno::NOTEMPTY) => IN_THE_WAY,
        Some(Errno::NAMETOOLONG) => NAME_TOO_LONG,
        Some(Errno::NOENT) => NOT_FOUND,
        Some(Errno::FBIG) => {
            (Status::CONTENT_TOO_LARGE, "The file system takes no file of this size.")
        }
        Some(Errno::ACCESS | Errno::PERM) => {
            (Status::FORBIDDEN, "The server's user may not write here.")
        }
        Some(Errno::ROFS) => (
            Status::FORBIDDEN,
            "This is read-only for the server, by its mount or by the server's unit.",
        ),
        Some(Errno::XDEV) => {
            (Status::FORBIDDEN, "This lies on another file system, which is no volume.")
        }
        Some(Errno::OPNOTSUPP) => (
            Status::NOT_IMPLEMENTED,
            "This file system lacks unnamed files or extended attributes.",
        ),
        Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) => {
            (Status::UNAVAILABLE, "The server is busy.")
        }
        _ => {
            static LOG: RateLimit = RateLimit::new();
            LOG.run(|| warn!("cannot write: {error}"));
            (Status::INTERNAL_ERROR, "The file system failed.")
        }
    }
}
