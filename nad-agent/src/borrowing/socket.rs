//! A TCP socket that goes on with a connection of the server's.

use std::io;
use std::ops::{Range, RangeInclusive};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nad_core::{Outlet, PagesWritten};
use nbd_proto::tunnel::Connection;
use rustix::io::Errno;
use rustix::net::SendFlags;
use socket2::{Domain, Socket, Type};
use spiral_datalink::inlet::BORROWED_MARK;
use spiral_sys::mapping::Mapped;
use spiral_sys::repair::{Repair, TcpOption, Windows};
use spiral_sys::{tcp, zero_copy, zeros};

use crate::disk_file::DiskFile;
use crate::host::Linux;

/// The room that the client is promised. Its bytes go to the server's socket, and are acknowledged once that has them.
const OWN_WINDOW_BYTES: u32 = 64 << 10;
/// A socket that has missed more of the client's bytes is not kept.
const MAX_MISSED_BYTES: u32 = 4 * OWN_WINDOW_BYTES;
/// What `TCP_MAXSEG` takes.
const MSS_LIMITS: RangeInclusive<u16> = 88..=32_767;
/// Copying less costs less than a notice does.
const MIN_ZERO_COPY_BYTES: u64 = 16 << 10;

pub struct BorrowedSocket {
    socket: Socket,
    /// The sequence numbers of the next byte to write, and of the client's next.
    seq: u32,
    ack: u32,
    max_bytes_per_second: u64,
    /// The number of its next write without a copy.
    next_number: u32,
    /// How many bytes those writes have taken since this was last cleared.
    pub mapped_bytes: u64,
}

impl BorrowedSocket {
    pub fn open(connection: &Connection) -> io::Result<Self> {
        let socket =
            Socket::new(Domain::for_address(connection.server), Type::STREAM.nonblocking(), None)?;
        socket.set_mark(BORROWED_MARK)?;
        // If the agent is killed, the kernel then drops what is queued, whose pages nobody would keep frozen.
        socket.set_linger(Some(Duration::ZERO))?;
        socket.set_tcp_nodelay(true)?;
        if connection.server.is_ipv4() {
            socket.set_ip_transparent_v4(true)
        } else {
            socket.set_ip_transparent_v6(true)
        }?;
        // The option that is set below comes too late for the size of the first segments.
        socket.set_tcp_mss(connection.mss.clamp(*MSS_LIMITS.start(), *MSS_LIMITS.end()).into())?;
        zeros::allow_zero_copy(&socket)?;

        let repair = Repair::begin(&socket)?;
        repair.set_numbers(connection.seq, connection.ack)?;
        socket.bind(&connection.server.into())?;
        socket.connect(&connection.client.into())?;
        let scales =
            connection.scales.map_or(TcpOption::WindowScales { peer: 0, own: 0 }, |scales| {
                TcpOption::WindowScales { peer: scales.client, own: scales.server }
            });
        let agreed = [
            connection.has_sack.then_some(TcpOption::Sack),
            connection.timestamp.map(|_| TcpOption::Timestamps),
        ];
        for option in
            [TcpOption::Mss(connection.mss), scales].into_iter().chain(agreed.into_iter().flatten())
        {
            repair.set_option(option)?;
        }
        let mut borrowed = Self {
            socket,
            seq: connection.seq,
            ack: connection.ack,
            max_bytes_per_second: u64::MAX,
            next_number: 0,
            mapped_bytes: 0,
        };
        borrowed.resume(connection).map(|()| borrowed)
    }

    /// Whether the client has had nothing but this socket's bytes, and all of those, since the socket was made.
    pub fn can_resume(&self, connection: &Connection) -> bool {
        self.seq == connection.seq
            && connection.ack.wrapping_sub(self.ack) <= MAX_MISSED_BYTES
            && self.is_acknowledged()
    }

    /// Takes on what has changed while the server's socket had the connection.
    pub fn resume(&mut self, connection: &Connection) -> io::Result<()> {
        self.update(connection.ack, connection.max_bytes_per_second)?;
        let repair = Repair::begin(&self.socket)?;
        if let Some(timestamp) = connection.timestamp {
            repair.set_clock(timestamp & !1)?;
        }
        repair.set_windows(Windows { peer: connection.window, own: OWN_WINDOW_BYTES }, self.ack)?;
        repair.end()
    }

    pub fn update(&mut self, ack: u32, max_bytes_per_second: u64) -> io::Result<()> {
        if let missed @ 1..=MAX_MISSED_BYTES = ack.wrapping_sub(self.ack) {
            Repair::begin(&self.socket)?.end_as_if_received(missed as usize)?;
            self.ack = ack;
        }
        if std::mem::replace(&mut self.max_bytes_per_second, max_bytes_per_second)
            != max_bytes_per_second
        {
            tcp::set_max_rate(&self.socket, max_bytes_per_second)?;
        }
        Ok(())
    }

    pub fn is_acknowledged(&self) -> bool {
        tcp::progress(&self.socket)
            .is_ok_and(|progress| progress.open && progress.acked == progress.written)
    }

    #[expect(clippy::cast_possible_truncation, reason = "sequence numbers wrap")]
    fn note_written(&mut self, len: usize) -> usize {
        self.seq = self.seq.wrapping_add(len as u32);
        len
    }
}

impl Outlet<Linux> for BorrowedSocket {
    fn write(&mut self, bytes: &[u8], has_more: bool) -> io::Result<usize> {
        let flags =
            SendFlags::NOSIGNAL | if has_more { SendFlags::MORE } else { SendFlags::empty() };
        Ok(self.note_written(rustix::net::send(&self.socket, bytes, flags)?))
    }

    fn write_pages(
        &mut self,
        disk: &DiskFile,
        range: Range<u64>,
        has_more: bool,
    ) -> io::Result<Option<PagesWritten>> {
        if range.end - range.start < MIN_ZERO_COPY_BYTES {
            return Ok(None);
        }
        let send = |pages: Mapped<'_>| {
            pages.is_resident().ok()?.then(|| zero_copy::send(&self.socket, pages, has_more))
        };
        let len = match disk.with_mapped(range, send) {
            Some(Err(error))
                if matches!(Errno::from_io_error(&error), Some(Errno::NOBUFS | Errno::FAULT)) =>
            {
                return Ok(None);
            }
            Some(sent) => self.note_written(sent?),
            None => return Ok(None),
        };
        self.mapped_bytes += len as u64;
        let number = self.next_number;
        self.next_number = number.wrapping_add(1);
        Ok(Some(PagesWritten { number, len }))
    }

    fn take_freed(&mut self) -> Option<RangeInclusive<u32>> {
        zero_copy::take_notice(&self.socket)
    }

    fn abort(&mut self) {
        // Should the repair fail, the firewall drops the reset. The second call fails only on a socket that is closed.
        drop(Repair::begin(&self.socket));
        let _: Result<(), _> = rustix::net::connect_unspec(&self.socket);
    }
}

impl AsFd for BorrowedSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
