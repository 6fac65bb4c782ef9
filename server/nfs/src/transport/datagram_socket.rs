//! A UDP socket that answers from the address that was called, as clients of a host with several insist.

use std::io::{self, IoSlice, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use nix::libc::{in_addr, in_pktinfo, in6_addr, in6_pktinfo};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// Room for a burst of large writes.
const BUFFER_BYTES: usize = 8 << 20;

pub struct DatagramSocket(UdpSocket);

/// Addresses are as the socket has them, so IPv4 ones may be in their mapped form.
#[derive(Clone, Copy)]
pub struct Way {
    pub client: SocketAddr,
    pub local: IpAddr,
}

impl DatagramSocket {
    /// Makes a socket for [`Self::new`]. `[::]` takes both families.
    pub fn bind(address: SocketAddr) -> io::Result<OwnedFd> {
        let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
        if address.is_ipv4() {
            setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
        } else {
            socket.set_only_v6(false)?;
            setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
        }
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER_BYTES)
            .or_else(|_| socket.set_recv_buffer_size(BUFFER_BYTES))?;
        socket.bind(&address.into())?;
        Ok(socket.into())
    }

    pub fn new(socket: OwnedFd) -> io::Result<Self> {
        let socket = std::net::UdpSocket::from(socket);
        socket.set_nonblocking(true)?;
        UdpSocket::from_std(socket).map(Self)
    }

    pub async fn receive(&self, buffer: &mut [u8]) -> io::Result<(usize, Way)> {
        let receive = || {
            let mut buffers = [IoSliceMut::new(buffer)];
            let mut control = nix::cmsg_space!(in6_pktinfo);
            let message = recvmsg::<SockaddrStorage>(
                self.0.as_raw_fd(),
                &mut buffers,
                Some(&mut control),
                MsgFlags::empty(),
            )?;
            let local = message.cmsgs()?.find_map(|control| match control {
                ControlMessageOwned::Ipv4PacketInfo(info) => {
                    Some(Ipv4Addr::from(info.ipi_addr.s_addr.to_ne_bytes()).into())
                }
                ControlMessageOwned::Ipv6PacketInfo(info) => {
                    Some(IpAddr::from(info.ipi6_addr.s6_addr))
                }
                _ => None,
            });
            let client = message.address.and_then(|address| {
                address
                    .as_sockaddr_in()
                    .map(|v4| SocketAddr::from(*v4))
                    .or(address.as_sockaddr_in6().map(|v6| SocketAddr::from(*v6)))
            });
            let (client, local) = client
                .zip(local)
                .ok_or(io::Error::other("a datagram came without its addresses"))?;
            Ok((message.bytes, Way { client, local }))
        };
        self.0.async_io(Interest::READABLE, receive).await
    }

    pub async fn send(&self, bytes: &[u8], way: Way) -> io::Result<()> {
        let send = |source: ControlMessage<'_>| {
            let client = SockaddrStorage::from(way.client);
            Ok(sendmsg(
                self.0.as_raw_fd(),
                &[IoSlice::new(bytes)],
                &[source],
                MsgFlags::empty(),
                Some(&client),
            )
            .map(drop)?)
        };
        let send_from_local = || match way.local {
            IpAddr::V4(ip) => {
                let address = in_addr { s_addr: u32::from_ne_bytes(ip.octets()) };
                let info = in_pktinfo { ipi_ifindex: 0, ipi_spec_dst: address, ipi_addr: address };
                send(ControlMessage::Ipv4PacketInfo(&info))
            }
            IpAddr::V6(ip) => {
                let info =
                    in6_pktinfo { ipi6_addr: in6_addr { s6_addr: ip.octets() }, ipi6_ifindex: 0 };
                send(ControlMessage::Ipv6PacketInfo(&info))
            }
        };
        self.0.async_io(Interest::WRITABLE, send_from_local).await
    }
}

impl AsFd for DatagramSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
