//! The disk node's logic, with no I/O and no clock.

pub mod backlog;
pub mod claims;
pub mod sealed;
pub mod versions;

/// An offset inside a buffer, as an index.
pub fn index(offset: u64) -> usize {
    offset.try_into().expect("an offset inside a buffer")
}
