//! Loans through routers and firewalls, under loss, and by XDP.

use std::time::Duration;

use spiral_datalink::{Header, Routing, Transmitter, Tuple};
use spiral_lab::ClientPath;

use super::*;

#[test]
fn a_loan_follows_a_path_mtu_that_shrinks() {
    let bed = lending_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    let router = add_router(&bed);
    for (address, mtu) in bed.http_addresses().into_iter().zip([1400, 1300]) {
        let mut client = bed.connect_narrow_to(address);
        begin(&bed, &mut client, pattern);
        router.run(&format!("ip link set far mtu {mtu}")).unwrap();
        lent(&bed, LEN - 2 * HEAD_BYTES, || assert_eq!(client.finish(pattern), End::Complete));
    }
    assert_eq!(bed.status().unwrap()["loans"]["taken_back"], json!({}));
    bed.finish();
}

#[test]
fn a_node_behind_a_router_borrows_with_a_strict_reverse_path_filter() {
    let bed = lending_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    bed.open("file").sync_all().unwrap();
    let node = &bed.nodes[0];
    let router = bed.add_host("router", 100).unwrap();
    bed.switch
        .run(&format!("ip link set {} netns {} name inner", node.switch_port, router.netns))
        .unwrap();
    for (key, value) in [
        ("ipv4/ip_forward", "1"),
        ("ipv6/conf/all/forwarding", "1"),
        ("ipv4/conf/inner/proxy_arp", "1"),
        // The node's packets have the server's address.
        ("ipv4/conf/all/rp_filter", "0"),
        ("ipv4/conf/inner/rp_filter", "0"),
    ] {
        router.sysctl(key, value).unwrap();
    }
    router.run("ip link set inner up").unwrap();
    router.run(&format!("ip route add {} dev inner", node.addr)).unwrap();
    bed.server.run(&format!("ip route add {} via {}", node.addr, router.addr)).unwrap();
    node.run("ip neighbour flush all").unwrap();
    node.sysctl("ipv4/conf/all/rp_filter", "1").unwrap();
    bed.await_third_party("file");
    let before = router.traffic().unwrap();
    lent(&bed, LEN, || bed.curl("file", pattern, LEN));
    assert!(router.traffic().unwrap().since(before).sent > LEN);
    bed.finish();
}

#[test]
fn a_node_that_is_reached_by_ipv6_borrows_connections_of_both_families() {
    let bed =
        lending_bed(|options| options.volume_config = "members = ['[fd77::11]/disk0']".into());
    let pattern = bed.put("file", 1, LEN);
    for address in bed.http_addresses() {
        lent(&bed, LEN, || download(&mut bed.connect_narrow_to(address), "file", pattern));
    }
    bed.finish();
}

#[test]
fn real_checksums_loss_and_connection_tracking_on_the_server_do_no_harm() {
    let bed = lending_bed(|_| {});
    let long = bed.put("long", 1, 4 * MIB);
    let short = bed.put("short", 2, MIB / 2);
    let hooks = ["input", "output"].map(|hook| {
        format!("chain {hook} {{ type filter hook {hook} priority 0; ct state invalid drop; }};")
    });
    succeeds(bed.server.command("nft").arg(format!("table inet fw {{ {} }}", hooks.concat())));
    bed.lose_packets(2).unwrap();
    bed.client.run("ethtool -K eth0 tx off").unwrap();
    for host in [&bed.server, &bed.nodes[0]] {
        host.run("ethtool -K eth0 rx off").unwrap();
    }
    for address in bed.http_addresses() {
        let mut client = bed.connect_narrow_to(address);
        for _ in 0..3 {
            client.get("/vol0/long", "");
            client.ask("/vol0/short", "");
            assert_eq!(client.finish(long), End::Complete);
            client.head();
            assert_eq!(client.finish(short), End::Complete);
        }
    }
    bed.await_count("/loans/bytes", 6 * 4 * MIB);
    assert!(bed.nodes[0].tcp_counter("RetransSegs").unwrap() > 0);
    for host in [&bed.server, &bed.nodes[0], &bed.client] {
        assert_eq!(host.tcp_counter("InCsumErrors").unwrap(), 0);
    }
    bed.finish();
}

#[test]
fn a_loan_that_a_nodes_firewall_stalls_is_taken_back_and_its_path_remembered() {
    let bed = lending_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    let table =
        "table inet fw { chain c { type filter hook input priority 0; udp dport 10809 drop; }; }";
    succeeds(bed.nodes[0].command("nft").arg(table));
    for _ in 0..2 {
        bed.curl_third_party("file", pattern, LEN);
        assert_eq!(bed.status().unwrap()["loans"]["taken_back"], json!({ "stalled": 1 }));
    }
    assert!(bed.count("/loans/not_lent/stalled") > 0);
    crate::doctor::finds(&mut bed.spiral(&["doctor"]), "warn", "its latest loan has stalled");
    bed.finish();
}

#[test]
fn forged_packets_from_the_client_end_no_loan() {
    const FLAGS_AT: usize = 20 + 13;
    const SYN: u8 = 0x02;
    let bed = lending_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    let mut client = bed.connect_narrow();
    begin(&bed, &mut client, pattern);
    let from_client =
        Tuple { server: client.stream().local_addr().unwrap(), client: bed.http_addresses()[0] };
    let ack = Header::bare(from_client, 1, 1);
    let mut syn = ack.as_bytes().to_vec();
    syn[FLAGS_AT] = SYN;
    let mut transmitter = bed
        .client
        .enter(|| Transmitter::open(Routing::ByDestination, false, TIMEOUT))
        .unwrap()
        .unwrap();
    for header in [Header::parse(&syn).unwrap(), ack.clone().into_reset(), ack] {
        transmitter.send(&header, u16::MAX, &[]).unwrap();
    }
    lent(&bed, LEN - 2 * HEAD_BYTES, || assert_eq!(client.finish(pattern), End::Complete));
    lent(&bed, LEN, || download(&mut client, "file", pattern));
    drop(client);
    bed.finish();
}

#[test]
fn a_card_that_polls_a_ring_forwards_by_xdp_unless_that_is_off() {
    for (xdp, method) in [(true, "xdp"), (false, "tc")] {
        let bed = lending_bed(|options| {
            let delay = Some(Duration::from_millis(1));
            options.client_path = ClientPath { delay, by_ring: true, ..ClientPath::default() };
            options.server_config = format!("redirector.xdp = {xdp}");
        });
        let pattern = bed.put("file", 1, LEN);
        lent(&bed, LEN, || bed.curl("file", pattern, LEN));
        assert_eq!(bed.status().unwrap()["loans"]["forwarding"], method);
        assert_eq!(bed.turned_at_xdp().unwrap() * 2 > bed.forwarded_acks().unwrap(), xdp);
        assert_eq!(bed.status().unwrap()["loans"]["taken_back"], json!({}));
        bed.finish();
    }
}
