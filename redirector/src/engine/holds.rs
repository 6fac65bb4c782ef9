//! The life of a hold: a range of a file that is pinned, and proved to be that file's bytes.
//!
//! The order is fixed here, and [`resolve`](crate::resolve) says why each step is needed: map, pin, confirm, check.
//! The map is also confirmed at once, and that ends the proof with the pins if [`changes`](super::changes) shows that their
//! blocks are older than it.
//!
//! Mapping and confirming may wait for a disk, so whoever drives the engine does those when [`Engine::next_step`]
//! asks. `placing` has the two steps that follow.

use std::fmt;
use std::time::Instant;

use nbd_proto::control::{Run, Span};
use nbd_proto::reason::Reason;
use nbd_proto::tunnel::{Dli, FlowId, PinSeq, SHARE_VERSION};
use spiral_daemon::trace;
use spiral_sys::stamp::Stamp;

use super::changes::Moment;
use super::locating::{Member, Volume};
use super::{Action, Engine, NodeId};
use crate::resolve::Plan;

/// How often a file that changes under the pins is mapped before it goes the ordinary way.
const MAX_TRIES: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HoldId(u64);

impl fmt::Display for HoldId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "hold {}", self.0)
    }
}

/// What the pins are for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    Datagram,
    Stream(FlowId),
    /// They will be sealed as TLS records, so each pin gets a run of its own.
    Records(FlowId),
    /// Other holds will share them.
    Sharing,
    /// The same, for a stretch in which this flow reads. The node must have it in memory.
    Stretch(FlowId),
}

/// What an application has asked to be held.
#[derive(Clone, Copy, Debug)]
pub struct Wanted {
    pub span: Span,
    pub purpose: Purpose,
    /// Whether a flow that has yet to learn its sequence base gets the pins all the same.
    pub may_learn: bool,
    /// The file's stamp, if that is settled and the application may read the file. Without it nothing is shared.
    pub stamp: Option<Stamp>,
    /// The affinity that chooses among copies, if that is not to be the flow's own.
    pub affinity: Option<usize>,
}

/// What the engine's driver is to do for a hold.
#[derive(Debug, PartialEq, Eq)]
pub enum Step {
    /// Run [`plan`](crate::resolve::plan) and then [`confirm`](crate::resolve::confirm), and call [`Engine::handle_plan`].
    Map(Span),
    /// Run [`confirm`](crate::resolve::confirm), and call [`Engine::handle_confirmation`].
    Confirm(Plan),
    /// Wait for [`Action::Advanced`].
    Wait,
    /// These are the runs to write. If any is placeholders, the hold can be placed.
    Done(Result<Vec<Run>, Reason>),
}

pub struct Hold {
    wanted: Wanted,
    asked: Instant,
    pub(super) stage: Stage,
    tries: u32,
    runs: Vec<Run>,
    /// Its pins, in the file's order.
    pub(super) pins: Vec<HeldPin>,
    /// How many of them their nodes have yet to answer for.
    pub(super) unanswered: usize,
    /// The volume's generation when the copies were chosen.
    generation: u64,
    /// The one flow on which it may be placed, once it has been.
    pub(super) placed_on: Option<FlowId>,
}

#[derive(Clone, Copy)]
pub struct HeldPin {
    /// How far into the hold its bytes begin.
    pub skip: u32,
    pub len: u32,
    pub seq: PinSeq,
}

pub(super) enum Stage {
    /// The map begins no earlier than this.
    Mapping(Moment),
    Pinning {
        plan: Plan,
        /// The same moment, if the map was confirmed and all blocks that were answered for are unchanged since then.
        proved_from: Option<Moment>,
    },
    Confirming(Plan),
    Checking,
    Proved,
    Failed(Reason),
}

impl Hold {
    /// Notes since when the blocks of one of its pins are unchanged, if their node has said.
    pub(super) fn note_age(&mut self, unchanged_since: Option<Moment>) {
        if let Stage::Pinning { proved_from, .. } = &mut self.stage {
            proved_from.take_if(|mapped| unchanged_since.is_none_or(|since| since > *mapped));
        }
    }

