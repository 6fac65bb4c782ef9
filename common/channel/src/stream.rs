//! TLS 1.3 on a stream of bytes.
//!
//! rustls would copy each byte once before it seals it and three times after it has read it, which for bulk data costs
//! as much as the cipher. So it only does the handshake. Records are then sealed from the writer's bytes, and opened into
//! the reader's.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Buf;
use nbd_proto::record::{self, MAX_RECORD_BYTES};
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ServerConfig};
use spiral_tls::{Input, Library, MAX_RECORDS_PER_KEY, Records, Side};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

/// The most that is read or sealed at once. It stays in the processor's cache, and makes system calls rare.
const TRANSFER_BYTES: u32 = 256 << 10;

/// What is written may wait in here until it is flushed.
pub struct TlsStream<S> {
    socket: S,
    records: Records,
    certificate: Option<CertificateDer<'static>>,
    input: Input,
    /// Sealed records, of which the socket has taken the first `sent` bytes.
    output: Vec<u8>,
    sent: usize,
    state: State,
}

#[derive(PartialEq, Eq)]
enum State {
    Open,
    /// `close_notify` is sealed.
    Closing,
    /// An alert has been sent or received.
    Failed,
}

impl<S: AsyncRead + AsyncWrite + Unpin> TlsStream<S> {
    /// Does the client's side of the handshake. The `config` must let the secrets be extracted.
    pub async fn connect(
        config: Arc<ClientConfig>,
        name: ServerName<'static>,
        socket: S,
    ) -> io::Result<Self> {
        Self::shake_hands(Library::client(config, name)?, socket, MAX_RECORDS_PER_KEY).await
    }

    /// The same for the server's side.
    pub async fn accept(config: Arc<ServerConfig>, socket: S) -> io::Result<Self> {
        Self::shake_hands(Library::new(config)?, socket, MAX_RECORDS_PER_KEY).await
    }

    pub fn socket(&self) -> &S {
        &self.socket
    }

    /// The peer's own certificate.
    pub fn certificate(&self) -> Option<&CertificateDer<'static>> {
        self.certificate.as_ref()
    }

    async fn shake_hands(
        mut library: Library<impl Side>,
        mut socket: S,
        records_per_key: u32,
    ) -> io::Result<Self> {
        let (mut input, mut output) = (Input::default(), Vec::new());
        loop {
            let opened = library.open(&mut input, &mut output);
            opened.and(socket.write_all(&std::mem::take(&mut output)).await)?;
            if !library.is_handshaking() {
                break;
            }
            input.sealed.reserve(MAX_RECORD_BYTES as usize);
            if input.ended || socket.read_buf(&mut input.sealed).await? == 0 {
                return Err(cut_short("the peer left during the TLS handshake"));
            }
        }
        let certificate = library.peer_certificate().cloned();
        let records = library.into_records(records_per_key)?;
        Ok(Self { socket, records, certificate, input, output, sent: 0, state: State::Open })
    }

    /// Gives `buffer` what has arrived. Returns false if no whole record is left, and it has got nothing.
    fn open(&mut self, buffer: &mut ReadBuf<'_>) -> io::Result<bool> {
        let Self { records, input, output, .. } = self;
        let start = buffer.filled().len();
        loop {
            let len = input.opened.len().min(buffer.remaining());
            buffer.put_slice(&input.opened[..len]);
            input.opened.advance(len);
            if buffer.remaining() == 0 {
                return Ok(true);
            }
            let filled = buffer.filled().len();
            let len = records.open_into(input, &mut buffer.initialized_mut()[filled..], output)?;
            buffer.advance(len);
            if !records.open_next(input, output)? {
                return Ok(buffer.filled().len() > start);
            }
        }
    }

    /// Writes all sealed records.
    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.output.len() {
            match ready!(Pin::new(&mut self.socket).poll_write(context, &self.output[self.sent..]))?
            {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                len => self.sent += len,
            }
        }
        self.output.clear();
        self.sent = 0;
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for TlsStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = &mut *self;
        let start = buffer.filled().len();
        while this.state != State::Failed {
            match this.open(buffer) {
                Ok(has_bytes) if has_bytes || this.input.ended => return Poll::Ready(Ok(())),
                Ok(_) => {}
                Err(error) => {
                    buffer.set_filled(start);
                    this.state = State::Failed;
                    // The alert is a courtesy, so nobody waits for room.
                    drop(this.poll_send(context));
                    return Poll::Ready(Err(error));
                }
            }
            // The start of a record may be left, which this moves to the front.
            let sealed = &mut this.input.sealed;
            sealed.reserve(TRANSFER_BYTES as usize - sealed.len());
            if ready!(pin!(this.socket.read_buf(sealed)).poll(context))? == 0 {
                return Poll::Ready(Err(cut_short("the peer closed the connection")));
            }
        }
        Poll::Ready(Err(io::ErrorKind::NotConnected.into()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for TlsStream<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = &mut *self;
        if this.state != State::Open {
            return Poll::Ready(Err(io::ErrorKind::NotConnected.into()));
        }
        ready!(this.poll_send(context))?;
        let len = u32::try_from(bytes.len()).unwrap_or(u32::MAX).min(TRANSFER_BYTES);
        this.records.make_room(record::count(len), &mut this.output)?;
        this.records.seal(&bytes[..len as usize], &mut this.output);
        let _: Poll<()> = this.poll_send(context)?;
        Poll::Ready(Ok(len as usize))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = &mut *self;
        if this.state == State::Open {
            this.records.close(&mut this.output);
            this.state = State::Closing;
        }
        ready!(this.poll_send(context))?;
        Pin::new(&mut this.socket).poll_shutdown(context)
    }
}

