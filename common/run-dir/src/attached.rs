//! How attach tells the redirector which nodes lie under a block device.
//!
//! The record is a file in the run directory, named for the device number. Attach keeps it locked, so
//! a record that outlives its attach is ignored, also when another device has taken the number.

use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};

use nbd_proto::geometry::{Geometry, MAX_VOLUME_BYTES};
use nbd_proto::layout::Layout;
use spiral_config::NodeAddress;
use spiral_offsets::VolumeOffset;
use spiral_sys::dir::create_public_dir;
use spiral_sys::held_file;

/// The second is for an attach that gathers writes, the third for a volume that has had copies or has grown, and the fourth
/// for one that withholds ranges. A redirector that would not take care of those must not read them.
const FIRST_LINES: [&str; 4] =
    ["spiral-volume 1", "spiral-volume 2", "spiral-volume 3", "spiral-volume 4"];

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attached {
    /// The device's name without `/dev/`.
    pub device: String,
    pub geometry: Geometry,
    /// The copies of each mirror set.
    pub sets: Vec<Vec<AttachedCopy>>,
    /// For each mirror set, the ranges of its disks where current copies may differ, in order. Those must not be pinned.
    pub withheld: Vec<Vec<Range<u64>>>,
    /// It moves on whenever a copy ceases or begins to be current, before any write that depends on that is
    /// acknowledged. It is 0 for a volume that has never had copies and has never grown.
    pub generation: u64,
    /// Whether it keeps a [`BatchProgress`](crate::progress::BatchProgress).
    pub gathers: bool,
}

/// One copy of a mirror set.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct AttachedCopy {
    pub node: NodeAddress,
    /// The token of its claim, which is of no use without the server's credentials.
    pub token: u128,
    /// Whether it has every write that was acknowledged.
    pub is_current: bool,
}

/// A record in place. Dropping it takes the record away.
pub struct Published {
    path: PathBuf,
    _locked: File,
}

impl Attached {
    pub fn publish(&self, run_dir: &Path, device_number: u64) -> io::Result<Published> {
        create_public_dir(&run_dir.join("volumes"))?;
        let path = record_path(run_dir, device_number);
        Ok(Published { _locked: self.write(&path)?, path })
    }

    /// The record of a living attach for this device, if there is one that this release can read.
    pub fn find(run_dir: &Path, device_number: u64) -> Option<Self> {
        let (file, true) = open_record(run_dir, device_number)? else { return None };
        Self::parse(&io::read_to_string(file).ok()?)
    }

    /// Whether the device was attached by a process that died without detaching it.
    pub fn is_abandoned(run_dir: &Path, device_number: u64) -> bool {
        open_record(run_dir, device_number).is_some_and(|(_, is_locked)| !is_locked)
    }

    pub fn copies(&self) -> impl Iterator<Item = &AttachedCopy> {
        self.sets.iter().flatten()
    }

    pub fn is_mirrored(&self) -> bool {
        self.sets.iter().any(|set| set.len() > 1)
    }

    /// Whether any of a range of the volume is withheld.
    pub fn withholds(&self, offset: VolumeOffset, len: u32) -> bool {
        self.geometry.chunks(offset, len).any(|chunk| {
            let ranges = &self.withheld[chunk.member];
            let first = ranges.partition_point(|range| range.end <= chunk.offset);
            ranges.get(first).is_some_and(|range| range.start < chunk.offset + u64::from(chunk.len))
        })
    }

    /// Returns the file, locked.
    fn write(&self, path: &Path) -> io::Result<File> {
        held_file::write(path, (self.lines().join("\n") + "\n").as_bytes())
    }

    fn lines(&self) -> Vec<String> {
        let Self { device, geometry, sets, withheld, generation, gathers } = self;
        if let (0, Some(layout)) = (generation, geometry.only_layout()) {
            let stripe = layout.stripe().unwrap_or(0);
            let head = [FIRST_LINES[usize::from(*gathers)].into(), format!("{device} {stripe}")];
            let members = self.copies().map(|only| format!("{} {}", only.node, only.token));
            return head.into_iter().chain(members).collect();
        }
        let withholds = withheld.iter().any(|ranges| !ranges.is_empty());
        let head = [
            FIRST_LINES[if withholds { 3 } else { 2 }].into(),
            format!("{device} {generation} {gathers}"),
            geometry.to_string(),
        ];
        let describe = |AttachedCopy { node, token, is_current }: &AttachedCopy| {
            format!("{node} {token} {is_current}")
        };
        let sets = sets.iter().map(|set| set.iter().map(describe).collect::<Vec<_>>().join("; "));
        let spell = |range: &Range<u64>| format!("{}-{}", range.start, range.end);
        let withheld =
            withheld.iter().map(|ranges| ranges.iter().map(spell).collect::<Vec<_>>().join(" "));
        let withheld = withholds.then(|| withheld.collect::<Vec<_>>().join("; "));
        head.into_iter().chain(withheld).chain(sets).collect()
    }

