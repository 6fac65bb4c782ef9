//! What HTTP can do, over TLS.

use std::fs;
use std::process::Stdio;
use std::sync::Arc;

use rustix::fs::{FallocateFlags, fallocate};
use rustls::HandshakeKind;
use rustls::crypto::aws_lc_rs::cipher_suite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256;
use spiral_config::Size;
use spiral_lab::Role;
use spiral_tp::Policy;

use super::{SUITES, connect};
use crate::http::multipart;
use crate::support::*;

fn a_file_bypasses_the_server_and_is_sealed_once(len: u64) {
    let bed = Bed::with(|options| options.server_config = "http.access_log = '-'".into());
    let pattern = bed.put("file", 1, len);
    let mut curl = curl(bed.client.command("curl"));
    curl.arg("--cacert").arg(&bed.certificates.ca).arg(format!("{}/file", bed.https_url(0)));
    bed.third_party(len, 150, || {
        let mut curl = Running(curl.stdout(Stdio::piped()).spawn().unwrap());
        assert_eq!(
            (pattern.verify(0, curl.0.stdout.take().unwrap()), curl.wait()),
            (Ok(len), Some(0))
        );
    });
    bed.await_count("/nodes/0/sealed_bytes", len);
    assert!(bed.count("/nodes/0/sealed_bytes") < len + len / 50);
    eventually("the access log", || {
        bed.log(Role::Serve).lines().any(|line| {
            line.contains(&format!("200 {len} ")) && line.contains(&format!(" {len} - "))
        })
    });
    bed.finish();
}

#[test]
fn a_download_bypasses_the_server_and_is_sealed_once() {
    a_file_bypasses_the_server_and_is_sealed_once(128 * MIB);
}

#[test]
fn ranges_holes_and_pipelined_requests_on_a_striped_volume() {
    const LEN: u64 = 12 * MIB + 5;
    let bed = Bed::with(|options| (options.nodes, options.stripe) = (3, Some(Size(64 << 10))));
    let pattern = bed.put("file", 1, LEN);
    bed.put("sieve", 2, LEN);
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    for (at, len) in
        (0..LEN - MIB).step_by(300 << 10).zip([4096, 16_384, 20_480].into_iter().cycle())
    {
        fallocate(bed.open("sieve"), punch, at, len).unwrap();
    }
    let sieve = fs::read(bed.path("sieve")).unwrap();
    Policy::On.set(&bed.open("file")).unwrap();

    for (suite, address) in SUITES.into_iter().zip(bed.https_addresses().into_iter().cycle()) {
        let mut client = Client::connect(&bed.client, address, |_| {})
            .over_tls(bed.certificates.client(*suite).unwrap());
        let before = bed.nodes.iter().map(|node| node.traffic().unwrap()).collect::<Vec<_>>();
        bed.third_party(LEN, 20, || {
            client.get("/vol0/file", "");
            assert_eq!(client.finish(pattern), End::Complete);
        });
        assert!(
            bed.nodes.iter().zip(before).all(|(node, before)| node
                .traffic()
                .unwrap()
                .since(before)
                .sent
                > LEN / 4)
        );
        bed.third_party(LEN * 9 / 10, 8, || {
            client.get("/vol0/sieve", "");
            assert!(client.body() == sieve);
        });
        let ranges =
            [0..1, 7..16_391, 65_535..65_537, 100_000..116_385, MIB + 1..4 * MIB, LEN - 3..LEN];
        let field = |range: &std::ops::Range<u64>| format!("{}-{}", range.start, range.end - 1);
        bed.third_party(6 * MIB, 20, || {
            ranges.iter().for_each(|range| {
                client.ask("/vol0/file", &format!("Range: bytes={}\r\n", field(range)))
            });
            client.ask(
                "/vol0/file",
                &format!(
                    "Connection: close\r\nRange: bytes={}\r\n",
                    ranges.each_ref().map(field).join(",")
                ),
            );
            let parts = ranges.clone().map(|range| (range.start, pattern.bytes(range)));
            for (_, bytes) in &parts {
                assert!(client.head().status == 206 && client.body() == *bytes);
            }
            let head = client.head();
            assert!(client.body() == multipart(&head, "application/octet-stream", LEN, &parts));
        });
        client.assert_closed();
    }
    bed.finish();
}

#[test]
fn sessions_resume_and_tls_1_2_goes_the_ordinary_way() {
    const LEN: u64 = 8 * MIB + 1;
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    for suite in [SUITES[0], &TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256] {
        let config = Arc::new(bed.certificates.client(*suite).unwrap());
        for kind in [HandshakeKind::Full, HandshakeKind::Resumed] {
            let download = || {
                let mut client = Client::connect(&bed.client, bed.https_addresses()[0], |_| {})
                    .over_tls(config.clone());
                assert_eq!(
                    (client.get("/vol0/none", "").status, client.body().is_empty()),
                    (404, false)
                );
                // A client may end its own half first.
                client.ask("/vol0/file", "");
                client.tls().send_close_notify();
                client.head();
                assert_eq!(
                    (client.finish(pattern), client.tls().handshake_kind()),
                    (End::Complete, Some(kind))
                );
                client.assert_closed();
            };
            if suite.tls13().is_some() {
                bed.third_party(LEN, 50, download)
            } else {
                bed.ordinary(LEN, download)
            }
        }
    }
    bed.await_count("/ordinary/old-tls/bytes", 2 * LEN);
    bed.finish();
}

#[test]
fn a_response_that_is_cut_short_has_no_close_notify() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 64 * MIB);
    let mut client = connect(&bed, SUITES[0]);
    client.get("/vol0/file", "");
    bed.third_party(MIB, 10, || client.check(pattern, 2 * MIB));
    bed.open("file").set_len(48 * MIB).unwrap();
    assert_eq!(client.finish(pattern), End::Broken);
    assert_eq!(client.error().kind(), std::io::ErrorKind::UnexpectedEof);
    drop(client);
    bed.finish();
}

#[test]
fn a_blocked_node_still_seals_what_the_server_then_sends() {
    const LEN: u64 = 48 * MIB;
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let mut client = connect(&bed, SUITES[1]);
    client.get("/vol0/file", "");
    bed.third_party(3 * MIB, 20, || client.check(pattern, 4 * MIB));
    bed.forbid_spoofing(true).unwrap();
    assert_eq!(bed.ordinary(LEN - 5 * MIB, || client.finish(pattern)), End::Complete);
    assert!(bed.count("/relayed_bytes") > 0 && bed.count("/ordinary/path-blocked/bytes") > 0);
    drop(client);
    bed.finish();
}

#[test]
fn a_connection_from_before_the_redirector_gets_to_the_nodes() {
    const LEN: u64 = 16 * MIB;
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let mut client = connect(&bed, SUITES[2]);
    let mut download = || {
        client.get("/vol0/file", "");
        assert_eq!(client.finish(pattern), End::Complete);
    };
    bed.stop(Role::Redirector);
    bed.ordinary(LEN, &mut download);
    bed.resume(Role::Redirector).unwrap();
    eventually("the connection's base", || {
        download();
        bed.count("/third_party_bytes") > 0
    });
    bed.third_party(LEN, 20, &mut download);
    drop(client);
    bed.finish();
}

mod full {
    #[test]
    fn a_gibibyte_bypasses_the_server_and_is_sealed_once() {
        super::a_file_bypasses_the_server_and_is_sealed_once(1 << 30);
    }
}
