//! Which directories S3's clients see. All here may block.
//!
//! S3 has only keys, so a prefix with nothing under it does not exist. A directory with nothing to show is therefore an
//! object itself, whose key ends in a slash, and so is one that a client has stored as such. One that is only *implied*,
//! since it was made to hold an upload, exists just as long as there is something in it.

use std::os::fd::AsFd;

use spiral_http_core::attributes;
use spiral_http_core::directory::Directory;
use spiral_http_core::response::{Failure, Status};

use crate::description;

/// It comes with the file system, and is nobody's object.
const LOST_AND_FOUND: &str = "lost+found";

#[derive(PartialEq, Eq)]
enum Origin {
    Stored,
    Implied,
    /// NFS or a local program has made it.
    Foreign,
}

/// Whether its own key is an object's.
pub fn is_object(directory: &Directory<'_>) -> Result<bool, Failure> {
    match origin(directory)? {
        Origin::Stored => Ok(true),
        Origin::Implied => Ok(false),
        Origin::Foreign => Ok(!has_content(directory)?),
    }
}

/// Whether any key begins with its own.
pub fn is_prefix(directory: &Directory<'_>) -> Result<bool, Failure> {
    Ok(origin(directory)? != Origin::Implied || has_content(directory)?)
}

fn origin(directory: &Directory<'_>) -> Result<Origin, Failure> {
    let has = |name| attributes::get(directory.place().as_fd(), name).map(|value| value.is_some());
    Ok(if has(description::ATTRIBUTE)? {
        Origin::Stored
    } else if directory.path().ends_with(LOST_AND_FOUND) || has(attributes::IMPLIED)? {
        Origin::Implied
    } else {
        Origin::Foreign
    })
}

/// A name that is not UTF-8 does not count, since most listings leave it out.
fn has_content(directory: &Directory<'_>) -> Result<bool, Failure> {
    let found = directory.any(|name, _| {
        match directory.entry(name)?.filter(|_| str::from_utf8(name).is_ok()) {
            Some(entry) if entry.metadata.is_dir() => {
                is_prefix(&directory.child(name, entry.place))
            }
            entry => Ok(entry.is_some()),
        }
    });
    if matches!(found, Err((Status::FORBIDDEN | Status::NOT_FOUND, _))) { Ok(false) } else { found }
}
