//! One worker's tunnels to the nodes. Each opens when a volume first needs it, and is kept open from then on.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{
    AckPort, Borrowing, FromNode, MIRROR_VERSION, NodeFailures, NodeStats, Order, PACED_VERSION,
    PING_INTERVAL, Refusal, ToNode, Tuning,
};
use spiral_channel::{Channel, Dialer, KeyRatchet, Outbox, Tunnel, read_available};
use spiral_config::NodeAddress;
use spiral_run_dir::status;
use tokio::sync::watch;
use tracing::{info, warn};

use super::worker::{State, Worker};
use crate::engine::NodeId;
use crate::forwarding::NodeWay;

const MAX_NODES: usize = 1024;
/// A node that has missed this many seconds of pings is down.
const SILENCE: Duration = Duration::from_secs(5);
/// A node that has a copy is asked more often, and its pins move to another copy after this many missed answers.
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(250);
const MISSED_HEARTBEATS: u32 = 4;
/// How long a read waits for the first tunnel to a copy, since another may do.
const COPY_PATIENCE: Duration = Duration::from_secs(1);
const REDIAL_INTERVAL: Duration = Duration::from_millis(250);
/// A node that is down and that no read has asked for is left alone after this.
const GIVE_UP_AFTER: Duration = Duration::from_secs(60);

pub struct Nodes {
    dialer: Dialer,
    nodes: Vec<Node>,
    by_address: HashMap<NodeAddress, NodeId>,
}

struct Node {
    address: NodeAddress,
    link: watch::Sender<Link>,
    wanted: Instant,
    /// Whether a volume has one of several copies on it.
    has_copy: bool,
    /// How many heartbeats were sent since it was last heard.
    unanswered: u32,
    stats: NodeStats,
    /// When they came.
    reported: Option<Instant>,
    /// Its rate between the last two reports.
    bytes_per_second: u64,
    /// The version of its latest tunnel.
    version: u16,
    ratchet: Option<KeyRatchet>,
    sealed_bytes: u64,
    failures: NodeFailures,
    /// An older agent reports none.
    tuning: Option<Tuning>,
    /// The server's end of its tunnel, and its own.
    ends: Option<[SocketAddr; 2]>,
    /// What it has said on this tunnel.
    borrowing: Option<Borrowing>,
    /// The way of the ACKs to a node that borrows, once that has been looked for.
    way: Option<Result<NodeWay, Obstacle>>,
}

/// Why the server lends nothing to a node that would borrow.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    NoForwarding,
    NoRoute,
}

#[derive(Clone)]
enum Link {
    /// Nobody is dialling.
    Idle,
    /// Reads wait for the outcome of the first try, which began then, and of no later one.
    FirstTry(Instant),
    Down,
    Up(Arc<Outbox>),
}

