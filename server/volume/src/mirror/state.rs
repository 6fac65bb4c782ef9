//! What a mirror set knows of its copies, and of where they may differ. No I/O.

use std::ops::Range;
use std::sync::Arc;

use nbd_proto::mirroring::BLOCK_BYTES;
use spiral_config::RemoteExport;
use spiral_run_dir::attached::AttachedCopy;

use super::record::{CopyRecord, Record, Shape, Version};
use super::regions::{Regions, align};
use crate::member::Member;

/// The unit in which the intent to write is recorded. A smaller one would cost writers more records.
pub const REGION_BYTES: u64 = 64 << 20;

pub struct State {
    pub copies: Vec<MirrorCopy>,
    /// How many bytes of each copy are in use.
    pub size: u64,
    /// The volume's id, once it has records.
    pub volume: Option<u64>,
    pub version: Version,
    pub shape: Option<Shape>,
    /// See [`Record::dirty`].
    pub dirty: Regions,
    /// What of that the current copies have on record.
    pub recorded_dirty: Regions,
    /// The regions that were written to since the last sweep began.
    pub touched: Regions,
    /// See [`Record::unsynced`].
    pub unsynced: Regions,
    /// Where the copies are known to differ, or none can be read.
    pub damaged: Regions,
    pub scrub_left_bytes: u64,
    /// This counts the changes to what is recorded. The next two are values of it.
    pub changes: u64,
    pub stored: u64,
    /// No write is acknowledged until this is stored, since a copy was faulted or removed by then.
    pub required: u64,
    pub last_stored: Option<Record>,
    /// Whether the redirector has yet to hear of a change of the copies.
    pub is_unpublished: bool,
    pub is_closed: bool,
}

pub struct MirrorCopy {
    pub id: u64,
    pub export: RemoteExport,
    pub token: u128,
    pub state: CopyState,
    /// It is `None` while the copy is away. A copy that has one gets every write.
    pub member: Option<Arc<Member>>,
    /// The member that it had before it went away.
    pub former: Option<Arc<Member>>,
    pub behind: Regions,
    pub most_behind_bytes: u64,
    pub replaces: Option<u64>,
    /// Why it is away, or cannot catch up.
    pub trouble: Option<String>,
    /// How often in a row its disk has failed it.
    pub disk_failures: u32,
    /// Whether a task is trying to get it back.
    pub is_being_readded: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyState {
    Current,
    /// It has every write, and the next record says so. Until the current copies have that record, they could be
    /// attached without it, so it may not go on without them.
    Joining,
    Behind,
}

impl State {
    pub fn new(copies: Vec<MirrorCopy>, size: u64) -> Self {
        Self {
            copies,
            size,
            volume: None,
            version: Version::default(),
            shape: None,
            dirty: Regions::default(),
            recorded_dirty: Regions::default(),
            touched: Regions::default(),
            unsynced: Regions::default(),
            damaged: Regions::default(),
            scrub_left_bytes: 0,
            changes: 0,
            stored: 0,
            required: 0,
            last_stored: None,
            is_unpublished: true,
            is_closed: false,
        }
    }

    pub fn members(&self) -> Vec<Arc<Member>> {
        self.copies.iter().filter_map(|copy| copy.member.clone()).collect()
    }

    pub fn current(&self) -> impl Iterator<Item = (&MirrorCopy, &Arc<Member>)> {
        let current = self.copies.iter().filter(|copy| copy.state == CopyState::Current);
        current.filter_map(|copy| Some((copy, copy.member.as_ref()?)))
    }

    pub fn is_current(&self, member: &Arc<Member>) -> bool {
        self.current().any(|(_, current)| Arc::ptr_eq(current, member))
    }

    pub fn copy(&mut self, id: u64) -> Option<&mut MirrorCopy> {
        self.copies.iter_mut().find(|copy| copy.id == id)
    }

    /// The copy that has this member now.
    pub fn copy_of(&mut self, member: &Arc<Member>) -> Option<&mut MirrorCopy> {
        self.copies
            .iter_mut()
            .find(|copy| copy.member.as_ref().is_some_and(|its| Arc::ptr_eq(its, member)))
    }

    /// Returns the members to write to, or `None` if the intent must be stored first.
    pub fn begin_write(&mut self, ranges: &[Range<u64>]) -> Option<Vec<Arc<Member>>> {
        if self.copies.len() == 1 {
            // While the record still names a copy that has left, a crash would bring that back with no trace of this write.
            return (self.stored >= self.required).then(|| self.members());
        }
        let mut is_covered = true;
        for range in ranges {
            let regions = align(range, REGION_BYTES, self.size);
            self.touched.add(regions.clone());
            if !self.recorded_dirty.covers(&regions) {
                // A sequential writer will soon need the next region.
                self.dirty.add(regions.start..self.size.min(regions.end + REGION_BYTES));
                is_covered = false;
            }
        }
        if !is_covered {
            self.changes += 1;
            return None;
        }
        for copy in self.copies.iter_mut().filter(|copy| copy.member.is_none()) {
            ranges
                .iter()
                .for_each(|range| copy.behind.add(align(range, BLOCK_BYTES.into(), self.size)));
        }
        Some(self.members())
    }

    /// Whether the set could go on without this copy.
    pub fn can_spare(&self, id: u64) -> bool {
        self.current().any(|(other, member)| other.id != id && member.health().failure.is_none())
    }

    /// Stops using a copy, and returns its member.
    pub fn take_member(&mut self, id: u64) -> Option<Arc<Member>> {
        let copy = self.copies.iter_mut().find(|copy| copy.id == id)?;
        // Its node may have lost any write that was not flushed, and all those lie in dirty regions.
        copy.behind.add_all(&self.dirty);
        self.changes += 1;
        if std::mem::replace(&mut copy.state, CopyState::Behind) != CopyState::Behind {
            self.required = self.changes;
            self.is_unpublished = true;
        }
        copy.member.take()
    }

    /// The record for the copy with this id. It is `None` for a volume that has none.
    pub fn record(&self, set: usize, copy: u64) -> Option<Record> {
        let describe = |copy: &MirrorCopy| CopyRecord {
            id: copy.id,
            export: copy.export.clone(),
            is_current: copy.state != CopyState::Behind,
            behind: copy.behind.clone(),
            replaces: copy.replaces,
        };
        Some(Record {
            volume: self.volume?,
            set,
            copy,
            version: self.version,
            shape: self.shape.clone(),
            copies: self.copies.iter().map(describe).collect(),
            dirty: self.dirty.clone(),
            unsynced: self.unsynced.clone(),
        })
    }

    /// What the redirector is to know. A replacement may be on the same node as the copy that it replaces, so it
    /// is left out until that has gone.
    pub fn published(&self) -> Vec<AttachedCopy> {
        let describe = |copy: &MirrorCopy| AttachedCopy {
            node: copy.export.node.clone(),
            token: copy.token,
            is_current: copy.state == CopyState::Current,
        };
        self.copies.iter().filter(|copy| copy.replaces.is_none()).map(describe).collect()
    }
}

impl MirrorCopy {
    pub fn new(
        id: u64,
        export: RemoteExport,
        token: u128,
        state: CopyState,
        member: Option<Arc<Member>>,
    ) -> Self {
        Self {
            id,
            export,
            token,
            state,
            member,
            former: None,
            behind: Regions::default(),
            most_behind_bytes: 0,
            replaces: None,
            trouble: None,
            disk_failures: 0,
            is_being_readded: false,
        }
    }
}
