//! The one-time network set-up, which needs `CAP_NET_ADMIN`.
//!
//! Marked packets are routed into a veth pair that leads nowhere. If that route is lost, a blackhole route
//! lies behind it, and whatever becomes of the routes, `guard` keeps them off every other interface.

mod guard;
mod rule;

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::process::Command;
use std::time::UNIX_EPOCH;

use nbd_proto::control::MARK;
use spiral_daemon::eprintln;
use spiral_datalink::Routes;
use spiral_datalink::inlet::has_ipv6;

pub(crate) use self::guard::CANARY_MARK;
pub use self::guard::{hold_guard, release_guard};
use self::rule::Rules;

/// The end of the veth pair that marked packets are routed into.
pub const DEVICE: &str = "spiral0";
/// The end that the redirector captures on.
pub const CAPTURE_DEVICE: &str = "spiral1";

/// The most that Linux allows. Each packet costs about the same, whatever its length.
const PACKET_BYTES: u32 = 524_280;
/// Once a socket has sent through `fq`, it leaves pacing to the queue for good, and only writes a departure time
/// on each packet. This queue honours those times. With `nopacing` it does not take over from other sockets, which
/// would lose their pacing when they are unmarked. TCP itself limits what a socket queues here.
const PACING_QUEUE: &str = "fq nopacing limit 1000000 flow_limit 10000";
pub(crate) const TABLE: u32 = MARK;
/// Without a gateway, each client would take an entry in the neighbour table, which all interfaces share. Nothing
/// has these addresses; the first is RFC 7600's dummy.
pub(crate) const GATEWAY_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
const GATEWAY_V6: Ipv6Addr = Ipv6Addr::new(0xFE80, 0, 0, 0, 0, 0, 0, 0x5350);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot run `{0}` ({1}); install iproute2")]
    Missing(String, io::Error),
    #[error("`{0}` failed: {1}")]
    Failed(String, String),
    #[error("changing routes needs CAP_NET_ADMIN; run this as root")]
    NotPermitted,
    #[error(
        "a rule of priority 0 in `ip {0} rule` comes ahead of any that could be added; give it priority 2 or more"
    )]
    Outranked(&'static str),
    #[error("nftables refused the guards ({0}); the kernel needs nf_tables and nft_socket")]
    Nftables(io::Error),
    #[error("cannot start `spiral net guard`: {0}")]
    GuardProcess(io::Error),
    #[error("`spiral net guard` ended at once; run it by hand to see why")]
    GuardEnded,
    #[error("`spiral net guard` did not {0} in time; is its process stopped?")]
    GuardTimeout(&'static str),
    #[error(
        "{0} connections may still hold placeholders; stop the file server, and wait for them to end"
    )]
    FlowsLive(usize),
}

/// Makes or repairs the set-up. The guards go in first, so that no step leaves a leak.
/// `guard_holder` is a command that calls [`hold_guard`].
///
/// The inner error says why there is no eBPF capture. The redirector then reads a packet socket.
pub fn up(guard_holder: Command) -> Result<Result<(), String>, Error> {
    guard::install(guard_holder)?;
    if !has_device() {
        run(&format!("ip link add {DEVICE} type veth peer name {CAPTURE_DEVICE}"))?;
    }
    for device in [DEVICE, CAPTURE_DEVICE] {
        // The largest MTU, so that segments are sized by the client's MSS and the real routes alone.
        run(&format!("ip link set {device} arp off multicast off mtu 65535"))?;
        if has_ipv6() {
            run(&format!("ip link set {device} addrgenmode none"))?;
        }
        run(&format!("ip link set {device} up"))?;
    }
    // Where the kernel refuses, packets stay under 64 KiB and all else is the same.
    drop(Routes::open().and_then(|mut routes| routes.allow_packets(DEVICE, PACKET_BYTES)));
    // A kernel that refuses has no fq, so its sockets pace themselves.
    drop(run(&format!("tc qdisc replace dev {DEVICE} root {PACING_QUEUE}")));
    for family in families() {
        run(&format!("ip {family} route replace blackhole default metric 2 table {TABLE}"))?;
        let gateway = if *family == "-4" { GATEWAY_V4.to_string() } else { GATEWAY_V6.to_string() };
        run(&format!(
            "ip {family} route replace default via {gateway} dev {DEVICE} onlink metric 1 table {TABLE}"
        ))?;
    }
    // If one family's rule cannot be repaired, the other's still is.
    let repairs: Vec<_> = families().iter().map(|family| Rules::read(family)?.repair()).collect();
    repairs.into_iter().collect::<Result<(), _>>()?;
    let fast_capture = crate::fast_capture::install();
    if let (Ok(()), Err(why)) = (&fast_capture, crate::forwarding::install()) {
        eprintln!("spiral: no connection can be lent ({why}); that matters only if a node borrows");
    }
    // When this changes, the redirector fetches the new maps, and forgets any leak that it has seen.
    let stamp = UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos();
    run(&format!("ip link set {DEVICE} alias set-up-{stamp}")).map(|_| fast_capture)
}

