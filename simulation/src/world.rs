//! Runs one seed: moves every part on by one tick at a time, and injects the faults.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::control;
use nbd_proto::geometry::{Geometry, MAX_VOLUME_BYTES};
use nbd_proto::tunnel::{self, FromNode, ToNode};
use spiral_datalink::{Header, Tuple};
use spiral_redirector::logic::{Action, Broken, Captured, Dropped, Engine, Member, NodeId, Volume};

use crate::application::{Application, Protocol};
use crate::client::{Answer, Client};
use crate::control::Control;
use crate::copies::Weather;
use crate::node::Node;
use crate::storage::{BLOCK, Storage};
use crate::tcp::Socket;
use crate::tls::Keys;
use crate::{Sabotage, Tally, Verdict, index, percent, short};

const TICK: Duration = Duration::from_millis(10);
const POLL_TICKS: u64 = 10;
/// Crashes and loss end here. A blocked path stays blocked.
const STORM_TICKS: u64 = 400;
const LOST_TRIMS_PERCENT: u32 = 75;
const MAX_TICKS: u64 = 30_000;
const RETRY_BLOCKED_AFTER: Duration = Duration::from_secs(5);

enum InFlight {
    ToClient(Header, Vec<u8>),
    ToServer(usize, Answer),
}

pub struct Connection {
    pub protocol: Protocol,
    pub socket: Socket,
    pub client: Client,
    /// Whether the redirector has seen its SYN-ACK.
    pub has_base: bool,
    pub has_written_all: bool,
    /// Whether something happened that may cost the connection.
    pub excused: bool,
}

pub struct World {
    pub engine: Engine,
    pub control: Control,
    /// The newest version of the control protocol that the redirector speaks.
    pub control_version: u16,
    pub has_lost_session: bool,
    pub storage: Storage,
    pub connections: Vec<Connection>,
    captured: VecDeque<(Header, Vec<u8>)>,
    /// With the eBPF capture, the sequence numbers that it takes for each connection's placeholders, the last first.
    hints: Option<BTreeMap<usize, Vec<Range<u32>>>>,
    /// The packets on their way, by the tick of their arrival.
    network: BTreeMap<u64, Vec<InFlight>>,
    /// For a broken tunnel, the ticks at which the redirector notices, and at which it is open again.
    pub outages: Vec<Option<(u64, u64)>>,
    /// Until this tick each node does nothing, and is not heard.
    pub frozen_until: Vec<u64>,
    pub weather: Weather,
    /// The tick from which each node's packets reach no client.
    blocked_from: Vec<u64>,
    /// If the server is behind a stateful firewall, how far that has seen each connection's stream.
    firewall: Option<BTreeMap<usize, u64>>,
    loss_percent: u32,
    crashes: bool,
    start: Instant,
    pub tick: u64,
    pub tally: Tally,
}

/// Runs one seed to its end.
pub fn run(seed: u64, sabotage: Option<Sabotage>) -> Verdict<Tally> {
    let world = Rc::new(RefCell::new(World::new(seed, sabotage)));
    let mut tasks = Application::start(&world);
    let context = &mut Context::from_waker(Waker::noop());
    // The task that keeps the session never ends.
    while tasks.len() > 1 || !world.borrow().is_over() {
        world.borrow_mut().begin_tick()?;
        tasks.retain_mut(|task| task.as_mut().poll(context).is_pending());
        world.borrow_mut().end_tick()?;
    }
    world.borrow_mut().judge()
}

impl Connection {
    fn new(number: u16, weather: Weather) -> Self {
        let tuple = Tuple {
            server: ([10, 0, 0, 1], 80).into(),
            client: ([10, 0, 0, 2 + u8::from(percent(50))], 1000 + number).into(),
        };
        let protocols = [Protocol::Http, Protocol::Https, Protocol::Nfs, Protocol::Shim];
        let protocol = match weather {
            Weather::Rotten => Protocol::Https,
            _ => fastrand::choice(protocols).unwrap(),
        };
        let mut client = Client::default();
        client.keys = (protocol == Protocol::Https).then(Keys::random);
        let socket = Socket::new(tuple);
        Self {
            protocol,
            socket,
            client,
            has_base: percent(85),
            has_written_all: false,
            excused: false,
        }
    }