impl Nodes {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, nodes: Vec::new(), by_address: HashMap::new() }
    }

    pub fn address(&self, id: NodeId) -> &NodeAddress {
        &self.nodes[id.0].address
    }

    pub fn is_up(&self, id: NodeId) -> bool {
        matches!(*self.nodes[id.0].link.borrow(), Link::Up(_))
    }

    /// `None` while the node has no tunnel.
    pub fn tunnel_version(&self, id: NodeId) -> Option<u16> {
        self.is_up(id).then_some(self.nodes[id.0].version)
    }

    /// False if a packet had to be dropped. Other messages only matter while the tunnel lasts.
    pub fn send(&mut self, id: NodeId, message: ToNode) -> bool {
        let node = &mut self.nodes[id.0];
        let mut message = match message {
            ToNode::Paced(packet, _) if node.version < PACED_VERSION => ToNode::Transmit(packet),
            message => message,
        };
        let is_packet = matches!(
            message,
            ToNode::Transmit(_) | ToNode::Paced(..) | ToNode::Fetch(_) | ToNode::Datagram(_)
        );
        match &*node.link.borrow() {
            Link::Up(outbox) if !(is_packet && outbox.is_congested()) => {
                if let (ToNode::Seal(_, sealing) | ToNode::Inherit(_, sealing, _), Some(ratchet)) =
                    (&mut message, &mut node.ratchet)
                {
                    ratchet.mask(&mut sealing.key);
                }
                // Nothing waits for these, so they need no write of their own.
                if matches!(
                    message,
                    ToNode::Share { .. }
                        | ToNode::Seal(..)
                        | ToNode::Release(_)
                        | ToNode::Loan(_, Order::Rest)
                ) {
                    outbox.push_unhurried(|out| message.encode(out))
                } else {
                    outbox.push(|out| message.encode(out))
                }
            }
            _ => return !is_packet,
        }
        true
    }

    /// Sends the messages that have been waiting for others.
    pub fn hurry(&self) {
        for node in &self.nodes {
            if let Link::Up(outbox) = &*node.link.borrow() {
                outbox.hurry();
            }
        }
    }

    /// The nodes that would borrow, each with the ends of its tunnel.
    pub fn borrowers(&self) -> Vec<(NodeId, [SocketAddr; 2], AckPort)> {
        let describe =
            |(index, node): (usize, &Node)| Some((NodeId(index), node.ends?, node.ack_port()?));
        self.nodes.iter().enumerate().filter_map(describe).collect()
    }

    /// Whether a node would borrow to which no way has been looked for.
    pub fn has_new_borrower(&self) -> bool {
        self.nodes.iter().any(|node| node.way.is_none() && node.ack_port().is_some())
    }

    pub fn may_borrow(&self) -> bool {
        self.nodes
            .iter()
            .any(|node| node.ack_port().is_some() && node.way.is_none_or(|way| way.is_ok()))
    }

    /// Whether any node has answered a ping on its present tunnel.
    pub fn has_heard_any(&self) -> bool {
        self.nodes.iter().any(|node| node.reported.is_some())
    }

    pub fn status(&self) -> Vec<status::Node> {
        let describe = |(index, node): (usize, &Node)| status::Node {
            address: node.address.to_string(),
            connected: self.is_up(NodeId(index)),
            silent: self.is_up(NodeId(index)) && node.unanswered > MISSED_HEARTBEATS,
            pins: node.stats.pins,
            saved_bytes: node.stats.saved_bytes,
            sent_bytes: node.stats.sent_bytes,
            bytes_per_second: node.bytes_per_second,
            sealed_bytes: node.sealed_bytes,
            dropped_packets: node.stats.dropped_packets,
            drops: node.failures.drops.clone(),
            io_errors: node.failures.io_errors.clone(),
            mapped_bytes: node.tuning.as_ref().map_or(0, |tuning| tuning.mapped_bytes),
            denied: node.tuning.as_ref().map(|tuning| tuning.denied.clone()),
            borrowing: node.borrowing(),
            ..Default::default()
        };
        self.nodes.iter().enumerate().map(describe).collect()
    }

    fn find_or_add(&mut self, address: &NodeAddress) -> Result<NodeId, Reason> {
        if let Some(id) = self.by_address.get(address) {
            return Ok(*id);
        }
        let id =
            Some(NodeId(self.nodes.len())).filter(|id| id.0 < MAX_NODES).ok_or(Reason::Busy)?;
        let link = watch::Sender::new(Link::Idle);
        let wanted = Instant::now();
        self.nodes.push(Node {
            address: address.clone(),
            link,
            wanted,
            has_copy: false,
            unanswered: 0,
            stats: NodeStats::default(),
            reported: None,
            bytes_per_second: 0,
            version: 0,
            ratchet: None,
            sealed_bytes: 0,
            failures: NodeFailures::default(),
            tuning: None,
            ends: None,
            borrowing: None,
            way: None,
        });
        self.by_address.insert(address.clone(), id);
        Ok(id)
    }
}

impl Node {
    fn ack_port(&self) -> Option<AckPort> {
        if let Some(Borrowing::On(port)) = self.borrowing { Some(port) } else { None }
    }

