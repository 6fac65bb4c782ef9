//! Runs one seed: moves every part on by one tick at a time, and injects the faults.

use std::cell::{Ref, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::rc::Rc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::control;
use nbd_proto::tunnel::ToNode;
use spiral_datalink::{Header, Tuple};
use spiral_redirector::logic::{Action, Broken, Captured, Dropped, Engine, NodeId};

use crate::application::{Application, Protocol};
use crate::client::{Answer, Client};
use crate::control::Control;
use crate::loans::Loans;
use crate::storage::{Faults, FileSystem, Storage};
use crate::tally::{self, Tally, count};
use crate::task::poll_all;
use crate::tcp::Socket;
use crate::tls::Keys;
use crate::tunnels::Tunnels;
use crate::weather::Weather;
use crate::{Verdict, index, panics, percent, short};

pub const TICK: Duration = Duration::from_millis(10);
const POLL_TICKS: u64 = 10;
/// Faults and loss end here. A blocked path stays blocked.
const STORM_TICKS: u64 = 400;
const LOST_TRIMS_PERCENT: u32 = 75;
const MAX_TICKS: u64 = 30_000;
const RETRY_BLOCKED_AFTER: Duration = Duration::from_secs(5);

pub enum InFlight {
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
    pub tunnels: Tunnels,
    pub loans: Loans,
    pub weather: Weather,
    faults: Faults,
    /// If the server is behind a stateful firewall, how far that has seen each connection's stream.
    firewall: Option<BTreeMap<usize, u64>>,
    loss_percent: u32,
    /// Whether the redirector may crash, and tunnels and sessions may break.
    pub has_crashes: bool,
    start: Instant,
    pub tick: u64,
}

/// Runs one seed to its end.
pub fn run(seed: u64) -> Verdict<Tally> {
    fastrand::seed(seed);
    tally::take();
    let weather = Weather::random();
    let outcome = panics::catch(|| {
        let world = Rc::new(RefCell::new(World::new(weather)?));
        let mut tasks = Application::start(&world);
        // The task that keeps the session never ends.
        while tasks.len() > 1 || !world.borrow().is_over() {
            world.borrow_mut().begin_tick()?;
            poll_all(&mut tasks);
            world.borrow_mut().end_tick()?;
        }
        world.borrow().judge()?;
        world.borrow_mut().storage.finish()
    });
    outcome.map(|()| tally::take()).map_err(|why| format!("{why} ({weather:?})"))
}

impl Connection {
    fn new(number: u16, weather: Weather, loans: &Loans) -> Self {
        let tuple = Tuple {
            server: ([10, 0, 0, 1], 80).into(),
            client: ([10, 0, 0, 2 + u8::from(percent(50))], 1000 + number).into(),
        };
        let protocols = [Protocol::Http, Protocol::Https, Protocol::Nfs, Protocol::Shim];
        let protocol = match weather {
            Weather::Rotten => Protocol::Https,
            _ if loans.has_borrowers() && percent(60) => {
                fastrand::choice([Protocol::Http, Protocol::Https]).unwrap()
            }
            _ => fastrand::choice(protocols).unwrap(),
        };
        let mut client = Client::default();
        client.keys = (protocol == Protocol::Https).then(Keys::random);
        let mut socket = Socket::new(tuple);
        socket.clock = percent(70).then(|| fastrand::u32(..));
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
    fn new(weather: Weather) -> Verdict<Self> {
        let storage = Storage::format(weather.random_setup())?;
        let has_crashes = percent(40) && !weather.is_mild();
        let loans = Loans::random(storage.nodes.len());
        Ok(Self {
            engine: new_engine(storage.nodes.len(), &loans),
            weather,
            faults: weather.random_faults(has_crashes),
            control: Control::default(),
            control_version: if percent(85) {
                control::VERSION
            } else {
                fastrand::u16(1..control::VERSION)
            },
            has_lost_session: false,
            connections: (0..fastrand::u16(1..=4))
                .map(|number| Connection::new(number, weather, &loans))
                .collect(),
            loans,
            captured: VecDeque::new(),
            hints: percent(60).then(BTreeMap::new),
            network: BTreeMap::new(),
            tunnels: Tunnels::new(storage.nodes.len()),
            storage,
            firewall: percent(10).then(BTreeMap::new),
            loss_percent: if percent(25) { 0 } else { fastrand::u32(..15) },
            has_crashes,
            start: Instant::now(),
            tick: 0,
        })
    }

    /// All that comes before the application's turn.
    fn begin_tick(&mut self) -> Verdict {
        self.tick += 1;
        if self.tick == STORM_TICKS {
            self.loss_percent = 0;
            self.has_crashes = false;
            self.storage.calm_down();
        }
        if self.tick == MAX_TICKS {
            let flows = self.engine.flow_count();
            return Err(format!(
                "a hang, with {flows} flows and {} pins left",
                self.engine.pin_count()
            ));
        }
        if self.tick < STORM_TICKS {
            self.storage.inject(self.faults);
            self.trouble_tunnels();
        }
        if self.has_crashes {
            self.crash();
        }
        self.storage.step()?;
        self.follow_tunnels();
        self.take_node_events()
    }

    fn end_tick(&mut self) -> Verdict {
        if self.captured.is_empty() {
            self.step_control();
        }
        self.step_sockets();
        self.step_redirector();
        self.engine.assert_invariants();
        self.step_network()
    }

    fn judge(&self) -> Verdict {
        if self.engine.counters.resets.contains_key(&Broken::Leaked) {
            return Err("a flow whose packets are captured was taken for a leak".into());
        }
        for (number, connection) in self.connections.iter().enumerate() {
            if !connection.is_complete() && !connection.excused {
                let resets = &self.engine.counters.resets;
                return Err(format!("connection {number} was reset without a cause: {resets:?}"));
            }
            if connection.is_complete() && !connection.client.has_all() {
                return Err(format!(
                    "wrong bytes: connection {number} is cut short, and looks whole"
                ));
            }
            count(if connection.is_complete() { "completed" } else { "reset" });
        }
        let counters = &self.engine.counters;
        tally::add("stale hint", counters.drops.contains_key(&Dropped::StaleHint).into());
        tally::add("moved", counters.moved_pins);
        tally::add("late spare", counters.late_spares);
        tally::add("shared", counters.shared_holds);
        tally::add("proved at once", counters.quick_holds);
        tally::add("ticks", self.tick);
        self.tally_loans();
        Ok(())
    }

    /// The operator's work goes on after the last download, for the whole storm.
    fn is_over(&self) -> bool {
        self.connections.iter().all(|connection| connection.socket.gone)
            && (self.engine.flow_count(), self.engine.pin_count()) == (0, 0)
            && self.storage.nodes.iter().all(|node| node.holds_nothing() && node.borrows_nothing())
            && (self.weather != Weather::Upkeep || self.tick >= STORM_TICKS)
    }

    pub fn now(&self) -> Instant {
        self.start + TICK * short(self.tick)
    }

    pub fn file_system(&self) -> Ref<'_, FileSystem> {
        self.storage.file_system.borrow()
    }

    /// Notes that a node, or some of its pins, were lost.
    pub fn excuse_marked(&mut self) {
        for connection in &mut self.connections {
            connection.excused |=
                connection.socket.marked && self.weather.excuses(connection.protocol);
        }
    }

    fn crash(&mut self) {
        // A new redirector cannot reset a client whose answers the firewall hides, since nobody knows where it is.
        if self.firewall.is_none() && fastrand::u32(..300) == 0 {
            self.end_session();
            self.engine = new_engine(self.storage.nodes.len(), &self.loans);
            self.loans.programs.detach();
            self.close_all_tunnels();
            self.captured.clear();
            if let Some(hints) = &mut self.hints {
                hints.clear();
            }
            for connection in &mut self.connections {
                connection.has_base = false;
            }
            self.excuse_marked();
        }
        // The redirector lives on, and has only been silent for too long.
        if fastrand::u32(..600) == 0 {
            self.end_session();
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
        for (header, payload) in direct {
            self.send_from_server(header, payload);
        }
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
        self.take_node_messages();
        self.take_notices();
        if polling {
            self.engine.expire_kept(now);
            self.engine.tend_copies(now);
            for (id, _) in self.engine.begin_poll(self.tick.is_multiple_of(10 * POLL_TICKS)) {
                self.look_at_loan(id);
                let socket = &self.connections[index(id.0)].socket;
                assert!(
                    !self.engine.is_mute(id, socket.backoff),
                    "a flow whose packets are captured was taken for mute"
                );
                if socket.gone {
                    self.engine.close(id, now)
                } else {
                    self.engine.progress(id, socket.progress().acked, now);
                    self.engine.check_stall(id, &socket.found(), now);
                    self.engine.follow_socket(id, &socket.found(), now);
                }
            }
        }
        self.act_on_all();
    }

    fn act_on_all(&mut self) {
        while !self.engine.actions.is_empty() {
            for action in std::mem::take(&mut self.engine.actions) {
                self.act(action);
            }
        }
    }

    /// The packet socket asks the engine which bytes it needs. The eBPF program goes by its hints, which may be stale.
    fn capture(&mut self, header: Header, payload: Bytes) {
        let now = self.now();
        let mut skip = 0;
        loop {
            let left = short((payload.len() - skip) as u64);
            let (literal_len, len) = match &self.hints {
                Some(hints) => {
                    let hints = hints.get(&number_of(header.tuple()));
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
            self.engine.packet(Captured { header, len, mss: 1448, literals, pace: None }, now);
            if len == left {
                return;
            }
            skip += len as usize;
        }
    }

    fn act(&mut self, action: Action) {
        match action {
            Action::Tunnel(NodeId(node), message) => {
                match message {
                    ToNode::Fence(_) => count("fenced"),
                    ToNode::Fetch(_) => count("relayed"),
                    ToNode::Inherit(..) => count("inherited"),
                    _ => {}
                }
                self.send_to_node(node, &message);
            }
            Action::Transmit { header, payload, .. } => {
                self.send_from_server(header, payload.into())
            }
            // The segments that waited are passed on in the next tick.
            Action::Fence(id) => {
                count("fenced the server");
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
            Action::Forward(tuple, forwarding) => {
                self.loans.programs.replace(number_of(tuple), forwarding);
            }
            Action::Look(id, _) => self.look_at_loan(id),
            // Every hold and every loan is looked at in each tick.
            Action::Advanced(_) | Action::LoanNews(_) => {}
            Action::LoanStalled(..) => count("loan's path blocked"),
            Action::Blocked(..) => count("path blocked"),
            Action::Unreachable(_) => count("given up"),
            Action::Abort { id, .. } => self.connections[index(id.0)].socket.gone = true,
        }
    }

    fn send_from_server(&mut self, header: Header, payload: Vec<u8>) {
        let socket = &self.connections[number_of(header.tuple())].socket;
        let start = header.seq().wrapping_sub(socket.seq(socket.origin)).cast_signed();
        let end = socket.origin.saturating_add_signed(start.into()) + payload.len() as u64;
        if let Some(seen) = self.firewall.as_mut().map(|seen| seen.entry(number_of(header.tuple())))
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

    pub fn send(&mut self, packet: InFlight) {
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
                    let number = number_of(header.tuple());
                    let Connection { client, socket, .. } = &mut self.connections[number];
                    let answer = client.receive(
                        &header,
                        &payload,
                        socket,
                        &self.storage.file_system.borrow(),
                    )?;
                    if let Some(answer) = answer {
                        self.send(InFlight::ToServer(number, answer));
                    }
                }
                InFlight::ToServer(number, Answer::Ack(offset))
                    if self.is_invalid(number, offset) =>
                {
                    count("invalid ACK")
                }
                InFlight::ToServer(number, Answer::Ack(offset)) => self.receive_ack(number, offset),
                InFlight::ToServer(number, Answer::Reset) => {
                    self.connections[number].socket.gone = true
                }
            }
        }
        Ok(())
    }
}

fn new_engine(nodes: usize, loans: &Loans) -> Engine {
    let mut engine = Engine::new(RETRY_BLOCKED_AFTER);
    for node in 0..nodes {
        loans.node_up(&mut engine, node);
    }
    engine
}

fn number_of(tuple: Tuple) -> usize {
    usize::from(tuple.client.port() - 1000)
}

/// How many of `left` bytes from `seq` on are literals, and how many those and the placeholders behind them are.
fn next_piece(hints: &[Range<u32>], seq: u32, left: u32) -> (usize, u32) {
    let distance = |to: u32| to.wrapping_sub(seq).cast_signed().max(0).cast_unsigned();
    match hints.iter().rfind(|hint| distance(hint.end) > 0) {
        Some(hint) => (distance(hint.start).min(left) as usize, distance(hint.end).min(left)),
        None => (left as usize, left),
    }
}
