//! One range of a reply over TLS, as the sender sees it. This is where record numbers are lent to the nodes.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use nbd_proto::control::{MAX_WINDOW_BYTES, Run, SEAL_VERSION};
use nbd_proto::record::{self, Sealing};
use spiral_offsets::FileOffset;
use spiral_tp_core::{Cause, Descriptors, Lender, Output, Part, Source};

use super::TlsConnection;
use super::connection::Layer;
use crate::Reason;
use crate::link::Session;
use crate::parts::DownloadId;
use crate::socket::Socket;

pub struct Outgoing<'a> {
    connection: &'a mut TlsConnection,
    file: &'a Arc<File>,
    metadata: Option<&'a Metadata>,
    len: u64,
    download: Option<DownloadId>,
    /// How many placeholders of the current run are written.
    placeholders: u64,
}

impl<'a> Outgoing<'a> {
    pub fn new(
        connection: &'a mut TlsConnection,
        file: &'a Arc<File>,
        metadata: Option<&'a Metadata>,
        len: u64,
        download: Option<DownloadId>,
    ) -> Self {
        Self { connection, file, metadata, len, download, placeholders: 0 }
    }
}

impl Output for Outgoing<'_> {
    type Socket = Socket;

    fn socket(&self) -> &Socket {
        &self.connection.wire.socket
    }

    fn gathered(&self) -> u64 {
        self.connection.wire.gathered.len() as u64
    }

    fn prepare(&mut self, runs: &[Run]) -> io::Result<Option<Sealing>> {
        let has_placeholders = runs.iter().any(|run| run.ordinary.is_none());
        // Otherwise what waits may share a record with the window's first bytes, and can still be taken back.
        if has_placeholders {
            self.connection.end_record()?;
        }
        self.connection.make_room(runs.iter().map(|run| record::count(run.len)).sum())?;
        has_placeholders.then(|| Ok(self.connection.layer.records()?.sealing())).transpose()
    }

    async fn begin_placeholders(&mut self, len: u32) -> io::Result<u32> {
        self.connection.end_record()?;
        self.connection.layer.records()?.lend(len);
        self.placeholders = 0;
        self.connection.wire.flush(true).await?;
        Ok(record::sealed_len(len))
    }

    async fn write_placeholders(&mut self, count: u32) -> io::Result<u32> {
        let written = self.connection.wire.write_placeholders(count).await?;
        let before = record::plaintext_len(self.placeholders);
        self.placeholders += u64::from(written);
        let plaintext = record::plaintext_len(self.placeholders) - before;
        self.connection.sent.bytes += plaintext;
        self.connection.sent.third_party += plaintext;
        Ok(written)
    }

    async fn write_ordinary(&mut self, range: Range<FileOffset>, cause: Cause) -> io::Result<u64> {
        let range = FileOffset::numbers(range);
        let len = range.end - range.start;
        self.connection.send_ordinary(self.file, range, cause).await.map(|()| len)
    }
}

impl Source for Outgoing<'_> {
    async fn choose(&mut self) -> Result<Arc<Session>, Reason> {
        let socket = &self.connection.wire.socket;
        let session = socket.choose(self.file, self.metadata, self.len, SEAL_VERSION).await?;
        if matches!(self.connection.layer, Layer::Own(_)) {
            Ok(session)
        } else {
            Err(Reason::OldTls)
        }
    }

    fn descriptors(&self) -> Descriptors<'_> {
        self.socket().descriptors(self.file)
    }

    fn is_sealed(&self) -> bool {
        true
    }

    /// One key must cover a whole window.
    fn max_window_bytes(&self) -> u32 {
        let Layer::Own(records) = &self.connection.layer else { return MAX_WINDOW_BYTES };
        u32::try_from(records.bytes_per_key()).unwrap_or(u32::MAX).min(MAX_WINDOW_BYTES)
    }
}

impl Lender for Outgoing<'_> {
    fn loan_timeout(&self) -> Option<Duration> {
        self.socket().loan_timeout()
    }

    fn head(&self) -> &[u8] {
        &self.connection.wire.gathered
    }

    fn note_lent(&mut self, runs: &[Run]) -> io::Result<()> {
        self.connection.wire.gathered = Vec::new();
        let records = self.connection.layer.records()?;
        runs.iter().for_each(|run| records.lend(run.len));
        Ok(())
    }

    fn note_last_window(&mut self) {
        self.socket().prefetch(self.file, self.download);
    }

    /// The head's plaintext was counted as it was sealed.
    fn count_sent(&mut self, _: u64, file_bytes: u64) {
        self.connection.sent.bytes += file_bytes;
        self.connection.sent.third_party += file_bytes;
    }

    async fn write_returned(&mut self, part: &Part) -> io::Result<u32> {
        self.socket().write_returned(part).await
    }
}
