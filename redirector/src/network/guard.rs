//! The firewall rules that keep a marked socket's packets off every interface but the capture device.
//!
//! They stand twice. The table `spiral_guard` is owned by a process, `spiral net guard`, so no flush or reload
//! of the firewall can touch it, but it ends with that process. The table `spiral` needs no process, but a
//! flush removes it. The redirector grants placeholders only while the owned table is there.

use std::io;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use nbd_proto::control::MARK;
use netlink_packet_netfilter::nftables::{InetHookNumber, Operator, TableAttribute, TableFlags};
use rustix::thread::{CapabilitySet, CapabilitySets};
use spiral_datalink::nftables::{Chain, Nftables, Rule};
use tracing::{info, warn};

use super::{DEVICE, Error};
use crate::fast_capture::keeper;

/// Only the owned table drops what a socket with this mark sends. That is how the redirector, which may not
/// list tables, knows that it is there.
pub(crate) const CANARY_MARK: u32 = MARK + 1;

const PLAIN_TABLE: &str = "spiral";
const OWNED_TABLE: &str = "spiral_guard";
/// How long the guard's process may take to start or end.
const TIMEOUT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(5);

/// Holds the owned table until [`release_guard`]. If another process holds it, this returns at once.
pub fn hold_guard() -> Result<(), Error> {
    spiral_daemon::start();
    // Started by `up`, it must outlive the terminal. Started by a shell, this fails, and Ctrl-C works.
    let _: Result<_, _> = rustix::process::setsid();
    let mut nftables = Nftables::open().map_err(refused)?;
    let canary = Rule::default().socket_mark(CANARY_MARK).drop();
    if let Err(error) = nftables.replace(OWNED_TABLE, TableFlags::Owner, chains(Some(canary))) {
        owner(&mut nftables)?.ok_or(refused(error))?;
        info!("another process holds the guard");
        spiral_daemon::notify_ready();
        return Ok(());
    }
    let none = CapabilitySet::empty();
    let sets = CapabilitySets { effective: none, permitted: none, inheritable: none };
    rustix::thread::set_capabilities(None, sets).map_err(|errno| refused(errno.into()))?;
    if let Err(error) = keeper::start() {
        warn!("cannot keep the eBPF capture's maps: {error}");
    }
    info!("holding the table {OWNED_TABLE} until `spiral net down`");
    spiral_daemon::notify_ready();
    nftables.wait().map_err(refused)
}

/// Ends the process that holds the owned table, if there is one, and waits until the table is gone.
pub fn release_guard() -> Result<(), Error> {
    let mut nftables = Nftables::open().map_err(refused)?;
    let Some(port) = owner(&mut nftables)? else { return Ok(()) };
    match nftables.wake(port) {
        // It has just ended by itself.
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => {}
        result => result.map_err(refused)?,
    }
    wait_until("end", || Ok(owner(&mut nftables)? != Some(port)))
}

/// Makes the plain table anew. Unless the owned one is held, starts `holder`, which must call [`hold_guard`].
pub(super) fn install(mut holder: Command) -> Result<(), Error> {
    let mut nftables = Nftables::open().map_err(refused)?;
    nftables.replace(PLAIN_TABLE, TableFlags::empty(), chains(None)).map_err(refused)?;
    if owner(&mut nftables)?.is_some() {
        return Ok(());
    }
    // It keeps none of the caller's pipes open, and no file system busy.
    holder.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).current_dir("/");
    let mut process = holder.spawn().map_err(Error::GuardProcess)?;
    wait_until("start", || {
        let has_ended = process.try_wait().map_err(Error::GuardProcess)?.is_some();
        match owner(&mut nftables)? {
            None if has_ended => Err(Error::GuardEnded),
            owner => Ok(owner.is_some()),
        }
    })
}

pub(super) fn remove() -> Result<(), Error> {
    release_guard()?;
    Nftables::open().and_then(|mut nftables| nftables.remove(PLAIN_TABLE)).map_err(refused)
}

/// The tables that are not in place.
pub(super) fn missing() -> Result<Vec<String>, Error> {
    let mut nftables = Nftables::open().map_err(refused)?;
    let mut missing = Vec::new();
    if nftables.find(PLAIN_TABLE).map_err(refused)?.is_none() {
        missing.push("the firewall's table".into());
    }
    if owner(&mut nftables)?.is_none() {
        missing.push("the guard's process".into());
    }
    Ok(missing)
}

/// `output` judges by the socket, after every rule that could change the packet's mark. A packet that passes
/// has the mark, but may have been routed again meanwhile. So `postrouting` looks at the interface once more,
/// before any rule there can change the mark.
fn chains(canary: Option<Rule>) -> Vec<Chain> {
    let marked_socket = || Rule::default().socket_mark(MARK);
    let marked_packet = || Rule::default().packet_mark(Operator::Equal, MARK);
    // No other rule is for such a packet, so the host's own traffic pays for this one alone.
    let ours = !(MARK ^ CANARY_MARK);
    let foreign = Rule::default()
        .packet_mark(Operator::NotEqual, MARK)
        .socket_mark_without(ours, MARK & ours)
        .accept();
    let output = [
        // A reset has no payload, and leaves the ordinary way, so that it needs no redirector.
        marked_packet().tcp_reset().clear_mark().accept(),
        marked_socket().tcp_reset().accept(),
        marked_socket().packet_mark(Operator::NotEqual, MARK).count().drop(),
        marked_socket().not_through(DEVICE).count().drop(),
    ];
    vec![
        Chain {
            name: "output",
            kind: "route",
            hook: InetHookNumber::LocalOut,
            priority: i32::MAX,
            rules: [foreign].into_iter().chain(canary).chain(output).collect(),
        },
        Chain {
            name: "postrouting",
            kind: "filter",
            hook: InetHookNumber::PostRouting,
            // `nft` cannot read the least number back from a saved ruleset.
            priority: -i32::MAX,
            rules: vec![marked_packet().not_through(DEVICE).count().drop()],
        },
    ]
}

/// The netlink port of the socket that owns the table.
fn owner(nftables: &mut Nftables) -> Result<Option<u32>, Error> {
    let attributes = nftables.find(OWNED_TABLE).map_err(refused)?.unwrap_or_default();
    Ok(attributes.into_iter().find_map(|attribute| match attribute {
        TableAttribute::Owner(port) => Some(port),
        _ => None,
    }))
}

fn wait_until(
    event: &'static str,
    mut has_happened: impl FnMut() -> Result<bool, Error>,
) -> Result<(), Error> {
    let deadline = Instant::now() + TIMEOUT;
    while !has_happened()? {
        if Instant::now() >= deadline {
            return Err(Error::GuardTimeout(event));
        }
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

fn refused(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::PermissionDenied => Error::NotPermitted,
        _ => Error::Nftables(error),
    }
}
