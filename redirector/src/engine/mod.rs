//! The redirector's logic. It takes events and the time, and leaves [`Action`]s; it has no sockets.
//!
//! This file has the life of a flow. A read passes `holds` or `sharing`, and `placing`, its captured packets pass `packets`, and
//! `pins` takes the nodes' answers. `recovery` has what is done for a flow that cannot go on, and `leaks` the check that
//! every placeholder came this way. `copies` and `failover` are for mirrored volumes, and `loans` for nodes that
//! send with a TCP of their own.

mod changes;
mod clients;
mod copies;
mod counters;
mod datagrams;
mod failover;
mod fallback;
mod flow;
mod handover;
mod holds;
#[cfg(feature = "simulation")]
mod invariants;
mod ip_ids;
mod leaks;
mod learning;
mod ledger;
mod loans;
mod locating;
mod pacing;
mod packets;
mod pins;
mod placing;
mod recovery;
mod sharing;
mod shrink;
mod stall;
mod stretches;

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::net::IpAddr;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{FlowId, PinSeq, ToNode};
use spiral_daemon::trace;
use spiral_datalink::{Header, Tuple};
use spiral_offsets::StreamOffset;
use spiral_sys::tcp::Progress;

pub use self::counters::{Broken, Counters, Dropped, TakenBack, Unlent};
use self::fallback::Paths;
use self::flow::{Flow, State, sequence_number};
use self::handover::Handover;
pub use self::holds::{HoldId, Purpose, Step, Wanted};
use self::ledger::Ledger;
pub use self::loans::{Forwarding, Lendable, Seen, Standing};
pub use self::locating::{Member, Volume};
pub use self::pacing::SocketPace;
pub use self::packets::{Batch, Captured};
pub use self::placing::{Markable, Placement};
use self::stall::Stall;
use crate::bases::Base;

const MAX_FLOWS: usize = 262_144;
const LEARNING_PAUSE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(pub usize);

#[derive(Debug)]
pub enum Action {
    Tunnel(NodeId, ToNode),
    /// Send this from the server.
    Transmit {
        header: Header,
        mss: u16,
        payload: Bytes,
    },
    /// [Answer](Engine::server_fenced) once all that the server was given has left its card.
    Fence(FlowId),
    /// The flow has begun or ended, or its [placeholders](Engine::placeholders) have moved.
    Describe(FlowId),
    /// The hold has a new [step](Engine::next_step).
    Advanced(HoldId),
    /// The node's packets do not reach the client. Said once for each path.
    Blocked(NodeId, IpAddr),
    /// Nor do the server's copies, so a connection was reset. Said once for each client.
    Unreachable(IpAddr),
    /// Have the client's packets treated in this way from now on, or left alone.
    Forward(Tuple, Option<Forwarding>),
    /// [Say](Engine::loan_seen) what the forwarding has seen of the flow.
    Look(FlowId, Tuple),
    /// The flow's loan may have [news](Engine::take_loan_news).
    LoanNews(FlowId),
    /// A loan to the node has stalled at its start. Said once for each path.
    LoanStalled(NodeId, IpAddr),
    /// End the server's own socket. These are its numbers, as far as its captured packets show them.
    Abort {
        id: FlowId,
        tuple: Tuple,
        current: Base,
    },
}

pub struct Engine {
    /// The driver carries these out in order.
    pub actions: Vec<Action>,
    pub counters: Counters,
    /// No more placeholders are granted.
    pub is_stopping: bool,
    /// Nor are they while the guard is missing, or another engine suspects a leak.
    pub is_unguarded: bool,
    /// A volume with narrower stripes is never lent.
    pub min_lent_stripe_bytes: u64,
    flows: BTreeMap<FlowId, Flow>,
    by_tuple: HashMap<Tuple, FlowId>,
    pins: BTreeMap<PinSeq, pins::Pin>,
    holds: BTreeMap<HoldId, holds::Hold>,
    change_numbers: changes::ChangeNumbers,
    sharing: sharing::Sharing,
    stretches: stretches::Stretches,
    mirrors: copies::Mirrors,
    loans: loans::Loans,
    /// Pins and holds take their numbers from this one count.
    last_number: u64,
    fragment_ids: datagrams::FragmentIds,
    paths: Paths,
    leaks: Vec<leaks::Leak>,
    /// Flows whose queues may have something to send.
    unflushed: BTreeSet<FlowId>,
    queued: packets::Queued,
}

