//! Lets the readers of a popular, unchanged file use one proof.
//!
//! When a range is asked for a second time, the engine keeps a hold of its own on it for [`LIFETIME`]. A later hold
//! within that range has the nodes share those pins, and is proved at once, with no map and no round trip.
//!
//! That is right if the file has the stamp that it had before the kept pins were taken, and that stamp was settled.
//! `windows.rs` in `spiral-tp-core` has the argument.

use std::collections::{BTreeMap, VecDeque};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::ops::Range;
use std::time::{Duration, Instant};

use nbd_proto::control::{Run, Span};
use nbd_proto::tunnel::{Dli, MAX_PIECES};
use spiral_offsets::FileOffset;
use spiral_sys::stamp::Stamp;

use super::holds::{HeldPin, Purpose, Wanted};
use super::locating::LITERAL_PIECES;
use super::{Engine, HoldId, NodeId};

pub(super) const LIFETIME: Duration = Duration::from_secs(1);
const MAX_KEPT: usize = 65_536;
/// How many of the ranges that begin before a wanted one are tried.
const MAX_CANDIDATES: usize = 4;
const REMEMBERED_PLACES: usize = 65_536;
/// A sequential reader's datagrams come from windows of this size, which begin at its multiples.
const DATAGRAM_WINDOW_BYTES: u32 = 2 << 20;

type Place = (Stamp, FileOffset);

#[derive(Default)]
pub struct Sharing {
    /// The engine's own holds, by where they begin.
    kept: BTreeMap<Place, Kept>,
    /// The places of those, with their ends, in the order in which they were kept.
    expiring: VecDeque<(Instant, Place)>,
    /// The hashes of the places at which holds have begun, or datagrams ended.
    seen: Vec<u64>,
}

struct Kept {
    /// It is `None` for a window for datagrams that is being pinned, or could not be.
    hold: Option<HoldId>,
    len: u32,
    until: Instant,
}

impl Sharing {
    /// Notes a place, and returns whether it was noted before.
    fn note(&mut self, place: impl Hash) -> bool {
        let (slot, hash) = self.slot(place);
        std::mem::replace(slot, hash) == hash
    }

    #[expect(clippy::cast_possible_truncation, reason = "any bits of a hash will do")]
    fn slot(&mut self, place: impl Hash) -> (&mut u64, u64) {
        let mut hasher = DefaultHasher::new();
        place.hash(&mut hasher);
        let hash = hasher.finish();
        self.seen.resize(REMEMBERED_PLACES, 0);
        (&mut self.seen[hash as usize % REMEMBERED_PLACES], hash)
    }

    fn has_room(&self) -> bool {
        self.expiring.len() < MAX_KEPT
    }

    /// Returns the hold that was kept there before.
    fn insert(&mut self, place: Place, kept: Kept) -> Option<HoldId> {
        self.expiring.push_back((kept.until, place));
        self.kept.insert(place, kept)?.hold
    }
}

impl Engine {
    /// Takes note of a datagram. If its reader is sequential and about to need a window, returns the hold to take for that.
    pub fn window_for_datagrams(
        &mut self,
        stamp: Stamp,
        span: Span,
        now: Instant,
    ) -> Option<Wanted> {
        let (slot, hash) = self.sharing.slot((stamp, span.offset, Purpose::Datagram));
        let is_sequential = *slot == hash;
        self.sharing.note((stamp, span.offset + u64::from(span.len), Purpose::Datagram));
        let len = u64::from(DATAGRAM_WINDOW_BYTES);
        let current = FileOffset(span.offset.0 - span.offset.0 % len);
        let is_missing = |offset: &FileOffset| {
            offset.0 < stamp.size
                && self.sharing.kept.get(&(stamp, *offset)).is_none_or(|kept| {
                    kept.until <= now
                        || kept.hold.is_some() && kept.len < window_len(stamp, *offset)
                })
        };
        let offset = [current, current + len].into_iter().find(is_missing)?;
        if !is_sequential || !self.sharing.has_room() {
            return None;
        }
        let len = window_len(stamp, offset);
        let earlier =
            self.sharing.insert((stamp, offset), Kept { hold: None, len, until: now + LIFETIME });
        earlier.into_iter().for_each(|hold| self.drop_hold(hold));
        Some(Wanted {
            span: Span { offset, len },
            purpose: Purpose::Sharing,
            may_learn: false,
            stamp: Some(stamp),
            affinity: None,
        })
    }

    /// Releases what has been kept for long enough.
    pub fn expire_kept(&mut self, now: Instant) {
        self.expire_stretches(now);
        self.expire_departed(now);
        while let Some((_, place)) = self.sharing.expiring.pop_front_if(|(until, _)| *until <= now)
        {
            if self.sharing.kept.get(&place).is_some_and(|kept| kept.until <= now)
                && let Some(hold) = self.sharing.kept.remove(&place).and_then(|kept| kept.hold)
            {
                self.drop_hold(hold);
            }
        }
    }

