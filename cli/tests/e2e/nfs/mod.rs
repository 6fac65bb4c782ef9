//! The NFS server, against clients and codecs that others wrote.

mod ahead;
mod clients;
mod commands;
mod compounds;
mod deferred;
pub mod guards;
mod kept;
mod linux;
mod locks;
mod minor2;
mod model;
mod nlm;
mod parity;
mod pathless;
mod procedures;
mod reads;
pub mod rpc;
mod rules;
mod tree;
mod udp;
pub mod v3;
pub mod v4;
