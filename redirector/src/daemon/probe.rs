//! Tries the way that marked packets take, before any placeholder depends on it.
//!
//! The redirector may not read the firewall's rules or the IPsec policy. Instead it sends a marked packet that has
//! a client's addresses and no payload, and looks at what enters the capture device.

use std::io::{self, IoSlice};
use std::net::SocketAddr;
use std::num::NonZeroU32;

use nbd_proto::control::MARK;
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::MAX_HEADER_BYTES;
use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::SendFlags;
use socket2::{Domain, Protocol, Socket, Type};
use spiral_datalink::{Tuple, probe};
use spiral_sys::ancillary::Ancillary;
use spiral_sys::packet::PacketSocket;

use super::filter;
use crate::network::{CANARY_MARK, GATEWAY_V4};

/// A probe has arrived when `send` returns, unless another processor is just emptying the device's queue.
const ARRIVAL_TIMEOUT: Timespec = Timespec { tv_sec: 0, tv_nsec: 2_000_000 };
/// More than the socket's buffer holds.
const MAX_QUEUED: usize = 4096;
const DISCARD_PORT: u16 = 9;

pub struct Prober {
    /// It listens on the end of the veth pair that marked packets enter.
    arrivals: PacketSocket,
    raw_v4: Socket,
    raw_v6: Option<Socket>,
    /// `None` until there is a device to send it into.
    canary: Option<Socket>,
}

impl Prober {
    pub fn open() -> io::Result<Self> {
        const IPPROTO_RAW: i32 = 255;
        let raw = |domain| {
            let socket = Socket::new(domain, Type::RAW, Some(Protocol::from(IPPROTO_RAW)))?;
            // Without the mark every probe fails. It takes Linux 5.17, as marking the clients' sockets does.
            drop(socket.set_mark(MARK));
            io::Result::Ok(socket)
        };
        let arrivals = PacketSocket::cooked()?;
        arrivals.socket().attach_filter(&filter::probes())?;
        Ok(Self {
            arrivals,
            raw_v4: raw(Domain::IPV4)?,
            raw_v6: raw(Domain::IPV6).ok(),
            canary: None,
        })
    }

    /// `device` is the index of the interface that marked packets are routed into.
    pub fn follow(&mut self, device: u32) -> io::Result<()> {
        let canary = Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None)?;
        canary.set_mark(CANARY_MARK)?;
        canary.set_ttl_v4(probe::HOP_LIMIT.into())?;
        canary.bind_device_by_index_v4(NonZeroU32::new(device))?;
        self.canary = Some(canary);
        self.arrivals.listen(device)
    }

    /// Whether the firewall has the table that no flush removes.
    pub fn is_guarded(&self) -> bool {
        let nobody = SocketAddr::from((GATEWAY_V4, DISCARD_PORT)).into();
        let sent = self.canary.as_ref().map(|canary| canary.send_to(&[], &nobody));
        matches!(sent, Some(Err(error)) if error.kind() == io::ErrorKind::PermissionDenied)
    }

    /// `seq` and `ack` are the connection's current numbers, or near enough for connection tracking.
    pub fn try_connection(&self, tuple: Tuple, seq: u32, ack: u32) -> Result<(), Reason> {
        let socket = if tuple.client.is_ipv4() { Some(&self.raw_v4) } else { self.raw_v6.as_ref() };
        let socket = socket.ok_or(Reason::CaptureDown)?;
        let header = probe::keep_alive(tuple, seq, ack);
        self.try_sending(tuple, || {
            Ancillary::default().source(tuple.server.ip(), 0).send(
                socket,
                SocketAddr::new(tuple.client.ip(), 0),
                &[IoSlice::new(header.as_bytes())],
                SendFlags::DONTWAIT,
            )
        })
    }

    /// Sends from the application's own socket, so that every rule and policy applies as to its datagrams.
    pub fn try_datagram(&self, socket: &Socket, tuple: Tuple) -> Result<(), Reason> {
        self.try_sending(tuple, || {
            Ancillary::default()
                .source(tuple.server.ip(), 0)
                .hop_limit(tuple.client.ip(), probe::HOP_LIMIT)
                .mark(MARK)
                .send(socket, tuple.client, &[], SendFlags::DONTWAIT)
        })
    }

    fn try_sending(
        &self,
        tuple: Tuple,
        send: impl FnOnce() -> io::Result<()>,
    ) -> Result<(), Reason> {
        self.arrived().for_each(drop);
        send().map_err(|_| Reason::CaptureDown)?;
        let mut readable = [PollFd::new(&self.arrivals, PollFlags::IN)];
        if rustix::event::poll(&mut readable, Some(&ARRIVAL_TIMEOUT)) != Ok(1) {
            return Err(Reason::CaptureDown);
        }
        self.arrived().any(|ends| ends == Some(tuple)).then_some(()).ok_or(Reason::Rewritten)
    }

    /// Takes the packets that wait, and gives the addresses of those that are TCP or UDP.
    fn arrived(&self) -> impl Iterator<Item = Option<Tuple>> {
        let mut packet = [0; MAX_HEADER_BYTES];
        (0..MAX_QUEUED).map_while(move |_| match self.arrivals.take(&mut packet) {
            Ok(len) => Some(probe::ends(&packet[..len.min(MAX_HEADER_BYTES)])),
            Err(error) if error.kind() == io::ErrorKind::NetworkDown => Some(None),
            Err(_) => None,
        })
    }
}
