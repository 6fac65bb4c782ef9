//! Sends TCP packets and UDP datagrams whose source address need not be this host's.
//!
//! The fast path hands up to 64 KiB at a time to a packet socket, and the device cuts segments and sums
//! them. The software path does both here and sends through a raw IP socket, so the kernel finds the
//! next hop. It serves where offload is refused, where the interface is not Ethernet, where the
//! client is this host, and while the neighbour is unknown or stale: sending makes the kernel resolve it.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use nbd_proto::tunnel::Way;
use rustix::io::Errno;
use rustix::net::SendFlags;
use spiral_sys::affinity::Processor;
use spiral_sys::ancillary::Ancillary;
use spiral_sys::mapping::Mapped;
use spiral_sys::packet::{Frame, PacketSocket, Payload, VnetHeader};
use zerocopy::{Immutable, IntoBytes, big_endian};

use crate::egress::{Departure, Egress, Sockets, note_refusal};
use crate::link::BurstLimits;
use crate::{Header, Links, Routes, Tuple, datagram, id_after};

/// How long a change of route, MTU or neighbour can go unnoticed.
const HOP_LIFETIME: Duration = Duration::from_secs(1);
/// How soon an unresolved neighbour is looked up again.
const UNRESOLVED_LIFETIME: Duration = Duration::from_millis(2);
const MAX_HOPS: usize = 65_536;
const MAX_IP_PACKET_BYTES: usize = 65_535;
const ETHERNET_LEN: usize = 14;
/// The kernel may add two VLAN tags to a frame before a card judges its length.
const VLAN_TAGS_LEN: usize = 8;
/// Linux's own floor. Smaller segments would let a peer multiply the work of the software path.
const MIN_MSS: usize = 48;

pub struct Transmitter {
    egress: Egress,
    routes: Routes,
    links: Links,
    routing: Routing,
    /// The hops are kept by destination, and by source too if that counts.
    hops: HashMap<(Option<IpAddr>, IpAddr), Hop>,
    /// The next identification for a packet that has too few of its own.
    spare_id: u16,
}

/// What a packet's route depends on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Routing {
    /// For a node, whose kernel would refuse a route from the server's address.
    ByDestination,
    /// For the server, whose rules may give each of its addresses other routes.
    BySourceToo,
}

#[derive(Clone, Copy)]
struct Hop {
    /// The source address and the interface, if the kernel is to be told them.
    origin: Option<(IpAddr, u32)>,
    mtu: usize,
    limits: BurstLimits,
    link: Option<Link>,
    expires: Instant,
}

#[derive(Clone, Copy)]
struct Link {
    interface: u32,
    /// The destination's, then the source's.
    macs: [[u8; 6]; 2],
}

impl Transmitter {
    /// Needs `CAP_NET_RAW`. A send waits up to `time_limit` for room in the interface's queue.
    pub fn open(routing: Routing, offload: bool, time_limit: Duration) -> io::Result<Self> {
        let [low, high, ..] = spiral_sys::random_u128()?.to_le_bytes();
        Ok(Self {
            egress: Egress::open(offload, time_limit)?,
            routes: Routes::open()?,
            links: Links::open()?,
            routing,
            hops: HashMap::new(),
            spare_id: u16::from_le_bytes([low, high]),
        })
    }

    /// The processor whose packets still wait in the interface's queues, if any do. On a card with a queue for each
    /// processor, a packet from another one could overtake them.
    pub fn queued_from(&mut self) -> Option<Processor> {
        self.egress.queued_from()
    }

    /// The packets that were sent so far, or `None` if they have all left. Wait for one departure before asking for the next.
    pub fn departure(&mut self) -> Option<Departure> {
        self.egress.departure()
    }

    /// Whether it has the packet socket of the fast path.
    pub fn has_offload(&self) -> bool {
        self.egress.sockets().offload.is_some()
    }

    pub fn way_to(&mut self, address: IpAddr) -> Option<Way> {
        let route = self.routes.lookup(address, None, 0).ok()?;
        Some(Way {
            next_hop: route.next_hop,
            mtu: route.mtu,
            sends_bursts: self.has_offload() && route.interface.mac.is_some(),
            offloads: self.routes.offloads(&route),
        })
    }

