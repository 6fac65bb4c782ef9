//! The disk node's logic: who may write a disk, in which order a write takes its steps, and which bytes a pin gives.
//!
//! This crate makes no system call and has no clock. Its driver provides a [`Host`], with a [`Disk`] and a [`StateDir`]
//! for each export. `nad-agent` drives it with files, sockets and threads that block, and the simulation with models
//! that wait, fail and lose power.
//!
//! | Way in | For |
//! |---|---|
//! | [`Opening`] | making an [`Export`] of a disk |
//! | [`Export::claim`] and [`Handle`] | an NBD connection's requests |
//! | [`Tunnel`] | a redirector's messages |
//! | [`Borrowed`] | a connection that the node sends on by itself |
#![expect(async_fn_in_trait, reason = "no driver moves a future of the core between threads")]

mod backlog;
mod borrowed;
mod changes;
mod checked_disk;
mod checksums;
mod claim_file;
mod claims;
mod damage;
mod disk;
mod export;
mod host;
mod identity;
mod mirror_record;
mod offers;
mod payload;
mod pin;
mod sealed;
mod state_dir;
mod tunnel;
mod versions;

pub use backlog::{Backlog, Room};
pub use borrowed::{Borrowed, Outlet, PagesWritten, Pause};
pub use checked_disk::CheckedDisk;
pub use claims::Denied;
pub use disk::{Disk, Visits, Zeroing};
pub use export::{Export, Frozen, Handle, OpenError, Opening, Settings, Usage};
pub use host::{Host, Log, Redirector};
pub use identity::IdentityError;
pub use offers::Offer;
pub use payload::Payload;
pub use pin::FillError;
pub use state_dir::{StateDir, StateFile, TableFile};
pub use tunnel::{
    Destination, DigestJob, Node, ReadAhead, ResolvedOrder, ResolvedPacket, Tunnel, Violation, Work,
};

/// An offset inside a buffer, as an index.
fn index(offset: u64) -> usize {
    offset.try_into().expect("an offset inside a buffer")
}
