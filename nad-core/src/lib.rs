//! The disk node's logic, with no I/O and no clock.
#![expect(async_fn_in_trait, reason = "no driver moves a future of the core between threads")]

pub mod backlog;
mod checked_disk;
mod claim_file;
mod claims;
mod damage;
mod disk;
mod export;
mod host;
mod identity;
mod mirror_record;
mod offers;
pub mod sealed;
mod state_dir;
pub mod versions;

pub use checked_disk::CheckedDisk;
pub use claims::Denied;
pub use disk::{Disk, Zeroing};
pub use export::{Export, Handle, Loan, OpenError, Opening, Operation, Usage};
pub use host::{Host, Log, Redirector};
pub use identity::IdentityError;
pub use offers::Offer;
pub use state_dir::{StateDir, StateFile};

/// An offset inside a buffer, as an index.
pub fn index(offset: u64) -> usize {
    offset.try_into().expect("an offset inside a buffer")
}
