//! The status counts what was really sent, and names what really failed.

use std::process::Command;
use std::time::Duration;

use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use serde_json::json;
use spiral_lab::{Faults, Host, Role};

use crate::support::*;

const LEN: u64 = 32 * MIB;
const SEEKS: u64 = 40;
const READ_BYTES: u64 = 300_000;

/// A player asks for an open range, reads a little, and hangs up.
fn seek(bed: &Bed, host: &Host, over_tls: bool) {
    let address = if over_tls { bed.https_addresses()[0] } else { bed.http_addresses()[0] };
    for start in (0..SEEKS).map(|seek| seek * 200_001) {
        let mut client = Client::connect(host, address, |socket| {
            socket.set_recv_buffer_size(128 << 10).unwrap()
        });
        if over_tls {
            client = client.over_tls(bed.certificates.client(TLS13_AES_128_GCM_SHA256).unwrap());
        }
        client.get("/vol0/film", &format!("Range: bytes={start}-\r\n"));
        let verified = Pattern(1).verify(start, std::io::Read::take(client, READ_BYTES));
        assert_eq!(verified, Ok(READ_BYTES));
    }
    eventually("the end of the flows", || bed.is_idle().unwrap());
}

#[test]
fn seeks_count_what_the_node_sent_and_blame_nothing() {
    let bed = Bed::new();
    bed.put("film", 1, LEN);
    let before = bed.nodes[0].traffic().unwrap();
    seek(&bed, &bed.client, false);
    seek(&bed, &bed.client, true);
    let sent = bed.nodes[0].traffic().unwrap().since(before).sent;
    let counted = bed.count("/third_party_bytes");
    assert!((2 * SEEKS * READ_BYTES..=sent).contains(&counted), "{counted} of {sent}");
    // The servers report their own counts with each ping.
    std::thread::sleep(Duration::from_millis(1500));
    assert_eq!(bed.status().unwrap()["ordinary"], json!({}));
    assert_eq!(bed.count("/pending_bytes"), 0);
    bed.finish();
}

#[test]
fn seeks_on_the_ordinary_way_count_what_was_written() {
    let bed = Bed::new();
    bed.put("film", 1, LEN);
    // With small buffers, little more is written than the player reads.
    bed.server.sysctl("ipv4/tcp_wmem", "65536 65536 65536").unwrap();
    bed.stop(Role::Serve);
    bed.resume(Role::Serve).unwrap();
    for (policy, host, reason) in
        [("auto", &bed.server, "local-client"), ("off", &bed.client, "attribute-off")]
    {
        succeeds(Command::new(SPIRAL).args(["tp", policy]).arg(bed.path("film")));
        seek(&bed, host, false);
        seek(&bed, host, true);
        let counter = format!("/ordinary/{reason}/bytes");
        bed.await_count(&counter, 2 * SEEKS * READ_BYTES);
        std::thread::sleep(Duration::from_millis(1500));
        assert!(bed.count(&counter) <= 2 * SEEKS * MIB, "{reason}: {}", bed.count(&counter));
    }
    bed.finish();
}

#[test]
fn a_node_names_its_drops_and_logs_few_of_them() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 8 * MIB);
    bed.nodes[0].run("ip route add unreachable 10.77.0.2").unwrap();
    let started = std::time::Instant::now();
    bed.ordinary(8 * MIB, || bed.curl("file", pattern, 8 * MIB));
    bed.await_count("/nodes/0/drops/no-route", 3);
    assert_eq!(bed.count("/nodes/0/drops/no-route"), bed.count("/nodes/0/dropped_packets"));
    let lines = bed.log(Role::Agent(0)).matches("cannot send a packet to 10.77.0.2:").count();
    assert!((1..=started.elapsed().as_secs() + 1).contains(&(lines as u64)), "{lines} lines");
    assert!(succeeds(&mut bed.spiral(&["status"])).contains("  dropped    no-route: "));
    bed.finish();
}

#[test]
fn a_disk_that_cannot_be_read_is_named_at_both_ends() {
    let bed = Bed::with(|options| options.read_delay = Some(Duration::ZERO));
    let pattern = bed.put("file", 1, 8 * MIB);
    let disk = bed.faulty_disk().unwrap();
    disk.drop_cache().unwrap();
    disk.set_faults(Faults { unreadable: 0..u64::MAX, ..Faults::default() });
    // The server still has the file in its memory.
    bed.ordinary(8 * MIB, || bed.curl("file", pattern, 8 * MIB));
    disk.set_faults(Faults::default());
    bed.await_count("/nodes/0/io_errors/read", 1);
    assert!(bed.count("/io_errors/node-read") > 0 && bed.count("/ordinary/io-error/bytes") > 0);
    assert!(bed.log(Role::Agent(0)).contains("disk0: read of "));
    assert!(bed.log(Role::Redirector).contains("cannot read a range"));
    bed.finish();
}
