//! Proves that a path still leads to the same disk, before anything is replayed onto it, read or written.
//!
//! The disk's [id](nbd_proto::identity) is kept in the state directory from its first attach on. A write that changes the
//! id adds the new one first, so that either is accepted after a crash. This is a stored format: one line of
//! `spiral-disk 1`, and then each id in hexadecimal, or `none`.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, MutexGuard};

use nbd_proto::identity::{HEAD_BYTES, locate};
use spiral_sys::{lock, stable_file};

use crate::blocking::block_on;
use crate::disk_file::DiskFile;

type Disk = nad_core::CheckedDisk<DiskFile>;
use nad_core::index;

const PREFIX: &str = "spiral-disk 1 ";
const NO_ID: &str = "none";
/// Formatting takes a disk through a few.
const MAX_IDS: usize = 16;

pub struct Identity {
    path: PathBuf,
    /// The list is empty until the disk is first attached. It is held during any write to the disk's head.
    ids: Mutex<Vec<String>>,
    pub arrival: Arrival,
    /// While this is set, the last disk's id stays on record, so that it can come back.
    is_deferred: AtomicBool,
}

/// How a disk relates to the one that was last attached under its name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    Same,
    /// It is blank, and that one was not.
    Blank,
    /// None is on record.
    First,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "it is another disk than before (id {found}, not {known}). Name disks by /dev/disk/by-id. If this one is meant \
         to take the other's place, remove {file}"
    )]
    AnotherDisk { found: String, known: String, file: PathBuf },
    #[error("{0} is damaged or from a later release")]
    Unreadable(PathBuf),
    #[error(transparent)]
    Io(#[from] io::Error),
}

impl Identity {
    /// A blank disk may replace one that was not `in_use`, since it holds nothing to destroy or to be mistaken.
    pub fn check(state_dir: &Path, name: &str, disk: &Disk, in_use: bool) -> Result<Self, Error> {
        let path = record_path(state_dir, name);
        let mut ids: Vec<String> = match std::fs::read_to_string(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            text => {
                let text = text?;
                let list = text.strip_prefix(PREFIX).ok_or(Error::Unreadable(path.clone()))?;
                list.split_whitespace().map(str::to_owned).collect()
            }
        };
        let mut arrival = if ids.is_empty() { Arrival::First } else { Arrival::Same };
        if !ids.is_empty() {
            let head = read_head(disk)?;
            let found = id_in(&head);
            if !in_use && head.iter().all(|byte| *byte == 0) {
                if ids != [NO_ID] {
                    arrival = Arrival::Blank;
                }
                ids.push(found);
            } else if !ids.contains(&found) {
                return Err(Error::AnotherDisk { found, known: ids.join(" or "), file: path });
            }
        }
        Ok(Self { path, ids: ids.into(), arrival, is_deferred: AtomicBool::new(false) })
    }

    /// Whether a disk has ever been in use under this name.
    pub fn is_on_record(state_dir: &Path, name: &str) -> bool {
        record_path(state_dir, name).exists()
    }

    /// Sets whether [`Self::learn`] is put off, and returns whether it was.
    pub fn defer(&self, is_deferred: bool) -> bool {
        self.is_deferred.swap(is_deferred, SeqCst)
    }

    /// From here on the disk must have the id that it has now.
    pub fn learn(&self, disk: &Disk) -> io::Result<()> {
        let mut ids = lock(&self.ids);
        if ids.len() == 1 || self.is_deferred.load(SeqCst) {
            return Ok(());
        }
        // Until then, a crash could bring an earlier id back.
        block_on(disk.flush())?;
        self.store(&mut ids, vec![id_in(&read_head(disk)?)])
    }

    /// Forgets the ids that the disk had before a change.
    pub fn settle(&self, disk: &Disk) -> io::Result<()> {
        if lock(&self.ids).len() > 1 { self.learn(disk) } else { Ok(()) }
    }

    /// Call it before a change, with its `data` unless it zeros or trims. Keep the result until the change is made.
    pub fn prepare(
        &self,
        disk: &Disk,
        range: &Range<u64>,
        data: Option<&[u8]>,
    ) -> io::Result<Option<MutexGuard<'_, Vec<String>>>> {
        if !Self::is_touched_by(range) {
            return Ok(None);
        }
        let mut ids = lock(&self.ids);
        if !ids.is_empty() {
            // A sector that cannot be read may be the very one that this write repairs.
            let mut head = read_head(disk).unwrap_or_else(|_| vec![0; HEAD_BYTES]);
            let changed = head.iter_mut().take(index(range.end)).skip(index(range.start));
            changed.enumerate().for_each(|(at, byte)| *byte = data.map_or(0, |data| data[at]));
            let id = id_in(&head);
            if !ids.contains(&id) {
                let kept = &ids[ids.len().saturating_sub(MAX_IDS - 1)..];
                let more = [kept, &[id]].concat();
                self.store(&mut ids, more)?;
            }
        }
        Ok(Some(ids))
    }

    pub fn is_touched_by(range: &Range<u64>) -> bool {
        range.start < HEAD_BYTES as u64
    }

    fn store(&self, ids: &mut Vec<String>, new: Vec<String>) -> io::Result<()> {
        let line = format!("{PREFIX}{}\n", new.join(" "));
        stable_file::replace(&self.path, line.as_bytes()).map(|()| *ids = new)
    }
}

fn record_path(state_dir: &Path, name: &str) -> PathBuf {
    state_dir.join(format!("{name}.disk"))
}

fn read_head(disk: &Disk) -> io::Result<Vec<u8>> {
    let mut head = vec![0; index(disk.size().min(HEAD_BYTES as u64))];
    block_on(disk.read(&mut head, 0)).map(|()| head)
}

fn id_in(head: &[u8]) -> String {
    let in_hex =
        |place: Range<usize>| head[place].iter().map(|byte| format!("{byte:02x}")).collect();
    locate(head).map_or(NO_ID.into(), in_hex)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn xfs(uuid: u8) -> Vec<u8> {
        [&b"XFSB"[..], &[0; 28], &[uuid; 16]].concat()
    }

    #[test]
    fn version_1_follows_the_agents_own_writes_and_no_others() {
        let dir = tempfile::tempdir().unwrap();
        let image = dir.path().join("image");
        std::fs::write(&image, [0; 4096]).unwrap();
        let disk = Disk::new(DiskFile::open(&image, false).unwrap());
        let check = |in_use| Identity::check(dir.path(), "d", &disk, in_use);
        let stored = || std::fs::read_to_string(dir.path().join("d.disk")).unwrap();
        let identity = check(false).unwrap();
        identity.learn(&disk).unwrap();

        // A crash may come before or after the write.
        drop(identity.prepare(&disk, &(0..48), Some(&xfs(0xab))).unwrap());
        assert_eq!(stored(), format!("spiral-disk 1 none {}\n", "ab".repeat(16)));
        check(true).unwrap();
        block_on(disk.write(&xfs(0xab), 0)).unwrap();
        check(true).unwrap().settle(&disk).unwrap();
        assert_eq!(stored(), format!("spiral-disk 1 {}\n", "ab".repeat(16)));

        block_on(disk.write(&xfs(0xcd), 0)).unwrap();
        assert!(matches!(check(false), Err(Error::AnotherDisk { .. })));
        block_on(disk.write(&[0; 48], 0)).unwrap();
        assert!(matches!(check(true), Err(Error::AnotherDisk { .. })));
        check(false).unwrap();
    }
}
