//! When the capture path fails, no placeholder arrives, no client hangs, and strangers get nothing.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;

use nbd_proto::control::MARK;
use nbd_proto::handshake::{self, reply};
use nbd_proto::tunnel::{self, FlowId, Packet, Piece, ToNode};
use spiral_channel::Dialer;
use spiral_datalink::{Header, Tuple};
use spiral_lab::Role;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

const LEN: u64 = 64 * MIB;

/// Applies `faults` to the server in mid-download, over both address families. `{}` is the family's flag.
fn breaks_cleanly(bed: Bed, faults: &[&str]) {
    let pattern = bed.put("file", 1, LEN);
    for (family, address) in ["-4", "-6"].into_iter().zip(bed.http_addresses()) {
        let capture = Capture::start(&bed.client);
        let mut client = bed.connect_narrow_to(address);
        client.get("/vol0/file", "");
        bed.third_party(3 * MIB, 20, || client.check(pattern, 4 * MIB));
        for fault in faults {
            bed.server.run(&fault.replace("{}", family)).unwrap();
        }
        assert_eq!(client.finish(pattern), End::Broken);
        assert_no_placeholder(&capture);

        bed.ordinary(LEN, || {
            bed.curl_from(&bed.client, &format!("http://{address}/vol0/file"), pattern, LEN)
        });
        succeeds(bed.server.command(SPIRAL).args(["net", "up"]));
        bed.await_third_party("file");
    }
    assert!(bed.count("/ordinary/capture-down/bytes") >= 2 * LEN);
    bed.finish();
}

/// Not even in a segment that the client's TCP threw away.
pub fn assert_no_placeholder(capture: &Capture) {
    let segments = capture.segments();
    assert!(
        !segments.is_empty()
            && segments
                .iter()
                .all(|segment| !segment.payload.windows(16).any(|run| run == [0; 16]))
    );
}

#[test]
fn with_the_capture_device_down() {
    on_both_captures(|bed| breaks_cleanly(bed, &["ip link set spiral0 down"]));
    breaks_cleanly(Bed::capturing_with("packet-socket"), &["ip link set spiral1 down"]);
}

#[test]
fn the_ebpf_capture_needs_the_devices_far_end_only_for_new_connections() {
    let bed = Bed::capturing_with("ebpf");
    let pattern = bed.put("file", 1, 3 * MIB);
    let capture = Capture::start(&bed.client);
    let mut client = bed.stall("file");
    bed.server.run("ip link set spiral1 down").unwrap();
    assert_eq!(bed.third_party(2 * MIB, 10, || client.finish(pattern)), End::Complete);
    drop(client);
    bed.ordinary(3 * MIB, || bed.curl("file", pattern, 3 * MIB));
    assert_no_placeholder(&capture);
    bed.finish();
}

#[test]
fn with_the_capture_device_and_the_firewall_gone_the_blackhole_holds() {
    on_both_captures(|bed| {
        breaks_cleanly(bed, &["nft delete table inet spiral", "ip link delete spiral0"])
    });
}

#[test]
fn with_the_routing_rule_deleted() {
    on_both_captures(|bed| breaks_cleanly(bed, &["ip {} rule delete priority 8"]));
}

#[test]
fn with_the_firewall_flushed_and_the_rule_or_the_routes_gone() {
    on_both_captures(|bed| {
        breaks_cleanly(bed, &["nft flush ruleset", "ip {} rule delete priority 8"])
    });
    on_both_captures(|bed| {
        breaks_cleanly(bed, &["nft flush ruleset", "ip {} route flush table 21328"])
    });
}

#[test]
fn with_the_guards_process_killed_and_the_rule_gone() {
    on_both_captures(|bed| {
        let pattern = bed.put("file", 1, 3 * MIB);
        let capture = Capture::start(&bed.client);
        let mut client = bed.stall("file");
        bed.kill(Role::Guard);
        bed.server.run("ip rule delete priority 8").unwrap();
        assert_eq!(client.finish(pattern), End::Broken);
        assert_no_placeholder(&capture);
        bed.finish();
    });
}

#[test]
fn without_the_guards_process_nothing_is_granted() {
    on_both_captures(|bed| {
        let pattern = bed.put("file", 1, LEN);
        let admin = crate::admin::start_admin(&bed);
        bed.kill(Role::Guard);
        bed.ordinary(LEN, || bed.curl("file", pattern, LEN));
        bed.await_count("/ordinary/unguarded/bytes", LEN);
        crate::failures::shows(&bed, "The guard dies");

        succeeds(bed.server.command(SPIRAL).args(["net", "up"]));
        bed.curl_third_party("file", pattern, LEN);
        assert_eq!(crate::admin::get(&bed, "/health").0, 200);
        drop(admin);
        bed.finish();
    });
}