    /// The most payload that goes out in one call to the kernel, in whole segments, at most `wanted_len` bytes
    /// or else one segment.
    pub fn burst_len(&mut self, header: &Header, mss: u16, wanted_len: usize) -> io::Result<usize> {
        let hop = self.hop(header.tuple())?;
        let mss = hop.fit(header, mss);
        Ok(hop.burst_len(header, mss).min((wanted_len / mss).max(1) * mss))
    }

    /// Sends `payload` in segments of at most `mss` bytes, or smaller ones if this host's route demands it.
    pub fn send(&mut self, header: &Header, mss: u16, payload: &[u8]) -> io::Result<()> {
        let hop = self.hop(header.tuple())?;
        let (header, mss) = self.fit(hop, header, mss, payload.len());
        let burst_len = hop.burst_len(&header, mss);
        // A bare ACK has no order to keep.
        if !payload.is_empty() {
            self.egress.note_send();
        }
        for (number, (mut header, burst)) in header.split(payload, burst_len).enumerate() {
            header.advance_id(number * (burst_len / mss));
            if let (Some(socket), Some(link)) = (&self.egress.sockets().offload, hop.link) {
                match send_offloaded(socket, link, header.clone(), mss, Payload::Bytes(burst)) {
                    Err(error) if is_refusal(&error) => note_refusal(&error),
                    result => {
                        result?;
                        continue;
                    }
                }
            }
            self.send_in_software(hop, &header, mss, burst)?;
        }
        Ok(())
    }

    /// As [`Self::send`] for one [burst](Self::burst_len), which the kernel copies straight from a file's pages. It returns
    /// `None` if it has sent nothing because those cannot be read, or the software path would have to read them.
    pub fn send_mapped(
        &mut self,
        header: &Header,
        mss: u16,
        payload: Mapped<'_>,
    ) -> Option<io::Result<()>> {
        let hop = self.hop(header.tuple()).ok()?;
        let (header, mss) = self.fit(hop, header, mss, payload.len);
        if payload.len > hop.burst_len(&header, mss) {
            return None;
        }
        self.egress.note_send();
        match send_offloaded(
            self.egress.sockets().offload.as_ref()?,
            hop.link?,
            header,
            mss,
            Payload::Mapped(payload),
        ) {
            Err(error)
                if is_refusal(&error) || Errno::from_io_error(&error) == Some(Errno::FAULT) =>
            {
                None
            }
            result => Some(result),
        }
    }

    /// Sends whole bursts of `burst_len` bytes from a file's pages in one call, which does not wait for room. Returns how
    /// much of `payload` it has sent. Sending the rest in another way will show what has stopped it.
    pub fn send_bursts(
        &mut self,
        header: &Header,
        mss: u16,
        burst_len: usize,
        payload: Mapped<'_>,
    ) -> usize {
        let Ok(hop) = self.hop(header.tuple()) else { return 0 };
        let (header, mss) = self.fit(hop, header, mss, payload.len);
        self.egress.note_send();
        let (Some(socket), Some(link)) = (&self.egress.sockets().offload, hop.link) else {
            return 0;
        };
        if burst_len > hop.burst_len(&header, mss) {
            return 0;
        }
        let prepare = |skip: usize| {
            let burst = payload.part(skip, burst_len);
            let mut header = header.part(skip, skip + burst.len == payload.len);
            header.advance_id(skip / mss);
            let vnet = prepare_offload(&mut header, mss, burst.len);
            (link.prefix(vnet, header.as_bytes()), header, burst)
        };
        let bursts: Vec<_> = (0..payload.len).step_by(burst_len).map(prepare).collect();
        let frames = bursts.iter().map(|(prefix, header, burst)| Frame {
            heads: [prefix.as_bytes(), header.as_bytes()],
            payload: Payload::Mapped(*burst),
        });
        let sent = socket.send_many(link.interface, ether_type(header.as_bytes()), frames);
        payload.len.min(sent * burst_len)
    }