    /// Whether the client has all that the application meant to send.
    fn is_complete(&self) -> bool {
        self.has_written_all && self.socket.acked == self.socket.progress().written.0
    }
}

impl World {
    fn new(seed: u64, sabotage: Option<Sabotage>) -> Self {
        fastrand::seed(seed);
        let weather = Weather::random();
        let limit_bytes = if percent(20) && !weather.is_mild() { 3 * BLOCK } else { u64::MAX };
        let copies = if weather == Weather::Single { 1 } else { fastrand::usize(2..=3) };
        let sets = fastrand::usize(1..=if copies == 1 { 3 } else { 2 });
        let nodes: Vec<_> = (0..sets * copies).map(|_| Node::new(limit_bytes, sabotage)).collect();
        Self {
            engine: new_engine(nodes.len()),
            weather,
            frozen_until: vec![0; nodes.len()],
            control: Control::default(),
            control_version: if percent(85) {
                control::VERSION
            } else {
                fastrand::u16(1..control::VERSION)
            },
            has_lost_session: false,
            connections: (0..fastrand::u16(1..=4))
                .map(|number| Connection::new(number, weather))
                .collect(),
            captured: VecDeque::new(),
            hints: percent(60).then(BTreeMap::new),
            network: BTreeMap::new(),
            outages: vec![None; nodes.len()],
            blocked_from: nodes
                .iter()
                .map(|_| if percent(10) { fastrand::u64(..40) } else { u64::MAX })
                .collect(),
            storage: Storage::new(nodes, copies, sabotage),
            firewall: percent(10).then(BTreeMap::new),
            loss_percent: if percent(25) { 0 } else { fastrand::u32(..15) },
            crashes: percent(40) && !weather.is_mild(),
            start: Instant::now(),
            tick: 0,
            tally: Tally::new(),
        }
    }

    /// All that comes before the application's turn.
    fn begin_tick(&mut self) -> Verdict {
        self.tick += 1;
        if self.tick == STORM_TICKS {
            self.loss_percent = 0;
            self.crashes = false;
            self.storage.churn = 0;
        }
        if self.tick == MAX_TICKS {
            let flows = self.engine.flow_count();
            return Err(format!(
                "a hang, with {flows} flows and {} pins left",
                self.engine.pin_count()
            ));
        }
        self.storage.step();
        self.crash();
        self.trouble_copies(self.tick < STORM_TICKS);
        Ok(())
    }

    fn end_tick(&mut self) -> Verdict {
        if self.captured.is_empty() {
            self.step_control();
        }
        self.step_sockets();
        self.step_redirector();
        self.engine.assert_invariants();
        self.step_nodes();
        self.step_network()
    }

    fn judge(&mut self) -> Verdict<Tally> {
        if self.engine.counters.resets.contains_key(&Broken::Leaked) {
            return Err("a flow whose packets are captured was taken for a leak".into());
        }
        for (number, connection) in self.connections.iter().enumerate() {
            if !connection.is_complete() && !connection.excused {
                return Err(format!("connection {number} was reset without a cause"));
            }
            if connection.is_complete() && !connection.client.has_opened_all() {
                return Err(format!("wrong bytes: connection {number} ends inside a record"));
            }
            *self
                .tally
                .entry(if connection.is_complete() { "completed" } else { "reset" })
                .or_default() += 1;
        }
        self.tally.insert(
            "stale hint",
            self.engine.counters.drops.contains_key(&Dropped::StaleHint).into(),
        );
        self.tally.insert("moved", self.engine.counters.moved_pins);
        self.tally.insert("late spare", self.engine.counters.late_spares);
        self.tally.insert("shared", self.engine.counters.shared_holds);
        self.tally.insert("saved", self.storage.nodes.iter().any(|node| node.has_saved).into());
        Ok(std::mem::take(&mut self.tally))
    }

    fn is_over(&self) -> bool {
        self.connections.iter().all(|connection| connection.socket.gone)
            && (self.engine.flow_count(), self.engine.pin_count()) == (0, 0)
            && self.storage.nodes.iter().all(Node::holds_nothing)
    }

