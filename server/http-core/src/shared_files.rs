//! Lets all downloads of one file use one descriptor, so that a connection costs one and not two.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, LazyLock, Mutex, Weak};

use spiral_sys::lock;

/// A shorter file is in the socket, and closed, at once.
pub const MIN_BYTES: u64 = 16 << 10;

/// The device and the inode's number, which cannot be used again while the file is open.
type Inode = (u64, u64);

static OPEN: LazyLock<Mutex<HashMap<Inode, Weak<File>>>> = LazyLock::new(Mutex::default);

/// Each request still opens the file itself, which checks its path and its permissions.
pub(crate) fn share(file: File, metadata: &Metadata) -> Arc<File> {
    if metadata.len() < MIN_BYTES {
        return Arc::new(file);
    }
    let mut open = lock(&OPEN);
    let inode = (metadata.dev(), metadata.ino());
    if let Some(shared) = open.get(&inode).and_then(Weak::upgrade) {
        return shared;
    }
    if open.len() == open.capacity() {
        open.retain(|_, file| file.strong_count() > 0);
        let live = open.len();
        open.reserve(live);
    }
    let file = Arc::new(file);
    open.insert(inode, Arc::downgrade(&file));
    file
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_is_shared_while_it_is_open_but_not_with_the_one_that_replaces_it() {
        let dir = tempfile::tempdir().unwrap();
        let [path, draft] = ["file", "draft"].map(|name| dir.path().join(name));
        for path in [&path, &draft] {
            File::create(path).unwrap().set_len(MIN_BYTES).unwrap();
        }
        let open = || share(File::open(&path).unwrap(), &path.metadata().unwrap());
        let first = open();
        assert!(Arc::ptr_eq(&first, &open()));
        std::fs::rename(draft, &path).unwrap();
        assert!(!Arc::ptr_eq(&first, &open()));
        assert_eq!(Arc::strong_count(&first), 1);
    }
}
