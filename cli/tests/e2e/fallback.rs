//! Networks that do not let a node send with the server's address.

use rustix::process::Signal;
use spiral_config::Size;
use spiral_lab::{Host, Role};

use crate::support::*;

const LEN: u64 = 64 * MIB;

/// The download starts from the nodes, and the server finishes it on the same connection.
fn download_across_a_new_spoofing_rule(bed: &Bed, pattern: Pattern) -> Client {
    let mut client = bed.connect_narrow();
    client.get("/vol0/file", "");
    bed.third_party(7 * MIB, 20, || client.check(pattern, 8 * MIB));
    bed.forbid_spoofing(true).unwrap();
    assert_eq!(bed.ordinary(LEN - 9 * MIB, || client.finish(pattern)), End::Complete);
    client
}

#[test]
fn an_anti_spoofing_rule_in_mid_download_is_noticed_remembered_and_tried_again() {
    let bed = Bed::with(|options| {
        options.server_config = "redirector.retry_blocked_after = \"4s\"".into()
    });
    let pattern = bed.put("file", 1, LEN);
    let mut client = download_across_a_new_spoofing_rule(&bed, pattern);
    assert!(bed.count("/relayed_bytes") > 0);
    // The next download does not try the node at all.
    let granted = bed.count("/third_party_bytes");
    let relayed = bed.count("/relayed_bytes");
    client.get("/vol0/file", "Range: bytes=0-1048575\r\n");
    assert_eq!(client.finish(pattern), End::Complete);
    assert_eq!(bed.count("/third_party_bytes"), granted);

    // The first retry fails too, and is not logged again.
    bed.await_third_party("file");
    assert!(bed.count("/relayed_bytes") > relayed);
    assert_eq!(bed.log(Role::Redirector).matches("anti-spoofing").count(), 1);

    bed.forbid_spoofing(false).unwrap();
    bed.await_third_party("file");
    bed.curl_third_party("file", pattern, LEN);
    drop(client);
    bed.finish();
}

#[test]
fn a_striped_download_stalls_once_and_not_for_each_node() {
    let bed = Bed::with(|options| (options.nodes, options.stripe) = (4, Some(Size(MIB))));
    let pattern = bed.put("file", 1, LEN);
    let client = download_across_a_new_spoofing_rule(&bed, pattern);
    assert_eq!(bed.log(Role::Redirector).matches("do not reach").count(), 1);
    drop(client);
    bed.finish();
}

#[test]
fn a_reverse_path_filter_falls_back_from_the_first_byte() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 8 * MIB);
    // The node reaches the client over a second link, on which the server's address is not expected.
    let node = &bed.nodes[0];
    node.run(&format!("ip link add side up type veth peer name side netns {}", bed.client.netns))
        .unwrap();
    node.run("ip address add 10.88.0.11/24 dev side").unwrap();
    bed.client.run("ip address add 10.88.0.2/24 dev side").unwrap();
    bed.client.run("ip link set side up").unwrap();
    node.run(&format!("ip route add {} via 10.88.0.2", bed.client.addr)).unwrap();
    bed.client.sysctl("ipv4/conf/side/rp_filter", "1").unwrap();

    bed.ordinary(8 * MIB, || bed.curl("file", pattern, 8 * MIB));
    assert!(
        bed.count("/relayed_bytes") >= MIB
            && bed.log(Role::Redirector).contains("reverse-path filter")
    );
    // Other clients are not affected.
    let other = bed.add_host("other", 3).unwrap();
    bed.third_party(8 * MIB, 50, || {
        bed.curl_from(&other, &format!("{}/file", bed.url(0)), pattern, 8 * MIB)
    });
    bed.finish();
}

