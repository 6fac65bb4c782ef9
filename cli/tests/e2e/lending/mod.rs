//! Nodes that borrow connections. Each test checks by the nodes' counters that the client's ACKs have reached them.

mod failures;
mod networks;
mod settings;

use std::net::Shutdown;

use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use serde_json::json;
use spiral_config::Size;
use spiral_lab::{Options, Role};

use crate::support::*;

const LEN: u64 = 32 * MIB;
/// A narrow client that has read this much is in the midst of its loan.
const HEAD_BYTES: u64 = 2 * MIB;

fn lending_bed(adjust: impl FnOnce(&mut Options)) -> Bed {
    Bed::with(|options| {
        options.lend = true;
        adjust(options);
    })
}

/// Asserts that `work` has loans deliver `len` file bytes, and that the server has sent no placeholder for them.
#[track_caller]
fn lent<T>(bed: &Bed, len: u64, work: impl FnOnce() -> T) -> T {
    const ACK_BYTES: u64 = 8 * MIB;
    let bytes = bed.count("/loans/bytes");
    let acks = bed.forwarded_acks().unwrap();
    let segments = bed.server.tcp_counter("OutSegs").unwrap();
    let result = bed.third_party(len, 20, work);
    let forwarded = bed.forwarded_acks().unwrap() - acks;
    let sent = bed.server.tcp_counter("OutSegs").unwrap() - segments;
    assert!(forwarded > len / ACK_BYTES, "only {forwarded} ACKs were forwarded");
    assert!(sent < len / 1448 / 4, "the server's TCP has sent {sent} segments");
    bed.await_count("/loans/bytes", bytes + len);
    result
}

fn connect_with_tls(bed: &Bed) -> Client {
    let config = bed.certificates.client(TLS13_AES_128_GCM_SHA256).unwrap();
    bed.connect_narrow_to(bed.https_addresses()[0]).over_tls(config)
}

/// Leaves the client in the midst of a loan.
#[track_caller]
fn begin(bed: &Bed, client: &mut Client, pattern: Pattern) {
    let acks = bed.forwarded_acks().unwrap();
    client.get("/vol0/file", "");
    client.check(pattern, HEAD_BYTES);
    assert!(bed.forwarded_acks().unwrap() > acks, "the range is not lent");
}

#[track_caller]
fn download(client: &mut Client, name: &str, pattern: Pattern) {
    assert_eq!(client.get(&format!("/vol0/{name}"), "").status, 200);
    assert_eq!(client.finish(pattern), End::Complete);
}

/// What `ss` says of the node's sockets for the server's connections.
fn borrowed_sockets(bed: &Bed) -> String {
    bed.nodes[0].run(&format!("ss -tniHe src {}", bed.server.addr)).unwrap()
}

#[test]
fn http_https_and_s3_are_lent_over_both_families() {
    let bed = lending_bed(|options| {
        options.s3 = true;
        options.server_config = "https.key_update_after = '3MiB'".into();
    });
    let pattern = bed.put("file", 1, LEN);
    let (key, secret) = bed.s3_key().unwrap();
    let mut urls = vec![format!("{}/vol0/file", bed.s3_endpoint())];
    urls.extend(bed.http_addresses().map(|address| format!("http://{address}/vol0/file")));
    urls.extend(bed.https_addresses().map(|address| format!("https://{address}/vol0/file")));
    for url in urls {
        let mut command = curl(bed.client.command("curl"));
        if url.starts_with(&bed.s3_endpoint()) {
            command.args(["--aws-sigv4", "aws:amz:us-east-1:s3", "-u", &format!("{key}:{secret}")]);
            command.args(["-H", "x-amz-content-sha256: UNSIGNED-PAYLOAD"]);
        }
        command.arg("--cacert").arg(&bed.certificates.ca).arg(&url);
        let output = lent(&bed, LEN, || command.output().unwrap());
        assert_eq!(pattern.verify(0, &output.stdout[..]), Ok(LEN), "{url}");
        assert!(output.status.success(), "{url}");
    }
    let status = bed.status().unwrap();
    assert_eq!(status["loans"]["taken_back"], json!({}));
    assert_eq!(status["third_party_bytes"], 5 * LEN);
    eventually("the end of the node's sockets", || borrowed_sockets(&bed).is_empty());
    bed.finish();
}

#[test]
fn one_connection_mixes_loans_with_the_other_ways_and_the_node_keeps_its_socket() {
    let bed = lending_bed(|_| {});
    let files = [("long", 8 * MIB), ("short", MIB / 2), ("tiny", 100)];
    let [long, short, tiny] = files.map(|(name, len)| bed.put(name, len.ilog2(), len));
    let socket = || borrowed_sockets(&bed).split(" sk:").nth(1).unwrap()[..8].to_owned();
    for mut client in [bed.connect_narrow(), connect_with_tls(&bed)] {
        lent(&bed, 8 * MIB, || download(&mut client, "long", long));
        let first = socket();
        lent(&bed, 8 * MIB, || download(&mut client, "long", long));
        assert_eq!(socket(), first);
        bed.third_party(MIB / 2, 10, || download(&mut client, "short", short));
        bed.ordinary(100, || download(&mut client, "tiny", tiny));
        lent(&bed, 8 * MIB, || download(&mut client, "long", long));

        // Requests come in the midst of a loan, and so does the client's FIN.
        let order = [("long", long), ("tiny", tiny), ("long", long), ("short", short)];
        client.get("/vol0/long", "");
        client.check(long, MIB);
        order.iter().for_each(|(name, _)| client.ask(&format!("/vol0/{name}"), ""));
        client.stream().shutdown(Shutdown::Write).unwrap();
        assert_eq!(client.finish(long), End::Complete);
        for (_, pattern) in order {
            client.head();
            assert_eq!(client.finish(pattern), End::Complete);
        }
        drop(client);
        eventually("the end of the node's socket", || borrowed_sockets(&bed).is_empty());
    }
    let status = bed.status().unwrap();
    assert_eq!([&status["resets"], &status["loans"]["taken_back"]], [&json!({}); 2]);
    bed.finish();
}

