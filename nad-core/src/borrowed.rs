//! A connection that this node has borrowed: what is yet to be written to its socket, and which pages that still has.
//!
//! TCP keeps what it was given until the client has it, and may send it again at any time. So it gets either a copy, or
//! pages that stay frozen until the kernel says that no queue has them. A slow client must not hold up a write to those
//! pages, so the loan is then given back, which empties the socket. The pin still has the old bytes, for the server's TCP.

use std::collections::VecDeque;
use std::io;
use std::ops::{Range, RangeInclusive};
use std::sync::Arc;
use std::task::Waker;

use nbd_proto::record::MAX_RECORD_BYTES;
use nbd_proto::tunnel::GivenBack;

use crate::export::Frozen;
use crate::host::Host;
use crate::payload::Payload;
use crate::pin::FillError;
use crate::versions::BLOCK_BYTES;

/// A whole number of TLS records is copied at a time, which stay in the processor's cache.
const COPY_BYTES: usize = 8 * MAX_RECORD_BYTES as usize;
/// More than the pins of three windows, if each block of those lay apart.
const MAX_QUEUED_PIECES: usize = 16_384;

/// The node's socket for one connection. Its calls never wait, and fail with `WouldBlock` while it is full.
pub trait Outlet<H: Host> {
    /// Returns how many of the bytes it has copied. `has_more` lets the last of them wait for the next.
    fn write(&mut self, bytes: &[u8], has_more: bool) -> io::Result<usize>;
    /// The same without a copy, for a range of a disk. It returns `None` if that cannot be done now.
    fn write_pages(
        &mut self,
        disk: &H::Disk,
        range: Range<u64>,
        has_more: bool,
    ) -> io::Result<Option<PagesWritten>>;
    /// The numbers of some writes whose pages are in no queue any more. They wrap.
    fn take_freed(&mut self) -> Option<RangeInclusive<u32>>;
    /// Ends the connection without a packet, and drops all that is queued.
    fn abort(&mut self);
}

/// A write without a copy.
pub struct PagesWritten {
    pub number: u32,
    pub len: usize,
}

/// It must not be dropped until it [has no pages](Self::has_pages).
pub struct Borrowed<H: Host> {
    /// Each is one literal, or a part of one pin.
    queue: VecDeque<Arc<Payload<H>>>,
    /// How much of the first is written.
    done: usize,
    /// The bytes that follow those, if they were copied and did not fit the socket.
    copied: Vec<u8>,
    is_reading: bool,
    /// The pages that the kernel has, by the numbers of their writes.
    pages: Vec<(u32, Frozen<H>)>,
    /// It is woken by a write that waits for them.
    waker: Waker,
    /// How many bytes the socket has been given.
    written_bytes: u64,
}

/// Why [`Borrowed::send`] has stopped.
pub enum Pause<H: Host> {
    /// It goes on when there is more to send, room on the socket, or an answer from the disk.
    Waiting,
    /// Read this part of the payload from the disk, and [supply](Borrowed::supply) it.
    Cold(Arc<Payload<H>>, Range<usize>),
    /// [Abort](Borrowed::abort) the connection, and tell the redirector why.
    Failed(GivenBack),
}

impl<H: Host> Borrowed<H> {
    /// Whoever the `waker` wakes must call [`Self::send`].
    pub fn new(waker: Waker) -> Self {
        Self {
            queue: VecDeque::new(),
            done: 0,
            copied: Vec::new(),
            is_reading: false,
            pages: Vec::new(),
            waker,
            written_bytes: 0,
        }
    }

    /// Takes more to send, which is `None` if a pin of it is missing.
    pub fn append(&mut self, payloads: Option<Vec<Payload<H>>>) -> Result<(), GivenBack> {
        let payloads = payloads.ok_or(GivenBack::PinLost)?;
        if self.queue.len() + payloads.len() > MAX_QUEUED_PIECES {
            return Err(GivenBack::Busy);
        }
        self.queue.extend(payloads.into_iter().filter(|payload| payload.size() > 0).map(Arc::new));
        Ok(())
    }

