//! A host's configuration file.
//!
//! `deploy/spiral.toml` shows every key. Values are parsed into types that cannot be invalid, so
//! that each mistake is reported with its line.

mod clients;
pub mod edit;
pub mod file;
mod forms;
mod journal;
mod rules;
mod schema;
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
