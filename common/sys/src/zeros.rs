//! The zeros that placeholders are sent from.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::fs::FileExt;
use std::ptr::null_mut;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rustix::fs::MemfdFlags;
use rustix::io::Errno;
use rustix::net::SendFlags;
use rustix::process::{Resource, getrlimit};
use rustix::thread::{CapabilitySet, capabilities};

/// How many there are: one huge page.
pub const LEN: usize = 2 << 20;

/// Whether any zero-copy send of this process has been refused.
pub(crate) static WAS_REFUSED: AtomicBool = AtomicBool::new(false);

/// A memory file of [`LEN`] zero bytes, in one huge page where the kernel grants it, and a mapping of it.
///
/// A huge page is looked up once for each call, and all its parts share one reference count, which stays in the
/// processor's cache. With `MSG_ZEROCOPY` they also make one fragment, so a packet is not limited to 17 pages.
pub struct Zeros {
    pub file: File,
    /// The address of twice [`LEN`] bytes, in which the mapping is aligned.
    reserved: usize,
}

impl Zeros {
    pub fn create() -> io::Result<Self> {
        const MADV_COLLAPSE: libc::c_int = 25;
        let file =
            File::from(rustix::fs::memfd_create("spiral-placeholders", MemfdFlags::CLOEXEC)?);
        file.write_all_at(&vec![0; LEN], 0)?;
        let anonymous = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let reserved =
            unsafe { libc::mmap(null_mut(), 2 * LEN, libc::PROT_NONE, anonymous, -1, 0) };
        if reserved == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        let zeros = Self { file, reserved: reserved.expose_provenance() };
        let start = zeros.start();
        let fixed = libc::MAP_SHARED | libc::MAP_FIXED;
        // SAFETY: the mapping replaces only a part of the reservation, to which there is no reference.
        if unsafe { libc::mmap(start, LEN, libc::PROT_READ, fixed, zeros.file.as_raw_fd(), 0) }
            != start
        {
            return Err(io::Error::last_os_error());
        }
        // SAFETY: this changes no byte. It fails before Linux 6.1, and then the pages stay small.
        unsafe { libc::madvise(start, LEN, MADV_COLLAPSE) };
        Ok(zeros)
    }

    /// Sends up to `len` with `sendfile`.
    pub fn send(&self, socket: impl AsFd, len: usize) -> Result<usize, Errno> {
        rustix::fs::sendfile(socket, &self.file, Some(&mut 0), len.min(LEN))
    }

    /// The same with `MSG_ZEROCOPY`, which the socket must [allow](allow_zero_copy). The error is `ENOBUFS` past the
    /// socket's limit on notices, or the user's on locked memory.
    pub fn send_zero_copy(&self, socket: impl AsFd, len: usize) -> Result<usize, Errno> {
        let zero_copy = SendFlags::from_bits_retain(libc::MSG_ZEROCOPY.cast_unsigned());
        // SAFETY: these bytes are mapped for as long as `self` lasts, and nothing writes to the file.
        let bytes = unsafe { std::slice::from_raw_parts(self.start().cast(), len.min(LEN)) };
        // TCP would hold a short last packet back, in the hope of more.
        let end = if len <= LEN { SendFlags::EOR } else { SendFlags::empty() };
        let sent = rustix::net::send(socket, bytes, zero_copy | end | SendFlags::NOSIGNAL);
        if sent == Err(Errno::NOBUFS) {
            WAS_REFUSED.store(true, Relaxed);
        }
        sent
    }

    fn start(&self) -> *mut libc::c_void {
        std::ptr::with_exposed_provenance_mut(self.reserved.next_multiple_of(LEN))
    }
}

impl Drop for Zeros {
    fn drop(&mut self) {
        // SAFETY: this is the reservation made in `create`, and no reference into it exists. A socket that still has
        // some of the bytes has its own reference to their page.
        unsafe { libc::munmap(std::ptr::with_exposed_provenance_mut(self.reserved), 2 * LEN) };
    }
}

/// From its first zero-copy send on, the socket has notices in its error queue, and so polls with `POLLERR`.
pub fn allow_zero_copy(socket: impl AsFd) -> io::Result<()> {
    const SO_ZEROCOPY: i32 = 60;
    crate::set_socket_option(socket.as_fd(), libc::SOL_SOCKET, SO_ZEROCOPY, 1)
}

/// Whether zero-copy sends have been refused, in a process whose locked memory has a limit.
pub fn lacks_locked_memory() -> bool {
    let is_exempt =
        || capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::IPC_LOCK));
    WAS_REFUSED.load(Relaxed) && getrlimit(Resource::Memlock).current.is_some() && !is_exempt()
}
