//! Watches the registered ports for outgoing SYN-ACKs, which give each connection's sequence base.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::AsFd;
use std::time::Duration;

use socket2::SockFilter;
use spiral_datalink::{Header, Tuple};
use spiral_sys::fds::Watched;
use spiral_sys::packet::PacketSocket;
use tokio::io::Interest;

use super::Shared;
use crate::bases::{Base, Bases};

const MAX_PORTS: usize = 256;
const BUFFER_BYTES: i32 = 8 << 20;
/// Nothing waits on this reading, since a `tp_read` catches up first. So it wakes for many at a time.
const READ_INTERVAL: Duration = Duration::from_millis(5);

pub struct Handshakes {
    socket: PacketSocket,
    /// With the number of registrations of each.
    ports: BTreeMap<u16, usize>,
    bases: Bases,
}

impl Handshakes {
    pub fn open() -> io::Result<Self> {
        let socket = PacketSocket::cooked()?;
        socket.grow_receive_buffer(BUFFER_BYTES)?;
        socket.socket().attach_filter(&filter([].into_iter()))?;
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
            self.socket.socket().attach_filter(&filter(self.ports().chain([port])))?;
        }
        *self.ports.entry(port).or_default() += 1;
        Ok(())
    }

    pub fn unregister(&mut self, port: u16) {
        if let Some(count @ 2..) = self.ports.remove(&port) {
            self.ports.insert(port, count - 1);
        } else {
            // If this fails, the old filter lets a few packets too many through.
            drop(self.socket.socket().attach_filter(&filter(self.ports())));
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

/// A classic BPF program that passes outgoing SYN-ACKs from `ports`. Offsets count from the IP header.
fn filter(ports: impl Iterator<Item = u16>) -> Vec<SockFilter> {
    const LOAD_WORD: u16 = 0x20;
    const LOAD_BYTE: u16 = 0x30;
    const LOAD_HALF_AT_X: u16 = 0x48;
    const LOAD_BYTE_AT_X: u16 = 0x50;
    const SET_X: u16 = 0x01;
    const SET_X_TO_IP_HEADER_LEN: u16 = 0xB1;
    const AND: u16 = 0x54;
    const SKIP: u16 = 0x05;
    const IF_EQUAL: u16 = 0x15;
    const RETURN: u16 = 0x06;
    const ETHER_TYPE: u32 = 0xFFFF_F000;
    const PACKET_TYPE: u32 = 0xFFFF_F004;
    const OUTGOING: u32 = 4;
    const TCP: u32 = 6;
    const SYN_ACK: u32 = 0x12;
    let op = |code, value| SockFilter::new(code, 0, 0, value);
    let if_equal =
        |value, then_skip, else_skip| SockFilter::new(IF_EQUAL, then_skip, else_skip, value);
    let require = |value| [if_equal(value, 1, 0), op(RETURN, 0)];

    let mut program = vec![op(LOAD_WORD, PACKET_TYPE)];
    program.extend(require(OUTGOING));
    // Both branches leave the protocol in A and the TCP header's offset in X.
    program.extend([
        op(LOAD_WORD, ETHER_TYPE),
        if_equal(0x0800, 0, 3),
        op(SET_X_TO_IP_HEADER_LEN, 0),
        op(LOAD_BYTE, 9),
        op(SKIP, 4),
    ]);
    program.extend(require(0x86DD));
    program.extend([op(SET_X, 40), op(LOAD_BYTE, 6)]);
    program.extend(require(TCP));
    program.extend([op(LOAD_BYTE_AT_X, 13), op(AND, SYN_ACK)]);
    program.extend(require(SYN_ACK));
    program.push(op(LOAD_HALF_AT_X, 0));
    program.extend(ports.flat_map(|port| [if_equal(port.into(), 0, 1), op(RETURN, u32::MAX)]));
    program.push(op(RETURN, 0));
    program
}
