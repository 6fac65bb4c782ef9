//! Reads and writes plaintext on a TLS connection.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Buf;
use nbd_proto::record::{self, MAX_PLAINTEXT_BYTES};
use rustls::ServerConfig;
use spiral_offsets::FileOffset;
use spiral_tls::{Input, Library, Records};
use spiral_tp_core::{Cause, mark};

use super::outgoing::Outgoing;
use crate::connection::file_range;
use crate::ordinary::{COPY_BYTES, PREFETCH_BYTES, append, bring_in, steps};
use crate::{Connection, Piece, Sent};

const READ_BYTES: usize = 4096;
/// The most that is read at once for a caller with more room than that.
const MAX_READ_BYTES: usize = 64 << 10;
/// What the peer may have sent ahead before a key update behind it has to wait for the reply's end.
const MAX_UNREAD_BYTES: usize = 64 << 10;

/// As a [`Connection`], for the plaintext. With TLS 1.3, the nodes seal the ranges that they send.
pub struct TlsConnection {
    pub(super) wire: Connection,
    pub(super) layer: Layer,
    pub(super) sent: Sent,
    input: Input,
    /// Less than a record, which waits for what follows.
    unsealed: Vec<u8>,
}

pub(super) enum Layer {
    /// During the handshake, and for TLS 1.2.
    Library(Box<Library>),
    Own(Box<Records>),
    /// Nothing may follow the alert that is gathered.
    Failed,
}

impl TlsConnection {
    pub(super) async fn accept(
        wire: Connection,
        config: Arc<ServerConfig>,
        records_per_key: u32,
    ) -> io::Result<Self> {
        let layer = Layer::Library(Library::new(config)?.into());
        let mut this = Self {
            wire,
            layer,
            sent: Default::default(),
            input: Default::default(),
            unsealed: Default::default(),
        };
        while matches!(&this.layer, Layer::Library(library) if library.is_handshaking()) {
            if !this.receive().await? {
                return Err(io::Error::new(
                    io::ErrorKind::UnexpectedEof,
                    "the client left during the handshake",
                ));
            }
            let opened = this.open();
            opened.and(this.wire.flush(false).await)?;
        }
        this.layer = match this.layer {
            Layer::Library(library) if library.is_tls_1_3() => {
                Layer::Own(library.into_records(records_per_key)?.into())
            }
            other => other,
        };
        Ok(this)
    }

