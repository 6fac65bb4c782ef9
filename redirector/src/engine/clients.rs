//! Whose step it is, for [the trace of one client](mod@spiral_daemon::trace).

use std::net::SocketAddr;

use nbd_proto::tunnel::{FlowId, PinSeq};

use super::{Engine, HoldId};

impl Engine {
    pub fn client_of_flow(&self, id: FlowId) -> Option<SocketAddr> {
        Some(self.flows.get(&id)?.tuple.client)
    }

    pub fn client_of_hold(&self, id: HoldId) -> Option<SocketAddr> {
        self.client_of_flow(self.holds.get(&id)?.flow()?)
    }

    pub fn client_of_pin(&self, seq: PinSeq) -> Option<SocketAddr> {
        let pin = self.pins.get(&seq)?;
        match pin.placed {
            Some((flow, _)) => self.client_of_flow(flow),
            None => self.client_of_hold(pin.hold?),
        }
    }
}