impl Engine {
    pub fn new(retry_blocked_after: Duration) -> Self {
        Self {
            actions: Vec::new(),
            counters: Counters::default(),
            is_stopping: false,
            is_unguarded: false,
            min_lent_stripe_bytes: loans::MIN_LENT_STRIPE_BYTES,
            flows: BTreeMap::new(),
            by_tuple: HashMap::new(),
            pins: BTreeMap::new(),
            holds: BTreeMap::new(),
            change_numbers: changes::ChangeNumbers::default(),
            sharing: sharing::Sharing::default(),
            stretches: stretches::Stretches::default(),
            mirrors: copies::Mirrors::default(),
            loans: loans::Loans::new(retry_blocked_after),
            last_number: 0,
            fragment_ids: datagrams::FragmentIds::default(),
            paths: Paths::new(retry_blocked_after),
            leaks: Vec::new(),
            unflushed: BTreeSet::new(),
            queued: packets::Queued::default(),
        }
    }

    pub fn knows(&self, id: FlowId) -> bool {
        self.flows.contains_key(&id)
    }

    pub fn flow_ids(&self) -> impl Iterator<Item = FlowId> {
        self.flows.keys().copied()
    }

    /// Has every flow [described](Action::Describe), for a capture that knows none.
    pub fn announce_flows(&mut self) {
        self.actions.extend(self.flows.keys().copied().map(Action::Describe));
    }

    /// The socket's sequence numbers for a flow's placeholders, the last first. It is `None` for a flow that has ended.
    pub fn placeholders(&self, id: FlowId) -> Option<impl Iterator<Item = Range<u32>>> {
        let flow = self.flows.get(&id)?;
        // A flow without a base has no placeholders.
        let base = flow.base().unwrap_or(0).wrapping_sub(flow.shift());
        let runs = flow.ledger.runs_backwards();
        Some(runs.map(move |run| sequence_number(base, run.start)..sequence_number(base, run.end)))
    }

    pub fn flow_count(&self) -> usize {
        self.flows.len()
    }

    /// Whether any transfer would be cut short without this redirector.
    pub fn is_needed(&self, has_successor: bool, now: Instant) -> bool {
        self.flows.keys().any(|id| self.holds_up_stop(*id, has_successor, now))
    }

    pub fn pin_count(&self) -> usize {
        self.pins.len()
    }

    /// File bytes whose placeholders are granted, and have yet to leave their sockets.
    pub fn pending_bytes(&self) -> u64 {
        self.flows
            .values()
            .map(|flow| flow.ledger.uncaptured_bytes(&(StreamOffset::ZERO..StreamOffset::MAX)))
            .sum()
    }

    /// Starts a flow for an unmarked socket. Packets of any earlier socket with these addresses must
    /// have been taken in first.
    pub fn open(
        &mut self,
        id: FlowId,
        tuple: Tuple,
        base: Option<Base>,
        now: Instant,
    ) -> Result<(), Reason> {
        if let Some(&earlier) = self.by_tuple.get(&tuple) {
            self.close(earlier, now);
        }
        self.forget_departed(tuple);
        if self.flows.len() >= MAX_FLOWS {
            return Err(Reason::Busy);
        }
        trace!(tuple.client, "a flow begins, to {}", tuple.server);
        let state = match base {
            Some(base) => State::Unverified {
                base: base.seq,
                first: StreamOffset::ZERO..=StreamOffset::ZERO,
                doubted: None,
            },
            None => State::Baseless { learn_after: now },
        };
        let ack = base.map_or(0, |base| base.ack);
        let flow = Flow {
            tuple,
            mtu: u32::MAX,
            state,
            marked: false,
            ledger: Ledger::default(),
            sent: StreamOffset::ZERO,
            ack,
            pacing: pacing::Pacing::default(),
            ip_ids: ip_ids::IpIds::default(),
            handover: Handover::default(),
            stall: None,
            lost: None,
            avoids_nodes_until: now,
            polled: now,
            quiet_backoff: None,
            quiet_polls: 0,
            maybe_missed: StreamOffset::ZERO,
            fin_seen: false,
            affinity: None,
            lending: None,
        };
        self.flows.insert(id, flow);
        self.by_tuple.insert(tuple, id);
        self.actions.push(Action::Describe(id));
        Ok(())
    }

    pub fn set_mtu(&mut self, id: FlowId, mtu: u32) {
        if let Some(flow) = self.flows.get_mut(&id) {
            flow.mtu = mtu;
        }
    }

    pub fn has_base(&self, id: FlowId) -> bool {
        self.flows.get(&id).is_some_and(|flow| flow.base().is_some())
    }

    pub fn is_learning(&self, id: FlowId) -> bool {
        self.flows.get(&id).is_some_and(|flow| matches!(flow.state, State::Learning(_)))
    }

    pub fn may_learn(&self, id: FlowId, now: Instant) -> bool {
        !self.is_stopping
            && !self.is_unguarded
            && !self.suspects_leak()
            && self.flows.get(&id).is_some_and(
                |flow| matches!(flow.state, State::Baseless { learn_after } if learn_after <= now),
            )
    }

    /// Returns whether the flow has a base now.
    pub fn conclude_learning(&mut self, id: FlowId, progress: &Progress) -> bool {
        if let Some(flow) = self.flows.get_mut(&id)
            && let State::Learning(learning) = &flow.state
            && let Some(base) = learning.conclude(progress)
        {
            flow.state = State::Verified { base };
            flow.sent = progress.sent;
        }
        self.has_base(id)
    }

