//! The NFS server: versions 3 to 4.2, MOUNT, a lock manager and a portmapper. docs/nfs.md says what is supported.
//!
//! Each layer uses only those below it:
//!
//! | Layer | Modules |
//! |---|---|
//! | The start, and the way from a call to its program | `listener`, `server`, `duplicates`, `census` |
//! | The protocols | `nlm`, `v4`, `v3`, `mount`, `portmap` |
//! | The transports, which know of the above only as the trait `Programs` | `transport` |
//! | The state | `lanes`, `fs`, and `v4::state`, which does no I/O |
//! | What all share | `xdr`, `status`, `limits`, `error` |

mod census;
mod duplicates;
mod error;
mod fs;
#[doc(hidden)]
pub mod fuzz;
mod lanes;
mod limits;
mod listener;
mod mount;
mod nlm;
mod portmap;
mod server;
mod status;
mod transport;
mod v3;
mod v4;
mod xdr;

pub use error::Error;
pub use fs::Exports;
pub use listener::{Running, check, start};
