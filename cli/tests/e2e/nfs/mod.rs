//! The NFS server, against clients and codecs that others wrote.

mod clients;
mod guards;
mod linux;
mod model;
mod procedures;
mod reads;
mod rpc;
mod udp;
mod v3;
