//! Disks and commit logs that come late, or come back, are served with no signal to the agent.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::process::Command;

use rustix::fs::{CWD, FileType, Mode, mknodat};
use spiral_config::Size;
use spiral_lab::Faults;

use super::*;

const DISK_SIZE: Size = Size(64 * MIB);
const LEN: u64 = 2 * MIB;
const NOBODY: Option<u32> = Some(65_534);

fn add_disk(bed: &Bed, name: &str) -> PathBuf {
    let image = bed.dir.path().join(name);
    edit(&node_config(bed), |text| {
        format!("{text}\n[[agent.disk]]\nname = '{name}'\npath = {image:?}\n")
    });
    image
}

/// Has the node name its disk by a link, as those in `/dev/disk/by-id` are.
fn name_by_link(bed: &Bed, path: &Path) -> PathBuf {
    let link = bed.dir.path().join("by-id");
    edit(&node_config(bed), |text| text.replace(path.to_str().unwrap(), link.to_str().unwrap()));
    link
}

fn point(link: &Path, target: &Path) {
    let draft = link.with_extension("new");
    symlink(target, &draft).unwrap();
    fs::rename(draft, link).unwrap();
}

/// Returns a new block device with the image's bytes, and the node by which the agent may open it.
fn plug_in(image: &Path) -> (File, PathBuf) {
    let backing = File::options().read(true).write(true).open(image).unwrap();
    let (_, device) = spiral_sys::block::open_loop(&backing, false).unwrap();
    let node = image.with_extension("device");
    let number = device.metadata().unwrap().rdev();
    mknodat(CWD, &node, FileType::BlockDevice, Mode::RUSR | Mode::WUSR, number).unwrap();
    chown(&node, NOBODY, None).unwrap();
    (device, node)
}

#[track_caller]
fn serves(bed: &Bed, pattern: Pattern) {
    bed.await_third_party("file");
    bed.third_party(LEN, 20, || bed.curl("file", pattern, LEN));
}

#[test]
fn an_agent_with_no_disk_waits_for_the_right_one_and_logs_each_cause_once() {
    let bed = Bed::with(|options| options.disk_size = DISK_SIZE);
    let pattern = bed.put("file", 1, LEN);
    let link = name_by_link(&bed, &bed.image(0));
    add_disk(&bed, "never");
    restart(&bed, Role::Agent(0), || {});
    let agent = bed.pid(Role::Agent(0));
    await_log(&bed, Role::Attach(0), "No such file");

    let foreign = bed.dir.path().join("foreign");
    Pattern(9).create(&foreign, DISK_SIZE.0).unwrap();
    chown(&foreign, NOBODY, None).unwrap();
    point(&link, &foreign);
    await_log(&bed, Role::Agent(0), "it is another disk than before");

    let permissions = bed.image(0).metadata().unwrap().permissions();
    fs::set_permissions(bed.image(0), Permissions::from_mode(0o000)).unwrap();
    point(&link, &bed.image(0));
    await_log(&bed, Role::Agent(0), "Permission denied");
    fs::set_permissions(bed.image(0), permissions).unwrap();
    serves(&bed, pattern);

    assert_eq!(bed.pid(Role::Agent(0)), agent);
    let log = bed.log(Role::Agent(0));
    let counts = ["never: cannot", "disk0: cannot"].map(|words| log.matches(words).count());
    assert_eq!(counts, [1, 3], "{log}");
    assert_eq!(Pattern(9).verify(0, File::open(foreign).unwrap()), Ok(DISK_SIZE.0));
    bed.finish();
}

#[test]
fn spiral_up_starts_without_a_disk_that_has_been_in_use() {
    let bed = Bed::with(|options| options.disk_size = DISK_SIZE);
    let pattern = bed.put("file", 1, LEN);
    bed.stop(Role::Agent(0));
    let link = name_by_link(&bed, &bed.image(0));
    let spiral = |word| {
        let mut command = bed.nodes[0].command(SPIRAL);
        command.args([word, "--config"]).arg(node_config(&bed));
        command.arg("--run-dir").arg(bed.dir.path().join("node-run"));
        command
    };
    fails_with(&mut spiral("check"), "cannot export");
    let up = Running(spiral("up").spawn().unwrap());
    await_port(&bed.nodes[0], 10_809);
    point(&link, &bed.image(0));
    serves(&bed, pattern);
    bed.stop(Role::Attach(0));
    assert_eq!(up.stop(), Some(0));
    bed.finish();
}

