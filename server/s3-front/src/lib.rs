//! Amazon S3's API, with exports as buckets and paths as keys.

mod address;
mod body;
mod buckets;
mod call;
mod checksum;
mod copy;
mod declined;
mod delete;
mod description;
mod element;
mod error;
mod folders;
#[doc(hidden)]
pub mod fuzz;
mod get;
mod list;
mod multipart;
mod object;
mod parent;
mod properties;
mod put;
mod respond;
mod service;
mod signature;
mod snapshots;
mod store;
mod tagging;
mod walk;
mod writes;
mod xml;

pub use buckets::Buckets;
pub use respond::{preflight, refuse, respond};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the export {0} cannot be a bucket: {1}")]
    Bucket(String, String),
    #[error(transparent)]
    Core(#[from] spiral_http_core::Error),
}
