//! Descriptors that only name a place in the file system, and give no right to read it.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;

pub const PLACE: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);

/// The root is opened anew for each request, so that a volume can be detached and attached under a running server.
pub(crate) fn open_root(dir: &Path, flags: OFlags, may_wait: bool) -> Result<OwnedFd, Errno> {
    openat2(CWD, dir, PLACE | OFlags::DIRECTORY | flags, Mode::empty(), cache_flags(may_wait))
}

pub fn proc_path(file: BorrowedFd<'_>) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}

pub(crate) fn cache_flags(may_wait: bool) -> ResolveFlags {
    if may_wait { ResolveFlags::empty() } else { ResolveFlags::CACHED }
}
