//! A part of a file in memory, which only the kernel ever reads.
//!
//! If this process touched it, a bad sector would end the process with `SIGBUS`. In a system call it gives `EFAULT`.

use std::fs::File;
use std::io;
use std::marker::PhantomData;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::ptr::{null_mut, with_exposed_provenance_mut};

/// The size of a huge page, where small ones have 4 KiB.
pub const HUGE_PAGE_BYTES: usize = 2 << 20;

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

/// How far into a mapping its huge pages have been read.
pub enum HugeRead {
    /// That is its end, or where the kernel makes no such folio.
    Reached(usize),
    FailedAt(usize),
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

    /// Whether [`Mapped::is_resident`] tells the truth about this file. A system call filter may forbid it, and to a
    /// process that neither owns the file nor may write it, the kernel says that every page is there.
    pub fn tells_residency(file: &File, file_bytes: u64) -> bool {
        /// No folio that holds the file's end reaches this far.
        const MARGIN_BYTES: u64 = 1 << 30;
        let past_the_end = file_bytes.next_multiple_of(MARGIN_BYTES) + MARGIN_BYTES;
        let Ok(mapping) = Self::new(file, past_the_end, 1) else { return false };
        mapping.part(0..1).is_some_and(|page| matches!(page.is_resident(), Ok(false)))
    }

    /// Reads each huge page of the mapping into the page cache as one folio, which costs a tenth of what its small pages
    /// would. It reads nothing outside the mapping, which must begin and end at multiples of [`HUGE_PAGE_BYTES`].
    pub fn read_huge_pages(&self) -> HugeRead {
        let advise = |start: usize, len, advice| {
            // SAFETY: the range lies in the mapping made in `new`, and neither advice changes a byte.
            unsafe {
                libc::madvise(with_exposed_provenance_mut(self.address + start), len, advice) == 0
            }
        };
        if !advise(0, self.len, libc::MADV_HUGEPAGE) {
            return HugeRead::Reached(0);
        }
        for start in (0..self.len).step_by(HUGE_PAGE_BYTES) {
            if !advise(start, 1, libc::MADV_POPULATE_READ) {
                return HugeRead::FailedAt(start);
            }
            // Were the advice ignored, populating all of it would read one small page after another.
            let end = start + HUGE_PAGE_BYTES;
            if !self.part(end - 1..end).is_some_and(|last| matches!(last.is_resident(), Ok(true))) {
                return HugeRead::Reached(start);
            }
        }
        HugeRead::Reached(self.len)
    }

    /// Reads all pages, and keeps them in memory for as long as the mapping lasts.
    pub fn lock(&self) -> io::Result<()> {
        // SAFETY: this is the mapping made in `new`, and locking changes no byte.
        crate::check(unsafe { libc::mlock(with_exposed_provenance_mut(self.address), self.len) })
            .map(drop)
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
    /// Whether all of these bytes are in memory. Unlike `cachestat`, `mincore` leaves out a page that is still being
    /// read, for which a fault would wait.
    pub fn is_resident(self) -> io::Result<bool> {
        const PAGES_PER_CALL: usize = 128;
        let page_bytes = rustix::param::page_size();
        let step_bytes = PAGES_PER_CALL * page_bytes;
        let end = self.address + self.len;
        for start in (self.address - self.address % page_bytes..end).step_by(step_bytes) {
            let len = step_bytes.min(end - start);
            let mut states = [1; PAGES_PER_CALL];
            // SAFETY: the kernel touches none of the mapping, and writes one state for each of its pages.
            crate::check(unsafe {
                libc::mincore(with_exposed_provenance_mut(start), len, states.as_mut_ptr())
            })?;
            if states.iter().any(|state| state & 1 == 0) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Up to `len` of these bytes, from `skip` on.
    pub fn part(self, skip: usize, len: usize) -> Self {
        let skip = skip.min(self.len);
        Self { address: self.address + skip, len: len.min(self.len - skip), ..self }
    }

    pub(crate) fn as_iovec(self) -> libc::iovec {
        libc::iovec { iov_base: with_exposed_provenance_mut(self.address), iov_len: self.len }
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[test]
    fn one_missing_page_makes_a_part_not_resident() {
        const STEP: usize = 4 << 20;
        let file = tempfile::tempfile().unwrap();
        file.write_all_at(&vec![1; STEP], 0).unwrap();
        file.set_len(2 * STEP as u64).unwrap();
        assert!(Mapping::tells_residency(&file, 2 * STEP as u64));
        let mapping = Mapping::new(&file, 0, 2 * STEP).unwrap();
        let is_resident = |range| mapping.part(range).unwrap().is_resident().unwrap();
        assert!(is_resident(5..STEP));
        assert!(!is_resident(5..STEP + 1));
    }
}
