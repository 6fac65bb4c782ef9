//! The file that placeholders are sent from.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::ptr::null_mut;

use rustix::fs::MemfdFlags;

/// The size of the file: one huge page.
pub const LEN: usize = 2 << 20;

/// A memory file of [`LEN`] zero bytes, in one huge page where the kernel grants it.
///
/// A huge page is looked up once for each splice, and all its parts share one reference count, which
/// stays in the processor's cache.
pub fn create() -> io::Result<File> {
    let file = File::from(rustix::fs::memfd_create("spiral-placeholders", MemfdFlags::CLOEXEC)?);
    file.write_all_at(&vec![0; LEN], 0)?;
    collapse(&file);
    Ok(file)
}

/// Best effort: `MADV_COLLAPSE` needs Linux 6.1 and an aligned mapping.
fn collapse(file: &File) {
    const MADV_COLLAPSE: libc::c_int = 25;
    // SAFETY: the fixed mapping lies inside the reservation made here, and no reference to either
    // is created before both are unmapped.
    unsafe {
        let reserved = libc::mmap(
            null_mut(),
            2 * LEN,
            libc::PROT_NONE,
            libc::MAP_PRIVATE | libc::MAP_ANONYMOUS,
            -1,
            0,
        );
        if reserved == libc::MAP_FAILED {
            return;
        }
        let aligned = reserved.map_addr(|address| address.next_multiple_of(LEN));
        if libc::mmap(
            aligned,
            LEN,
            libc::PROT_READ,
            libc::MAP_SHARED | libc::MAP_FIXED,
            file.as_raw_fd(),
            0,
        ) == aligned
        {
            libc::madvise(aligned, LEN, MADV_COLLAPSE);
        }
        libc::munmap(reserved, 2 * LEN);
    }
}
