//! Page-cache control and inode flags.

use std::fs::{File, Metadata};
use std::io::{self, IoSliceMut};
use std::num::NonZeroU64;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::sync::LazyLock;

use rustix::fs::Advice;
use rustix::io::{Errno, ReadWriteFlags};

use crate::budget::{Budget, device_of};
use crate::stamp::Stamp;

/// The kernel cuts one read-ahead request to the device's window, which is 128 KiB by default.
const READ_AHEAD_STEP_BYTES: usize = 128 << 10;
/// How often a range is read while its file keeps changing.
const MAX_TRIES: usize = 4;
/// With this many reads of a device under way, its queue may be full.
const BUSY_READS: usize = 4;

/// Whether this process has the system call `cachestat`.
#[derive(PartialEq, Eq)]
enum Cachestat {
    Allowed,
    Absent,
    Denied,
}

/// A filter may answer as a kernel would that lacks the call, so the kernel's version tells the two apart.
static CACHESTAT: LazyLock<Cachestat> = LazyLock::new(|| {
    const FIRST_KERNEL: (u32, u32) = (6, 5);
    const NO_DESCRIPTOR: RawFd = -1;
    match cachestat(NO_DESCRIPTOR, 0, 0) {
        Err(error) if error.raw_os_error() == Some(libc::EBADF) => Cachestat::Allowed,
        _ if crate::process::kernel_version() < FIRST_KERNEL => Cachestat::Absent,
        _ => Cachestat::Denied,
    }
});

/// Whether the kernel has `cachestat`, and a system call filter forbids it.
pub fn is_cachestat_denied() -> bool {
    *CACHESTAT == Cachestat::Denied
}

/// Fills `buffer` from the page cache. False if that would wait for the disk, or failed.
pub fn read_cached(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    may_try(file, offset, buffer.len() as u64) && try_read(file, buffer, offset)
}

fn page_count(offset: u64, len: u64) -> u64 {
    let last = offset.saturating_add(len.saturating_sub(1));
    let page_bytes = rustix::param::page_size() as u64;
    last / page_bytes - offset / page_bytes + 1
}

/// Whether [`try_read`] is sure to return at once. Since Linux 6.12 it starts reading what is missing, and that
/// waits for room in the device's queue.
fn may_try(file: &File, offset: u64, len: u64) -> bool {
    match cachestat(file.as_raw_fd(), offset, len.max(1)) {
        Ok(pages) if pages >= page_count(offset, len) => true,
        // A stacked file system, which has no device of its own, keeps the pages in another file.
        Ok(_) if rustix::fs::major(device_of(file)) != 0 => false,
        // A kernel that lacks the call is older than the hazard.
        Err(_) if *CACHESTAT == Cachestat::Absent => true,
        // Only who may write a file may ask, and only if no filter forbids it.
        _ => Budget::of(file).running() < BUSY_READS,
    }
}

fn try_read(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    let len = buffer.len();
    rustix::io::preadv2(file, &mut [IoSliceMut::new(buffer)], offset, ReadWriteFlags::NOWAIT)
        == Ok(len)
}

/// How many of a range's pages are in the cache, counting those that are still being read.
fn cachestat(file: RawFd, offset: u64, len: u64) -> io::Result<u64> {
    const SYS_CACHESTAT: libc::c_long = 451;
    let range = [offset, len];
    let mut counts = [0u64; 5];
    // SAFETY: `cachestat` reads two `u64`s and writes five.
    let result =
        unsafe { libc::syscall(SYS_CACHESTAT, file, range.as_ptr(), counts.as_mut_ptr(), 0) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(counts[0]) }
}

/// As [`read_cached`], for a file that may be truncated meanwhile. False also if it changed.
pub fn read_cached_steadily(file: &File, buffer: &mut [u8], offset: u64) -> bool {
    watched(file, || Ok(read_cached(file, buffer, offset))).is_ok_and(|(read, same)| read && same)
}

