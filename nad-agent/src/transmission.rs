//! NBD's transmission phase: many requests in flight, answered as they finish.

use std::io;
use std::sync::{Arc, Mutex};

use bytes::Buf;
use nbd_proto::transmission::{Command, Errno, MAX_PAYLOAD_BYTES, Reply, Request};
use spiral_sys::lock;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::blocking::block_on;
use crate::duplex::Duplex;
use crate::host::Handle;

/// Buffers of one connection's requests. Reading stops while they are all in use.
const MAX_IN_FLIGHT_BYTES: usize = 2 * MAX_PAYLOAD_BYTES as usize;
/// Each request counts for at least this, which allows 128 at once.
const MIN_REQUEST_BYTES: u32 = 512 << 10;

/// Shorter replies are gathered into one write.
const WRITE_BYTES: usize = 64 << 10;
/// What a connection keeps of its buffers, whose pages would otherwise be faulted in for each request.
const MAX_SPARE_BUFFERS: usize = 32;
const MAX_SPARE_BYTES: usize = 1 << 20;

/// A reply, its request's buffer, how much of that is data, and the room that it gives back once it is written.
type Answer = (Reply, Vec<u8>, usize, OwnedSemaphorePermit);
type Spare = Mutex<Vec<Vec<u8>>>;

pub async fn serve(stream: Box<dyn Duplex>, handle: Handle) -> io::Result<()> {
    let (reader, mut writer) = tokio::io::split(stream);
    let handle = Arc::new(handle);
    let spare = Spare::default();
    let (answers, answered) = mpsc::unbounded_channel();
    // The writer ends when the reader and every request have dropped their senders.
    let (disconnected, ()) = tokio::try_join!(
        read(reader, &handle, &spare, answers),
        write(&mut writer, &spare, answered)
    )?;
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
    spare: &Spare,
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
        let valid = request.validate(handle.disk().size());
        let reply_len = if valid.is_ok() { request.reply_len() } else { 0 };
        let len = u32::try_from(request.payload_len().max(reply_len)).map_err(io::Error::other)?;
        let permit = room
            .clone()
            .acquire_many_owned(len.max(MIN_REQUEST_BYTES))
            .await
            .map_err(io::Error::other)?;
        let mut buffer = lock(spare).pop().unwrap_or_default();
        let len = len as usize;
        // It never shrinks, or each short request would have it zeroed again.
        buffer.resize(len.max(buffer.len()), 0);
        reader.read_exact(&mut buffer[..request.payload_len()]).await?;

        let answers = answers.clone();
        let answer = move |result: Result<(), Errno>, buffer| {
            let data_len = if result.is_ok() { reply_len } else { 0 };
            // If the writer has failed, the connection is ending anyway.
            drop(answers.send((
                Reply { cookie: request.cookie, result },
                buffer,
                data_len,
                permit,
            )));
        };
        if valid.is_err()
            || request.command == Command::Read
                && handle.disk().read_cached(&mut buffer[..len], request.offset)
        {
            answer(valid, buffer);
        } else if matches!(request.command, Command::Heartbeat | Command::Offer)
            || handle.is_quick_write(&request)
        {
            answer(block_on(handle.execute(&request, &mut buffer[..len])), buffer);
        } else {
            let handle = handle.clone();
            tokio::task::spawn_blocking(move || {
                answer(block_on(handle.execute(&request, &mut buffer[..len])), buffer)
            });
            continue;
        }
        // The writer sends the bytes, and gives the buffer back, while they are in the processor's cache.
        if len >= WRITE_BYTES {
            tokio::task::yield_now().await;
        }
    }
}

async fn write(
    writer: impl AsyncWrite + Unpin,
    spare: &Spare,
    mut answered: mpsc::UnboundedReceiver<Answer>,
) -> io::Result<()> {
    let mut writer = BufWriter::with_capacity(WRITE_BYTES, writer);
    while let Some((reply, buffer, data_len, _room)) = answered.recv().await {
        writer.write_all_buf(&mut Buf::chain(&reply.encode()[..], &buffer[..data_len])).await?;
        if buffer.capacity() <= MAX_SPARE_BYTES && lock(spare).len() < MAX_SPARE_BUFFERS {
            lock(spare).push(buffer);
        }
        if answered.is_empty() {
            writer.flush().await?;
        }
    }
    Ok(())
}