/// Leaves a decoy in their place, so that the redirector goes on granting.
pub fn take_guards_out(bed: &Bed) {
    bed.server.enter(spiral_redirector::network::release_guard).unwrap().unwrap();
    let canary = MARK + 1;
    let decoy = format!(
        "delete table inet spiral
         table inet decoy {{ chain c {{ type filter hook output priority 0; meta mark {canary} drop; }}; }}"
    );
    succeeds(bed.server.command("nft").arg(decoy));
}

#[test]
fn a_leak_past_all_guards_is_noticed_and_stops_all_grants() {
    on_both_captures(|bed| {
        let pattern = bed.put("file", 1, LEN);
        let admin = crate::admin::start_admin(&bed);
        take_guards_out(&bed);
        let mut client = bed.connect_narrow();
        client.get("/vol0/file", "");
        bed.third_party(3 * MIB, 20, || client.check(pattern, 4 * MIB));
        bed.server.run("ip rule add priority 1 table main").unwrap();
        // The client takes enough to acknowledge a placeholder, and learns of the reset without reading on.
        std::io::copy(&mut Read::take(&mut client, MIB), &mut std::io::sink()).unwrap();
        bed.await_count("/resets/leaked", 1);
        let rest = std::io::copy(&mut client, &mut std::io::sink()).unwrap();
        assert!(rest < MIB, "{rest} more bytes came");

        // That the way is open again does not make up for it.
        bed.server.run("ip rule delete priority 1").unwrap();
        bed.ordinary(LEN, || bed.curl("file", pattern, LEN));
        bed.await_count("/ordinary/unguarded/bytes", LEN);
        crate::failures::shows(&bed, "Placeholders leak past all guards");
        eventually("the log", || bed.log(Role::Redirector).contains("may have wrong bytes"));

        succeeds(bed.server.command(SPIRAL).args(["net", "up"]));
        bed.await_third_party("file");
        assert_eq!(crate::admin::get(&bed, "/health").0, 200);
        drop(admin);
        bed.finish();
    });
}

#[test]
fn a_mute_socket_ends_though_a_new_firewall_drops_its_clients_reset() {
    on_both_captures(|bed| {
        let pattern = bed.put("file", 1, 3 * MIB);
        let mut client = bed.stall("file");
        bed.server.run("ip rule add priority 1 fwmark 21328 prohibit").unwrap();
        let table = "table inet host { chain c { type filter hook input priority 0; ct state invalid drop; }; }";
        succeeds(bed.server.command("nft").arg(table));
        assert_eq!(client.finish(pattern), End::Broken);
        drop(client);
        bed.finish();
    });
}

#[test]
fn with_the_routing_rule_outranked() {
    on_both_captures(|bed| {
        let pattern = bed.put("file", 1, 3 * MIB);
        let capture = Capture::start(&bed.client);
        let mut client = bed.stall("file");
        bed.server.run("ip rule add priority 1 table main").unwrap();
        assert_eq!(client.finish(pattern), End::Broken);
        assert_no_placeholder(&capture);
        bed.finish();
    });
}

#[test]
fn with_the_firewall_reloaded_and_the_mark_rewritten() {
    on_both_captures(|bed| {
        let pattern = bed.put("file", 1, 3 * MIB);
        let chains = [
            "type route hook output priority mangle; meta mark set ct mark",
            "type route hook output priority 2147483647; meta mark set 7",
        ];
        for chain in chains {
            let capture = Capture::start(&bed.client);
            let mut client = bed.stall("file");
            let reload = format!("flush ruleset; table inet vpn {{ chain c {{ {chain}; }}; }}");
            succeeds(bed.server.command("nft").arg(reload));
            assert_eq!(client.finish(pattern), End::Broken);
            assert_no_placeholder(&capture);
            bed.ordinary(3 * MIB, || bed.curl("file", pattern, 3 * MIB));
            bed.server.run("nft flush ruleset").unwrap();
        }
        bed.finish();
    });
}

#[test]
fn with_the_redirector_killed() {
    on_both_captures(|bed| {
        let pattern = bed.put("file", 1, LEN);
        let capture = Capture::start(&bed.client);
        let mut client = bed.connect_narrow();
        client.get("/vol0/file", "");
        bed.third_party(3 * MIB, 20, || client.check(pattern, 4 * MIB));
        bed.kill(Role::Redirector);
        assert_eq!(client.finish(pattern), End::Broken);
        assert_no_placeholder(&capture);
        bed.ordinary(LEN, || bed.curl("file", pattern, LEN));

        bed.resume(Role::Redirector).unwrap();
        bed.curl_third_party("file", pattern, LEN);
        bed.await_count("/ordinary/no-redirector/bytes", LEN);
        bed.finish();
    });
}

