//! What a mirror set knows of its copies, and of where they may differ. No I/O.

use std::ops::Range;
use std::sync::Arc;

use nbd_proto::mirroring::BLOCK_BYTES;
use spiral_config::RemoteExport;
use spiral_run_dir::attached::AttachedCopy;

use super::faults::Trouble;
use super::outline::Outline;
use super::paths::Paths;
use super::record::{CopyRecord, Record, Shape, Version};
use super::regions::{MAX_STORED_RANGES, Regions, align};
use crate::member::Member;

/// The unit in which the intent to write is recorded. A smaller one would cost writers more records.
pub const REGION_BYTES: u64 = 64 << 20;

pub struct State {
    pub copies: Vec<MirrorCopy>,
    pub paths: Paths,
    /// How many writes were large enough to be chained, which says whose turn it is to be first.
    pub chained_writes: usize,
    /// How many bytes of each copy are in use.
    pub size: u64,
    /// The volume's id, once it has records.
    pub volume: Option<u64>,
    pub version: Version,
    pub shape: Option<Shape>,
    pub outline: Option<Outline>,
    /// Where writes may have reached some copies and not others, or may not be flushed.
    pub dirty: Regions,
    /// The dirty regions that the current copies have on record. Only these may be written to.
    pub recorded_dirty: Regions,
    /// The regions that were written to since the last cleaning began.
    pub touched: Regions,
    /// Where the current copies may differ, in writes that a crash of the server has cut short.
    pub unresolved: Regions,
    /// Space that is new to the volume, and where no resync has made the copies equal.
    pub unsynced: Regions,
    /// Where no copy can be read, or they differ beyond what is disputed.
    pub damaged: Regions,
    /// Where the copies differ, and nothing tells which is right.
    pub disputed: Regions,
    /// Where the copies are to be compared, since a node has failed to read there or damage may have been mended.
    pub suspect: Regions,
    pub scrub_left_bytes: u64,
    /// How far a scrub has found all copies equal, from the start on and with no resync meanwhile.
    pub equal_up_to: Option<u64>,
    /// How many changes there have been to what the record holds.
    pub changes: u64,
    /// How many of those changes are on record.
    pub stored: u64,
    /// How many must be on record before a write is acknowledged, because a copy was faulted or removed by then.
    pub required: u64,
    pub last_stored: Option<Record>,
    /// Whether the redirector has yet to hear of a change of the copies.
    pub is_unpublished: bool,
    pub is_closed: bool,
}

/// One of a set's disks, whether or not its node can be reached.
pub struct MirrorCopy {
    pub id: u64,
    pub export: RemoteExport,
    pub token: u128,
    pub state: CopyState,
    /// The claim through which the copy gets every write. A faulted copy has none.
    pub member: Option<Arc<Member>>,
    /// The member that a faulted copy had before.
    pub former: Option<Arc<Member>>,
    /// Where the copy may differ from the current ones, apart from the dirty regions.
    pub behind: Regions,
    pub most_behind_bytes: u64,
    /// Whether the copy is being made from nothing, and so has no version of its own to keep.
    pub is_new: bool,
    /// The id of the copy that leaves once this one is current.
    pub replaces: Option<u64>,
    /// Whether a resync has given the copy another's bytes since a scrub last found all equal. It then has no vote.
    pub is_derived: bool,
    /// The version of the last record that the copy has stored.
    pub known_version: Version,
    pub trouble: Option<Trouble>,
    /// How much of late the copy has kept the set waiting, and whether that makes it slow.
    pub lag_score: u32,
    pub is_slow: bool,
    /// How many faults in a row have called for a backoff.
    pub backoff_faults: u32,
    /// Whether a task is trying to get the copy back.
    pub is_being_readded: bool,
    /// Whether that task must wait, since a command is about to overwrite the disk.
    pub is_withdrawn: bool,
}

