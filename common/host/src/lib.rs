//! What a command finds out about this host: its service manager, its daemons' rights, its free ports and its addresses.

pub mod addresses;
pub mod manager;
pub mod preflight;
pub mod rights;