#[test]
fn the_set_up_is_not_undone_while_a_flow_lives() {
    on_both_captures(|bed| {
        let pattern = bed.put("file", 1, 3 * MIB);
        let net = |action| {
            let mut command = bed.server.command(SPIRAL);
            command.args(["net", action]);
            command
        };
        let state = || {
            [
                "ip -4 rule",
                "ip -6 rule",
                "ip route show table all",
                "ip -brief link",
                "nft list tables",
            ]
            .map(|line| bed.server.run(line).unwrap())
        };
        let before = state();
        let mut client = bed.stall("file");
        fails_with(&mut net("down"), "1 connections may still hold placeholders");
        succeeds(&mut net("up"));
        assert_eq!(state(), before);
        assert_eq!(bed.third_party(2 * MIB, 10, || client.finish(pattern)), End::Complete);

        drop(client);
        eventually("the undoing", || net("down").status().unwrap().success());
        succeeds(&mut net("down"));
        assert!(
            !state().concat().contains("spiral") && !state().concat().contains("21328"),
            "{:?}",
            state()
        );
        bed.ordinary(3 * MIB, || bed.curl("file", pattern, 3 * MIB));
        bed.finish();
    });
}

#[test]
fn only_the_servers_credentials_make_a_node_send() {
    let bed = Bed::with(|options| {
        options.node_config = "agent.plain_nbd_from = [\"10.77.0.0/24\"]".into()
    });
    let node = bed.nodes[0].addr;
    let stranger = bed.add_host("stranger", 66).unwrap();
    let capture = Capture::start(&bed.client);
    let frame = |text: &'static str| {
        let header = Header::bare(
            Tuple { server: (bed.server.addr, 8080).into(), client: (bed.client.addr, 9).into() },
            0,
            0,
        );
        let packet = Packet {
            flow: FlowId(1),
            mss: 1000,
            header: header.as_bytes().to_vec().into(),
            pieces: vec![Piece::Literal(text.into())],
        };
        let mut frame = Vec::new();
        ToNode::Transmit(packet).encode(&mut frame);
        ToNode::Ping.encode(&mut frame);
        frame
    };

    // Being listed for plain NBD is not enough.
    let mut plain =
        stranger.enter(|| TcpStream::connect((node, handshake::DEFAULT_PORT))).unwrap().unwrap();
    plain
        .write_all(
            &[&[0, 0, 0, 1][..], &handshake::Request::Tunnel(tunnel::VERSION).encode()].concat(),
        )
        .unwrap();
    let mut answer = [0; 18 + handshake::REPLY_HEADER_LEN];
    plain.read_exact(&mut answer).unwrap();
    assert_eq!(
        handshake::decode_reply_header(answer.last_chunk().unwrap()).unwrap().0,
        reply::TLS_REQUIRED
    );
    plain.write_all(&frame("plain")).unwrap();
    drop(plain.read_to_end(&mut Vec::new()));

    let tunnel_with = |cert_dir: &Path, prefix: &str, text| {
        let dir = tempfile::tempdir().unwrap();
        std::fs::copy(bed.server_credentials().join("ca-cert.pem"), dir.path().join("ca-cert.pem"))
            .unwrap();
        for part in ["cert", "key"] {
            std::fs::copy(
                cert_dir.join(format!("{prefix}-{part}.pem")),
                dir.path().join(format!("client-{part}.pem")),
            )
            .unwrap();
        }
        let attempt = async {
            let mut channel = Dialer::new(dir.path())
                .unwrap()
                .tunnel(&node.to_string().parse().unwrap())
                .await
                .ok()?
                .channel;
            channel.write_all(&frame(text)).await.ok()?;
            channel.read_u8().await.ok()
        };
        stranger
            .enter(|| {
                tokio::runtime::Builder::new_current_thread()
                    .enable_all()
                    .build()
                    .unwrap()
                    .block_on(attempt)
            })
            .unwrap()
            .is_some()
    };
    let foreign = tempfile::tempdir().unwrap();
    spiral_channel::credentials::keygen(foreign.path(), &[]).unwrap();
    assert!(!tunnel_with(&foreign.path().join("server"), "client", "another authority"));
    assert!(!tunnel_with(&bed.node_credentials(0), "server", "a stolen node"));
    assert!(tunnel_with(&bed.server_credentials(), "client", "the server"));

    let mut arrived = Vec::new();
    eventually("the server's packet", || {
        arrived.extend(capture.segments().into_iter().map(|segment| segment.payload));
        !arrived.is_empty()
    });
    assert_eq!(arrived, [b"the server"]);
    bed.finish();
}
