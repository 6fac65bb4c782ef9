//! Runs one seed: moves every part on by one tick at a time, and injects the faults.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::tunnel::{FromNode, ToNode};
use spiral_datalink::Header;

use super::application::{Connection, Context};
use super::client::Answer;
use super::node::Node;
use super::storage::{BLOCK, Storage};
use super::{Sabotage, Tally, Verdict, index, percent, short};
use crate::engine::{Action, Broken, Engine, NodeId};

const TICK: Duration = Duration::from_millis(10);
const POLL_TICKS: u64 = 10;
/// Crashes and loss end here. A blocked path stays blocked.
const STORM_TICKS: u64 = 400;
const MAX_TICKS: u64 = 30_000;
const RETRY_BLOCKED_AFTER: Duration = Duration::from_secs(5);

enum InFlight {
    ToClient(Header, Vec<u8>),
    ToServer(usize, Answer),
}

pub struct World {
    engine: Engine,
    storage: Storage,
    connections: Vec<Connection>,
    captured: VecDeque<(Header, Vec<u8>)>,
    /// By the tick of arrival.
    network: BTreeMap<u64, Vec<InFlight>>,
    /// For a broken tunnel, the ticks at which the redirector notices, and at which it is open again.
    outages: Vec<Option<(u64, u64)>>,
    /// The tick from which each node's packets reach no client.
    blocked_from: Vec<u64>,
    /// If the server is behind a stateful firewall, how far that has seen each connection's stream.
    firewall: Option<BTreeMap<usize, u64>>,
    loss_percent: u32,
    crashes: bool,
    start: Instant,
    tick: u64,
    tally: Tally,
}