    /// Sends `payload` in IP packets of at most `mtu` bytes, or smaller ones if this host's route demands it.
    /// The addresses must be of one family, and the payload must fit a datagram.
    pub fn send_datagram(
        &mut self,
        tuple: Tuple,
        id: u32,
        mtu: u16,
        payload: &[u8],
    ) -> io::Result<()> {
        let client = tuple.client.ip();
        let hop = self.hop(tuple)?;
        let mtu = hop.mtu.min(mtu.into()).max(datagram::MIN_MTU);
        self.egress.note_send();
        // Linux gives up on an IPv4 datagram if 64 other fragments from its source come between two of its own,
        // and all nodes are one source. The kernel's fragments leave with no pause for other nodes to fill.
        // For IPv6 it would choose the id itself.
        if let (Some(socket), Some(link), true) =
            (&self.egress.sockets().offload, hop.link, client.is_ipv4() && payload.len() > mtu)
            && let Some((headers, _)) =
                datagram::packets(tuple, id, MAX_IP_PACKET_BYTES, payload).next()
        {
            const GSO_UDP: u8 = 3;
            let fields = [ETHERNET_LEN + headers.len(), (mtu - datagram::IPV4_LEN) & !7, 0, 0];
            match link.send(
                socket,
                vnet_header(0, GSO_UDP, fields),
                &headers,
                Payload::Bytes(payload),
            ) {
                Err(error) if is_refusal(&error) => {}
                result => return result,
            }
        }
        for (headers, part) in datagram::packets(tuple, id, mtu, payload) {
            match (&self.egress.sockets().offload, hop.link) {
                (Some(socket), Some(link)) => {
                    link.send(socket, VnetHeader::default(), &headers, Payload::Bytes(part))?
                }
                _ => self.send_raw(client, hop.origin, &headers, part)?,
            }
        }
        Ok(())
    }

    /// Hands this host's own TCP a packet without payload, as if it came from the header's source.
    pub fn send_to_self(&self, mut header: Header) -> io::Result<()> {
        header.finish(&[]);
        self.send_raw(header.tuple().client.ip(), None, header.as_bytes(), &[])
    }

    /// The header and segment size for `len` bytes on this hop. A packet has one identification for each `mss` bytes,
    /// so in smaller segments it would use those of the next. Then it gets others.
    fn fit(&mut self, hop: Hop, header: &Header, mss: u16, len: usize) -> (Header, usize) {
        let mut header = header.clone();
        let fitted = hop.fit(&header, mss);
        if fitted < usize::from(mss) && len > 0 {
            header.set_id(self.spare_id);
            self.spare_id = id_after(self.spare_id, len.div_ceil(fitted));
        }
        (header, fitted)
    }

    fn send_in_software(
        &self,
        hop: Hop,
        header: &Header,
        mss: usize,
        payload: &[u8],
    ) -> io::Result<()> {
        for (number, (mut header, segment)) in header.split(payload, mss).enumerate() {
            header.advance_id(number);
            header.finish(segment);
            self.send_raw(header.tuple().client.ip(), hop.origin, header.as_bytes(), segment)?;
        }
        Ok(())
    }

    fn send_raw(
        &self,
        destination: IpAddr,
        origin: Option<(IpAddr, u32)>,
        headers: &[u8],
        payload: &[u8],
    ) -> io::Result<()> {
        let Sockets { raw_v4, raw_v6, .. } = self.egress.sockets();
        let socket = if destination.is_ipv4() { Some(raw_v4) } else { raw_v6.as_ref() };
        let socket = socket.ok_or_else(|| io::Error::other("this host has no IPv6"))?;
        // The kernel routes by this, and not by the header.
        let ancillary = match origin {
            Some((source, interface)) => Ancillary::default().source(source, interface),
            None => Ancillary::default(),
        };
        let parts = [headers, payload].map(IoSlice::new);
        ancillary.send(socket, SocketAddr::new(destination, 0), &parts, SendFlags::empty())
    }

    fn hop(&mut self, tuple: Tuple) -> io::Result<Hop> {
        let now = Instant::now();
        let destination = tuple.client.ip();
        let source = (self.routing == Routing::BySourceToo).then(|| tuple.server.ip());
        if let Some(hop) = self.hops.get(&(source, destination)).filter(|hop| now < hop.expires) {
            return Ok(*hop);
        }
        let route = self.routes.lookup(destination, source, 0)?;
        let mut hop = Hop {
            origin: source.map(|source| (source, route.interface_index)),
            mtu: route.mtu as usize,
            limits: self.links.burst_limits(route.interface_index),
            link: None,
            expires: now + HOP_LIFETIME,
        };
        if let (Some(own), false) = (route.interface.mac, route.local) {
            match self.routes.neighbour(&route) {
                Some((next, true)) => {
                    hop.link = Some(Link { interface: route.interface_index, macs: [next, own] })
                }
                _ => hop.expires = now + UNRESOLVED_LIFETIME,
            }
        }
        if self.hops.len() >= MAX_HOPS {
            self.hops.clear();
        }
        self.hops.insert((source, destination), hop);
        Ok(hop)
    }
}

