//! Address families, routers, MTUs, and clients that do unusual things.

use std::net::Shutdown;
use std::time::Duration;

use socket2::SockRef;
use spiral_lab::Host;

use crate::support::*;

const LEN: u64 = 32 * MIB;

#[track_caller]
fn both_families_come_from_the_node(bed: &Bed, client: &Host, ratio: u64) {
    for address in bed.http_addresses() {
        bed.third_party(LEN, ratio, || {
            bed.curl_from(client, &format!("http://{address}/vol0/file"), Pattern(1), LEN)
        });
    }
}

/// The largest packet that reaches the client, with the last hop cutting segments as a real link would.
fn largest_packet(bed: &Bed) -> usize {
    let capture = Capture::start(&bed.client);
    both_families_come_from_the_node(bed, &bed.client, 5);
    let segments = capture.segments();
    assert!(segments.iter().all(|segment| segment.checksums_valid));
    segments.iter().map(|segment| segment.len).max().unwrap()
}

#[test]
fn ipv4_and_ipv6_on_one_socket_or_two() {
    for listen in ["\"[::]:8080\"", "\"10.77.0.1:8080\", \"[fd77::1]:8080\""] {
        let bed = Bed::with(|options| options.server_config = format!("http.listen = [{listen}]"));
        bed.put("file", 1, LEN);
        both_families_come_from_the_node(&bed, &bed.client, 100);
        bed.finish();
    }
}

#[test]
fn a_routed_client_whose_path_mtu_shrinks_in_mid_transfer() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let router = add_router(&bed);
    both_families_come_from_the_node(&bed, &bed.client, 100);
    for (address, mtu) in bed.http_addresses().into_iter().zip([1400, 1300]) {
        let mut client = bed.connect_narrow_to(address);
        client.get("/vol0/file", "");
        client.check(pattern, MIB);
        // The router's ICMP goes to the server, whose resends then have other boundaries.
        let resent = bed.resent_share(|| {
            router.run(&format!("ip link set far mtu {mtu}")).unwrap();
            assert_eq!(
                bed.third_party(LEN - 2 * MIB, 20, || client.finish(pattern)),
                End::Complete
            );
        });
        assert!(resent.unwrap() > 0.0);
    }
    assert_eq!(bed.count("/relayed_bytes"), 0);
    bed.finish();
}

#[test]
fn server_and_node_on_macvlan_interfaces() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    for (host, number) in [(&bed.server, 1), (&bed.client, 2), (&bed.nodes[0], 11)] {
        run_all(
            host,
            &[
                "ip link add public link eth0 up type macvlan mode bridge",
                &format!("ip address add 10.66.0.{number}/24 dev public"),
            ],
        );
        host.sysctl("ipv4/conf/all/arp_ignore", "1").unwrap();
    }
    let capture = Capture::start(&bed.client);
    bed.third_party(LEN, 100, || {
        bed.curl_from(&bed.client, "http://10.66.0.1:8080/vol0/file", pattern, LEN)
    });
    let public = bed.nodes[0].run("ip -brief link show public").unwrap();
    assert!(
        capture
            .segments()
            .iter()
            .all(|segment| segment.payload.len() < 1000 || public.contains(&segment.source_mac))
    );
    bed.finish();
}

#[test]
fn segments_fit_the_smallest_of_the_clients_the_servers_and_the_nodes_mtu() {
    let bed = Bed::new();
    bed.put("file", 1, LEN);
    bed.lose_packets(0).unwrap();
    for (server, node, expected) in [(9000, 9000, 9000), (9000, 1400, 1400), (1500, 9000, 1500)] {
        [(&bed.client, 9000), (&bed.server, server), (&bed.nodes[0], node)]
            .into_iter()
            .for_each(|(host, mtu)| set_mtu(&bed, host, mtu));
        // A node looks at its routes once a second.
        eventually("the new MTU", || largest_packet(&bed) == expected);
    }
    bed.finish();
}

