//! What each copy's node keeps about its mirror set, and which copies may be trusted when the volume is attached.
//!
//! This is a stored format: the line `spiral-mirror 1`, and then one JSON object.
//!
//! A record reaches the copies that are current before any other, and a copy is faulted only by a record on those that
//! stay. So if every copy is there that the newest record at hand calls current, there is no newer one. Otherwise
//! the missing copy may have gone on alone, and only the operator can say that it has not. A copy that has been rolled back
//! counts as missing.

use serde::{Deserialize, Serialize};
use spiral_config::RemoteExport;

use super::outline::Outline;
use super::regions::Regions;

const FIRST_LINE: &str = "spiral-mirror 1\n";

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Record {
    /// The volume's id, which is random, and the same in all of its records.
    pub volume: u64,
    /// The number of the mirror set in its volume.
    pub set: usize,
    /// The id of the copy that keeps this record.
    #[serde(rename = "leg")]
    pub copy: u64,
    pub version: Version,
    /// The volume's shape, which only the first set's records have.
    pub shape: Option<Shape>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub outline: Option<Outline>,
    #[serde(rename = "legs")]
    pub copies: Vec<CopyRecord>,
    /// Where writes may have reached some copies and not others.
    pub dirty: Regions,
    /// Space that is new to the volume, and where no write has made the copies equal.
    pub unsynced: Regions,
    /// Where the copies differ, and nothing tells which is right.
    #[serde(default, skip_serializing_if = "is_default")]
    pub disputed: Regions,
}

/// A record's place in its set's history. Of two, the greater is the newer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub struct Version {
    /// How often the operator has had a current copy faulted, or a disk was taken without its record.
    pub overrides: u64,
    pub attaches: u64,
    /// How many records this attach has stored.
    pub stores: u64,
}

/// What makes a volume of the sets.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Shape {
    /// A [`Geometry`](nbd_proto::geometry::Geometry), as text.
    pub geometry: String,
    /// Where to look for the other sets.
    pub members: Vec<RemoteExport>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct CopyRecord {
    /// The copy's id, which is random, and stays the same if the node gets another address.
    pub id: u64,
    pub export: RemoteExport,
    /// Whether the copy has every write that was acknowledged.
    pub is_current: bool,
    /// Where the copy may differ from the current ones, apart from the dirty regions.
    pub behind: Regions,
    /// The copy that leaves once this one is current.
    pub replaces: Option<u64>,
    /// Whether the copy is being made from nothing.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_new: bool,
    /// Whether a resync has given the copy another's bytes since a scrub last found all equal.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_derived: bool,
    /// The version of a record that the copy is known to have stored. A node with an older one has been rolled back.
    #[serde(default, skip_serializing_if = "is_default")]
    pub known_version: Version,
}

/// Why a set cannot be used.
#[derive(Debug, PartialEq, Eq)]
pub enum Unusable {
    NoRecord,
    /// This current copy is missing, and another is there.
    MayBeNewer(RemoteExport),
    /// All current copies are missing, and this is one.
    NoneCurrent(RemoteExport),
    /// The newest record, which calls this copy current, is older than one that the server has seen.
    RolledBack(RemoteExport),
}