/// The same with one system call less, given the file's metadata from any time `before`.
pub fn read_cached_since(file: &File, before: &Metadata, buffer: &mut [u8], offset: u64) -> bool {
    read_cached(file, buffer, offset)
        && file.metadata().is_ok_and(|after| Stamp::of(&after) == Stamp::of(before))
}

/// Reads `len` bytes, or as many as the file has.
pub fn read_up_to(file: &File, offset: u64, len: usize) -> io::Result<Vec<u8>> {
    steadily(file, || {
        let mut bytes = vec![0; len];
        let mut done = 0;
        while done < len
            && let more @ 1.. = file.read_at(&mut bytes[done..], offset + done as u64)?
        {
            done += more;
        }
        bytes.truncate(done);
        Ok(bytes)
    })
}

/// Repeats a read during which the file changed. ext4 takes no lock for a read, and a truncation zeroes
/// the rest of a large folio in place, so the read can return zeros that the file never held.
fn steadily<T>(file: &File, mut read: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    for _ in 1..MAX_TRIES {
        if let (result, true) = watched(file, &mut read)? {
            return Ok(result);
        }
    }
    read()
}

/// Also returns whether the file kept its stamp.
fn watched<T>(file: &File, read: impl FnOnce() -> io::Result<T>) -> io::Result<(T, bool)> {
    let before = Stamp::of(&file.metadata()?);
    Ok((read()?, Stamp::of(&file.metadata()?) == before))
}

/// Whether a range seems to be in the page cache, going by one byte of each MiB and the last.
pub fn seems_cached(file: &File, offset: u64, len: u64) -> bool {
    has_samples(file, offset, len, 1 << 20)
}

/// The same, going by one byte of each piece that [`prefetch`] reads, any of which may still be under way.
pub fn seems_prefetched(file: &File, offset: u64, len: u64) -> bool {
    has_samples(file, offset, len, READ_AHEAD_STEP_BYTES)
}

fn has_samples(file: &File, offset: u64, len: u64, step_bytes: usize) -> bool {
    let last = offset.saturating_add(len.saturating_sub(1));
    let mut samples = (offset..last).step_by(step_bytes).chain([last]);
    may_try(file, offset, len) && samples.all(|at| try_read(file, &mut [0], at))
}

