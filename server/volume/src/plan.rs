//! Decides from the records that a search has found how each set of a volume is to go on. No I/O.

use nbd_proto::geometry::Geometry;
use spiral_config::RemoteExport;
use tracing::warn;

use crate::Error;
use crate::history::Versions;
use crate::mirror::{Outline, Record, Unusable};
use crate::search::Found;

pub struct Plan {
    pub geometry: Geometry,
    /// One for each set.
    pub records: Vec<Record>,
    /// The members that have lost their records, each with the number of its set.
    pub adopted: Vec<(RemoteExport, usize)>,
}

/// All that is known of one volume.
struct Evidence<'a> {
    volume: u64,
    found: &'a [Found],
    /// The newest that any of its records has.
    outline: Option<&'a Outline>,
    seen: &'a Versions,
    may_degrade: bool,
}

impl Plan {
    /// A volume without records has no plan. With `may_degrade`, current copies that are missing are faulted.
    pub fn make(
        found: &[Found],
        given: &[RemoteExport],
        seen: &Versions,
        may_degrade: bool,
    ) -> Result<Option<Self>, Error> {
        let Some((first, volume)) = choose_volume(found, given)? else { return Ok(None) };
        let records = found.iter().filter_map(|found| found.record.as_ref());
        let outlines =
            records.filter(|record| record.volume == volume).flat_map(|record| &record.outline);
        let outline = outlines.max_by_key(|outline| outline.version());
        let evidence = Evidence { volume, found, outline, seen, may_degrade };
        let damaged = || Error::Member(first.clone(), "its mirror record is damaged".into());
        let geometry = evidence.geometry().ok_or_else(damaged)?;
        let mut plan = Self { geometry, records: Vec::new(), adopted: Vec::new() };
        let is_restored = evidence.has_all(given) && evidence.is_restored(&plan.geometry);
        if is_restored {
            warn!("all members have gone back to snapshots, and the volume goes on from those");
        }
        for set in 0..plan.geometry.sets() {
            let size = plan.geometry.set_size(set);
            let record = match Record::elect(
                &evidence.records(set, size),
                size,
                seen.of(volume, set),
                may_degrade || is_restored,
            ) {
                Ok(record) => record,
                Err(unusable @ (Unusable::NoRecord | Unusable::NoneCurrent(_))) => {
                    let adopted = evidence.adopt(set, size).unwrap_or(Err(unusable));
                    let (export, record) = adopted.map_err(|unusable| refusal(set, unusable))?;
                    plan.adopted.push((export, set));
                    record
                }
                Err(unusable) => return Err(refusal(set, unusable)),
            };
            plan.records.push(record);
        }
        Ok(Some(plan))
    }
}