/// A copy goes through these from the bottom up, and may be faulted at any point.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyState {
    /// The copy has every write that was acknowledged, and may be read and pinned.
    Current,
    /// The copy has every write, and the next record says so. Until the current copies have that record, they could be
    /// attached without it, so it may not go on without them.
    Joining,
    /// The copy gets the new writes, and is being given the old ones.
    Resyncing,
    /// The set goes on without the copy.
    Faulted,
}

impl State {
    pub fn new(copies: Vec<MirrorCopy>, size: u64) -> Self {
        Self {
            copies,
            paths: Paths::default(),
            chained_writes: 0,
            size,
            volume: None,
            version: Version::default(),
            shape: None,
            outline: None,
            dirty: Regions::default(),
            recorded_dirty: Regions::default(),
            touched: Regions::default(),
            unresolved: Regions::default(),
            unsynced: Regions::default(),
            damaged: Regions::default(),
            disputed: Regions::default(),
            suspect: Regions::default(),
            scrub_left_bytes: 0,
            equal_up_to: None,
            changes: 0,
            stored: 0,
            required: 0,
            last_stored: None,
            is_unpublished: true,
            is_closed: false,
        }
    }

    /// The members of all copies that are not faulted.
    pub fn members(&self) -> Vec<Arc<Member>> {
        self.copies.iter().filter_map(|copy| copy.member.clone()).collect()
    }

    pub fn current(&self) -> impl Iterator<Item = (&MirrorCopy, &Arc<Member>)> {
        let current = self.copies.iter().filter(|copy| copy.state == CopyState::Current);
        current.filter_map(|copy| Some((copy, copy.member.as_ref()?)))
    }

    pub fn current_members(&self) -> Vec<Arc<Member>> {
        self.current().map(|(_, member)| member.clone()).collect()
    }

    pub fn is_current(&self, member: &Arc<Member>) -> bool {
        self.current().any(|(_, current)| Arc::ptr_eq(current, member))
    }

    pub fn copy(&mut self, id: u64) -> Option<&mut MirrorCopy> {
        self.copies.iter_mut().find(|copy| copy.id == id)
    }

    /// The copy that has this member now.
    pub fn copy_of(&mut self, member: &Arc<Member>) -> Option<&mut MirrorCopy> {
        let has_it = |its: &Arc<Member>| Arc::ptr_eq(its, member);
        self.copies.iter_mut().find(|copy| copy.member.as_ref().is_some_and(has_it))
    }

    /// Returns the members to write to, or `None` if the intent must be stored first.
    pub fn begin_write(&mut self, ranges: &[Range<u64>]) -> Option<Vec<Arc<Member>>> {
        if self.copies.len() == 1 {
            // While the record still names a copy that has left, a crash would bring that back with no trace of this write.
            return (self.stored >= self.required).then(|| self.members());
        }
        let mut is_recorded = true;
        for range in ranges {
            let regions = align(range, REGION_BYTES, self.size);
            self.touched.add(regions.clone());
            if !self.recorded_dirty.covers(&regions) {
                // A sequential writer will soon need the next region.
                let follows =
                    self.dirty.overlaps(&(regions.start.saturating_sub(1)..regions.start + 1));
                let ahead_bytes = if follows { REGION_BYTES } else { 0 };
                self.dirty.add(regions.start..self.size.min(regions.end + ahead_bytes));
                is_recorded = false;
            }
        }
        if !is_recorded {
            self.changes += 1;
            return None;
        }
        for copy in self.copies.iter_mut().filter(|copy| copy.state == CopyState::Faulted) {
            for range in ranges {
                copy.behind.add(align(range, BLOCK_BYTES.into(), self.size));
            }
        }
        Some(self.members())
    }

    /// Where no good copy is known.
    pub fn all_damage(&self) -> Regions {
        self.damaged.ranges().chain(self.disputed.ranges()).collect()
    }

    /// Has all that is damaged compared again.
    pub fn recheck_damage(&mut self) {
        self.suspect.add_all(&self.damaged);
    }

