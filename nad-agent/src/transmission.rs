//! NBD's transmission phase: many requests in flight, answered as they finish.

use std::io;
use std::sync::Arc;

use nbd_proto::transmission::{Command, Errno, MAX_PAYLOAD_BYTES, Reply, Request};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::export::Handle;
use crate::negotiate::Duplex;

/// Buffers of one connection's requests. Reading stops while they are all in use.
const MAX_IN_FLIGHT_BYTES: usize = 2 * MAX_PAYLOAD_BYTES as usize;
/// Each request counts for at least this, which allows 128 at once.
const MIN_REQUEST_BYTES: u32 = 512 << 10;

/// A reply, its data, and the room that it gives back once it is written.
type Answer = (Reply, Vec<u8>, OwnedSemaphorePermit);

pub async fn serve(stream: Box<dyn Duplex>, handle: Handle) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let handle = Arc::new(handle);
    let (answers, answered) = mpsc::unbounded_channel();
    // The writer ends when the reader and every request have dropped their senders.
    let (disconnected, ()) =
        tokio::try_join!(read(reader, &handle, answers), write(&mut writer, answered))?;
    if disconnected {
        handle.release()?;
    }
    // The peer need not wait for this.
    drop(writer.shutdown().await);
    Ok(())
}

/// Returns whether the peer said goodbye.
async fn read(
    reader: impl AsyncRead + Unpin,
    handle: &Arc<Handle>,
    answers: mpsc::UnboundedSender<Answer>,
) -> io::Result<bool> {
    let mut reader = BufReader::new(reader);
    let room = Arc::new(Semaphore::new(MAX_IN_FLIGHT_BYTES));
    loop {
        let mut header = [0; Request::LEN];
        match reader.read_exact(&mut header).await {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => return Ok(false),
            result => result?,
        };
        let request = Request::decode(&header)?;
        if request.command == Command::Disconnect {
            return Ok(true);
        }
        let valid = request.validate(handle.disk().size);
        let len = if request.command == Command::Write
            || request.command == Command::Read && valid.is_ok()
        {
            request.len
        } else {
            0
        };
        let permit = room
            .clone()
            .acquire_many_owned(len.max(MIN_REQUEST_BYTES))
            .await
            .map_err(io::Error::other)?;
        let mut buffer = vec![0; len as usize];
        reader.read_exact(&mut buffer[..request.payload_len()]).await?;

        let answers = answers.clone();
        let answer = move |result: Result<(), Errno>, buffer| {
            let data = if result.is_ok() && request.command == Command::Read {
                buffer
            } else {
                Vec::new()
            };
            // If the writer has failed, the connection is ending anyway.
            drop(answers.send((Reply { cookie: request.cookie, result }, data, permit)));
        };
        if valid.is_err()
            || request.command == Command::Read
                && handle.disk().read_cached(&mut buffer, request.offset)
        {
            answer(valid, buffer);
        } else {
            let handle = handle.clone();
            tokio::task::spawn_blocking(move || {
                answer(handle.execute(&request, &mut buffer), buffer)
            });
        }
    }
}

async fn write(
    writer: impl AsyncWrite + Unpin,
    mut answered: mpsc::UnboundedReceiver<Answer>,
) -> io::Result<()> {
    let mut writer = BufWriter::with_capacity(64 << 10, writer);
    while let Some((reply, data, _room)) = answered.recv().await {
        writer.write_all(&reply.encode()).await?;
        writer.write_all(&data).await?;
        if answered.is_empty() {
            writer.flush().await?;
        }
    }
    Ok(())
}
