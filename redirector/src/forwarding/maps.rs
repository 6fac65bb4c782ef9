//! The redirector's side of the programs' maps. `program.c` has the same layouts, and says what each field means.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use aya::maps::{Array, HashMap, MapData, RingBuf};
use nbd_proto::tunnel::{AckPort, BORROWER_MAC, FlowId, LENDER_MAC};
use spiral_datalink::{Tuple, vxlan};
use zerocopy::{FromBytes, FromZeros, IntoBytes, transmute};

use super::Loaded;
use crate::ebpf::open;
use crate::engine::{Forwarding, NodeId, Seen};

/// Each worker has this many places in the array of borrowers, one for each of its nodes.
const BORROWERS_PER_WORKER: usize = 1024;
const NO_BORROWER: u32 = u32::MAX;
const ETHERNET_BYTES: usize = 14;
/// It makes a borrower a whole number of words.
const PADDING_BYTES: usize = 2;
/// For a map's update, `BPF_ANY` and `BPF_EXIST`.
const ADD_OR_REPLACE: u64 = 0;
const ONLY_REPLACE: u64 = 2;

#[derive(Clone, Copy, FromBytes, IntoBytes)]
#[repr(C)]
struct Key {
    client: [u8; 16],
    server: [u8; 16],
    client_port: [u8; 2],
    server_port: [u8; 2],
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Entry {
    cookie: u64,
    shift: u32,
    client_seq: u32,
    start: u32,
    end: u32,
    notice_at: u32,
    borrower: u32,
    acked: u32,
    window: u16,
    is_lent: u8,
    is_behind: u8,
    has_noticed: u32,
    unused: u32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Borrower {
    interface: u32,
    is_ipv6: u8,
    takes_xdp: u8,
    headers: [u8; vxlan::MAX_HEADERS_BYTES + PADDING_BYTES],
}

#[derive(FromBytes)]
#[repr(C)]
struct NoticeRecord {
    cookie: u64,
    key: Key,
    acked: u32,
    window: u16,
    is_reset: u16,
}

/// What the kernel has of a socket's numbers.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
pub struct Numbers {
    pub next_written: u32,
    pub next_received: u32,
    pub mss: u32,
    pub interface: u32,
}

/// The way of the ACKs to a node.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct NodeWay {
    pub interface: u32,
    /// Whether XDP may hand that interface a frame from another.
    pub takes_xdp: bool,
    pub own_mac: [u8; 6],
    pub next_hop_mac: [u8; 6],
    pub source: IpAddr,
    pub node: IpAddr,
    pub port: AckPort,
}

/// A client has come as far as was awaited, or has sent a reset.
pub struct Notice {
    pub flow: FlowId,
    pub tuple: Tuple,
    pub seen: Seen,
    pub is_reset: bool,
}

/// One worker's part of the maps.
pub struct Entries {
    first_borrower: usize,
    connections: HashMap<MapData, [u8; size_of::<Key>()], [u8; size_of::<Entry>()]>,
    borrowers: Array<MapData, [u8; size_of::<Borrower>()]>,
}

pub struct Notices(RingBuf<MapData>);

impl Entries {
    pub fn open(loaded: &Loaded, worker: usize) -> io::Result<Self> {
        Ok(Self {
            first_borrower: worker * BORROWERS_PER_WORKER,
            connections: open(&loaded.connections)?,
            borrowers: open(&loaded.borrowers)?,
        })
    }

    /// Removes all workers' entries, as an earlier redirector has left them.
    pub fn clear(&mut self) -> io::Result<()> {
        let keys: Vec<_> = self.connections.keys().flatten().collect();
        keys.iter().try_for_each(|key| self.connections.remove(key)).map_err(io::Error::other)
    }

    /// Adds an entry that changes nothing yet.
    pub fn add(&mut self, tuple: Tuple) -> io::Result<()> {
        self.write(tuple, &Forwarding::default(), ADD_OR_REPLACE)
    }

    /// This fails if the programs have found the socket gone, and have removed its entry.
    pub fn replace(&mut self, tuple: Tuple, forwarding: &Forwarding) -> io::Result<()> {
        self.write(tuple, forwarding, ONLY_REPLACE)
    }

    pub fn remove(&mut self, tuple: Tuple) {
        drop(self.connections.remove(&key_of(tuple)));
    }