    /// Keeps the pins of a hold that was asked for at `asked` and has just been proved, if others are likely to want them.
    pub(super) fn keep(&mut self, id: HoldId, wanted: Wanted, asked: Instant) {
        let Some(stamp) = wanted.stamp else { return };
        let place = (stamp, wanted.span.offset);
        let is_popular = wanted.purpose == Purpose::Sharing || self.sharing.note(place);
        let len = wanted.span.len;
        let is_covered = self.sharing.kept.get(&place).is_some_and(|kept| {
            kept.len > len && kept.until > asked && wanted.purpose != Purpose::Sharing
        });
        let parts = self
            .parts_of(id, 0..len)
            .filter(|_| is_popular && !is_covered && self.sharing.has_room());
        let Some(parts) = parts else { return };
        let wanted = Wanted { purpose: Purpose::Sharing, ..wanted };
        let Some(hold) = self.hold_shared(wanted, &parts, Vec::new(), asked) else { return };
        let earlier =
            self.sharing.insert(place, Kept { hold: Some(hold), len, until: asked + LIFETIME });
        earlier.into_iter().for_each(|hold| self.drop_hold(hold));
    }

    /// Returns a hold that is proved already, if kept pins can serve all of it.
    pub(super) fn share(&mut self, wanted: Wanted, now: Instant) -> Option<HoldId> {
        let Wanted { span, purpose, .. } = wanted;
        let stamp = wanted.stamp?;
        let (mut parts, may_change_sender) = match self.parts_in_kept(stamp, span, now) {
            Some(parts) => (parts, true),
            // The other copies may not have a stretch in memory, and no second reader has shown that they should.
            None => (self.parts_in_stretches(stamp, span, now)?, false),
        };
        for (node, part) in &mut parts {
            if self.pins[&part.pin].copies.is_some() {
                let chosen =
                    self.choose_sender(wanted, self.pins[&part.pin].holders().collect(), now);
                *node = chosen.filter(|chosen| may_change_sender || chosen == node)?;
            }
        }
        let is_usable = match purpose {
            Purpose::Stream(flow) | Purpose::Records(flow) => {
                self.takes_placeholders(flow).is_ok()
                    && !parts.iter().any(|(node, _)| self.is_blocked(flow, *node, now))
            }
            Purpose::Datagram => {
                parts.len() + LITERAL_PIECES <= MAX_PIECES
                    && parts.iter().all(|(node, _)| *node == parts[0].0)
            }
            Purpose::Sharing | Purpose::Stretch(_) => false,
        };
        let run = |len| Run { len, ordinary: None };
        let runs = match purpose {
            Purpose::Records(_) => parts.iter().map(|(_, part)| run(part.len)).collect(),
            _ => vec![run(span.len)],
        };
        let hold = is_usable.then(|| self.hold_shared(wanted, &parts, runs, now))??;
        self.counters.shared_holds += 1;
        Some(hold)
    }

    /// The parts of one kept hold that make up a span.
    fn parts_in_kept(&self, stamp: Stamp, span: Span, now: Instant) -> Option<Vec<(NodeId, Dli)>> {
        let before = self.sharing.kept.range((stamp, FileOffset::ZERO)..=(stamp, span.offset));
        before.rev().take(MAX_CANDIDATES).find_map(|((_, offset), kept)| {
            let skip = u32::try_from(span.offset - *offset).ok()?;
            self.parts_of(
                kept.hold.filter(|_| now < kept.until)?,
                skip..skip.checked_add(span.len)?,
            )
        })
    }

    /// The parts of a proved hold's pins that make up these of its bytes, if all of those are pinned.
    pub(super) fn parts_of(&self, id: HoldId, bytes: Range<u32>) -> Option<Vec<(NodeId, Dli)>> {
        self.require_proof(id).ok()?;
        let part = |pin: &HeldPin| {
            let start = pin.skip.max(bytes.start);
            let len =
                (pin.skip + pin.len).min(bytes.end).checked_sub(start).filter(|len| *len > 0)?;
            Some((self.pins[&pin.seq].node, Dli { pin: pin.seq, offset: start - pin.skip, len }))
        };
        let parts: Vec<_> = self.holds[&id].pins.iter().filter_map(part).collect();
        (parts.iter().map(|(_, part)| part.len).sum::<u32>() == bytes.end - bytes.start)
            .then_some(parts)
    }
}

fn window_len(stamp: Stamp, offset: FileOffset) -> u32 {
    u32::try_from(stamp.size - offset.0)
        .map_or(DATAGRAM_WINDOW_BYTES, |left| left.min(DATAGRAM_WINDOW_BYTES))
}
