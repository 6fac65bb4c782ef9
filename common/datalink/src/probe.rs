//! Packets without payload that show what this host's firewall, NAT and IPsec would do to a real one.

use smoltcp::wire::{IpProtocol, Ipv4Packet, Ipv6Packet, TcpPacket, UdpPacket};

use crate::{Header, Tuple};

/// It tells probes from other packets, and ends one that gets away at the first router.
pub const HOP_LIMIT: u8 = 1;
pub const IPV4_HOP_LIMIT_AT: u8 = 8;
pub const IPV6_HOP_LIMIT_AT: u8 = 7;

/// A probe that looks like a keep-alive of the connection, so that connection tracking treats it as one of its
/// packets. `seq` is the first byte that the client has not acknowledged.
pub fn keep_alive(tuple: Tuple, seq: u32, ack: u32) -> Header {
    let mut header = Header::bare(tuple, seq.wrapping_sub(1), ack);
    header.set_hop_limit(HOP_LIMIT);
    header.finish(&[]);
    header
}

/// Whether an IP packet is a probe, or what IPsec has made of one. No packet that is one has anything to deliver.
pub fn is_probe(packet: &[u8]) -> bool {
    let is_ipv4 = packet.first().is_some_and(|byte| byte >> 4 == 4);
    let at = if is_ipv4 { IPV4_HOP_LIMIT_AT } else { IPV6_HOP_LIMIT_AT };
    packet.get(usize::from(at)) == Some(&HOP_LIMIT)
        && Header::parse(packet).map_or(true, |header| {
            header.size() == packet.len() && header.is_plain() && header.window() == 0
        })
}

/// The source and destination of a whole TCP or UDP packet.
pub fn ends(packet: &[u8]) -> Option<Tuple> {
    let (source, destination, protocol, payload) = match packet.first()? >> 4 {
        4 => {
            let ip = Ipv4Packet::new_checked(packet).ok()?;
            (ip.src_addr().into(), ip.dst_addr().into(), ip.next_header(), ip.payload())
        }
        _ => {
            let ip = Ipv6Packet::new_checked(packet).ok()?;
            (ip.src_addr().into(), ip.dst_addr().into(), ip.next_header(), ip.payload())
        }
    };
    let (source_port, destination_port) = match protocol {
        IpProtocol::Tcp => {
            TcpPacket::new_checked(payload).map(|tcp| (tcp.src_port(), tcp.dst_port()))
        }
        IpProtocol::Udp => {
            UdpPacket::new_checked(payload).map(|udp| (udp.src_port(), udp.dst_port()))
        }
        _ => return None,
    }
    .ok()?;
    Some(Tuple {
        server: std::net::SocketAddr::new(source, source_port),
        client: std::net::SocketAddr::new(destination, destination_port),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_probe_is_known_again_and_a_segment_with_its_hop_limit_is_not_one() {
        for [server, client] in
            [["192.0.2.1:80", "192.0.2.2:4000"], ["[fd77::1]:80", "[fd77::2]:4000"]]
        {
            let tuple = Tuple { server: server.parse().unwrap(), client: client.parse().unwrap() };
            let probe = keep_alive(tuple, 0, 7);
            assert!(is_probe(probe.as_bytes()));
            assert_eq!(ends(probe.as_bytes()), Some(tuple));
            assert!(!is_probe(&[probe.as_bytes(), b"payload"].concat()));
            assert!(!is_probe(probe.into_reset().as_bytes()));
            assert!(!is_probe(Header::bare(tuple, 0, 7).as_bytes()));
        }
    }
}
