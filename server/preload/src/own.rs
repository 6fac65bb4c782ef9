//! The library's own descriptors. The program does not know of them, so it may close one and get its number again.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, IntoRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicI32, AtomicU64, Ordering::SeqCst};

/// A descriptor that is used and closed only while it is what it was.
pub struct Own {
    number: RawFd,
    /// The numbers of its device and of its inode.
    inode: [u64; 2],
}

/// Remembers an [`Own`] with no lock, so that a forked child can close its copy.
pub struct Inherited(AtomicI32, [AtomicU64; 2]);

impl Own {
    pub fn new(fd: impl Into<OwnedFd>, inherited: &Inherited) -> io::Result<Self> {
        let fd = fd.into();
        let inode = inode(fd.as_raw_fd()).ok_or(io::ErrorKind::NotFound)?;
        inherited.1.iter().zip(inode).for_each(|(slot, part)| slot.store(part, SeqCst));
        inherited.0.store(fd.as_raw_fd(), SeqCst);
        Ok(Self { number: fd.into_raw_fd(), inode })
    }

    pub fn get(&self) -> io::Result<BorrowedFd<'_>> {
        if inode(self.number) != Some(self.inode) {
            return Err(io::ErrorKind::NotFound.into());
        }
        // SAFETY: it is open, and still the one that was given to `new`.
        Ok(unsafe { BorrowedFd::borrow_raw(self.number) })
    }
}

impl Drop for Own {
    fn drop(&mut self) {
        if self.get().is_ok() {
            // SAFETY: it is still the one that was given to `new`.
            drop(unsafe { OwnedFd::from_raw_fd(self.number) });
        }
    }
}

impl Inherited {
    pub const fn new() -> Self {
        Self(AtomicI32::new(-1), [AtomicU64::new(0), AtomicU64::new(0)])
    }

    pub fn close(&self) {
        drop(Own {
            number: self.0.swap(-1, SeqCst),
            inode: self.1.each_ref().map(|part| part.load(SeqCst)),
        });
    }
}

fn inode(number: RawFd) -> Option<[u64; 2]> {
    // SAFETY: a number that is not open only makes the call fail.
    let fd = (number >= 0).then(|| unsafe { BorrowedFd::borrow_raw(number) })?;
    rustix::fs::fstat(fd).ok().map(|stat| [stat.st_dev, stat.st_ino])
}