    pub fn now(&self) -> Instant {
        self.start + TICK * short(self.tick)
    }

    pub fn count(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    fn excuse_marked(&mut self) {
        for connection in &mut self.connections {
            connection.excused |=
                connection.socket.marked && self.weather.excuses(connection.protocol);
        }
    }

    pub fn kill(&mut self, node: usize) {
        self.storage.crash(node);
        self.begin_outage(node);
    }

    fn begin_outage(&mut self, node: usize) {
        let noticed = self.tick + fastrand::u64(1..30);
        self.outages[node].get_or_insert((noticed, noticed + fastrand::u64(1..30)));
    }

    fn crash(&mut self) {
        let now = self.now();
        let node = fastrand::usize(..self.outages.len());
        if self.crashes && percent(1) && self.outages[node].is_none() {
            if percent(50) {
                self.kill(node)
            } else {
                self.storage.nodes[node].close_tunnel();
                self.begin_outage(node);
            }
        }
        // A new redirector cannot reset a client whose answers the firewall hides, since nobody knows where it is.
        if self.crashes && self.firewall.is_none() && fastrand::u32(..200) == 0 {
            self.end_session();
            self.engine = new_engine(self.outages.len());
            // A tunnel that is about to open has yet to be noticed as missing.
            self.outages.iter_mut().flatten().for_each(|(noticed, _)| *noticed = self.tick);
            self.captured.clear();
            self.hints.iter_mut().for_each(BTreeMap::clear);
            self.storage.nodes.iter_mut().for_each(Node::close_tunnel);
            self.connections.iter_mut().for_each(|connection| connection.has_base = false);
            self.excuse_marked();
        }
        // The redirector lives on, and has only been silent for too long.
        if self.crashes && fastrand::u32(..600) == 0 {
            self.end_session();
        }
        for node in 0..self.outages.len() {
            if self.outages[node].is_some_and(|(noticed, _)| noticed == self.tick) {
                self.engine.node_down(NodeId(node), now);
                self.excuse_marked();
            }
            if self.outages[node].take_if(|(_, open)| *open == self.tick).is_some() {
                self.engine.node_up(NodeId(node));
            }
        }
    }

    /// The volume as the redirector knows it.
    pub fn volume(&self) -> Volume {
        let member = |(node, outage): (usize, &Option<(u64, u64)>)| {
            let is_up = outage.is_none_or(|(noticed, _)| self.tick < noticed);
            Member {
                node: NodeId(node),
                token: 0,
                tunnel_version: is_up.then_some(tunnel::VERSION),
                is_current: self.storage.is_current[node],
            }
        };
        let members: Vec<_> = self.outages.iter().enumerate().map(member).collect();
        Volume {
            geometry: Geometry::new(self.storage.layout(), MAX_VOLUME_BYTES),
            sets: members.chunks(self.storage.copies).map(Vec::from).collect(),
            generation: self.storage.generation,
        }
    }

    fn step_sockets(&mut self) {
        let mut direct = Vec::new();
        for connection in self.connections.iter_mut().filter(|connection| !connection.socket.gone) {
            match (connection.socket.step(), connection.socket.marked) {
                (packets, true) => self.captured.extend(packets),
                (packets, false) => direct.extend(packets),
            }
            connection.socket.gone = connection.is_complete();
        }
        direct.into_iter().for_each(|(header, payload)| self.send_from_server(header, payload));
    }

    fn step_redirector(&mut self) {
        let now = self.now();
        let polling = self.tick.is_multiple_of(POLL_TICKS);
        while let Some((header, payload)) = self.captured.pop_front_if(|_| polling || percent(90)) {
            if percent(self.loss_percent / 3) {
                self.engine.capture_overflowed(1, now);
                continue;
            }
            self.capture(header, payload.into());
        }
        self.engine.flush(now);
        for node in 0..self.outages.len() {
            while self.tick >= self.frozen_until[node]
                && percent(85)
                && let Some(message) =
                    FromNode::decode(&mut self.storage.nodes[node].outbox).unwrap()
            {
                // A spare may have gone while the tags were on their way.
                if matches!(message, FromNode::Lost(_) | FromNode::Surrendered(..)) {
                    self.excuse_marked();
                    self.count(if matches!(message, FromNode::Lost(_)) {
                        "pin lost"
                    } else {
                        "surrendered"
                    });
                }
                self.engine.handle_node_message(NodeId(node), message, now);
            }
        }
        if polling {
            self.engine.expire_kept(now);
            self.engine.tend_copies(now);
            for (id, _) in self.engine.begin_poll(self.tick.is_multiple_of(10 * POLL_TICKS)) {
                let socket = &self.connections[index(id.0)].socket;
                assert!(
                    !self.engine.is_mute(id, socket.backoff),
                    "a flow whose packets are captured was taken for mute"
                );
                if socket.gone {
                    self.engine.close(id)
                } else {
                    self.engine.progress(id, socket.progress().acked, now);
                    self.engine.check_stall(id, &socket.found(), now);
                }
            }
        }
        std::mem::take(&mut self.engine.actions).into_iter().for_each(|action| self.act(action));
    }

    /// The packet socket asks the engine which bytes it needs. The eBPF program goes by its hints, which may be stale.
    fn capture(&mut self, header: Header, payload: Bytes) {
        let now = self.now();
        let mut skip = 0;
        loop {
            let left = short((payload.len() - skip) as u64);
            let (literal_len, len) = match &self.hints {
                Some(hints) => {
                    let hints = hints.get(&connection_number(&header));
                    next_piece(
                        hints.map_or(&[], Vec::as_slice),
                        header.part(skip, false).seq(),
                        left,
                    )
                }
                None => (self.engine.literal_len(&header, left), left),
            };
            let literals = payload.slice(skip..skip + literal_len);
            let header = header.part(skip, len == left);
            self.engine
                .packet(Captured { header, len, mss: 1448, literals, pacing_rate: None }, now);
            if len == left {
                return;
            }
            skip += len as usize;
        }
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Tunnel(NodeId(node), message) if self.outages[node].is_none() => {
                match message {
                    ToNode::Fence(_) => self.count("fenced"),
                    ToNode::Fetch(_) => self.count("relayed"),
                    ToNode::Inherit(..) => self.count("inherited"),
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
            // The segments that waited are passed on in the next tick.
            Action::Fence(id) => {
                self.count("fenced the server");
                self.engine.server_fenced(id, self.now());
            }
            Action::Describe(id) => {
                let Some(hints) = &mut self.hints else { return };
                let new: Vec<_> = self.engine.placeholders(id).into_iter().flatten().collect();
                let old = hints.entry(index(id.0)).or_default();
                let is_trim = old
                    .first()
                    .zip(new.first())
                    .is_some_and(|(old, new)| new.end.wrapping_sub(old.end).cast_signed() < 0)
                    || new.is_empty();
                // Now and then the map cannot be written. After a trim that does harm, so it happens more often.
                if !percent(if is_trim { LOST_TRIMS_PERCENT } else { self.loss_percent }) {
                    *old = new;
                }
            }
            // Every hold is looked at in each tick.
            Action::Advanced(_) => {}
            Action::Blocked(..) => self.count("path blocked"),
            Action::Unreachable(_) => self.count("given up"),
            Action::Abort { id, .. } => self.connections[index(id.0)].socket.gone = true,
        }
    }

    fn step_nodes(&mut self) {
        for node in 0..self.outages.len() {
            if self.tick < self.frozen_until[node] {
                continue;
            }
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

fn new_engine(nodes: usize) -> Engine {
    let mut engine = Engine::new(RETRY_BLOCKED_AFTER);
    (0..nodes).for_each(|node| engine.node_up(NodeId(node)));
    engine
}

fn connection_number(header: &Header) -> usize {
    usize::from(header.tuple().client.port() - 1000)
}

/// How many of `left` bytes from `seq` on are literals, and how many those and the placeholders behind them are.
fn next_piece(hints: &[Range<u32>], seq: u32, left: u32) -> (usize, u32) {
    let distance = |to: u32| to.wrapping_sub(seq).cast_signed().max(0).cast_unsigned();
    match hints.iter().rfind(|hint| distance(hint.end) > 0) {
        Some(hint) => (distance(hint.start).min(left) as usize, distance(hint.end).min(left)),
        None => (left as usize, left),
    }
}
