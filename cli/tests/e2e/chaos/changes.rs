//! What an operator, a VPN or a firewall manager might do to a server, as lines for a shell.

use fastrand::Rng;
use nbd_proto::control::MARK;

pub const REPAIR: &str = "spiral net up";
/// Leaves the rest to [`REPAIR`].
pub const UNDO_ALL: &str = "nft flush ruleset
    for family in -4 -6; do
        ip $family rule flush; ip $family rule add priority 32766 table main
        ip $family route flush table 21328; ip $family route flush table 100
    done
    ip route delete 10.77.0.2; ip route delete fd77::2";

/// How Spiral's own rules name its mark and its table.
const TABLE: u32 = MARK;

pub fn pick(random: &mut Rng) -> String {
    match random.u32(..20) {
        0..2 => REPAIR.into(),
        2..5 => flush(random),
        5..11 => firewall(random),
        11..15 => rule(random),
        15..19 => route(random),
        _ => one_of(
            random,
            ["ip link set spiral0 down", "ip link set spiral1 down", "ip link delete spiral0"],
        )
        .into(),
    }
}

fn flush(random: &mut Rng) -> String {
    let flushes = [
        "nft flush ruleset",
        "nft flush ruleset inet",
        "nft delete table inet spiral; nft delete table inet spiral_guard",
        "nft flush table inet spiral; nft flush table inet spiral_guard",
    ];
    one_of(random, flushes).into()
}

fn firewall(random: &mut Rng) -> String {
    let rewrites = [
        "meta mark set ct mark",
        "meta mark set 0",
        "meta mark set 7",
        "meta mark set meta mark | 0x10000",
    ];
    let filters = ["meta mark 0x5350 drop", "oifname != { eth0, lo } drop"];
    let priority = one_of(random, [-i32::MAX, -300, -150, 0, 300, i32::MAX]);
    let (kind, hook, priority, statement) = match random.u32(..10) {
        0..4 => ("route", "output", priority, one_of(random, rewrites)),
        4..6 => (
            "filter",
            one_of(random, ["output", "postrouting"]),
            priority,
            one_of(random, rewrites),
        ),
        6..8 => {
            ("filter", one_of(random, ["output", "postrouting"]), priority, one_of(random, filters))
        }
        8 => (
            "filter",
            one_of(random, ["input", "output", "postrouting"]),
            0,
            "ct state invalid drop",
        ),
        _ => ("nat", "postrouting", 100, "meta l4proto tcp masquerade"),
    };
    // A reload replaces all the rules in one step.
    let first = if random.bool() { "flush ruleset; " } else { "" };
    let name = random.u32(..);
    format!(
        "nft '{first}table inet t{name} {{ chain c {{ type {kind} hook {hook} priority {priority}; {statement}; }}; }}'"
    )
}

fn rule(random: &mut Rng) -> String {
    let (family, network) = family(random);
    let priority = random.u32(2..8);
    match random.u32(..6) {
        0 => format!("ip {family} rule delete fwmark {MARK}"),
        1 => format!("ip {family} rule add priority {priority} table main"),
        2 => format!("ip {family} rule add priority {priority} fwmark {MARK} prohibit"),
        3 => format!(
            "ip {family} rule add priority {priority} ipproto tcp sport 8080-8443 table main"
        ),
        4 => format!("ip {family} rule add priority {priority} table main suppress_prefixlength 0"),
        _ => format!(
            "ip {family} route replace {network} dev eth0 table 100
             ip {family} rule add priority {priority} not fwmark 51820 table 100"
        ),
    }
}

fn route(random: &mut Rng) -> String {
    let (family, network) = family(random);
    let client = if family == "-4" { "10.77.0.2" } else { "fd77::2" };
    match random.u32(..5) {
        0 => format!("ip {family} route flush table {TABLE}"),
        1 => format!("ip {family} route delete default dev spiral0 table {TABLE}"),
        2 => format!("ip {family} route replace {network} dev eth0 table {TABLE}"),
        3 => format!("ip {family} route replace throw {network} table {TABLE}"),
        _ => format!("ip {family} route replace {client} dev eth0 mtu {}", random.u32(1280..1500)),
    }
}

/// The flag for `ip`, and the lab's network.
fn family(random: &mut Rng) -> (&'static str, &'static str) {
    one_of(random, [("-4", "10.77.0.0/24"), ("-4", "10.77.0.0/24"), ("-6", "fd77::/64")])
}

fn one_of<T: Copy, const N: usize>(random: &mut Rng, choices: [T; N]) -> T {
    choices[random.usize(..N)]
}