    /// Whether none of its bytes goes the ordinary way.
    pub(super) fn is_all_pinned(&self) -> bool {
        !self.pins.is_empty() && self.runs.iter().all(|run| run.ordinary.is_none())
    }

    /// The flow that has asked for the hold, if one has.
    pub(super) fn flow(&self) -> Option<FlowId> {
        match self.wanted.purpose {
            Purpose::Stream(id) | Purpose::Records(id) => Some(id),
            Purpose::Datagram | Purpose::Sharing | Purpose::Stretch(_) => None,
        }
    }
}

impl Engine {
    /// The hold lasts until it is [dropped](Self::drop_hold).
    pub fn begin_hold(&mut self, wanted: Wanted, now: Instant) -> HoldId {
        let id = self.share(wanted, now).unwrap_or_else(|| self.add_hold(wanted, now));
        let Span { offset, len } = wanted.span;
        trace!(self.client_of_hold(id), "{id} is for {len} bytes at {} of the file", offset.0);
        id
    }

    pub fn next_step(&self, id: HoldId) -> Step {
        let Some(hold) = self.holds.get(&id) else { return Step::Done(Err(Reason::Closed)) };
        match &hold.stage {
            Stage::Mapping(_) => Step::Map(hold.wanted.span),
            Stage::Confirming(plan) => Step::Confirm(plan.clone()),
            Stage::Pinning { .. } | Stage::Checking => Step::Wait,
            Stage::Proved => Step::Done(Ok(hold.runs.clone())),
            Stage::Failed(reason) => Step::Done(Err(*reason)),
        }
    }

    /// Asks the nodes to pin what the plan has found. `confirmed` is as for [`Self::handle_confirmation`].
    pub fn handle_plan(
        &mut self,
        id: HoldId,
        plan: Plan,
        confirmed: Result<u64, Reason>,
        volume: &Volume,
        now: Instant,
    ) {
        let Some(&Hold { stage: Stage::Mapping(mapped), wanted, .. }) = self.holds.get(&id) else {
            return;
        };
        let proved_from = (confirmed == Ok(volume.generation)).then_some(mapped);
        let pinned = self
            .locate(wanted, &plan, volume, now)
            .and_then(|(parts, runs)| Ok((self.pin(id, wanted.purpose, parts, now)?, runs)));
        match (pinned, self.holds.get_mut(&id)) {
            (Ok((pins, runs)), Some(hold)) => {
                hold.stage = if pins.is_empty() {
                    Stage::Proved
                } else {
                    Stage::Pinning { plan, proved_from }
                };
                hold.unanswered = pins.iter().map(|held| self.pins[&held.seq].unanswered()).sum();
                hold.generation = volume.generation;
                let can_share = |member: &Member| member.tunnel_version >= Some(SHARE_VERSION);
                hold.wanted
                    .stamp
                    .take_if(|_| !volume.sets.iter().all(|set| set.iter().any(can_share)));
                hold.pins = pins;
                hold.runs = runs;
            }
            (Err(reason), _) => self.fail_hold(id, reason),
            (Ok(_), None) => {}
        }
    }

    /// If the second map agrees with the first, asks the nodes whether the pins are untouched.
    ///
    /// `confirmed` has the volume's generation as it was after the second write-back. Writes pass by a copy that was
    /// faulted meanwhile, so its pins would be untouched and yet old.
    pub fn handle_confirmation(&mut self, id: HoldId, confirmed: Result<u64, Reason>) {
        // A pin may have been lost while the file was mapped again.
        let is_due = |hold: &&mut Hold| matches!(hold.stage, Stage::Confirming(_));
        let Some(hold) = self.holds.get_mut(&id).filter(is_due) else { return };
        match confirmed {
            Ok(generation) if generation == hold.generation => {}
            Ok(_) => return self.fail_hold(id, Reason::FileChanging),
            Err(reason) => return self.fail_hold(id, reason),
        }
        hold.stage = Stage::Checking;
        let pins: Vec<_> = hold.pins.iter().map(|held| held.seq).collect();
        hold.unanswered = pins.iter().map(|seq| self.pins[seq].holders().count()).sum();
        pins.into_iter().for_each(|seq| self.check_pin(seq));
    }

