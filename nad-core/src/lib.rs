//! The disk node's logic, with no I/O and no clock.
#![expect(async_fn_in_trait, reason = "no driver moves a future of the core between threads")]

pub mod backlog;
mod checked_disk;
pub mod claim_file;
pub mod claims;
mod damage;
mod disk;
pub mod identity;
pub mod mirror_record;
pub mod sealed;
mod state_dir;
pub mod versions;

pub use checked_disk::CheckedDisk;
pub use disk::{Disk, Zeroing};
pub use identity::IdentityError;
pub use state_dir::{StateDir, StateFile};

/// An offset inside a buffer, as an index.
pub fn index(offset: u64) -> usize {
    offset.try_into().expect("an offset inside a buffer")
}
