//! Moves a member's bytes: dials, writes what its [machine](super::machine) has to send, and feeds it the replies.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use nbd_proto::handshake::Claim;
use nbd_proto::transmission::Reply;
use spiral_sys::lock;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::time::{sleep, sleep_until};

use super::causes::Outage;
use super::transport::{Connection, Transport};
use super::{Member, now};

const REDIAL_INTERVAL: Duration = Duration::from_millis(100);
const TIMEOUT_CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// Shorter requests are gathered into one write.
const WRITE_BUFFER_BYTES: usize = 64 << 10;

impl Member {
    /// Runs the member until it ends. It begins with the `first` connection, and makes later ones with this `claim`.
    pub(super) async fn drive(
        self: Arc<Self>,
        transport: Arc<dyn Transport>,
        claim: Claim,
        first: Connection,
    ) {
        tokio::select! {
            biased;
            () = self.until_ended() => {}
            () = self.stay_connected(&*transport, claim, first) => {}
            () = self.keep_time() => {}
        }
        self.ended.notify_waiters();
    }

    async fn keep_time(&self) {
        while !lock(&self.machine).has_ended() {
            sleep(TIMEOUT_CHECK_INTERVAL).await;
            lock(&self.machine).handle_time(now());
        }
    }

    async fn stay_connected(&self, transport: &dyn Transport, claim: Claim, first: Connection) {
        let mut ended = self.converse(first).await;
        loop {
            let Err(outage) = ended;
            lock(&self.machine).handle_outage(outage, now());
            if lock(&self.machine).has_ended() {
                return;
            }
            sleep(REDIAL_INTERVAL).await;
            ended = self.reconnect(transport, claim).await;
        }
    }

    /// Claims the export again, which fences the old connection, and runs the new one.
    async fn reconnect(
        &self,
        transport: &dyn Transport,
        claim: Claim,
    ) -> Result<Infallible, Outage> {
        let connection = transport.dial(&self.export, claim, false).await?;
        lock(&self.machine).handle_reconnection(connection.claimed.size, now())?;
        self.converse(connection).await
    }

    async fn converse(&self, connection: Connection) -> Result<Infallible, Outage> {
        let (reader, writer) = tokio::io::split(connection.stream);
        tokio::select! {
            biased;
            error = connection.revoked => Err(error.into()),
            ended = self.receive(BufReader::new(reader)) => ended,
            ended = self.send(BufWriter::with_capacity(WRITE_BUFFER_BYTES, writer)) => ended,
        }
    }

    async fn send(&self, mut writer: impl AsyncWrite + Unpin) -> Result<Infallible, Outage> {
        loop {
            let next = lock(&self.machine).poll_transmit(now());
            if let Some((request, data)) = next {
                writer.write_all(&request.encode()).await?;
                writer.write_all(&data).await?;
                continue;
            }
            writer.flush().await?;
            let next_heartbeat = lock(&self.machine).next_heartbeat();
            match next_heartbeat {
                Some(due) => tokio::select! {
                    biased;
                    () = self.sendable.notified() => {}
                    () = sleep_until(due.into()) => {}
                },
                None => self.sendable.notified().await,
            }
        }
    }

    async fn receive(&self, mut reader: impl AsyncRead + Unpin) -> Result<Infallible, Outage> {
        loop {
            let mut header = [0; Reply::LEN];
            reader.read_exact(&mut header).await?;
            let reply = Reply::decode(&header).map_err(std::io::Error::from)?;
            let mut data = vec![0; lock(&self.machine).handle_reply_header(&reply)?];
            reader.read_exact(&mut data).await?;
            let mut machine = lock(&self.machine);
            let was_serving = machine.next_heartbeat().is_some();
            machine.handle_reply(&reply, data.into(), now())?;
            if !was_serving {
                self.sendable.notify_one();
            }
        }
    }
}