    fn borrowing(&self) -> Option<status::Borrowing> {
        Some(match (self.borrowing?, self.way) {
            (Borrowing::On(_), Some(Err(Obstacle::NoForwarding))) => {
                status::Borrowing::NoForwarding
            }
            (Borrowing::On(_), Some(Err(Obstacle::NoRoute))) => status::Borrowing::NoRoute,
            (said, _) => said.into(),
        })
    }

    fn take_report(&mut self, stats: NodeStats, at: Option<Instant>) {
        let sent = u128::from(stats.sent_bytes.saturating_sub(self.stats.sent_bytes));
        let rate = at
            .zip(self.reported)
            .and_then(|(at, before)| (sent * 1000).checked_div((at - before).as_millis()));
        self.bytes_per_second = rate.and_then(|rate| rate.try_into().ok()).unwrap_or(0);
        self.stats = stats;
        self.reported = at;
    }
}

impl State {
    /// Tells the forwarding and the engine of the way to a node that would borrow, unless its tunnel has ended meanwhile.
    pub(super) fn set_way(&mut self, id: NodeId, mut way: Result<NodeWay, Obstacle>) {
        let node = &mut self.nodes.nodes[id.0];
        if node.ack_port().is_none_or(|port| way.is_ok_and(|way| way.port != port))
            || node.way == Some(way)
        {
            return;
        }
        if let (Ok(found), Some(entries)) = (&way, &mut self.entries)
            && entries.set_way(id, found).is_err()
        {
            way = Err(Obstacle::NoForwarding);
        }
        node.way = Some(way);
        self.engine.set_borrows(id, way.is_ok());
    }

    fn note_unreadable(&self, id: NodeId, refusal: Refusal) {
        let (reason, words) = match refusal {
            Refusal::OutOfRange => ("beyond-disk", "has a disk that is shorter than its volume"),
            _ => ("node-read", "cannot read a range; its own log says which"),
        };
        self.io_errors.note(reason, format_args!("{} {words}", self.nodes.address(id)));
    }
}

/// Returns the node's id, once a first try to reach it has ended one way or the other.
pub async fn reach(
    worker: &Worker,
    address: &NodeAddress,
    has_copy: bool,
) -> Result<NodeId, Reason> {
    let (id, mut link) = {
        let State { nodes, runtime, .. } = &mut *worker.lock();
        let id = nodes.find_or_add(address)?;
        let node = &mut nodes.nodes[id.0];
        node.wanted = Instant::now();
        node.has_copy |= has_copy;
        if matches!(*node.link.borrow(), Link::Idle) {
            node.link.send_replace(Link::FirstTry(node.wanted));
            runtime.spawn(keep_open(worker.clone(), id));
        }
        (id, node.link.subscribe())
    };
    let Link::FirstTry(began) = *link.borrow() else { return Ok(id) };
    let tried = link.wait_for(|link| !matches!(link, Link::FirstTry(_)));
    if has_copy {
        drop(tokio::time::timeout_at((began + COPY_PATIENCE).into(), tried).await);
    } else {
        tried.await.map_err(|_| Reason::NodeDown)?;
    }
    Ok(id)
}