fn cut_short(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::UnexpectedEof, why)
}

#[cfg(test)]
mod tests {
    use tokio::io::{DuplexStream, duplex};
    use tokio_rustls::{TlsAcceptor, TlsConnector};

    use super::*;
    use crate::credentials;

    const NODE: &str = "127.0.0.1";
    /// So few that a key changes many times in each test.
    const RECORDS_PER_KEY: u32 = 20;

    fn configs() -> (Arc<ClientConfig>, Arc<ServerConfig>) {
        let dir = tempfile::tempdir().unwrap();
        credentials::keygen(dir.path(), &[NODE.into()]).unwrap();
        let node = credentials::for_node(&dir.path().join(format!("node-{NODE}"))).unwrap();
        (credentials::for_server(&dir.path().join("server")).unwrap(), node)
    }

    /// Our client, and a server of rustls, as on a node of an earlier release.
    async fn to_rustls(
        pipe_bytes: usize,
    ) -> (TlsStream<DuplexStream>, tokio_rustls::server::TlsStream<DuplexStream>) {
        let (client, server) = configs();
        let (near, far) = duplex(pipe_bytes);
        let library = Library::client(client, NODE.try_into().unwrap()).unwrap();
        let ours = TlsStream::shake_hands(library, near, RECORDS_PER_KEY);
        tokio::try_join!(ours, TlsAcceptor::from(server).accept(far)).unwrap()
    }

    /// Writes and reads in pieces of many sizes, while the peer echoes.
    async fn assert_echoed(
        ours: TlsStream<DuplexStream>,
        theirs: impl AsyncRead + AsyncWrite,
        seed: u64,
    ) {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut sent = vec![0; 3 << 20];
        random.fill(&mut sent);
        let mut found = vec![0; sent.len()];
        let mut pieces = || {
            let (mut pieces, mut start) = (Vec::new(), 0);
            while start < sent.len() {
                let most = 1 << random.usize(..20);
                let end = sent.len().min(start + random.usize(1..=most));
                pieces.push(start..end);
                start = end;
            }
            pieces
        };
        let (writes, reads) = (pieces(), pieces());
        let (mut reader, mut writer) = tokio::io::split(ours);
        let write = async {
            for piece in writes {
                writer.write_all(&sent[piece]).await?;
            }
            writer.shutdown().await
        };
        let read = async {
            for piece in reads {
                reader.read_exact(&mut found[piece]).await?;
            }
            reader.read(&mut [0]).await
        };
        let echo = async {
            let (mut reader, mut writer) = tokio::io::split(theirs);
            tokio::io::copy(&mut reader, &mut writer).await?;
            writer.shutdown().await
        };
        let ((), more, ()) = tokio::try_join!(write, read, echo).unwrap();
        assert!(found == sent && more == 0, "seed {seed}");
    }

    #[tokio::test]
    async fn rustls_echoes_any_pieces_across_changes_of_keys_from_either_side() {
        for (seed, pipe_bytes) in [(1, 5000), (2, 70_000), (3, 1 << 20)] {
            let (ours, theirs) = to_rustls(pipe_bytes).await;
            assert!(ours.certificate().is_some());
            assert_echoed(ours, theirs, seed).await;

            let (client, server) = configs();
            let (near, far) = duplex(pipe_bytes);
            let ours = TlsStream::shake_hands(Library::new(server).unwrap(), near, RECORDS_PER_KEY);
            let theirs = TlsConnector::from(client).connect(NODE.try_into().unwrap(), far);
            let (ours, theirs) = tokio::try_join!(ours, theirs).unwrap();
            assert_echoed(ours, theirs, seed).await;
        }
    }

    #[tokio::test]
    async fn an_end_without_close_notify_is_an_error() {
        let (mut ours, theirs) = to_rustls(1 << 20).await;
        drop(theirs);
        assert_eq!(ours.read(&mut [0]).await.unwrap_err().kind(), io::ErrorKind::UnexpectedEof);
    }

    #[tokio::test]
    async fn nothing_is_read_or_written_after_a_forged_record() {
        let (mut ours, mut theirs) = to_rustls(1 << 20).await;
        let forged = [&[record::APPLICATION_DATA, 3, 3, 0, 20][..], &[7; 20]].concat();
        theirs.get_mut().0.write_all(&forged).await.unwrap();
        theirs.write_all(b"true").await.unwrap();
        let mut room = [0; 100];
        assert!(ours.read(&mut room).await.unwrap_err().to_string().ends_with("BadRecordMac"));
        assert!(ours.read(&mut room).await.is_err() && ours.write(b"more").await.is_err());
        assert!(theirs.read(&mut room).await.unwrap_err().to_string().ends_with("BadRecordMac"));
    }
}
