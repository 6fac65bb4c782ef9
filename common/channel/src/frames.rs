//! Batching for both ends of a tunnel.

use std::io;
use std::pin::pin;
use std::sync::Mutex;
use std::task::Poll;
use std::time::Duration;

use bytes::BytesMut;
use spiral_sys::lock;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::Notify;

/// Past this backlog packets are dropped, as by a full link.
const CONGESTED_BYTES: usize = 8 << 20;
/// Past this, the peer is not reading and the tunnel ends.
const MAX_BACKLOG_BYTES: usize = 64 << 20;
const MAX_BATCH_BYTES: usize = 4 << 20;
const READ_BYTES: usize = 16 << 10;

/// Frames that wait for the connection. All that are pushed before the task yields go in one write.
#[derive(Default)]
pub struct Outbox {
    frames: Mutex<Vec<u8>>,
    filled: Notify,
    overflowed: Notify,
}

impl Outbox {
    pub fn push(&self, encode: impl FnOnce(&mut Vec<u8>)) {
        let mut frames = lock(&self.frames);
        encode(&mut frames);
        if frames.len() > MAX_BACKLOG_BYTES { &self.overflowed } else { &self.filled }.notify_one();
    }

    /// The frame waits for the next one that is pushed, or for [`Self::hurry`].
    pub fn push_unhurried(&self, encode: impl FnOnce(&mut Vec<u8>)) {
        encode(&mut lock(&self.frames));
    }

    pub fn hurry(&self) {
        if !lock(&self.frames).is_empty() {
            self.push(|_| {});
        }
    }

    pub fn is_congested(&self) -> bool {
        lock(&self.frames).len() > CONGESTED_BYTES
    }

    /// Writes frames as they come, until that fails.
    pub async fn drain_into(&self, mut writer: impl AsyncWrite + Unpin) -> io::Result<()> {
        let write = async {
            let mut batch = Vec::new();
            loop {
                self.filled.notified().await;
                batch.clear();
                std::mem::swap(&mut batch, &mut lock(&self.frames));
                writer.write_all(&batch).await?;
                writer.flush().await?;
            }
        };
        tokio::select! {
            result = write => result,
            () = self.overflowed.notified() => Err(io::Error::other("the peer stopped reading")),
        }
    }
}

/// Waits up to `silence` for input, then appends all that has arrived.
pub async fn read_available(
    reader: &mut (impl AsyncRead + Unpin),
    input: &mut BytesMut,
    silence: Duration,
) -> io::Result<()> {
    input.reserve(READ_BYTES);
    match tokio::time::timeout(silence, reader.read_buf(input)).await {
        Err(_) => {
            return Err(io::Error::new(
                io::ErrorKind::TimedOut,
                format!("the peer was silent for {silence:?}"),
            ));
        }
        Ok(Ok(0)) => {
            return Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the peer closed the connection",
            ));
        }
        Ok(result) => result?,
    };
    while input.len() < MAX_BATCH_BYTES {
        input.reserve(READ_BYTES);
        let mut read = pin!(reader.read_buf(input));
        // An end or an error shows again on the next call.
        let Poll::Ready(Ok(1..)) =
            std::future::poll_fn(|context| Poll::Ready(read.as_mut().poll(context))).await
        else {
            break;
        };
    }
    Ok(())
}
