//! `tp_read` for UDP: there is nothing to capture, so the application describes the whole datagram.

use std::fs::File;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Instant;

use nbd_proto::control::{Datagram, Reply};
use nbd_proto::reason::Reason;
use spiral_datalink::Tuple;

use super::foreign::Foreign;
use super::socket::DatagramSocket;
use super::{Hub, Shared, hold};
use crate::engine::{Purpose, Wanted};
use crate::storage::stamp_for_sharing;

/// Only a probe of the datagram meets this host's firewall. So unless the application is `trusted`, its port must
/// be one that the configuration names.
pub async fn send(
    hub: &Shared,
    datagram: Datagram,
    fds: Vec<Foreign<OwnedFd>>,
    trusted: bool,
) -> Reply {
    let span = datagram.span;
    let send = async {
        let [socket, file] = <[_; 2]>::try_from(fds).map_err(|_| Reason::Busy)?;
        let (tuple, mtu) = hub.borrow_mut().admit_datagram(socket, &datagram, trusted)?;
        let file = Arc::new(file.map(File::from));
        let stamp = stamp_for_sharing(&file);
        let worker = hub.borrow().workers.of_datagrams(tuple.client.ip()).clone();
        let window =
            |stamp| worker.with(|engine| engine.window_for_datagrams(stamp, span, Instant::now()));
        if let Some(window) = stamp.and_then(window) {
            hold::take_for_engine(hub, &worker, window, &file);
        }
        let wanted =
            Wanted { span, purpose: Purpose::Datagram, may_learn: false, stamp, affinity: None };
        let (_, held) = hold::take(hub, &worker, wanted, &file).await?;
        let held = held.ok_or(Reason::NoBlocks)?;
        worker.with(|engine| {
            engine.send_datagram(held.id, tuple, mtu, [datagram.head, datagram.tail])
        })
    };
    let sent = send.await;
    hub.borrow().conclude(sent, span.len)
}

impl Hub {
    /// Checks that the socket itself could send between these addresses, and returns them with the route's MTU.
    fn admit_datagram(
        &mut self,
        socket: Foreign<OwnedFd>,
        datagram: &Datagram,
        trusted: bool,
    ) -> Result<(Tuple, u16), Reason> {
        let source = datagram.source;
        let client = datagram.destination;
        let socket =
            DatagramSocket::inspect(socket, self.namespace).ok_or(Reason::UnsupportedSocket)?;
        let bound = socket.bound;
        if !trusted && !self.listed_ports.contains(&bound.port()) {
            return Err(Reason::PortNotRegistered);
        }
        let tuple = Tuple { server: SocketAddr::new(source, bound.port()), client };
        let mtu = match self.paths.datagram_mtu(&socket, tuple) {
            Some(mtu) => mtu,
            None => self.check_datagram_route(&socket, tuple)?,
        };
        // No answer to this may be kept: a datagram would pass a new IPsec policy in the clear.
        self.check_datagram(&socket, tuple)?;
        Ok((tuple, mtu))
    }

    /// Checks the addresses and the route between them, and returns its MTU.
    fn check_datagram_route(
        &mut self,
        socket: &DatagramSocket,
        tuple: Tuple,
    ) -> Result<u16, Reason> {
        let source = tuple.server.ip();
        let bound = socket.bound.ip();
        let is_ours = (bound.is_unspecified() || bound == source)
            && !source.is_unspecified()
            && self.routes.lookup(source, None, 0).is_ok_and(|route| route.local);
        // A node could not tell which link such an address is on.
        let is_scoped = matches!(tuple.client.ip(), IpAddr::V6(ip) if ip.is_unicast_link_local());
        if !is_ours || is_scoped {
            return Err(Reason::UnsupportedSocket);
        }
        let mtu = self.check_route(tuple, socket.sender)?.try_into().unwrap_or(u16::MAX);
        if !self.is_captured(tuple, socket.sender) {
            return Err(Reason::CaptureDown);
        }
        self.paths.note_datagrams_routed(socket, tuple, mtu);
        Ok(mtu)
    }
}