/// Brings a range into the page cache, with all its reads in flight at once, and waits for them. It fails if any
/// part cannot be read.
pub fn prefetch(file: &File, offset: u64, len: u64) -> io::Result<()> {
    start_reading(file, offset, len)?;
    let end = offset.saturating_add(len);
    // This waits for each page and copies none.
    let nowhere = File::options().write(true).open("/dev/null")?;
    let mut at = offset;
    while let left @ 1.. = usize::try_from(end - at).unwrap_or(usize::MAX) {
        match rustix::fs::sendfile(&nowhere, file, Some(&mut at), left) {
            // The file has ended, or cannot be spliced. Whoever reads it will find out.
            Ok(0) | Err(Errno::INVAL) => break,
            Ok(_) | Err(Errno::INTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
    Ok(())
}

/// Puts all reads of a range in flight, and does not wait for them.
pub fn start_reading(file: &File, offset: u64, len: u64) -> io::Result<()> {
    let end = offset.saturating_add(len);
    for start in (offset..end).step_by(READ_AHEAD_STEP_BYTES) {
        let len = (end - start).min(READ_AHEAD_STEP_BYTES as u64);
        rustix::fs::fadvise(file, start, NonZeroU64::new(len), Advice::WillNeed)?;
    }
    Ok(())
}

/// Writes the range's dirty pages to the device and waits. The device's own cache is not flushed.
pub fn write_back(file: &File, offset: u64, len: u64) -> io::Result<()> {
    let flags = libc::SYNC_FILE_RANGE_WAIT_BEFORE
        | libc::SYNC_FILE_RANGE_WRITE
        | libc::SYNC_FILE_RANGE_WAIT_AFTER;
    sync_range(file, offset, len, flags)
}

/// The same without waiting for the device's answer.
pub fn start_write_back(file: &File, offset: u64, len: u64) -> io::Result<()> {
    sync_range(file, offset, len, libc::SYNC_FILE_RANGE_WRITE)
}

fn sync_range(file: &File, offset: u64, len: u64, flags: libc::c_uint) -> io::Result<()> {
    let (Ok(offset), Ok(len)) = (offset.try_into(), len.try_into()) else {
        return Err(io::ErrorKind::InvalidInput.into());
    };
    // SAFETY: the call takes no pointer.
    crate::check(unsafe { libc::sync_file_range(file.as_raw_fd(), offset, len, flags) }).map(drop)
}

/// Has `file` share `len` bytes of `source`, or with 0 all that follow `from`.
pub fn clone_range(source: &File, from: u64, file: &File, to: u64, len: u64) -> io::Result<()> {
    let mut range = libc::file_clone_range {
        src_fd: source.as_raw_fd().into(),
        src_offset: from,
        src_length: len,
        dest_offset: to,
    };
    // SAFETY: `FICLONERANGE` reads one `file_clone_range`.
    unsafe { crate::ioctl(file.as_fd(), libc::FICLONERANGE, &mut range) }
}

/// Whether the file lies on ext4 or XFS, where the sync of a change makes all earlier changes of metadata durable too.
pub fn has_one_journal(file: &File) -> bool {
    const EXT4: i128 = 0xEF53;
    const XFS: i128 = 0x5846_5342;
    rustix::fs::fstatfs(file).is_ok_and(|found| [EXT4, XFS].contains(&found.f_type.into()))
}

/// Fails once for each descriptor after any of the file's write-backs has failed. It waits for none.
pub fn check_write_back(file: &File) -> io::Result<()> {
    const PAST_ANY_END: i64 = i64::MAX - (1 << 20);
    // SAFETY: the call takes no pointer.
    crate::check(unsafe {
        libc::sync_file_range(file.as_raw_fd(), PAST_ANY_END, 1, libc::SYNC_FILE_RANGE_WAIT_BEFORE)
    })
    .map(drop)
}

/// Whether the inode is compressed, encrypted, data-journalled, verity-checked, inline or on an
/// XFS realtime device: the cases where the device's blocks are not simply the file's bytes.
pub fn is_stored_indirectly(file: &File) -> io::Result<bool> {
    const COMPRESSED: u32 = 0x4;
    const ENCRYPTED: u32 = 0x800;
    const JOURNAL_DATA: u32 = 0x4000;
    const VERITY: u32 = 0x10_0000;
    const INLINE_DATA: u32 = 0x1000_0000;
    const FS_IOC_FSGETXATTR: libc::Ioctl = 0x801C_581F;
    const XFLAG_REALTIME: u32 = 0x1;

    let flags = rustix::fs::ioctl_getflags(file)?.bits();
    let mut fsxattr = [0u32; 7];
    // SAFETY: `struct fsxattr` is 28 bytes of integers, the first of them its flags.
    unsafe { crate::ioctl(file.as_fd(), FS_IOC_FSGETXATTR, &mut fsxattr) }?;
    Ok(flags & (COMPRESSED | ENCRYPTED | JOURNAL_DATA | VERITY | INLINE_DATA) != 0
        || fsxattr[0] & XFLAG_REALTIME != 0)
}

/// Whether something is mounted at the path, or with an empty one, whether `from` is a mount's root.
pub fn is_mount_root(from: impl std::os::fd::AsFd, path: impl rustix::path::Arg) -> bool {
    use rustix::fs::{AtFlags, StatxAttributes, StatxFlags, statx};
    statx(from, path, AtFlags::EMPTY_PATH, StatxFlags::empty())
        .is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_is_repeated_while_the_file_changes_but_not_for_ever() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(100).unwrap();
        let tries = [0, 2, 50].map(|cuts| {
            let mut tries = 0;
            let read = || {
                tries += 1;
                if tries <= cuts {
                    file.set_len(file.metadata()?.len() - 1)?;
                }
                Ok(tries)
            };
            steadily(&file, read).unwrap()
        });
        assert_eq!(tries, [1, 3, MAX_TRIES]);
    }
}
