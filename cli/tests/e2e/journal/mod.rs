//! The commit log, gathered writes, and file-adaptive journaling.

mod log;
mod modes;
mod power_cuts;
mod simulated;
