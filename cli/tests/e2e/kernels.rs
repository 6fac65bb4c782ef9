//! A whole lab inside the guest, whose kernel has what this machine's may lack, and can be made to lack tcp_diag.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::support::*;

const LEN: u64 = 4 * MIB;
const TOOLS: [&str; 10] =
    ["ip", "tc", "ss", "nft", "nsenter", "setpriv", "mount", "umount", "mkfs.ext4", "curl"];
/// The shell prefers its own programs to any on the path, so `on` names the real ones.
const PRELUDE: &str = r#"export PATH=/files:/bin
on() { host=$1; shift; /files/nsenter --net=$(echo /run/netns/*-$host) "$@"; }"#;
const START: &str = r#"for module in $(grep -v _diag /modules/optional); do insmod /modules/$module.ko; done
/files/spiral lab up --dir /tmp/lab --disk-size 48MiB >/tmp/lab.log 2>&1 &
until [ -e /tmp/lab/lab.json ]; do kill -0 $! || { cat /tmp/lab.log; exit 1; }; sleep 1; done
dd if=/dev/urandom of=/tmp/lab/vol0/file bs=1M count=4 conv=fsync"#;

struct InnerLab(Guest);

impl InnerLab {
    fn start(bed: &Bed) -> Self {
        // With its symbols, the program would take much of the guest's memory.
        let spiral = bed.dir.path().join("spiral");
        succeeds(Command::new("strip").arg("-o").arg(&spiral).arg(SPIRAL));
        let find = |tool| PathBuf::from(succeeds(Command::new("which").arg(tool)).trim());
        let tools = TOOLS.map(find);
        let files: Vec<&Path> = tools.iter().chain([&spiral]).map(PathBuf::as_path).collect();
        let lab = Self(Guest::boot(bed, 3, &files));
        lab.run(START);
        lab
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        self.0.run(&format!("{PRELUDE}\n{script}"))
    }

    fn status(&self) -> Value {
        let status = self.run("/files/spiral status --json --config /tmp/lab/cluster/server.toml");
        serde_json::from_str(&status).unwrap()
    }

    /// Checks a download, and returns how many bytes the node's interface sent meanwhile.
    #[track_caller]
    fn download(&self, server: &str) -> u64 {
        let script = format!(
            "sent() {{ on node0 awk '/eth0/ {{print $10}}' /proc/net/dev; }}
             before=$(sent)
             on client curl -sS http://{server}:8080/vol0/file | cmp - /tmp/lab/vol0/file
             echo $(($(sent) - before))"
        );
        self.run(&script).trim().parse().unwrap()
    }

    #[track_caller]
    fn assert_ordinary(&self, server: &str, reason: &str) {
        let granted = self.status()["third_party_bytes"].clone();
        assert!(self.download(server) < MIB);
        let status = self.status();
        assert!(status["ordinary"][reason].is_object(), "{status}");
        assert_eq!(status["third_party_bytes"], granted);
    }
}

/// The guest takes long to boot, so one test has all the parts.
#[test]
fn in_the_guest() {
    let bed = Bed::new();
    let lab = InnerLab::start(&bed);
    assert_eq!(
        lab.status()["capture"],
        "ebpf",
        "{}",
        lab.run("on server /files/spiral net up 2>&1")
    );
    without_tcp_diag(&lab);
    vlans_and_bonds(&lab);
    a_vlan_on_a_bond_on_the_node(&lab);
    ipsec(&lab);
    pacing_under_fq(&lab);
    assert_eq!(lab.status()["resets"], serde_json::json!({}));
    drop(lab);
    bed.finish();
}

fn without_tcp_diag(lab: &InnerLab) {
    lab.assert_ordinary("10.77.0.1", "no-tcp-diag");
    lab.run("insmod /modules/inet_diag.ko; insmod /modules/tcp_diag.ko");
    eventually("the redirector to find the module", || lab.status()["tcp_diag"] == true);
    assert!(lab.download("10.77.0.1") >= LEN);
}

fn vlans_and_bonds(lab: &InnerLab) {
    lab.run(
        "on server ip link add bond up type bond
         on switch ip link add second up master br0 type veth peer name eth1 netns $(basename /run/netns/*-server)
         on server ip link set eth1 master bond
         on server ip link add tagged link bond up type vlan id 5
         for host in client node0; do on $host ip link add tagged link eth0 up type vlan id 5; done
         on server ip address add 10.5.0.1/24 dev tagged
         on client ip address add 10.5.0.2/24 dev tagged
         on node0 ip address add 10.5.0.11/24 dev tagged",
    );
    assert!(lab.download("10.5.0.1") >= LEN);
}

/// The node's way to the client is a VLAN on a bond of two cards, whose limit neither of those shows.
fn a_vlan_on_a_bond_on_the_node(lab: &InnerLab) {
    const MAX_BURST_BYTES: u64 = 16_000;
    let said = lab.run(&format!(
        "on node0 ip link del tagged
         on node0 ip link add bond up type bond mode active-backup
         for card in eth1 eth2; do
             on switch ip link add to-$card up master br0 type veth peer name $card netns $(basename /run/netns/*-node0)
             on node0 ip link set $card master bond
         done
         on node0 ip link add tagged link bond up type vlan id 5
         on node0 ip address add 10.5.0.11/24 dev tagged
         for card in eth1 eth2; do on node0 ip link set $card gso_max_size {MAX_BURST_BYTES}; done
         sent() {{ on node0 awk -v card=$1: '$1 == card {{print $10, $11}}' /proc/net/dev; }}
         for card in eth1 eth2; do
             on node0 ip link set bond type bond active_slave $card
             on client curl -sS http://10.5.0.1:8080/vol0/file | cmp - /tmp/lab/vol0/file
             sent $card
         done"
    ));
    assert_eq!(said.lines().count(), 2, "{said}");
    for card in said.lines() {
        let (bytes, frames) = card.split_once(' ').unwrap();
        let bytes: u64 = bytes.parse().unwrap();
        let mean = bytes / frames.parse::<u64>().unwrap();
        assert!(bytes >= LEN && (3000..MAX_BURST_BYTES).contains(&mean), "{said}");
    }
}

fn ipsec(lab: &InnerLab) {
    lab.run(
        "state='src 10.77.0.1 dst 10.77.0.2 proto esp spi 256 mode transport'
         policy='src 10.77.0.1 dst 10.77.0.2 proto tcp'
         for end in server:out client:in; do
             on ${end%:*} ip xfrm state add $state enc cipher_null '' auth sha256 0x0123456789abcdef
             on ${end%:*} ip xfrm policy add $policy dir ${end#*:} tmpl proto esp mode transport
         done",
    );
    lab.assert_ordinary("10.77.0.1", "rewritten");
    lab.run("for host in server client; do on $host ip xfrm policy flush; done");
}

/// A packet that left before its departure time would make BBR measure a round trip shorter than the path's.
fn pacing_under_fq(lab: &InnerLab) {
    const PATH_MILLIS: f64 = 100.0;
    let granted = lab.status()["third_party_bytes"].as_u64().unwrap();
    let least = lab.run(&format!(
        "on switch ip link set client gso_max_segs 1
         on switch tc qdisc add dev client root netem rate 10mbit limit 100
         on client tc qdisc add dev eth0 root netem delay {PATH_MILLIS}ms limit 10000
         on server tc qdisc replace dev eth0 root fq
         on server ip route replace 10.77.0.2 dev eth0 congctl bbr
         on client curl -sSk -o /dev/null https://10.77.0.1:8443/vol0/file &
         while kill -0 $! 2>/dev/null; do
             on server ss -Htin sport = :8443 | grep -o 'minrtt:[0-9.]*' | cut -d: -f2 || true
             sleep 0.3
         done
         wait $!"
    ));
    let least =
        least.lines().map(|millis| millis.parse::<f64>().unwrap()).reduce(f64::min).unwrap();
    assert!(least >= PATH_MILLIS - 1.0, "TCP measured {least} ms");
    assert!(lab.status()["third_party_bytes"].as_u64().unwrap() >= granted + LEN / 2);
}
