//! The files that NFSv4 clients have open. A descriptor of each keeps its inode and blocks, whoever removes its name.
//!
//! Such a descriptor would also keep its volume from being unmounted. So all of a volume's are closed when it leaves
//! or fails, and opened again when it is back. A file that had been removed is then gone.

use std::collections::HashMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex, Weak};

use rustix::fs::OFlags;
use spiral_daemon::logging::RateLimit;
use spiral_sys::budget::Budget;
use spiral_sys::handle::Handle;
use spiral_sys::lock;
use tracing::warn;

use super::{Export, Object};

/// All exports' kept files. Clones share them.
#[derive(Clone)]
pub struct KeptFiles {
    table: Arc<Mutex<Table>>,
    /// The other descriptors are left to connections and requests.
    max_files: usize,
}

#[derive(Default)]
struct Table {
    by_export: HashMap<u64, Group>,
    count: usize,
}

/// The files of one export.
#[derive(Default)]
struct Group {
    by_handle: HashMap<Vec<u8>, Entry>,
    /// The device that their descriptors are on. `None` if some are closed, or on another.
    device: Option<u64>,
    is_tended: bool,
}

struct Entry {
    kept: Weak<Kept>,
    inode: Handle,
    /// Opened with `O_PATH`.
    path: Option<File>,
}

/// Dropping it lets go of the file. That never blocks.
pub struct Kept {
    files: KeptFiles,
    export: u64,
    handle: Vec<u8>,
    budget: Budget,
}

impl KeptFiles {
    pub(super) fn new() -> Self {
        let descriptors = spiral_sys::process::raise_descriptor_limit();
        Self {
            table: Arc::default(),
            max_files: usize::try_from(descriptors / 2).unwrap_or(usize::MAX),
        }
    }

    /// `None` if there is no descriptor to spare.
    pub fn keep(&self, object: &Object) -> Option<Arc<Kept>> {
        static LOG: RateLimit = RateLimit::new();
        let handle = object.handle();
        let export = object.export();
        let device = Some(object.metadata.dev());
        let mut table = lock(&self.table);
        let Table { by_export, count } = &mut *table;
        let group =
            by_export.entry(export.id).or_insert_with(|| Group { device, ..Group::default() });
        if let Some(kept) = group.by_handle.get(&handle).and_then(|entry| entry.kept.upgrade()) {
            return Some(kept);
        }
        if *count >= self.max_files {
            LOG.run(|| warn!("{count} files are open over NFSv4, so further ones go stale when they are removed; raise the limit on open files"));
            return None;
        }
        let path = Some(object.path.try_clone().ok()?);
        let budget = export.home.budget.clone();
        let kept = Arc::new(Kept {
            files: self.clone(),
            export: export.id,
            handle: handle.clone(),
            budget,
        });
        let entry = Entry { kept: Arc::downgrade(&kept), inode: object.inode, path };
        group.device.take_if(|others| Some(*others) != device);
        // The object has the inode open too, so an entry that is replaced is closed at no cost.
        *count += usize::from(group.by_handle.insert(handle, entry).is_none());
        Some(kept)
    }

    pub(super) fn has(&self, export: u64, handle: &[u8]) -> bool {
        let table = lock(&self.table);
        let entry = table.by_export.get(&export).and_then(|group| group.by_handle.get(handle));
        entry.is_some_and(|entry| entry.path.is_some())
    }

    /// Follows the volumes as they come and go. It must be called about once a second, and waits for no volume.
    pub fn tend(&self, exports: &[Arc<Export>]) {
        let ids: Vec<u64> = lock(&self.table).by_export.keys().copied().collect();
        for id in ids {
            let export = exports.iter().find(|export| export.id == id);
            match export.filter(|export| !export.home.is_away() && !export.home.is_leaving()) {
                Some(export) => self.reopen_if_need_be(export),
                None => self.close_all(id),
            }
        }
    }

    /// Lets go of those of these files that have no name any more.
    pub fn give_up_removed(&self, handles: &[Arc<[u8]>]) {
        let mut removed = Vec::new();
        for handle in handles {
            let mut table = lock(&self.table);
            let export = super::Claimed::parse(handle).map(|claimed| claimed.export);
            let group = export.and_then(|export| table.by_export.get_mut(&export));
            let Some(entry) = group.and_then(|group| group.by_handle.get_mut(&handle[..])) else {
                continue;
            };
            removed.extend(
                entry.path.take_if(|path| path.metadata().is_ok_and(|file| file.nlink() == 0)),
            );
        }
        close_elsewhere(removed);
    }

    fn close_all(&self, export: u64) {
        let mut table = lock(&self.table);
        let Some(group) = table.by_export.get_mut(&export) else { return };
        group.device = None;
        close_elsewhere(
            group.by_handle.values_mut().filter_map(|entry| entry.path.take()).collect(),
        );
    }

    fn reopen_if_need_be(&self, export: &Arc<Export>) {
        let device = export.home.device();
        let mut table = lock(&self.table);
        let Some(group) = table.by_export.get_mut(&export.id) else { return };
        let is_current = group.device.is_some() && (device.is_none() || group.device == device);
        if is_current || std::mem::replace(&mut group.is_tended, true) {
            return;
        }
        let files = self.clone();
        let export = export.clone();
        tokio::spawn(async move {
            let id = export.id;
            let reopening = files.clone();
            export.home.budget.clone().run(move || reopening.reopen(&export)).await;
            lock(&files.table).by_export.entry(id).and_modify(|group| group.is_tended = false);
        });
    }

    /// It may block.
    fn reopen(&self, export: &Export) -> Option<()> {
        let root = export.open_root().ok()?;
        let device = root.metadata().ok()?.dev();
        let mut table = lock(&self.table);
        let group = table.by_export.get_mut(&export.id)?;
        group.device = Some(device);
        let inodes: Vec<_> =
            group.by_handle.iter().map(|(handle, entry)| (handle.clone(), entry.inode)).collect();
        drop(table);
        for (handle, inode) in inodes {
            let mut path = inode.open(&root, OFlags::PATH).ok();
            let mut table = lock(&self.table);
            let group = table.by_export.get_mut(&export.id);
            if let Some(entry) = group.and_then(|group| group.by_handle.get_mut(&handle)) {
                std::mem::swap(&mut entry.path, &mut path);
            }
            // Closing may wait for the disk, and so must not hold the lock.
            drop(table);
        }
        Some(())
    }
}

impl Drop for Kept {
    fn drop(&mut self) {
        let mut table = lock(&self.files.table);
        let Some(group) = table.by_export.get_mut(&self.export) else { return };
        // The file may have been opened anew since the last reference to this went.
        if group.by_handle.get(&self.handle).is_none_or(|entry| entry.kept.strong_count() > 0) {
            return;
        }
        let entry = group.by_handle.remove(&self.handle);
        if group.by_handle.is_empty() {
            table.by_export.remove(&self.export);
        }
        table.count -= 1;
        let budget = self.budget.clone();
        // The last close of a removed file frees its blocks. Without a runtime, the process is ending.
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { budget.run(move || drop(entry)).await });
        }
    }
}

/// The last close may wait for a disk that is away.
fn close_elsewhere(paths: Vec<File>) {
    if !paths.is_empty() {
        tokio::task::spawn_blocking(move || drop(paths));
    }
}