    /// Ends a hold, and releases those of its pins that no flow needs.
    pub fn drop_hold(&mut self, id: HoldId) {
        self.release_held_pins(id);
        self.holds.remove(&id);
    }

    /// Whether the hold has passed all its steps, and still has all its pins.
    pub(super) fn require_proof(&self, id: HoldId) -> Result<(), Reason> {
        match self.holds.get(&id).map(|hold| &hold.stage) {
            Some(Stage::Proved) => Ok(()),
            Some(Stage::Failed(reason)) => Err(*reason),
            _ => Err(Reason::NodeDown),
        }
    }

    /// A node has taken one of the hold's pins, or has found it untouched.
    pub(super) fn note_answer(&mut self, id: HoldId) {
        let Some(hold) = self.holds.get_mut(&id) else { return };
        hold.unanswered -= 1;
        if hold.unanswered > 0 {
            return;
        }
        hold.stage = match std::mem::replace(&mut hold.stage, Stage::Checking) {
            Stage::Pinning { proved_from: Some(_), .. } => {
                self.counters.quick_holds += 1;
                Stage::Proved
            }
            Stage::Pinning { plan, .. } => Stage::Confirming(plan),
            Stage::Checking => Stage::Proved,
            other => other,
        };
        self.actions.push(Action::Advanced(id));
        if let Hold { stage: Stage::Proved, wanted, asked, .. } = *hold {
            trace!(self.client_of_hold(id), "{id} is proved");
            match wanted.purpose {
                Purpose::Stretch(_) => _ = self.keep_stretch(id, wanted, asked),
                _ => self.keep(id, wanted, asked),
            }
        }
    }

    /// A file that changed before the proof was complete gets another try.
    pub(super) fn fail_hold(&mut self, id: HoldId, reason: Reason) {
        trace!(self.client_of_hold(id), "{id} has failed: {}", reason.name());
        self.release_held_pins(id);
        let Some(hold) = self.holds.get_mut(&id) else { return };
        let is_retried = reason == Reason::FileChanging
            && hold.tries < MAX_TRIES
            && !matches!(hold.stage, Stage::Proved);
        hold.tries += 1;
        hold.stage = if is_retried {
            Stage::Mapping(self.change_numbers.now())
        } else {
            Stage::Failed(reason)
        };
        self.actions.push(Action::Advanced(id));
    }

    /// Makes a hold that is proved by the pins whose `parts` it shares.
    pub(super) fn hold_shared(
        &mut self,
        wanted: Wanted,
        parts: &[(NodeId, Dli)],
        runs: Vec<Run>,
        asked: Instant,
    ) -> Option<HoldId> {
        let id = self.add_hold(wanted, asked);
        let Ok(pins) = self.share_pins(id, wanted.purpose, parts, asked) else {
            self.drop_hold(id);
            return None;
        };
        let hold = self.holds.get_mut(&id)?;
        hold.stage = Stage::Proved;
        hold.pins = pins;
        hold.runs = runs;
        Some(id)
    }

    fn add_hold(&mut self, wanted: Wanted, asked: Instant) -> HoldId {
        self.last_number += 1;
        let id = HoldId(self.last_number);
        let hold = Hold {
            wanted,
            asked,
            stage: Stage::Mapping(self.change_numbers.now()),
            tries: 1,
            runs: Vec::new(),
            pins: Vec::new(),
            unanswered: 0,
            generation: 0,
            placed_on: None,
        };
        self.holds.insert(id, hold);
        id
    }

    fn release_held_pins(&mut self, id: HoldId) {
        let Some(hold) = self.holds.get_mut(&id) else { return };
        for held in std::mem::take(&mut hold.pins) {
            self.let_go(held.seq, |pin| pin.hold = None);
        }
    }
}
