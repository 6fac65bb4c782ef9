//! An NFSv4.1 client with a future for each request.
//!
//! Against a Spiral server it can read and write asynchronously: the server acknowledges a request at once, and
//! brings the result by callback. Elsewhere, and with no back channel, the same calls use READ and WRITE. It
//! reconnects and sends again by itself, also across a server's restart. [`Client::set`] leads to Spiral's
//! pathless objects.
//!
//! ```no_run
//! use spiral_nfs_client::{Client, Options, Url};
//!
//! # async fn example() -> Result<(), spiral_nfs_client::Error> {
//! let url: Url = "nfs://10.0.0.1/vol0/film.mp4".parse()?;
//! let client = Client::connect(&url, Options::default().asynchronous(true)).await?;
//! let file = client.open(url.path()).await?;
//!
//! let mut first = file.read(0, 1 << 20);
//! first.acknowledged().await;
//! let second = file.read(1 << 29, 1 << 20);
//! println!("{} and {} bytes", first.await?.data.len(), second.await?.data.len());
//!
//! file.close().await?;
//! client.close().await;
//! # Ok(())
//! # }
//! ```
#![warn(missing_docs)]

mod attributes;
mod callbacks;
mod client;
mod compound;
mod connection;
mod error;
mod file;
mod objects;
mod request;
mod session;
mod transfer;
mod url;

pub use attributes::{Entry, Kind};
pub use client::{Client, Options};
pub use error::{Error, Status};
pub use file::{Data, File, Written};
pub use objects::{Object, Set};
pub use request::Request;
pub use spiral_nfs_proto::search::{Invalid, Query, SyntaxError, Tags, Value, quoted};
pub use url::Url;

type Result<T> = std::result::Result<T, Error>;