/// The parts of the set-up that are not in place. The firewall can be seen only with `CAP_NET_ADMIN`.
pub fn missing() -> Result<Vec<String>, Error> {
    let mut missing = Vec::new();
    if !run(&format!("ip link show {DEVICE}")).is_ok_and(|link| link.contains("LOWER_UP")) {
        missing.push(format!("the device {DEVICE}"));
    }
    for family in families() {
        let routes = run(&format!("ip {family} route list table {TABLE}")).unwrap_or_default();
        let rules = Rules::read(family)?;
        if let Some(priority) = rules.outranked_by().filter(|_| rules.has_ours()) {
            let version = &family[1..];
            missing.push(format!(
                "an IPv{version} rule ahead of another of priority {priority}, which outranks it"
            ));
        }
        let parts = [
            ("rule", rules.has_ours()),
            ("routes", routes.contains(DEVICE) && routes.contains("blackhole")),
        ];
        let absent = parts.into_iter().filter(|(_, is_there)| !is_there);
        missing.extend(absent.map(|(part, _)| format!("the IPv{} {part}", &family[1..])));
    }
    match guard::missing() {
        Ok(tables) => missing.extend(tables),
        Err(Error::NotPermitted) => {}
        Err(error) => return Err(error),
    }
    Ok(missing)
}

/// Undoes the set-up, unless a marked socket exists: without the guards it would send its placeholders.
pub fn down() -> Result<(), Error> {
    // This fails without the capability, before anything is changed.
    guard::missing()?;
    refuse_while_marked()?;
    if has_device() {
        run(&format!("ip link delete {DEVICE}"))?;
        // With the device gone no socket gets marked any more, but one may have been just now.
        refuse_while_marked()?;
    }
    for family in families() {
        Rules::read(family)?.remove()?;
        // Replacing first makes deleting succeed whether or not the route was there.
        for verb in ["replace", "delete"] {
            run(&format!("ip {family} route {verb} blackhole default metric 2 table {TABLE}"))?;
        }
    }
    guard::remove()
}

fn refuse_while_marked() -> Result<(), Error> {
    // In the two states left out, all that was sent is acknowledged.
    let sockets = run(&format!(
        "ss -Htn state connected exclude time-wait exclude fin-wait-2 fwmark = {MARK}"
    ))?;
    match sockets.lines().count() {
        0 => Ok(()),
        live => Err(Error::FlowsLive(live)),
    }
}

fn has_device() -> bool {
    run(&format!("ip link show {DEVICE}")).is_ok()
}

fn families() -> &'static [&'static str] {
    if has_ipv6() { &["-4", "-6"] } else { &["-4"] }
}

fn run(line: &str) -> Result<String, Error> {
    let mut words = line.split(' ');
    let program = words.next().unwrap_or_default();
    let output = Command::new(program).args(words).output();
    let output = output.map_err(|error| Error::Missing(program.to_owned(), error))?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    match output.status.success() {
        true => Ok(String::from_utf8_lossy(&output.stdout).into_owned()),
        false if complaint.contains("Operation not permitted") => Err(Error::NotPermitted),
        false => Err(Error::Failed(line.to_owned(), complaint.trim().to_owned())),
    }
}
