//! NFSv4.0 (RFC 7530), 4.1 (RFC 8881) and 4.2 (RFC 7862), over TCP.
//!
//! `request` decodes a COMPOUND, and `compound` steps through it. `opening`, `files`, `minor2`, `pathless` and `clients` carry
//! out its operations on an `execution`, and `deferred` those that outlast it. Below them lie the `service` that all
//! calls share, the file-system layer, and `state`.

pub mod attributes;
mod bitmap;
mod callback;
mod clients;
mod compound;
mod deferred;
mod execution;
mod facts;
mod files;
mod location;
mod minor2;
mod object_attributes;
mod opening;
mod pathless;
mod pool;
mod recovery;
pub mod request;
mod service;
pub mod state;

pub use self::compound::answer;
pub use self::service::Service;
