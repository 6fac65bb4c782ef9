//! Watches the registered ports for outgoing SYN-ACKs, which give each connection's sequence base.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use spiral_datalink::{Header, Tuple};
use spiral_sys::fds::Watched;
use spiral_sys::packet::PacketSocket;
use tokio::io::Interest;

use super::{Shared, filter};
use crate::bases::{Base, Bases};

const MAX_PORTS: usize = 256;
const BUFFER_BYTES: i32 = 8 << 20;
/// Nothing waits on this reading, since a `tp_read` catches up first. So it wakes for many at a time.
const READ_INTERVAL: Duration = Duration::from_millis(5);

pub struct Handshakes {
    socket: PacketSocket,
    /// The registered ports, and how often each is registered.
    ports: BTreeMap<u16, usize>,
    bases: Bases,
}

impl Handshakes {
    pub fn open() -> io::Result<Self> {
        let socket = PacketSocket::cooked()?;
        socket.grow_receive_buffer(BUFFER_BYTES)?;
        socket.socket().attach_filter(&filter::syn_acks([].into_iter()))?;
        socket.listen(0)?;
        Ok(Self { socket, ports: BTreeMap::new(), bases: Bases::default() })
    }

    pub fn register(&mut self, port: u16) -> io::Result<()> {
        if !self.is_registered(port) {
            if self.ports.len() >= MAX_PORTS {
                return Err(io::Error::other(format!("{MAX_PORTS} ports are registered already")));
            }
            // While the port was not watched, its bases may have gone stale.
            self.catch_up();
            self.bases.forget(|tuple| tuple.server.port() == port);
            self.socket.socket().attach_filter(&filter::syn_acks(self.ports().chain([port])))?;
        }
        *self.ports.entry(port).or_default() += 1;
        Ok(())
    }

    pub fn unregister(&mut self, port: u16) {
        if let Some(count @ 2..) = self.ports.remove(&port) {
            self.ports.insert(port, count - 1);
        } else {
            // If this fails, the old filter lets a few packets too many through.
            drop(self.socket.socket().attach_filter(&filter::syn_acks(self.ports())));
        }
    }

    pub fn is_registered(&self, port: u16) -> bool {
        self.ports.contains_key(&port)
    }

    pub fn ports(&self) -> impl Iterator<Item = u16> {
        self.ports.keys().copied()
    }

    pub fn take_base(&mut self, tuple: Tuple) -> Option<Base> {
        // Unread SYN-ACKs could be newer than the one that is known.
        if self.catch_up() { self.bases.take(tuple) } else { None }
    }

    /// Returns whether every SYN-ACK is read, which under a flood it may not be.
    fn catch_up(&mut self) -> bool {
        const BUDGET: usize = 32_768;
        let mut packet = [0; nbd_proto::tunnel::MAX_HEADER_BYTES];
        let emptied = (0..BUDGET).any(|_| match self.socket.take(&mut packet) {
            Ok(len) => {
                Header::parse(&packet[..len.min(packet.len())])
                    .iter()
                    .for_each(|header| self.bases.note(header));
                false
            }
            Err(error) => error.kind() == io::ErrorKind::WouldBlock,
        });
        // Only with the queue empty is everything that is older than a drop in the table.
        if emptied && !matches!(self.socket.take_drops(), Ok(0)) {
            self.bases.forget(|_| true);
        }
        emptied
    }
}

pub async fn run(hub: &Shared) -> io::Result<()> {
    let socket = Watched::new(
        hub.borrow().handshakes.socket.as_fd().try_clone_to_owned()?,
        Interest::READABLE,
    )?;
    loop {
        let mut ready = socket.readable().await?;
        if hub.borrow_mut().handshakes.catch_up() {
            ready.clear_ready();
        }
        tokio::time::sleep(READ_INTERVAL).await;
    }
}
