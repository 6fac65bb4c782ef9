//! The sorted names of directories. Those of large ones are kept, so that a listing reads each once and not for every page.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use rustix::fs::FileType;
use spiral_http_core::directory::Directory;
use spiral_http_core::response::{Failure, Status};
use spiral_sys::lock;
use spiral_sys::stamp::Stamp;

/// The most names in one directory, and in all that are kept. Each takes some 50 bytes more than its length.
const MAX_NAMES: usize = 5_000_000;
/// A smaller directory costs no more to read than a page does to fill.
const MIN_KEPT_NAMES: usize = 2000;

/// In the order of their keys, so a directory's has a slash after it. One that may be either is there in both forms.
pub type Names = Arc<[Box<[u8]>]>;

struct Snapshot {
    stamp: Stamp,
    /// Whether any change since it was taken has given another stamp.
    was_settled: bool,
    taken: SystemTime,
    names: Names,
}

/// The one that was used last is at the back.
static KEPT: Mutex<VecDeque<Snapshot>> = Mutex::new(VecDeque::new());

/// The names as they were at some time since `began`. A listing need not show what was added after its start.
pub fn names(directory: &Directory<'_>, began: SystemTime) -> Result<Names, Failure> {
    let taken = SystemTime::now();
    let stamp = Stamp::of(&directory.metadata()?);
    let was_settled = stamp.is_settled();
    {
        let mut kept = lock(&KEPT);
        let is_good = |snapshot: &Snapshot| {
            let is_unchanged = snapshot.stamp == stamp && snapshot.was_settled;
            snapshot.stamp.inode == stamp.inode
                && (is_unchanged || (began..=taken).contains(&snapshot.taken))
        };
        if let Some(snapshot) = kept.iter().position(is_good).and_then(|at| kept.remove(at)) {
            let names = snapshot.names.clone();
            kept.push_back(snapshot);
            return Ok(names);
        }
    }
    let names = read(directory)?;
    if names.len() >= MIN_KEPT_NAMES {
        let mut kept = lock(&KEPT);
        kept.retain(|snapshot| snapshot.stamp.inode != stamp.inode);
        let mut count = names.len() + kept.iter().map(|old| old.names.len()).sum::<usize>();
        while let Some(oldest) = kept.pop_front_if(|_| count > MAX_NAMES) {
            count -= oldest.names.len();
        }
        kept.push_back(Snapshot { stamp, was_settled, taken, names: names.clone() });
    }
    Ok(names)
}

fn read(directory: &Directory<'_>) -> Result<Names, Failure> {
    let found = match directory.names(MAX_NAMES) {
        // Such as lost+found.
        Err((Status::FORBIDDEN, _)) => Vec::new(),
        found => found?.ok_or((
            Status::FORBIDDEN,
            "A directory has over 5,000,000 entries, which is too many to list.",
        ))?,
    };
    let mut names: Vec<Box<[u8]>> = Vec::with_capacity(found.len());
    for (name, kind) in found {
        let is_open = matches!(kind, FileType::Symlink | FileType::Unknown);
        if is_open || kind == FileType::Directory {
            names.push([&name[..], b"/"].concat().into());
        }
        if is_open || kind == FileType::RegularFile {
            names.push(name.into());
        }
    }
    names.sort_unstable();
    Ok(names.into())
}
