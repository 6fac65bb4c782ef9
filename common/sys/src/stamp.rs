//! Tells from a file's attributes that it has not changed.

use std::fs::Metadata;
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::time::{Duration, SystemTime};

use rustix::fs::{AtFlags, StatxFlags, makedev, statx};

/// ext4 with small inodes keeps whole seconds.
const SETTLED: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp {
    /// The numbers of its device and of its inode.
    pub inode: (u64, u64),
    pub size: u64,
    /// The change time, in seconds and nanoseconds.
    pub changed: (i64, i64),
}

impl Stamp {
    pub fn of(metadata: &Metadata) -> Self {
        Self {
            inode: (metadata.dev(), metadata.ino()),
            size: metadata.len(),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }

    /// The stamp of a local file. Not even a network file system makes this wait, but there it may be an old one.
    pub fn peek(file: impl AsFd) -> Option<Self> {
        let wanted = StatxFlags::INO | StatxFlags::SIZE | StatxFlags::CTIME;
        let found = statx(file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, wanted).ok()?;
        Some(Self {
            inode: (makedev(found.stx_dev_major, found.stx_dev_minor), found.stx_ino),
            size: found.stx_size,
            changed: (found.stx_ctime.tv_sec, found.stx_ctime.tv_nsec.into()),
        })
    }

    /// Whether any change from now on gives another stamp, however coarse the file system's clock.
    pub fn is_settled(&self) -> bool {
        let age = || {
            let changed =
                Duration::new(self.changed.0.try_into().ok()?, self.changed.1.try_into().ok()?);
            SystemTime::UNIX_EPOCH.elapsed().ok()?.checked_sub(changed)
        };
        age().is_some_and(|age| age >= SETTLED)
    }
}