#[test]
fn a_node_that_was_only_slow_is_not_blamed() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 3 * MIB);
    let mut client = bed.stall("file");
    bed.signal(Role::Agent(0), Signal::STOP);
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| client.finish(pattern));
        // By its third time-out, the segment is on trial.
        eventually("three time-outs", || {
            let socket = bed.server.run("ss -Htni fwmark = 0x5350").unwrap();
            socket.contains("backoff:3") && socket.contains("unacked")
        });
        bed.third_party(2 * MIB, 10, || {
            bed.signal(Role::Agent(0), Signal::CONT);
            assert_eq!(reader.join().unwrap(), End::Complete);
        });
    });
    eventually("the release of the pins", || bed.count("/pins") == 0);
    assert!(!bed.log(Role::Redirector).contains("do not reach"));
    drop(client);
    bed.finish();
}

#[test]
fn a_client_that_was_only_away_does_not_blame_the_path() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let mut client = bed.connect_narrow();
    client.get("/vol0/file", "");
    client.check(pattern, MIB);
    succeeds(
        bed.client
            .command("nft")
            .arg("table inet away { chain in { type filter hook input priority 0; drop; }; }"),
    );
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| client.finish(pattern));
        // The server's own copy is lost too.
        bed.await_count("/relayed_bytes", 1);
        bed.third_party(LEN - 2 * MIB, 20, || {
            bed.client.run("nft delete table inet away").unwrap();
            assert_eq!(reader.join().unwrap(), End::Complete);
        });
    });
    assert!(!bed.log(Role::Redirector).contains("do not reach"));
    drop(client);
    bed.finish();
}

/// Puts a router with `rules` between the server and the client. The node still reaches the client directly.
fn add_firewall(bed: &Bed, rules: &str) -> Host {
    let firewall = bed.add_host("firewall", 100).unwrap();
    firewall.sysctl("ipv4/ip_forward", "1").unwrap();
    for device in ["all", "eth0"] {
        firewall.sysctl(&format!("ipv4/conf/{device}/send_redirects"), "0").unwrap();
    }
    let table =
        format!("table inet fw {{ chain c {{ type filter hook forward priority 0; {rules}; }}; }}");
    succeeds(firewall.command("nft").arg(table));
    for (host, peer) in [(&bed.server, &bed.client), (&bed.client, &bed.server)] {
        host.run(&format!("ip route add {} via {}", peer.addr, firewall.addr)).unwrap();
    }
    firewall
}

#[test]
fn a_stateful_firewall_that_sees_only_the_servers_packets() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    add_firewall(&bed, "ct state invalid drop");
    bed.ordinary(LEN - MIB, || bed.curl("file", pattern, LEN));
    assert!(bed.count("/relayed_bytes") > 0);
    let granted = bed.granted();
    bed.ordinary(LEN, || bed.curl("file", pattern, LEN));
    assert_eq!(bed.granted(), granted);
    assert_eq!(bed.status().unwrap()["resets"], serde_json::json!({}));
    bed.finish();
}

#[test]
fn a_stall_that_no_copy_ends_is_reset_at_both_ends_and_remembered() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let mut client = bed.connect_narrow();
    client.get("/vol0/file", "");
    bed.third_party(3 * MIB, 20, || client.check(pattern, 4 * MIB));
    // This connection's data is lost from here on, whoever sends it, but its keep-alives are answered.
    let port = client.stream().local_addr().unwrap().port();
    let hole = format!(
        "table inet hole {{ chain c {{ type filter hook input priority 0; tcp dport {port} meta length > 100 drop; }}; }}"
    );
    succeeds(bed.client.command("nft").arg(hole));
    assert_eq!(client.finish(pattern), End::Broken);
    assert_eq!(bed.count("/resets/stalled"), 1);
    eventually("the end of the server's socket", || {
        bed.server.run("ss -Htn sport = :8080").unwrap().is_empty()
    });
    bed.ordinary(LEN, || bed.curl("file", pattern, LEN));
    bed.await_count("/ordinary/path-blocked/bytes", LEN);
    bed.finish();
}
