//! A server that sends one file to whoever connects, third-party wherever that is safe.
//!
//! ```sh
//! cargo run --example one_file -- /srv/vol0/film.mp4 9000 /run/spiral/redirector/control.sock
//! nc SERVER 9000 > film.mp4
//! ```
#![allow(clippy::print_stdout, clippy::print_stderr, reason = "an example should be short")]

use std::error::Error;
use std::fs::File;
use std::sync::Arc;
use std::time::Duration;

use spiral_tp::{Client, Connection, Piece};
use tokio::net::TcpListener;

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let [_, path, port, control_socket] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: one_file FILE PORT CONTROL_SOCKET".into());
    };
    let file = Arc::new(File::open(path)?);
    let port = port.parse()?;
    // The port is registered before it is opened, so that the redirector sees every handshake.
    let client = Client::start(control_socket, &[port]).await?;
    let listener = TcpListener::bind(("0.0.0.0", port)).await?;
    loop {
        let (stream, peer) = listener.accept().await?;
        let reply = [Piece::File { file: file.clone(), offset: 0, len: file.metadata()?.len() }];
        let mut connection = Connection::new(stream, Some(client.clone()), Duration::from_secs(60));
        tokio::spawn(async move {
            match connection.send(&reply).await {
                Ok(()) => println!("{peer}: {:?}", connection.sent()),
                Err(error) => eprintln!("{peer}: {error}"),
            }
            connection.close().await;
        });
    }
}
