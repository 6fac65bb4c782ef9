//! Servers with routing rules of their own, and with many clients.

use std::net::{Ipv4Addr, SocketAddr};

use socket2::Socket;

use crate::support::*;

const LEN: u64 = 8 * MIB;

#[test]
fn a_server_that_routes_by_its_source_address() {
    const URL: &str = "http://10.88.0.1:8080/vol0";
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    // The redirector itself sends the hole's zeros.
    bed.put("sparse", 1, LEN);
    bed.xfs_io("sparse", &["fpunch 2m 64k"]);
    // The client is also the gateway to its own far address.
    run_all(
        &bed.client,
        &["ip address add 10.99.0.2/32 dev lo", "ip address add 10.88.0.2/24 dev eth0"],
    );
    let second_uplink = [
        "ip address add 10.88.0.1/24 dev eth0",
        "ip route add default via 10.88.0.2 table 100",
        "ip rule add priority 100 from 10.88.0.1 table 100",
    ];
    run_all(&bed.server, &second_uplink);
    let download = |name: &str| {
        let mut curl = curl(bed.client.command("curl"));
        curl.args(["--interface", "10.99.0.2", &format!("{URL}/{name}")]).output().unwrap().stdout
    };

    // The node has no route, so the server relays.
    assert!(bed.ordinary(LEN, || download("file")) == pattern.bytes(0..LEN));
    bed.await_count("/nodes/0/drops/no-route", 1);
    assert!(bed.count("/relayed_bytes") > 0);

    bed.nodes[0].run("ip route add 10.99.0.0/24 via 10.77.0.2").unwrap();
    bed.stop(spiral_lab::Role::Redirector);
    bed.resume(spiral_lab::Role::Redirector).unwrap();
    for name in ["file", "sparse"] {
        let bytes = bed.third_party(LEN - MIB, 20, || download(name));
        assert!(bytes == std::fs::read(bed.path(name)).unwrap());
    }
    assert_eq!(bed.count("/drops/send-failed"), 0);
    bed.finish();
}

#[test]
fn a_route_that_is_chosen_by_port_goes_the_ordinary_way() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let by_port = [
        "ip route add 10.77.0.0/24 dev eth0 table 100",
        "ip rule add priority 100 ipproto tcp sport 8080 table 100",
    ];
    run_all(&bed.server, &by_port);
    bed.ordinary(LEN, || bed.curl("file", pattern, LEN));
    bed.await_count("/ordinary/unsupported-route/bytes", LEN);
    bed.finish();
}

#[test]
fn a_later_rule_that_outranks_ours_is_seen_and_overtaken() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let net_up = || succeeds(bed.server.command(SPIRAL).args(["net", "up"]));
    let rules = || ["-4", "-6"].map(|family| bed.server.run(&format!("ip {family} rule")).unwrap());
    let usual = rules();
    for (family, address) in ["-4", "-6"].into_iter().zip(bed.http_addresses()) {
        let download =
            || bed.curl_from(&bed.client, &format!("http://{address}/vol0/file"), pattern, LEN);
        // As wg-quick does. With no priority, a rule goes ahead of all but the first.
        bed.server
            .run(&format!("ip {family} rule add table main suppress_prefixlength 0"))
            .unwrap();
        bed.ordinary(LEN, download);
        crate::doctor::finds(&mut bed.spiral(&["doctor"]), "FAIL", "which outranks it");
        net_up();
        crate::doctor::finds(&mut bed.spiral(&["doctor"]), "ok", "network");
        bed.third_party(LEN, 50, download);
        bed.server
            .run(&format!("ip {family} rule delete table main suppress_prefixlength 0"))
            .unwrap();
    }
    net_up();
    assert_eq!(rules(), usual);
    bed.finish();
}

fn clients_take_no_neighbour_entries(clients: u32) {
    const FILE_BYTES: u64 = 4096;
    const FIRST_CLIENT: Ipv4Addr = Ipv4Addr::new(10, 100, 0, 1);
    let bed = Bed::new();
    let pattern = bed.put("file", 1, FILE_BYTES);
    succeeds(std::process::Command::new(SPIRAL).args(["tp", "on"]).arg(bed.path("file")));
    bed.client.run("ip route add local 10.100.0.0/16 dev lo").unwrap();
    for host in [&bed.server, &bed.nodes[0]] {
        host.run("ip route add 10.100.0.0/16 via 10.77.0.2").unwrap();
    }
    let node_before = bed.nodes[0].traffic().unwrap();
    for number in 0..clients {
        let source = SocketAddr::from((Ipv4Addr::from_bits(FIRST_CLIENT.to_bits() + number), 0));
        let bind = |socket: &Socket| socket.bind(&source.into()).unwrap();
        let mut client = Client::connect(&bed.client, bed.http_addresses()[0], bind);
        client.get("/vol0/file", "");
        assert_eq!(client.finish(pattern), End::Complete);
    }
    let all_bytes = u64::from(clients) * FILE_BYTES;
    assert_eq!(bed.count("/third_party_bytes"), all_bytes);
    assert!(bed.nodes[0].traffic().unwrap().since(node_before).sent >= all_bytes);
    let neighbours = bed.server.run("ip -4 neighbour show nud all dev spiral0").unwrap();
    assert_eq!(neighbours.lines().count(), 1, "{neighbours}");
    bed.finish();
}

#[test]
fn five_hundred_clients_take_no_neighbour_entries() {
    clients_take_no_neighbour_entries(500);
}

mod full {
    #[test]
    fn ten_thousand_clients_take_no_neighbour_entries() {
        super::clients_take_no_neighbour_entries(10_000);
    }
}
