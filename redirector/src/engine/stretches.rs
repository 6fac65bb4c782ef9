//! Lets a reader who jumps about in a file, as those of Parquet and safetensors do, use one proof for many ranges.
//!
//! When two ranges that do not follow each other are asked for in one stretch of an unchanged file, the engine keeps a hold
//! of its own on that stretch, and [shares](super::sharing) it as it does a popular range. It does so only if the node has all
//! of the stretch in memory, so no byte is read that nobody has asked for.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Instant;

use nbd_proto::control::Span;
use nbd_proto::tunnel::{Dli, MAX_PIN_BYTES};
use spiral_offsets::FileOffset;
use spiral_sys::stamp::Stamp;

use super::holds::{Purpose, Wanted};
use super::sharing::LIFETIME;
use super::{Engine, HoldId, NodeId};

const STRETCH_BYTES: u64 = MAX_PIN_BYTES as u64;
const MAX_VISITED: usize = 4096;
const MAX_KEPT: usize = 256;

/// A file, and the number of one of its stretches.
type Key = (Stamp, u64);

#[derive(Default)]
pub struct Stretches {
    /// The stretches in which a range was asked for within the [`LIFETIME`].
    visited: BTreeMap<Key, Visit>,
    /// Those that the engine has asked for within that time.
    kept: BTreeMap<Key, Kept>,
}

struct Visit {
    end: FileOffset,
    until: Instant,
}

struct Kept {
    /// It is `None` for a stretch that is being pinned, or could not be.
    hold: Option<HoldId>,
    until: Instant,
}

impl Engine {
    /// Takes note of a range that a client has asked for, and returns the holds that are worth taking for its next ones.
    pub fn stretches_around(&mut self, wanted: Wanted, now: Instant) -> Vec<Wanted> {
        let (Purpose::Stream(flow) | Purpose::Records(flow), Some(stamp)) =
            (wanted.purpose, wanted.stamp)
        else {
            return Vec::new();
        };
        let Stretches { visited, kept } = &mut self.stretches;
        let mut worthy = Vec::new();
        for number in numbers(wanted.span) {
            let key = (stamp, number);
            let span = span_of(key);
            if span.len <= wanted.span.len
                || visited.len() >= MAX_VISITED && !visited.contains_key(&key)
            {
                continue;
            }
            let visit = Visit {
                end: wanted.span.offset + u64::from(wanted.span.len),
                until: now + LIFETIME,
            };
            let is_jump =
                visited.insert(key, visit).is_some_and(|last| last.end != wanted.span.offset);
            if is_jump && kept.len() < MAX_KEPT && !kept.contains_key(&key) {
                kept.insert(key, Kept { hold: None, until: now + LIFETIME });
                worthy.push(Wanted {
                    span,
                    purpose: Purpose::Stretch(flow),
                    affinity: None,
                    ..wanted
                });
            }
        }
        worthy
    }

    /// Keeps the pins of a stretch's hold, which has just been proved.
    pub(super) fn keep_stretch(
        &mut self,
        id: HoldId,
        wanted: Wanted,
        asked: Instant,
    ) -> Option<()> {
        let key = (wanted.stamp?, *numbers(wanted.span).start());
        self.stretches.kept.get(&key).filter(|kept| kept.hold.is_none())?;
        let parts = self.parts_of(id, 0..wanted.span.len)?;
        let hold = self.hold_shared(wanted, &parts, Vec::new(), asked)?;
        self.stretches.kept.insert(key, Kept { hold: Some(hold), until: asked + LIFETIME });
        Some(())
    }

    /// The parts of kept stretches that make up a span, if all of it is kept.
    pub(super) fn parts_in_stretches(
        &self,
        stamp: Stamp,
        span: Span,
        now: Instant,
    ) -> Option<Vec<(NodeId, Dli)>> {
        let end = span.offset.0 + u64::from(span.len);
        let mut parts = Vec::new();
        for number in numbers(span) {
            let hold =
                self.stretches.kept.get(&(stamp, number)).filter(|kept| now < kept.until)?.hold?;
            let within = |at: u64| {
                u32::try_from(at.saturating_sub(number * STRETCH_BYTES).min(STRETCH_BYTES)).ok()
            };
            parts.extend(self.parts_of(hold, within(span.offset.0)?..within(end)?)?);
        }
        Some(parts)
    }

    pub(super) fn expire_stretches(&mut self, now: Instant) {
        self.stretches.visited.retain(|_, visit| now < visit.until);
        let expired = self.stretches.kept.extract_if(.., |_, kept| kept.until <= now);
        for hold in expired.filter_map(|(_, kept)| kept.hold).collect::<Vec<_>>() {
            self.drop_hold(hold);
        }
    }
}

/// The numbers of the stretches that a span touches.
fn numbers(span: Span) -> RangeInclusive<u64> {
    let last = span.offset.0 + u64::from(span.len.saturating_sub(1));
    span.offset.0 / STRETCH_BYTES..=last / STRETCH_BYTES
}

fn span_of((stamp, number): Key) -> Span {
    let start = number * STRETCH_BYTES;
    let len = u32::try_from(stamp.size.saturating_sub(start))
        .map_or(MAX_PIN_BYTES, |left| left.min(MAX_PIN_BYTES));
    Span { offset: FileOffset(start), len }
}
