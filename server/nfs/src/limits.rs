//! The sizes that transports and protocols must agree on.

/// The most that one READ or WRITE moves over TCP.
pub const MAX_IO_BYTES: u32 = 1 << 20;
/// The longest call over TCP.
pub const MAX_RECORD_BYTES: u32 = MAX_IO_BYTES + (16 << 10);
/// The most of a directory that one reply holds.
pub const MAX_LISTING_BYTES: u32 = 64 << 10;
/// This is ext4's limit, which is lower than that of XFS.
pub const MAX_LINKS: u32 = 65_000;
/// Linux's limit for an extended attribute's value, and for the list of a file's names.
pub const MAX_XATTR_BYTES: u32 = 64 << 10;
/// The highest minor version of NFSv4.
pub const LAST_MINOR_VERSION: u32 = 2;
/// The most operations in a COMPOUND.
pub const MAX_OPERATIONS: u32 = 128;
/// A COMPOUND's reply has room for eight whole READs.
pub const MAX_REPLY_BYTES: u32 = 8 * MAX_IO_BYTES + (64 << 10);
