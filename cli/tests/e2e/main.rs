//! End-to-end tests on real daemons, kernel TCP and real file systems. They need root.
//!
//! The ordinary path delivers a correct file too, so each third-party test also checks by the interface
//! counters who sent the bytes, and ends with a check that no pin, flow, mount or namespace is left.
#![allow(clippy::print_stdout, reason = "the test runner takes all output")]

mod admin;
mod attach;
mod captures;
mod cards;
mod chaos;
mod commands;
#[cfg(feature = "compatibility")]
mod compatibility;
mod counters;
mod crashes;
mod deployment;
mod disks;
mod doctor;
mod failures;
mod fallback;
mod fast_open;
mod files;
mod guards;
mod guest;
mod http;
mod https;
mod joining;
mod journal;
mod kernels;
mod lending;
mod lifecycle;
mod mirrors;
mod mistakes;
mod networks;
mod nfs;
mod objects;
mod origin;
mod preload;
mod ranges;
mod restarts;
mod rewriting;
mod routing;
mod sandbox;
mod sharing;
mod standby;
mod striping;
mod support;
mod tp_read;
mod trace;
mod transfer;
