//! Volumes over several nodes, and connections over several volumes.

use spiral_config::Size;
use spiral_lab::Role;

use crate::attach::{attach, mounted};
use crate::support::*;

#[test]
fn packets_that_span_nodes_arrive_whole_and_in_order() {
    const LEN: u64 = 64 * MIB + 17;
    // At 64 KiB nearly every super-packet has pieces on two nodes. Shaped links give each node a queue.
    for stripe in [64 << 10, MIB] {
        let bed = Bed::with(|options| {
            (options.nodes, options.stripe, options.rate) =
                (4, Some(Size(stripe)), Some("1gbit".into()))
        });
        let pattern = bed.put("file", 1, LEN);
        let capture = Capture::start(&bed.client);
        let before = bed.nodes.iter().map(|node| node.traffic().unwrap()).collect::<Vec<_>>();
        let resent = bed
            .resent_share(|| bed.third_party(LEN, 20, || bed.curl("file", pattern, LEN)))
            .unwrap();
        for (node, before) in bed.nodes.iter().zip(before) {
            assert!(node.traffic().unwrap().since(before).sent > LEN / 5);
        }
        let mut next = 0;
        let mut early = 0;
        for segment in capture.segments().iter().filter(|segment| !segment.payload.is_empty()) {
            early += u32::from(segment.offset > next);
            next = next.max(segment.offset + u32::try_from(segment.payload.len()).unwrap());
        }
        // A busy kernel can itself swap two packets that cross the bridge on different processors.
        assert!(
            early <= 5 && resent < 0.02,
            "stripe {stripe}: {early} packets overtook others, and {resent} was resent"
        );
        bed.finish();
    }
}

#[test]
fn a_striped_download_is_right_under_loss() {
    let bed = Bed::with(|options| (options.nodes, options.stripe) = (3, Some(Size(64 << 10))));
    let pattern = bed.put("file", 1, 16 * MIB);
    bed.lose_packets(2).unwrap();
    bed.third_party(16 * MIB, 5, || bed.curl("file", pattern, 16 * MIB));
    bed.finish();
}

#[test]
fn one_connection_fetches_from_several_volumes() {
    const LEN: u64 = 2 * MIB + 3;
    let bed = Bed::with(|options| options.nodes = 3);
    (0..)
        .zip(&bed.volumes)
        .for_each(|(seed, volume)| Pattern(seed).create(&volume.join("file"), LEN).unwrap());
    let order = [0, 1, 2, 1, 0, 2, 2, 0];
    let mut client = bed.connect();
    bed.third_party(8 * LEN, 50, || {
        order.iter().for_each(|volume| client.ask(&format!("/vol{volume}/file"), ""));
        for volume in order {
            client.head();
            assert_eq!(client.finish(Pattern(volume)), End::Complete);
        }
    });
    drop(client);
    bed.finish();
}

#[test]
fn labels_refuse_a_wrong_order_a_wrong_stripe_and_a_missing_or_foreign_member() {
    let bed = Bed::with(|options| (options.nodes, options.stripe) = (4, Some(Size(MIB))));
    let pattern = bed.put("file", 1, 8 * MIB);
    bed.stop(Role::Attach(0));
    fails_with(
        &mut attach(&bed, &[0, 2, 1, 3]),
        "is member 3 of its volume, but was given in place 2",
    );
    fails_with(&mut attach(&bed, &[0, 1, 2]), "the volume has 4 members, and 3 were given");
    fails_with(&mut attach(&bed, &[0]), "the volume has 4 members, and 1 were given");
    fails_with(&mut attach(&bed, &[0, 1, 2, 2]), "is listed twice");
    fails_with(
        attach(&bed, &[0, 1, 2, 3]).args(["--stripe", "2MiB"]),
        "stripe is 1048576 bytes, not 2097152",
    );
    fails_with(attach(&bed, &[0, 1]).args(["--format", "ext4"]), "holds data");

    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("file", pattern, 8 * MIB);
    bed.stop(Role::Attach(0));

    assert_eq!(
        mounted(&bed, attach(&bed, &[3]).args(["--format", "ext4", "--overwrite"])).stop(),
        Some(0)
    );
    fails_with(&mut attach(&bed, &[0, 1, 2, 3]), "is not a member of a striped volume");
    assert_eq!(
        mounted(&bed, attach(&bed, &[2, 3]).args(["--format", "xfs", "--overwrite"])).stop(),
        Some(0)
    );
    fails_with(&mut attach(&bed, &[0, 1, 2, 3]), "belongs to another volume");
    bed.finish();
}