    /// Whether the set could go on without this copy.
    pub fn can_spare(&self, id: u64) -> bool {
        self.current().any(|(other, member)| other.id != id && member.health().failure.is_none())
    }

    /// Marks a copy as faulted, and returns the member that it had.
    pub fn take_member(&mut self, id: u64) -> Option<Arc<Member>> {
        let copy = self.copies.iter_mut().find(|copy| copy.id == id)?;
        // Its node may have lost any write that was not flushed, and all those lie in dirty regions.
        copy.behind.add_all(&self.dirty);
        copy.behind.add_all(&self.unresolved);
        self.changes += 1;
        if std::mem::replace(&mut copy.state, CopyState::Faulted).has_all_writes() {
            self.required = self.changes;
            self.is_unpublished = true;
        }
        let member = copy.member.take();
        if self.current().count() == 1 {
            self.unresolved = Regions::default();
        }
        member
    }

    /// Notes that nothing on a faulted copy's disk counts.
    pub fn start_from_nothing(&mut self, id: u64) {
        let whole = Regions::of(0..self.size);
        self.changes += 1;
        if let Some(copy) = self.copy(id) {
            copy.behind = whole;
            copy.known_version = Version::default();
            copy.is_new = true;
        }
    }

    /// The record for the copy with this id. A volume that has never had copies or grown has none.
    pub fn record(&self, set: usize, copy: u64) -> Option<Record> {
        let describe = |copy: &MirrorCopy| CopyRecord {
            id: copy.id,
            export: copy.export.clone(),
            is_current: copy.state.has_all_writes(),
            behind: copy.behind.clone(),
            replaces: copy.replaces,
            is_new: copy.is_new,
            is_derived: copy.is_derived,
            known_version: copy.known_version,
        };
        Some(Record {
            volume: self.volume?,
            set,
            copy,
            version: self.version,
            shape: self.shape.clone(),
            outline: self.outline.clone(),
            copies: self.copies.iter().map(describe).collect(),
            dirty: self.dirty.ranges().chain(self.unresolved.ranges()).collect(),
            unsynced: self.unsynced.clone(),
            disputed: self.disputed.ranges().take(MAX_STORED_RANGES).collect(),
        })
    }

    /// The copies as the redirector is to know them. A replacement may be on the same node as the copy that it replaces,
    /// so it is left out until that has gone.
    pub fn published(&self) -> Vec<AttachedCopy> {
        let describe = |copy: &MirrorCopy| AttachedCopy {
            node: copy.export.node.clone(),
            token: copy.token,
            is_current: copy.state == CopyState::Current,
        };
        self.copies.iter().filter(|copy| copy.replaces.is_none()).map(describe).collect()
    }

    /// The ranges that the redirector must not pin.
    pub fn withheld(&self) -> Vec<Range<u64>> {
        let all: Regions = self.unresolved.ranges().chain(self.disputed.ranges()).collect();
        Vec::from(all).into_iter().map(|(start, end)| start..end).collect()
    }
}

impl MirrorCopy {
    pub fn new(id: u64, member: Arc<Member>, state: CopyState) -> Self {
        let faulted = Self::faulted(id, member.export.clone(), member.token);
        Self { state, member: Some(member), ..faulted }
    }

    pub fn faulted(id: u64, export: RemoteExport, token: u128) -> Self {
        Self {
            id,
            export,
            token,
            state: CopyState::Faulted,
            member: None,
            former: None,
            behind: Regions::default(),
            most_behind_bytes: 0,
            is_new: false,
            replaces: None,
            is_derived: false,
            known_version: Version::default(),
            trouble: None,
            lag_score: 0,
            is_slow: false,
            backoff_faults: 0,
            is_being_readded: false,
            is_withdrawn: false,
        }
    }
}

impl CopyState {
    /// Whether a record calls such a copy current.
    pub fn has_all_writes(self) -> bool {
        matches!(self, Self::Current | Self::Joining)
    }
}
