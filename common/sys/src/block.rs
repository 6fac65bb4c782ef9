//! Loop devices, discards and read-ahead.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use zerocopy::{FromBytes, FromZeros};

const SECTOR_BYTES: u32 = 512;

/// Tells a block device that it may forget a sector-aligned range.
pub fn discard(device: &File, offset: u64, len: u64) -> io::Result<()> {
    const BLKDISCARD: libc::Ioctl = 0x1277;
    // SAFETY: BLKDISCARD reads two `u64`s.
    unsafe { crate::ioctl(device.as_fd(), BLKDISCARD, &mut [offset, len]) }
}

/// While this lasts, those who open a block device get no read-ahead. The setting outlives its device's use.
pub struct NoReadAhead {
    device: File,
    former_sectors: u64,
}

impl NoReadAhead {
    const BLKRASET: libc::Ioctl = 0x1262;
    const BLKRAGET: libc::Ioctl = 0x1263;

    pub fn on(path: &Path) -> io::Result<Self> {
        let device = File::open(path)?;
        let mut former_sectors = 0;
        // SAFETY: BLKRAGET writes one `long`.
        unsafe { crate::ioctl(device.as_fd(), Self::BLKRAGET, &mut former_sectors) }?;
        command(&device, Self::BLKRASET, 0)?;
        Ok(Self { device, former_sectors })
    }
}

impl Drop for NoReadAhead {
    fn drop(&mut self) {
        drop(command(&self.device, Self::BLKRASET, self.former_sectors));
    }
}

/// `struct loop_config`, with the `struct loop_info64` inside it spelled out.
#[repr(C)]
#[derive(FromBytes)]
struct LoopConfig {
    fd: i32,
    block_size: u32,
    identity_and_range: [u64; 5],
    number_and_encryption: [u32; 3],
    flags: u32,
    file_name: [u8; 64],
    unused: [u64; 22],
}

/// Puts a free loop device on `backing`, with direct I/O. The device lets go of the file when its
/// last user closes it.
pub fn open_loop(backing: &File, read_only: bool) -> io::Result<(PathBuf, File)> {
    const LOOP_CTL_GET_FREE: libc::Ioctl = 0x4C82;
    const LOOP_CONFIGURE: libc::Ioctl = 0x4C0A;
    const READ_ONLY: u32 = 1;
    const AUTOCLEAR: u32 = 4;
    const DIRECT_IO: u32 = 16;
    /// Another process can take a free device first.
    const MAX_TRIES: usize = 64;
    const { assert!(size_of::<LoopConfig>() == 304) };

    let control = File::open("/dev/loop-control")?;
    let mut config = LoopConfig::new_zeroed();
    config.fd = backing.as_raw_fd();
    config.block_size = SECTOR_BYTES;
    config.flags = AUTOCLEAR | DIRECT_IO | if read_only { READ_ONLY } else { 0 };
    config.file_name[..6].copy_from_slice(b"spiral");
    for _ in 0..MAX_TRIES {
        let path = PathBuf::from(format!("/dev/loop{}", command(&control, LOOP_CTL_GET_FREE, 0)?));
        let device = File::options().read(true).write(true).open(&path)?;
        // SAFETY: LOOP_CONFIGURE reads one `struct loop_config`.
        match unsafe { crate::ioctl(device.as_fd(), LOOP_CONFIGURE, &mut config) } {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {}
            result => return result.map(|()| (path, device)),
        }
    }
    Err(io::Error::from_raw_os_error(libc::EBUSY))
}

/// Has a loop device take the size that its file has now.
pub fn resize_loop(device: &File) -> io::Result<()> {
    const LOOP_SET_CAPACITY: libc::Ioctl = 0x4C07;
    command(device, LOOP_SET_CAPACITY, 0).map(drop)
}

/// The names of the loop devices on a file, each with whether it is read-only. Only paths are compared, since
/// asking about another device's file could hang.
pub fn loops_on(file: &Path) -> io::Result<Vec<(String, bool)>> {
    let line = [file.canonicalize()?.as_os_str().as_bytes(), b"\n"].concat();
    let devices = std::fs::read_dir("/sys/block").into_iter().flatten().flatten();
    let found = devices.filter_map(|device| {
        let has = |name, text: &[u8]| {
            std::fs::read(device.path().join(name)).is_ok_and(|has| has == text)
        };
        let name = device.file_name().to_string_lossy().into_owned();
        has("loop/backing_file", &line).then(|| (name, has("ro", b"1\n")))
    });
    Ok(found.collect())
}

/// An ioctl whose argument is a number.
fn command(file: &File, request: libc::Ioctl, value: u64) -> io::Result<libc::c_int> {
    // SAFETY: no request passed from this module treats its argument as a pointer.
    crate::check(unsafe { libc::ioctl(file.as_raw_fd(), request, value) })
}
