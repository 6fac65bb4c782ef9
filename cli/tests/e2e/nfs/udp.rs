//! NFSv3 over UDP, whose large replies the nodes build.

use std::collections::HashSet;
use std::process::Command;
use std::time::Duration;

use socket2::Type;
use spiral_config::Size;

use super::model;
use super::reads::Modelled;
use super::rpc::{NFS, Rpc};
use super::v3::*;
use crate::support::*;

const LEN: u64 = 4 * MIB + 1;
const FULL: u32 = 32 << 10;
const LOW_THRESHOLD: &str = "nfs.udp_threshold = '8KiB'";

/// Some fields of the packets that match, as Wireshark sees them.
fn tshark(bed: &Bed, capture: &Capture, queries: &[(&str, &[&str])]) -> Vec<Vec<Vec<String>>> {
    let path = bed.dir.path().join("capture.pcap");
    capture.save(&path);
    let ask = |(filter, fields): &(&str, &[&str])| {
        let mut command = Command::new("tshark");
        command
            .args([
                "-n",
                "-o",
                "udp.check_checksum:TRUE",
                "-o",
                "ip.check_checksum:TRUE",
                "-T",
                "fields",
                "-Y",
                filter,
                "-r",
            ])
            .arg(&path);
        let rows = succeeds(command.args(fields.iter().flat_map(|field| ["-e", field])));
        rows.lines().map(|row| row.split('\t').map(str::to_owned).collect()).collect()
    };
    queries.iter().map(ask).collect()
}

fn reads_are_right(offload: bool) {
    let bed = Bed::with(|options| {
        options.node_config = format!("agent.offload = {offload}");
        options.server_config = LOW_THRESHOLD.into();
    });
    let pattern = bed.put("file", 1, LEN);
    // From here on the client checks every checksum.
    bed.lose_packets(0).unwrap();
    let capture = Capture::start(&bed.client);
    let mut expectations = Vec::new();
    let node_mac = bed.nodes[0]
        .run("ip -br link show eth0")
        .unwrap()
        .split_whitespace()
        .nth(2)
        .unwrap()
        .to_owned();
    for address in bed.nfs_addresses() {
        let mut rpc = Rpc::connect(&bed.client, address, Type::DGRAM, |_| {});
        let file = rpc.find("file");
        let counts = [
            1,
            2,
            3,
            4,
            1343,
            1344,
            1345,
            4096,
            8191,
            8192,
            8193,
            8194,
            8195,
            16_384,
            20_001,
            FULL - 1,
            FULL,
            1 << 20,
        ];
        for (offset, count) in
            [0, 4093, LEN - 9001].into_iter().flat_map(|offset| counts.map(|count| (offset, count)))
        {
            let (bytes, eof) = rpc.read(&file, offset, count).unwrap();
            assert!(
                Ok((bytes.clone(), eof)) == expected(pattern, LEN, offset, count.min(FULL)),
                "{count} bytes at {offset}"
            );
            expectations.push((bytes, eof));
        }
    }
    let fields = ["eth.src", "udp.checksum.status", "nfs.count3", "nfs.read.eof", "nfs.data"];
    let faults = "_ws.malformed || ip.checksum.status == 0 || (udp.srcport == 2049 && udp.checksum.status == 0) || frame.len > 1514";
    let found = tshark(
        &bed,
        &capture,
        &[("nfs.procedure_v3 == 6 && rpc.msgtyp == 1", &fields), (faults, &["frame.number"])],
    );
    assert_eq!((found[0].len(), found[1].len()), (expectations.len(), 0));
    for (row, (bytes, eof)) in found[0].iter().zip(expectations) {
        let hex: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!(row[0] == node_mac, bytes.len() >= 8192, "who sent {} bytes", bytes.len());
        assert_eq!(
            (&*row[1], &row[2], matches!(&*row[3], "1" | "True")),
            ("1", &bytes.len().to_string(), eof)
        );
        assert!(row[4] == hex);
    }

    let mut rpc = Rpc::udp(&bed);
    let file = rpc.find("file");
    bed.third_party(LEN - 1, 20, || {
        for offset in (0..LEN - 1).step_by(FULL as usize) {
            assert!(rpc.read(&file, offset, FULL) == expected(pattern, LEN, offset, FULL));
        }
    });
    bed.finish();
}

#[test]
fn reads_of_1_byte_to_32_kib_are_right_for_a_library_and_for_tshark() {
    reads_are_right(true);
}

#[test]
fn reads_are_right_through_the_nodes_raw_socket_too() {
    reads_are_right(false);
}