impl Record {
    /// The record of a disk that a volume is about to take, and that is in none of its sets yet.
    pub fn reserving(volume: u64) -> Self {
        Self {
            volume,
            set: usize::from(u16::MAX),
            copy: 0,
            version: Version::default(),
            shape: None,
            outline: None,
            copies: Vec::new(),
            dirty: Regions::default(),
            unsynced: Regions::default(),
            disputed: Regions::default(),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        (FIRST_LINE.to_owned() + &serde_json::to_string(self).expect("it has no map")).into()
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, String> {
        let json = bytes.strip_prefix(FIRST_LINE.as_bytes());
        let json = json.ok_or("its mirror record is damaged, or from a later release")?;
        serde_json::from_slice(json)
            .map_err(|error| format!("its mirror record is damaged: {error}"))
    }

    /// Every export that it names.
    pub fn exports(&self) -> impl Iterator<Item = &RemoteExport> {
        let others = self.shape.iter().flat_map(|shape| &shape.members);
        let outlined = self.outline.iter().flat_map(Outline::exports);
        self.copies.iter().map(|copy| &copy.export).chain(others).chain(outlined)
    }

    /// The record to go on from, given those that were `found` on a set of `size` bytes, and the version that the server
    /// has `seen`. With `may_degrade`, missing copies are faulted.
    pub fn elect(
        found: &[&Self],
        size: u64,
        seen: Version,
        may_degrade: bool,
    ) -> Result<Self, Unusable> {
        let mut record =
            (*found.iter().max_by_key(|record| record.version).ok_or(Unusable::NoRecord)?).clone();
        let version_of = |copy: &CopyRecord| {
            found.iter().filter(|record| record.copy == copy.id).map(|record| record.version).max()
        };
        // A disk whose record has no version yet is a new one in that copy's place, whatever an older record says of the copy.
        let is_there = |copy: &CopyRecord| {
            version_of(copy).is_some_and(|version| {
                version != Version::default() && version >= copy.known_version
            })
        };
        for copy in &mut record.copies {
            if version_of(copy).is_some_and(|version| version < copy.known_version) {
                copy.behind = Regions::of(0..size);
            }
        }
        let is_rolled_back = record.version < seen;
        let has_current = record.copies.iter().any(|copy| copy.is_current && is_there(copy));
        for copy in record.copies.iter_mut().filter(|copy| copy.is_current && !is_there(copy)) {
            if !has_current {
                return Err(Unusable::NoneCurrent(copy.export.clone()));
            }
            if !may_degrade {
                return Err(Unusable::MayBeNewer(copy.export.clone()));
            }
            copy.is_current = false;
            record.version.overrides += 1;
        }
        if is_rolled_back {
            let mut current = record.copies.iter().filter(|copy| copy.is_current);
            if let Some(copy) = current.next().filter(|_| !may_degrade) {
                return Err(Unusable::RolledBack(copy.export.clone()));
            }
            record.version.overrides = record.version.overrides.max(seen.overrides + 1);
        }
        if found.iter().all(|earlier| earlier.version.overrides < record.version.overrides) {
            // Whatever a missing copy did alone, it may have shared with any other that is not current here.
            let others = record.copies.iter_mut().filter(|copy| !copy.is_current);
            for copy in others {
                copy.behind = Regions::of(0..size);
            }
            // The operator has chosen, which is the way to mount a volume whose own blocks are disputed.
            if record.copies.iter().filter(|copy| copy.is_current).count() == 1 {
                record.disputed = Regions::default();
            }
        }
        record.version =
            Version { attaches: record.version.attaches + 1, stores: 0, ..record.version };
        record.leave_stale_copies_behind();
        Ok(record)
    }

    /// The record to go on from with a disk that has lost its own, as the current copy at `place` in this record. That
    /// may have gone on alone, so all of the others is compared.
    pub fn adopt(mut self, place: usize, export: RemoteExport, size: u64, seen: Version) -> Self {
        for (index, copy) in self.copies.iter_mut().enumerate() {
            copy.is_current = index == place;
            copy.behind = if index == place { Regions::default() } else { Regions::of(0..size) };
            copy.known_version = Version::default();
        }
        self.copies[place].export = export;
        self.copy = self.copies[place].id;
        self.dirty = Regions::default();
        let Version { overrides, attaches, .. } = self.version.max(seen);
        self.version = Version { overrides: overrides + 1, attaches: attaches + 1, stores: 0 };
        self
    }

    /// Has one current copy go on alone, unless all are known to be equal. A read-only volume cannot make them so.
    pub fn keep_one_if_dirty(&mut self) {
        if !self.dirty.is_empty() {
            for copy in self.copies.iter_mut().filter(|copy| copy.is_current).skip(1) {
                copy.is_current = false;
            }
            self.leave_stale_copies_behind();
        }
    }

    /// Notes that the copies which are not current may lack any of the dirty regions. With only one that is, nothing
    /// else is left to settle there.
    fn leave_stale_copies_behind(&mut self) {
        for copy in self.copies.iter_mut().filter(|copy| !copy.is_current) {
            copy.behind.add_all(&self.dirty);
        }
        if self.copies.iter().filter(|copy| copy.is_current).count() == 1 {
            self.dirty = Regions::default();
        }
    }
}

/// The fields that later releases have added are left out while they say nothing. Earlier releases ignore them.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[cfg(test)]
mod tests {
    use super::*;

    const STORED: &str = concat!(
        "spiral-mirror 1\n",
        r#"{"volume":7,"set":0,"leg":1,"version":{"overrides":0,"attaches":2,"stores":9},"#,
        r#""shape":{"geometry":"0 1 0 0 4096","members":[]},"legs":["#,
        r#"{"id":1,"export":"a:10809/d","is_current":true,"behind":[],"replaces":null},"#,
        r#"{"id":2,"export":"b:10809/d","is_current":true,"behind":[],"replaces":null}],"#,
        r#""dirty":[[0,512]],"unsynced":[]}"#
    );

    fn elect(found: &[&Record], may_degrade: bool) -> Result<Record, Unusable> {
        Record::elect(found, 4096, Version::default(), may_degrade)
    }

    #[test]
    fn copies_that_are_all_older_than_the_server_has_seen_need_the_operators_word() {
        let first = Record::decode(STORED.as_bytes()).unwrap();
        let both = [&first, &Record { copy: 2, ..first.clone() }];
        assert!(Record::elect(&both, 4096, first.version, false).is_ok());
        let seen = Version { overrides: 3, ..first.version };
        let refusal = Unusable::RolledBack(first.copies[0].export.clone());
        assert_eq!(Record::elect(&both, 4096, seen, false), Err(refusal));
        assert!(Record::elect(&both, 4096, seen, true).unwrap().version > seen);
    }

    #[test]
    fn version_1_opens_and_is_written_back_unchanged() {
        assert_eq!(Record::decode(STORED.as_bytes()).unwrap().encode(), STORED.as_bytes());
        let later = STORED.replace("mirror 1", "mirror 2");
        assert!(Record::decode(later.as_bytes()).unwrap_err().contains("later release"));
    }

    #[test]
    fn a_copy_with_an_older_record_than_it_is_known_to_have_had_counts_as_missing() {
        let old = Record::decode(STORED.as_bytes()).unwrap();
        let mut new = Record { copy: 2, ..old.clone() };
        new.version.stores += 1;
        let is_current =
            |record: Record| Vec::from_iter(record.copies.iter().map(|copy| copy.is_current));
        assert_eq!(is_current(elect(&[&old, &new], false).unwrap()), [true, true]);

        new.copies[0].known_version = new.version;
        let first = old.copies[0].export.clone();
        assert_eq!(elect(&[&old, &new], false), Err(Unusable::MayBeNewer(first)));
        assert_eq!(elect(&[&old, &new], true).unwrap().copies[0].behind.bytes(), 4096);
    }

    #[test]
    fn a_missing_copy_is_passed_over_only_if_it_is_known_to_be_stale_or_the_operator_says_so() {
        let mut first = Record::decode(STORED.as_bytes()).unwrap();
        let second = Record { copy: 2, ..first.clone() };
        let [a, b] = [0, 1].map(|index| first.copies[index].export.clone());
        assert_eq!(elect(&[&first], false), Err(Unusable::MayBeNewer(b)));
        let forced = elect(&[&second], true).unwrap();
        assert_eq!((forced.copies[0].behind.bytes(), forced.copies[1].is_current), (4096, true));

        first.copies[1].is_current = false;
        first.version.stores += 1;
        assert!(elect(&[&first], false).is_ok() && forced.version > first.version);
        assert_eq!(elect(&[&second], false), Err(Unusable::MayBeNewer(a.clone())));
        let stale = Record { copy: 2, ..first };
        assert_eq!(elect(&[&stale], true), Err(Unusable::NoneCurrent(a)));
    }
}
