//! `tp_read`: sends file ranges to a TCP client straight from the disk nodes.
//!
//! Wrap each accepted socket in a [`Connection`], and give it replies as lists of [`Piece`]s. For a
//! large range on an attached volume it writes placeholders, which the nodes replace with the file's
//! bytes. Everything else, and everything while no redirector runs, is sent by the server itself.
//!
//! ```no_run
//! use std::{fs::File, sync::Arc, time::Duration};
//!
//! use spiral_tp::{Client, Connection, Piece};
//!
//! # async fn example() -> std::io::Result<()> {
//! let client = Client::start("/run/spiral/redirector/control.sock", &[9000]).await?;
//! let listener = tokio::net::TcpListener::bind("0.0.0.0:9000").await?;
//! let (stream, _) = listener.accept().await?;
//!
//! let file = Arc::new(File::open("/srv/vol0/film.mp4")?);
//! let len = file.metadata()?.len();
//! let mut connection = Connection::new(stream, Some(client.clone()), Duration::from_secs(60));
//! connection.send(&[Piece::Literal(format!("{len}\n").into()), Piece::File { file, offset: 0, len }]).await?;
//! connection.close().await;
//! # Ok(())
//! # }
//! ```
//!
//! `examples/one_file.rs` is a whole server.
//!
//! A protocol with many requests in flight reads through the connection's [`Peer`], takes a [`Snapshot`]
//! for each request at once, and gives the replies to [`Connection::send_parts`] as they get ready. For
//! UDP there is [`Client::send_datagram`], and for TLS a [`TlsAcceptor`] makes a connection into a [`TlsConnection`].
#![warn(missing_docs)]

mod client;
mod connection;
mod datagram;
mod link;
mod ordinary;
mod parts;
mod placeholders;
mod policy;
mod snapshot;
mod socket;
mod tls;

pub use client::{Client, status};
pub use connection::{Connection, Piece, Sent};
pub use datagram::Datagram;
pub use nbd_proto::reason::Reason;
pub use policy::Policy;
pub use snapshot::{Part, Peer, Snapshot};
pub use tls::{BadCertificate, TlsAcceptor, TlsConnection};