    pub fn seen(&self, id: FlowId, tuple: Tuple) -> Option<Seen> {
        let entry: Entry = transmute!(self.connections.get(&key_of(tuple), 0).ok()?);
        (entry.cookie == id.0 && entry.is_lent != 0)
            .then_some(Seen { acked: entry.acked, window: entry.window })
    }

    pub fn set_way(&mut self, node: NodeId, way: &NodeWay) -> io::Result<()> {
        let mut borrower = Borrower::new_zeroed();
        borrower.interface = way.interface;
        borrower.is_ipv6 = way.node.is_ipv6().into();
        borrower.takes_xdp = way.takes_xdp.into();
        let outer = vxlan::Outer {
            macs: [way.next_hop_mac, way.own_mac],
            source: way.source,
            destination: SocketAddr::new(way.node, way.port.udp_port),
        };
        let headers = outer
            .headers(way.port.network_id, [BORROWER_MAC, LENDER_MAC])
            .ok_or(io::ErrorKind::InvalidInput)?;
        borrower.headers[..headers.len()].copy_from_slice(&headers);
        let bytes: [u8; size_of::<Borrower>()] = transmute!(borrower);
        self.borrowers.set(self.index_of(node), bytes, 0).map_err(io::Error::other)
    }

    fn write(&mut self, tuple: Tuple, forwarding: &Forwarding, flags: u64) -> io::Result<()> {
        let &Forwarding { cookie, shift, client_seq, start, end, notice_at, seen, .. } = forwarding;
        let entry = Entry {
            cookie,
            shift,
            client_seq,
            start,
            end,
            notice_at,
            borrower: forwarding.borrower.map_or(NO_BORROWER, |node| self.index_of(node)),
            acked: seen.acked,
            window: seen.window,
            is_lent: forwarding.is_lent.into(),
            is_behind: forwarding.is_behind.into(),
            has_noticed: 0,
            unused: 0,
        };
        let bytes: [u8; size_of::<Entry>()] = transmute!(entry);
        self.connections.insert(key_of(tuple), bytes, flags).map_err(io::Error::other)
    }

    fn index_of(&self, node: NodeId) -> u32 {
        (self.first_borrower + node.0).try_into().unwrap_or(NO_BORROWER)
    }
}

impl Notices {
    pub fn open(loaded: &Loaded) -> io::Result<Self> {
        open(&loaded.notices).map(Self)
    }

    pub fn pop(&mut self) -> Option<Notice> {
        let (record, _) = NoticeRecord::read_from_prefix(&self.0.next()?).ok()?;
        let address =
            |ip, port| SocketAddr::new(Ipv6Addr::from(ip).to_canonical(), u16::from_be_bytes(port));
        let Key { client, server, client_port, server_port } = record.key;
        Some(Notice {
            flow: FlowId(record.cookie),
            tuple: Tuple {
                server: address(server, server_port),
                client: address(client, client_port),
            },
            seen: Seen { acked: record.acked, window: record.window },
            is_reset: record.is_reset != 0,
        })
    }
}

impl AsFd for Notices {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// The numbers of this namespace's socket with these addresses, if there is one.
pub fn peek(loaded: &Loaded, tuple: Tuple) -> Option<Numbers> {
    const ANSWER_AT: usize = ETHERNET_BYTES + size_of::<Key>();
    let mut frame = [0; ANSWER_AT + size_of::<Numbers>()];
    frame[ETHERNET_BYTES..ANSWER_AT].copy_from_slice(&key_of(tuple));
    let is_found = spiral_sys::bpf::run(loaded.peek.as_fd(), &mut frame).ok()? == 1;
    Numbers::read_from_bytes(&frame[ANSWER_AT..]).ok().filter(|_| is_found)
}

fn key_of(tuple: Tuple) -> [u8; size_of::<Key>()] {
    let octets = |address: SocketAddr| match address.ip() {
        IpAddr::V4(ip) => ip.to_ipv6_mapped().octets(),
        IpAddr::V6(ip) => ip.octets(),
    };
    transmute!(Key {
        client: octets(tuple.client),
        server: octets(tuple.server),
        client_port: tuple.client.port().to_be_bytes(),
        server_port: tuple.server.port().to_be_bytes()
    })
}