    /// Writes as much as the socket takes. `buffer` is only room to work in.
    pub fn send(&mut self, socket: &mut impl Outlet<H>, buffer: &mut Vec<u8>) -> Pause<H> {
        self.thaw_freed(socket);
        if self.pages.iter().any(|(_, frozen)| frozen.is_awaited()) {
            return Pause::Failed(GivenBack::Overwritten);
        }
        while let Some(payload) = self.queue.front().filter(|_| !self.is_reading).cloned() {
            match self.write_some(&payload, socket, buffer) {
                Ok(len) => {
                    self.done += len;
                    self.written_bytes += len as u64;
                }
                Err(pause) => return pause,
            }
            if self.done == payload.size() {
                self.queue.pop_front();
                self.done = 0;
            }
        }
        Pause::Waiting
    }

    /// Takes what [`Pause::Cold`] has asked for.
    pub fn supply(&mut self, read: Result<Vec<u8>, FillError>) -> Result<(), GivenBack> {
        if std::mem::take(&mut self.is_reading) {
            self.copied = read.map_err(|_| GivenBack::PinLost)?;
        }
        Ok(())
    }

    /// Stops for good. Some pages may yet be in a card's queue, so [`Self::thaw_freed`] must still be called.
    pub fn abort(&mut self, socket: &mut impl Outlet<H>) {
        socket.abort();
        self.queue.clear();
        self.copied = Vec::new();
        self.is_reading = false;
        self.thaw_freed(socket);
    }

    /// Thaws the pages that the kernel is done with.
    pub fn thaw_freed(&mut self, socket: &mut impl Outlet<H>) {
        while self.has_pages()
            && let Some(freed) = socket.take_freed()
        {
            let count = freed.end().wrapping_sub(*freed.start());
            self.pages.retain(|(number, _)| number.wrapping_sub(*freed.start()) > count);
        }
    }

    pub fn has_pages(&self) -> bool {
        !self.pages.is_empty()
    }

    pub fn has_written_all(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn written_bytes(&self) -> u64 {
        self.written_bytes
    }

    /// Returns how many of the payload's next bytes it has written.
    fn write_some(
        &mut self,
        payload: &Arc<Payload<H>>,
        socket: &mut impl Outlet<H>,
        buffer: &mut Vec<u8>,
    ) -> Result<usize, Pause<H>> {
        if !self.copied.is_empty() {
            let len =
                socket.write(&self.copied, self.has_more(self.copied.len())).map_err(pause_at)?;
            self.copied = self.copied[len..].to_vec();
            return Ok(len);
        }
        if let Some(len) = self.write_pages(payload, socket).map_err(pause_at)? {
            return Ok(len);
        }
        let len = COPY_BYTES.min(payload.size() - self.done);
        buffer.resize(COPY_BYTES, 0);
        let bytes = &mut buffer[..len];
        match payload.fill_from_cache(self.done, bytes) {
            Ok(()) => {}
            Err(FillError::Cold) => {
                self.is_reading = true;
                return Err(Pause::Cold(payload.clone(), self.done..self.done + len));
            }
            Err(_) => return Err(Pause::Failed(GivenBack::PinLost)),
        }
        let written = socket.write(bytes, self.has_more(len));
        // Sealing them again would cost more than keeping them.
        self.copied = bytes[*written.as_ref().unwrap_or(&0)..].to_vec();
        written.map_err(pause_at)
    }

    /// Writes up to the end of a folio. The start of a block is left to be copied, since a file that grows writes that block again.
    fn write_pages(
        &mut self,
        payload: &Payload<H>,
        socket: &mut impl Outlet<H>,
    ) -> io::Result<Option<usize>> {
        let Some(frozen) = payload.freeze_to_folio_end(self.done, BLOCK_BYTES, &self.waker) else {
            return Ok(None);
        };
        let range = frozen.range();
        let has_more = self.has_more(crate::index(range.end - range.start));
        let Some(PagesWritten { number, len }) =
            socket.write_pages(frozen.disk(), range, has_more)?
        else {
            return Ok(None);
        };
        self.pages.push((number, frozen));
        Ok(Some(len))
    }

    /// Whether anything is queued behind the next `len` bytes.
    fn has_more(&self, len: usize) -> bool {
        self.queue.len() > 1
            || self.queue.front().is_some_and(|first| self.done + len < first.size())
    }
}

fn pause_at<H: Host>(error: io::Error) -> Pause<H> {
    match error.kind() {
        io::ErrorKind::WouldBlock => Pause::Waiting,
        _ => Pause::Failed(GivenBack::SocketFailed),
    }
}
