//! A large write crosses the server's link once, and the nodes pass it on.

use super::*;

const LEN: u64 = 48 * MIB;

fn three_copies() -> Bed {
    let bed = mirrored_bed(|options| {
        options.nodes = 3;
        options.copies = 3;
    });
    eventually("equal copies", || bed.is_settled(0));
    bed
}

/// Writes a file. Returns how many times its length the server has sent, and then each node.
fn sent_for_a_file(bed: &Bed, name: &str, seed: u32) -> Vec<f64> {
    let sent = || [vec![bed.server.traffic().unwrap().sent], sent_by_each(bed)].concat();
    let before = sent();
    bed.put(name, seed, LEN);
    sync(bed);
    sent()
        .into_iter()
        .zip(before)
        .map(|(after, before)| (after - before) as f64 / LEN as f64)
        .collect()
}

#[test]
fn a_large_write_leaves_the_server_once_and_no_node_sends_more() {
    let bed = three_copies();
    let sent = sent_for_a_file(&bed, "file", 1);
    assert!(sent[0] < 1.2 && sent[1..].iter().all(|share| (0.4..1.0).contains(share)), "{sent:?}");
    succeeds(&mut volume(&bed, "scrub", &[]));
    assert_equal_and_clean(&bed, [0, 2]);
    bed.finish();
}

#[test]
fn a_path_that_goes_silent_between_the_nodes_costs_no_copy() {
    let bed = three_copies();
    sent_for_a_file(&bed, "first", 1);
    let others = format!("{}, {}", bed.nodes[1].addr, bed.nodes[2].addr);
    let rules = format!(
        "table ip apart {{ chain input {{ type filter hook input priority 0; ip saddr {{ {others} }} drop; }}; }}"
    );
    succeeds(bed.nodes[0].command("nft").arg(rules));
    for seed in 2..4 {
        sent_for_a_file(&bed, "second", seed);
    }
    // The two nodes that still reach each other go on with that.
    let sent = sent_for_a_file(&bed, "third", 4);
    assert!((1.9..2.5).contains(&sent[0]), "{sent:?}");
    assert!(!bed.log(Role::Attach(0)).contains("going on without"));
    succeeds(&mut volume(&bed, "scrub", &[]));
    assert_equal_and_clean(&bed, [0, 1]);
    bed.finish();
}
