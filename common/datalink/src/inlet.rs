//! A borrowing node's inlet for the clients' ACKs, which the server sends it in VXLAN. Making one needs `CAP_NET_ADMIN`.
//!
//! The ACKs are addressed to the server. A rule has this host take whatever comes out of the inlet's devices for its own,
//! so it needs none of the server's addresses, and answers no ARP for them.
//!
//! A firewall table lets only a borrowed socket hear from those devices, and keeps that socket's FIN and reset in. It
//! outlives an agent that is killed, whose connections can therefore go on from another node.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};

use nbd_proto::control::MARK;
use nbd_proto::tunnel::{AckPort, BORROWER_MAC};
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_netfilter::nftables::{InetHookNumber, Operator, TableFlags};
use netlink_packet_route::address::{AddressAttribute, AddressMessage, AddressScope};
use netlink_packet_route::link::{
    AfSpecInet, AfSpecInet6, AfSpecUnspec, In6AddrGenMode, InetDevConf, InfoData, InfoKind,
    InfoVxlan, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::route::{
    RouteAttribute, RouteMessage, RouteProtocol, RouteScope, RouteType,
};
use netlink_packet_route::rule::{RuleAction, RuleAttribute, RuleMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::Routes;
use crate::nftables::{Chain, Nftables, Rule};

/// The firewall mark of a borrowed socket.
pub const BORROWED_MARK: u32 = MARK + 2;
/// It has one route for each family, which delivers everything to this host.
const TABLE: u32 = BORROWED_MARK;
/// Only the rule for the host's own addresses comes before it.
const RULE_PRIORITY: u32 = 1;
const LOOPBACK_INDEX: u32 = 1;
/// The reverse-path filter, even a loose one, drops all that comes from a device without an address. This is RFC 7600's dummy.
const DUMMY_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
/// It outranks a strict filter that is set for all devices.
const LOOSE_FILTER: i32 = 2;

/// Dropping it takes it down.
pub struct Inlet {
    port: AckPort,
}

impl Inlet {
    /// Makes it, in place of any that an earlier agent has left on this port.
    pub fn open(port: AckPort) -> io::Result<Self> {
        let inlet = Self { port };
        let mut routes = Routes::open()?;
        inlet.remove_devices(&mut routes);
        Nftables::open()?.replace(&inlet.table_name(), TableFlags::empty(), inlet.chains())?;
        for family in families() {
            change(
                &mut routes,
                RouteNetlinkMessage::NewRoute(local_route(family)),
                NLM_F_CREATE | NLM_F_REPLACE,
            )?;
            inlet.add_device(&mut routes, family)?;
        }
        Ok(inlet)
    }

    pub fn port(&self) -> AckPort {
        self.port
    }

    /// Adds the device for a server that reaches this node over this family. The ACKs inside may be of either.
    fn add_device(&self, routes: &mut Routes, family: AddressFamily) -> io::Result<()> {
        let name = self.device_name(family);
        let mut vxlan = vec![
            InfoVxlan::Id(self.port.network_id),
            InfoVxlan::Port(self.port.udp_port),
            InfoVxlan::Learning(false),
        ];
        if family == AddressFamily::Inet6 {
            vxlan
                .extend([InfoVxlan::Local6(Ipv6Addr::UNSPECIFIED), InfoVxlan::UDPZeroCsumRX(true)]);
        }
        let kind = vec![LinkInfo::Kind(InfoKind::Vxlan), LinkInfo::Data(InfoData::Vxlan(vxlan))];
        let device = link(
            &name,
            vec![LinkAttribute::Address(BORROWER_MAC.into()), LinkAttribute::LinkInfo(kind)],
        );
        change(routes, RouteNetlinkMessage::NewLink(device), NLM_F_CREATE)?;

        let mut settings = InetDevConf::default();
        settings.rp_filter = LOOSE_FILTER;
        let mut by_family = vec![AfSpecUnspec::Inet(vec![AfSpecInet::DevConfRequest(settings)])];
        if has_ipv6() {
            by_family
                .push(AfSpecUnspec::Inet6(vec![AfSpecInet6::AddrGenMode(In6AddrGenMode::None)]));
        }
        change(
            routes,
            RouteNetlinkMessage::SetLink(link(&name, vec![LinkAttribute::AfSpecUnspec(by_family)])),
            0,
        )?;

        let mut address = AddressMessage::default();
        address.header.family = AddressFamily::Inet;
        address.header.prefix_len = 32;
        address.header.scope = AddressScope::Host;
        address.header.index = routes.index_of(&name)?;
        address.attributes.push(AddressAttribute::Local(DUMMY_ADDRESS.into()));
        change(routes, RouteNetlinkMessage::NewAddress(address), NLM_F_CREATE)?;

        for inner in families() {
            change(routes, RouteNetlinkMessage::NewRule(rule(&name, inner)), NLM_F_CREATE)?;
        }
        let mut up = link(&name, Vec::new());
        up.header.flags = LinkFlags::Up | LinkFlags::Noarp;
        up.header.change_mask = up.header.flags | LinkFlags::Multicast;
        change(routes, RouteNetlinkMessage::SetLink(up), 0)
    }

    /// Each step fails if there is nothing to remove. The routes stay, since other agents may use them.
    fn remove_devices(&self, routes: &mut Routes) {
        for name in families().map(|family| self.device_name(family)) {
            drop(change(routes, RouteNetlinkMessage::DelLink(link(&name, Vec::new())), 0));
            for inner in families() {
                drop(change(routes, RouteNetlinkMessage::DelRule(rule(&name, inner)), 0));
            }
        }
    }

    fn chains(&self) -> Vec<Chain> {
        let mut input = Vec::new();
        for name in families().map(|family| self.device_name(family)) {
            // For an ICMP error, the kernel finds the socket of the packet that it quotes.
            input.push(Rule::default().coming_from(&name).socket_mark(BORROWED_MARK).accept());
            input.push(Rule::default().coming_from(&name).count().drop());
        }
        let output = vec![
            Rule::default().packet_mark(Operator::Equal, BORROWED_MARK).tcp_end().count().drop(),
        ];
        let chain =
            |name, hook, rules| Chain { name, kind: "filter", hook, priority: -i32::MAX, rules };
        vec![
            chain("input", InetHookNumber::LocalIn, input),
            chain("output", InetHookNumber::LocalOut, output),
        ]
    }

    fn device_name(&self, family: AddressFamily) -> String {
        let version = if family == AddressFamily::Inet { 4 } else { 6 };
        format!("spiral{version}-{}", self.port.udp_port)
    }

    fn table_name(&self) -> String {
        format!("spiral_borrow_{}", self.port.udp_port)
    }
}

impl Drop for Inlet {
    fn drop(&mut self) {
        // Whatever is left does no harm, and the next agent replaces it.
        if let Ok(mut routes) = Routes::open() {
            self.remove_devices(&mut routes);
        }
        drop(Nftables::open().and_then(|mut nftables| nftables.remove(&self.table_name())));
    }
}

fn change(routes: &mut Routes, message: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
    routes.ask(message, flags | NLM_F_ACK).map(drop)
}

fn link(name: &str, attributes: Vec<LinkAttribute>) -> LinkMessage {
    let mut link = LinkMessage::default();
    link.attributes = attributes;
    link.attributes.push(LinkAttribute::IfName(name.into()));
    link
}

fn rule(device: &str, family: AddressFamily) -> RuleMessage {
    let mut rule = RuleMessage::default();
    rule.header.family = family;
    rule.header.action = RuleAction::ToTable;
    rule.attributes = vec![
        RuleAttribute::Priority(RULE_PRIORITY),
        RuleAttribute::Iifname(device.into()),
        RuleAttribute::Table(TABLE),
    ];
    rule
}

fn local_route(family: AddressFamily) -> RouteMessage {
    let mut route = RouteMessage::default();
    route.header.address_family = family;
    route.header.kind = RouteType::Local;
    route.header.scope = RouteScope::Host;
    route.header.protocol = RouteProtocol::Static;
    route.attributes = vec![RouteAttribute::Table(TABLE), RouteAttribute::Oif(LOOPBACK_INDEX)];
    route
}

fn families() -> impl Iterator<Item = AddressFamily> {
    [AddressFamily::Inet].into_iter().chain(has_ipv6().then_some(AddressFamily::Inet6))
}

/// Whether a new device gets IPv6.
pub fn has_ipv6() -> bool {
    std::fs::read("/proc/sys/net/ipv6/conf/default/disable_ipv6")
        .is_ok_and(|value| value.starts_with(b"0"))
}
