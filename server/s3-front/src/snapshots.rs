//! The sorted names of directories. Those of large ones are kept, so that a listing reads each once and not for every page.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::SystemTime;

use rustix::fs::FileType;
use spiral_http_core::allowance::{Allowance, Share};
use spiral_http_core::directory::Directory;
use spiral_http_core::response::{Failure, Status};
use spiral_sys::lock;
use spiral_sys::stamp::Stamp;

/// The most names in one directory, and in all that are kept, being read or in use. Each takes some 50 bytes more than
/// its length.
const MAX_NAMES: usize = 5_000_000;
/// A smaller directory costs no more to read than a page does to fill.
const MIN_KEPT_NAMES: usize = 2000;
/// A directory of this size may have that many.
const LARGE_DIRECTORY_BYTES: u64 = 32 << 10;

static ALLOWANCE: Allowance = Allowance::new(MAX_NAMES);
/// The one that was used last is at the back.
static KEPT: Mutex<VecDeque<Snapshot>> = Mutex::new(VecDeque::new());
/// The large directories that some thread has its turn with.
static TURNS: Mutex<Vec<Inode>> = Mutex::new(Vec::new());
static TURN_ENDED: Condvar = Condvar::new();

type Inode = (u64, u64);

pub struct Names {
    /// In the order of their keys, so a directory's has a slash after it. One that may be either is there in both forms.
    pub sorted: Vec<Box<[u8]>>,
    _share: Share,
}

struct Snapshot {
    stamp: Stamp,
    /// Whether any change since it was taken has given another stamp.
    was_settled: bool,
    taken: SystemTime,
    names: Arc<Names>,
}

/// One thread's turn to read a large directory. All who wait meanwhile can then share the next snapshot.
struct Turn(Inode);

/// The names as they were at some time since `began`. A listing need not show what was added after its start.
pub fn names(directory: &Directory<'_>, began: SystemTime) -> Result<Arc<Names>, Failure> {
    let before = Stamp::of(&directory.metadata()?);
    if let Some(names) = find(before, began) {
        return Ok(names);
    }
    let _turn = (before.size >= LARGE_DIRECTORY_BYTES).then(|| Turn::take(before.inode));
    let taken = SystemTime::now();
    let stamp = Stamp::of(&directory.metadata()?);
    let was_settled = stamp.is_settled();
    if let Some(names) = find(stamp, began) {
        return Ok(names);
    }
    forget(|kept| kept.iter().position(|snapshot| snapshot.stamp.inode == stamp.inode));
    let names = Arc::new(read(directory)?);
    if names.sorted.len() >= MIN_KEPT_NAMES {
        lock(&KEPT).push_back(Snapshot { stamp, was_settled, taken, names: names.clone() });
    }
    Ok(names)
}

fn find(stamp: Stamp, began: SystemTime) -> Option<Arc<Names>> {
    let now = SystemTime::now();
    let is_good = |snapshot: &Snapshot| {
        let is_unchanged = snapshot.stamp == stamp && snapshot.was_settled;
        snapshot.stamp.inode == stamp.inode
            && (is_unchanged || (began..=now).contains(&snapshot.taken))
    };
    let mut kept = lock(&KEPT);
    let snapshot = kept.iter().position(is_good).and_then(|at| kept.remove(at))?;
    let names = snapshot.names.clone();
    kept.push_back(snapshot);
    Some(names)
}

/// Stops keeping the snapshot that is chosen, and returns whether there was one. It is freed outside the lock.
fn forget(choose: impl FnOnce(&VecDeque<Snapshot>) -> Option<usize>) -> bool {
    let mut kept = lock(&KEPT);
    let forgotten = choose(&kept).and_then(|at| kept.remove(at));
    drop(kept);
    forgotten.is_some()
}

fn read(directory: &Directory<'_>) -> Result<Names, Failure> {
    let mut share = ALLOWANCE.empty_share();
    let make_room = |count| {
        while !share.grow(count) {
            if !forget(|_| Some(0)) {
                return false;
            }
        }
        true
    };
    let found = match directory.names(MAX_NAMES, make_room) {
        Err((Status::FORBIDDEN, _)) => Vec::new(),
        found => found?.ok_or((
            Status::FORBIDDEN,
            "A directory has over 5,000,000 entries, which is too many to list.",
        ))?,
    };
    let mut sorted: Vec<Box<[u8]>> = Vec::with_capacity(found.len());
    for (name, kind) in found {
        let is_open = matches!(kind, FileType::Symlink | FileType::Unknown);
        if is_open || kind == FileType::Directory {
            sorted.push([&name[..], b"/"].concat().into());
        }
        if is_open || kind == FileType::RegularFile {
            sorted.push(name.into());
        }
    }
    sorted.sort_unstable();
    Ok(Names { sorted, _share: share })
}

impl Turn {
    fn take(inode: Inode) -> Self {
        let turns = TURN_ENDED.wait_while(lock(&TURNS), |turns| turns.contains(&inode));
        turns.unwrap_or_else(PoisonError::into_inner).push(inode);
        Self(inode)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        lock(&TURNS).retain(|inode| *inode != self.0);
        TURN_ENDED.notify_all();
    }
}
