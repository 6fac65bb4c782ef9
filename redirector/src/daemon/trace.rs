//! Puts what the redirector does for a [traced](mod@spiral_daemon::trace) client into words. No line has a token or a key.

use std::net::SocketAddr;

use nbd_proto::control::Run;
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{Order, Packet, Piece, ToNode};
use spiral_daemon::trace;
use spiral_datalink::Header;

use super::worker::State;
use crate::engine::{Action, NodeId};

/// Traces what a request leaves to the ordinary way.
pub fn trace_ordinary(client: SocketAddr, granted: Result<&[Run], &Reason>) {
    match granted {
        _ if !trace::is_on() => {}
        Err(reason) => trace!(client, "a range goes the ordinary way: {}", reason.name()),
        Ok(runs) => {
            for Run { len, ordinary } in runs {
                if let Some(reason) = ordinary {
                    trace!(client, "{len} bytes go the ordinary way: {}", reason.name());
                }
            }
        }
    }
}

impl State {
    #[cold]
    pub(super) fn trace(&self, action: &Action) {
        match action {
            Action::Tunnel(node, message) => self.trace_message(*node, message),
            Action::Transmit { header, .. } if header.is_reset() => {
                trace!(header.tuple().client, "the server sends a reset at seq {}", header.seq());
            }
            Action::Transmit { header, payload, .. } => {
                let (len, seq) = (payload.len(), header.seq());
                trace!(header.tuple().client, "the server sends {len} bytes at seq {seq}");
            }
            _ => {}
        }
    }

    fn trace_message(&self, node: NodeId, message: &ToNode) {
        let node = self.nodes.address(node);
        let (pin, task) = match message {
            ToNode::Transmit(packet) | ToNode::Paced(packet, _) => {
                return trace_packet(packet, format_args!("{node} is to send"));
            }
            ToNode::Fetch(packet) => {
                return trace_packet(packet, format_args!("{node} is to give the server"));
            }
            ToNode::Datagram(datagram) => {
                let len = size(&datagram.pieces);
                return trace!(datagram.destination, "{node} is to send a datagram of {len} bytes");
            }
            ToNode::Loan(flow, order) => {
                let task = match order {
                    Order::Borrow(_, connection) => {
                        format!("borrow the connection at seq {}", connection.seq)
                    }
                    Order::Append(pieces) => format!("send {} more bytes by itself", size(pieces)),
                    Order::Update { ack, .. } => format!("acknowledge seq {ack}"),
                    Order::Rest => "keep its socket".into(),
                    Order::Forget => "close its socket".into(),
                };
                return trace!(self.engine.client_of_flow(*flow), "{node} is to {task}");
            }
            ToNode::Fence(flow) => {
                let client = self.engine.client_of_flow(*flow);
                return trace!(client, "waiting for {node}'s packets to leave");
            }
            ToNode::Pin { seq, offset, len, .. } | ToNode::PinCached { seq, offset, len, .. } => {
                (seq, format!("pin {len} bytes at {offset}"))
            }
            ToNode::Spare { seq, .. } => (seq, "keep a spare".into()),
            ToNode::Share { seq, of } => {
                (seq, format!("share {} bytes of pin {}", of.len, of.pin.0))
            }
            ToNode::Check(seq) => (seq, "check it".into()),
            ToNode::Seal(seq, _) | ToNode::Inherit(seq, ..) => (seq, "seal it".into()),
            ToNode::Surrender(seq) => (seq, "give up its tags".into()),
            ToNode::Digest(seq, _) => (seq, "give its digest".into()),
            ToNode::Release(_) | ToNode::Ping | ToNode::Heartbeat | ToNode::Inspect(_) => return,
        };
        trace!(self.engine.client_of_pin(*pin), "pin {}: {node} is to {task}", pin.0);
    }
}

fn trace_packet(packet: &Packet, task: std::fmt::Arguments<'_>) {
    if let Ok(header) = Header::parse(&packet.header) {
        let (len, seq) = (size(&packet.pieces), header.seq());
        trace!(header.tuple().client, "{task} {len} bytes at seq {seq}");
    }
}

fn size(pieces: &[Piece]) -> usize {
    let size = |piece: &Piece| match piece {
        Piece::Literal(bytes) => bytes.len(),
        Piece::Dli(dli) => dli.len as usize,
    };
    pieces.iter().map(size).sum()
}