#[test]
fn the_numbers_wrap_on_a_connection_that_has_lent_over_4_gib() {
    const FILE_BYTES: u64 = 256 * MIB;
    let bed = lending_bed(|_| {});
    let long = bed.put("long", 1, FILE_BYTES);
    let short = bed.put("short", 2, MIB / 2);
    let mut client = bed.connect();
    for _ in 0..=(1 << 32) / FILE_BYTES {
        lent(&bed, FILE_BYTES, || download(&mut client, "long", long));
        download(&mut client, "short", short);
    }
    drop(client);
    bed.finish();
}

#[test]
fn a_wide_stripe_is_lent_to_each_node_in_turn_and_a_narrow_one_is_not() {
    const FILE_BYTES: u64 = 160 * MIB;
    for (stripe, is_lent) in [(64 * MIB, true), (MIB, false)] {
        let bed = lending_bed(|options| {
            options.nodes = 2;
            options.stripe = Some(Size(stripe));
        });
        let pattern = bed.put("file", 1, FILE_BYTES);
        if is_lent {
            lent(&bed, FILE_BYTES, || bed.curl("file", pattern, FILE_BYTES));
            assert!(bed.nodes.iter().all(|node| node.traffic().unwrap().sent > 16 * MIB));
        } else {
            bed.curl_third_party("file", pattern, FILE_BYTES);
            assert_eq!(bed.forwarded_acks().unwrap(), 0);
            assert!(bed.count("/loans/not_lent/narrow-stripe") > 0);
        }
        bed.finish();
    }
}

#[test]
fn bytes_that_are_queued_on_the_node_stay_as_they_were_and_hold_up_no_write() {
    const FILE_BYTES: u64 = 3 * MIB;
    let bed = lending_bed(|_| {});
    for has_hole in [false, true] {
        let pattern = bed.put("file", 1, FILE_BYTES);
        let mut client = bed.connect_narrow();
        begin(&bed, &mut client, pattern);
        let taken_back = bed.count("/loans/taken_back/overwritten");
        if has_hole {
            bed.xfs_io("file", &["fpunch 0 3m", "fsync"]);
            succeeds(std::process::Command::new("fstrim").arg(&bed.volumes[0]));
        } else {
            Pattern(2).write(&bed.open("file"), 0..FILE_BYTES).unwrap();
            bed.open("file").sync_all().unwrap();
        }
        bed.await_count("/loans/taken_back/overwritten", taken_back + 1);
        assert_eq!(client.finish(pattern), End::Complete);
    }
    bed.finish();
}

#[test]
fn a_clients_loans_share_its_bandwidth_and_the_log_has_what_it_took() {
    let bed = lending_bed(|options| {
        options.server_config =
            "http = { per_client.bandwidth = 20000000, access_log = '-' }".into();
    });
    let pattern = bed.put("file", 1, LEN);
    let await_ceilings = |megabits: u32, count: usize| {
        let spellings = [format!("/{megabits}Mbps"), format!("/{megabits}000000bps")];
        eventually("the node's limits", || {
            let sockets = borrowed_sockets(&bed);
            spellings.iter().map(|rate| sockets.matches(rate).count()).sum::<usize>() == count
        });
    };
    let [mut first, mut second] = [(); 2].map(|()| bed.connect_narrow());
    begin(&bed, &mut first, pattern);
    await_ceilings(160, 1);
    begin(&bed, &mut second, pattern);
    await_ceilings(80, 2);
    drop(second);
    await_ceilings(160, 1);
    assert_eq!(first.finish(pattern), End::Complete);

    let logged = || -> Vec<u64> {
        let log = bed.log(Role::Serve);
        let lens =
            log.lines().filter_map(|line| line.split_once("HTTP/1.1\" 200 ")?.1.split(' ').next());
        lens.map(|len| len.parse().unwrap()).collect()
    };
    eventually("both lines", || logged().len() == 2);
    assert!(
        matches!(logged()[..], [cut, LEN] if (HEAD_BYTES..HEAD_BYTES + MIB).contains(&cut)),
        "{:?}",
        logged()
    );
    drop(first);
    bed.finish();
}

#[test]
fn a_client_that_pauses_keeps_its_loan_until_the_send_timeout() {
    let bed = lending_bed(|options| options.server_config = "http.send_timeout = '7s'".into());
    let pattern = bed.put("file", 1, LEN);
    let [mut pausing, mut gone] = [(); 2].map(|()| bed.connect_narrow());
    begin(&bed, &mut gone, pattern);
    begin(&bed, &mut pausing, pattern);
    // A client with room would have been taken for stalled by then.
    std::thread::sleep(std::time::Duration::from_millis(4500));
    lent(&bed, LEN - 2 * HEAD_BYTES, || assert_eq!(pausing.finish(pattern), End::Complete));
    bed.await_count("/resets/timed-out", 1);
    assert_eq!(gone.finish(pattern), End::Broken);
    assert_eq!(bed.status().unwrap()["loans"]["taken_back"], json!({}));
    drop((pausing, gone));
    bed.finish();
}
