//! What the NFS server and client share of their wire formats. It does no I/O.

pub mod extension;
pub mod names;
pub mod record;
pub mod rpc;
pub mod search;
pub mod v3;
pub mod v4;
pub mod xdr;
