//! The main job: an unmodified client gets a large file from a node.

use std::collections::HashSet;
use std::io::Read;
use std::process::{Command, Stdio};
use std::time::Duration;

use spiral_config::Size;
use spiral_lab::Role;
use spiral_offsets::VolumeOffset;
use spiral_volume::FileSystem;

use crate::support::*;

const GIB: u64 = 1 << 30;

fn curl_gets_a_file_that_bypasses_the_server(len: u64) {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        let bed = Bed::with(|options| options.file_system = file_system);
        let pattern = bed.put("big", 1, len);
        bed.third_party(len, 300, || bed.curl("big", pattern, len));
        bed.finish();
    }
}

fn it_bypasses_the_server_on_gigabit_links(len: u64) {
    let bed = Bed::with(|options| options.rate = Some("1gbit".into()));
    let pattern = bed.put("big", 1, len);
    bed.third_party(len, 150, || bed.curl("big", pattern, len));
    bed.finish();
}

#[test]
fn a_download_bypasses_the_server() {
    curl_gets_a_file_that_bypasses_the_server(128 * MIB);
}

#[test]
fn a_download_bypasses_the_server_on_gigabit_links() {
    it_bypasses_the_server_on_gigabit_links(128 * MIB);
}

#[test]
fn under_loss_every_segment_is_valid_and_always_the_same() {
    const LEN: u64 = 24 * MIB + 1;
    for offload in [true, false] {
        let bed = Bed::with(|options| options.node_config = format!("agent.offload = {offload}"));
        let pattern = bed.put("file", 1, LEN);
        bed.lose_packets(2).unwrap();
        let node_mac = bed.nodes[0].run("ip -brief link show eth0").unwrap();
        for host in [bed.server.addr.to_string(), format!("[{}]", bed.server.addr6)] {
            let capture = Capture::start(&bed.client);
            // With no receive offload the client acknowledges every second segment, and each one after a loss.
            bed.third_party(LEN, 5, || {
                bed.curl_from(&bed.client, &format!("http://{host}:8080/vol0/file"), pattern, LEN)
            });

            let segments = capture.segments();
            assert!(segments.iter().all(|segment| segment.checksums_valid && segment.len <= 1500));
            let data: Vec<_> =
                segments.iter().filter(|segment| !segment.payload.is_empty()).collect();
            let head_len =
                data[0].payload.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4;
            let mut offsets = HashSet::new();
            let mut resent = 0;
            for segment in data.into_iter().filter(|segment| segment.offset as usize >= head_len) {
                let offset = u64::from(segment.offset) - head_len as u64;
                assert!(
                    pattern.verify(offset, &segment.payload[..]).is_ok()
                        && node_mac.contains(&segment.source_mac)
                );
                assert!(host.contains(&segment.source.to_string()));
                resent += u32::from(!offsets.insert(offset));
            }
            assert!(resent > 100, "only {resent} segments were resent");
        }
        bed.finish();
    }
}

#[test]
fn ranges_and_pipelined_requests_share_one_connection() {
    const LEN: u64 = 20 * MIB + 123;
    let bed = Bed::new();
    let big = bed.put("big", 1, LEN);
    let small = bed.put("small", 2, 1000);
    let mut random = fastrand::Rng::with_seed(7);
    let ranges: Vec<_> = (0..20)
        .map(|_| (random.u64(..LEN - MIB), random.u64(MIB / 2..MIB)))
        .map(|(start, len)| start..start + len)
        .collect();
    let total = ranges.iter().map(|range| range.end - range.start).sum::<u64>() + 3 * MIB;

    let mut client = bed.connect();
    bed.third_party(total, 50, || {
        for range in &ranges {
            client.ask("/vol0/big", &format!("Range: bytes={}-{}\r\n", range.start, range.end - 1));
            client.ask("/vol0/small", "");
        }
        for range in &ranges {
            assert!(client.head().status == 206 && client.body() == big.bytes(range.clone()));
            assert!(client.head().status == 200 && client.body() == small.bytes(0..1000));
        }
        let head = client.get("/vol0/big", "Range: bytes=1-2097152,7-9,-1048576\r\n");
        let parts =
            [1..2 * MIB + 1, 7..10, LEN - MIB..LEN].map(|range| (range.start, big.bytes(range)));
        assert!(
            client.body() == crate::http::multipart(&head, "application/octet-stream", LEN, &parts)
        );
    });
    drop(client);
    bed.finish();
}

