//! Decides whether a node can stand in for the server towards a client. It can if all of these hold:
//!
//! 1. The server's own route to the client is plain Ethernet.
//! 2. The guards are in place, and marked packets are routed to the capture device.
//! 3. A packet of the connection was seen to leave as the socket made it: its SYN-ACK, or else a later one.
//! 4. A probe with its addresses arrives at the capture device unchanged.

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use nbd_proto::control::MARK;
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::FlowId;
use spiral_daemon::logging::RateLimit;
use spiral_datalink::{Routes, Sender, Tuple};
use spiral_sys::diag::Found;
use spiral_sys::tcp::Progress;
use tracing::{error, info, warn};

use super::Hub;
use super::socket::{ClientSocket, DatagramSocket};
use crate::bases::Base;
use crate::network::{DEVICE, GATEWAY_V4, TABLE};

/// A client's requests come in bursts, and one probe serves a burst.
const APPROVAL_LIFETIME: Duration = Duration::from_millis(100);
const REFUSAL_LIFETIME: Duration = Duration::from_secs(1);
/// For this long a connection that could not be captured is reported, unless a later one can be.
const REFUSAL_REPORTED_FOR: Duration = Duration::from_secs(600);
const MAX_DATAGRAM_PATHS: usize = 65_536;

/// What the checks have found.
#[derive(Default)]
pub struct Paths {
    connections: HashMap<FlowId, Connection>,
    /// A failed probe can take time, so it is not repeated for each datagram. The next sweep forgets these.
    refused_datagrams: HashMap<Tuple, Reason>,
    /// Until when the route from each socket to each client needs no new check, and its MTU.
    routed_datagrams: HashMap<(u64, Tuple), (Instant, u16)>,
    /// When a flow from each port was last found mute although its probe arrived.
    mute_ports: HashMap<u16, Instant>,
    /// When a connection last could not be captured, if none could since.
    uncaptured_at: Option<Instant>,
    /// What the latest `spiral net up` wrote on the capture device.
    set_up_stamp: Option<String>,
}

struct Connection {
    tuple: Tuple,
    /// Near enough for a probe. It is known once a packet was seen.
    base: Option<Base>,
    verdict: Result<(), Reason>,
    /// `None` for a verdict that is final.
    expires: Option<Instant>,
    /// Until when its route and the capture need no new check.
    routed_until: Instant,
    sender: Sender,
}

impl Paths {
    /// `base` is that of the SYN-ACK, if it was seen.
    pub fn open(&mut self, socket: &ClientSocket, base: Option<Base>) {
        let now = Instant::now();
        let connection = Connection {
            tuple: socket.tuple,
            base,
            verdict: Ok(()),
            expires: Some(now),
            routed_until: now,
            sender: socket.sender,
        };
        self.connections.insert(socket.id, connection);
    }

    pub fn base(&self, id: FlowId) -> Option<Base> {
        self.connections.get(&id)?.base
    }

    /// Whether the connection's route and the capture were checked a moment ago.
    pub fn is_routed(&self, id: FlowId, now: Instant) -> bool {
        self.connections.get(&id).is_some_and(|connection| now < connection.routed_until)
    }

    pub fn note_routed(&mut self, id: FlowId, now: Instant) {
        self.connections
            .entry(id)
            .and_modify(|connection| connection.routed_until = now + APPROVAL_LIFETIME);
    }

    /// The MTU of the socket's route to this client, if that was checked a moment ago.
    pub fn datagram_mtu(&self, socket: &DatagramSocket, tuple: Tuple) -> Option<u16> {
        let (until, mtu) = self.routed_datagrams.get(&(socket.cookie, tuple))?;
        (Instant::now() < *until).then_some(*mtu)
    }

    pub fn note_datagrams_routed(&mut self, socket: &DatagramSocket, tuple: Tuple, mtu: u16) {
        if self.routed_datagrams.len() < MAX_DATAGRAM_PATHS {
            let until = Instant::now() + APPROVAL_LIFETIME;
            self.routed_datagrams.insert((socket.cookie, tuple), (until, mtu));
        }
    }

