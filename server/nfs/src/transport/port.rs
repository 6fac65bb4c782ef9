//! One UDP port, as its calls see it. A large READ is not answered from here: its node builds and sends the datagram.

use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use spiral_daemon::logging::RateLimit;
use spiral_nfs_proto::rpc;
use spiral_sys::lock;
use spiral_tp::{Client, Datagram, Reason};
use tracing::warn;

use super::datagram_socket::DatagramSocket;
use super::memory::{Memory, Shares};
use super::resends::Resends;
use crate::fs::Reading;
use crate::xdr::{Writer, padding};

pub const MAX_IO_BYTES: u32 = 32 << 10;

pub struct Port {
    pub(super) socket: DatagramSocket,
    pub(super) client: Option<Client>,
    /// Shorter READs go the ordinary way.
    pub(super) threshold: u64,
    pub(super) resends: Mutex<Resends>,
    pub(super) memory: Arc<Memory>,
    pub(super) shares: Shares,
}

impl Port {
    /// Returns whether a node has the reply to send. `results` are those that precede the bytes and their length.
    pub async fn send_from_node(
        &self,
        source: IpAddr,
        destination: SocketAddr,
        xid: u32,
        results: Writer,
        reading: &Reading,
    ) -> bool {
        let len = reading.len as usize;
        let Some(client) = self.client.as_ref().filter(|_| len > 0) else { return false };
        let call = (xid, reading.offset, reading.len);
        let verdict = lock(&self.resends).judge(destination, call, Instant::now());
        if let Err(is_news) = verdict {
            static LOG: RateLimit = RateLimit::new();
            is_news.then(|| LOG.run(|| warn!(
                "datagrams from the nodes seem not to reach {}, so the server sends them; the likely cause is an anti-spoofing \
                 rule, a reverse-path filter, or a firewall that drops fragments",
                destination.ip()
            )));
            client.count(Reason::PathBlocked, len as u64);
            return false;
        }
        let mut head = rpc::reply(xid, Ok(results));
        head.count(len);
        let datagram = Datagram {
            source,
            destination,
            head: head.into_bytes(),
            file: &reading.file,
            offset: reading.offset,
            len: reading.len,
            tail: padding(len).into(),
        };
        let sent = client.send_datagram(&self.socket, datagram, self.threshold).await.is_ok();
        if sent {
            lock(&self.resends).note_sent(destination, call);
        }
        sent
    }
}
