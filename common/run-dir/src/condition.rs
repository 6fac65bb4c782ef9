//! How attach tells the other daemons what it knows of its volume, so that they need not touch one that may hang.
//!
//! Two files lie beside its [record](crate::attached). One is a report, which is renewed every moment. The other has
//! two numbers, which are written before the kernel hears of the failure that they count. A third, which is empty,
//! appears when the volume is to be unmounted.

use std::collections::BTreeMap;
use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use serde::{Deserialize, Serialize};
use spiral_sys::dir::create_public_dir;
use spiral_sys::lock;

use crate::attached::record_path;

pub const REPORT_INTERVAL: Duration = Duration::from_millis(500);
/// A report that is older means that attach is frozen.
const STALE_AFTER: Duration = Duration::from_secs(5);
/// A node's restart, or one slow flush, takes less.
const SILENT_AFTER: Duration = Duration::from_secs(3);
/// How long an I/O error counts as a problem.
const ERROR_MEMORY: Duration = Duration::from_secs(300);
const FULL_BELOW_BYTES: u64 = 1 << 20;
/// A volume with less than this share free is nearly full.
const NEARLY_FULL_PERCENT: u64 = 10;
/// How many damaged files a warning names. The status lists more.
const NAMED_FILES: usize = 10;
const LEAVING: &str = "leaving";