    /// Reads from the peer; 0 is the end of its stream, with or without `close_notify`. It is safe to cancel.
    pub async fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.open()?;
        while self.input.opened.is_empty() {
            let has_more = match buffer.len() {
                ..=READ_BYTES => self.receive().await?,
                len => self.receive_through(&mut buffer[..len.min(MAX_READ_BYTES)]).await?,
            };
            if !has_more {
                break;
            }
            self.open()?;
        }
        let len = buffer.len().min(self.input.opened.len());
        self.input.opened.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }

    /// As [`Connection::send`].
    pub async fn send(&mut self, pieces: &[Piece]) -> io::Result<()> {
        self.send_knowing(pieces, None).await
    }

    /// As [`Connection::send_knowing`].
    pub async fn send_knowing(
        &mut self,
        pieces: &[Piece],
        metadata: Option<&Metadata>,
    ) -> io::Result<()> {
        self.sent = Sent::default();
        self.wire.begin()?;
        for piece in pieces {
            match piece {
                Piece::Literal(bytes) => {
                    for part in bytes.chunks(COPY_BYTES) {
                        self.make_room(record::count(
                            part.len().try_into().map_err(io::Error::other)?,
                        ))?;
                        self.unsealed.extend_from_slice(part);
                        self.seal_full_records(part.len() as u64).await?;
                    }
                }
                Piece::File { file, offset, len } => {
                    self.send_file(file, metadata, file_range(*offset, *len)?).await?
                }
            }
        }
        self.end_record()?;
        self.wire.finish().await
    }

    /// The plaintext that the latest [`send`](Self::send) wrote, also if it failed.
    pub fn sent(&self) -> Sent {
        self.sent
    }

    /// As [`Connection::retract`].
    pub fn retract(&mut self) -> bool {
        // A record that is sealed has used up its number.
        let is_unsealed = self.sent.bytes == self.unsealed.len() as u64
            && !self.wire.socket.mark.owes_placeholders();
        if is_unsealed {
            self.unsealed.clear();
            self.wire.unfinished = false;
        }
        is_unsealed
    }

    /// As [`Connection::close`]. The peer gets `close_notify` only if every reply was sent whole.
    pub async fn close(mut self) {
        let out = &mut self.wire.gathered;
        match &mut self.layer {
            _ if self.wire.unfinished => out.clear(),
            Layer::Library(library) => drop(library.close(&mut self.input, out)),
            Layer::Own(records) => records.close(out),
            Layer::Failed => {}
        }
        // An error means that the connection is over already.
        if mark::recover(&self.wire.socket).await.is_ok() && self.wire.flush(true).await.is_ok() {
            self.wire.close().await;
        }
    }

    async fn send_file(
        &mut self,
        file: &Arc<File>,
        metadata: Option<&Metadata>,
        range: Range<u64>,
    ) -> io::Result<()> {
        let download = self.wire.socket.note_part(file, metadata, &range);
        let mut windows = std::mem::take(&mut self.wire.windows);
        let mut outgoing = Outgoing::new(self, file, metadata, range.end - range.start, download);
        let outcome =
            spiral_tp_core::send_range(&mut outgoing, &mut windows, FileOffset::range(range)).await;
        self.wire.windows = windows;
        outcome.map(|()| self.wire.socket.prefetch(file, download))
    }

    /// Looks for a key update from the peer, and [makes room](Records::make_room).
    pub(super) fn make_room(&mut self, count: u32) -> io::Result<()> {
        if !matches!(self.layer, Layer::Own(_)) {
            return Ok(());
        }
        if !self.input.ended && self.input.opened.len() < MAX_UNREAD_BYTES {
            let mut buffer = [0; READ_BYTES];
            match self.wire.socket.stream.try_read(&mut buffer) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
                len => self.input.sealed.extend_from_slice(&buffer[..len?]),
            }
            self.open()?;
        }
        self.layer.records()?.make_room(count, &mut self.wire.gathered)
    }

    /// The bytes are read once and sealed once, so a resend cannot differ.
    pub(super) async fn send_ordinary(
        &mut self,
        file: &Arc<File>,
        range: Range<u64>,
        cause: Cause,
    ) -> io::Result<()> {
        self.sent.note(cause.reason);
        for step in steps(range.clone(), PREFETCH_BYTES) {
            if step.end - step.start > COPY_BYTES as u64 {
                bring_in(file, &step).await?;
            }
            for part in steps(step, COPY_BYTES) {
                append(file, part.clone(), &mut self.unsealed).await?;
                self.wire.count(cause, &part, &range);
                self.seal_full_records(part.end - part.start).await?;
            }
        }
        Ok(())
    }

    /// Seals what waits, so that the next byte begins a record.
    pub(super) fn end_record(&mut self) -> io::Result<()> {
        self.seal(self.unsealed.len())?;
        self.unsealed = Vec::new();
        Ok(())
    }

    async fn seal_full_records(&mut self, added: u64) -> io::Result<()> {
        self.sent.bytes += added;
        let len = self.unsealed.len();
        self.seal(len - len % MAX_PLAINTEXT_BYTES as usize)?;
        self.wire.limit_gathered().await
    }

    fn seal(&mut self, len: usize) -> io::Result<()> {
        let plaintext = &self.unsealed[..len];
        let out = &mut self.wire.gathered;
        match &mut self.layer {
            _ if len == 0 => {}
            Layer::Library(library) => library.seal(&mut self.input, plaintext, out)?,
            Layer::Own(records) => records.seal(plaintext, out),
            Layer::Failed => return Err(failed()),
        }
        self.unsealed.drain(..len);
        Ok(())
    }

    /// Returns whether anything came.
    async fn receive(&mut self) -> io::Result<bool> {
        self.receive_through(&mut [0; READ_BYTES]).await
    }

    async fn receive_through(&mut self, buffer: &mut [u8]) -> io::Result<bool> {
        if self.input.ended {
            return Ok(false);
        }
        // Records without plaintext could keep this task busy.
        tokio::task::coop::consume_budget().await;
        let len = self.wire.read(buffer).await?;
        self.input.sealed.extend_from_slice(&buffer[..len]);
        Ok(len > 0)
    }

    fn open(&mut self) -> io::Result<()> {
        let input = &mut self.input;
        let out = &mut self.wire.gathered;
        let opened = match &mut self.layer {
            Layer::Library(library) => library.open(input, out),
            Layer::Own(records) => records.open(input, out),
            Layer::Failed => Err(failed()),
        };
        opened.inspect_err(|_| self.layer = Layer::Failed)
    }
}

impl Layer {
    pub fn records(&mut self) -> io::Result<&mut Records> {
        if let Self::Own(records) = self { Ok(records) } else { Err(failed()) }
    }
}

fn failed() -> io::Error {
    io::Error::new(io::ErrorKind::BrokenPipe, "TLS has failed on this connection")
}
