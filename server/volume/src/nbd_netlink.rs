//! The nbd driver's generic netlink family, as in Linux's `nbd-netlink.h`.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use netlink_packet_core::{
    DefaultNla, Emitable, NLA_F_NESTED, NLM_F_ACK, NLM_F_REQUEST, NLMSG_ERROR, NetlinkBuffer,
    NetlinkHeader, NlasIterator, parse_i32, parse_u16, parse_u32,
};
use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};
use rustix::thread::{LinkNameSpaceType, move_into_link_name_space};

const GENL_ID_CTRL: u16 = 16;
const CTRL_CMD_GETFAMILY: u8 = 3;
const CTRL_ATTR_FAMILY_ID: u16 = 1;
const CTRL_ATTR_FAMILY_NAME: u16 = 2;
const GENL_HEADER_LEN: usize = 4;

const NBD_GENL_VERSION: u8 = 1;
const NBD_CMD_CONNECT: u8 = 1;
const NBD_CMD_DISCONNECT: u8 = 2;
const NBD_CMD_RECONFIGURE: u8 = 3;
const NBD_ATTR_INDEX: u16 = 1;
const NBD_ATTR_SIZE_BYTES: u16 = 2;
const NBD_ATTR_BLOCK_SIZE_BYTES: u16 = 3;
const NBD_ATTR_TIMEOUT: u16 = 4;
const NBD_ATTR_SERVER_FLAGS: u16 = 5;
const NBD_ATTR_CLIENT_FLAGS: u16 = 6;
const NBD_ATTR_SOCKETS: u16 = 7;
const NBD_SOCK_ITEM: u16 = 1;
const NBD_SOCK_FD: u16 = 1;
const NBD_CFLAG_DISCONNECT_ON_CLOSE: u64 = 1 << 1;
const SECTOR_BYTES: u64 = 512;
/// The driver counts a timeout in 32 bits of ticks, which hold a little more than this.
const MAX_TIMEOUT: Duration = Duration::from_secs(20 * 24 * 3600);

pub struct Driver {
    socket: OwnedFd,
    family: u16,
}

impl Driver {
    /// It fails if the driver is not loaded. Older kernels show it only in the first network namespace.
    pub fn open() -> io::Result<Self> {
        let in_first_namespace = || {
            let namespace = File::open("/proc/1/ns/net")?;
            move_into_link_name_space(namespace.as_fd(), Some(LinkNameSpaceType::Network))?;
            Self::open_here()
        };
        Self::open_here().or_else(|error| {
            std::thread::spawn(in_first_namespace).join().ok().and_then(Result::ok).ok_or(error)
        })
    }

    /// Makes a device of a socket that is in NBD's transmission phase, and returns its index. A request that outlasts
    /// `timeout` fails, and so do all later ones.
    pub fn connect(
        &self,
        socket: &UnixStream,
        size: u64,
        transmission_flags: u16,
        timeout: Option<Duration>,
    ) -> io::Result<u32> {
        let timeout_seconds = timeout.map_or(0, |timeout| timeout.min(MAX_TIMEOUT).as_secs());
        let number = |kind, value: u64| DefaultNla::new(kind, value.to_ne_bytes().into());
        let nest =
            |kind: u16, inner: DefaultNla| DefaultNla::new(kind | NLA_F_NESTED, emitted(&inner));
        let fd = DefaultNla::new(NBD_SOCK_FD, socket.as_raw_fd().to_ne_bytes().into());
        let attributes = [
            number(NBD_ATTR_SIZE_BYTES, size),
            number(NBD_ATTR_BLOCK_SIZE_BYTES, SECTOR_BYTES),
            // With no timeout the driver waits for the socket's other end, which has a deadline of its own.
            number(NBD_ATTR_TIMEOUT, timeout_seconds),
            number(NBD_ATTR_SERVER_FLAGS, transmission_flags.into()),
            nest(NBD_ATTR_SOCKETS, nest(NBD_SOCK_ITEM, fd)),
        ];
        let reply = self.ask(self.family, NBD_CMD_CONNECT, &attributes)?;
        parse_u32(&find(&reply, NBD_ATTR_INDEX)?).map_err(io::Error::other)
    }

