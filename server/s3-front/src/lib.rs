//! The reading half of Amazon S3's API, with exports as buckets and paths as keys.

mod address;
mod buckets;
mod call;
mod checksum;
mod declined;
mod description;
mod error;
mod folders;
mod get;
mod list;
mod object;
mod properties;
mod respond;
mod service;
mod signature;
mod snapshots;
mod walk;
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
