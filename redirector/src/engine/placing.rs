//! Gives a proved hold its place in a connection's stream: first the socket's mark, and then the ledger.
//!
//! The application writes placeholders only after both. A mark comes off only when the ledger is empty, and never
//! once the socket has been lent.

use std::ops::Range;
use std::time::Instant;

use nbd_proto::reason::Reason;
use nbd_proto::record::{self, Sealing};
use nbd_proto::tunnel::{FlowId, ToNode};
use spiral_daemon::trace;
use spiral_offsets::StreamOffset;
use spiral_sys::tcp::Progress;

use super::flow::{Flow, State};
use super::holds::HeldPin;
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

    fn part(&self) -> Range<u32> {
        match self {
            Self::Part(part) => part.clone(),
            Self::Sealed(_) => 0..u32::MAX,
        }
    }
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
        self.takes_placeholders(socket.flow())?;
        if stream_offset < self.mark(socket)?.written {
            return Err(Reason::UnsupportedSocket);
        }
        self.place(hold, placement, socket.flow(), stream_offset)
    }

    /// Records the hold at `stream_offset` of a socket that is marked already. The application may then write its
    /// placeholders. After an error, no node has heard of it.
    pub fn place(
        &mut self,
        hold: HoldId,
        placement: Placement,
        id: FlowId,
        stream_offset: StreamOffset,
    ) -> Result<(), Reason> {
        let stream_offset = stream_offset + self.flows.get(&id).map_or(0, Flow::lent_bytes);
        self.check_place(hold, &placement, id, stream_offset)?;
        if self.is_lent(id) {
            return Err(Reason::UnsupportedSocket);
        }
        let is_sealed = matches!(placement, Placement::Sealed(_));
        self.record_place(hold, placement, id, stream_offset);
        self.actions.push(Action::Describe(id));
        if is_sealed {
            self.drop_hold(hold);
        }
        Ok(())
    }

    /// Marks the socket, and returns its progress from then.
    pub(super) fn mark(&mut self, socket: &impl Markable) -> Result<Progress, Reason> {
        let unmarked = self.flows.get_mut(&socket.flow()).filter(|flow| !flow.marked);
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
        Ok(after)
    }

    /// Whether the hold can be recorded at this offset of the stream.
    pub(super) fn check_place(
        &self,
        hold: HoldId,
        placement: &Placement,
        id: FlowId,
        stream_offset: StreamOffset,
    ) -> Result<(), Reason> {
        self.require_proof(hold)?;
        self.takes_placeholders(id)?;
        let flow = self.flows.get(&id).ok_or(Reason::Closed)?;
        let hold = self.holds.get(&hold).ok_or(Reason::Closed)?;
        // A seal would change what the DLIs of an earlier part mean.
        let is_taken =
            hold.placed_on.is_some_and(|on| on != id || matches!(placement, Placement::Sealed(_)));
        if is_taken || stream_offset < flow.sent.max(flow.ledger.end()) {
            return Err(Reason::UnsupportedSocket);
        }
        if !flow.marked
            || stream_offset - flow.ledger.acked() > MAX_BYTES_AHEAD
            || flow.ledger.entries().len() + pins_in(&hold.pins, &placement.part()).len()
                > MAX_PINS_PER_FLOW
        {
            return Err(Reason::Busy);
        }
        Ok(())
    }

    /// Records a hold whose place has just been checked.
    pub(super) fn record_place(
        &mut self,
        hold_id: HoldId,
        placement: Placement,
        id: FlowId,
        stream_offset: StreamOffset,
    ) {
        let flow = self.flows.get_mut(&id).expect("it has just been checked");
        let hold = self.holds.get_mut(&hold_id).expect("it has just been checked");
        hold.placed_on = Some(id);
        let part = placement.part();
        let mut sealing =
            if let Placement::Sealed(sealing) = placement { Some(sealing) } else { None };
        trace!(flow.tuple.client, "{hold_id} is placed at {} of the stream", stream_offset.0);
        flow.ledger.is_sealed = sealing.is_some();
        let mut in_hold = part.start;
        let mut in_stream = stream_offset;
        for held in pins_in(&hold.pins, &part) {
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
    }

    /// Takes back what was placed on the flow from `end` on. Returns false if some of that was sent.
    pub fn trim(&mut self, id: FlowId, end: StreamOffset) -> bool {
        let Some(flow) =
            self.flows.get_mut(&id).filter(|flow| flow.sent <= end && flow.lending.is_none())
        else {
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
                    && flow.lending.is_none()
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

/// The pins that have any of these bytes of their hold.
fn pins_in<'a>(pins: &'a [HeldPin], part: &Range<u32>) -> &'a [HeldPin] {
    let from_first = &pins[pins.partition_point(|pin| pin.skip + pin.len <= part.start)..];
    &from_first[..from_first.partition_point(|pin| pin.skip < part.end)]
}
