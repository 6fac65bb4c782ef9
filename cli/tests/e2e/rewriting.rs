//! Servers that change, wrap or hide their own packets. A node cannot do that for them, so all goes the ordinary way.

use std::net::SocketAddr;
use std::time::Duration;

use spiral_lab::Role;

use crate::nfs::rpc::Rpc;
use crate::nfs::v3::expected;
use crate::support::*;

const LEN: u64 = 8 * MIB;
const PATTERN: Pattern = Pattern(1);
const DATAGRAM_BYTES: u32 = 32 << 10;

fn bed() -> Bed {
    let bed = Bed::with(|options| options.server_config = "nfs.udp_threshold = '8KiB'".into());
    bed.put("file", PATTERN.0, LEN);
    bed
}

/// Asserts that the whole download goes the ordinary way for `reason`, with nothing tried first.
#[track_caller]
fn goes_ordinary(bed: &Bed, address: SocketAddr, reason: &str) {
    let counter = format!("/ordinary/{reason}/bytes");
    let counted = bed.count(&counter);
    let granted = bed.granted();
    bed.ordinary(LEN, || {
        bed.curl_from(&bed.client, &format!("http://{address}/vol0/file"), PATTERN, LEN)
    });
    assert_eq!(bed.granted(), granted);
    bed.await_count(&counter, counted + LEN / 2);
    assert_eq!(bed.status().unwrap()["resets"], serde_json::json!({}));
}

/// The same for a READ over UDP.
#[track_caller]
fn datagram_goes_ordinary(bed: &Bed, address: SocketAddr) {
    let granted = bed.granted();
    let mut rpc = Rpc::connect(&bed.client, address, socket2::Type::DGRAM, |_| {});
    let file = rpc.find("file");
    let read = bed.ordinary(DATAGRAM_BYTES.into(), || rpc.read(&file, 0, DATAGRAM_BYTES));
    assert_eq!(read, expected(PATTERN, LEN, 0, DATAGRAM_BYTES));
    assert_eq!(bed.granted(), granted);
}

#[test]
fn nat_in_any_hook() {
    let bed = bed();
    let nat = |hook: &str, rule: &str| {
        let table =
            format!("table inet web {{ chain c {{ type nat hook {hook} priority 0; {rule}; }}; }}");
        succeeds(bed.server.command("nft").arg(format!("flush ruleset; {table}")));
    };
    nat("prerouting", "tcp dport 80 redirect to 8080; udp dport 20 redirect to 2049");
    for address in bed.http_addresses() {
        goes_ordinary(&bed, (address.ip(), 80).into(), "rewritten");
        datagram_goes_ordinary(&bed, (address.ip(), 20).into());
    }
    // Connection tracking alone is no obstacle.
    bed.curl_third_party("file", PATTERN, LEN);

    bed.server.run("ip address add 10.77.0.200/24 dev eth0").unwrap();
    nat("prerouting", "ip daddr 10.77.0.200 dnat to 10.77.0.1");
    goes_ordinary(&bed, ([10, 77, 0, 200], 8080).into(), "rewritten");

    // The server sees another client than the wire does.
    nat("input", "ip saddr 10.77.0.2 snat to 10.77.0.99");
    goes_ordinary(&bed, bed.http_addresses()[0], "rewritten");
    datagram_goes_ordinary(&bed, bed.nfs_addresses()[0]);
    bed.finish();
}

#[test]
fn addresses_and_ports_that_are_rewritten_without_connection_tracking() {
    let bed = bed();
    for hook in ["output", "postrouting"] {
        let table = format!(
            "flush ruleset; table inet web {{
                chain in {{ type filter hook prerouting priority raw; tcp dport 80 tcp dport set 8080; }}
                chain out {{ type filter hook {hook} priority 200; tcp sport 8080 tcp sport set 80; }}
            }}"
        );
        succeeds(bed.server.command("nft").arg(table));
        goes_ordinary(&bed, (bed.server.addr, 80).into(), "rewritten");
    }
    bed.finish();
}

