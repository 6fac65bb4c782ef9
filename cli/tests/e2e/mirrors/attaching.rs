//! Which copies an attach may go on from, and who may write to them.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::process::Stdio;

use super::*;

const LEN: u64 = 4 * MIB;

pub fn attach(bed: &Bed, flags: &[&str]) -> Command {
    bed.spiral(&[&["attach", bed.volumes[0].to_str().unwrap()], flags].concat())
}

/// Attaches the volume without mounting it, and returns its device too.
pub fn unmounted(bed: &Bed, flags: &[&str]) -> (Running, String) {
    let mut running =
        Running(attach(bed, &["--no-mount"]).args(flags).stdout(Stdio::piped()).spawn().unwrap());
    let device = BufReader::new(running.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    (running, device)
}

#[test]
fn a_volume_starts_without_a_copy_only_if_that_is_stale_or_the_operator_says_so() {
    let bed = mirrored_bed(|_| {});
    bed.stop(Role::Agent(1));
    let pattern = bed.put("file", 1, LEN);
    bed.stop(Role::Attach(0));
    assert_eq!(status(&bed)["state"], "absent");
    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("file", pattern, LEN);
    bed.stop(Role::Attach(0));

    // The stale copy does not know that it is, and is not taken on its own word.
    bed.stop(Role::Agent(0));
    bed.resume(Role::Agent(1)).unwrap();
    fails_with(&mut attach(&bed, &[]), "may have newer writes");
    let forced = Running(attach(&bed, &["--degraded"]).spawn().unwrap());
    await_state(&bed, "degraded");
    assert!(!bed.path("file").exists());
    bed.put("other", 2, LEN);
    assert_eq!(forced.stop(), Some(0));

    bed.resume(Role::Agent(0)).unwrap();
    bed.resume(Role::Attach(0)).unwrap();
    await_healthy(&bed);
    assert!(bed.path("other").exists());
    assert_equal_and_clean(&bed, [0, 1]);
    bed.finish();
}

#[test]
fn after_a_crash_of_the_server_the_copies_are_made_equal() {
    let bed = mirrored_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    sync(&bed);
    let place = crate::disks::place_of(&bed.path("file"), 0);
    bed.kill(Role::Attach(0));
    // A write that was under way has reached only one copy.
    File::options().write(true).open(bed.image(1)).unwrap().write_all_at(b"half", place).unwrap();
    bed.resume(Role::Attach(0)).unwrap();
    (0..2).for_each(|_| bed.curl("file", pattern, LEN));
    await_healthy(&bed);
    bed.curl_third_party("file", pattern, LEN);
    assert_equal_and_clean(&bed, [0, 1]);
    bed.finish();
}

#[test]
fn after_a_crash_of_the_server_either_copy_may_be_lost_at_once() {
    let bed = mirrored_bed(|options| options.volume_config = "rebuild_rate = '1MiB'".into());
    let pattern = bed.put("file", 1, 16 * LEN);
    sync(&bed);
    bed.kill(Role::Attach(0));
    bed.resume(Role::Attach(0)).unwrap();
    await_state(&bed, "rebuilding");
    bed.curl("file", pattern, 16 * LEN);
    assert!(bed.count("/ordinary/copies-differ/bytes") > 0);

    forget(&bed.path("file"));
    assert!(status(&bed)["unresolved_bytes"].as_u64() > Some(0));
    bed.kill(Role::Agent(0));
    let second = bed.put("second", 2, LEN);
    sync(&bed);
    bed.curl_third_party("file", pattern, 16 * LEN);
    bed.curl_third_party("second", second, LEN);
    bed.finish();
}

#[test]
fn a_copy_takes_no_write_by_itself_and_one_that_was_changed_is_noticed() {
    let bed =
        mirrored_bed(|options| options.node_config = "agent.plain_nbd_from = ['10.77.0.2']".into());
    let pattern = bed.put("file", 1, LEN);
    bed.stop(Role::Attach(0));
    let url = format!("nbd://{}/disk0", bed.nodes[1].addr);
    fails_with(bed.client.command("nbdcopy").arg(bed.image(0)).arg(url), "read-only");

    let read_only = Running(attach(&bed, &["--read-only"]).spawn().unwrap());
    await_state(&bed, "healthy");
    bed.kill(Role::Agent(0));
    assert_eq!(pattern.verify(0, File::open(bed.path("file")).unwrap()), Ok(LEN));
    bed.resume(Role::Agent(0)).unwrap();
    await_healthy(&bed);
    fails_with(&mut volume(&bed, "remove", &[&bed.member(0)]), "read-only");
    assert_eq!(read_only.stop(), Some(0));

    succeeds(Command::new("e2label").arg(bed.image(1)).arg("changed"));
    fails_with(&mut attach(&bed, &[]), "changed or restored outside Spiral");
    bed.finish();
}

#[test]
fn a_blank_disk_in_the_place_of_the_last_current_copy_destroys_nothing() {
    let bed = mirrored_bed(|_| {});
    bed.stop(Role::Agent(1));
    let pattern = bed.put("file", 1, LEN);
    sync(&bed);
    let right = bed.image(0).with_extension("right");
    let restart = |meanwhile: &dyn Fn()| {
        bed.stop(Role::Agent(0));
        meanwhile();
        bed.resume(Role::Agent(0)).unwrap();
    };
    restart(&|| {
        std::fs::rename(bed.image(0), &right).unwrap();
        File::create(bed.image(0)).unwrap().set_len(DISK_SIZE.0).unwrap();
        succeeds(Command::new("chown").arg("--reference").arg(&right).arg(bed.image(0)));
    });
    eventually("attach's refusal", || {
        bed.log(Role::Attach(0)).contains("the node has another disk there")
    });
    restart(&|| std::fs::rename(&right, bed.image(0)).unwrap());
    bed.stop(Role::Attach(0));
    bed.resume(Role::Attach(0)).unwrap();
    await_state(&bed, "degraded");
    bed.curl_third_party("file", pattern, LEN);
    bed.finish();
}