#[test]
fn the_attribute_overrides_the_threshold() {
    let bed = Bed::with(|options| options.server_config = "redirector.threshold = \"4MiB\"".into());
    let short = 4 * MIB - 1;
    let long = 4 * MIB;
    let below = bed.put("below", 1, short);
    let at = bed.put("at", 2, long);
    let tp = |action, name| succeeds(Command::new(SPIRAL).args(["tp", action]).arg(bed.path(name)));
    bed.ordinary(short, || bed.curl("below", below, short));
    bed.curl_third_party("at", at, long);

    tp("on", "below");
    tp("off", "at");
    assert!(tp("show", "at").starts_with("off\t"));
    bed.curl_third_party("below", below, short);
    bed.ordinary(long, || bed.curl("at", at, long));
    bed.await_count("/ordinary/below-threshold/bytes", short);
    bed.await_count("/ordinary/attribute-off/bytes", long);

    tp("auto", "at");
    bed.curl_third_party("at", at, long);
    let one = bed.put("one", 3, 1);
    tp("on", "one");
    let before = bed.count("/third_party_bytes");
    bed.curl("one", one, 1);
    assert_eq!(bed.count("/third_party_bytes"), before + 1);
    bed.finish();
}

#[test]
fn redirector_and_agent_need_only_net_raw() {
    let bed = Bed::new();
    for role in [Role::Redirector, Role::Agent(0)] {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", bed.pid(role).unwrap())).unwrap();
        for line in [
            "Uid:\t65534\t65534\t65534\t65534",
            "CapPrm:\t0000000000002000",
            "CapBnd:\t0000000000002000",
        ] {
            assert!(status.contains(line), "{role:?}: {status}");
        }
    }
    let pattern = bed.put("file", 1, 32 * MIB);
    bed.curl_third_party("file", pattern, 32 * MIB);
    bed.finish();
}

#[test]
fn a_slow_read_holds_up_only_its_own_connection() {
    let bed = Bed::with(|options| options.read_delay = Some(Duration::ZERO));
    let cold = bed.put("cold", 1, 3 * MIB);
    let warm = bed.put("warm", 2, 16 * MIB);
    let mut waiting = bed.stall("cold");
    // The stalled transfer's blocks leave the node's memory after they were pinned.
    let disk = bed.faulty_disk().unwrap();
    disk.drop_cache().unwrap();
    bed.curl("warm", warm, 16 * MIB);
    disk.set_delay(TIMEOUT);

    std::thread::scope(|scope| {
        let reads = disk.reads();
        let slow = scope.spawn(|| waiting.finish(cold));
        eventually("the slow read", || disk.reads() > reads);
        bed.curl_third_party("warm", warm, 16 * MIB);
        assert!(!slow.is_finished(), "the other connection waited for the slow read");
        disk.set_delay(Duration::ZERO);
        assert_eq!(slow.join().unwrap(), End::Complete);
    });
    drop(waiting);
    bed.finish();
}

#[test]
fn a_cold_download_from_a_slow_disk_resends_little() {
    const LEN: u64 = 256 * MIB;
    let bed = Bed::with(|options| options.read_delay = Some(Duration::from_millis(10)));
    let pattern = bed.put("file", 1, LEN);
    let disk = bed.faulty_disk().unwrap();
    disk.drop_cache().unwrap();
    let reads = disk.reads();
    let resent = bed.resent_share(|| bed.curl_third_party("file", pattern, LEN)).unwrap();
    println!("{:.3}% resent", resent * 100.0);
    assert!(
        resent < 0.02 && disk.reads() - reads >= LEN / MIB / 2,
        "{resent} resent, {} reads",
        disk.reads() - reads
    );
    bed.finish();
}