#[test]
fn a_late_commit_log_is_replayed() {
    let bed = Bed::with(|options| {
        options.disk_size = DISK_SIZE;
        options.commit_log = true;
    });
    let pattern = bed.put("file", 1, LEN);
    bed.kill(Role::Agent(0));
    let aside = bed.dir.path().join("aside");
    fs::rename(bed.commit_log(0), &aside).unwrap();
    add_disk(&bed, "never");
    bed.resume(Role::Agent(0)).unwrap();
    await_log(&bed, Role::Agent(0), "give it that log again");
    fs::rename(aside, bed.commit_log(0)).unwrap();
    await_log(&bed, Role::Agent(0), "disk0: replaying");
    serves(&bed, pattern);
    bed.finish();
}

#[test]
fn no_file_takes_the_place_of_a_commit_logs_device() {
    let dir = public_dir();
    File::create(dir.path().join("image")).unwrap().set_len(MIB).unwrap();
    let script = "mount -t tmpfs none /dev; exec \"$0\" agent --listen 127.0.0.1:0 --plain-nbd-from 127.0.0.1 \
                  --credentials none --state-dir . --disk d=image --commit-log d=/dev/late";
    let mut agent = Command::new("unshare");
    agent.args(["--mount", "sh", "-ec", script, SPIRAL]).current_dir(&dir);
    fails_with(&mut agent, "its commit log: No such file");
}

#[test]
fn an_unplugged_disk_is_closed_and_comes_back_as_a_new_device() {
    let bed = Bed::with(|options| options.disk_size = DISK_SIZE);
    let pattern = bed.put("file", 1, LEN);
    bed.stop(Role::Attach(0));
    bed.stop(Role::Agent(0));
    let link = name_by_link(&bed, &bed.image(0));
    let twin = bed.dir.path().join("twin");
    fs::copy(bed.image(0), &twin).unwrap();
    let (first, node) = plug_in(&twin);
    point(&link, &node);
    bed.resume(Role::Agent(0)).unwrap();

    // The kernel leaves an unplugged disk with no size.
    File::create(twin).unwrap();
    spiral_sys::block::resize_loop(&first).unwrap();
    await_log(&bed, Role::Agent(0), "the device has no medium");
    let (_second, node) = plug_in(&bed.image(0));
    point(&link, &node);
    bed.resume(Role::Attach(0)).unwrap();
    serves(&bed, pattern);
    bed.finish();
}

#[test]
fn a_disk_gives_way_to_another_under_its_path_only_once_it_fails() {
    let bed = faulty_bed(|options| options.disk_size = DISK_SIZE);
    let pattern = bed.put("file", 1, LEN);
    bed.put("cold", 2, LEN);
    let link = name_by_link(&bed, &disk(&bed).device);
    let clock = add_disk(&bed, "clock");
    restart(&bed, Role::Agent(0), || point(&link, &disk(&bed).device));
    chown(bed.image(0), NOBODY, None).unwrap();
    point(&link, &bed.image(0));
    // By the time that another disk is noticed, the agent has looked at this one too.
    fs::create_dir(clock).unwrap();
    await_log(&bed, Role::Agent(0), "neither a regular file");
    serves(&bed, pattern);
    assert!(!bed.log(Role::Agent(0)).contains("has gone"));

    disk(&bed).drop_cache().unwrap();
    disk(&bed).set_faults(Faults { unreadable: 0..u64::MAX, ..Faults::default() });
    // This download meets the fault, and may be reset when the disk is closed.
    let mut client = bed.connect();
    client.ask("/vol0/cold", "");
    await_log(&bed, Role::Agent(0), "has gone");
    drop(client);
    serves(&bed, pattern);
    bed.finish();
}

#[test]
fn a_disk_that_stalls_while_it_is_opened_holds_up_no_other() {
    let bed = faulty_bed(|options| options.disk_size = DISK_SIZE);
    let pattern = bed.put("file", 1, LEN);
    let link = name_by_link(&bed, &disk(&bed).device);
    let second = add_disk(&bed, "second");
    restart(&bed, Role::Agent(0), || disk(&bed).drop_cache().unwrap());
    disk(&bed).set_faults(Faults { is_stalled: true, ..Faults::default() });
    point(&link, &disk(&bed).device);
    let folder = format!("/proc/{}/fd", bed.pid(Role::Agent(0)).unwrap());
    eventually("the open", || {
        let mut descriptors = fs::read_dir(&folder).unwrap().flatten();
        descriptors.any(|fd| fd.path().read_link().is_ok_and(|path| path == disk(&bed).device))
    });

    File::create(&second).unwrap().set_len(MIB).unwrap();
    chown(second, NOBODY, None).unwrap();
    await_log(&bed, Role::Agent(0), "second: exporting");
    // The one time was before the restart.
    assert_eq!(bed.log(Role::Agent(0)).matches("disk0: exporting").count(), 1);
    disk(&bed).set_faults(Faults::default());
    serves(&bed, pattern);
    bed.finish();
}
