//! The connections that one tunnel has lent to this node.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use nad_core::ResolvedOrder;
use nbd_proto::tunnel::{FlowId, FromNode, GivenBack};
use spiral_channel::Outbox;
use spiral_datalink::{Header, Tuple};
use tokio::runtime::Handle;

use super::thread::{Command, Lender};
use crate::host::Linux;
use crate::node::Node;

/// Each takes a descriptor. A server has fewer connections by default.
const MAX_CONNECTIONS: usize = 65_536;
/// The pauses before each nudge. The last ends after a server has given up on a redirector that is only silent.
const NUDGE_PAUSES: [Duration; 3] =
    [Duration::from_millis(300), Duration::from_secs(2), Duration::from_secs(5)];

pub struct Loans {
    node: Arc<Node>,
    lender: Arc<Lender>,
    connections: HashMap<FlowId, Lent>,
}

struct Lent {
    tuple: Tuple,
    /// While a loan is open, a sequence number that lies behind all that the client waits for.
    old_seq: Option<u32>,
}

impl Loans {
    /// It must be called on the tunnel's runtime.
    pub fn new(node: Arc<Node>, outbox: Arc<Outbox>) -> Self {
        Self {
            node,
            lender: Arc::new(Lender { outbox, runtime: Handle::current() }),
            connections: HashMap::new(),
        }
    }

    /// Passes an order on to its connection's thread.
    pub fn handle(&mut self, flow: FlowId, order: ResolvedOrder<Linux>) -> io::Result<()> {
        if let ResolvedOrder::Borrow(loan, connection) = &order {
            if self.connections.len() >= MAX_CONNECTIONS && !self.connections.contains_key(&flow) {
                self.lender.say(&FromNode::GaveBack(flow, *loan, GivenBack::Busy));
                return Ok(());
            }
            let tuple = Tuple { server: connection.server, client: connection.client };
            let lent = Lent { tuple, old_seq: Some(connection.seq.wrapping_sub(1)) };
            if self.connections.insert(flow, lent).is_some_and(|earlier| earlier.tuple != tuple) {
                return Err(io::Error::other("a lent flow has changed its addresses"));
            }
        }
        let Some(lent) = self.connections.get_mut(&flow) else { return Ok(()) };
        let tuple = lent.tuple;
        match order {
            ResolvedOrder::Rest => lent.old_seq = None,
            ResolvedOrder::Forget => drop(self.connections.remove(&flow)),
            _ => {}
        }
        let thread = self
            .node
            .borrower
            .thread_of(tuple)
            .ok_or_else(|| io::Error::other("this node borrows no connections"))?;
        thread.post(Command::Order { lender: self.lender.clone(), flow, tuple, order });
        Ok(())
    }

    /// Closes the sockets of a tunnel that has ended, and nudges the clients that were waiting for them.
    ///
    /// If the redirector has died, nobody can tell such a client that its connection is over. An old ACK makes it speak
    /// to the server, whose kernel then resets it. If the connection has gone on from another node, that does no harm.
    pub fn end(&mut self) -> impl Future<Output = ()> + use<> {
        let mut nudges = Vec::new();
        for (flow, Lent { tuple, old_seq }) in std::mem::take(&mut self.connections) {
            nudges.extend(old_seq.map(|seq| Header::bare(tuple, seq, 0)));
            if let Some(thread) = self.node.borrower.thread_of(tuple) {
                thread.post(Command::Order {
                    lender: self.lender.clone(),
                    flow,
                    tuple,
                    order: ResolvedOrder::Forget,
                });
            }
        }
        nudge(self.node.clone(), nudges)
    }
}

async fn nudge(node: Arc<Node>, nudges: Vec<Header>) {
    if nudges.is_empty() {
        return;
    }
    let Ok(mut transmitter) = node.egress.transmitter() else { return };
    for pause in NUDGE_PAUSES {
        tokio::time::sleep(pause).await;
        for nudge in &nudges {
            drop(transmitter.send(nudge, u16::MAX, &[]));
        }
    }
}