    /// The connection gets no more placeholders.
    pub fn refuse_for_good(&mut self, id: FlowId, reason: Reason) -> Reason {
        if let Some(connection) = self.connections.get_mut(&id) {
            connection.verdict = Err(reason);
            connection.expires = None;
        }
        reason
    }
}

impl Hub {
    /// Checks the server's own route to a client, and returns its MTU.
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

    /// Checks that a connection's marked packets would be captured, and could get nowhere else.
    pub(super) fn check_capture(&mut self, socket: &ClientSocket) -> Result<(), Reason> {
        let mute_since = self.paths.mute_ports.get(&socket.tuple.server.port());
        if !self.has_diag {
            Err(Reason::NoSocketDiag)
        } else if mute_since.is_some_and(|since| since.elapsed() < self.retry_after)
            || !self.is_captured(socket.tuple, socket.sender)
        {
            self.paths.uncaptured_at = Some(Instant::now());
            Err(Reason::CaptureDown)
        } else if !self.check_guard() {
            Err(Reason::Unguarded)
        } else {
            Ok(())
        }
    }

    /// Whether a route or a firewall rule keeps marked packets from the capture. The routes tell without any traffic.
    pub(super) fn is_capture_diverted(&self) -> bool {
        let route =
            Routes::open().and_then(|mut routes| routes.lookup(GATEWAY_V4.into(), None, MARK));
        !route.is_ok_and(|route| route.table == TABLE)
            || self.paths.uncaptured_at.is_some_and(|at| at.elapsed() < REFUSAL_REPORTED_FOR)
    }

    /// Checks that nothing on this host changes a flow's packets. While it is marked, its own packets show that.
    pub(super) fn check_connection(
        &mut self,
        socket: &ClientSocket,
        progress: &Progress,
    ) -> Result<(), Reason> {
        let connection = self.paths.connections.get_mut(&socket.id).ok_or(Reason::Closed)?;
        let now = Instant::now();
        if connection.expires.is_none_or(|expires| now < expires) {
            return connection.verdict;
        }
        if socket.is_marked() {
            return Ok(());
        }
        let base = connection.base.map_or_else(|| self.sightings.take(socket), Ok);
        if base == Err(Reason::NoSequenceBase) {
            return base.map(drop);
        }
        connection.base = base.ok();
        connection.verdict = base.and_then(|base| {
            let current = base.after(progress.acked.0, progress.received);
            self.capture.prober.try_connection(socket.tuple, current.seq, current.ack)
        });
        match connection.verdict {
            Ok(()) => self.paths.uncaptured_at = None,
            Err(Reason::CaptureDown) => self.paths.uncaptured_at = Some(now),
            Err(_) => {}
        }
        let lifetime =
            if connection.verdict.is_ok() { APPROVAL_LIFETIME } else { REFUSAL_LIFETIME };
        connection.expires = Some(now + lifetime);
        connection.verdict
    }

    /// Checks that nothing on this host would drop, rewrite or encrypt a datagram that the socket sent itself.
    pub(super) fn check_datagram(
        &mut self,
        socket: &DatagramSocket,
        tuple: Tuple,
    ) -> Result<(), Reason> {
        if let Some(reason) = self.paths.refused_datagrams.get(&tuple) {
            return Err(*reason);
        }
        let verdict = self.capture.prober.try_datagram(&socket.socket, tuple);
        if let Err(reason) = verdict
            && self.paths.refused_datagrams.len() < MAX_DATAGRAM_PATHS
        {
            self.paths.refused_datagrams.insert(tuple, reason);
        }
        verdict
    }

