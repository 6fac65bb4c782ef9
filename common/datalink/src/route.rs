//! Asks this host's kernel how it would reach an address.

use std::io::{self, Read};
use std::net::IpAddr;

use netlink_packet_core::{NLM_F_ACK, NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_route::link::{LinkAttribute, LinkMessage};
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState};
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteType, RouteVia,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use socket2::{Domain, Socket, Type};
use spiral_sys::interface::{self, Interface};

use crate::Tuple;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    pub interface_index: u32,
    pub interface: Interface,
    /// The gateway, or the destination itself.
    pub next_hop: IpAddr,
    /// The least of the route's, the path's and the interface's.
    pub mtu: u32,
    /// Whether the destination is this host.
    pub local: bool,
    /// Whether it is one other host, and no broadcast or multicast address.
    pub unicast: bool,
    /// The routing table that it comes from.
    pub table: u32,
    /// Whether the route itself wraps its packets, as in MPLS or segment routing.
    pub encapsulates: bool,
}

/// What a routing rule can ask of a socket, beside its addresses, ports and mark.
#[derive(Clone, Copy, Debug)]
pub struct Sender {
    /// The IP protocol's number.
    pub protocol: u8,
    /// The socket's owner.
    pub uid: u32,
}

/// A routing socket. Its queries need no privilege.
pub struct Routes {
    socket: Socket,
    seq: u32,
}

impl Routes {
    pub fn open() -> io::Result<Self> {
        Ok(Self { socket: open_socket()?, seq: 0 })
    }

    /// The route of a packet to `destination` with this firewall mark. A `source` must be this host's.
    pub fn lookup(
        &mut self,
        destination: IpAddr,
        source: Option<IpAddr>,
        mark: u32,
    ) -> io::Result<Route> {
        self.query(destination, source, vec![RouteAttribute::Mark(mark)])
    }

    /// The same for the packets of one socket, which rules may tell apart by port, protocol or user.
    pub fn lookup_flow(&mut self, tuple: Tuple, sender: Sender, mark: u32) -> io::Result<Route> {
        let selectors = vec![
            RouteAttribute::Mark(mark),
            RouteAttribute::IpProto(sender.protocol),
            RouteAttribute::Uid(sender.uid),
            RouteAttribute::Sport(tuple.server.port()),
            RouteAttribute::Dport(tuple.client.port()),
        ];
        self.query(tuple.client.ip(), Some(tuple.server.ip()), selectors)
    }

    fn query(
        &mut self,
        destination: IpAddr,
        source: Option<IpAddr>,
        selectors: Vec<RouteAttribute>,
    ) -> io::Result<Route> {
        let mut query = RouteMessage::default();
        let bits = if destination.is_ipv4() { 32 } else { 128 };
        query.header.address_family = family(destination);
        query.header.destination_prefix_length = bits;
        if destination.is_ipv4() {
            // IPv6 names the table unasked.
            query.header.flags = RouteFlags::LookupTable;
        }
        query.attributes = selectors;
        query.attributes.push(RouteAttribute::Destination(destination.into()));
        if let Some(source) = source {
            query.header.source_prefix_length = bits;
            query.attributes.push(RouteAttribute::Source(source.into()));
        }
        let Some(RouteNetlinkMessage::NewRoute(answer)) =
            self.ask(RouteNetlinkMessage::GetRoute(query), 0)?
        else {
            return Err(io::Error::other("the kernel answered a route query with something else"));
        };
        let mut interface_index = 0;
        let mut next_hop = destination;
        let mut mtu = u32::MAX;
        let mut table = answer.header.table.into();
        let mut encapsulates = false;
        for attribute in answer.attributes {
            match attribute {
                RouteAttribute::Table(number) => table = number,
                RouteAttribute::Encap(_) => encapsulates = true,
                RouteAttribute::Oif(index) => interface_index = index,
                RouteAttribute::Gateway(RouteAddress::Inet(ip)) => next_hop = ip.into(),
                RouteAttribute::Gateway(RouteAddress::Inet6(ip))
                | RouteAttribute::Via(RouteVia::Inet6(ip)) => next_hop = ip.into(),
                RouteAttribute::Metrics(metrics) => {
                    for metric in metrics {
                        if let RouteMetric::Mtu(limit @ 1..) = metric {
                            mtu = limit;
                        }
                    }
                }
                _ => {}
            }
        }
        let interface = interface::describe(&self.socket, interface_index)?;
        let [local, unicast] =
            [RouteType::Local, RouteType::Unicast].map(|kind| answer.header.kind == kind);
        Ok(Route {
            interface_index,
            interface,
            next_hop,
            mtu: mtu.min(interface.mtu),
            local,
            unicast,
            table,
            encapsulates,
        })
    }

