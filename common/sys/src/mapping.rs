//! A part of a file in memory, which only the kernel ever reads.
//!
//! If this process touched it, a bad sector would end the process with `SIGBUS`. In a system call it gives `EFAULT`.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::ptr::{null_mut, with_exposed_provenance_mut};

pub struct Mapping {
    address: usize,
    len: usize,
}

/// Some bytes of a mapping.
#[derive(Clone, Copy)]
pub struct Mapped<'a> {
    address: usize,
    pub len: usize,
    mapping: PhantomData<&'a Mapping>,
}

impl Mapping {
    /// `offset` must be a multiple of the page size.
    pub fn new(file: &File, offset: u64, len: usize) -> io::Result<Self> {
        let offset = offset.try_into().map_err(|_| io::ErrorKind::InvalidInput)?;
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start = unsafe {
            libc::mmap(null_mut(), len, libc::PROT_READ, libc::MAP_SHARED, file.as_raw_fd(), offset)
        };
        if start == libc::MAP_FAILED {
            return Err(io::Error::last_os_error());
        }
        // A fault is to start no read-ahead, and a core dump is to read no disk.
        for advice in [libc::MADV_RANDOM, libc::MADV_DONTDUMP] {
            // SAFETY: neither changes a byte.
            unsafe { libc::madvise(start, len, advice) };
        }
        Ok(Self { address: start.expose_provenance(), len })
    }

    pub fn part(&self, range: Range<usize>) -> Option<Mapped<'_>> {
        let len = range.end.checked_sub(range.start).filter(|_| range.end <= self.len)?;
        Some(Mapped { address: self.address + range.start, len, mapping: PhantomData })
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: this is the mapping made in `new`, and no part of it is borrowed.
        unsafe { libc::munmap(with_exposed_provenance_mut(self.address), self.len) };
    }
}

impl Mapped<'_> {
    pub(crate) fn as_iovec(self) -> libc::iovec {
        libc::iovec { iov_base: with_exposed_provenance_mut(self.address), iov_len: self.len }
    }
}
