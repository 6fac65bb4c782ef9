//! The eBPF capture, the packet socket that stands in for it, and the workers behind both.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use socket2::{Domain, SockAddr, Socket, Type};
use spiral_lab::Role;
use spiral_sys::fds;
use spiral_sys::packet::PacketSocket;

use crate::doctor::finds;
use crate::support::*;

const LEN: u64 = 16 * MIB;

fn await_capture(bed: &Bed, capture: &str) {
    eventually(capture, || bed.status().unwrap()["capture"] == capture);
}

/// Asserts that this capture, and not the other, takes a download's placeholders.
#[track_caller]
fn assert_captured_with(bed: &Bed, capture: &str, pattern: Pattern) {
    let counts = || CAPTURES.map(|capture| bed.count(&format!("/captured_packets/{capture}")));
    let before = counts();
    bed.curl_third_party("file", pattern, LEN);
    for ((name, before), after) in CAPTURES.into_iter().zip(before).zip(counts()) {
        // No packet is longer than half a MiB. The packet socket also sees each connection's probe.
        assert_eq!(after - before >= 2 * LEN / MIB, name == capture, "{name}: {before} to {after}");
    }
}

/// Runs `spiral net up` with no capability but that for the network, and returns what it says.
fn set_up_without_ebpf(bed: &Bed) -> String {
    let mut command = bed.server.command("setpriv");
    let output =
        command.args(["--bounding-set=-all,+net_admin", SPIRAL, "net", "up"]).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stderr).unwrap()
}

#[test]
fn ebpf_is_the_default_and_a_packet_socket_stands_in_where_it_cannot_be_loaded() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let capabilities =
        std::fs::read_to_string(format!("/proc/{}/status", bed.pid(Role::Redirector).unwrap()));
    assert!(capabilities.unwrap().contains("CapEff:\t0000000000002000"), "not just CAP_NET_RAW");
    assert_captured_with(&bed, "ebpf", pattern);
    assert!(succeeds(&mut bed.spiral(&["status"])).contains("with eBPF"));
    finds(&mut bed.spiral(&["doctor"]), "ok", "the redirector uses eBPF");

    assert!(set_up_without_ebpf(&bed).contains("the redirector will use a packet socket"));
    await_capture(&bed, "packet-socket");
    assert_captured_with(&bed, "packet-socket", pattern);
    assert!(succeeds(&mut bed.spiral(&["status"])).contains("with a packet socket"));
    finds(&mut bed.spiral(&["doctor"]), "warn", "the redirector uses a packet socket");
    bed.finish();
}

#[test]
fn a_download_outlives_each_change_of_capture() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 4 * LEN);
    let mut client = bed.connect_narrow();
    client.get("/vol0/file", "");
    for capture in ["ebpf", "packet-socket", "ebpf"] {
        bed.third_party(LEN / 2, 20, || client.check(pattern, LEN));
        if capture == "ebpf" {
            succeeds(bed.server.command(SPIRAL).args(["net", "up"]));
        } else {
            set_up_without_ebpf(&bed);
        }
        await_capture(&bed, capture);
    }
    assert_eq!(bed.third_party(LEN / 2, 20, || client.finish(pattern)), End::Complete);
    drop(client);
    bed.finish();
}

#[test]
fn the_rings_are_given_only_for_a_packet_socket_of_the_server() {
    const FETCH: [u8; 2] = [1, 2];
    let bed = Bed::new();
    let maps_for = |proofs: &[BorrowedFd<'_>]| {
        let keeper =
            bed.server.enter(|| Socket::new(Domain::UNIX, Type::SEQPACKET, None)).unwrap().unwrap();
        keeper.connect(&SockAddr::unix("\0spiral-capture").unwrap()).unwrap();
        fds::send(&keeper, &FETCH, proofs).unwrap();
        spiral_sys::uninterrupted(|| fds::receive(&keeper, &mut [0; 2]))
            .map_or(0, |(_, maps)| maps.len())
    };
    let [own, foreign] =
        [&bed.server, &bed.client].map(|host| host.enter(PacketSocket::cooked).unwrap().unwrap());
    let udp = bed.server.enter(|| Socket::new(Domain::IPV4, Type::DGRAM, None)).unwrap().unwrap();
    assert_eq!([maps_for(&[]), maps_for(&[udp.as_fd()]), maps_for(&[foreign.as_fd()])], [0; 3]);
    assert!(maps_for(&[own.as_fd()]) > 0);
    bed.finish();
}

#[test]
fn downloads_are_spread_over_the_workers_of_the_redirector_and_the_node() {
    const DOWNLOADS: u64 = 24;
    for is_ebpf in [true, false] {
        let bed = Bed::with(|options| {
            options.server_config = format!("redirector = {{ workers = 2, ebpf = {is_ebpf} }}");
            options.node_config = "agent.workers = 3".into();
        });
        let pattern = bed.put("file", 1, 4 * MIB);
        bed.third_party(DOWNLOADS * 4 * MIB, 20, || {
            std::thread::scope(|scope| {
                for _ in 0..DOWNLOADS {
                    scope.spawn(|| bed.curl("file", pattern, 4 * MIB));
                }
            })
        });
        assert_eq!(bed.count("/workers"), 2);
        bed.await_count("/third_party_bytes", DOWNLOADS * 4 * MIB);
        bed.await_count("/nodes/0/sent_bytes", DOWNLOADS * 4 * MIB);
        // Attach has one connection, and each worker that had a flow has a tunnel.
        let connections = bed.server.run("ss -Htn state established dport = :10809").unwrap();
        assert_eq!(connections.lines().count(), 3, "{connections}");
        bed.finish();
    }
}

#[test]
fn acks_from_the_midst_of_a_packet_are_dropped_unless_that_is_switched_off() {
    for is_on in [true, false] {
        let bed = Bed::with(|options| {
            options.server_config = format!("redirector.thin_acks = {is_on}");
            options.client_path.delay = Some(Duration::from_millis(5));
        });
        let pattern = bed.put("file", 1, 4 * MIB);
        let mut client = bed.connect();
        bed.third_party(4 * MIB, 10, || {
            client.get("/vol0/file", "");
            assert_eq!(client.finish(pattern), End::Complete);
        });
        let socket = bed.server.run("ss -Htnm state established sport = :8080").unwrap();
        assert!(socket.contains("skmem:"), "{socket}");
        assert_eq!(!socket.contains(",d0)"), is_on, "{socket}");
        drop(client);
        bed.finish();
    }
}

/// The notices of zero-copy sends look like errors to whoever polls the socket.
#[test]
fn the_server_sleeps_while_a_client_does_not_read() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 4 * LEN);
    let mut client = bed.connect_narrow();
    client.get("/vol0/file", "");
    bed.third_party(LEN, 20, || client.check(pattern, 2 * LEN));
    let threads = format!("/proc/{}/task", bed.pid(Role::Serve).unwrap());
    let is_asleep = || {
        std::fs::read_dir(&threads).unwrap().all(|thread| {
            let status = std::fs::read_to_string(thread.unwrap().path().join("status"));
            !status.is_ok_and(|status| status.contains("State:\tR"))
        })
    };
    eventually("the server to sleep", || (0..100).all(|_| is_asleep()));
    assert_eq!(client.finish(pattern), End::Complete);
    drop(client);
    bed.finish();
}
