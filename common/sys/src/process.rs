//! Process-wide settings for daemons.

use std::io;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::process::{Resource, Rlimit};

/// Raises the descriptor limit as far as is allowed without privilege, and returns it.
pub fn raise_descriptor_limit() -> u64 {
    let limit = rustix::process::getrlimit(Resource::Nofile);
    let raised =
        rustix::process::setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit });
    if raised.is_ok() { limit.maximum } else { limit.current }.unwrap_or(u64::MAX)
}

/// The first two numbers of the running kernel's release.
pub fn kernel_version() -> (u32, u32) {
    let release = kernel_release();
    let mut numbers = release.split(|c: char| !c.is_ascii_digit());
    let mut next = || numbers.next().and_then(|number| number.parse().ok()).unwrap_or(0);
    (next(), next())
}

pub fn kernel_release() -> String {
    std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default().trim().into()
}

/// The descriptors that systemd has passed to this process, with their names, as in sd_listen_fds(3). Only the first
/// call gets them.
pub fn take_passed_descriptors() -> Vec<(String, OwnedFd)> {
    const FIRST: RawFd = 3;
    static ARE_TAKEN: AtomicBool = AtomicBool::new(false);
    let variable = |name| std::env::var(name).unwrap_or_default();
    let are_ours = variable("LISTEN_PID") == std::process::id().to_string();
    if !are_ours || ARE_TAKEN.swap(true, Ordering::Relaxed) {
        return Vec::new();
    }
    let count = variable("LISTEN_FDS").parse().unwrap_or(0);
    let names = variable("LISTEN_FDNAMES");
    let mut passed = Vec::new();
    for (number, name) in (FIRST..).zip(names.split(':')).take(count) {
        // SAFETY: these calls take no pointer, and fail on a number that is not open.
        let is_inherited = unsafe {
            libc::fcntl(number, libc::F_GETFD) == 0
                && libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) == 0
        };
        if is_inherited {
            // SAFETY: the descriptor is open. All that this program opens is closed on exec, and this one was not, so
            // nothing here owns it.
            passed.push((name.into(), unsafe { OwnedFd::from_raw_fd(number) }));
        }
    }
    passed
}

/// Keeps this thread, and those it starts, from waiting on write-back when they allocate memory.
/// Needs `CAP_SYS_RESOURCE`.
pub fn become_io_flusher() -> io::Result<()> {
    const PR_SET_IO_FLUSHER: libc::c_int = 57;
    // SAFETY: the call takes no pointer.
    crate::check(unsafe { libc::prctl(PR_SET_IO_FLUSHER, 1u64, 0u64, 0u64, 0u64) }).map(drop)
}

/// Faults in `bytes` of heap, makes the allocator keep and reuse them, and locks all resident pages.
/// Later allocations within the reserve need nothing from the kernel. Call it before starting threads.
pub fn reserve_heap(bytes: usize) -> io::Result<()> {
    // SAFETY: `mallopt` only changes the allocator's policy for later calls.
    #[cfg(target_env = "gnu")]
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_MAX, 0);
        libc::mallopt(libc::M_TRIM_THRESHOLD, -1);
    }
    drop(std::hint::black_box(vec![1u8; bytes]));
    // SAFETY: the call takes no pointer.
    crate::check(unsafe { libc::mlockall(libc::MCL_CURRENT | libc::MCL_ONFAULT) }).map(drop)
}
