//! Network cards as hosts have them: with many queues, queues that reorder flows, and limits on a burst.

use std::collections::HashSet;
use std::os::unix::fs::FileExt;

use serde_json::Value;
use spiral_config::Size;
use spiral_lab::{Host, Options};

use crate::support::*;

const LEN: u64 = 16 * MIB;
/// Nothing is dropped in these tests, so a resend means that packets have overtaken others.
const MAX_RESENT_SHARE: f64 = 0.005;

fn small_bed(adjust: impl FnOnce(&mut Options)) -> Bed {
    Bed::with(|options| {
        options.disk_size = Size(128 * MIB);
        adjust(options);
    })
}

fn multi_queue_bed(adjust: impl FnOnce(&mut Options)) -> Bed {
    let bed = small_bed(|options| {
        options.card.is_multi_queue = true;
        adjust(options);
    });
    for host in bed.nodes.iter().chain([&bed.server]) {
        for queue in queues(host) {
            let parent = queue["parent"].as_str().unwrap();
            let shape = "tbf rate 200mbit burst 128kb limit 32mb";
            host.run(&format!("tc qdisc replace dev eth0 parent {parent} {shape}")).unwrap();
        }
    }
    bed
}

fn queues(host: &Host) -> Vec<Value> {
    let all: Vec<Value> =
        serde_json::from_str(&host.run("tc -s -j qdisc show dev eth0").unwrap()).unwrap();
    all.into_iter().filter(|queue| queue["parent"].is_string()).collect()
}

/// Gives the packets from or to the nodes' port a queue of their own, as `fq_codel` does.
fn queue_the_tunnel_apart(host: &Host) {
    let rates = "ceil 200mbit burst 128k cburst 128k quantum 65536";
    run_all(
        host,
        &[
            "tc qdisc add dev eth0 root handle 1: htb default 20",
            &format!("tc class add dev eth0 parent 1: classid 1:1 htb rate 200mbit {rates}"),
            &format!("tc class add dev eth0 parent 1:1 classid 1:10 htb rate 20mbit {rates}"),
            &format!("tc class add dev eth0 parent 1:1 classid 1:20 htb rate 180mbit {rates}"),
            "tc filter add dev eth0 parent 1: protocol ip u32 match ip sport 10809 0xffff flowid 1:10",
            "tc filter add dev eth0 parent 1: protocol ip u32 match ip dport 10809 0xffff flowid 1:10",
        ],
    );
}

/// Downloads the file several times at once, from the nodes.
#[track_caller]
fn assert_in_order(bed: &Bed, downloads: u64, pattern: Pattern) {
    let download_all = || {
        std::thread::scope(|scope| {
            for _ in 0..downloads {
                scope.spawn(|| bed.curl("file", pattern, LEN));
            }
        })
    };
    let resent = bed.resent_share(|| bed.third_party(downloads * LEN, 10, download_all)).unwrap();
    assert!(resent < MAX_RESENT_SHARE, "{resent} of the segments were resent");
}

#[test]
fn downloads_leave_a_card_with_many_queues_in_order() {
    let bed = multi_queue_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    assert_in_order(&bed, 1, pattern);
    assert_in_order(&bed, 4, pattern);
    assert!(queues(&bed.nodes[0]).len() > 1, "this test needs two processors");
    bed.finish();
}

#[test]
fn striped_downloads_leave_cards_with_many_queues_in_order() {
    let bed = multi_queue_bed(|options| {
        options.nodes = 2;
        options.stripe = Some(Size(MIB));
    });
    let pattern = bed.put("file", 1, LEN);
    assert_in_order(&bed, 1, pattern);
    assert_in_order(&bed, 4, pattern);
    bed.finish();
}

#[test]
fn a_fence_does_not_overtake_the_packets_before_it() {
    for offload in [true, false] {
        let bed = small_bed(|options| {
            options.nodes = 2;
            options.stripe = Some(Size(MIB));
            options.node_config = format!("agent.offload = {offload}");
        });
        let pattern = bed.put("file", 1, LEN);
        for node in &bed.nodes {
            queue_the_tunnel_apart(node);
        }
        assert_in_order(&bed, 1, pattern);
        bed.finish();
    }
}

