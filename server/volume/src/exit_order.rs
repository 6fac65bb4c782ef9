//! Lets a killed attach end: the kernel must close its end of the block device before anything waits for that device.
//!
//! An exiting process releases its files and its namespaces one after another, the namespaces first. If it was the last user
//! of its mount namespace, as in a container, that unmounts the volume. If it was the last to have the device open, that
//! writes out the device's cache. Either would wait for ever for a server that is this very process, and whose channel is
//! still open, further down the same list.
//!
//! Whatever one release sets free is put off until that whole list is done (`task_work_run` in Linux's `kernel/task_work.c`).
//! So these two are held at one remove: the namespace by a file, and the device by a message in a socket.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixDatagram;

/// A reference to a file that, at this process's exit, outlasts all its descriptors.
pub struct ClosedLast {
    _mailbox: OwnedFd,
}

impl ClosedLast {
    pub fn new(file: &File) -> io::Result<Self> {
        let (sender, mailbox) = UnixDatagram::pair()?;
        spiral_sys::fds::send(sender, &[0], &[file.as_fd()])?;
        Ok(Self { _mailbox: mailbox.into() })
    }
}

/// Makes this process's mount namespace outlast all its descriptors.
pub fn hold_mount_namespace() -> io::Result<()> {
    File::open("/proc/self/ns/mnt").map(std::mem::forget)
}
