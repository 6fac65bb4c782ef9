//! Sets a TCP socket's numbers by hand (`TCP_REPAIR`), so that it can go on with another host's connection. That needs
//! `CAP_NET_ADMIN`.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::net::{RecvFlags, SendFlags};
use zerocopy::{Immutable, IntoBytes};

const ON: i32 = 1;
/// Leaving in this way sends no window probe.
const OFF_QUIETLY: i32 = -1;
const RECEIVE_QUEUE: i32 = 1;
const SEND_QUEUE: i32 = 2;

/// A socket in repair mode, in which connecting and closing send no packet.
pub struct Repair<'a>(BorrowedFd<'a>);

/// What the two ends agreed on in their handshake.
#[derive(Clone, Copy)]
pub enum TcpOption {
    Mss(u16),
    WindowScales { peer: u8, own: u8 },
    Sack,
    Timestamps,
}

/// How much room each end has, in bytes.
#[derive(Clone, Copy)]
pub struct Windows {
    pub peer: u32,
    pub own: u32,
}

impl<'a> Repair<'a> {
    pub fn begin(socket: &'a impl AsFd) -> io::Result<Self> {
        let repair = Self(socket.as_fd());
        repair.set(libc::TCP_REPAIR, ON).map(|()| repair)
    }

    pub fn end(self) -> io::Result<()> {
        self.set(libc::TCP_REPAIR, OFF_QUIETLY)
    }

    /// Sets the numbers of the next bytes to send and to receive, before the socket is connected.
    pub fn set_numbers(&self, seq: u32, ack: u32) -> io::Result<()> {
        for (queue, number) in [(SEND_QUEUE, seq), (RECEIVE_QUEUE, ack)] {
            self.set(libc::TCP_REPAIR_QUEUE, queue)?;
            self.set(libc::TCP_QUEUE_SEQ, number)?;
        }
        Ok(())
    }

    /// The socket must be connected, and have sent nothing.
    pub fn set_option(&self, option: TcpOption) -> io::Result<()> {
        // Each has its kind in the TCP header, and then its value.
        let option: [u32; 2] = match option {
            TcpOption::Mss(bytes) => [2, bytes.into()],
            TcpOption::WindowScales { peer, own } => [3, u32::from(peer) | u32::from(own) << 16],
            TcpOption::Sack => [4, 0],
            TcpOption::Timestamps => [8, 0],
        };
        self.set(libc::TCP_REPAIR_OPTIONS, option)
    }

    /// Sets the clock of the timestamps. The lowest bit must be clear, since it would choose microseconds.
    pub fn set_clock(&self, timestamp: u32) -> io::Result<()> {
        self.set(libc::TCP_TIMESTAMP, timestamp)
    }

    /// `ack` is the number of the next byte to receive.
    pub fn set_windows(&self, windows: Windows, ack: u32) -> io::Result<()> {
        // TCP makes no packet longer than half of the widest window that it has seen.
        let widest = windows.peer.max(u16::MAX.into());
        // This is `struct tcp_repair_window`.
        self.set(libc::TCP_REPAIR_WINDOW, [ack, windows.peer, widest, windows.own, ack])
    }

    /// Ends the repair, and has the socket acknowledge `len` more bytes, which it has never seen.
    pub fn end_as_if_received(self, mut len: usize) -> io::Result<()> {
        let mut bytes = [0; 4096];
        let socket = self.0;
        if len > 0 {
            self.set(libc::TCP_REPAIR_QUEUE, RECEIVE_QUEUE)?;
        }
        let mut unread = len;
        while len > 0 {
            len -= rustix::net::send(socket, &bytes[..len.min(bytes.len())], SendFlags::DONTWAIT)?;
        }
        self.end()?;
        while unread > 0 {
            match rustix::net::recv(socket, &mut bytes, RecvFlags::DONTWAIT)?.0 {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                read => unread = unread.saturating_sub(read),
            }
        }
        Ok(())
    }

    fn set(&self, name: i32, value: impl IntoBytes + Immutable) -> io::Result<()> {
        crate::set_socket_option(self.0, libc::IPPROTO_TCP, name, value)
    }
}
