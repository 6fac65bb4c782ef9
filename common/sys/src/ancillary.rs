//! Control messages that change how one packet is sent, and leave its socket as it is.

use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;

use socket2::{MsgHdr, SockRef};
use zerocopy::{Immutable, IntoBytes};

/// The control messages for one packet.
#[derive(Default)]
pub struct Ancillary(Vec<u8>);

/// `struct cmsghdr`.
#[repr(C)]
#[derive(IntoBytes, Immutable)]
struct Header {
    len: usize,
    level: i32,
    kind: i32,
}

impl Ancillary {
    /// Routes the packet as one from `source`, an address of this host, and out of `interface` unless that is 0.
    pub fn source(self, source: IpAddr, interface: u32) -> Self {
        let interface = interface.as_bytes();
        match source {
            IpAddr::V4(ip) => {
                self.add(libc::IPPROTO_IP, libc::IP_PKTINFO, &[interface, &ip.octets(), &[0; 4]])
            }
            IpAddr::V6(ip) => {
                self.add(libc::IPPROTO_IPV6, libc::IPV6_PKTINFO, &[&ip.octets(), interface])
            }
        }
    }

    /// `destination` only says which family the packet is of.
    pub fn hop_limit(self, destination: IpAddr, limit: u8) -> Self {
        let limit = i32::from(limit);
        match destination {
            IpAddr::V4(_) => self.add(libc::IPPROTO_IP, libc::IP_TTL, &[limit.as_bytes()]),
            IpAddr::V6(_) => self.add(libc::IPPROTO_IPV6, libc::IPV6_HOPLIMIT, &[limit.as_bytes()]),
        }
    }

    /// Gives the packet a firewall mark. From Linux 5.18, `CAP_NET_RAW` is enough for that.
    pub fn mark(self, mark: u32) -> Self {
        self.add(libc::SOL_SOCKET, libc::SO_MARK, &[mark.as_bytes()])
    }

    /// `flags` are those of `sendmsg`.
    pub fn send(
        &self,
        socket: impl AsFd,
        destination: SocketAddr,
        parts: &[IoSlice<'_>],
        flags: rustix::net::SendFlags,
    ) -> io::Result<()> {
        let address = destination.into();
        let message = MsgHdr::new().with_addr(&address).with_buffers(parts).with_control(&self.0);
        SockRef::from(&socket).sendmsg(&message, flags.bits().cast_signed()).map(drop)
    }

    fn add(mut self, level: i32, kind: i32, fields: &[&[u8]]) -> Self {
        let len = size_of::<Header>() + fields.iter().map(|field| field.len()).sum::<usize>();
        self.0.extend_from_slice(Header { len, level, kind }.as_bytes());
        fields.iter().for_each(|field| self.0.extend_from_slice(field));
        self.0.resize(self.0.len().next_multiple_of(size_of::<usize>()), 0);
        self
    }
}
