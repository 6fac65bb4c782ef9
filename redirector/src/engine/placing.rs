//! Gives a proved hold its place in a connection's stream: first the socket's mark, and then the ledger.
//!
//! The application writes placeholders only after both. A mark comes off only when the ledger is empty.

use std::ops::Range;
use std::time::Instant;

use nbd_proto::reason::Reason;
use nbd_proto::record::{self, Sealing};
use nbd_proto::tunnel::{FlowId, ToNode};
use spiral_daemon::trace;
use spiral_offsets::StreamOffset;
use spiral_sys::tcp::Progress;

use super::flow::State;
use super::learning::Learning;
use super::ledger::Entry;
use super::{Action, Engine, HoldId};

const MAX_PINS_PER_FLOW: usize = 16_384;
/// Several windows and a large send buffer. More would let a program pin without ever sending.
const MAX_BYTES_AHEAD: u64 = 1 << 30;

/// An application's socket, for the length of one request.
pub trait Markable {
    fn flow(&self) -> FlowId;
    fn progress(&self) -> Result<Progress, Reason>;
    fn set_marked(&self, marked: bool) -> Result<(), Reason>;
}

/// How a hold goes into a stream.
pub enum Placement {
    /// These of its bytes, as they are.
    Part(Range<u32>),
    /// All of it, as TLS records. That ends the hold.
    Sealed(Sealing),
}

impl Placement {
    pub const WHOLE: Self = Self::Part(0..u32::MAX);
}

impl Engine {
    /// Whether a hold could be placed on the flow now.
    pub fn takes_placeholders(&self, id: FlowId) -> Result<(), Reason> {
        match self.flows.get(&id).map(|flow| &flow.state) {
            _ if self.is_stopping => Err(Reason::Stopping),
            Some(State::Reset { .. }) | None => Err(Reason::Closed),
            _ if self.is_unguarded || self.suspects_leak() => Err(Reason::Unguarded),
            Some(State::Unverified { .. } | State::Verified { .. }) => Ok(()),
            Some(State::Baseless { .. } | State::Learning(_)) => Err(Reason::NoSequenceBase),
        }
    }

    /// Marks the socket, and then [places](Self::place) the hold.
    pub fn mark_and_place(
        &mut self,
        hold: HoldId,
        placement: Placement,
        socket: &impl Markable,
        stream_offset: StreamOffset,
    ) -> Result<(), Reason> {
        let id = socket.flow();
        self.takes_placeholders(id)?;
        let unmarked = self.flows.get_mut(&id).filter(|flow| !flow.marked);
        let before = unmarked.is_some().then(|| socket.progress()).transpose()?;
        socket.set_marked(true)?;
        let after = socket.progress()?;
        if let Some((flow, before)) = unmarked.zip(before) {
            flow.marked = true;
            flow.sent = flow.sent.max(before.sent);
            flow.quiet_backoff = None;
            if let State::Unverified { first, .. } = &mut flow.state {
                *first = before.acked..=after.sent;
            }
        }
        if stream_offset < after.written {
            return Err(Reason::UnsupportedSocket);
        }
        self.place(hold, placement, id, stream_offset)
    }

