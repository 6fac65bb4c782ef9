//! Makes the IP packets of one UDP datagram: its header and checksum, and its fragments.

use std::net::IpAddr;

use smoltcp::wire::{IpProtocol, Ipv4Packet, Ipv6Packet, checksum};

use crate::Tuple;

const UDP_LEN: usize = 8;
pub const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const FRAGMENT_HEADER_LEN: usize = 8;
const HOP_LIMIT: u8 = 64;
/// Below this, a peer could multiply the work of fragmenting.
pub const MIN_MTU: usize = 552;

/// All that precedes a packet's share of the payload.
pub type Headers = heapless::Vec<u8, { IPV6_LEN + FRAGMENT_HEADER_LEN + UDP_LEN }>;

/// The addresses must be of one family, and the payload must fit a datagram.
pub fn packets(
    tuple: Tuple,
    id: u32,
    mtu: usize,
    payload: &[u8],
) -> impl Iterator<Item = (Headers, &[u8])> {
    let mtu = mtu.max(MIN_MTU);
    let total = UDP_LEN + payload.len();
    let (whole, cut) = if tuple.client.is_ipv4() {
        (IPV4_LEN, IPV4_LEN)
    } else {
        (IPV6_LEN, IPV6_LEN + FRAGMENT_HEADER_LEN)
    };
    // Fragment offsets count in units of eight bytes.
    let step = if whole + total <= mtu { total } else { (mtu - cut) & !7 };
    (0..total).step_by(step).map(move |start| {
        let end = total.min(start + step);
        let mut headers = ip_headers(tuple, id, short(start), short(end - start), end < total);
        if start == 0 {
            headers.extend(udp_header(tuple, payload));
        }
        (headers, &payload[start.saturating_sub(UDP_LEN)..end - UDP_LEN])
    })
}

fn udp_header(tuple: Tuple, payload: &[u8]) -> [u8; UDP_LEN] {
    let len = short(UDP_LEN + payload.len());
    let pseudo_header = checksum::pseudo_header(
        &tuple.server.ip().into(),
        &tuple.client.ip().into(),
        IpProtocol::Udp,
        len.into(),
    );
    let source = tuple.server.port();
    let destination = tuple.client.port();
    // A checksum of zero would say that there is none.
    let sum = match !checksum::combine(&[
        pseudo_header,
        source,
        destination,
        len,
        checksum::data(payload),
    ]) {
        0 => u16::MAX,
        sum => sum,
    };
    let fields = [source, destination, len, sum].map(u16::to_be_bytes);
    std::array::from_fn(|at| fields.as_flattened()[at])
}

fn ip_headers(tuple: Tuple, id: u32, offset: u16, len: u16, more: bool) -> Headers {
    let mut headers = Headers::new();
    match (tuple.server.ip(), tuple.client.ip()) {
        (IpAddr::V4(source), IpAddr::V4(destination)) => {
            headers.extend([0; IPV4_LEN]);
            let mut ip = Ipv4Packet::new_unchecked(&mut headers[..]);
            ip.set_version(4);
            ip.set_header_len(20);
            ip.set_total_len(short(IPV4_LEN) + len);
            #[expect(clippy::cast_possible_truncation, reason = "IPv4's field has 16 bits")]
            ip.set_ident(id as u16);
            ip.set_more_frags(more);
            ip.set_frag_offset(offset);
            ip.set_hop_limit(HOP_LIMIT);
            ip.set_next_header(IpProtocol::Udp);
            ip.set_src_addr(source);
            ip.set_dst_addr(destination);
            ip.fill_checksum();
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            let is_fragment = more || offset > 0;
            headers.extend([0; IPV6_LEN]);
            if is_fragment {
                headers.extend([IpProtocol::Udp.into(), 0]);
                headers.extend((offset | u16::from(more)).to_be_bytes());
                headers.extend(id.to_be_bytes());
            }
            let payload_len = short(headers.len() - IPV6_LEN) + len;
            let mut ip = Ipv6Packet::new_unchecked(&mut headers[..]);
            ip.set_version(6);
            ip.set_payload_len(payload_len);
            ip.set_next_header(if is_fragment { IpProtocol::Ipv6Frag } else { IpProtocol::Udp });
            ip.set_hop_limit(HOP_LIMIT);
            ip.set_src_addr(source);
            ip.set_dst_addr(destination);
        }
        _ => unreachable!("the tunnel takes no datagram with addresses of two families"),
    }
    headers
}

