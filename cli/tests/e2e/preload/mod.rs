//! `libspiral_preload.so` in programs that know nothing of it.

mod calls;
mod servers;

use std::ffi::OsStr;
use std::net::SocketAddr;
use std::process::Command;

use spiral_lab::PRELOAD_PORT;

use crate::support::*;

fn with_shim(bed: &Bed, program: impl AsRef<OsStr>) -> Command {
    let mut command = bed.server.command(program);
    command.envs(bed.preload_env().expect("`make test` builds the shim"));
    command
}

fn address(bed: &Bed) -> SocketAddr {
    (bed.server.addr, PRELOAD_PORT).into()
}
