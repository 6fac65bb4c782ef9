//! What a mirror set knows of its legs, and of where they may differ. No I/O.

use std::ops::Range;
use std::sync::Arc;

use nbd_proto::mirroring::BLOCK_BYTES;
use spiral_config::RemoteExport;
use spiral_run_dir::attached::Replica;

use super::record::{LegRecord, Record, Shape, Version};
use super::regions::{Regions, align};
use crate::member::Member;

/// The unit in which the intent to write is recorded. A smaller one would cost writers more records.
pub const REGION_BYTES: u64 = 64 << 20;

pub struct State {
    pub legs: Vec<Leg>,
    /// How many bytes of each leg are in use.
    pub size: u64,
    /// The volume's id, once it has records.
    pub volume: Option<u64>,
    pub version: Version,
    pub shape: Option<Shape>,
    /// See [`Record::dirty`].
    pub dirty: Regions,
    /// What of that the current legs have on record.
    pub covered: Regions,
    /// The regions that were written to since the last sweep began.
    pub touched: Regions,
    /// See [`Record::unsynced`].
    pub unsynced: Regions,
    /// Where the legs are known to differ, or none can be read.
    pub damaged: Regions,
    pub scrub_left_bytes: u64,
    /// This counts the changes to what is recorded. The next two are values of it.
    pub changes: u64,
    pub stored: u64,
    /// No write is acknowledged until this is stored, since a leg was written off or removed by then.
    pub owed: u64,
    pub last_stored: Option<Record>,
    /// Whether the redirector has yet to hear of a change of the legs.
    pub is_unpublished: bool,
    pub is_closed: bool,
}

pub struct Leg {
    pub id: u64,
    pub export: RemoteExport,
    pub token: u128,
    pub role: Role,
    /// It is `None` while the leg is away. A leg that has one gets every write.
    pub link: Option<Arc<Member>>,
    /// The link that it had before it went away.
    pub former: Option<Arc<Member>>,
    pub behind: Regions,
    pub most_behind_bytes: u64,
    pub replaces: Option<u64>,
    /// Why it is away, or cannot catch up.
    pub trouble: Option<String>,
    /// How often in a row its disk has failed it.
    pub disk_failures: u32,
    /// Whether a task is trying to get it back.
    pub is_recalled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    Current,
    /// It has every write, and the next record says so. Until the current legs have that record, they could be
    /// attached without it, so it may not go on without them.
    Joining,
    Behind,
}

impl State {
    pub fn new(legs: Vec<Leg>, size: u64) -> Self {
        Self {
            legs,
            size,
            volume: None,
            version: Version::default(),
            shape: None,
            dirty: Regions::default(),
            covered: Regions::default(),
            touched: Regions::default(),
            unsynced: Regions::default(),
            damaged: Regions::default(),
            scrub_left_bytes: 0,
            changes: 0,
            stored: 0,
            owed: 0,
            last_stored: None,
            is_unpublished: true,
            is_closed: false,
        }
    }

    pub fn links(&self) -> Vec<Arc<Member>> {
        self.legs.iter().filter_map(|leg| leg.link.clone()).collect()
    }

    pub fn current(&self) -> impl Iterator<Item = (&Leg, &Arc<Member>)> {
        let current = self.legs.iter().filter(|leg| leg.role == Role::Current);
        current.filter_map(|leg| Some((leg, leg.link.as_ref()?)))
    }

    pub fn is_current(&self, link: &Arc<Member>) -> bool {
        self.current().any(|(_, current)| Arc::ptr_eq(current, link))
    }

    pub fn leg(&mut self, id: u64) -> Option<&mut Leg> {
        self.legs.iter_mut().find(|leg| leg.id == id)
    }

    /// The leg that has this link now.
    pub fn leg_of(&mut self, link: &Arc<Member>) -> Option<&mut Leg> {
        self.legs.iter_mut().find(|leg| leg.link.as_ref().is_some_and(|its| Arc::ptr_eq(its, link)))
    }

    /// Returns the links to write to, or `None` if the intent must be stored first.
    pub fn begin_write(&mut self, ranges: &[Range<u64>]) -> Option<Vec<Arc<Member>>> {
        if self.legs.len() == 1 {
            // While the record still names a leg that has left, a crash would bring that back with no trace of this write.
            return (self.stored >= self.owed).then(|| self.links());
        }
        let mut is_covered = true;
        for range in ranges {
            let regions = align(range, REGION_BYTES, self.size);
            self.touched.add(regions.clone());
            if !self.covered.covers(&regions) {
                // A sequential writer will soon need the next region.
                self.dirty.add(regions.start..self.size.min(regions.end + REGION_BYTES));
                is_covered = false;
            }
        }
        if !is_covered {
            self.changes += 1;
            return None;
        }
        for leg in self.legs.iter_mut().filter(|leg| leg.link.is_none()) {
            ranges
                .iter()
                .for_each(|range| leg.behind.add(align(range, BLOCK_BYTES.into(), self.size)));
        }
        Some(self.links())
    }

    /// Whether the set could go on without this leg.
    pub fn can_spare(&self, id: u64) -> bool {
        self.current().any(|(other, link)| other.id != id && link.health().failure.is_none())
    }

    /// Stops using a leg, and returns its link.
    pub fn write_off(&mut self, id: u64) -> Option<Arc<Member>> {
        let leg = self.legs.iter_mut().find(|leg| leg.id == id)?;
        // Its node may have lost any write that was not flushed, and all those lie in dirty regions.
        leg.behind.add_all(&self.dirty);
        self.changes += 1;
        if std::mem::replace(&mut leg.role, Role::Behind) != Role::Behind {
            self.owed = self.changes;
            self.is_unpublished = true;
        }
        leg.link.take()
    }

    /// The record for the leg with this id. It is `None` for a volume that has none.
    pub fn record(&self, set: usize, leg: u64) -> Option<Record> {
        let describe = |leg: &Leg| LegRecord {
            id: leg.id,
            export: leg.export.clone(),
            is_current: leg.role != Role::Behind,
            behind: leg.behind.clone(),
            replaces: leg.replaces,
        };
        Some(Record {
            volume: self.volume?,
            set,
            leg,
            version: self.version,
            shape: self.shape.clone(),
            legs: self.legs.iter().map(describe).collect(),
            dirty: self.dirty.clone(),
            unsynced: self.unsynced.clone(),
        })
    }

    /// What the redirector is to know. A replacement may be on the same node as the leg that it replaces, so it
    /// is left out until that has gone.
    pub fn replicas(&self) -> Vec<Replica> {
        let describe = |leg: &Leg| Replica {
            node: leg.export.node.clone(),
            token: leg.token,
            is_current: leg.role == Role::Current,
        };
        self.legs.iter().filter(|leg| leg.replaces.is_none()).map(describe).collect()
    }
}

impl Leg {
    pub fn new(
        id: u64,
        export: RemoteExport,
        token: u128,
        role: Role,
        link: Option<Arc<Member>>,
    ) -> Self {
        Self {
            id,
            export,
            token,
            role,
            link,
            former: None,
            behind: Regions::default(),
            most_behind_bytes: 0,
            replaces: None,
            trouble: None,
            disk_failures: 0,
            is_recalled: false,
        }
    }
}