    /// A flow was reset because none of its packets was captured. If the checks can see why, they will stop the
    /// next connection too. Otherwise its port is avoided for a while.
    pub(super) fn note_mute(&mut self, id: FlowId, tuple: Tuple, socket: &Found) {
        let Some(&Connection { base: Some(base), sender, .. }) = self.paths.connections.get(&id)
        else {
            return;
        };
        let current = base.after(socket.acked.0, socket.received);
        let client = tuple.client;
        let port = tuple.server.port();
        static LOG: RateLimit = RateLimit::new();
        if !self.is_captured(tuple, sender) {
            LOG.run(|| warn!(
                "{client}: reset, because marked packets are not routed to {DEVICE}; run `spiral net up`"
            ));
        } else if self.capture.prober.try_connection(tuple, current.seq, current.ack).is_err() {
            LOG.run(|| warn!(
                "{client}: reset, because the firewall or IPsec now drops or changes marked packets"
            ));
        } else if self.paths.mute_ports.insert(port, Instant::now()).is_none() {
            warn!(
                "marked packets from port {port} do not reach {DEVICE}; a firewall rule probably drops them or changes their mark"
            );
        }
    }

    /// Called every second: follows the host's set-up, and forgets what has ended.
    pub(super) fn sweep_paths(&mut self) {
        self.capture.follow_device();
        self.paths.connections.retain(|id, connection| {
            self.workers.of_connection(connection.tuple).lock().engine.knows(*id)
        });
        self.paths.refused_datagrams.clear();
        self.paths.routed_datagrams.clear();
        self.sightings.sweep(|id| self.paths.connections.contains_key(&id));

        let has_diag = self.diag.is_available();
        if std::mem::replace(&mut self.has_diag, has_diag) && !has_diag {
            warn!(
                "the kernel has no tcp_diag, so TCP goes the ordinary way; run `modprobe tcp_diag`"
            );
        }
        self.check_guard();
    }

    /// Stops every engine's grants while one suspects a leak, or the guard is missing.
    pub(super) fn share_doubts(&self) {
        let is_unguarded = self.is_unguarded
            || self.workers.iter().any(|worker| worker.lock().engine.suspects_leak());
        self.workers.iter().for_each(|worker| worker.lock().engine.is_unguarded = is_unguarded);
    }

    /// A connection whose placeholders are known to have leaked.
    pub(super) fn leaked(&self) -> Option<Tuple> {
        self.workers.iter().find_map(|worker| worker.lock().engine.leaked(Instant::now()))
    }

    /// Returns whether the guard is there.
    fn check_guard(&mut self) -> bool {
        let is_guarded = self.capture.prober.is_guarded();
        // Without the device, its own warning says the same.
        let is_unguarded = self.capture.is_bound() && !is_guarded;
        match (std::mem::replace(&mut self.is_unguarded, is_unguarded), is_unguarded) {
            (false, true) => warn!(
                "`spiral net guard` is not running, so TCP goes the ordinary way; run `spiral net up` as root"
            ),
            (true, false) => info!("the guard is back"),
            _ => return is_guarded,
        }
        self.share_doubts();
        is_guarded
    }

    /// Reports a leak, and forgets what went wrong once `spiral net up` has run again. Returns whether it has.
    pub(super) fn follow_repairs(&mut self) -> bool {
        let stamp = self.capture.device().and_then(|device| self.links.alias(device).ok()?);
        let is_new = stamp.is_some() && stamp != self.paths.set_up_stamp;
        if is_new {
            self.paths.set_up_stamp = stamp;
            self.paths.mute_ports.clear();
            self.workers.iter().for_each(|worker| worker.lock().engine.forget_leaks());
            self.share_doubts();
        }
        let leak = self.leaked();
        match (std::mem::replace(&mut self.has_leaked, leak.is_some()), leak) {
            (false, Some(Tuple { client, .. })) => error!(
                "{client} acknowledged placeholders that were never captured, so it may have wrong bytes; TCP goes \
                 the ordinary way until `spiral net up` is run again"
            ),
            (true, None) => info!("placeholders are granted again"),
            _ => {}
        }
        is_new
    }

    pub(super) fn is_captured(&mut self, tuple: Tuple, sender: Sender) -> bool {
        self.routes.lookup_flow(tuple, sender, MARK).is_ok_and(|route| {
            route.interface.running && self.capture.is_behind(route.interface_index)
        })
    }
}
