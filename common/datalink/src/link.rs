//! What an interface, and the devices beneath it, do with a packet: whether they put it on a wire as it is, and how
//! long a burst they take.
//!
//! VXLAN, MACsec and a tap VPN all look like Ethernet, and a node would send around them. So only the kinds
//! of device that are named here pass, and only if what lies beneath them does.

use std::collections::HashMap;
use std::io::{self, Read};
use std::time::{Duration, Instant};

use netlink_packet_core::{
    NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkBuffer, NetlinkMessage,
    NlasIterator, parse_string, parse_u32,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use socket2::Socket;

use crate::route::{self, Route, Routes};

/// How long a change to an interface can go unnoticed.
const VERDICT_LIFETIME: Duration = Duration::from_secs(1);
/// The kernel's own limit on stacked devices.
const MAX_DEPTH: usize = 8;
/// The kernel puts no more than this into one part of a dump.
const BUFFER_BYTES: usize = 32 << 10;

/// A routing socket for questions about interfaces. They need no privilege.
pub struct Links {
    socket: Socket,
    seq: u32,
    /// Whether every way through an interface is plain, by the interface's index.
    verdicts: HashMap<u32, bool>,
    burst_limits: HashMap<u32, BurstLimits>,
    verdicts_expire: Instant,
}

/// The largest burst that a device takes whole. The kernel cuts a larger one into segments first, at many times the cost.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BurstLimits {
    /// A frame must be shorter than this.
    pub frame_bytes: u32,
    pub segments: u32,
}

impl Default for BurstLimits {
    fn default() -> Self {
        Self { frame_bytes: u32::MAX, segments: u32::MAX }
    }
}

impl BurstLimits {
    fn lower_to(&mut self, other: Self) {
        self.frame_bytes = self.frame_bytes.min(other.frame_bytes);
        self.segments = self.segments.min(other.segments);
    }
}

/// The few attributes that matter here. The others stay unparsed, so that a newer kernel's cannot fail a query.
#[derive(Default)]
struct Link {
    index: u32,
    /// A network card has none.
    kind: Option<String>,
    /// The interface that it sends through, unless that is in another namespace.
    lower: Option<u32>,
    alias: Option<String>,
    burst_limits: BurstLimits,
}

impl Links {
    pub fn open() -> io::Result<Self> {
        Ok(Self {
            socket: route::open_socket()?,
            seq: 0,
            verdicts: HashMap::new(),
            burst_limits: HashMap::new(),
            verdicts_expire: Instant::now(),
        })
    }

    /// Whether packets that take this route leave the host as plain Ethernet frames.
    pub fn is_plain(&mut self, routes: &mut Routes, route: &Route) -> io::Result<bool> {
        if route.interface.mac.is_none() || route.encapsulates {
            return Ok(false);
        }
        self.forget_old_verdicts();
        let index = route.interface_index;
        let is_all_plain = match self.verdicts.get(&index) {
            Some(verdict) => *verdict,
            None => self.judge(index, &mut |_| None, MAX_DEPTH)?,
        };
        self.verdicts.insert(index, is_all_plain);
        if is_all_plain {
            return Ok(true);
        }
        // A bridge may have tunnels among its ports, and yet reach this next hop through a plain one.
        let Some((mac, _)) = routes.neighbour(route) else { return Ok(false) };
        self.judge(index, &mut |bridge| routes.bridge_port(bridge, mac), MAX_DEPTH)
    }

    /// Whether an interface's driver takes its frames from a ring, where XDP could have them first. A veth pair does that
    /// only while it merges segments.
    pub fn polls_a_ring(&mut self, index: u32) -> bool {
        self.describe(index).is_ok_and(|link| match link.kind.as_deref() {
            None | Some("bond") => true,
            Some("veth") => {
                spiral_sys::interface::merges_segments(&self.socket, index).unwrap_or(false)
            }
            Some(_) => false,
        })
    }

    /// The text that `ip link set DEVICE alias` gave an interface.
    pub fn alias(&mut self, index: u32) -> io::Result<Option<String>> {
        Ok(self.describe(index)?.alias)
    }

    /// The least of the limits of an interface and of the devices beneath it. A VLAN or a bond may show more than its
    /// cards take.
    pub(crate) fn burst_limits(&mut self, index: u32) -> BurstLimits {
        self.forget_old_verdicts();
        if let Some(limits) = self.burst_limits.get(&index) {
            return *limits;
        }
        let mut limits = BurstLimits::default();
        // If a device goes away meanwhile, the next look finds what is left.
        drop(self.gather_limits(index, &mut limits, MAX_DEPTH));
        self.burst_limits.insert(index, limits);
        limits
    }

    fn forget_old_verdicts(&mut self) {
        let now = Instant::now();
        if now >= self.verdicts_expire {
            self.verdicts.clear();
            self.burst_limits.clear();
            self.verdicts_expire = now + VERDICT_LIFETIME;
        }
    }

    fn gather_limits(
        &mut self,
        index: u32,
        limits: &mut BurstLimits,
        depth: usize,
    ) -> io::Result<()> {
        let link = self.describe(index)?;
        limits.lower_to(link.burst_limits);
        if depth > 0 {
            for lower in self.beneath(&link, &mut |_| None)?.unwrap_or_default() {
                self.gather_limits(lower, limits, depth - 1)?;
            }
        }
        Ok(())
    }