    /// Whether the route's device cuts TCP segments and sums them.
    pub fn offloads(&self, route: &Route) -> bool {
        interface::offloads_segments(&self.socket, route.interface_index).unwrap_or(false)
    }

    /// Lets TCP hand a device packets of up to `bytes`, which needs `CAP_NET_ADMIN`. Past 64 KiB, Linux refuses
    /// that before 5.19, and ignores it for IPv4 before 6.3. Debian 12's `ip` cannot ask for the latter.
    pub fn allow_packets(&mut self, device: &str, bytes: u32) -> io::Result<()> {
        let mut change = LinkMessage::default();
        change.attributes = vec![
            LinkAttribute::IfName(device.into()),
            LinkAttribute::GsoMaxSize(bytes),
            LinkAttribute::GsoIpv4MaxSize(bytes),
        ];
        self.ask(RouteNetlinkMessage::SetLink(change), NLM_F_ACK).map(drop)
    }

    pub fn describe(&self, index: u32) -> io::Result<Interface> {
        interface::describe(&self.socket, index)
    }

    pub(crate) fn index_of(&self, name: &str) -> io::Result<u32> {
        interface::index_of(&self.socket, name)
    }

    /// The next hop's hardware address, and whether the kernel would use it without confirming it.
    pub fn neighbour(&mut self, route: &Route) -> Option<([u8; 6], bool)> {
        let mut query = NeighbourMessage::default();
        query.header.family = family(route.next_hop);
        query.header.ifindex = route.interface_index;
        query.attributes = vec![NeighbourAttribute::Destination(route.next_hop.into())];
        let answer = self.ask_neighbour(query)?;
        use NeighbourState::{Delay, Noarp, Permanent, Probe, Reachable};
        let is_fresh = matches!(answer.header.state, Reachable | Delay | Probe | Permanent | Noarp);
        answer.attributes.into_iter().find_map(|attribute| match attribute {
            NeighbourAttribute::LinkLayerAddress(mac) => Some((mac.try_into().ok()?, is_fresh)),
            _ => None,
        })
    }

    /// The port on which a bridge has learnt a hardware address, outside any VLAN.
    pub(crate) fn bridge_port(&mut self, bridge: u32, mac: [u8; 6]) -> Option<u32> {
        let mut query = NeighbourMessage::default();
        query.header.family = AddressFamily::Bridge;
        query.attributes = vec![
            NeighbourAttribute::Controller(bridge),
            NeighbourAttribute::LinkLayerAddress(mac.into()),
        ];
        Some(self.ask_neighbour(query)?.header.ifindex)
    }

    fn ask_neighbour(&mut self, query: NeighbourMessage) -> Option<NeighbourMessage> {
        match self.ask(RouteNetlinkMessage::GetNeighbour(query), 0) {
            Ok(Some(RouteNetlinkMessage::NewNeighbour(answer))) => Some(answer),
            _ => None,
        }
    }

    /// `None` is a bare acknowledgement.
    pub(crate) fn ask(
        &mut self,
        query: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Option<RouteNetlinkMessage>> {
        self.seq = self.seq.wrapping_add(1);
        send(&self.socket, query.into(), NLM_F_REQUEST | flags, self.seq)?;
        let mut buffer = [0; 4096];
        loop {
            let len = self.socket.read(&mut buffer)?;
            let answer = NetlinkMessage::deserialize(&buffer[..len]).map_err(io::Error::other)?;
            match answer.payload {
                _ if answer.header.sequence_number != self.seq => {}
                NetlinkPayload::InnerMessage(answer) => return Ok(Some(answer)),
                NetlinkPayload::Error(error) if error.code.is_none() => return Ok(None),
                NetlinkPayload::Error(error) => return Err(error.to_io()),
                _ => {}
            }
        }
    }
}

pub(crate) fn open_socket() -> io::Result<Socket> {
    let netlink = i32::from(rustix::net::AddressFamily::NETLINK.as_raw());
    let socket = Socket::new(Domain::from(netlink), Type::DGRAM, None)?;
    // The kernel answers inside `send`, so an empty queue is an error and never a wait.
    socket.set_nonblocking(true)?;
    Ok(socket)
}

pub(crate) fn send(
    socket: &Socket,
    mut message: NetlinkMessage<RouteNetlinkMessage>,
    flags: u16,
    seq: u32,
) -> io::Result<()> {
    message.header.flags = flags;
    message.header.sequence_number = seq;
    message.finalize();
    let mut request = vec![0; message.buffer_len()];
    message.serialize(&mut request);
    socket.send(&request).map(drop)
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}
