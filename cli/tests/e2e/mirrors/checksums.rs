//! Bytes that change on a disk reach nobody, and are repaired or named.

use std::io::Read;
use std::process::Stdio;

use super::*;
use crate::admin;

const LEN: u64 = 4 * MIB;
const SPOILT_AT: u64 = 3 * MIB + 100;

fn single_bed() -> Bed {
    Bed::with(|options| options.disk_size = DISK_SIZE)
}

fn is_spoilt(bed: &Bed, node: usize, place: u64) -> bool {
    let mut found = [0; ROT.len()];
    File::open(bed.image(node)).unwrap().read_exact_at(&mut found, place).unwrap();
    found == ROT
}

/// Asserts that downloads and a local read all fail, and give no wrong byte before that.
#[track_caller]
fn assert_refused(bed: &Bed, name: &str, pattern: Pattern) {
    for url in [bed.url(0), bed.https_url(0)] {
        forget(&bed.path(name));
        let mut download = curl(bed.client.command("curl"));
        let output =
            download.arg("-k").arg(format!("{url}/{name}")).stderr(Stdio::null()).output().unwrap();
        assert!(!output.status.success(), "{url}");
        assert!(pattern.verify(0, &output.stdout[..]).is_ok_and(|len| len <= SPOILT_AT), "{url}");
    }
    assert!(bed.open(name).read_to_end(&mut Vec::new()).is_err());
}

#[track_caller]
fn await_damaged(bed: &Bed, names: &[&str]) {
    let paths =
        Value::from_iter(names.iter().map(|name| bed.path(name).to_str().unwrap().to_owned()));
    eventually("the damaged files", || status(bed)["damaged_files"] == paths);
}

#[test]
fn with_another_copy_every_read_is_right_and_the_block_is_repaired() {
    let bed = mirrored_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    for node in [0, 1] {
        // The node has verified the file, and has it in its cache.
        bed.curl_third_party("file", pattern, LEN);
        let place = spoil(&bed, node, "file", SPOILT_AT);
        eventually("the repair", || {
            bed.curl_third_party("file", pattern, LEN);
            !is_spoilt(&bed, node, place)
        });
        spoil(&bed, node, "file", SPOILT_AT);
        assert_eq!(pattern.verify(0, bed.open("file")), Ok(LEN));
        // Unless that read has led to a repair, this scrub finds the damage.
        volume(&bed, "scrub", &[]).output().unwrap();
    }
    succeeds(&mut volume(&bed, "scrub", &[]));
    assert_equal_and_clean(&bed, [0, 1]);
    bed.finish();
}