impl World {
    pub fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        fastrand::seed(seed);
        let limit_bytes = if percent(20) { 3 * BLOCK } else { u64::MAX };
        let nodes: Vec<_> = (0..fastrand::usize(1..=3)).map(|_| Node::new(limit_bytes)).collect();
        Self {
            engine: Engine::new(RETRY_BLOCKED_AFTER),
            connections: (0..fastrand::u16(1..=4)).map(Connection::new).collect(),
            captured: VecDeque::new(),
            network: BTreeMap::new(),
            outages: vec![None; nodes.len()],
            blocked_from: nodes
                .iter()
                .map(|_| if percent(10) { fastrand::u64(..40) } else { u64::MAX })
                .collect(),
            storage: Storage::new(nodes, sabotage),
            firewall: percent(10).then(BTreeMap::new),
            loss_percent: if percent(25) { 0 } else { fastrand::u32(..15) },
            crashes: percent(40),
            start: Instant::now(),
            tick: 0,
            tally: Tally::new(),
        }
    }

    pub fn run(mut self) -> Verdict<Tally> {
        while !self.is_over() {
            self.tick += 1;
            match self.tick {
                STORM_TICKS => {
                    (self.loss_percent, self.crashes, self.storage.churn) = (0, false, 0)
                }
                MAX_TICKS => {
                    return Err(format!(
                        "a hang, with {} flows and {} pins left",
                        self.engine.flow_count(),
                        self.engine.pin_count()
                    ));
                }
                _ => {}
            }
            self.storage.step();
            self.crash();
            self.step_server();
            self.step_redirector();
            self.step_nodes();
            self.step_network()?;
        }
        if self.engine.counters.resets.contains_key(&Broken::Leaked) {
            return Err("a flow whose packets are captured was taken for a leak".into());
        }
        for connection in &self.connections {
            if !connection.is_complete() && !connection.excused {
                return Err(format!("{:?} was reset without a cause", connection.id));
            }
            if connection.is_complete() && !connection.client.has_opened_all() {
                return Err(format!("wrong bytes: {:?} ends inside a record", connection.id));
            }
            *self
                .tally
                .entry(if connection.is_complete() { "completed" } else { "reset" })
                .or_default() += 1;
        }
        self.tally.insert("saved", self.storage.nodes.iter().any(|node| node.has_saved).into());
        Ok(self.tally)
    }

    fn is_over(&self) -> bool {
        self.connections.iter().all(|connection| connection.socket.gone)
            && (self.engine.flow_count(), self.engine.pin_count()) == (0, 0)
            && self.storage.nodes.iter().all(Node::holds_nothing)
    }

    fn now(&self) -> Instant {
        self.start + TICK * short(self.tick)
    }

    fn count(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    fn excuse_marked(&mut self) {
        self.connections
            .iter_mut()
            .for_each(|connection| connection.excused |= connection.socket.marked);
    }

    fn crash(&mut self) {
        let (now, node) = (self.now(), fastrand::usize(..self.outages.len()));
        if self.crashes && percent(1) && self.outages[node].is_none() {
            if percent(50) {
                self.storage.crash(node)
            } else {
                self.storage.nodes[node].close_tunnel()
            }
            let noticed = self.tick + fastrand::u64(..30);
            self.outages[node] = Some((noticed, noticed + fastrand::u64(1..30)));
        }
        // A new redirector cannot reset a client whose answers the firewall hides, since nobody knows where it is.
        if self.crashes && self.firewall.is_none() && fastrand::u32(..200) == 0 {
            self.engine = Engine::new(RETRY_BLOCKED_AFTER);
            self.captured.clear();
            self.storage.nodes.iter_mut().for_each(Node::close_tunnel);
            self.connections.iter_mut().for_each(Connection::redirector_died);
        }
        for node in 0..self.outages.len() {
            if self.outages[node].is_some_and(|(noticed, _)| noticed == self.tick) {
                self.engine.node_down(NodeId(node), now);
                self.excuse_marked();
            }
            self.outages[node].take_if(|(_, open)| *open == self.tick);
        }
    }

    fn step_server(&mut self) {
        let nodes_up: Vec<_> = self
            .outages
            .iter()
            .map(|outage| outage.is_none_or(|(noticed, _)| self.tick < noticed))
            .collect();
        let (now, drained, mut direct) = (self.now(), self.captured.is_empty(), Vec::new());
        for connection in self.connections.iter_mut().filter(|connection| !connection.socket.gone) {
            connection.step(&mut Context {
                engine: &mut self.engine,
                storage: &mut self.storage,
                tally: &mut self.tally,
                nodes_up: &nodes_up,
                now,
                drained,
            });
            match (connection.socket.step(), connection.socket.marked) {
                (packets, true) => self.captured.extend(packets),
                (packets, false) => direct.extend(packets),
            }
            connection.socket.gone = connection.is_complete();
        }
        for connection in self.connections.iter_mut().filter(|connection| connection.socket.gone) {
            connection.window.take().into_iter().for_each(|window| self.engine.cancel(window));
        }
        direct.into_iter().for_each(|(header, payload)| self.send_from_server(header, payload));
    }

    fn step_redirector(&mut self) {
        let (now, polling) = (self.now(), self.tick.is_multiple_of(POLL_TICKS));
        while let Some((header, payload)) = self.captured.pop_front_if(|_| polling || percent(90)) {
            if percent(self.loss_percent / 3) {
                self.engine.capture_overflowed(1, now);
                continue;
            }
            let len = short(payload.len() as u64);
            let literals = Bytes::from(payload).slice(..self.engine.literal_len(&header, len));
            self.engine.packet(header, len, 1448, literals, now);
        }
        self.engine.flush(now);
        for node in 0..self.outages.len() {
            while percent(85)
                && let Some(message) =
                    FromNode::decode(&mut self.storage.nodes[node].outbox).unwrap()
            {
                if matches!(message, FromNode::Lost(_)) {
                    self.excuse_marked();
                    self.count("pin lost");
                }
                self.engine.handle_node_message(NodeId(node), message, now);
            }
        }
        if polling {
            for (id, _) in self.engine.begin_poll(self.tick.is_multiple_of(10 * POLL_TICKS)) {
                let socket = &self.connections[index(id.0)].socket;
                assert!(
                    !self.engine.is_mute(id, socket.backoff),
                    "a flow whose packets are captured was taken for mute"
                );
                if socket.gone {
                    self.engine.close(id)
                } else {
                    self.engine.progress(id, socket.acked, now);
                    self.engine.check_stall(id, &socket.found(), now);
                }
            }
        }
        std::mem::take(&mut self.engine.actions).into_iter().for_each(|action| self.act(action));
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Tunnel(NodeId(node), message) if self.outages[node].is_none() => {
                match message {
                    ToNode::Fence(_) => self.count("fenced"),
                    ToNode::Fetch(_) => self.count("relayed"),
                    _ => {}
                }
                let mut frame = Vec::new();
                message.encode(&mut frame);
                self.storage.nodes[node].inbox.extend(frame);
            }
            Action::Tunnel(..) => {}
            Action::Transmit { header, payload, .. } => {
                self.send_from_server(header, payload.into())
            }
            Action::Answered(window) => self
                .connections
                .iter_mut()
                .for_each(|connection| connection.answered |= connection.window == Some(window)),
            Action::Blocked(..) => self.count("path blocked"),
            Action::Unreachable(_) => self.count("given up"),
            Action::Abort { id, .. } => self.connections[index(id.0)].socket.gone = true,
        }
    }

    fn step_nodes(&mut self) {
        for node in 0..self.outages.len() {
            for (packet, payload) in self.storage.nodes[node].step() {
                if self.tick < self.blocked_from[node] {
                    let header = Header::parse(&packet.header).unwrap();
                    let parts = header.split(&payload, 4 * usize::from(packet.mss));
                    parts.for_each(|(header, part)| {
                        self.send(InFlight::ToClient(header, part.to_vec()))
                    });
                }
            }
        }
    }

    fn send_from_server(&mut self, header: Header, payload: Vec<u8>) {
        let socket = &self.connections[connection_number(&header)].socket;
        let start = header.seq().wrapping_sub(socket.seq(socket.origin)).cast_signed();
        let end = socket.origin.saturating_add_signed(start.into()) + payload.len() as u64;
        if let Some(seen) =
            self.firewall.as_mut().map(|seen| seen.entry(connection_number(&header)))
        {
            let seen = seen.or_default();
            *seen = end.max(*seen);
        }
        self.send(InFlight::ToClient(header, payload));
    }

    /// Whether a stateful firewall would take this ACK for one of data that was never sent.
    fn is_invalid(&self, number: usize, acked: u64) -> bool {
        let origin = self.connections[number].socket.origin;
        self.firewall.as_ref().is_some_and(|seen| acked > *seen.get(&number).unwrap_or(&origin))
    }

    fn send(&mut self, packet: InFlight) {
        if let InFlight::ToClient(header, payload) = &packet
            && percent(self.loss_percent / 3)
        {
            self.send(InFlight::ToClient(header.clone(), payload.clone()));
        }
        if !percent(self.loss_percent) {
            let delay = if percent(self.loss_percent) { fastrand::u64(1..60) } else { 1 };
            self.network.entry(self.tick + delay).or_default().push(packet);
        }
    }

    fn step_network(&mut self) -> Verdict {
        for packet in self.network.remove(&self.tick).unwrap_or_default() {
            match packet {
                InFlight::ToClient(header, payload) => {
                    let number = connection_number(&header);
                    let Connection { client, socket, .. } = &mut self.connections[number];
                    if let Some(answer) =
                        client.receive(&header, &payload, socket, &self.storage)?
                    {
                        self.send(InFlight::ToServer(number, answer));
                    }
                }
                InFlight::ToServer(number, Answer::Ack(offset))
                    if self.is_invalid(number, offset) =>
                {
                    self.count("invalid ACK")
                }
                InFlight::ToServer(number, Answer::Ack(offset)) => {
                    self.connections[number].socket.acknowledge(offset)
                }
                InFlight::ToServer(number, Answer::Reset) => {
                    self.connections[number].socket.gone = true
                }
            }
        }
        Ok(())
    }
}

fn connection_number(header: &Header) -> usize {
    usize::from(header.tuple().client.port() - 1000)
}
