//! What the fronts for HTTP and S3 share: a request's head, a response, and the files of an export with their tags, ranges
//! and conditions.
//!
//! Nothing here owns a socket, or calls a front.

pub mod allowance;
pub mod attributes;
pub mod chunks;
pub mod conditions;
pub mod content;
pub mod directory;
pub mod etag;
pub mod files;
#[doc(hidden)]
pub mod fuzz;
pub mod headers;
pub mod incoming;
pub mod media_types;
pub mod networks;
pub mod places;
mod ranges;
pub mod request;
pub mod response;
pub mod secrets;
pub mod shared_files;
pub mod site;
pub mod target;
pub mod writing;

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot serve {0}: {1}")]
    Export(PathBuf, io::Error),
    #[error("cannot use {0}: {1}")]
    Secrets(PathBuf, String),
}
