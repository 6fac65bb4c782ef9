//! Pathless objects: files on the volumes that are found through a catalog of their tags. All of it may block.
//!
//! The catalog decides what exists. An object's row is committed before its file is made, and outlasts the file as
//! trash, so no crash leaves a file that the catalog does not know. An object that has no file yet is empty.

mod access;
mod backup;
mod catalog;
mod change;
mod check;
mod data;
mod item;
mod reserve;
mod row;
mod search;
mod store;
mod volumes;

use std::io;
use std::path::PathBuf;

pub use access::{Caller, EXECUTE, READ, WRITE};
pub use change::{Changes, New};
pub use check::Audit;
pub use item::Item;
pub use row::Row;
use spiral_nfs_proto::search::Invalid;
pub use store::Store;

/// The store's folder on each volume. The file servers hide this name everywhere, so that no path leads there.
pub const FOLDER: &str = ".spiral-objects";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no such object or set")]
    Missing,
    #[error("several objects have this name")]
    Ambiguous,
    #[error("the object or set has been removed")]
    Stale,
    #[error("the rules or the mode forbid it")]
    Denied,
    #[error("that takes the owner, root, or a privileged port")]
    NotPermitted,
    #[error("the rule for this client is read-only")]
    ReadOnly,
    #[error("a set has this name already")]
    Exists,
    #[error("the set is not empty")]
    NotEmpty,
    #[error("it is an object, and not a set")]
    NotASet,
    #[error("it is a set, and not an object")]
    IsASet,
    #[error("a set's name is one part of a path, and never changes")]
    SetName,
    #[error(
        "objects lie in sets, which nest at most 32 deep, and a finished object stays finished"
    )]
    Misplaced,
    #[error("another request has changed it meanwhile")]
    Changed,
    #[error(transparent)]
    Invalid(#[from] Invalid),
    #[error("a volume of the object store is not attached, or not in objects.volumes")]
    Unavailable,
    #[error("the caller's groups cannot be looked up")]
    Groups,
    #[error("objects.volumes is empty; list the mount points that objects may use")]
    NoVolumes,
    #[error("objects.group names {0:?}, and there is no such group")]
    NoGroup(String),
    #[error("{0} is damaged, of a later release, or of another store")]
    Foreign(PathBuf),
    #[error("the file {0} is missing; run `spiral object check`")]
    Lost(PathBuf),
    #[error("the object store failed: {0}")]
    Io(#[from] io::Error),
    #[error("the catalog failed: {0}")]
    Catalog(#[from] rusqlite::Error),
}

impl Error {
    pub fn is_for_want_of_space(&self) -> bool {
        matches!(self, Self::Catalog(error) if error.sqlite_error_code() == Some(rusqlite::ErrorCode::DiskFull))
    }
}

type Result<T> = std::result::Result<T, Error>;

/// Returns the time in nanoseconds since 1970.
fn now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_nanos().try_into().unwrap_or(i64::MAX))
}

/// Positive, so that SQLite and file names can hold it.
fn random() -> io::Result<i64> {
    Ok(((spiral_sys::random_u128()? >> 65) as u64).cast_signed().max(1))
}
