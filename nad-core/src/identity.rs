//! Proves that a path still leads to the same disk, before anything is replayed onto it, read or written.
//!
//! The disk's [id](nbd_proto::identity) is kept in the state directory from its first attach on. A write that changes the
//! id adds the new one first, so that either is accepted after a crash. This is a stored format: one line of
//! `spiral-disk 1`, and then each id in hexadecimal, or `none`.

use std::io;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use nbd_proto::identity::{HEAD_BYTES, locate};
use tokio::sync::{Mutex, MutexGuard};

use crate::checked_disk::CheckedDisk;
use crate::disk::Disk;
use crate::index;
use crate::state_dir::{StateDir, StateFile};

const PREFIX: &str = "spiral-disk 1 ";
const NO_ID: &str = "none";
/// The most ids that are on record at once. Formatting takes a disk through a few.
const MAX_IDS: usize = 16;

pub struct Identity<S> {
    state_dir: S,
    /// The ids that the disk may have, of which there is none until it is first attached. The lock is held during any
    /// write to the disk's head.
    ids: Mutex<Vec<String>>,
    pub arrival: Arrival,
    /// While this is set, the last disk's id stays on record, so that it can come back.
    is_deferred: AtomicBool,
}

/// How a disk relates to the one that was last attached under its name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Arrival {
    Same,
    /// This disk is blank, and that one was not.
    Blank,
    /// No disk is on record.
    First,
}

#[derive(Debug, thiserror::Error)]
pub enum IdentityError {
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

impl<S: StateDir> Identity<S> {
    /// Compares the disk with the record. A blank disk may replace one that was not `in_use`, since it holds nothing to
    /// destroy or to be mistaken.
    pub async fn check(
        state_dir: S,
        disk: &CheckedDisk<impl Disk, S>,
        in_use: bool,
    ) -> Result<Self, IdentityError> {
        let file = state_dir.path(StateFile::Identity);
        let mut ids: Vec<String> = Vec::new();
        if let Some(bytes) = state_dir.read(StateFile::Identity)? {
            let list = str::from_utf8(&bytes).ok().and_then(|text| text.strip_prefix(PREFIX));
            let list = list.ok_or(IdentityError::Unreadable(file.clone()))?;
            ids.extend(list.split_whitespace().map(str::to_owned));
        }
        let mut arrival = if ids.is_empty() { Arrival::First } else { Arrival::Same };
        if !ids.is_empty() {
            let head = read_head(disk).await?;
            let found = id_in(&head);
            if !in_use && head.iter().all(|byte| *byte == 0) {
                // Beside other ids, `none` means that the disk was getting its first, which a power cut may undo.
                if !ids.contains(&found) {
                    arrival = Arrival::Blank;
                }
                ids.push(found);
            } else if !ids.contains(&found) {
                return Err(IdentityError::AnotherDisk { found, known: ids.join(" or "), file });
            }
        }
        Ok(Self { state_dir, ids: ids.into(), arrival, is_deferred: AtomicBool::new(false) })
    }

    /// Sets whether [`Self::learn`] is put off, and returns whether it was.
    pub fn defer(&self, is_deferred: bool) -> bool {
        self.is_deferred.swap(is_deferred, SeqCst)
    }

    pub fn is_deferred(&self) -> bool {
        self.is_deferred.load(SeqCst)
    }

    /// Records the id that the disk has now, as the only one that it may have.
    pub async fn learn(&self, disk: &CheckedDisk<impl Disk, S>) -> io::Result<()> {
        let mut ids = self.ids.lock().await;
        if ids.len() == 1 || self.is_deferred() {
            return Ok(());
        }
        // Until the flush, a crash could bring an earlier id back.
        disk.flush().await?;
        let id = id_in(&read_head(disk).await?);
        self.store(&mut ids, vec![id])
    }

    /// Forgets the ids that the disk had before a change.
    pub async fn forget_old_ids(&self, disk: &CheckedDisk<impl Disk, S>) -> io::Result<()> {
        let has_old_ids = self.ids.lock().await.len() > 1;
        if has_old_ids { self.learn(disk).await } else { Ok(()) }
    }

    /// Records the id that a change will leave, before it is made. `data` is `None` for one that zeros or trims. Keep
    /// the result until the change is made.
    pub async fn prepare(
        &self,
        disk: &CheckedDisk<impl Disk, S>,
        range: &Range<u64>,
        data: Option<&[u8]>,
    ) -> io::Result<Option<MutexGuard<'_, Vec<String>>>> {
        if !is_in_head(range) {
            return Ok(None);
        }
        let mut ids = self.ids.lock().await;
        if !ids.is_empty() {
            // A sector that cannot be read may be the very one that this write repairs.
            let mut head = read_head(disk).await.unwrap_or_else(|_| vec![0; HEAD_BYTES]);
            patch_head(&mut head, range, data);
            let id = id_in(&head);
            if !ids.contains(&id) {
                let kept = &ids[ids.len().saturating_sub(MAX_IDS - 1)..];
                let more = [kept, &[id]].concat();
                self.store(&mut ids, more)?;
            }
        }
        Ok(Some(ids))
    }

    fn store(&self, ids: &mut Vec<String>, new: Vec<String>) -> io::Result<()> {
        let line = format!("{PREFIX}{}\n", new.join(" "));
        self.state_dir.replace(StateFile::Identity, line.as_bytes())?;
        *ids = new;
        Ok(())
    }
}

/// Whether a change to the range could change the disk's id.
pub fn is_in_head(range: &Range<u64>) -> bool {
    range.start < HEAD_BYTES as u64
}

/// Turns a head into what a change will leave of it. `data` is `None` for one that zeros or trims.
pub fn patch_head(head: &mut [u8], range: &Range<u64>, data: Option<&[u8]>) {
    let changed = head.iter_mut().take(index(range.end)).skip(index(range.start));
    for (at, byte) in changed.enumerate() {
        *byte = data.map_or(0, |data| data[at]);
    }
}

/// Reads a disk's head with no check.
pub async fn read_raw_head(disk: &impl Disk) -> io::Result<Vec<u8>> {
    let mut head = vec![0; index(disk.size().min(HEAD_BYTES as u64))];
    disk.read(&mut head, 0).await?;
    Ok(head)
}

/// Damage beside the id must not keep a disk from being claimed, and so repaired.
async fn read_head(disk: &CheckedDisk<impl Disk, impl StateDir>) -> io::Result<Vec<u8>> {
    let mut head = vec![0; index(disk.size().min(HEAD_BYTES as u64))];
    match disk.read(&mut head, 0).await {
        Err(error) if error.kind() == io::ErrorKind::InvalidData => {
            read_raw_head(disk.unchecked()).await
        }
        read => read.map(|()| head),
    }
}

fn id_in(head: &[u8]) -> String {
    let in_hex =
        |place: Range<usize>| head[place].iter().map(|byte| format!("{byte:02x}")).collect();
    locate(head).map_or(NO_ID.into(), in_hex)
}