async fn keep_open(worker: Worker, id: NodeId) {
    let (dialer, address, link) = {
        let nodes = &worker.lock().nodes;
        (nodes.dialer.clone(), nodes.address(id).clone(), nodes.nodes[id.0].link.clone())
    };
    let mut last_complaint = String::new();
    while worker.lock().nodes.nodes[id.0].wanted.elapsed() < GIVE_UP_AFTER {
        let complaint = match dialer.tunnel(&address).await {
            Ok(Tunnel { channel, version, ratchet }) => {
                info!("{address}: tunnel open");
                {
                    let node = &mut worker.lock().nodes.nodes[id.0];
                    node.version = version;
                    node.ratchet = ratchet;
                    node.sealed_bytes = 0;
                    node.failures = NodeFailures::default();
                    node.tuning = None;
                    node.unanswered = 0;
                    let socket = channel.socket();
                    node.ends =
                        socket.local_addr().and_then(|own| Ok([own, socket.peer_addr()?])).ok();
                }
                let outbox = Arc::new(Outbox::default());
                link.send_replace(Link::Up(outbox.clone()));
                if version >= MIRROR_VERSION {
                    worker.lock().engine.node_up(id);
                }
                last_complaint.clear();
                let error = carry(&worker, id, channel, &outbox).await;
                worker.lock().nodes.nodes[id.0].wanted = Instant::now();
                format!("tunnel lost: {error}")
            }
            Err(error) => format!("no tunnel: {error}"),
        };
        if let Link::Up(_) = link.send_replace(Link::Down) {
            let mut worker = worker.lock();
            let node = &mut worker.nodes.nodes[id.0];
            node.borrowing = None;
            node.way = None;
            // Its totals stay. Were they to fall and come back, Prometheus would count them twice.
            node.take_report(NodeStats { pins: 0, saved_bytes: 0, ..node.stats }, None);
            worker.engine.node_down(id, Instant::now());
            worker.act();
            worker.poll_now.notify_one();
        }
        if complaint != last_complaint {
            warn!("{address}: {complaint}");
            last_complaint = complaint;
        }
        tokio::time::sleep(REDIAL_INTERVAL).await;
    }
    link.send_replace(Link::Idle);
}

/// Runs one tunnel, and returns why it ended.
async fn carry(worker: &Worker, id: NodeId, channel: Channel, outbox: &Outbox) -> io::Error {
    let revoked = worker.lock().nodes.dialer.until_revoked(&channel);
    let (mut reader, writer) = tokio::io::split(channel);
    let listen = async {
        let mut input = BytesMut::new();
        loop {
            read_available(&mut reader, &mut input, SILENCE).await?;
            let mut worker = worker.lock();
            let now = Instant::now();
            worker.nodes.nodes[id.0].unanswered = 0;
            while let Some(message) = FromNode::decode(&mut input)? {
                match message {
                    FromNode::Pong(stats) => worker.nodes.nodes[id.0].take_report(stats, Some(now)),
                    FromNode::SealedBytes(bytes) => worker.nodes.nodes[id.0].sealed_bytes = bytes,
                    FromNode::Failures(failures) => worker.nodes.nodes[id.0].failures = failures,
                    FromNode::Tuning(tuning) => worker.nodes.nodes[id.0].tuning = Some(tuning),
                    FromNode::Borrowing(said) => worker.nodes.nodes[id.0].borrowing = Some(said),
                    FromNode::Refused(_, refusal @ (Refusal::ReadFailed | Refusal::OutOfRange)) => {
                        worker.note_unreadable(id, refusal);
                        worker.engine.handle_node_message(id, message, now);
                    }
                    message => worker.engine.handle_node_message(id, message, now),
                }
            }
            worker.act();
        }
    };
    let ping = async {
        loop {
            outbox.push(|out| ToNode::Ping.encode(out));
            tokio::time::sleep(PING_INTERVAL).await;
        }
    };
    let ended: io::Result<()> = tokio::select! {
        biased;
        ended = listen => ended,
        ended = ping => ended,
        ended = keep_heartbeat(worker, id, outbox) => ended,
        ended = outbox.drain_into(writer) => ended,
        error = revoked => Err(error),
    };
    ended.err().unwrap_or_else(|| io::ErrorKind::UnexpectedEof.into())
}

/// Heartbeats are counted, and not time, so that a pause of this process is not held against the node.
async fn keep_heartbeat(worker: &Worker, id: NodeId, outbox: &Outbox) -> io::Result<()> {
    loop {
        tokio::time::sleep(HEARTBEAT_INTERVAL).await;
        let mut worker = worker.lock();
        let node = &mut worker.nodes.nodes[id.0];
        if !node.has_copy || node.version < MIRROR_VERSION {
            continue;
        }
        outbox.push(|out| ToNode::Heartbeat.encode(out));
        node.unanswered += 1;
        if node.unanswered == MISSED_HEARTBEATS + 1 {
            warn!("{}: silent; its transfers go on from other copies", node.address);
            worker.engine.node_silent(id, Instant::now());
            worker.act();
        }
    }
}
