//! The addresses by which other hosts may reach this one.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, UdpSocket};

use nix::net::if_::InterfaceFlags;

/// It is reserved for documentation, so only a default route leads there. Nothing is sent to it.
const FAR_AWAY: (Ipv4Addr, u16) = (Ipv4Addr::new(192, 0, 2, 1), 9);

/// The likeliest comes first: that of the default route, and then IPv4's.
pub fn own() -> Vec<IpAddr> {
    let interfaces = nix::ifaddrs::getifaddrs().into_iter().flatten();
    let working =
        interfaces.filter(|interface| interface.flags.contains(InterfaceFlags::IFF_RUNNING));
    let mut addresses: Vec<IpAddr> = working
        .filter_map(|interface| {
            let address = interface.address?;
            let v4 = address.as_sockaddr_in().map(|v4| v4.ip()).filter(|ip| !ip.is_link_local());
            let v6 = address.as_sockaddr_in6().map(|v6| v6.ip());
            v4.map(IpAddr::V4).or(v6.filter(|ip| !ip.is_unicast_link_local()).map(IpAddr::V6))
        })
        .filter(|address| !address.is_loopback())
        .collect();
    let socket = UdpSocket::bind((Ipv4Addr::UNSPECIFIED, 0));
    let default = socket.and_then(|socket| socket.connect(FAR_AWAY).and(socket.local_addr()));
    let default = default.ok().map(|local| local.ip());
    addresses.sort_by_key(|address| (Some(*address) != default, address.is_ipv6()));
    addresses
}

/// Where to find a socket that listens on `address`, given what [`own`] has returned.
pub fn reachable(address: SocketAddr, own: &[IpAddr]) -> SocketAddr {
    if !address.ip().is_unspecified() {
        return address;
    }
    let ip = own.iter().copied().find(|ip| ip.is_ipv4() || address.is_ipv6());
    (ip.unwrap_or(Ipv4Addr::LOCALHOST.into()), address.port()).into()
}