impl Hop {
    /// The segment size for this hop, if the server wants `mss`.
    fn fit(self, header: &Header, mss: u16) -> usize {
        usize::from(mss)
            .min(self.mtu.saturating_sub(header.size()))
            .clamp(MIN_MSS, max_payload(header))
    }

    /// The most payload that the hop's device takes at once, in whole segments.
    fn burst_len(self, header: &Header, mss: usize) -> usize {
        let headers_len = ETHERNET_LEN + VLAN_TAGS_LEN + header.size();
        let device_room = (self.limits.frame_bytes as usize).saturating_sub(headers_len + 1);
        let segments =
            (device_room.min(max_payload(header)) / mss).min(self.limits.segments as usize);
        // Such a device cuts nothing, and the kernel does that for less than a call for each segment costs.
        let segments = if segments <= 1 { max_payload(header) / mss } else { segments };
        segments * mss
    }
}

/// The longest payload of a frame that a packet socket takes.
fn max_payload(header: &Header) -> usize {
    MAX_IP_PACKET_BYTES - ETHERNET_LEN - header.size()
}

fn send_offloaded(
    socket: &PacketSocket,
    link: Link,
    mut header: Header,
    mss: usize,
    payload: Payload<'_>,
) -> io::Result<()> {
    let vnet = prepare_offload(&mut header, mss, payload.size());
    link.send(socket, vnet, header.as_bytes(), payload)
}

/// Finishes the header of a burst of `len` bytes, and returns what the device must be told of it.
fn prepare_offload(header: &mut Header, mss: usize, len: usize) -> VnetHeader {
    const NEEDS_CHECKSUM: u8 = 1;
    const GSO_ECN: u8 = 0x80;
    const TCP_CHECKSUM_AT: usize = 16;
    let gso_type = if header.is_ipv4() { 1 } else { 4 };
    header.finish_for_offload(len);

    let (gso_type, gso_size) = match len > mss {
        true => (gso_type | if header.is_cwr() { GSO_ECN } else { 0 }, mss),
        false => (0, 0),
    };
    let fields = [
        ETHERNET_LEN + header.size(),
        gso_size,
        ETHERNET_LEN + header.tcp_offset(),
        TCP_CHECKSUM_AT,
    ];
    vnet_header(NEEDS_CHECKSUM, gso_type, fields)
}

/// `fields` are the headers' length, a segment's, and where the checksum starts and where in that it goes.
fn vnet_header(flags: u8, gso_type: u8, fields: [usize; 4]) -> VnetHeader {
    let [header_len, gso_size, checksum_start, checksum_offset] =
        fields.map(|field| u16::try_from(field).expect("all lie inside one IP packet"));
    VnetHeader { flags, gso_type, header_len, gso_size, checksum_start, checksum_offset }
}

fn is_refusal(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::InvalidInput | io::ErrorKind::Unsupported)
}

fn ether_type(ip_packet: &[u8]) -> u16 {
    if ip_packet[0] >> 4 == 4 { 0x0800 } else { 0x86DD }
}

/// What precedes an IP packet on a packet socket.
#[derive(Immutable, IntoBytes)]
#[repr(C)]
struct Prefix {
    vnet: VnetHeader,
    /// The destination's address, and the source's.
    macs: [[u8; 6]; 2],
    ether_type: big_endian::U16,
}

impl Link {
    fn send(
        self,
        socket: &PacketSocket,
        vnet: VnetHeader,
        headers: &[u8],
        payload: Payload<'_>,
    ) -> io::Result<()> {
        let prefix = self.prefix(vnet, headers);
        socket.send(
            self.interface,
            ether_type(headers),
            Frame { heads: [prefix.as_bytes(), headers], payload },
        )
    }

    fn prefix(self, vnet: VnetHeader, headers: &[u8]) -> Prefix {
        Prefix { vnet, macs: self.macs, ether_type: ether_type(headers).into() }
    }
}