#[test]
fn nodes_share_no_fragment_id_and_a_read_across_two_comes_from_the_server() {
    let bed = Bed::with(|options| (options.nodes, options.stripe) = (4, Some(Size(64 << 10))));
    let pattern = bed.put("file", 1, LEN);
    let mut rpc = Rpc::connect(&bed.client, bed.nfs_addresses()[0], Type::DGRAM, |socket| {
        socket.set_recv_buffer_size(1 << 20).unwrap()
    });
    let file = rpc.find("file");
    let capture = Capture::start(&bed.client);
    // Blocks are aligned to no stripe, but none lies across two.
    spiral_tp::Policy::On.set(&bed.open("file")).unwrap();
    for round in 0..32 {
        let offsets = [0, 1, 2, 3].map(|node| round * 4096 + node * 65_536);
        let first = rpc.xid + 1;
        offsets.iter().for_each(|offset| drop(rpc.ask_to_read(&file, *offset, 4096)));
        for reply in offsets.map(|_| rpc.receive().unwrap()) {
            assert!(
                data(&reply) == expected(pattern, LEN, offsets[(reply.xid - first) as usize], 4096)
            );
        }
    }
    let rows = tshark(
        &bed,
        &capture,
        &[("ip.flags.mf == 1 && ip.frag_offset == 0", &["eth.src", "ip.id"])],
    )
    .remove(0);
    let distinct =
        |column: usize| rows.iter().map(|row| &row[column]).collect::<HashSet<_>>().len();
    assert_eq!((rows.len(), distinct(0), distinct(1)), (128, 4, 128));

    for offset in (0..3).map(|third| third * 24_576) {
        assert!(rpc.read(&file, offset, FULL) == expected(pattern, LEN, offset, FULL));
    }
    bed.await_count("/ordinary/several-nodes/ranges", 1);
    bed.finish();
}

#[test]
fn a_sequential_reader_is_served_from_windows_until_the_file_changes() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    bed.let_settle("file");
    let mut rpc = Rpc::udp(&bed);
    let file = rpc.find("file");
    let mut read = |pattern, range: std::ops::Range<u64>| {
        bed.third_party(range.end - range.start, 20, || {
            for offset in range.step_by(FULL as usize) {
                assert!(rpc.read(&file, offset, FULL) == expected(pattern, LEN, offset, FULL));
            }
        })
    };
    read(pattern, 0..3 * MIB);
    assert!(bed.count("/shared_holds") > 0);
    Pattern(2).write(&bed.open("file"), 0..LEN).unwrap();
    // The write-back would otherwise count as the server's share of the next read.
    bed.open("file").sync_all().unwrap();
    read(Pattern(2), 3 * MIB..4 * MIB);
    bed.finish();
}

#[test]
fn a_read_that_is_sent_again_comes_from_the_server_and_soon_all_do() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let mut rpc = Rpc::udp(&bed);
    let file = rpc.find("file");
    let mut resent = 0;
    bed.forbid_spoofing(true).unwrap();
    for offset in (0..20).map(|number| number * u64::from(FULL)) {
        let granted = bed.count("/third_party_bytes");
        let message = rpc.ask_to_read(&file, offset, FULL);
        rpc.socket.set_read_timeout(Some(Duration::from_millis(20))).unwrap();
        let mut reply = None;
        eventually("a reply, or a datagram from the node", || {
            reply = rpc.receive().ok();
            reply.is_some() || bed.count("/third_party_bytes") > granted
        });
        rpc.socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let reply = reply.unwrap_or_else(|| {
            resent += 1;
            rpc.send(&message);
            rpc.receive().unwrap()
        });
        assert!(data(&reply) == expected(pattern, LEN, offset, FULL));
    }
    assert_eq!(resent, 3);
    assert!(bed.log(spiral_lab::Role::Serve).contains("seem not to reach 10.77.0.2"));
    bed.finish();
}

#[test]
fn replies_come_from_the_address_that_was_called_and_match_a_model() {
    let bed = Bed::with(|options| options.server_config = LOW_THRESHOLD.into());
    bed.server.run("ip address add 10.77.0.99/24 dev eth0").unwrap();
    drop(bed.open("model"));
    // The socket is connected, so it takes datagrams from this address alone.
    let mut rpc =
        Rpc::connect(&bed.client, "10.77.0.99:2049".parse().unwrap(), Type::DGRAM, |_| {});
    let file = rpc.find("model");
    assert_eq!(rpc.nfs::<FSINFO3res>(19, &file).unwrap().rtmax, FULL);
    assert_eq!(rpc.exchange([NFS, 2, 0], &[]).outcome(), "PROG_MISMATCH { low: 3, high: 3 }");
    model::check(&bed, &mut Modelled(rpc, file), 4, 1500, FULL);
    bed.finish();
}

#[test]
fn a_new_server_waits_a_moment_for_its_port() {
    let bed = Bed::with(|_| {});
    let serve = spiral_lab::Role::Serve;
    bed.stop(serve);
    let held = bed.server.enter(|| std::net::UdpSocket::bind("[::]:2049")).unwrap().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(move || {
            std::thread::sleep(Duration::from_secs(1));
            drop(held);
        });
        bed.resume(serve).unwrap();
    });
    assert!(!bed.log(serve).contains("cannot listen"));
    bed.finish();
}