    pub fn abandon_learning(&mut self, id: FlowId, now: Instant) {
        if let Some(flow) = self.flows.get_mut(&id).filter(|flow| flow.base().is_none()) {
            flow.state = State::Baseless { learn_after: now + LEARNING_PAUSE };
        }
    }

    /// The flows to report [`Self::progress`] on: those that wait for it, or all.
    pub fn begin_poll(&mut self, all: bool) -> Vec<(FlowId, Tuple)> {
        let due = |(id, flow): (&FlowId, &mut Flow)| {
            (flow.falls_quiet() | flow.loan_needs_poll() || all || flow.awaits_acks())
                .then_some((*id, flow.tuple))
        };
        self.flows.iter_mut().filter_map(due).collect()
    }

    /// Whether the socket keeps resending while nothing of it is captured, so that something on this host
    /// must be dropping its packets. One resend may have come just after `backoff` was read; two cannot.
    pub fn is_mute(&mut self, id: FlowId, backoff: u8) -> bool {
        let Some(flow) = self.flows.get_mut(&id).filter(|flow| flow.marked && flow.is_live())
        else {
            return false;
        };
        let lowest = flow.quiet_backoff.map_or(backoff, |lowest| lowest.min(backoff));
        flow.quiet_backoff = Some(lowest);
        backoff - lowest >= 2
    }

    /// Packets of any flow may have been lost for lack of buffer.
    pub fn capture_overflowed(&mut self, packets: u64, now: Instant) {
        self.excuse_all(now);
        self.counters.dropped(Dropped::CaptureOverflow, packets);
        self.flows.values_mut().for_each(|flow| flow.quiet_backoff = None);
    }

    /// Takes the kernel's word on a socket: releases what is acknowledged, and acts on what is not.
    pub fn progress(&mut self, id: FlowId, acked: StreamOffset, now: Instant) {
        let Some(flow) = self.flows.get(&id) else { return };
        self.advance(id, acked + flow.lent_bytes(), now);
    }

    /// The client has the stream up to `acked`.
    fn advance(&mut self, id: FlowId, acked: StreamOffset, now: Instant) {
        if let Some(flow) = self.flows.get_mut(&id) {
            let file_bytes = flow.capture_given(acked);
            self.counters.third_party_bytes += file_bytes;
            self.counters.lent_bytes += if flow.is_lent() { file_bytes } else { 0 };
        }
        self.check_for_leak(id, acked, now);
        let Some(flow) = self.flows.get_mut(&id) else { return };
        flow.sent = flow.sent.max(acked);
        let client = flow.tuple.client.ip();
        let since = std::mem::replace(&mut flow.polled, now);
        // Unless the server may have relayed them, placeholders that are now acknowledged came from their nodes.
        if flow.stall.is_none() && flow.avoids_nodes_until <= since {
            for (node, _) in
                flow.ledger.sections(StreamOffset::ZERO..acked).filter_map(|section| section.source)
            {
                if !self.paths.is_blocked((node, client), since) {
                    self.paths.note_delivery((node, client), since);
                }
            }
        }
        let done: Vec<_> = flow.ledger.acknowledge(acked).collect();
        let acked = flow.ledger.acked();
        if !done.is_empty() {
            trace!(flow.tuple.client, "the stream is acknowledged up to {}", acked.0);
        }

        if let Some(stall) =
            flow.stall.take_if(|stall| acked > stall.offset()).filter(Stall::is_relayed)
        {
            let is_news;
            (flow.avoids_nodes_until, is_news) =
                self.paths.blame((stall.node, client), stall.first, now);
            self.actions.extend(is_news.then_some(Action::Blocked(stall.node, client)));
        }
        let broken = flow.lost.take().filter(|(needed, _)| acked < *needed);

        done.iter().for_each(|entry| self.retire(entry));
        self.relay_overdue(id, now);
        if let Some((_, why)) = broken {
            self.reset(id, why, now);
        }
        self.repeat_reset(id, now);
    }

    /// The socket is gone.
    pub fn close(&mut self, id: FlowId, now: Instant) {
        self.close_lending(id, now);
        self.release_all(id);
        if let Some(flow) = self.flows.remove(&id) {
            trace!(flow.tuple.client, "the flow has ended");
            self.by_tuple.remove(&flow.tuple);
            flow.affinity.into_iter().for_each(|affinity| self.mirrors.drop_affinity(affinity));
            self.actions.push(Action::Describe(id));
        }
    }

    fn release_all(&mut self, id: FlowId) {
        let Some(flow) = self.flows.get_mut(&id) else { return };
        (flow.handover, flow.stall, flow.lost) = Default::default();
        flow.ledger.clear().iter().for_each(|entry| self.retire(entry));
    }
}
