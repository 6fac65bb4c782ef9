//! The numbers of Spiral's additions to NFSv4.1. Operations begin with "SP", far from any that an RFC gives out.
//! docs/nfs-async.md and docs/objects-protocol.md have their XDR. What a number means never changes.

/// Its callback has the same number.
pub const ASYNC_READ: u32 = 0x5350_0001;
/// Its callback has the same number.
pub const ASYNC_WRITE: u32 = 0x5350_0002;
pub const PUTOBJROOTFH: u32 = 0x5350_0003;
pub const PUTSRCHATTR: u32 = 0x5350_0004;

// File types.
pub const NOPATHOBJ: u32 = 0x5350;
pub const OBJSET: u32 = 0x5351;

// Attributes.
pub const SATTRSUPPORT: u32 = 120;
pub const SRCHATTRLIST: u32 = 121;
pub const OBJPENDING: u32 = 122;

/// A back channel whose calls may be this long is given slots for these callbacks. No standard client asks for that.
pub const MIN_CALLBACK_BYTES: u32 = 64 << 10;