#[test]
fn a_node_spreads_large_packets_so_that_a_short_queue_takes_them() {
    const LEN: u64 = 8 * MIB;
    let bed = Bed::with(|options| {
        options.client_path.delay = Some(Duration::from_millis(40));
        options.client_path.last_hop = Some("20mbit".into());
    });
    let pattern = bed.put("file", 1, LEN);
    // The last hop queues 50 kB, and this window lets TCP send twice that at once.
    let mut client = Client::connect(&bed.client, bed.http_addresses()[0], |socket| {
        socket.set_recv_buffer_size(64 << 10).unwrap()
    });
    let download = || {
        client.get("/vol0/file", "");
        assert_eq!(client.finish(pattern), End::Complete);
    };
    let resent = bed.resent_share(|| bed.third_party(LEN, 10, download)).unwrap();
    assert!(resent < 0.05, "{resent} resent");
    drop(client);
    bed.finish();
}

#[test]
fn no_burst_fills_a_narrow_window() {
    const LEN: u64 = 2 * MIB;
    /// Linux doubles what is asked for, and offers no more than that.
    const BUFFER_BYTES: usize = 32 << 10;
    let bed = Bed::with(|options| {
        options.client_path.delay = Some(Duration::from_millis(20));
        options.client_path.keeps_bursts = true;
    });
    let pattern = bed.put("file", 1, LEN);
    let capture = Capture::start(&bed.client);
    let mut client = Client::connect(&bed.client, bed.http_addresses()[0], |socket| {
        socket.set_recv_buffer_size(BUFFER_BYTES).unwrap()
    });
    bed.third_party(LEN, 10, || {
        client.get("/vol0/file", "");
        assert_eq!(client.finish(pattern), End::Complete);
    });
    let longest = capture.segments().iter().map(|burst| burst.payload.len()).max().unwrap();
    assert!((BUFFER_BYTES / 4..=BUFFER_BYTES).contains(&longest), "a burst had {longest} bytes");
    drop(client);
    bed.finish();
}

#[test]
fn an_eager_viewer_acknowledges_every_second_segment_and_gets_its_file() {
    const LEN: u64 = 4 * MIB;
    let bed = Bed::with(|options| {
        options.client_path.delay = Some(Duration::from_millis(5));
        options.client_path.eager_megabits = Some(100);
    });
    let pattern = bed.put("file", 1, LEN);
    let before = bed.server.tcp_counter("InSegs").unwrap();
    bed.third_party(LEN, 10, || bed.curl("file", pattern, LEN));
    let acks = bed.server.tcp_counter("InSegs").unwrap() - before;
    assert!(acks > LEN / 1448 / 3, "{acks} segments reached the server");
    bed.finish();
}

#[test]
fn a_host_that_has_bbr_for_its_clients_does_not_pace_its_nodes() {
    let bed = Bed::new();
    for (host, role) in [(&bed.nodes[0], Role::Agent(0)), (&bed.server, Role::Redirector)] {
        host.sysctl("ipv4/tcp_congestion_control", "bbr").unwrap();
        bed.stop(role);
        bed.resume(role).unwrap();
    }
    bed.put("file", 1, MIB);
    bed.await_third_party("file");
    for (host, port) in [(&bed.nodes[0], "sport"), (&bed.server, "dport")] {
        let sockets = host.run(&format!("ss -Htni state established {port} = :10809")).unwrap();
        assert!(sockets.contains("cwnd:") && !sockets.contains("bbr"), "{sockets}");
    }
    bed.finish();
}