    fn parse(text: &str) -> Option<Self> {
        let mut lines = text.lines();
        let first = lines.next()?;
        let version = FIRST_LINES.iter().position(|known| *known == first)? + 1;
        let mut words = lines.next()?.split(' ');
        let device = words.next()?.to_owned();
        let number: u64 = words.next()?.parse().ok()?;
        let geometry =
            if version >= 3 { Some(lines.next()?.parse::<Geometry>().ok()?) } else { None };
        let withheld = if version >= 4 { Some(parse_withheld(lines.next()?)?) } else { None };
        let set =
            |line: &str| line.split("; ").map(AttachedCopy::parse).collect::<Option<Vec<_>>>();
        let sets: Vec<_> = lines.map(set).collect::<Option<_>>()?;
        let withheld = withheld.unwrap_or_else(|| vec![Vec::new(); sets.len()]);
        if let Some(geometry) = geometry {
            let gathers = words.next()?.parse().ok()?;
            let is_whole = geometry.sets() == sets.len() && withheld.len() == sets.len();
            return is_whole.then_some(Self {
                device,
                geometry,
                sets,
                withheld,
                generation: number,
                gathers,
            });
        }
        let layout = match number {
            0 if sets.len() == 1 => Layout::PLAIN,
            stripe => Layout::striped(sets.len(), stripe).ok()?,
        };
        let geometry = Geometry::new(layout, MAX_VOLUME_BYTES);
        Some(Self { device, geometry, sets, withheld, generation: 0, gathers: version == 2 })
    }
}

impl AttachedCopy {
    fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        Some(Self {
            node: words.next()?.parse().ok()?,
            token: words.next()?.parse().ok()?,
            is_current: words.next().map_or(Ok(true), str::parse).ok()?,
        })
    }
}

impl Published {
    /// A reader sees the old record or the new one.
    pub fn replace(&mut self, attached: &Attached) -> io::Result<()> {
        self._locked = attached.write(&self.path)?;
        Ok(())
    }
}

impl Drop for Published {
    fn drop(&mut self) {
        // Left behind, it is ignored for being unlocked.
        drop(fs::remove_file(&self.path));
    }
}

fn parse_withheld(line: &str) -> Option<Vec<Vec<Range<u64>>>> {
    let range = |word: &str| {
        let (start, end) = word.split_once('-')?;
        Some(start.parse().ok()?..end.parse().ok()?)
    };
    line.split(';').map(|set| set.split_whitespace().map(range).collect()).collect()
}

fn open_record(run_dir: &Path, device_number: u64) -> Option<(File, bool)> {
    held_file::open(&record_path(run_dir, device_number))
}

/// The socket on which a volume's attach takes the commands of `spiral volume`.
pub fn command_socket(run_dir: &Path, device_number: u64) -> PathBuf {
    record_path(run_dir, device_number).with_extension("sock")
}

pub(crate) fn record_path(run_dir: &Path, device_number: u64) -> PathBuf {
    run_dir.join(format!(
        "volumes/{}:{}",
        rustix::fs::major(device_number),
        rustix::fs::minor(device_number)
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_counts_only_while_its_attach_lives() {
        let dir = tempfile::tempdir().unwrap();
        let copy = |node: &str, token| AttachedCopy {
            node: node.parse().unwrap(),
            token,
            is_current: true,
        };
        let mut record = Attached {
            device: "loop3".into(),
            geometry: Geometry::new(Layout::striped(2, 1 << 20).unwrap(), MAX_VOLUME_BYTES),
            sets: vec![vec![copy("[fd00::1]:7", u128::MAX)], vec![copy("b", 2)]],
            withheld: vec![Vec::new(); 2],
            generation: 0,
            gathers: true,
        };
        let mut published = record.publish(dir.path(), 0x703).unwrap();
        assert_eq!(Attached::find(dir.path(), 0x703), Some(record.clone()));
        assert!(
            fs::read_to_string(&published.path)
                .unwrap()
                .starts_with("spiral-volume 2\nloop3 1048576\n")
        );
        record.sets[1].push(AttachedCopy { is_current: false, ..copy("c", 3) });
        record.generation = 1;
        published.replace(&record).unwrap();
        assert_eq!(Attached::find(dir.path(), 0x703), Some(record.clone()));
        assert!(fs::read_to_string(&published.path).unwrap().starts_with("spiral-volume 3\n"));

        // The second stripe of the volume begins at 1 MiB of the second set's disks.
        record.withheld[1] = vec![0..512, (1 << 20) + 10..(1 << 20) + 20];
        published.replace(&record).unwrap();
        let withholds = |skip: u64, len| record.withholds(VolumeOffset((1 << 20) + skip), len);
        assert!(withholds(0, 11) && withholds(19, 1) && !withholds(0, 10) && !withholds(20, 9));
        assert_eq!(Attached::find(dir.path(), 0x703), Some(record));
        assert_eq!(Attached::find(dir.path(), 0x704), None);

        let text = fs::read(&published.path).unwrap();
        drop(published);
        fs::write(dir.path().join("volumes/7:3"), text).unwrap();
        assert_eq!(Attached::find(dir.path(), 0x703), None);
    }
}