impl Evidence<'_> {
    /// The first set's newest record has the geometry, unless an outline was made from a newer one that is lost.
    fn geometry(&self) -> Option<Geometry> {
        let newest = self.records(0, 0).into_iter().max_by_key(|record| record.version);
        let text = match (newest, self.outline) {
            (Some(record), Some(outline)) if outline.version() > record.version => {
                &outline.geometry
            }
            (Some(record), _) => &record.shape.as_ref()?.geometry,
            (None, outline) => &outline?.geometry,
        };
        text.parse().ok()
    }

    /// A set's records on disks of at least `size` bytes.
    fn records(&self, set: usize, size: u64) -> Vec<&Record> {
        let large_enough = self.found.iter().filter(|found| found.member.size() >= size);
        let records = large_enough.filter_map(|found| found.record.as_ref());
        records.filter(|record| (record.volume, record.set) == (self.volume, set)).collect()
    }

    /// Whether each of these members has shown a record. A copy that was replaced while it was away looks as if it had been
    /// rolled back, and only its successor can tell.
    fn has_all(&self, members: &[RemoteExport]) -> bool {
        let is_ours = |found: &&Found| {
            found.record.as_ref().is_some_and(|record| record.volume == self.volume)
        };
        members.iter().all(|export| {
            self.found.iter().filter(is_ours).any(|found| found.member.export == *export)
        })
    }

    /// Whether every copy of every set is there and has been rolled back, which no accident of one node can cause.
    fn is_restored(&self, geometry: &Geometry) -> bool {
        (0..geometry.sets()).all(|set| {
            let size = geometry.set_size(set);
            let records = self.records(set, size);
            let elected = Record::elect(&records, size, self.seen.of(self.volume, set), false);
            let newest = records.iter().max_by_key(|record| record.version);
            let is_there = |id| records.iter().any(|record| record.copy == id);
            matches!(elected, Err(Unusable::RolledBack(_)))
                && newest.is_some_and(|Record { copies, .. }| {
                    copies.len() > 1 && copies.iter().all(|copy| is_there(copy.id))
                })
        })
    }

    /// Goes on from a disk that has the set's id and no record. Returns `None` if there is no such disk.
    ///
    /// A former member has that id too, so the disk must be where a current copy was. Only the operator may overrule that.
    fn adopt(&self, set: usize, size: u64) -> Option<Result<(RemoteExport, Record), Unusable>> {
        let outlined = self.outline?.record(self.volume, set)?;
        let disk_id = self.outline?.sets[set].disk_id.as_ref()?;
        let records = self.records(set, size).into_iter().chain([&outlined]);
        let newest = records.rev().max_by_key(|record| record.version)?;
        let strays = self
            .found
            .iter()
            .filter(|found| found.disk_id.as_ref() == Some(disk_id) && found.member.size() >= size);
        let strays: Vec<_> = strays.map(|found| &found.member.export).collect();
        let current: Vec<_> =
            (0..).zip(&newest.copies).filter(|(_, copy)| copy.is_current).collect();
        let in_its_place = current.iter().find(|(_, copy)| strays.contains(&&copy.export));
        let (place, export) = match (in_its_place, &strays[..]) {
            (Some((place, copy)), _) => (*place, &copy.export),
            (None, [only]) if self.may_degrade && newest.copies.len() == 1 => (0, *only),
            (None, _) => return None,
        };
        Some(match current.iter().find(|(other, _)| *other != place) {
            Some((_, other)) if !self.may_degrade => {
                Err(Unusable::MayBeNewer(other.export.clone()))
            }
            _ => Ok((
                export.clone(),
                newest.clone().adopt(place, export.clone(), size, self.seen.of(self.volume, set)),
            )),
        })
    }
}

/// Whether a record has the geometry of its volume.
pub fn describes_volume(record: &Record) -> bool {
    record.set == 0 || record.outline.is_some()
}

/// Returns the volume's id, and a member that has it on record. The members that were given decide, and the first set.
fn choose_volume<'a>(
    found: &'a [Found],
    given: &[RemoteExport],
) -> Result<Option<(&'a RemoteExport, u64)>, Error> {
    let records =
        found.iter().filter_map(|found| Some((&found.member.export, found.record.as_ref()?)));
    let records: Vec<_> = records.filter(|(_, record)| describes_volume(record)).collect();
    let is_given_first = |export, record: &Record| given.contains(export) && record.set == 0;
    let rank = |(export, record): &&(&RemoteExport, &Record)| (!given.contains(export), record.set);
    let Some(&(first, &Record { volume, .. })) = records.iter().min_by_key(rank) else {
        return Ok(None);
    };
    match records
        .iter()
        .find(|(export, record)| is_given_first(*export, record) && record.volume != volume)
    {
        Some((foreign, _)) => {
            Err(Error::ForeignMember((*foreign).clone().into(), first.clone().into()))
        }
        None => Ok(Some((first, volume))),
    }
}

/// The search fills in why a member is missing.
fn refusal(set: usize, unusable: Unusable) -> Error {
    match unusable {
        Unusable::NoRecord => Error::SetMissing(set, String::new()),
        Unusable::RolledBack(export) => Error::RolledBack(export),
        Unusable::MayBeNewer(export) => Error::MayBeNewer(export, String::new()),
        Unusable::NoneCurrent(export) => Error::NoneCurrent(export, String::new()),
    }
}
