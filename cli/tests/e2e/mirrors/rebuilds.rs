//! Copies are made equal again, from node to node.

use std::path::{Path, PathBuf};

use super::*;
use crate::admin;

const LEN: u64 = 64 * MIB;

/// Replaces a node's disk with a blank one, while the volume goes on.
fn swap_disk(bed: &Bed, node: usize) {
    bed.kill(Role::Agent(node));
    await_state(bed, "degraded");
    let image = File::options().write(true).open(bed.image(node)).unwrap();
    image.set_len(0).and_then(|()| image.set_len(DISK_SIZE.0)).unwrap();
}

/// Brings a node back. Returns what it has received until it is current, and what the server has carried.
fn rebuild(bed: &Bed, node: usize) -> (u64, u64) {
    let before = [&bed.nodes[node], &bed.server].map(|host| host.traffic().unwrap());
    bed.resume(Role::Agent(node)).unwrap();
    await_healthy(bed);
    let received = bed.nodes[node].traffic().unwrap().since(before[0]).received;
    (received, bed.server.traffic().unwrap().since(before[1]).total())
}

#[test]
fn a_returning_node_gets_only_what_changed_and_meanwhile_the_volume_shows_as_degraded() {
    const CHANGED: u64 = 8 * MIB;
    let bed = mirrored_bed(|_| {});
    bed.put("old", 1, LEN);
    sync(&bed);
    let admin = Running(bed.spiral(&["admin"]).spawn().unwrap());
    await_port(&bed.server, 9753);
    assert_eq!(admin::get(&bed, "/health"), (200, "ok\n".into()));
    bed.kill(Role::Agent(1));
    let pattern = bed.put("new", 2, CHANGED);
    sync(&bed);
    bed.curl_third_party("new", pattern, CHANGED);

    await_state(&bed, "degraded");
    let words = format!("is degraded, since {} is away", bed.member(1));
    assert!(matches!(admin::get(&bed, "/health"), (200, said) if said.contains(&words)));
    assert!(admin::get(&bed, "/metrics").1.contains("state=\"degraded\"} 1"));
    assert!(
        admin::get(&bed, "/").1.contains(&words)
            && succeeds(&mut bed.spiral(&["status"])).contains(&words)
    );
    fails_with(&mut volume(&bed, "scrub", &[]), "the volume is degraded");
    drop(admin);

    let (received, _) = rebuild(&bed, 1);
    assert!((CHANGED..2 * CHANGED).contains(&received), "the node received {received} bytes");
    assert_equal_and_clean(&bed, [0, 1]);
    // No Spiral is needed to read a copy.
    let dumped =
        Command::new("debugfs").args(["-R", "cat /new"]).arg(bed.image(1)).output().unwrap();
    assert_eq!(pattern.verify(0, &dumped.stdout[..]), Ok(CHANGED));
    bed.finish();
}

#[test]
fn a_blank_disk_is_rebuilt_from_node_to_node_unless_that_path_is_blocked() {
    let bed = mirrored_bed(|_| {});
    bed.put("file", 1, LEN);
    sync(&bed);
    swap_disk(&bed, 0);
    let (received, carried) = rebuild(&bed, 0);
    assert!(
        received >= LEN && carried * 50 < LEN,
        "the node received {received}, and the server carried {carried}"
    );

    swap_disk(&bed, 1);
    let rule = format!("ip saddr {} drop", bed.nodes[1].addr);
    let table = format!(
        "table inet apart {{ chain input {{ type filter hook input priority 0; {rule}; }}; }}"
    );
    succeeds(bed.nodes[0].command("nft").arg(table));
    let (_, carried) = rebuild(&bed, 1);
    assert!(
        carried >= LEN && bed.log(Role::Attach(0)).contains("the copy passes through this server")
    );
    assert_equal_and_clean(&bed, [0, 1]);
    bed.finish();
}

#[test]
fn an_older_image_of_a_copy_is_noticed_and_compared_whole() {
    let bed = mirrored_bed(|_| {});
    let old = bed.dir.path().join("old");
    let copy = |from: &_, to: &_| {
        succeeds(Command::new("cp").arg("--sparse=always").args::<_, &std::path::Path>([from, to]))
    };
    copy(&bed.image(1), &old);
    bed.put("file", 1, LEN);
    sync(&bed);
    bed.kill(Role::Agent(1));
    copy(&old, &bed.image(1));
    await_state(&bed, "degraded");
    let (received, _) = rebuild(&bed, 1);
    assert!(
        received >= LEN
            && bed.log(Role::Attach(0)).contains(&format!("back, with {} bytes", DISK_SIZE.0))
    );
    assert_equal_and_clean(&bed, [0, 1]);
    bed.finish();
}

