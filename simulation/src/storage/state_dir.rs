//! A node's state directory. Its small files are replaced durably, and its table of checksums has a volatile cache.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, MutexGuard};

use nad_core::{StateFile, TableFile};
use spiral_sys::lock;

use crate::percent;

/// Clones see the same files.
#[derive(Clone, Default)]
pub struct StateDir(Arc<Mutex<Files>>);

#[derive(Clone, Default)]
struct Files {
    small: BTreeMap<StateFile, Vec<u8>>,
    /// The table's pages that outlast a power cut, by their offsets.
    durable: BTreeMap<u64, Vec<u8>>,
    /// Each version of a page that was written since the last sync. A power cut may leave any of them.
    unsynced: BTreeMap<u64, Vec<Vec<u8>>>,
    is_full: bool,
    records_stored: u32,
}

impl StateDir {
    pub fn set_full(&self, is_full: bool) {
        self.files().is_full = is_full;
    }

    pub fn records_stored(&self) -> u32 {
        self.files().records_stored
    }

    /// Cuts the power. Of the pages that were not synced, about `kept_percent` have reached the medium, whole or torn.
    pub fn lose_cache(&self, kept_percent: u32) {
        let mut files = self.files();
        for (offset, versions) in std::mem::take(&mut files.unsynced) {
            if percent(kept_percent) {
                let mut page = fastrand::choice(versions).unwrap();
                if let Some(old) = files.durable.get(&offset).filter(|_| percent(20)) {
                    let half = page.len() / 2;
                    if page[half..] != old[half..] && page[..half] != old[..half] {
                        crate::tally::count("table pages torn");
                    }
                    page[half..].copy_from_slice(&old[half..]);
                }
                files.durable.insert(offset, page);
            }
        }
    }

    /// Another directory with the files that this one shows now.
    pub fn snapshot(&self) -> Self {
        let snapshot = Self(Arc::new(self.files().clone().into()));
        snapshot.files().sync();
        snapshot
    }

    /// Whether a new agent of this `boot` would find a checksum for the chunk at this offset of the disk.
    pub fn has_checksum(&self, offset: u64, boot: u128) -> bool {
        self.files().page(page_of(offset)).is_some_and(|page| counts(page, offset, Some(boot)))
    }

    /// Whether it would after any power cut.
    pub fn has_lasting_checksum(&self, offset: u64) -> bool {
        let files = self.files();
        let is_lasting = |page: &Vec<u8>| counts(page, offset, None);
        files.unsynced.get(&page_of(offset)).is_none_or(|versions| versions.iter().all(is_lasting))
            && files.durable.get(&page_of(offset)).is_some_and(is_lasting)
    }

    fn files(&self) -> MutexGuard<'_, Files> {
        lock(&self.0)
    }

    fn with_room(&self) -> io::Result<MutexGuard<'_, Files>> {
        let files = self.files();
        if files.is_full { Err(io::ErrorKind::StorageFull.into()) } else { Ok(files) }
    }
}

impl Files {
    fn page(&self, offset: u64) -> Option<&Vec<u8>> {
        self.unsynced
            .get(&offset)
            .and_then(|versions| versions.last())
            .or(self.durable.get(&offset))
    }

    fn sync(&mut self) {
        for (offset, mut versions) in std::mem::take(&mut self.unsynced) {
            self.durable.insert(offset, versions.pop().unwrap());
        }
    }
}

impl nad_core::StateDir for StateDir {
    fn read(&self, file: StateFile) -> io::Result<Option<Vec<u8>>> {
        Ok(self.files().small.get(&file).cloned())
    }

    fn replace(&self, file: StateFile, contents: &[u8]) -> io::Result<()> {
        let mut files = self.with_room()?;
        files.records_stored += u32::from(file == StateFile::MirrorRecord);
        files.small.insert(file, contents.into());
        Ok(())
    }

    fn remove(&self, file: StateFile) -> io::Result<()> {
        self.files().small.remove(&file);
        Ok(())
    }

    fn path(&self, file: StateFile) -> PathBuf {
        file.extension().into()
    }

    fn open_table(&self, _: bool) -> io::Result<Box<dyn TableFile>> {
        Ok(Box::new(self.clone()))
    }
}

impl TableFile for StateDir {
    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        if let Some(page) = self.files().page(offset) {
            buffer.copy_from_slice(page);
        }
        Ok(())
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        self.with_room()?.unsynced.entry(offset).or_default().push(data.into());
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        self.files().sync();
        Ok(())
    }

    fn clear(&self) -> io::Result<()> {
        let mut files = self.files();
        files.durable.clear();
        files.unsynced.clear();
        Ok(())
    }
}

/// Where the table has its page for this offset of the disk.
fn page_of(offset: u64) -> u64 {
    (offset >> 25) * 4096
}

/// Whether a page has a checksum for this offset that counts in a `boot`, or with `None` in any.
fn counts(page: &[u8], offset: u64, boot: Option<u128>) -> bool {
    const ENTRY_BYTES: usize = 7;
    const BOOT_AT: usize = 3609;
    const HAS_SUM: u8 = 1;
    const IS_OPEN: u8 = 4;
    let flags = page[(crate::index(offset >> 16) % 512 + 1) * ENTRY_BYTES - 1];
    let is_same_boot = boot.is_some_and(|boot| page[BOOT_AT..].starts_with(&boot.to_be_bytes()));
    flags & HAS_SUM != 0 && (flags & IS_OPEN == 0 || is_same_boot)
}
