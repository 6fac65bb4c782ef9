//! A host's configuration file, and its run directory.
//!
//! `deploy/spiral.toml` shows every key. Values are parsed into types that cannot be invalid, so
//! that each mistake is reported with its line.

pub mod addresses;
pub mod attached;
mod clients;
pub mod condition;
pub mod edit;
pub mod file;
mod forms;
pub mod held_file;
pub mod home;
mod journal;
pub mod manager;
pub mod preflight;
pub mod progress;
pub mod rights;
mod rules;
mod schema;
pub mod service;
pub mod status;
pub mod traffic;
mod values;
mod web;
mod web_values;

pub use clients::Clients;
pub use file::{Error, HostArgs};
pub use journal::{Journal, JournalMode, JournalRule};
pub use rules::*;
pub use schema::*;
pub use values::*;
pub use web::*;
pub use web_values::*;