fn short(len: usize) -> u16 {
    len.try_into().expect("the tunnel takes no datagram that is too long")
}

#[cfg(test)]
mod tests {
    use pnet_packet::{Packet, ipv4, ipv6, udp};

    use super::*;

    /// Reads a packet with a second parser: its id, its offset, whether more follow, and its bytes.
    fn fragment(packet: &[u8]) -> (Option<u32>, usize, bool, Vec<u8>) {
        if let Some(ip) = ipv4::Ipv4Packet::new(packet).filter(|ip| ip.get_version() == 4) {
            assert_eq!(
                (ip.get_checksum(), ip.get_total_length().into()),
                (ipv4::checksum(&ip), packet.len())
            );
            let offset = 8 * usize::from(ip.get_fragment_offset());
            return (
                Some(ip.get_identification().into()),
                offset,
                ip.get_flags() == 1,
                ip.payload().to_vec(),
            );
        }
        let ip = ipv6::Ipv6Packet::new(packet).unwrap();
        assert_eq!(usize::from(ip.get_payload_length()) + 40, packet.len());
        if ip.get_next_header().0 == 17 {
            return (None, 0, false, ip.payload().to_vec());
        }
        let header = ipv6::FragmentPacket::new(ip.payload()).unwrap();
        assert_eq!((ip.get_next_header().0, header.get_next_header().0), (44, 17));
        let flags = header.get_fragment_offset_with_flags();
        (Some(header.get_id()), usize::from(flags & !7), flags & 1 == 1, ip.payload()[8..].to_vec())
    }

    #[test]
    fn fragments_fit_the_mtu_and_join_into_a_datagram_with_the_right_checksum() {
        let mut random = fastrand::Rng::with_seed(1);
        let ends =
            [["192.0.2.1:2049", "192.0.2.2:700"], ["[2001:db8::1]:2049", "[2001:db8::2]:700"]];
        let lens = (0..20).chain(1440..1490).chain(2880..2970).chain([32_896, 65_507]);
        for (len, [server, client]) in lens.flat_map(|len| ends.map(|ends| (len, ends))) {
            let tuple = Tuple { server: server.parse().unwrap(), client: client.parse().unwrap() };
            let payload: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(len).collect();
            let mut joined = Vec::new();
            for (headers, part) in packets(tuple, 77, 1500, &payload) {
                let packet = [&headers, part].concat();
                let (id, offset, more, bytes) = fragment(&packet);
                assert!(
                    packet.len() <= 1500 && id.is_none_or(|id| id == 77) && offset == joined.len()
                );
                joined.extend(bytes);
                assert_eq!(more, joined.len() < len + 8);
            }
            let datagram = udp::UdpPacket::new(&joined).unwrap();
            let sum = match (tuple.server.ip(), tuple.client.ip()) {
                (IpAddr::V4(from), IpAddr::V4(to)) => udp::ipv4_checksum(&datagram, &from, &to),
                (IpAddr::V6(from), IpAddr::V6(to)) => udp::ipv6_checksum(&datagram, &from, &to),
                _ => unreachable!(),
            };
            assert_eq!(
                (datagram.get_checksum(), datagram.get_source(), datagram.get_destination()),
                (sum, 2049, 700)
            );
            assert_eq!(
                (usize::from(datagram.get_length()), datagram.payload()),
                (len + 8, &payload[..])
            );
        }
    }
}
