//! Decides whether a node can stand in for the server towards a client.

use std::io;
use std::time::Instant;

use nbd_proto::control::MARK;
use nbd_proto::reason::Reason;
use spiral_datalink::{Sender, Tuple};
use tracing::warn;

use super::Hub;
use crate::network::DEVICE;

impl Hub {
    /// A broken route shows when the next connection is checked. A firewall's doing does not, so it is remembered.
    pub(super) fn note_mute(&mut self, tuple: Tuple, now: Instant) {
        let port = tuple.server.port();
        if !self.is_captured(tuple) {
            warn!(
                "{}: reset, because marked packets are not routed to {DEVICE}; run `spiral net up`",
                tuple.client
            );
        } else if self.mute_ports.insert(port, now).is_none() {
            warn!(
                "marked packets from port {port} do not reach {DEVICE}; a firewall rule probably drops them or changes their mark"
            );
        }
    }

    /// Checks that a node can stand in for the server towards this client, and returns the MTU of the real route.
    pub(super) fn check_route(&mut self, tuple: Tuple, sender: Sender) -> Result<u32, Reason> {
        let mut check = || {
            let route = self.routes.lookup_flow(tuple, sender, 0)?;
            if route.local {
                return Ok(Err(Reason::LocalClient));
            }
            // The redirector's own packets are routed by their addresses alone.
            let by_address = self.routes.lookup(tuple.client.ip(), Some(tuple.server.ip()), 0)?;
            let is_plain = route.unicast
                && route.table == by_address.table
                && self.links.is_plain(&mut self.routes, &route)?;
            io::Result::Ok(if is_plain { Ok(route.mtu) } else { Err(Reason::UnsupportedRoute) })
        };
        check().unwrap_or(Err(Reason::UnsupportedRoute))
    }

    /// The same, and that a connection's marked packets would be captured.
    pub(super) fn check_path(&mut self, tuple: Tuple, sender: Sender) -> Result<u32, Reason> {
        let mtu = self.check_route(tuple, sender)?;
        let mute = self
            .mute_ports
            .get(&tuple.server.port())
            .is_some_and(|since| since.elapsed() < self.retry_after);
        if !mute && self.is_captured(tuple) { Ok(mtu) } else { Err(Reason::CaptureDown) }
    }

    fn is_captured(&mut self, tuple: Tuple) -> bool {
        let route = self.routes.lookup(tuple.client.ip(), Some(tuple.server.ip()), MARK);
        route.is_ok_and(|route| {
            route.interface.running && self.capture.is_behind(route.interface_index)
        })
    }
}
