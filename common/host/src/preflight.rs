//! Finds out, without changing anything, whether a daemon could have its ports and files.

use std::fs;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD};
use rustix::net::{AddressFamily, SocketType};

const OUR_PROGRAMS: [&str; 2] = ["spiral", "nad-agent"];
/// The state of a listening socket in `/proc/net/tcp`.
const LISTENING: &str = "0A";

/// Whether this user can append to the file, or make it in a folder that exists.
pub fn writable_file(path: &Path) -> Result<(), String> {
    let place = if path.exists() { path.into() } else { path.with_file_name(".") };
    let refusal = rustix::fs::accessat(CWD, &place, Access::WRITE_OK, AtFlags::EACCESS).err();
    match refusal.or(path.is_dir().then_some(rustix::io::Errno::ISDIR)) {
        Some(errno) => Err(format!("cannot write {}: {errno}", path.display())),
        None => Ok(()),
    }
}

/// One sentence for each address that cannot be had. A port counts as free if a daemon of Spiral's has it.
pub fn ports(addresses: &[SocketAddr]) -> Vec<String> {
    let judge = |(index, address): (usize, &SocketAddr)| {
        let why = match addresses[..index].iter().find(|earlier| overlap(**earlier, *address)) {
            Some(earlier) => format!("the configuration also listens on {earlier}"),
            None => match try_to_bind(*address).err()? {
                error if error.kind() != io::ErrorKind::AddrInUse => error.to_string(),
                _ => match listener_of(address.port()) {
                    Some(program) if OUR_PROGRAMS.contains(&program.as_str()) => return None,
                    Some(program) => format!("{program:?} has that port"),
                    None => "a program that this user cannot see has that port".into(),
                },
            },
        };
        Some(format!("cannot listen on {address}: {why}"))
    };
    addresses.iter().enumerate().filter_map(judge).collect()
}

/// `[::]` takes both families.
fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let covers = |a: SocketAddr, b: SocketAddr| {
        a.ip() == b.ip() || a.ip().is_unspecified() && (a.is_ipv6() || b.is_ipv4())
    };
    a.port() == b.port() && a.port() != 0 && (covers(a, b) || covers(b, a))
}

/// It does not listen, so it keeps no daemon from starting at the same moment.
fn try_to_bind(address: SocketAddr) -> io::Result<()> {
    let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let socket = match rustix::net::socket(family, SocketType::STREAM, None) {
        Err(_) if address.is_ipv6() && address.ip().is_unspecified() => {
            return try_to_bind(([0; 4], address.port()).into());
        }
        socket => socket?,
    };
    rustix::net::sockopt::set_socket_reuseaddr(&socket, true)?;
    Ok(rustix::net::bind(&socket, &address)?)
}

/// The name of the program that listens on this port.
fn listener_of(port: u16) -> Option<String> {
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"]
        .map(|path| fs::read_to_string(path).unwrap_or_default());
    let socket_in = |line: &str| {
        let [_, local, _, state, _, _, _, _, _, inode, ..] =
            line.split_whitespace().collect::<Vec<_>>()[..]
        else {
            return None;
        };
        (state == LISTENING && local.ends_with(&format!(":{port:04X}")))
            .then(|| PathBuf::from(format!("socket:[{inode}]")))
    };
    let sockets: Vec<_> =
        tables.iter().flat_map(|table| table.lines()).filter_map(socket_in).collect();
    let entries =
        |dir: &Path| fs::read_dir(dir).into_iter().flatten().flatten().map(|entry| entry.path());
    let is_listener = |process: &PathBuf| {
        entries(&process.join("fd"))
            .any(|link| fs::read_link(link).is_ok_and(|target| sockets.contains(&target)))
    };
    let name =
        fs::read_to_string(entries(Path::new("/proc")).find(is_listener)?.join("comm")).ok()?;
    Some(name.trim_end().into())
}
