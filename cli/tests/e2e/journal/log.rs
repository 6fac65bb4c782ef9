//! The commit log on real daemons.

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;

use spiral_lab::{FaultyDisk, Role};

use crate::attach::assert_clean_ext4;
use crate::support::*;

#[test]
fn a_pin_never_overtakes_a_gathered_write() {
    const LEN: u64 = 256 << 10;
    let bed = Bed::with(|options| {
        (options.commit_log, options.nodes, options.stripe) =
            (true, 2, Some("64KiB".parse().unwrap()))
    });
    let file = bed.open("file");
    let mut client = bed.connect();
    bed.count_senders().unwrap();
    for seed in 1..=100 {
        Pattern(seed).write(&file, 0..LEN).unwrap();
        client.get("/vol0/file", "");
        assert_eq!(client.finish(Pattern(seed)), End::Complete);
    }
    // The server's interface carries the writes too.
    assert!(bed.senders().is_ok_and(|(server, nodes)| server < LEN && nodes > 100 * LEN));
    assert_eq!(bed.count("/third_party_bytes"), 100 * LEN);

    // And a pinned block is saved before a batch writes to it.
    let pattern = bed.put("old", 1, 3 * MIB);
    let mut stalled = bed.stall("old");
    let old = bed.open("old");
    (0..3 * MIB).step_by(1 << 16).for_each(|at| old.write_all_at(b"new", at).unwrap());
    old.sync_all().unwrap();
    assert_eq!(bed.third_party(2 * MIB, 10, || stalled.finish(pattern)), End::Complete);
    drop((client, stalled, file, old));
    bed.finish();
}

#[test]
fn a_commit_is_one_round_trip_and_outlasts_the_loss_of_the_images_cache() {
    let bed = Bed::with(|options| {
        (options.commit_log, options.disk_size) = (true, "64MiB".parse().unwrap())
    });
    bed.put("file", 1, MIB);
    bed.stop(Role::Attach(0));
    bed.stop(Role::Agent(0));
    assert_clean_ext4(&bed);
    let before = fs::read(bed.image(0)).unwrap();
    [Role::Agent(0), Role::Attach(0)].into_iter().for_each(|role| bed.resume(role).unwrap());

    let replies = || {
        let sockets = bed.nodes[0].run("ss -Htni").unwrap();
        sockets
            .split_whitespace()
            .filter_map(|field| field.strip_prefix("data_segs_out:")?.parse::<u64>().ok())
            .sum::<u64>()
    };
    let file = bed.open("file");
    let replies_before = replies();
    for commit in 0..32 {
        (0..4).for_each(|part| {
            Pattern(2)
                .write(&file, (part * 64 + commit * 2) << 12..(part * 64 + commit * 2 + 2) << 12)
                .unwrap()
        });
        file.sync_data().unwrap();
    }
    assert!(replies() - replies_before < 32 * 3, "without gathering there would be five for each");
    drop(file);
    bed.kill(Role::Agent(0));
    bed.kill(Role::Attach(0));
    fs::write(bed.image(0), before).unwrap();

    let log = bed.commit_log(0);
    let aside = bed.dir.path().join("aside");
    let agent = || {
        let mut agent = bed.nodes[0].command(SPIRAL);
        agent.args(["agent", "--config"]).arg(bed.image(0).with_extension("toml"));
        agent
    };
    fails_with(
        agent().arg(format!("--disk=other={}", bed.image(0).display())),
        "flushed writes may be only in its commit log",
    );
    fs::rename(&log, &aside).unwrap();
    fails_with(&mut agent(), "flushed writes may be only in its commit log");
    let stranger = bed.dir.path().join("stranger");
    fs::write(&stranger, vec![1; 1 << 20]).unwrap();
    let with_log = |log: &std::path::Path| {
        [
            format!("--disk=other={}", stranger.display()),
            format!("--commit-log=other={}", log.display()),
        ]
    };
    fails_with(agent().args(with_log(&aside)), "holds writes for another image");
    fails_with(agent().args(with_log(&bed.image(0))), "holds other data");
    let mut damaged = fs::read(&aside).unwrap();
    damaged[8192 + 100] ^= 1;
    fs::write(&log, damaged).unwrap();
    fails_with(&mut agent(), "commit log is damaged");
    fs::rename(&aside, &log).unwrap();

    // Nobody is to wait for the attach that was killed.
    fs::remove_file(log.with_file_name("disk0.claim")).unwrap();
    [Role::Agent(0), Role::Attach(0)].into_iter().for_each(|role| bed.resume(role).unwrap());
    bed.third_party(MIB, 10, || bed.curl("file", Pattern(2), MIB));

    // After a clean stop the image needs no log.
    bed.stop(Role::Attach(0));
    bed.stop(Role::Agent(0));
    fs::remove_file(&log).unwrap();
    assert_clean_ext4(&bed);
    bed.resume(Role::Agent(0)).unwrap();
    bed.finish();
}

#[test]
fn attach_rides_out_the_death_of_a_node_whose_disk_and_log_are_devices() {
    let bed = Bed::with(|options| {
        (options.commit_log, options.flush_delay) = (true, Some(std::time::Duration::ZERO))
    });
    std::thread::scope(|scope| {
        let writer =
            scope.spawn(|| (0..150).for_each(|seed| _ = bed.put(&seed.to_string(), seed, 20_000)));
        for name in ["20", "60"] {
            eventually("some files", || bed.path(name).exists() || writer.is_finished());
            bed.kill(Role::Agent(0));
            let FaultyDisk { device, .. } = bed.faulty_disk().unwrap();
            let mut without_log = Command::new(SPIRAL);
            without_log.args(["agent", "--config"]).arg(bed.image(0).with_extension("toml"));
            fails_with(
                without_log
                    .args(["--listen=127.0.0.1:0", &format!("--disk=disk0={}", device.display())]),
                "disk0.log",
            );
            bed.resume(Role::Agent(0)).unwrap();
        }
    });
    bed.stop(Role::Attach(0));
    bed.resume(Role::Attach(0)).unwrap();
    assert!((0..150).all(
        |seed| fs::read(bed.path(&seed.to_string())).unwrap() == Pattern(seed).bytes(0..20_000)
    ));

    let file = bed.open("0");
    let log = bed.faulty_log().unwrap();
    let before = log.flushes();
    (0..40).for_each(|seed| {
        Pattern(seed).write(&file, 0..4096).and_then(|()| file.sync_data()).unwrap()
    });
    assert!((35..60).contains(&(log.flushes() - before)), "a commit is one flush of the log");
    drop(file);
    bed.finish();
}
