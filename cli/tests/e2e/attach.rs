//! `spiral attach` on the loop device. `guest` covers the nbd driver.

mod containers;

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use spiral_lab::Role;
use spiral_volume::{FileSystem, mounted_device};

use crate::support::*;

fn mount_point(bed: &Bed) -> PathBuf {
    bed.dir.path().join("by hand")
}

/// Attaches these nodes' disks beside the lab's own volumes.
pub fn attach(bed: &Bed, nodes: &[usize]) -> Command {
    let mut command = bed.server.command(SPIRAL);
    command.args(["attach", "--config"]).arg(bed.server_config());
    command
        .args(nodes.iter().map(|node| format!("{}/disk0", bed.nodes[*node].addr)))
        .arg(mount_point(bed));
    command
}

pub fn mounted(bed: &Bed, command: &mut Command) -> Running {
    let running = Running(command.spawn().unwrap());
    eventually("the mount", || mounted_device(&mount_point(bed)).is_some());
    running
}

/// The journal must need no replay either, which `e2fsck -n` alone would let pass.
pub fn assert_clean_ext4(bed: &Bed) {
    succeeds(Command::new("e2fsck").arg("-fn").arg(bed.image(0)));
    assert!(
        !succeeds(Command::new("dumpe2fs").arg("-h").arg(bed.image(0))).contains("needs_recovery")
    );
}

fn blank_disk(bed: &Bed) -> File {
    bed.stop(Role::Attach(0));
    let image = File::options().read(true).write(true).open(bed.image(0)).unwrap();
    let len = image.metadata().unwrap().len();
    image.set_len(0).and_then(|()| image.set_len(len)).unwrap();
    image
}

#[test]
fn after_a_detach_the_disk_is_clean_and_readable_without_spiral() {
    let bed = Bed::new();
    Pattern(1).write(&bed.open("unsynced"), 0..8 * MIB).unwrap();
    bed.stop(Role::Attach(0));
    assert_clean_ext4(&bed);
    let copy =
        Command::new("debugfs").args(["-R", "cat unsynced"]).arg(bed.image(0)).output().unwrap();
    assert_eq!(Pattern(1).verify(0, &copy.stdout[..]), Ok(8 * MIB));
    bed.finish();

    let bed = Bed::with(|options| options.file_system = FileSystem::Xfs);
    Pattern(1).write(&bed.open("unsynced"), 0..8 * MIB).unwrap();
    bed.stop(Role::Attach(0));
    succeeds(Command::new("xfs_repair").args(["-n", "-f"]).arg(bed.image(0)));
    bed.finish();
}

#[test]
fn an_existing_file_system_is_served_as_it_is() {
    let bed = Bed::new();
    blank_disk(&bed);
    let tree = tempfile::tempdir().unwrap();
    Pattern(1).create(&tree.path().join("old"), 8 * MIB + 1).unwrap();
    succeeds(
        Command::new("mkfs.ext4")
            .args(["-q", "-b", "1024", "-d"])
            .arg(tree.path())
            .arg(bed.image(0)),
    );
    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("old", Pattern(1), 8 * MIB + 1);
    bed.finish();
}

#[test]
fn formatting_is_never_implied_and_never_hits_data_by_accident() {
    let bed = Bed::new();
    bed.put("precious", 1, MIB);
    bed.stop(Role::Attach(0));
    fails_with(attach(&bed, &[0]).args(["--format", "xfs"]), "Only --overwrite destroys it");
    fails_with(attach(&bed, &[0]).arg("--overwrite"), "--format");
    let running = mounted(&bed, &mut attach(&bed, &[0]));
    assert_eq!(
        Pattern(1).verify(0, File::open(mount_point(&bed).join("precious")).unwrap()),
        Ok(MIB)
    );
    assert_eq!(running.stop(), Some(0));

    let image = blank_disk(&bed);
    fails_with(&mut attach(&bed, &[0]), "is blank");
    image
        .write_all_at(b"some format that nobody knows", image.metadata().unwrap().len() - 100)
        .unwrap();
    fails_with(&mut attach(&bed, &[0]), "neither ext4 nor XFS");
    fails_with(attach(&bed, &[0]).args(["--format", "ext4"]), "holds data");
    image.write_all_at(&[&[0x83; 64][..], &[0x55, 0xAA]].concat(), 446).unwrap();
    fails_with(&mut attach(&bed, &[0]), "partition table");
    assert_eq!(
        mounted(&bed, attach(&bed, &[0]).args(["--format", "ext4", "--overwrite"])).stop(),
        Some(0)
    );
    assert_clean_ext4(&bed);
    bed.finish();
}

