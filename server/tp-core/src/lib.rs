//! The one sender: all that an application decides in order to send a file's bytes third-party.
//!
//! This crate makes no system call and has no clock. Its driver provides three things: a [`Link`] to the redirector, the
//! client's [`Socket`], and an [`Output`] that writes to it. `spiral-tp` drives it with Tokio, the shim with threads that
//! block, and the redirector's simulation with models of all three.
//!
//! There are three ways in, and they share the holds, the rule for a window's size, the placing and the mark:
//!
//! | Way in | For | Module |
//! |---|---|---|
//! | [`send_range`] | a long range, as HTTP and HTTPS send it | `range`, and `loan` |
//! | [`Readers`] and [`Grant`] | many short reads in flight, as NFS has them | `reads` |
//! | [`Calls`] | a stock server's calls of `sendfile` | `calls` |
#![expect(async_fn_in_trait, reason = "only a driver knows whether its futures need to be `Send`")]

mod budget;
mod calls;
mod counts;
mod hold;
mod loan;
pub mod mark;
mod output;
mod placing;
mod range;
mod reads;
mod session;
mod windows;

pub use budget::Charge;
pub use calls::Calls;
pub use counts::{Cause, Counting, Counts};
pub use loan::{Lender, Part};
pub use mark::{Mark, Socket};
pub use output::Output;
pub use range::{Source, send_range};
pub use reads::{Grant, Read, Readers};
pub use session::{Descriptors, Greeting, Link, SILENCE, Session};
pub use windows::{LIFETIME, Windows};