#[test]
fn a_node_that_is_rolled_back_with_its_state_is_compared_whole_or_refused() {
    let bed = mirrored_bed(|_| {});
    let snapshot = bed.dir.path().join("snapshot");
    let copy = |from: [PathBuf; 2], to: &Path| {
        succeeds(Command::new("cp").args(["-a", "--sparse=always"]).args(from).arg(to))
    };
    let own = [bed.image(1), bed.state_dir(1)];
    let roll_back = || {
        copy(
            own.clone().map(|path| snapshot.join(path.file_name().unwrap())),
            own[0].parent().unwrap(),
        )
    };
    bed.put("filler", 1, 140 * MIB);
    bed.put("file", 2, 8 * MIB);
    bed.stop(Role::Attach(0));
    std::fs::create_dir(&snapshot).unwrap();
    copy(own.clone(), &snapshot);
    bed.resume(Role::Attach(0)).unwrap();
    Pattern(3).write(&bed.open("file"), 0..8 * MIB).unwrap();
    bed.stop(Role::Attach(0));

    bed.stop(Role::Agent(1));
    roll_back();
    bed.resume(Role::Agent(1)).unwrap();
    fails_with(&mut bed.spiral(&["attach", bed.volumes[0].to_str().unwrap()]), "an older snapshot");

    bed.stop(Role::Agent(1));
    let mut degraded = bed.spiral(&["attach", "--degraded", bed.volumes[0].to_str().unwrap()]);
    let attach = Running(degraded.spawn().unwrap());
    await_state(&bed, "degraded");
    assert_eq!(attach.stop(), Some(0));
    bed.resume(Role::Attach(0)).unwrap();
    rebuild(&bed, 1);
    bed.kill(Role::Agent(0));
    bed.curl_third_party("file", Pattern(3), 8 * MIB);
    bed.resume(Role::Agent(0)).unwrap();
    bed.finish();
}

#[test]
fn a_volume_whose_nodes_are_all_restored_attaches_as_it_was() {
    let bed = mirrored_bed(|_| {});
    let copy_all = |from: &str, to: &str| {
        bed.stop(Role::Attach(0));
        for node in 0..2 {
            bed.stop(Role::Agent(node));
            for path in [bed.image(node), bed.state_dir(node)] {
                let [from, to] = [from, to].map(|end| format!("{}{end}", path.display()));
                succeeds(Command::new("cp").args(["-aT", "--sparse=always", &from, &to]));
            }
            bed.resume(Role::Agent(node)).unwrap();
        }
        bed.resume(Role::Attach(0)).unwrap();
    };
    let pattern = bed.put("file", 1, 8 * MIB);
    copy_all("", ".snapshot");
    bed.put("file", 2, 8 * MIB);
    copy_all(".snapshot", "");
    assert!(bed.log(Role::Attach(0)).contains("all members have gone back"));
    await_healthy(&bed);
    bed.curl_third_party("file", pattern, 8 * MIB);
    bed.finish();
}

#[test]
fn a_set_with_fewer_copies_than_the_rest_is_a_warning() {
    let bed = mirrored_bed(|options| (options.nodes, options.stripe) = (4, Some(Size(MIB))));
    assert_eq!(status(&bed)["warnings"], serde_json::json!([]));
    succeeds(&mut volume(&bed, "remove", &[&bed.member(3)]));
    eventually("a warning", || {
        status(&bed)["warnings"].to_string().contains("only 1 of 2 copies in mirror set 1")
    });
    bed.finish();
}

#[test]
fn without_checksums_a_scrub_repairs_by_majority_and_otherwise_only_as_it_is_told() {
    let bed = mirrored_bed(|options| {
        options.node_config = "agent.checksums = false".into();
        options.nodes = 3;
        options.copies = 3;
    });
    let pattern = bed.put("file", 1, MIB);
    sync(&bed);
    let spoil = || spoil(&bed, 0, "file", 5000);
    let scrub = |arguments: &[&str]| volume(&bed, "scrub", arguments);
    succeeds(&mut scrub(&[]));
    spoil();
    fails_with(&mut scrub(&[]), "128.00 KiB were repaired");
    succeeds(&mut scrub(&[]));

    succeeds(&mut volume(&bed, "remove", &[&bed.member(2)]));
    spoil();
    fails_with(&mut scrub(&[]), "name the right member with --trust");
    eventually("a warning", || status(&bed)["damaged_bytes"] == 4096);
    fails_with(&mut scrub(&["--trust", &bed.member(1)]), "128.00 KiB were repaired");
    succeeds(&mut scrub(&[]));
    forget(&bed.path("file"));
    assert_eq!(pattern.verify(0, bed.open("file")), Ok(MIB));
    assert_equal_and_clean(&bed, [0, 1]);
    bed.finish();
}