/// The server sends the zeros of a hole itself.
#[test]
fn a_node_does_not_overtake_the_servers_own_packets() {
    const STEP: u64 = MIB;
    let bed = small_bed(|_| {});
    let file = bed.open("file");
    for start in (STEP..LEN).step_by((2 * STEP).try_into().unwrap()) {
        Pattern(1).write(&file, start..start + STEP).unwrap();
    }
    file.sync_all().unwrap();
    let mut expected = vec![0; LEN.try_into().unwrap()];
    file.read_exact_at(&mut expected, 0).unwrap();
    queue_the_tunnel_apart(&bed.server);

    let before = bed.nodes[0].traffic().unwrap();
    let resent = bed.resent_share(|| {
        let mut client = bed.connect();
        client.get("/vol0/file", "");
        assert!(bed.ordinary(LEN / 2 - STEP, || client.body()) == expected);
    });
    assert!(bed.nodes[0].traffic().unwrap().since(before).sent > LEN / 2);
    let resent = resent.unwrap();
    assert!(resent < MAX_RESENT_SHARE, "{resent} of the segments were resent");
    drop(file);
    bed.finish();
}

/// The longest payload that reaches the client, and the mean one. A veth pair passes on whole what it takes whole.
fn burst_lens(bed: &Bed, pattern: Pattern) -> (usize, usize) {
    let capture = Capture::start(&bed.client);
    bed.curl_third_party("file", pattern, LEN);
    let segments = capture.segments();
    let lens = || segments.iter().map(|segment| segment.payload.len());
    (lens().max().unwrap(), lens().sum::<usize>() / segments.len())
}

#[test]
fn bursts_fit_the_card_also_beneath_another_device() {
    const MSS: usize = 1448;
    let bed = small_bed(|options| options.card.max_burst = Some(Size(32_000)));
    let node = &bed.nodes[0];
    let pattern = bed.put("file", 1, LEN);
    let (longest, mean) = burst_lens(&bed, pattern);
    assert!(longest == 22 * MSS && mean > 5 * MSS, "{longest} at most, {mean} in the mean");

    // The upper device shows the card's limits as they were when it was made.
    run_all(
        node,
        &[
            "ip link add upper link eth0 type macvlan mode bridge",
            "ip link set upper up",
            "ip address add 10.77.0.111/32 dev upper",
            "ip route add 10.77.0.2 dev upper",
            "ip link set eth0 gso_max_segs 10",
        ],
    );
    eventually("shorter bursts", || {
        let (longest, mean) = burst_lens(&bed, pattern);
        longest == 10 * MSS && mean > 5 * MSS
    });
    bed.finish();
}

#[test]
fn no_two_segments_that_may_be_fragmented_share_an_id() {
    let layouts: [fn(&mut Options); 2] = [
        |_| {},
        |options| {
            options.nodes = 3;
            options.stripe = Some(Size(64 << 10));
        },
    ];
    for layout in layouts {
        let bed = small_bed(layout);
        bed.server.sysctl("ipv4/ip_no_pmtu_disc", "1").unwrap();
        bed.stop(spiral_lab::Role::Serve);
        bed.resume(spiral_lab::Role::Serve).unwrap();
        bed.switch.run("ethtool -K client tso off gso off").unwrap();
        let pattern = bed.put("file", 1, LEN);
        // With a smaller MTU, a node makes more segments than the server has counted.
        if let [only] = &bed.nodes[..] {
            set_mtu(&bed, only, 1400);
        }
        let capture = Capture::start(&bed.client);
        bed.third_party(LEN, 10, || bed.curl("file", pattern, LEN));
        let mut ids = HashSet::new();
        for segment in capture.segments().iter().filter(|segment| segment.len > 576) {
            assert!(ids.insert(segment.fragment_id.unwrap()), "a second use at {}", segment.offset);
        }
        assert!(ids.len() as u64 > LEN / 1500);
        bed.finish();
    }
}
