//! Facts about a network interface in the namespace of a given socket.

use std::io;
use std::os::fd::AsFd;

use zerocopy::{FromBytes, FromZeros};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interface {
    pub mtu: u32,
    /// The hardware address, if the interface is Ethernet.
    pub mac: Option<[u8; 6]>,
    /// Whether it is up and has a carrier.
    pub running: bool,
}

/// `struct ifreq`: a name, then a union.
#[repr(C, align(8))]
#[derive(FromBytes)]
struct Request {
    name: [u8; 16],
    value: [u8; 24],
}

/// The start of a `struct sockaddr` that names a device.
#[repr(C)]
#[derive(FromBytes)]
struct HardwareAddress {
    family: u16,
    bytes: [u8; 6],
}

pub fn describe(socket: impl AsFd, index: u32) -> io::Result<Interface> {
    let mut request = Request::new_zeroed();
    request.value[..4].copy_from_slice(&index.to_ne_bytes());
    let mut ask = |what| {
        // SAFETY: each request below reads and writes one `struct ifreq`, and follows no pointer in it.
        unsafe { crate::ioctl(socket.as_fd(), what, &mut request) }.map(|()| request.value)
    };
    ask(libc::SIOCGIFNAME)?;
    let mtu: u32 = member(ask(libc::SIOCGIFMTU)?);
    let flags: u16 = member(ask(libc::SIOCGIFFLAGS)?);
    let address: HardwareAddress = member(ask(libc::SIOCGIFHWADDR)?);
    Ok(Interface {
        mtu,
        mac: (address.family == libc::ARPHRD_ETHER).then_some(address.bytes),
        running: i32::from(flags) & libc::IFF_RUNNING != 0,
    })
}

/// Reads a request's union as one of its members.
fn member<T: FromBytes>(union: [u8; 24]) -> T {
    T::read_from_prefix(&union).expect("no member is longer than its union").0
}

/// Whether the device itself cuts TCP segments and sums them.
pub fn offloads_segments(socket: impl AsFd, index: u32) -> io::Result<bool> {
    const ETHTOOL_GTSO: u32 = 0x1e;
    has_feature(socket, index, ETHTOOL_GTSO)
}

/// Whether the device merges the segments that it receives.
pub fn merges_segments(socket: impl AsFd, index: u32) -> io::Result<bool> {
    const ETHTOOL_GGRO: u32 = 0x2b;
    has_feature(socket, index, ETHTOOL_GGRO)
}

fn has_feature(socket: impl AsFd, index: u32, question: u32) -> io::Result<bool> {
    let mut request = Request::new_zeroed();
    let mut command = [question, 0];
    request.value[..4].copy_from_slice(&index.to_ne_bytes());
    // SAFETY: the first call reads and writes one `struct ifreq`. The second follows the pointer in it to a
    // `struct ethtool_value`, which is two `u32`s.
    unsafe {
        crate::ioctl(socket.as_fd(), libc::SIOCGIFNAME, &mut request)?;
        let address = command.as_mut_ptr().expose_provenance().to_ne_bytes();
        request.value[..address.len()].copy_from_slice(&address);
        crate::ioctl(socket.as_fd(), libc::SIOCETHTOOL, &mut request)?;
    }
    Ok(command[1] != 0)
}

pub fn index_of(socket: impl AsFd, name: &str) -> io::Result<u32> {
    Ok(rustix::net::netdevice::name_to_index(socket, name)?)
}