#[test]
fn a_node_resolves_and_follows_its_neighbours() {
    let bed = Bed::new();
    bed.put("file", 1, LEN);
    let node = &bed.nodes[0];
    assert!(!node.run("ip neighbour").unwrap().contains("10.77.0.2 "));
    both_families_come_from_the_node(&bed, &bed.client, 100);

    // The client gets another address on the link, and the node's cache is emptied in mid-transfer.
    let mut client = bed.connect_narrow();
    client.get("/vol0/file", "");
    client.check(Pattern(1), MIB);
    bed.client.run("ip link set eth0 address 02:00:00:00:00:77").unwrap();
    [node, &bed.server].into_iter().for_each(|host| run_all(host, &["ip neighbour flush all"]));
    assert_eq!(bed.third_party(LEN - 2 * MIB, 20, || client.finish(Pattern(1))), End::Complete);
    drop(client);
    bed.finish();
}

#[test]
fn clients_on_the_server_and_on_the_node() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let node = &bed.nodes[0];
    let before = bed.server.traffic().unwrap();
    for address in bed.http_addresses() {
        [&bed.server, node].into_iter().for_each(|host| {
            bed.curl_from(host, &format!("http://{address}/vol0/file"), pattern, LEN)
        });
    }
    assert_eq!(
        (bed.count("/ordinary/local-client/bytes"), bed.count("/third_party_bytes")),
        (2 * LEN, 2 * LEN)
    );
    assert!(bed.server.traffic().unwrap().since(before).total() < 2 * LEN / 5);
    bed.finish();
}

#[test]
fn zero_windows_half_closes_and_resets() {
    let bed = Bed::new();
    let short = bed.put("short", 1, 3 * MIB);
    let long = bed.put("long", 2, LEN);
    let mut stalled = bed.stall("short");
    eventually("window probes", || {
        let sockets = bed.server.run("ss -Htni fwmark = 0x5350").unwrap();
        (3..10).any(|backoff| sockets.contains(&format!("backoff:{backoff}")))
    });
    assert_eq!(bed.third_party(2 * MIB, 10, || stalled.finish(short)), End::Complete);

    let mut half_closed = bed.connect();
    bed.third_party(LEN, 100, || {
        half_closed.ask("/vol0/long", "");
        half_closed.stream().shutdown(Shutdown::Write).unwrap();
        half_closed.head();
        assert_eq!(half_closed.finish(long), End::Complete);
        half_closed.assert_closed();
    });

    for read in [0, 1, MIB] {
        let mut resetting = bed.connect_narrow();
        resetting.ask("/vol0/long", "");
        if read > 0 {
            resetting.head();
            resetting.check(long, read);
        }
        SockRef::from(resetting.stream()).set_linger(Some(Duration::ZERO)).unwrap();
    }
    drop(stalled);
    assert_eq!(bed.count("/relayed_bytes"), 0);
    bed.finish();
}

#[test]
fn a_client_that_never_reads_is_reset_and_its_pins_are_freed() {
    let bed = Bed::with(|options| options.server_config = "http.send_timeout = \"1s\"".into());
    let pattern = bed.put("file", 1, LEN);
    let mut client = bed.connect_narrow();
    client.get("/vol0/file", "");
    // The head can arrive before the first pin is taken.
    eventually("a pinned window", || bed.count("/third_party_bytes") > 0);
    eventually("the reset", || bed.count("/flows") == 0);
    assert_eq!(client.finish(pattern), End::Broken);
    bed.finish();
}

#[test]
fn each_set_up_in_the_manual_names_a_test() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR"));
    let manual = std::fs::read_to_string(root.join("../docs/networks.md")).unwrap();
    let section = manual.split("\n## ").find(|section| section.starts_with("Which")).unwrap();
    let rows: Vec<_> = section.lines().filter(|line| line.starts_with("| ")).skip(1).collect();
    assert!(!rows.is_empty());
    for row in rows {
        let test = row.rsplit('`').nth(1).and_then(|test| test.split_once("::"));
        let (module, name) = test.unwrap_or_else(|| panic!("{row} names no test"));
        let source = std::fs::read_to_string(root.join(format!("tests/e2e/{module}.rs"))).unwrap();
        assert!(source.contains(&format!("fn {name}")), "{module} has no {name}");
    }
}
