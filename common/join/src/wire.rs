//! The two messages of a join. Each is one line of JSON, inside TLS 1.3.

use std::io;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};

/// It names the protocol and its version in TLS's ALPN.
pub const PROTOCOL: &[u8] = b"spiral-join/1";
pub const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_MESSAGE_BYTES: u64 = 64 << 10;

#[derive(Deserialize, Serialize)]
pub struct Application {
    /// In hexadecimal.
    pub secret: String,
    /// PKCS #10, in PEM. Only its key is used.
    pub signing_request: String,
    /// The agent's port, and the names of its disks.
    pub port: u16,
    pub disks: Vec<String>,
}

#[derive(Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Answer {
    /// The certificates are in PEM. The server will dial the node at `address`.
    Accepted {
        address: String,
        certificate: String,
        authority: String,
    },
    Refused(String),
}

pub async fn send(
    stream: &mut (impl AsyncWrite + Unpin),
    message: &impl Serialize,
) -> io::Result<()> {
    stream.write_all((serde_json::to_string(message)? + "\n").as_bytes()).await?;
    stream.flush().await
}

pub async fn receive<T: DeserializeOwned>(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<T> {
    let mut line = String::new();
    BufReader::new(stream.take(MAX_MESSAGE_BYTES)).read_line(&mut line).await?;
    Ok(serde_json::from_str(&line)?)
}
