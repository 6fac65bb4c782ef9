//! Watches for a packet of a connection whose SYN-ACK was not seen.
//!
//! Such a connection is older than the redirector, or else its packets never leave with its own addresses: NAT
//! rewrites them, IPsec hides them, or the firewall marks them. Marking the socket to find out would cost the
//! second kind a stall, so the redirector first waits to see one of its ordinary packets.

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{FlowId, MAX_HEADER_BYTES};
use socket2::SockFilter;
use spiral_datalink::{Header, Tuple};
use spiral_sys::packet::PacketSocket;
use spiral_sys::tcp::Progress;

use super::filter;
use super::socket::ClientSocket;
use crate::bases::Base;
use crate::engine::Markable;

/// The filter runs for every packet of the host, so it stays short. Other connections wait their turn.
const MAX_WATCHES: usize = 32;
const WATCH_LIFETIME: Duration = Duration::from_secs(2);
/// More than the socket's buffer holds.
const MAX_QUEUED: usize = 4096;

#[derive(Default)]
pub struct Sightings {
    /// It is open only while there are watches, since it sees every packet of the host.
    socket: Option<PacketSocket>,
    watches: Vec<Watch>,
    /// The bases that were seen, and have yet to be taken.
    seen: HashMap<FlowId, Base>,
}

struct Watch {
    id: FlowId,
    tuple: Tuple,
    start: Progress,
    expires: Instant,
}

impl Sightings {
    /// Once a packet was seen, returns the connection's base to within a few packets. Until then the error is
    /// `NoSequenceBase`, or `Rewritten` if the client has received what was not seen.
    pub fn take(&mut self, socket: &ClientSocket) -> Result<Base, Reason> {
        let acked = socket.progress()?.acked;
        self.catch_up();
        if let Some(base) = self.seen.remove(&socket.id) {
            return Ok(base);
        }
        match self.watches.iter().position(|watch| watch.id == socket.id) {
            Some(index) if acked > self.watches[index].start.sent => {
                self.watches.swap_remove(index);
                self.set_filter(None);
                return Err(Reason::Rewritten);
            }
            None if self.watches.len() < MAX_WATCHES && self.set_filter(Some(socket.tuple)) => {
                self.watches.push(Watch {
                    id: socket.id,
                    tuple: socket.tuple,
                    start: socket.progress()?,
                    expires: Instant::now() + WATCH_LIFETIME,
                });
            }
            _ => {}
        }
        Err(Reason::NoSequenceBase)
    }

    /// Reads what was seen, and ends the watches that have had their packet or their time.
    pub fn catch_up(&mut self) {
        let count = self.watches.len();
        let Some(socket) = self.socket.as_ref().filter(|_| count > 0) else { return };
        let mut packet = [0; MAX_HEADER_BYTES];
        for _ in 0..MAX_QUEUED {
            let Ok(len) = socket.take(&mut packet) else { break };
            let Ok(header) = Header::parse(&packet[..len.min(MAX_HEADER_BYTES)]) else { continue };
            for watch in self.watches.extract_if(.., |watch| watch.tuple == header.tuple()) {
                let base = Base { seq: header.seq(), ack: header.ack() }.before(&watch.start);
                self.seen.insert(watch.id, base);
            }
        }
        // After a drop, not having seen a packet proves nothing.
        let is_complete = matches!(socket.take_drops(), Ok(0));
        let now = Instant::now();
        self.watches.retain(|watch| is_complete && now < watch.expires);
        if self.watches.len() < count {
            self.set_filter(None);
        }
    }

    pub fn is_watched(&self, id: FlowId) -> bool {
        self.watches.iter().any(|watch| watch.id == id)
    }

    /// Forgets the connections that have ended, and closes the socket if it is idle.
    pub fn sweep(&mut self, is_alive: impl Fn(FlowId) -> bool) {
        if let Some(idle) = self.socket.take_if(|_| self.watches.is_empty()) {
            // Closing waits for the kernel's readers, which takes milliseconds.
            tokio::task::spawn_blocking(move || drop(idle));
        }
        self.seen.retain(|id, _| is_alive(*id));
    }

    /// Returns whether the filter is in place. If not, the one before it is.
    fn set_filter(&mut self, new: Option<Tuple>) -> bool {
        let tuples: Vec<_> = self.watches.iter().map(|watch| watch.tuple).chain(new).collect();
        let filter = filter::connections(&tuples);
        match &self.socket {
            Some(socket) => socket.socket().attach_filter(&filter).is_ok(),
            None => listen(&filter).map(|socket| self.socket = Some(socket)).is_ok(),
        }
    }
}

fn listen(filter: &[SockFilter]) -> io::Result<PacketSocket> {
    let socket = PacketSocket::cooked()?;
    socket.socket().attach_filter(filter)?;
    socket.listen(0).map(|()| socket)
}