/// What a later release adds is ignored, and what an earlier one lacks has its default.
#[derive(Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Condition {
    /// What has happened to the file system, if it no longer works as it was mounted.
    pub fault: Option<String>,
    /// What a program without privileges can still write. `None` on a volume that is meant to be read-only.
    pub free_bytes: Option<u64>,
    pub size_bytes: u64,
    pub members: Vec<MemberCondition>,
    pub comparison: Comparison,
    pub scrubs: ScrubTimes,
    /// The first of the files with a block of which no good copy is left.
    pub damaged_files: Vec<String>,
    /// Whether the report is so old that attach must be frozen.
    #[serde(skip)]
    pub is_stale: bool,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct MemberCondition {
    pub export: String,
    pub size_bytes: u64,
    /// For how long its node has been away, or has left all requests unanswered.
    pub silence: Duration,
    /// Why the latest try to reconnect failed.
    pub trouble: Option<String>,
    /// The latest request that its node failed, and how long ago.
    pub error: Option<(String, Duration)>,
    /// The number of its mirror set. An older attach gives none, since each of its members is one.
    pub set: Option<usize>,
    pub state: MemberState,
    /// What must be compared with another copy before it is current, and how much that was at the most.
    pub behind_bytes: u64,
    pub most_behind_bytes: u64,
    /// Whether another copy leaves when this one is current.
    pub is_replacement: bool,
    /// Whether its disk has lately kept the other copies waiting.
    pub is_slow: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum MemberState {
    /// It has every write.
    #[default]
    Current,
    /// It gets the new writes, and is catching up with the old ones.
    Rebuilding,
    /// The volume goes on without it.
    #[serde(other)]
    Away,
}

/// How far the volume's copies are known to be equal.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct Comparison {
    /// What was being written when the server crashed, and has yet to be made equal. Any copy may be lost meanwhile.
    pub unresolved_bytes: u64,
    /// New space that has yet to be made equal. What is written there is on all copies.
    pub new_bytes: u64,
    /// What a scrub that is under way has left.
    pub scrub_left_bytes: u64,
    /// Where the copies are known to differ, or none can be read.
    pub damaged_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct ScrubTimes {
    /// The last that this server has taken to its end.
    pub last_scrub: Option<LastScrub>,
    /// When the next is or was due, in seconds since 1970. `None` if there is no schedule.
    pub next_scrub: Option<u64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct LastScrub {
    /// In seconds since 1970.
    pub ended: u64,
    pub repaired_bytes: u64,
    pub damaged_bytes: u64,
}

/// What the volume has lost since it was attached.
#[derive(Clone, Copy, Debug, Default, Hash)]
pub struct Losses {
    pub failed_writes: u64,
    /// Attach has given up, and fails every request.
    pub has_failed: bool,
}

/// Attach's end. Dropping it removes the files.
pub struct Reporter {
    record: PathBuf,
    losses_file: File,
    losses: Mutex<Losses>,
}

impl Condition {
    /// `None` if the device's attach, if there is one, is of an older release.
    pub fn read(run_dir: &Path, device_number: u64) -> Option<Self> {
        let file =
            File::open(record_path(run_dir, device_number).with_extension("condition")).ok()?;
        let is_stale =
            file.metadata().ok()?.modified().ok()?.elapsed().is_ok_and(|age| age > STALE_AFTER);
        Some(Self { is_stale, ..toml::from_str(&io::read_to_string(file).ok()?).ok()? })
    }

    /// Whether I/O on the volume can be expected to end soon.
    pub fn is_answering(&self) -> bool {
        let answers = |member| self.is_covered(member) || member.silence < SILENT_AFTER;
        !self.is_stale && self.members.iter().all(answers)
    }

    /// What leaves the volume working, but less safe. Each is the rest of a sentence that begins with the volume.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for member in self.members.iter().filter(|member| self.is_covered(member)) {
            let export = &member.export;
            if member.is_missing() {
                let why = member.trouble.as_ref().map_or(String::new(), |why| format!(": {why}"));
                warnings.push(format!("is degraded, since {export} is away{why}"));
            } else if member.state == MemberState::Rebuilding {
                warnings.push(format!(
                    "is degraded while {export} is rebuilt; {}% is done",
                    member.percent_done()
                ));
            } else if member.is_slow {
                warnings.push(format!(
                    "is held up by {export}, whose disk takes seconds for a request"
                ));
            }
            warnings.extend(member.recent_error());
        }
        warnings.extend(self.uneven_sets());
        let nearly_full = FULL_BELOW_BYTES..self.size_bytes / 100 * NEARLY_FULL_PERCENT;
        if let Some(free) = self.free_bytes.filter(|free| nearly_full.contains(free)) {
            warnings.push(format!(
                "is nearly full, with {} MiB free; remove files, or use `spiral volume grow`",
                free >> 20
            ));
        }
        if !self.damaged_files.is_empty() {
            let names: Vec<_> = self
                .damaged_files
                .iter()
                .take(NAMED_FILES)
                .map(|name| format!("{name:?}"))
                .collect();
            let more = if self.damaged_files.len() > NAMED_FILES { " and more" } else { "" };
            warnings.push(format!(
                "has no good copy of a part of {}{more}; restore or delete them, or see `spiral volume accept`",
                names.join(", ")
            ));
        } else if let bytes @ 1.. = self.comparison.damaged_bytes {
            warnings.push(format!("has {bytes} bytes that differ between its copies, or that none can read; see `spiral volume scrub`"));
        }
        warnings
    }

    /// A warning for each mirror set that has fewer copies than another.
    fn uneven_sets(&self) -> Vec<String> {
        let mut copies = BTreeMap::<usize, usize>::new();
        for member in self.members.iter().filter(|member| !member.is_replacement) {
            *copies.entry(member.set.unwrap_or(usize::MAX)).or_default() += 1;
        }
        let most = copies.values().copied().max().unwrap_or(0);
        let fewer = copies.into_iter().filter(|(_, count)| *count < most);
        let describe = |(set, count)| {
            format!(
                "has only {count} of {most} copies in mirror set {set}; see `spiral volume add-copy`"
            )
        };
        fewer.map(describe).collect()
    }

    /// Whether another copy that answers has all that this member has.
    fn is_covered(&self, member: &MemberCondition) -> bool {
        self.members.iter().any(|other| {
            other.export != member.export
                && other.set.is_some()
                && other.set == member.set
                && other.state == MemberState::Current
                && other.silence < SILENT_AFTER
        })
    }

    /// Each is the rest of a sentence that begins with the volume.
    pub fn problems(&self) -> Vec<String> {
        if self.is_stale {
            return vec!["has an attach that does not answer".into()];
        }
        let mut problems = Vec::from_iter(self.fault.clone());
        if self.free_bytes.is_some_and(|free| free < FULL_BELOW_BYTES) {
            problems.push("is full".into());
        }
        for member in self.members.iter().filter(|member| !self.is_covered(member)) {
            let MemberCondition { export, silence, trouble, .. } = member;
            if *silence >= SILENT_AFTER {
                let why = trouble.as_ref().map_or(String::new(), |trouble| format!(": {trouble}"));
                problems.push(format!(
                    "has had no answer from {export} for {} s{why}",
                    silence.as_secs()
                ));
            }
            problems.extend(member.recent_error());
        }
        problems
    }
}

