//! The *outline* of a volume, which every mirror record repeats so that any one of them leads to all the sets.
//!
//! With it, a disk whose node has lost its state directory is recognised, and gets a record again. An outline is stored only
//! after the records that it describes, so it may lag behind them and is never ahead.

use serde::{Deserialize, Serialize};
use spiral_config::RemoteExport;

use super::record::{CopyRecord, Record, Shape, Version};
use super::regions::Regions;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Outline {
    /// A [`Geometry`](nbd_proto::geometry::Geometry), as text.
    pub geometry: String,
    pub sets: Vec<SetOutline>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct SetOutline {
    /// The version that the set's record had by then.
    pub version: Version,
    /// The [id](nbd_proto::identity) that its disks bear, in hexadecimal.
    pub disk_id: Option<String>,
    /// Each copy's id and name.
    pub copies: Vec<(u64, RemoteExport)>,
}

impl Outline {
    /// The version of the first set's record, by which outlines are ordered.
    pub fn version(&self) -> Version {
        self.sets.first().map(|set| set.version).unwrap_or_default()
    }

    /// Whether the two differ in nothing but their versions.
    pub fn is_like(&self, other: &Self) -> bool {
        let are_alike = |(one, other): (&SetOutline, &SetOutline)| {
            (&one.disk_id, &one.copies) == (&other.disk_id, &other.copies)
        };
        self.geometry == other.geometry && self.sets.iter().zip(&other.sets).all(are_alike)
    }

    pub fn exports(&self) -> impl Iterator<Item = &RemoteExport> {
        self.sets.iter().flat_map(|set| &set.copies).map(|(_, export)| export)
    }

    /// Stands in for a set's record if none is left. It calls all copies current, since any of them may be.
    pub fn record(&self, volume: u64, set: usize) -> Option<Record> {
        let SetOutline { version, copies, .. } = self.sets.get(set)?;
        let describe = |(id, export): &(u64, RemoteExport)| CopyRecord {
            id: *id,
            export: export.clone(),
            is_current: true,
            behind: Regions::default(),
            replaces: None,
            is_new: false,
            is_derived: false,
            known_version: Version::default(),
        };
        let shape =
            Shape { geometry: self.geometry.clone(), members: self.exports().cloned().collect() };
        Some(Record {
            set,
            version: *version,
            shape: (set == 0).then_some(shape),
            outline: Some(self.clone()),
            copies: copies.iter().map(describe).collect(),
            ..Record::reserving(volume)
        })
    }
}