#[test]
fn packets_over_64_kib_are_understood_and_placeholders_need_no_capture_buffer() {
    const LEN: u64 = 64 * MIB;
    let bed = Bed::with(|options| {
        options.server_config = "redirector = { ebpf = false, capture_buffer = '4KiB' }".into()
    });
    let pattern = bed.put("file", 1, LEN);
    assert!(bed.server.run("ip -d link show spiral0").unwrap().contains(" gso_max_size 524280 "));
    for address in bed.http_addresses() {
        bed.third_party(LEN, 50, || {
            bed.curl_from(&bed.client, &format!("http://{address}/vol0/file"), pattern, LEN)
        });
    }
    assert_eq!(bed.count("/drops/malformed") + bed.count("/drops/capture-overflow"), 0);

    // The parts' headers lie anywhere in their packets, and some of those find the buffer full.
    let ranges: Vec<_> = (0..16)
        .map(|part| format!("{}-{}", part * 4 * MIB, (part * 4 + 1) * MIB + part * 1000))
        .collect();
    eventually("a literal to be lost", || {
        let mut client = bed.connect();
        client.get("/vol0/file", &format!("Range: bytes={}\r\n", ranges.join(",")));
        let body = client.body();
        let mut rest = &body[..];
        for (part, range) in (0..).zip(&ranges) {
            let head_len = rest.windows(4).position(|end| end == b"\r\n\r\n").unwrap() + 4;
            let expected = pattern.bytes(part * 4 * MIB..(part * 4 + 1) * MIB + part * 1000 + 1);
            assert!(std::str::from_utf8(&rest[..head_len]).unwrap().contains(range));
            rest = rest[head_len..].strip_prefix(&expected[..]).unwrap();
        }
        bed.count("/drops/capture-overflow") > 0
    });
    bed.finish();
}

#[test]
fn a_new_attribute_counts_for_a_file_that_was_known_to_have_none() {
    const LEN: u64 = 32 << 10;
    let bed = Bed::new();
    let pattern = bed.put("small", 1, LEN);
    bed.let_settle("small");
    bed.ordinary(2 * LEN, || (0..2).for_each(|_| bed.curl("small", pattern, LEN)));
    spiral_tp::Policy::On.set(&bed.open("small")).unwrap();
    bed.curl("small", pattern, LEN);
    bed.third_party(LEN, 4, || bed.curl("small", pattern, LEN));
    bed.finish();
}

mod full {
    use super::*;

    #[test]
    fn a_gibibyte_bypasses_the_server() {
        curl_gets_a_file_that_bypasses_the_server(GIB);
    }

    #[test]
    fn a_gibibyte_bypasses_the_server_on_gigabit_links() {
        it_bypasses_the_server_on_gigabit_links(GIB);
    }

    #[test]
    fn five_gibibytes_wrap_the_sequence_numbers() {
        /// The file is one stretch again and again, in shared blocks. No power of two is a multiple of it.
        const STRETCH: u64 = 129 * MIB;
        const REPEATS: u64 = 40;
        let bed = Bed::with(|options| {
            (options.disk_size, options.file_system) = (Size(8 * GIB), FileSystem::Xfs)
        });
        // XFS spreads directories over the disk, so that one of these has its blocks past 4 GiB.
        let mut names = (0..4).map(|number| format!("{number}/stretch"));
        let is_high = |name: &String| {
            std::fs::create_dir(bed.path(name).parent().unwrap()).unwrap();
            bed.put(name, 1, 1);
            spiral_sys::fiemap::map(bed.open(name), 0, 1).unwrap()[0].physical
                > VolumeOffset(4 * GIB)
        };
        let name = names.find(is_high).unwrap();
        let pattern = bed.put(&name, 1, STRETCH);
        let source = bed.open(&name);
        let huge = bed.open("huge");
        for _ in 0..REPEATS {
            let copied = rustix::fs::copy_file_range(
                &source,
                Some(&mut 0),
                &huge,
                None,
                STRETCH.try_into().unwrap(),
            );
            assert_eq!(copied.map(|len| len as u64), Ok(STRETCH));
        }
        bed.third_party(REPEATS * STRETCH, 300, || {
            let mut curl = curl(bed.client.command("curl"))
                .arg(bed.url(0) + "/huge")
                .stdout(Stdio::piped())
                .spawn()
                .unwrap();
            let mut body = curl.stdout.take().unwrap();
            for _ in 0..REPEATS {
                assert_eq!(pattern.verify(0, (&mut body).take(STRETCH)), Ok(STRETCH));
            }
            assert_eq!((body.read(&mut [0]).unwrap(), curl.wait().unwrap().code()), (0, Some(0)));
        });
        drop((source, huge));
        bed.finish();
    }
}