impl MemberCondition {
    /// Whether its node is out of reach, or silent.
    pub fn is_missing(&self) -> bool {
        self.state == MemberState::Away
            || self.silence >= SILENT_AFTER
            || self.state == MemberState::Current && self.trouble.is_some()
    }

    /// How far its rebuild has come.
    pub fn percent_done(&self) -> u64 {
        let left = u128::from(self.behind_bytes) * 100;
        let left = left.div_ceil(self.most_behind_bytes.max(self.behind_bytes).max(1).into());
        100 - u64::try_from(left).unwrap_or(100)
    }

    /// Whether its disk has failed a request in the last few minutes.
    pub fn has_recent_error(&self) -> bool {
        self.recent_error().is_some()
    }

    fn recent_error(&self) -> Option<String> {
        let (error, age) = self.error.as_ref().filter(|(_, age)| *age < ERROR_MEMORY)?;
        Some(format!("had an I/O error on {} {} s ago: {error}", self.export, age.as_secs()))
    }
}

impl Losses {
    pub fn read(run_dir: &Path, device_number: u64) -> Self {
        let mut words = [[0; 8]; 2];
        let path = record_path(run_dir, device_number).with_extension("losses");
        // Without the file, nothing is known to be lost.
        drop(File::open(path).and_then(|file| file.read_exact_at(words.as_flattened_mut(), 0)));
        let [failed_writes, has_failed] = words.map(u64::from_ne_bytes);
        Self { failed_writes, has_failed: has_failed != 0 }
    }
}

/// The time in seconds since 1970.
pub fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}

/// Whether the device's attach waits to unmount it.
pub fn is_leaving(run_dir: &Path, device_number: u64) -> bool {
    record_path(run_dir, device_number).with_extension(LEAVING).exists()
}

impl Reporter {
    /// Make it before the record is published.
    pub fn create(run_dir: &Path, device_number: u64) -> io::Result<Self> {
        let record = record_path(run_dir, device_number);
        create_public_dir(&record.with_file_name(""))?;
        // An attach that was killed may have left it.
        drop(fs::remove_file(record.with_extension(LEAVING)));
        let losses_file = create_public_file(&record.with_extension("losses"))?;
        let reporter = Self { record, losses_file, losses: Mutex::default() };
        // From here on the file has its page, so a full run directory cannot fail a later write.
        reporter.lose(|_| {})?;
        reporter.report(&Condition::default()).map(|()| reporter)
    }

    pub fn report(&self, condition: &Condition) -> io::Result<()> {
        let text = toml::to_string(condition).map_err(io::Error::other)?;
        let draft = self.record.with_extension("condition.new");
        create_public_file(&draft)?.write_all(text.as_bytes())?;
        fs::rename(draft, self.record.with_extension("condition"))
    }

    /// Asks the file server to close the files that it keeps open for its clients.
    pub fn announce_leaving(&self) -> io::Result<()> {
        create_public_file(&self.record.with_extension(LEAVING)).map(drop)
    }

    pub fn lose(&self, change: impl FnOnce(&mut Losses)) -> io::Result<()> {
        let mut losses = lock(&self.losses);
        change(&mut losses);
        let words = [losses.failed_writes, losses.has_failed.into()].map(u64::to_ne_bytes);
        self.losses_file.write_all_at(words.as_flattened(), 0)
    }
}

impl Drop for Reporter {
    fn drop(&mut self) {
        for extension in ["condition", "losses", LEAVING] {
            drop(fs::remove_file(self.record.with_extension(extension)));
        }
    }
}

fn create_public_file(path: &Path) -> io::Result<File> {
    let file = File::create(path)?;
    file.set_permissions(Permissions::from_mode(0o644)).map(|()| file)
}
