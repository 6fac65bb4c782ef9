//! What crosses a host's interface, as a second parser sees it.

use std::collections::HashMap;
use std::net::IpAddr;

use pnet_packet::ethernet::{EtherTypes, EthernetPacket};
use pnet_packet::ip::IpNextHeaderProtocols::Tcp;
use pnet_packet::{Packet, ipv4, ipv6, tcp};
use spiral_lab::Host;
use spiral_sys::packet::{PacketSocket, VNET_HEADER_LEN};

pub struct Capture(PacketSocket);

pub struct Segment {
    pub source: IpAddr,
    pub source_mac: String,
    /// Its ports, and its first sequence number, since ports are used again.
    pub connection: ([u16; 2], u32),
    /// Of the IP packet.
    pub len: usize,
    /// Its IPv4 identification, if it may be fragmented.
    pub fragment_id: Option<u16>,
    /// Only meaningful with offloads off on the last hop.
    pub checksums_valid: bool,
    /// From the first byte after the SYN.
    pub offset: u32,
    pub payload: Vec<u8>,
}

impl Capture {
    /// The kernel holds the packets until they are asked for.
    pub fn start(host: &Host) -> Self {
        let socket = host.enter(PacketSocket::offloading).unwrap().unwrap();
        socket.grow_receive_buffer(i32::MAX / 2).unwrap();
        socket.listen(spiral_sys::interface::index_of(&socket, "eth0").unwrap()).unwrap();
        Self(socket)
    }

    /// The segments so far from the HTTP and HTTPS ports, in order of arrival.
    pub fn segments(&self) -> Vec<Segment> {
        let mut bases = HashMap::new();
        self.frames()
            .filter_map(|frame| parse(&EthernetPacket::new(&frame).unwrap(), &mut bases))
            .collect()
    }

    /// Writes the frames so far as a pcap file, without their times.
    pub fn save(&self, path: &std::path::Path) {
        let mut file =
            [0xA1B2_C3D4u32, 0x0004_0002, 0, 0, 1 << 17, 1].map(u32::to_le_bytes).concat();
        for frame in self.frames() {
            let len = frame.len().try_into().unwrap();
            file.extend([0, 0, len, len].map(u32::to_le_bytes).concat().into_iter().chain(frame));
        }
        std::fs::write(path, file).unwrap();
    }

    fn frames(&self) -> impl Iterator<Item = Vec<u8>> {
        assert_eq!(self.0.take_drops().unwrap(), 0, "the capture is incomplete");
        let mut buffer = vec![0; 1 << 17];
        std::iter::from_fn(move || {
            self.0.take(&mut buffer).ok().map(|len| buffer[VNET_HEADER_LEN..len].to_vec())
        })
    }
}

fn parse(frame: &EthernetPacket<'_>, bases: &mut HashMap<[u16; 2], u32>) -> Option<Segment> {
    let (source, segment, checksums_valid) = match frame.get_ethertype() {
        EtherTypes::Ipv4 => {
            let ip = ipv4::Ipv4Packet::new(frame.payload())
                .filter(|ip| ip.get_next_level_protocol() == Tcp)?;
            let segment = tcp::TcpPacket::owned(ip.payload().to_vec())?;
            let sum = tcp::ipv4_checksum(
                &segment.to_immutable(),
                &ip.get_source(),
                &ip.get_destination(),
            );
            let valid = same_sum(ip.get_checksum(), ipv4::checksum(&ip))
                && same_sum(segment.get_checksum(), sum);
            (ip.get_source().into(), segment, valid)
        }
        EtherTypes::Ipv6 => {
            let ip =
                ipv6::Ipv6Packet::new(frame.payload()).filter(|ip| ip.get_next_header() == Tcp)?;
            let segment = tcp::TcpPacket::owned(ip.payload().to_vec())?;
            let sum = tcp::ipv6_checksum(
                &segment.to_immutable(),
                &ip.get_source(),
                &ip.get_destination(),
            );
            let valid = same_sum(segment.get_checksum(), sum);
            (ip.get_source().into(), segment, valid)
        }
        _ => return None,
    };
    if ![8080, spiral_lab::PRELOAD_PORT, 8443].contains(&segment.get_source()) {
        return None;
    }
    let ports = [segment.get_source(), segment.get_destination()];
    let base = bases.entry(ports).or_default();
    if segment.get_flags() & tcp::TcpFlags::SYN != 0 {
        *base = segment.get_sequence().wrapping_add(1);
    }
    let fragment_id = ipv4::Ipv4Packet::new(frame.payload())
        .filter(|ip| ip.get_version() == 4 && ip.get_flags() & ipv4::Ipv4Flags::DontFragment == 0)
        .map(|ip| ip.get_identification());
    let source_mac = frame.get_source().to_string();
    let len = frame.payload().len();
    let offset = segment.get_sequence().wrapping_sub(*base);
    let payload = segment.payload().to_vec();
    Some(Segment {
        source,
        source_mac,
        connection: (ports, *base),
        len,
        fragment_id,
        checksums_valid,
        offset,
        payload,
    })
}

/// One's complement has two zeros, and the kernel writes the other one.
fn same_sum(a: u16, b: u16) -> bool {
    a % u16::MAX == b % u16::MAX
}