#[test]
fn a_firewall_that_sets_marks_or_knows_no_capture_device() {
    let bed = bed();
    for (kind, rule) in
        [("route", "meta mark set ct mark"), ("filter", "oifname != { eth0, lo } drop")]
    {
        let table = format!(
            "table inet host {{ chain c {{ type {kind} hook output priority mangle; {rule}; }}; }}"
        );
        succeeds(bed.server.command("nft").arg(format!("flush ruleset; {table}")));
        bed.http_addresses()
            .into_iter()
            .for_each(|address| goes_ordinary(&bed, address, "capture-down"));
    }
    bed.finish();
}

#[test]
fn a_stateful_firewall_on_the_server_is_no_obstacle() {
    let bed = bed();
    let table = "flush ruleset; table inet host {
        chain in {
            type filter hook input priority 0; policy drop
            ct state invalid drop; ct state established,related accept
            tcp dport 8080 tcp flags syn accept; meta l4proto ipv6-icmp accept
            tcp sport 10809 accept
        }
    }";
    succeeds(bed.server.command("nft").arg(table));
    for address in bed.http_addresses() {
        let url = format!("http://{address}/vol0/file");
        bed.third_party(LEN, 50, || bed.curl_from(&bed.client, &url, PATTERN, LEN));
    }
    bed.finish();
}

#[test]
fn an_overlay_alone_or_under_a_bridge_or_a_macvlan() {
    let bed = bed();
    // A node that tried would find a way around the overlay.
    let gateway = bed.add_host("gateway", 100).unwrap();
    bed.nodes[0].run(&format!("ip route add default via {}", gateway.addr)).unwrap();
    for (host, peer) in [(&bed.server, &bed.client), (&bed.client, &bed.server)] {
        host.run(&format!(
            "ip link add overlay up type vxlan id 5 remote {} dstport 4789",
            peer.addr
        ))
        .unwrap();
    }
    let stacks: [(&str, &[&str]); 3] = [
        ("overlay", &[]),
        ("top", &["ip link add top link overlay up type macvlan"]),
        (
            "top",
            &[
                "ip link delete top",
                "ip link add top up type bridge",
                "ip link set overlay master top",
            ],
        ),
    ];
    bed.server.sysctl("ipv4/conf/all/arp_ignore", "1").unwrap();
    for (network, (device, stack)) in (55..).zip(stacks) {
        run_all(&bed.server, stack);
        bed.server.run(&format!("ip address add 10.{network}.0.1/24 dev {device}")).unwrap();
        bed.client.run(&format!("ip address add 10.{network}.0.2/24 dev overlay")).unwrap();
        goes_ordinary(&bed, ([10, network, 0, 1], 8080).into(), "unsupported-route");
        datagram_goes_ordinary(&bed, ([10, network, 0, 1], 2049).into());
    }
    assert!(gateway.traffic().unwrap().received < DATAGRAM_BYTES.into());
    bed.finish();
}

#[test]
fn a_bridge_of_plain_ports_is_no_obstacle() {
    let bed = bed();
    bed.stop(Role::Attach(0));
    let into_bridge = [
        "ip link add top up type bridge",
        "ip link set eth0 master top",
        "ip address flush dev eth0",
        "ip address add 10.77.0.1/24 dev top",
    ];
    run_all(&bed.server, &into_bridge);
    run_all(&bed.nodes[0], &["ip neighbour flush all"]);
    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("file", PATTERN, LEN);
    bed.finish();
}

/// The policy has no keys, so the server can send nothing. `guest` has the test with real ESP.
#[test]
fn no_datagram_goes_around_an_ipsec_policy() {
    let bed = bed();
    let mut rpc = Rpc::udp(&bed);
    let file = rpc.find("file");
    let read = bed.third_party(20 * u64::from(DATAGRAM_BYTES), 5, || {
        (0..20).map(|_| rpc.read(&file, 0, DATAGRAM_BYTES)).last()
    });
    assert_eq!(read, Some(expected(PATTERN, LEN, 0, DATAGRAM_BYTES)));
    let granted = bed.granted();
    bed.server
        .run("ip xfrm policy add dst 10.77.0.2 proto udp dir out tmpl proto esp mode transport")
        .unwrap();
    rpc.ask_to_read(&file, 0, DATAGRAM_BYTES);
    bed.await_count("/ordinary/capture-down/bytes", DATAGRAM_BYTES.into());
    rpc.socket.set_read_timeout(Some(Duration::from_millis(200))).unwrap();
    assert!(rpc.receive().is_err());
    assert_eq!(bed.granted(), granted);
    bed.finish();
}
