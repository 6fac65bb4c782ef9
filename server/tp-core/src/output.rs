//! How the sender writes one file's bytes to one socket.

use std::io;
use std::ops::Range;

use nbd_proto::control::Run;
use nbd_proto::record::Sealing;
use spiral_offsets::FileOffset;

use crate::{Cause, Socket};

pub(crate) type LinkOf<O> = <<O as Output>::Socket as Socket>::Link;

pub trait Output {
    type Socket: Socket;

    fn socket(&self) -> &Self::Socket;

    /// How many bytes of the stream wait to be written to the socket.
    fn gathered(&self) -> u64;

    /// Comes before the runs of a window are placed or written.
    ///
    /// Over TLS it makes sure that one key will cover them all. If any is placeholders, it also ends the current
    /// record, and returns what the nodes need to make the next ones.
    fn prepare(&mut self, _runs: &[Run]) -> io::Result<Option<Sealing>> {
        Ok(None)
    }

    /// Comes before the placeholders for `len` bytes of the file. It writes all that is gathered, and returns how
    /// many placeholders stand for those bytes. Over TLS it passes over the numbers of their records.
    async fn begin_placeholders(&mut self, len: u32) -> io::Result<u32>;

    /// Makes one attempt to write up to `count` placeholders, and returns how many it wrote. If that is none, it
    /// has waited for room, or for the session's end.
    async fn write_placeholders(&mut self, count: u32) -> io::Result<u32>;

    /// Writes or gathers the file's own bytes, and returns how many. Only a shared socket may take fewer than all.
    async fn write_ordinary(&mut self, range: Range<FileOffset>, cause: Cause) -> io::Result<u64>;
}