#[test]
fn a_second_writable_attach_is_refused_and_readers_share() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 4 * MIB);
    fails_with(&mut attach(&bed, &[0]), "already attached");
    fails_with(attach(&bed, &[0]).arg("--read-only"), "already attached");
    bed.curl_third_party("file", pattern, 4 * MIB);

    bed.stop(Role::Attach(0));
    let first = mounted(&bed, attach(&bed, &[0]).arg("--read-only"));
    let mut second = bed.server.command(SPIRAL);
    let second = Running(
        second
            .args(["attach", "--read-only", "--config"])
            .arg(bed.server_config())
            .arg(&bed.volumes[0])
            .spawn()
            .unwrap(),
    );
    eventually("the second mount", || mounted_device(&bed.volumes[0]).is_some());
    bed.curl_third_party("file", pattern, 4 * MIB);
    assert_eq!(
        fs::write(bed.path("new"), "").unwrap_err().kind(),
        std::io::ErrorKind::ReadOnlyFilesystem
    );
    assert_eq!(first.stop(), Some(0));
    fails_with(&mut attach(&bed, &[0]), "already attached");
    assert_eq!(second.stop(), Some(0));
    bed.finish();
}

#[test]
fn a_detach_waits_for_open_files_and_follows_an_unmount() {
    let bed = Bed::new();
    bed.stop(Role::Attach(0));
    let log = bed.dir.path().join("attach.log");
    let mut running = mounted(&bed, attach(&bed, &[0]).stderr(File::create(&log).unwrap()));
    let file = File::create(mount_point(&bed).join("busy")).unwrap();
    running.signal(Signal::TERM);
    eventually("the notice", || {
        fs::read_to_string(&log).unwrap().contains("waiting for its users")
    });
    Pattern(1).write(&file, 0..MIB).unwrap();
    drop(file);
    assert_eq!(running.wait(), Some(0));

    let mut running = mounted(&bed, &mut attach(&bed, &[0]));
    assert_eq!(Pattern(1).verify(0, File::open(mount_point(&bed).join("busy")).unwrap()), Ok(MIB));
    eventually("the unmount", || {
        Command::new("umount").arg(mount_point(&bed)).status().unwrap().success()
    });
    assert_eq!(running.wait(), Some(0));
    assert_clean_ext4(&bed);
    bed.finish();
}

#[test]
fn a_second_signal_detaches_by_force() {
    let bed = Bed::new();
    bed.stop(Role::Attach(0));
    let log = bed.dir.path().join("attach.log");
    let running = mounted(&bed, attach(&bed, &[0]).stderr(File::create(&log).unwrap()));
    let file = File::create(mount_point(&bed).join("busy")).unwrap();
    running.signal(Signal::TERM);
    eventually("the notice", || {
        fs::read_to_string(&log).unwrap().contains("waiting for its users")
    });
    assert_eq!((running.stop(), mounted_device(&mount_point(&bed))), (Some(1), None));
    assert!(file.write_all_at(b"late", 0).and_then(|()| file.sync_all()).is_err());
    drop(file);
    bed.finish();
}

#[test]
fn writing_under_memory_pressure_does_not_deadlock() {
    // Dirty pages fill the writer's whole allowance, so that it reclaims by waiting on attach.
    let bed = Bed::new();
    let cap = spiral_lab::MemoryCap::new(&bed.server.netns, 48 * MIB).unwrap();
    let script =
        "echo $$ > \"$0\" && exec dd if=/dev/zero of=\"$1\" bs=1M count=400 conv=fsync status=none";
    let code = Running(
        Command::new("sh")
            .args(["-c", script])
            .args([cap.members(), bed.path("flood")])
            .spawn()
            .unwrap(),
    )
    .wait();
    drop(cap);
    assert_eq!((code, bed.path("flood").metadata().unwrap().len()), (Some(0), 400 * MIB));
    bed.finish();
}