    /// Records the hold at `stream_offset` of a flow that is marked already. The application may then write its
    /// placeholders. After an error, no node has heard of it.
    pub fn place(
        &mut self,
        hold_id: HoldId,
        placement: Placement,
        id: FlowId,
        stream_offset: StreamOffset,
    ) -> Result<(), Reason> {
        self.require_proof(hold_id)?;
        self.takes_placeholders(id)?;
        let flow = self.flows.get_mut(&id).ok_or(Reason::Closed)?;
        let hold = self.holds.get_mut(&hold_id).ok_or(Reason::Closed)?;
        let (part, mut sealing) = match placement {
            Placement::Part(part) => (part, None),
            // A seal would change what the DLIs of an earlier part mean.
            Placement::Sealed(_) if hold.placed_on.is_some() => {
                return Err(Reason::UnsupportedSocket);
            }
            Placement::Sealed(sealing) => (0..u32::MAX, Some(sealing)),
        };
        let is_behind = stream_offset < flow.sent.max(flow.ledger.end());
        if is_behind || *hold.placed_on.get_or_insert(id) != id {
            return Err(Reason::UnsupportedSocket);
        }
        let first = hold.pins.partition_point(|pin| pin.skip + pin.len <= part.start);
        let count = hold.pins[first..].partition_point(|pin| pin.skip < part.end);
        if !flow.marked
            || stream_offset - flow.ledger.acked() > MAX_BYTES_AHEAD
            || flow.ledger.entries().len() + count > MAX_PINS_PER_FLOW
        {
            return Err(Reason::Busy);
        }

        trace!(flow.tuple.client, "{hold_id} is placed at {} of the stream", stream_offset.0);
        flow.ledger.is_sealed = sealing.is_some();
        let mut in_hold = part.start;
        let mut in_stream = stream_offset;
        for held in &hold.pins[first..][..count] {
            let pin = self.pins.get_mut(&held.seq).expect("a proved hold has all its pins");
            let start = held.skip.max(part.start);
            let end = (held.skip + held.len).min(part.end);
            // The gap is what the application writes itself, between two pins.
            let mut gap = start - in_hold;
            let mut len = end - start;
            if let Some(sealing) = &mut sealing {
                sealing.first += u64::from(record::count(gap));
                let seal = ToNode::Seal(held.seq, sealing.clone());
                self.actions.push(Action::Tunnel(pin.node, seal));
                gap = record::sealed_len(gap);
                if let Some(copies) = &mut pin.copies {
                    copies.sealed = Some((sealing.clone(), in_stream + u64::from(gap)));
                }
                sealing.first += u64::from(record::count(len));
                len = record::sealed_len(len);
            }
            let entry = Entry {
                start: in_stream + u64::from(gap),
                len,
                node: pin.node,
                pin: held.seq,
                offset: start - held.skip,
            };
            in_hold = end;
            in_stream = entry.end();
            flow.ledger.record(entry);
            pin.placed = Some((id, entry.end()));
        }
        self.actions.push(Action::Describe(id));
        if sealing.is_some() {
            self.drop_hold(hold_id);
        }
        Ok(())
    }

    /// Takes back what was placed on the flow from `end` on. Returns false if some of that was sent.
    pub fn trim(&mut self, id: FlowId, end: StreamOffset) -> bool {
        let Some(flow) = self.flows.get_mut(&id).filter(|flow| flow.sent <= end) else {
            return false;
        };
        let cut = flow.ledger.trim(end);
        // A pin that an earlier entry has too is needed until that one is acknowledged.
        let kept: Vec<_> = cut.iter().map(|entry| flow.ledger.end_of(entry.pin)).collect();
        for (entry, kept) in cut.iter().zip(kept) {
            self.let_go(entry.pin, |pin| pin.placed = kept.map(|end| (id, end)));
        }
        self.actions.push(Action::Describe(id));
        true
    }

    /// Takes the socket's mark off if no placeholder of it can be sent any more, and returns whether it is off.
    /// Of a socket that an earlier redirector marked, only its application can say where the placeholders end.
    ///
    /// All captured packets must have been taken in, or they would be overtaken.
    pub fn unmark(
        &mut self,
        socket: &impl Markable,
        placeholders_end: Option<StreamOffset>,
        now: Instant,
    ) -> bool {
        let Ok(Progress { acked, .. }) = socket.progress() else { return false };
        self.progress(socket.flow(), acked, now);
        let is_safe = match self.flows.get_mut(&socket.flow()) {
            Some(flow) => {
                let is_clear = flow.ledger.entries().is_empty()
                    && !matches!(flow.state, State::Reset { .. } | State::Learning(_));
                flow.marked &= !is_clear;
                is_clear
            }
            None => placeholders_end.is_some_and(|end| end <= acked),
        };
        is_safe && socket.set_marked(false).is_ok()
    }

    /// Marks the socket of a flow that [may learn](Self::may_learn), and returns whether learning has begun.
    /// If it has not, the caller takes the mark off again.
    ///
    /// All captured packets must have been taken in.
    pub fn begin_learning(&mut self, socket: &impl Markable) -> Result<bool, Reason> {
        let before = socket.progress()?;
        socket.set_marked(true)?;
        // Data that left in between may or may not have been captured.
        let is_steady = socket.progress()?.sent == before.sent;
        let Some(flow) = self.flows.get_mut(&socket.flow()).filter(|_| is_steady) else {
            return Ok(false);
        };
        flow.state = State::Learning(Learning::new(before));
        flow.marked = true;
        Ok(true)
    }
}