#[test]
fn with_one_copy_the_file_is_refused_and_named_across_restarts_until_it_is_overwritten() {
    let bed = single_bed();
    let name = "a <b>\nc";
    let pattern = bed.put("file", 1, LEN);
    let other = bed.put("other", 2, LEN);
    spoil(&bed, 0, "file", SPOILT_AT);
    bed.kill(Role::Agent(0));
    bed.resume(Role::Agent(0)).unwrap();
    assert_refused(&bed, "file", pattern);
    await_damaged(&bed, &["file"]);
    bed.curl("other", other, LEN);

    std::fs::rename(bed.path("file"), bed.path(name)).unwrap();
    bed.stop(Role::Attach(0));
    bed.stop(Role::Agent(0));
    bed.resume(Role::Agent(0)).unwrap();
    bed.resume(Role::Attach(0)).unwrap();
    await_damaged(&bed, &[name]);
    let admin = admin::start_admin(&bed);
    assert!(admin::get(&bed, "/health").1.contains(r#"a <b>\nc""#));
    assert!(admin::get(&bed, "/").1.contains("a &lt;b>\nc"));
    drop(admin);

    // Each small write leaves the rest of its chunk damaged, until the last.
    let file = bed.open(name);
    for start in (SPOILT_AT - 100 - (64 << 10)..LEN).step_by(4096).take(32) {
        pattern.write(&file, start..start + 4096).and_then(|()| file.sync_data()).unwrap();
    }
    drop(file);
    await_damaged(&bed, &[]);
    forget(&bed.path(name));
    assert_eq!(pattern.verify(0, bed.open(name)), Ok(LEN));
    succeeds(&mut volume(&bed, "scrub", &[]));
    bed.finish();
}

#[test]
fn a_write_beside_damage_does_not_bless_it_and_the_operator_can() {
    let bed = single_bed();
    let pattern = bed.put("file", 1, LEN);
    let place = spoil(&bed, 0, "file", SPOILT_AT);
    let neighbour = (SPOILT_AT - 100) + (place ^ 4096) - place;
    let file = bed.open("file");
    pattern.write(&file, neighbour..neighbour + 4096).and_then(|()| file.sync_data()).unwrap();
    drop(file);
    await_damaged(&bed, &["file"]);
    assert_refused(&bed, "file", pattern);
    let scrub = volume(&bed, "scrub", &[]).output().unwrap();
    let path = bed.path("file").display().to_string();
    assert!(String::from_utf8_lossy(&scrub.stdout).contains(&format!("damaged: {path}\n")));
    assert_eq!(scrub.status.code(), Some(1));

    fails_with(&mut volume(&bed, "accept", &["/etc/passwd"]), "not on the volume");
    succeeds(&mut volume(&bed, "accept", &[&path]));
    await_damaged(&bed, &[]);
    let mut found = [0; ROT.len()];
    bed.open("file").read_exact_at(&mut found, SPOILT_AT).unwrap();
    assert_eq!(found, ROT);
    fails_with(&mut volume(&bed, "accept", &["--all"]), "no damage is known");
    succeeds(&mut volume(&bed, "scrub", &[]));
    bed.finish();
}

#[test]
fn an_accepted_chunk_keeps_a_block_that_only_another_copy_has_right() {
    let bed = mirrored_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    let [place, _] = [0, 1].map(|node| spoil(&bed, node, "file", SPOILT_AT));
    let neighbour = (SPOILT_AT - 100) + (place ^ 4096) - place;
    let file = bed.open("file");
    pattern.write(&file, neighbour..neighbour + 4096).and_then(|()| file.sync_data()).unwrap();
    drop(file);
    spoil(&bed, 0, "file", neighbour);
    await_damaged(&bed, &["file"]);

    succeeds(&mut volume(&bed, "accept", &["--all"]));
    forget(&bed.path("file"));
    let mut found = [0; 4096];
    bed.open("file").read_exact_at(&mut found, neighbour).unwrap();
    assert_eq!(pattern.verify(neighbour, &found[..]), Ok(4096));
    succeeds(&mut volume(&bed, "scrub", &[]));
    bed.finish();
}

#[test]
fn a_copy_that_is_behind_gives_the_current_one_back_what_that_has_lost() {
    let bed = mirrored_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    sync(&bed);
    // The file's region is dirty, so the returning copy must compare it.
    bed.put("dirty", 2, MIB);
    sync(&bed);
    bed.kill(Role::Agent(1));
    await_state(&bed, "degraded");
    let place = spoil(&bed, 0, "file", SPOILT_AT);
    assert_refused(&bed, "file", pattern);
    await_damaged(&bed, &["file"]);

    bed.resume(Role::Agent(1)).unwrap();
    await_healthy(&bed);
    await_damaged(&bed, &[]);
    assert!(!is_spoilt(&bed, 0, place) && !is_spoilt(&bed, 1, place));
    assert_equal_and_clean(&bed, [0, 1]);
    bed.finish();
}

#[test]
fn copies_that_differ_with_no_checksum_to_decide_are_refused_and_both_kept() {
    let bed = mirrored_bed(|options| options.node_config = "agent.checksums = false".into());
    let files =
        [("trusted", 1), ("overwritten", 2)].map(|(name, seed)| (name, bed.put(name, seed, LEN)));
    sync(&bed);
    eventually("equal copies", || bed.is_settled(0));
    let places = files.map(|(name, _)| spoil(&bed, 0, name, SPOILT_AT));
    assert_eq!(volume(&bed, "scrub", &[]).output().unwrap().status.code(), Some(1));
    eventually("a warning", || status(&bed)["damaged_bytes"] == 2 * 4096);

    // Both a crash and a resync compare the files' region.
    bed.put("dirty", 3, MIB);
    sync(&bed);
    bed.kill(Role::Attach(0));
    bed.resume(Role::Attach(0)).unwrap();
    bed.kill(Role::Agent(1));
    await_state(&bed, "degraded");
    await_damaged(&bed, &["overwritten", "trusted"]);
    fails_with(&mut volume(&bed, "accept", &["--all"]), "is not current");
    bed.resume(Role::Agent(1)).unwrap();
    await_healthy(&bed);
    for ((name, pattern), place) in files.into_iter().zip(places) {
        assert_refused(&bed, name, pattern);
        assert!(is_spoilt(&bed, 0, place) && !is_spoilt(&bed, 1, place));
    }

    let file = bed.open("overwritten");
    files[1].1.write(&file, 0..LEN).and_then(|()| file.sync_all()).unwrap();
    drop(file);
    await_damaged(&bed, &["trusted"]);
    fails_with(&mut volume(&bed, "scrub", &["--trust", &bed.member(1)]), "were repaired");
    await_damaged(&bed, &[]);
    for (name, pattern) in files {
        bed.curl_third_party(name, pattern, LEN);
    }
    assert_equal_and_clean(&bed, [0, 1]);
    bed.finish();
}

#[test]
fn a_scheduled_scrub_repairs_what_nobody_reads_and_its_result_outlasts_a_restart() {
    let bed = mirrored_bed(|_| {});
    bed.put("file", 1, LEN);
    eventually("equal copies", || bed.is_settled(0));
    let place = spoil(&bed, 1, "file", SPOILT_AT);
    assert_eq!(status(&bed)["last_scrub"], Value::Null);
    assert!(succeeds(&mut bed.spiral(&["volume", "status"])).contains("never; the next is in 2"));

    let config = std::fs::read_to_string(bed.server_config()).unwrap();
    let restart_with = |interval: &str| {
        bed.stop(Role::Attach(0));
        let table = format!("[[volume]]\nscrub_every = '{interval}'");
        std::fs::write(bed.server_config(), config.replace("[[volume]]", &table)).unwrap();
        bed.resume(Role::Attach(0)).unwrap();
    };
    restart_with("5s");
    eventually("a scrub", || status(&bed)["last_scrub"].is_object());
    assert!(!is_spoilt(&bed, 1, place));
    let last = status(&bed)["last_scrub"].take();
    assert_eq!([&last["repaired_bytes"], &last["damaged_bytes"]], [128 << 10, 0]);

    restart_with("never");
    eventually("the last result", || {
        status(&bed)["last_scrub"]["ended"].as_u64() >= last["ended"].as_u64()
    });
    assert_eq!(status(&bed)["next_scrub"], Value::Null);
    bed.finish();
}

#[test]
fn damage_that_keeps_a_volume_from_mounting_is_accepted_for_fsck_and_no_other() {
    let bed = single_bed();
    let pattern = bed.put("file", 1, LEN);
    let other = bed.put("other", 2, LEN);
    spoil(&bed, 0, "file", SPOILT_AT);
    bed.stop(Role::Attach(0));
    let group_descriptors = 4096;
    let image = File::options().write(true).open(bed.image(0)).unwrap();
    image.write_all_at(ROT, group_descriptors).unwrap();
    drop(image);
    fails_with(&mut attaching::attach(&bed, &[]), "--no-mount --accept");

    let (attach, device) = attaching::unmounted(&bed, &["--accept"]);
    assert_eq!(
        Command::new("e2fsck").args(["-fy", &device]).output().unwrap().status.code(),
        Some(1)
    );
    assert_eq!(attach.stop(), Some(0));
    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("other", other, LEN);
    assert_refused(&bed, "file", pattern);
    bed.finish();
}

#[test]
fn a_change_without_the_agent_makes_no_good_byte_count_as_bad() {
    let bed = single_bed();
    bed.put("file", 1, LEN);
    let new = bed.dir.path().join("new");
    Pattern(2).create(&new, LEN).unwrap();
    bed.stop(Role::Attach(0));
    bed.stop(Role::Agent(0));
    let script = r#"mount -o loop "$1" "$2" && dd if="$3" of="$2/file" conv=notrunc status=none; umount "$2""#;
    let mut mount = Command::new("unshare");
    succeeds(mount.args(["-m", "sh", "-c", script, "sh"]).args([
        &bed.image(0),
        &bed.volumes[0],
        &new,
    ]));
    bed.resume(Role::Agent(0)).unwrap();
    bed.resume(Role::Attach(0)).unwrap();
    assert!(bed.log(Role::Agent(0)).contains("its checksums are made anew"));
    assert_eq!(Pattern(2).verify(0, bed.open("file")), Ok(LEN));
    succeeds(&mut volume(&bed, "scrub", &[]));
    bed.finish();
}
