//! `libspiral_preload.so` in programs that know nothing of it.

mod calls;
mod servers;

use std::ffi::OsStr;
use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use spiral_lab::PRELOAD_PORT;

use crate::support::*;

fn with_shim(bed: &Bed, program: impl AsRef<OsStr>) -> Command {
    let mut command = bed.server.command(program);
    command.envs(bed.preload_env().expect("`make test` builds the shim"));
    command
}

pub fn address(bed: &Bed) -> SocketAddr {
    (bed.server.addr, PRELOAD_PORT).into()
}

/// Debian's nginx, with the first volume as its root.
pub fn start_nginx(bed: &Bed) -> Running {
    Running(nginx(bed, "daemon off;").spawn().unwrap())
}

/// `directives` are for the top of its configuration.
fn nginx(bed: &Bed, directives: &str) -> Command {
    let dir = bed.dir.path();
    let root = &bed.volumes[0];
    let temporaries = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path temp;"));
    let config = format!(
            "{directives} worker_processes 2; user nobody nogroup; pid nginx.pid; events {{}}
         http {{ access_log off; sendfile on; tcp_nopush on; {} server {{ listen {PRELOAD_PORT}; root {root:?}; }} }}",
            temporaries.concat()
        );
    fs::write(dir.join("nginx.conf"), config).unwrap();
    let mut nginx = with_shim(bed, built("stock/usr/sbin/nginx"));
    nginx.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(dir);
    nginx
}
