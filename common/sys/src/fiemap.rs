//! Where a file's bytes lie on its device (`FS_IOC_FIEMAP`).

use std::io;
use std::os::fd::AsFd;

use spiral_offsets::{FileOffset, VolumeOffset};
use zerocopy::{FromBytes, FromZeros};

/// The most extents that one call returns.
pub const MAX_EXTENTS: usize = 256;

const FS_IOC_FIEMAP: libc::Ioctl = 0xC020_660B;

/// One extent, in bytes, as the kernel reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub logical: FileOffset,
    pub physical: VolumeOffset,
    pub len: u64,
    pub flags: u32,
}

impl Extent {
    pub const LAST: u32 = 0x0001;
    pub const DELALLOC: u32 = 0x0004;
    pub const UNWRITTEN: u32 = 0x0800;
    pub const MERGED: u32 = 0x1000;
    pub const SHARED: u32 = 0x2000;
}

#[repr(C)]
#[derive(FromBytes)]
struct RawExtent {
    logical: u64,
    physical: u64,
    len: u64,
    reserved64: [u64; 2],
    flags: u32,
    reserved: [u32; 3],
}

#[repr(C)]
#[derive(FromBytes)]
struct Request {
    start: u64,
    len: u64,
    flags: u32,
    mapped: u32,
    capacity: u32,
    reserved: u32,
    extents: [RawExtent; MAX_EXTENTS],
}

/// The first [`MAX_EXTENTS`] extents that overlap the range. They may reach past either end of it.
pub fn map(file: impl AsFd, offset: u64, len: u64) -> io::Result<Vec<Extent>> {
    let mut request = Request::new_zeroed();
    request.start = offset;
    request.len = len;
    request.capacity = MAX_EXTENTS.try_into().expect("a small constant");
    // SAFETY: `Request` is `struct fiemap` followed by room for `capacity` extents.
    unsafe { crate::ioctl(file.as_fd(), FS_IOC_FIEMAP, &mut request) }?;
    let extents = request.extents.iter().take(request.mapped as usize);
    Ok(extents
        .map(|e| Extent {
            logical: FileOffset(e.logical),
            physical: VolumeOffset(e.physical),
            len: e.len,
            flags: e.flags,
        })
        .collect())
}
