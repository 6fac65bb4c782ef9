//! The run directory's records, by which a server's daemons tell each other their state, and the status document.
//!
//! A record's writer and its readers may be of different releases.

pub mod attached;
pub mod condition;
pub mod home;
mod loans;
pub mod progress;
pub mod service;
pub mod status;
pub mod traffic;