    pub fn resize(&self, index: u32, size: u64) -> io::Result<()> {
        let index = DefaultNla::new(NBD_ATTR_INDEX, index.to_ne_bytes().into());
        let size = DefaultNla::new(NBD_ATTR_SIZE_BYTES, size.to_ne_bytes().into());
        self.ask(self.family, NBD_CMD_RECONFIGURE, &[index, size]).map(drop)
    }

    /// Has the driver disconnect the device once nobody has it open.
    pub fn disconnect_on_close(&self, index: u32) -> io::Result<()> {
        let index = DefaultNla::new(NBD_ATTR_INDEX, index.to_ne_bytes().into());
        let flags = NBD_CFLAG_DISCONNECT_ON_CLOSE.to_ne_bytes();
        let flags = DefaultNla::new(NBD_ATTR_CLIENT_FLAGS, flags.into());
        self.ask(self.family, NBD_CMD_RECONFIGURE, &[index, flags]).map(drop)
    }

    /// Fails all the device's requests, those under way too.
    pub fn disconnect(&self, index: u32) -> io::Result<()> {
        let index = DefaultNla::new(NBD_ATTR_INDEX, index.to_ne_bytes().into());
        self.ask(self.family, NBD_CMD_DISCONNECT, &[index]).map(drop)
    }

    fn open_here() -> io::Result<Self> {
        let socket = rustix::net::socket_with(
            AddressFamily::NETLINK,
            SocketType::RAW,
            SocketFlags::CLOEXEC,
            Some(netlink::GENERIC),
        )?;
        let driver = Self { socket, family: 0 };
        let name = DefaultNla::new(CTRL_ATTR_FAMILY_NAME, b"nbd\0".into());
        let reply = driver.ask(GENL_ID_CTRL, CTRL_CMD_GETFAMILY, &[name])?;
        let family = parse_u16(&find(&reply, CTRL_ATTR_FAMILY_ID)?).map_err(io::Error::other)?;
        Ok(Self { family, ..driver })
    }

    /// Returns the attributes of the reply that comes before the acknowledgement, if one does.
    fn ask(&self, family: u16, command: u8, attributes: &[DefaultNla]) -> io::Result<Vec<u8>> {
        let body = [vec![command, NBD_GENL_VERSION, 0, 0], emitted(&attributes)].concat();
        let mut header = NetlinkHeader::default();
        header.message_type = family;
        header.flags = NLM_F_REQUEST | NLM_F_ACK;
        header.length = (header.buffer_len() + body.len()).try_into().map_err(io::Error::other)?;
        rustix::net::send(&self.socket, &[emitted(&header), body].concat(), SendFlags::empty())?;
        let mut reply = Vec::new();
        loop {
            let mut buffer = [0; 4096];
            let (len, _) = rustix::net::recv(&self.socket, &mut buffer, RecvFlags::empty())?;
            let message = NetlinkBuffer::new_checked(&buffer[..len]).map_err(io::Error::other)?;
            let (start, rest) = message
                .payload()
                .split_at_checked(GENL_HEADER_LEN)
                .ok_or(io::ErrorKind::InvalidData)?;
            if message.message_type() != NLMSG_ERROR {
                reply = rest.into();
                continue;
            }
            return match parse_i32(start).map_err(io::Error::other)? {
                0 => Ok(reply),
                code => Err(io::Error::from_raw_os_error(-code)),
            };
        }
    }
}

fn emitted(value: &impl Emitable) -> Vec<u8> {
    let mut bytes = vec![0; value.buffer_len()];
    value.emit(&mut bytes);
    bytes
}

fn find(attributes: &[u8], kind: u16) -> io::Result<Vec<u8>> {
    let found = NlasIterator::new(attributes).flatten().find(|attribute| attribute.kind() == kind);
    Ok(found.ok_or(io::ErrorKind::InvalidData)?.value().into())
}
