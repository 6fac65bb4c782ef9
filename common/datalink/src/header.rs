//! The IP and TCP headers of one packet, apart from its payload.
//!
//! [`Header::parse`] checks that both headers are whole, which makes every unchecked view below safe.
//! Fields are changed in place, so ECN bits and unknown options pass through.

use std::net::{IpAddr, SocketAddr};

use smoltcp::wire::{IpProtocol, Ipv4Packet, Ipv6Packet, TcpPacket, TcpSeqNumber, checksum};

const MAX_LEN: usize = 120;
const IPV4_LEN: usize = 20;
const IPV6_LEN: usize = 40;
const TCP_LEN: usize = 20;
/// These are kinds of TCP options.
const NO_OPERATION: u8 = 1;
const TIMESTAMPS: u8 = 8;

/// The two ends of a connection, as its outgoing packets name them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tuple {
    pub server: SocketAddr,
    pub client: SocketAddr,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HeaderError {
    #[error("the headers end early")]
    Truncated,
    #[error("the packet is not TCP directly over IPv4 or IPv6")]
    NotTcp,
    #[error("the packet is a fragment")]
    Fragment,
    #[error("a header's length is below its minimum")]
    BadLength,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Header {
    bytes: heapless::Vec<u8, MAX_LEN>,
    tcp_at: usize,
}

impl Header {
    /// Reads the headers at the start of `packet`. The IP length field is ignored.
    pub fn parse(packet: &[u8]) -> Result<Self, HeaderError> {
        if packet.len() < IPV4_LEN + TCP_LEN {
            return Err(HeaderError::Truncated);
        }
        let (protocol, tcp_at) = match packet[0] >> 4 {
            4 => {
                let ip = Ipv4Packet::new_unchecked(packet);
                if ip.more_frags() || ip.frag_offset() != 0 {
                    return Err(HeaderError::Fragment);
                }
                (ip.next_header(), usize::from(ip.header_len()))
            }
            6 => (Ipv6Packet::new_unchecked(packet).next_header(), IPV6_LEN),
            _ => return Err(HeaderError::NotTcp),
        };
        if protocol != IpProtocol::Tcp {
            return Err(HeaderError::NotTcp);
        }
        let tcp = packet.get(tcp_at..tcp_at + TCP_LEN).ok_or(HeaderError::Truncated)?;
        let tcp_len = usize::from(TcpPacket::new_unchecked(tcp).header_len());
        if tcp_at < IPV4_LEN || tcp_len < TCP_LEN {
            return Err(HeaderError::BadLength);
        }
        let bytes = packet.get(..tcp_at + tcp_len).ok_or(HeaderError::Truncated)?;
        Ok(Self {
            bytes: heapless::Vec::from_slice(bytes).expect("each header is at most 60 bytes"),
            tcp_at,
        })
    }

    /// The same for a packet that Linux has yet to cut into segments. Also returns where its payload begins:
    /// past 64 KiB an IPv6 packet has a jumbo option, which is left out.
    pub fn parse_unsegmented(packet: &[u8]) -> Result<(Self, usize), HeaderError> {
        const TCP: u8 = 6;
        let Some((
            mut ip @ [0x60..=0x6F, _, _, _, _, _, 0, ..],
            [TCP, 0, 0xC2, 4, _, _, _, _, rest @ ..],
        )) = packet.split_first_chunk::<IPV6_LEN>().map(|(ip, rest)| (*ip, rest))
        else {
            let header = Self::parse(packet)?;
            let payload_at = header.size();
            return Ok((header, payload_at));
        };
        Ipv6Packet::new_unchecked(&mut ip[..]).set_next_header(IpProtocol::Tcp);
        let plain: heapless::Vec<u8, MAX_LEN> =
            ip.iter().chain(rest).copied().take(MAX_LEN).collect();
        let header = Self::parse(&plain)?;
        let payload_at = packet.len() - rest.len() + header.size() - IPV6_LEN;
        Ok((header, payload_at))
    }

    /// The header of a bare ACK from the server.
    pub fn bare(tuple: Tuple, seq: u32, ack: u32) -> Self {
        const HOP_LIMIT: u8 = 64;
        let tcp_at =
            if tuple.server.is_ipv4() && tuple.client.is_ipv4() { IPV4_LEN } else { IPV6_LEN };
        let mut header = Self { bytes: std::iter::repeat_n(0, tcp_at + TCP_LEN).collect(), tcp_at };
        if let (IpAddr::V4(server), IpAddr::V4(client)) = (tuple.server.ip(), tuple.client.ip()) {
            let mut ip = Ipv4Packet::new_unchecked(&mut header.bytes[..]);
            ip.set_version(4);
            ip.set_header_len(20);
            ip.set_dont_frag(true);
            ip.set_hop_limit(HOP_LIMIT);
            ip.set_next_header(IpProtocol::Tcp);
            ip.set_src_addr(server);
            ip.set_dst_addr(client);
        } else {
            let v6 = |address: SocketAddr| match address.ip() {
                IpAddr::V4(ip) => ip.to_ipv6_mapped(),
                IpAddr::V6(ip) => ip,
            };
            let mut ip = Ipv6Packet::new_unchecked(&mut header.bytes[..]);
            ip.set_version(6);
            ip.set_hop_limit(HOP_LIMIT);
            ip.set_next_header(IpProtocol::Tcp);
            ip.set_src_addr(v6(tuple.server));
            ip.set_dst_addr(v6(tuple.client));
        }
        let mut tcp = header.tcp_mut();
        tcp.set_src_port(tuple.server.port());
        tcp.set_dst_port(tuple.client.port());
        tcp.set_seq_number(TcpSeqNumber(seq.cast_signed()));
        tcp.set_ack_number(TcpSeqNumber(ack.cast_signed()));
        tcp.set_header_len(20);
        tcp.set_ack(true);
        header
    }

    /// The same header with RST set.
    pub fn into_reset(mut self) -> Self {
        self.tcp_mut().set_rst(true);
        self
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The length of both headers.
    pub fn size(&self) -> usize {
        self.bytes.len()
    }

    pub fn tuple(&self) -> Tuple {
        let (server, client) = self.addresses();
        let tcp = self.tcp();
        Tuple {
            server: SocketAddr::new(server, tcp.src_port()),
            client: SocketAddr::new(client, tcp.dst_port()),
        }
    }

    pub fn seq(&self) -> u32 {
        self.tcp().seq_number().0.cast_unsigned()
    }

    pub fn ack(&self) -> u32 {
        self.tcp().ack_number().0.cast_unsigned()
    }

    pub fn is_fin(&self) -> bool {
        self.tcp().fin()
    }

    pub fn is_reset(&self) -> bool {
        self.tcp().rst()
    }

    pub fn is_syn_ack(&self) -> bool {
        self.tcp().syn() && self.tcp().ack()
    }

    /// Whether the header says nothing that is tied to one segment: no SYN, FIN, RST, URG or CWR.
    pub fn is_plain(&self) -> bool {
        let tcp = self.tcp();
        !(tcp.syn() || tcp.fin() || tcp.rst() || tcp.urg() || tcp.cwr())
    }

    /// Whether one header could serve for both this packet and the `earlier` one, whose payload has `len` bytes.
    pub fn continues(&self, earlier: &Self, len: u32) -> bool {
        self.seq() == earlier.seq().wrapping_add(len)
            && self.size() == earlier.size()
            && self.is_plain()
            && earlier.is_plain()
    }

    /// Whether a TCP-MD5 or TCP-AO option signs the payload, which a node could not do.
    pub fn is_signed(&self) -> bool {
        const MD5: u8 = 19;
        const AUTHENTICATION: u8 = 29;
        self.find_option(&[MD5, AUTHENTICATION]).is_some()
    }

    /// What the sender's clock has shown, if the header says.
    pub fn timestamp(&self) -> Option<u32> {
        Some(u32::from_be_bytes(*self.bytes[self.timestamp_at()?..].first_chunk()?))
    }

    /// Does nothing to a header that has none.
    pub fn set_timestamp(&mut self, timestamp: u32) {
        if let Some(field) = self.timestamp_at().and_then(|at| self.bytes[at..].first_chunk_mut()) {
            *field = timestamp.to_be_bytes();
        }
    }

    /// The header with a timestamps option, in place of any others.
    pub fn with_timestamp(mut self, timestamp: u32) -> Self {
        self.bytes.truncate(self.tcp_at + TCP_LEN);
        self.bytes.extend(
            [NO_OPERATION, NO_OPERATION, TIMESTAMPS, 10]
                .into_iter()
                .chain(timestamp.to_be_bytes())
                .chain([0; 4]),
        );
        self.tcp_mut().set_header_len(32);
        self
    }

    fn timestamp_at(&self) -> Option<usize> {
        self.find_option(&[TIMESTAMPS]).map(|at| at + 2).filter(|at| *at <= self.size())
    }

    /// Where the first option of any of these kinds begins.
    fn find_option(&self, kinds: &[u8]) -> Option<usize> {
        let mut at = self.tcp_at + TCP_LEN;
        loop {
            at += match *self.bytes.get(at..)? {
                [kind, ..] if kinds.contains(&kind) => return Some(at),
                [NO_OPERATION, ..] => 1,
                [2..=u8::MAX, len @ 2..=u8::MAX, ..] => usize::from(len),
                _ => return None,
            };
        }
    }

    pub fn set_seq(&mut self, seq: u32) {
        self.tcp_mut().set_seq_number(TcpSeqNumber(seq.cast_signed()));
    }

    /// The header for a part of the payload that begins `skip` bytes in. As in segmentation offload,
    /// CWR stays with the first part, and FIN and PSH with the last.
    pub fn part(&self, skip: usize, last: bool) -> Self {
        let mut part = self.clone();
        #[expect(clippy::cast_possible_truncation, reason = "sequence numbers wrap")]
        part.set_seq(self.seq().wrapping_add(skip as u32));
        let mut tcp = part.tcp_mut();
        if skip > 0 {
            tcp.set_cwr(false);
        }
        if !last {
            tcp.set_fin(false);
            tcp.set_psh(false);
        }
        part
    }

    /// Cuts `payload` into parts of at most `step` bytes, each with its header. An empty payload is one part.
    pub fn split<'a>(
        &'a self,
        payload: &'a [u8],
        step: usize,
    ) -> impl Iterator<Item = (Self, &'a [u8])> {
        (0..payload.len().max(1)).step_by(step).map(move |skip| {
            let end = payload.len().min(skip + step);
            (self.part(skip, end == payload.len()), &payload[skip..end])
        })
    }

    pub(crate) fn window(&self) -> u16 {
        self.tcp().window_len()
    }

    pub(crate) fn set_hop_limit(&mut self, limit: u8) {
        if self.is_ipv4() {
            Ipv4Packet::new_unchecked(&mut self.bytes[..]).set_hop_limit(limit);
        } else {
            Ipv6Packet::new_unchecked(&mut self.bytes[..]).set_hop_limit(limit);
        }
    }

    pub(crate) fn is_ipv4(&self) -> bool {
        self.bytes[0] >> 4 == 4
    }

    pub(crate) fn tcp_offset(&self) -> usize {
        self.tcp_at
    }

    pub(crate) fn is_cwr(&self) -> bool {
        self.tcp().cwr()
    }

    /// Makes this the header of `payload`, with every length and checksum right. Both must fit an IP packet.
    pub fn finish(&mut self, payload: &[u8]) {
        self.finish_for_offload(payload.len());
        // The field now holds the pseudo-header's sum, so summing over it includes that.
        let sum = checksum::combine(&[
            checksum::data(&self.bytes[self.tcp_at..]),
            checksum::data(payload),
        ]);
        self.tcp_mut().set_checksum(!sum);
    }

    /// Sets the lengths, and leaves the pseudo-header's sum where the device expects it.
    pub(crate) fn finish_for_offload(&mut self, payload_len: usize) {
        let total = u16::try_from(self.size() + payload_len)
            .expect("payloads are split to fit an IP packet");
        let tcp_len = total - u16::try_from(self.tcp_at).expect("at most 60");
        let sum = if self.is_ipv4() {
            let mut ip = Ipv4Packet::new_unchecked(&mut self.bytes[..]);
            ip.set_total_len(total);
            ip.fill_checksum();
            checksum::pseudo_header_v4(
                &ip.src_addr(),
                &ip.dst_addr(),
                IpProtocol::Tcp,
                tcp_len.into(),
            )
        } else {
            let mut ip = Ipv6Packet::new_unchecked(&mut self.bytes[..]);
            ip.set_payload_len(tcp_len);
            checksum::pseudo_header_v6(
                &ip.src_addr(),
                &ip.dst_addr(),
                IpProtocol::Tcp,
                tcp_len.into(),
            )
        };
        self.tcp_mut().set_checksum(sum);
    }

    /// The IPv4 identification of the first segment. Those behind it count up from there.
    pub fn id(&self) -> Option<u16> {
        self.is_ipv4().then(|| Ipv4Packet::new_unchecked(self.as_bytes()).ident())
    }

    /// Does nothing to an IPv6 header, which has none.
    pub fn set_id(&mut self, id: u16) {
        if self.is_ipv4() {
            Ipv4Packet::new_unchecked(&mut self.bytes[..]).set_ident(id);
        }
    }

    /// Moves the identification on by `segments`, for a part that follows that many.
    pub fn advance_id(&mut self, segments: usize) {
        if let Some(id) = self.id() {
            self.set_id(id_after(id, segments));
        }
    }

    /// Takes over the sequence number and the identification of the packet that this one continues.
    pub fn start_at(&mut self, earlier: &Self) {
        self.set_seq(earlier.seq());
        self.set_id(earlier.id().unwrap_or_default());
    }

    fn addresses(&self) -> (IpAddr, IpAddr) {
        if self.is_ipv4() {
            let ip = Ipv4Packet::new_unchecked(self.as_bytes());
            (ip.src_addr().into(), ip.dst_addr().into())
        } else {
            let ip = Ipv6Packet::new_unchecked(self.as_bytes());
            (ip.src_addr().into(), ip.dst_addr().into())
        }
    }

    fn tcp(&self) -> TcpPacket<&[u8]> {
        TcpPacket::new_unchecked(&self.bytes[self.tcp_at..])
    }

    fn tcp_mut(&mut self) -> TcpPacket<&mut [u8]> {
        TcpPacket::new_unchecked(&mut self.bytes[self.tcp_at..])
    }
}

/// The identification that follows so many `segments`, of which the first has `id`.
#[expect(clippy::cast_possible_truncation, reason = "the identification wraps")]
pub fn id_after(id: u16, segments: usize) -> u16 {
    id.wrapping_add(segments as u16)
}

#[cfg(test)]
mod tests {
    use pnet_packet::{Packet, ipv4, ipv6, tcp};

    use super::*;

    fn tuple(server: &str, client: &str) -> Tuple {
        Tuple { server: server.parse().unwrap(), client: client.parse().unwrap() }
    }

    /// The sequence number, flags and payload that a second parser finds, once it accepts the checksums.
    fn second_opinion(packet: &[u8]) -> (u32, u8, Vec<u8>) {
        let segment = if packet[0] >> 4 == 4 {
            let ip = ipv4::Ipv4Packet::new(packet).unwrap();
            assert_eq!(ip.get_checksum(), ipv4::checksum(&ip));
            let segment = tcp::TcpPacket::owned(ip.payload().to_vec()).unwrap();
            let sum = tcp::ipv4_checksum(
                &segment.to_immutable(),
                &ip.get_source(),
                &ip.get_destination(),
            );
            assert_eq!(segment.get_checksum(), sum);
            segment
        } else {
            let ip = ipv6::Ipv6Packet::new(packet).unwrap();
            let segment = tcp::TcpPacket::owned(ip.payload().to_vec()).unwrap();
            let sum = tcp::ipv6_checksum(
                &segment.to_immutable(),
                &ip.get_source(),
                &ip.get_destination(),
            );
            assert_eq!(segment.get_checksum(), sum);
            segment
        };
        (segment.get_sequence(), segment.get_flags(), segment.payload().to_vec())
    }

    #[test]
    fn segments_are_valid_across_the_sequence_wrap() {
        use tcp::TcpFlags::{ACK, CWR, FIN};
        let payload: Vec<u8> = (0..=u8::MAX).cycle().take(2501).collect();
        for tuple in [
            tuple("192.0.2.1:80", "192.0.2.2:4000"),
            tuple("[2001:db8::1]:80", "[2001:db8::2]:4000"),
        ] {
            let mut header = Header::bare(tuple, u32::MAX - 1500, 7);
            header.tcp_mut().set_fin(true);
            header.tcp_mut().set_cwr(true);
            let seen: Vec<_> = (header.split(&payload, 1000))
                .map(|(mut part, bytes)| {
                    part.finish(bytes);
                    assert_eq!(Header::parse(part.as_bytes()).unwrap().tuple(), tuple);
                    second_opinion(&[part.as_bytes(), bytes].concat())
                })
                .collect();
            let expected = [
                (u32::MAX - 1500, ACK | CWR, payload[..1000].to_vec()),
                (u32::MAX - 500, ACK, payload[1000..2000].to_vec()),
                (499, ACK | FIN, payload[2000..].to_vec()),
            ];
            assert_eq!(seen, expected);
        }
    }

    #[test]
    fn each_malformed_header_names_its_fault() {
        let good = Header::bare(tuple("192.0.2.1:80", "192.0.2.2:4000"), 1, 1).as_bytes().to_vec();
        let with = |at: usize, byte| {
            let mut bytes = good.clone();
            bytes[at] = byte;
            Header::parse(&bytes).unwrap_err()
        };
        assert_eq!(Header::parse(&good[..39]), Err(HeaderError::Truncated));
        assert_eq!(with(0, 0x55), HeaderError::NotTcp);
        assert_eq!(with(9, 17), HeaderError::NotTcp);
        assert_eq!(with(6, 0x20), HeaderError::Fragment);
        assert_eq!(with(0, 0x41), HeaderError::BadLength);
        assert_eq!(with(32, 0x40), HeaderError::BadLength);
        assert_eq!(with(32, 0x60), HeaderError::Truncated);
    }

    #[test]
    fn a_jumbo_option_is_left_out_and_no_other_is() {
        let plain = Header::bare(tuple("[2001:db8::1]:80", "[2001:db8::2]:4000"), 1, 1);
        let (ip, tcp) = plain.as_bytes().split_at(IPV6_LEN);
        let mut jumbo = [ip, &[6, 0, 0xC2, 4, 0, 1, 0, 28], tcp, &[9; 200]].concat();
        jumbo[6] = 0;
        assert_eq!(Header::parse_unsegmented(plain.as_bytes()), Ok((plain.clone(), 60)));
        assert_eq!(Header::parse_unsegmented(&jumbo), Ok((plain, 68)));
        assert_eq!(Header::parse_unsegmented(&jumbo[..67]), Err(HeaderError::Truncated));
        jumbo[42] = 1;
        assert_eq!(Header::parse_unsegmented(&jumbo), Err(HeaderError::NotTcp));
    }

    #[test]
    fn a_signature_option_is_found_behind_others() {
        let mut bytes =
            Header::bare(tuple("192.0.2.1:80", "192.0.2.2:4000"), 1, 1).as_bytes().to_vec();
        bytes[32] = 0x70;
        let signed =
            |options: [u8; 8]| Header::parse(&[&bytes[..], &options].concat()).unwrap().is_signed();
        assert!(signed([2, 4, 5, 180, 1, 19, 3, 0]));
        assert!(!signed([2, 4, 19, 19, 1, 3, 3, 29]));
        assert!(!signed([2, 0, 19, 2, 0, 0, 0, 0]));
    }
}