    /// `port_of` names the port that a bridge would choose, if that is known.
    fn judge(
        &mut self,
        index: u32,
        port_of: &mut dyn FnMut(u32) -> Option<u32>,
        depth: usize,
    ) -> io::Result<bool> {
        let link = self.describe(index)?;
        let Some(beneath) = self.beneath(&link, port_of)?.filter(|_| depth > 0) else {
            return Ok(false);
        };
        for lower in beneath {
            if !self.judge(lower, port_of, depth - 1)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The devices that `link` hands its packets to, or `None` if it is of a kind that may change them.
    fn beneath(
        &mut self,
        link: &Link,
        port_of: &mut dyn FnMut(u32) -> Option<u32>,
    ) -> io::Result<Option<Vec<u32>>> {
        Ok(Some(match link.kind.as_deref() {
            None | Some("veth" | "netkit" | "dsa") => Vec::new(),
            Some("vlan" | "macvlan" | "macvtap" | "ipvlan" | "ipvtap") => {
                Vec::from_iter(link.lower)
            }
            Some("bond" | "team") => self.ports(link.index)?,
            Some("bridge") => match port_of(link.index) {
                Some(port) => vec![port],
                None => self.ports(link.index)?,
            },
            Some(_) => return Ok(None),
        }))
    }

    fn describe(&mut self, index: u32) -> io::Result<Link> {
        let mut query = LinkMessage::default();
        query.header.index = index;
        self.ask(query, 0)?.pop().ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    fn ports(&mut self, index: u32) -> io::Result<Vec<u32>> {
        let mut query = LinkMessage::default();
        query.attributes.push(LinkAttribute::Controller(index));
        Ok(self.ask(query, NLM_F_DUMP)?.iter().map(|port| port.index).collect())
    }

    fn ask(&mut self, query: LinkMessage, flags: u16) -> io::Result<Vec<Link>> {
        self.seq = self.seq.wrapping_add(1);
        let request = NetlinkMessage::from(RouteNetlinkMessage::GetLink(query));
        route::send(&self.socket, request, NLM_F_REQUEST | flags, self.seq)?;
        let mut buffer = vec![0; BUFFER_BYTES];
        let mut links = Vec::new();
        while flags == NLM_F_DUMP || links.is_empty() {
            let len = self.socket.read(&mut buffer)?;
            let mut rest = &buffer[..len];
            while let Ok(message) = NetlinkBuffer::new_checked(rest) {
                rest =
                    rest.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
                match message.message_type() {
                    _ if message.sequence_number() != self.seq => {}
                    NLMSG_DONE => return Ok(links),
                    NLMSG_ERROR => return Err(io::ErrorKind::NotFound.into()),
                    _ => links
                        .push(Link::parse(message.payload()).ok_or(io::ErrorKind::InvalidData)?),
                }
            }
        }
        Ok(links)
    }
}

impl Link {
    /// `message` is a `struct ifinfomsg` and its attributes.
    fn parse(message: &[u8]) -> Option<Self> {
        const HEADER_LEN: usize = 16;
        const INDEX_AT: std::ops::Range<usize> = 4..8;
        const IFLA_LINK: u16 = 5;
        const IFLA_LINKINFO: u16 = 18;
        const IFLA_IFALIAS: u16 = 20;
        const IFLA_LINK_NETNSID: u16 = 37;
        const IFLA_GSO_MAX_SEGS: u16 = 40;
        const IFLA_GSO_MAX_SIZE: u16 = 41;
        const IFLA_TSO_MAX_SIZE: u16 = 59;
        const IFLA_TSO_MAX_SEGS: u16 = 60;
        const IFLA_GSO_IPV4_MAX_SIZE: u16 = 63;
        const IFLA_INFO_KIND: u16 = 1;
        let (header, attributes) = message.split_at_checked(HEADER_LEN)?;
        let mut link = Self { index: parse_u32(&header[INDEX_AT]).ok()?, ..Self::default() };
        let mut is_lower_elsewhere = false;
        for attribute in NlasIterator::new(attributes) {
            let attribute = attribute.ok()?;
            match attribute.kind() {
                IFLA_LINK => link.lower = Some(parse_u32(attribute.value()).ok()?),
                IFLA_LINK_NETNSID => is_lower_elsewhere = true,
                IFLA_IFALIAS => link.alias = parse_string(attribute.value()).ok(),
                IFLA_GSO_MAX_SEGS | IFLA_TSO_MAX_SEGS => {
                    let segments = &mut link.burst_limits.segments;
                    *segments = parse_u32(attribute.value()).ok()?.min(*segments);
                }
                IFLA_GSO_MAX_SIZE | IFLA_GSO_IPV4_MAX_SIZE | IFLA_TSO_MAX_SIZE => {
                    let bytes = &mut link.burst_limits.frame_bytes;
                    *bytes = parse_u32(attribute.value()).ok()?.min(*bytes);
                }
                IFLA_LINKINFO => {
                    let mut details = NlasIterator::new(attribute.value()).map_while(Result::ok);
                    if let Some(kind) = details.find(|detail| detail.kind() == IFLA_INFO_KIND) {
                        link.kind = Some(parse_string(kind.value()).ok()?);
                    }
                }
                _ => {}
            }
        }
        link.lower.take_if(|_| is_lower_elsewhere);
        Some(link)
    }
}
