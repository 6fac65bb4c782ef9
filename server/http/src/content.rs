//! Reads a request's content off its connection, by its length or its chunks (RFC 9112, section 6).

use std::time::Duration;

use spiral_http_core::chunks::{Chunks, Event};
use spiral_http_core::incoming::{CUT_SHORT, Incoming, Reading};
use spiral_http_core::request::{Framing, Request};
use spiral_http_core::response::{Failure, Status};
use spiral_tp::Piece;

use crate::link::Link;

const CHUNKED_READ_BYTES: usize = 64 << 10;

pub struct Content<'a, L> {
    connection: &'a mut L,
    /// What has been read from the connection and is not used yet. The next request may be in it.
    input: &'a mut Vec<u8>,
    rest: Rest,
    /// Whether the client waits for `100 Continue`.
    is_waiting: bool,
    timeout: Duration,
    pub received_bytes: u64,
}

enum Rest {
    Bytes(u64),
    Chunks(Chunks),
}

impl<'a, L: Link> Content<'a, L> {
    /// A client that sends nothing for the `timeout` is given up.
    pub fn new(
        request: &Request,
        connection: &'a mut L,
        input: &'a mut Vec<u8>,
        timeout: Duration,
    ) -> Self {
        let rest = match request.framing {
            Framing::None => Rest::Bytes(0),
            Framing::Length(len) => Rest::Bytes(len),
            Framing::Chunked => Rest::Chunks(Chunks::default()),
        };
        Self {
            connection,
            input,
            rest,
            is_waiting: request.expects_continue(),
            timeout,
            received_bytes: 0,
        }
    }

    /// Whether all of it has been read. If not, only closing the connection keeps it from passing for the next request.
    pub fn is_read(&self) -> bool {
        matches!(self.rest, Rest::Bytes(0))
    }

    async fn read_some(&mut self, buffer: &mut [u8]) -> Result<usize, Failure> {
        // Some clients wait for it even before no content.
        if std::mem::take(&mut self.is_waiting) {
            let leave = [Piece::Literal("HTTP/1.1 100 Continue\r\n\r\n".into())];
            self.connection.send_knowing(&leave, None).await.map_err(|_| CUT_SHORT)?;
        }
        while let Rest::Chunks(_) = self.rest {
            if self.input.is_empty() {
                self.input.resize(CHUNKED_READ_BYTES, 0);
                let read = read_within(self.timeout, self.connection, self.input).await;
                self.input.truncate(read.unwrap_or(0));
                read?;
            }
            if let len @ 1.. = self.decode_chunks(buffer)? {
                return Ok(len);
            }
        }
        let Rest::Bytes(left @ 1..) = self.rest else { return Ok(0) };
        let room = buffer.len().min(left.try_into().unwrap_or(usize::MAX));
        let len = match room.min(self.input.len()) {
            0 => read_within(self.timeout, self.connection, &mut buffer[..room]).await?,
            len => {
                buffer[..len].copy_from_slice(&self.input[..len]);
                self.input.drain(..len);
                len
            }
        };
        self.rest = Rest::Bytes(left - len as u64);
        Ok(len)
    }

    /// Moves data from the input to `buffer`, and returns how much.
    fn decode_chunks(&mut self, buffer: &mut [u8]) -> Result<usize, Failure> {
        let offered = self.input.len().min(buffer.len());
        let mut left = &self.input[..offered];
        let mut filled = 0;
        while let Rest::Chunks(chunks) = &mut self.rest
            && let Some(event) = chunks.next(&mut left)?
        {
            match event {
                Event::Data(data) => {
                    buffer[filled..][..data.len()].copy_from_slice(data);
                    filled += data.len();
                }
                Event::Trailer(line) if line.is_empty() => self.rest = Rest::Bytes(0),
                Event::Chunk { .. } | Event::Trailer(_) => {}
            }
        }
        let used = offered - left.len();
        self.input.drain(..used);
        Ok(filled)
    }
}

impl<L: Link> Incoming for Content<'_, L> {
    fn read<'a>(&'a mut self, buffer: &'a mut [u8]) -> Reading<'a> {
        Box::pin(async move {
            self.read_some(buffer).await.inspect(|len| self.received_bytes += *len as u64)
        })
    }

    fn left(&self) -> Option<u64> {
        if let Rest::Bytes(left) = self.rest { Some(left) } else { None }
    }
}

async fn read_within(
    timeout: Duration,
    connection: &mut impl Link,
    buffer: &mut [u8],
) -> Result<usize, Failure> {
    match tokio::time::timeout(timeout, connection.read(buffer)).await {
        Ok(Ok(len @ 1..)) => Ok(len),
        Ok(_) => Err(CUT_SHORT),
        Err(_) => Err((Status::REQUEST_TIMEOUT, "The content did not arrive in time.")),
    }
}
