//! The kernel's file handles, which name an inode for as long as it exists.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd};

use rustix::fs::OFlags;

/// More than ext4, XFS, btrfs and tmpfs use.
pub const MAX_BYTES: usize = 36;

/// `struct file_handle`, with its room.
#[repr(C)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle {
    len: u32,
    kind: i32,
    bytes: [u8; MAX_BYTES],
}

impl Handle {
    pub fn new(kind: u8, bytes: &[u8]) -> Option<Self> {
        let mut handle =
            Self { len: bytes.len().try_into().ok()?, kind: kind.into(), bytes: [0; MAX_BYTES] };
        handle.bytes.get_mut(..bytes.len())?.copy_from_slice(bytes);
        Some(handle)
    }

    pub fn of(file: impl AsFd) -> io::Result<Self> {
        let mut handle = Self::new(0, &[0; MAX_BYTES]).expect("it fits");
        let fd = file.as_fd().as_raw_fd();
        let mut mount_id = 0i32;
        // SAFETY: the kernel writes one `int`, and a handle of no more bytes than `len` allows.
        let result = unsafe {
            libc::syscall(
                libc::SYS_name_to_handle_at,
                fd,
                c"".as_ptr(),
                &raw mut handle,
                &raw mut mount_id,
                libc::AT_EMPTY_PATH,
            )
        };
        if result < 0 { Err(io::Error::last_os_error()) } else { Ok(handle) }
    }

    /// The file system's number for the layout of the bytes.
    pub fn kind(&self) -> u8 {
        self.kind.to_le_bytes()[0]
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.len as usize]
    }

    /// Opens the inode on the file system of `mount`, which must not be an `O_PATH` descriptor. This
    /// needs `CAP_DAC_READ_SEARCH`, and is confined to no directory.
    pub fn open(&self, mount: impl AsFd, flags: OFlags) -> io::Result<File> {
        let flags = (flags | OFlags::CLOEXEC).bits();
        // SAFETY: the kernel reads no more of the handle than its `len`, which is within its room.
        let result = unsafe {
            libc::syscall(
                libc::SYS_open_by_handle_at,
                mount.as_fd().as_raw_fd(),
                std::ptr::from_ref(self),
                flags,
            )
        };
        let fd = crate::check(result.try_into().expect("a descriptor, or -1"))?;
        // SAFETY: the descriptor is new, and nothing else owns it.
        Ok(unsafe { File::from_raw_fd(fd) })
    }
}
