//! The headers that wrap a packet in VXLAN (RFC 7348), as a pattern in which the forwarding fills in the lengths.

use std::net::{IpAddr, SocketAddr};

use smoltcp::phy::ChecksumCapabilities;
use smoltcp::wire::{EthernetProtocol, IpProtocol, Ipv4Packet, Ipv4Repr, Ipv6Packet, Ipv6Repr};

/// Ethernet, IPv6, UDP, VXLAN, and Ethernet again.
pub const MAX_HEADERS_BYTES: usize = 14 + 40 + 8 + 8 + 14;
const HOP_LIMIT: u8 = 64;
/// The source ports are from here up, as the RFC advises.
const FIRST_SOURCE_PORT: u16 = 0xC000;
const HAS_NETWORK_ID: u32 = 0x0800_0000;

/// The addresses of the outer headers.
pub struct Outer {
    /// The next hop's, and this host's.
    pub macs: [[u8; 6]; 2],
    pub source: IpAddr,
    pub destination: SocketAddr,
}

impl Outer {
    /// All lengths are 0, and so is the inner frame's type. It is `None` if the addresses are of two families.
    pub fn headers(&self, network_id: u32, inner_macs: [[u8; 6]; 2]) -> Option<Vec<u8>> {
        let (ether_type, ip) = match (self.source, self.destination.ip()) {
            (IpAddr::V4(src_addr), IpAddr::V4(dst_addr)) => {
                let fields = Ipv4Repr {
                    src_addr,
                    dst_addr,
                    next_header: IpProtocol::Udp,
                    payload_len: 0,
                    hop_limit: HOP_LIMIT,
                };
                let mut ip = Ipv4Packet::new_unchecked(vec![0; fields.buffer_len()]);
                fields.emit(&mut ip, &ChecksumCapabilities::ignored());
                ip.set_total_len(0);
                ip.fill_checksum();
                (EthernetProtocol::Ipv4, ip.into_inner())
            }
            (IpAddr::V6(src_addr), IpAddr::V6(dst_addr)) => {
                let fields = Ipv6Repr {
                    src_addr,
                    dst_addr,
                    next_header: IpProtocol::Udp,
                    payload_len: 0,
                    hop_limit: HOP_LIMIT,
                };
                let mut ip = Ipv6Packet::new_unchecked(vec![0; fields.buffer_len()]);
                fields.emit(&mut ip);
                (EthernetProtocol::Ipv6, ip.into_inner())
            }
            _ => return None,
        };
        let mut headers = self.macs.concat();
        headers.extend(u16::from(ether_type).to_be_bytes());
        headers.extend(ip);
        // UDP has no checksum here, since the packet inside has its own.
        headers.extend(
            [FIRST_SOURCE_PORT, self.destination.port(), 0, 0].map(u16::to_be_bytes).concat(),
        );
        headers.extend([HAS_NETWORK_ID, network_id << 8].map(u32::to_be_bytes).concat());
        headers.extend(inner_macs.concat());
        headers.extend([0, 0]);
        Some(headers)
    }
}
