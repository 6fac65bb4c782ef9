//! What the rules need to know from this host's name services: hosts, and users' groups.

use std::ffi::CString;
use std::io;
use std::net::IpAddr;

use dns_lookup::{LookupError, LookupErrorKind};
use nix::unistd::{Gid, User, getgrouplist};

use crate::lookups::Lookups;

pub static ADDRESSES: Lookups<String, IpAddr> = Lookups::new("the host", |name| addresses(name));
/// A name is in lower case.
pub static NAMES: Lookups<IpAddr, String> = Lookups::new("the name of", names);
pub static GROUPS: Lookups<u32, u32> = Lookups::new("the groups of user", groups);

/// Has every answer looked up again before it is next used.
pub fn expire_lookups() {
    ADDRESSES.expire();
    NAMES.expire();
    GROUPS.expire();
}

fn addresses(name: &str) -> io::Result<Vec<IpAddr>> {
    let found = dns_lookup::lookup_host(name);
    found.map(|all| all.map(|address| address.to_canonical()).collect()).or_else(none_if_certain)
}

/// Whoever has an address can give it any name, so a name counts only if it leads back to the address.
fn names(address: &IpAddr) -> io::Result<Vec<String>> {
    let mut names =
        dns_lookup::lookup_addr(address).map(|name| vec![name]).or_else(none_if_certain)?;
    if let [name] = &mut names[..] {
        name.make_ascii_lowercase();
        if !addresses(name)?.contains(address) {
            names.clear();
        }
    }
    Ok(names)
}

/// A user whom this host does not know is in no group.
fn groups(uid: &u32) -> io::Result<Vec<u32>> {
    let Some(user) = User::from_uid((*uid).into())? else { return Ok(Vec::new()) };
    Ok(getgrouplist(&CString::new(user.name)?, user.gid)?.into_iter().map(Gid::as_raw).collect())
}

fn none_if_certain<T>(error: LookupError) -> io::Result<Vec<T>> {
    match error.kind() {
        LookupErrorKind::NoName | LookupErrorKind::NoData => Ok(Vec::new()),
        _ => Err(error.into()),
    }
}
