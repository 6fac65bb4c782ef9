//! The commands that set a file server up with no file edited, that check a host's configuration, and that run its daemons.

mod add_volume;
mod buckets;
mod check;
pub mod kernel_exports;
mod nodes;
mod roles;
mod up;

pub use add_volume::{Members, NewVolume};
pub use buckets::{NewBucket, apply_writes};
pub use check::{Scope, check, warnings};
pub use nodes::{Invitation, init, list_nodes, revoke};
pub use up::{follow_supervisor, up};
