//! Where a disk bears a random id that tells it from all others: in its stripe label, or its file system's UUID.

use std::ops::Range;

/// How much of a disk's start is looked at.
pub const HEAD_BYTES: usize = 2048;

const XFS_MAGIC: &[u8] = b"XFSB";
const XFS_UUID: Range<usize> = 32..48;
const EXT4_MAGIC: &[u8] = &[0x53, 0xEF];
const EXT4_MAGIC_AT: usize = 1080;
const EXT4_UUID: Range<usize> = 1128..1144;

/// The id's place in `head`, which is a disk's start. `None` for a disk that has neither.
pub fn locate(head: &[u8]) -> Option<Range<usize>> {
    let place = if head.starts_with(crate::label::MAGIC) {
        crate::label::ID
    } else if head.starts_with(XFS_MAGIC) {
        XFS_UUID
    } else if head.get(EXT4_MAGIC_AT..)?.starts_with(EXT4_MAGIC) {
        EXT4_UUID
    } else {
        return None;
    };
    (place.end <= head.len()).then_some(place)
}
