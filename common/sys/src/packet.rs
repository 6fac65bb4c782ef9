//! `AF_PACKET` sockets. Opening one needs `CAP_NET_RAW`.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use rustix::net::RecvFlags;
use socket2::{Domain, SockAddr, SockAddrStorage, Socket, Type};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use crate::mapping::Mapped;

/// The length of `struct virtio_net_hdr`, which precedes each frame on an offloading socket.
pub const VNET_HEADER_LEN: usize = size_of::<VnetHeader>();

/// `struct virtio_net_hdr`, in the host's byte order.
#[derive(Clone, Copy, Default, FromBytes, Immutable, IntoBytes)]
#[repr(C)]
pub struct VnetHeader {
    pub flags: u8,
    pub gso_type: u8,
    /// The length of all headers, from Ethernet's on.
    pub header_len: u16,
    /// The payload of one segment, or 0 if the packet is not to be cut.
    pub gso_size: u16,
    /// Where the bytes begin that the checksum covers.
    pub checksum_start: u16,
    /// How far behind that the checksum goes.
    pub checksum_offset: u16,
}

#[derive(Clone, Copy)]
pub enum Payload<'a> {
    Bytes(&'a [u8]),
    Mapped(Mapped<'a>),
}

impl Payload<'_> {
    pub fn size(self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::Mapped(mapped) => mapped.len,
        }
    }
}

/// A frame to send, in pieces.
#[derive(Clone, Copy)]
pub struct Frame<'a> {
    pub heads: [&'a [u8]; 2],
    pub payload: Payload<'a>,
}

impl Frame<'_> {
    fn parts(self) -> [libc::iovec; 3] {
        let part = |bytes: &[u8]| libc::iovec {
            iov_base: bytes.as_ptr().cast_mut().cast(),
            iov_len: bytes.len(),
        };
        let payload = match self.payload {
            Payload::Bytes(bytes) => part(bytes),
            Payload::Mapped(mapped) => mapped.as_iovec(),
        };
        [part(self.heads[0]), part(self.heads[1]), payload]
    }
}

const PACKET_STATISTICS: i32 = 6;
const PACKET_VNET_HDR: i32 = 15;
const ETH_P_ALL: u16 = 3;

/// A packet socket. It receives nothing until [`PacketSocket::listen`].
pub struct PacketSocket(Socket);

impl PacketSocket {
    /// A socket for whole Ethernet frames, each behind a virtio-net header.
    pub fn offloading() -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        crate::set_socket_option(socket.as_fd(), libc::SOL_PACKET, PACKET_VNET_HDR, 1)?;
        Ok(Self(socket))
    }

    /// A socket on which packets, and its filter's offsets, begin at the network header.
    pub fn cooked() -> io::Result<Self> {
        Ok(Self(Socket::new(Domain::PACKET, Type::DGRAM, None)?))
    }

    pub fn socket(&self) -> &Socket {
        &self.0
    }

    /// Starts receiving from one interface, or from all if `interface` is 0.
    pub fn listen(&self, interface: u32) -> io::Result<()> {
        self.0.bind(&link_address(interface, ETH_P_ALL))
    }

    /// Asks for a receive buffer of `bytes`, past `net.core.rmem_max` if permitted, and returns what was granted.
    /// The kernel doubles the request.
    pub fn grow_receive_buffer(&self, bytes: i32) -> io::Result<usize> {
        crate::set_socket_option(self.as_fd(), libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, bytes)
            .or_else(|_| {
                crate::set_socket_option(self.as_fd(), libc::SOL_SOCKET, libc::SO_RCVBUF, bytes)
            })?;
        self.0.recv_buffer_size()
    }

    /// Copies the start of the next packet and discards the rest. Returns its whole length.
    pub fn take(&self, buffer: &mut [u8]) -> io::Result<usize> {
        Ok(rustix::net::recv(self, buffer, RecvFlags::TRUNC | RecvFlags::DONTWAIT)?.1)
    }

    /// How many packets the kernel dropped for lack of buffer since the last call.
    pub fn take_drops(&self) -> io::Result<u32> {
        let [_received, dropped]: [u32; 2] =
            crate::socket_option(self.as_fd(), libc::SOL_PACKET, PACKET_STATISTICS)?;
        Ok(dropped)
    }

    pub fn send(&self, interface: u32, ether_type: u16, frame: Frame<'_>) -> io::Result<()> {
        let address = link_address(interface, ether_type);
        let mut parts = frame.parts();
        let message = message(&address, &mut parts);
        // SAFETY: the kernel only reads the address and the parts, all of which outlast the call.
        let sent = unsafe { libc::sendmsg(self.0.as_raw_fd(), &raw const message, 0) };
        if sent < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
    }

    /// Sends frames in one call, until one fails or would have to wait. Returns how many it has sent.
    pub fn send_many<'a>(
        &self,
        interface: u32,
        ether_type: u16,
        frames: impl Iterator<Item = Frame<'a>>,
    ) -> usize {
        let address = link_address(interface, ether_type);
        let mut parts: Vec<_> = frames.map(Frame::parts).collect();
        let entry = |parts| libc::mmsghdr { msg_hdr: message(&address, parts), msg_len: 0 };
        let mut messages: Vec<_> = parts.iter_mut().map(entry).collect();
        let count = messages.len().try_into().unwrap_or(0);
        // SAFETY: as in `send`. Beside that, the kernel writes each message's length.
        let sent = unsafe {
            libc::sendmmsg(
                self.0.as_raw_fd(),
                messages.as_mut_ptr(),
                count,
                libc::MSG_DONTWAIT as _,
            )
        };
        sent.try_into().unwrap_or(0)
    }
}

fn message(address: &SockAddr, parts: &mut [libc::iovec; 3]) -> libc::msghdr {
    // SAFETY: all its fields are integers and pointers.
    let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
    message.msg_name = address.as_ptr().cast_mut().cast();
    message.msg_namelen = address.len();
    message.msg_iov = parts.as_mut_ptr();
    message.msg_iovlen = parts.len() as _;
    message
}

impl AsFd for PacketSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Whether any packet that a packet socket or a raw socket has sent still waits in a queue, or for the card.
pub fn has_queued_packets(socket: &Socket) -> bool {
    /// The kernel keeps this much charged while it wakes the socket's writer.
    const WAKING_BYTES: libc::c_int = 1;
    let mut bytes: libc::c_int = 0;
    // SAFETY: `SIOCOUTQ`, which has the number of `TIOCOUTQ`, writes one `int`.
    let asked = unsafe { crate::ioctl(socket.as_fd(), libc::TIOCOUTQ, &mut bytes) };
    asked.is_ok() && bytes > WAKING_BYTES
}

fn link_address(interface: u32, ether_type: u16) -> SockAddr {
    let mut storage = SockAddrStorage::zeroed();
    // SAFETY: `sockaddr_ll` is one of the platform's address types, and is valid when zeroed.
    let address = unsafe { storage.view_as::<libc::sockaddr_ll>() };
    address.sll_family = libc::AF_PACKET.try_into().expect("a small constant");
    address.sll_protocol = ether_type.to_be();
    address.sll_ifindex = interface.cast_signed();
    // SAFETY: the storage holds a `sockaddr_ll` of this length.
    unsafe { SockAddr::new(storage, crate::socklen(size_of::<libc::sockaddr_ll>())) }
}
