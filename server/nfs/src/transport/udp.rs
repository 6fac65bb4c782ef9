//! RPC over UDP. A large READ is not answered from here: its node builds and sends the datagram.

use std::sync::{Arc, Mutex};
use std::time::Instant;

use bytes::Bytes;
use spiral_host::daemon::Shutdown;
use spiral_host::logging::RateLimit;
use spiral_nfs_proto::rpc::{self, Message};
use spiral_sys::lock;
use spiral_tp::{Datagram, Reason};
use tokio::sync::Semaphore;
use tracing::{debug, warn};

use super::budget::Shares;
use super::resends::Resends;
use super::{DatagramSocket, Transport};
use crate::server::{Ends, Server};
use crate::v3::Read;
use crate::xdr::padding;

pub const MAX_IO_BYTES: u32 = 32 << 10;
/// Past this many, calls wait in the socket's buffer.
const MAX_CALLS: usize = 1024;

pub struct Port {
    socket: DatagramSocket,
    resends: Mutex<Resends>,
    pub(super) shares: Shares,
}

pub async fn serve(
    server: Arc<Server>,
    socket: DatagramSocket,
    is_portmapper: bool,
    shutdown: Shutdown,
) {
    let (port, calls) = (
        Arc::new(Port { socket, resends: Mutex::default(), shares: Shares::default() }),
        Arc::new(Semaphore::new(MAX_CALLS)),
    );
    let mut buffer = vec![0; 1 << 16];
    loop {
        let held = (calls.clone().acquire_owned().await, shutdown.clone());
        let received = tokio::select! {
            biased;
            () = shutdown.requested() => return,
            received = port.socket.receive(&mut buffer) => received,
        };
        let (len, way) = match received {
            // Even a refusal could be aimed at somebody by forging the address.
            Ok((_, way)) if !server.fs.knows(way.client.ip()) => continue,
            Ok(received) => received,
            Err(error) => {
                debug!("cannot receive a datagram: {error}");
                continue;
            }
        };
        let (server, port, message) =
            (server.clone(), port.clone(), Message::decode(Bytes::copy_from_slice(&buffer[..len])));
        tokio::spawn(async move {
            let ends = Ends::new(way.client, way.local, is_portmapper);
            let (xid, results) = match message {
                Message::Call(call) => {
                    (call.xid, server.answer(ends, &mut Transport::Udp(&port, ends), call).await)
                }
                Message::Refused(xid, why) => (xid, Err(why)),
                Message::Reply(..) | Message::Noise => return,
            };
            if let Some(results) = results.transpose()
                && let Err(error) =
                    port.socket.send(&rpc::reply(xid, results).into_bytes(), way).await
            {
                debug!("{}: {error}", ends.client);
            }
            drop(held);
        });
    }
}

impl Port {
    /// Returns whether a node has the reply to send.
    pub(super) async fn send_from_node(
        &self,
        server: &Server,
        ends: Ends,
        xid: u32,
        read: &Read,
    ) -> bool {
        let (reading, len) = (&read.reading, read.reading.len as usize);
        let Some(client) = server.client.as_ref().filter(|_| len > 0) else { return false };
        let call = (xid, reading.offset, reading.len);
        let verdict = lock(&self.resends).judge(ends.client, call, Instant::now());
        if let Err(is_news) = verdict {
            static LOG: RateLimit = RateLimit::new();
            is_news.then(|| LOG.run(|| warn!(
                "datagrams from the nodes seem not to reach {}, so the server sends them; the likely cause is an anti-spoofing \
                 rule, a reverse-path filter, or a firewall that drops fragments",
                ends.client.ip()
            )));
            client.count(Reason::PathBlocked, len as u64);
            return false;
        }
        let mut head = rpc::reply(xid, Ok(read.head(len)));
        head.count(len);
        let datagram = Datagram {
            source: ends.local,
            destination: ends.client,
            head: head.into_bytes(),
            file: &reading.file,
            offset: reading.offset,
            len: reading.len,
            tail: padding(len).into(),
        };
        let sent = client
            .send_datagram(&self.socket, datagram, server.config.udp_threshold.0)
            .await
            .is_ok();
        if sent {
            lock(&self.resends).note_sent(ends.client, call);
        }
        sent
    }
}
