//! A volume gains and loses copies, and grows.

use rustix::process::Signal;
use spiral_volume::FileSystem;

use super::*;
use crate::disks::forget;

const LEN: u64 = 48 * MIB;

fn capacity(bed: &Bed) -> u64 {
    let usage = rustix::fs::statvfs(&bed.volumes[0]).unwrap();
    usage.f_blocks * usage.f_frsize
}

fn resize_disk(bed: &Bed, node: usize, size: u64) {
    File::options().write(true).open(bed.image(node)).unwrap().set_len(size).unwrap();
    bed.signal(Role::Agent(node), Signal::HUP);
    eventually("the disk's new size", || {
        bed.log(Role::Agent(node)).matches("disk0: exporting").count() > 1
    });
}

/// Adds a group of two members to an ext4 of two copies, and has the file system use it.
pub fn grow_ext4(bed: &Bed, nodes: [usize; 2]) {
    let before = capacity(bed);
    let output =
        volume(bed, "grow", &[&bed.member(nodes[0]), &bed.member(nodes[1])]).output().unwrap();
    // Not every machine has the capability, and then the message's advice must work.
    if !output.status.success() {
        assert!(
            String::from_utf8_lossy(&output.stderr).contains("needs CAP_SYS_RESOURCE"),
            "{output:?}"
        );
        bed.stop(Role::Attach(0));
        let (attach, device) = super::attaching::unmounted(bed, &[]);
        succeeds(Command::new("e2fsck").args(["-fp", &device]));
        succeeds(Command::new("resize2fs").arg(&device));
        assert_eq!(attach.stop(), Some(0));
        bed.resume(Role::Attach(0)).unwrap();
    }
    assert!(capacity(bed) > before * 3 / 2);
}

#[test]
fn a_plain_volume_gains_a_copy_across_a_crash_and_moves_to_other_nodes() {
    let bed = Bed::with(|options| {
        options.spare_nodes = 2;
        options.disk_size = DISK_SIZE;
        options.volume_config = "rebuild_rate = '16MiB'".into();
    });
    let pattern = bed.put("file", 1, LEN);
    sync(&bed);
    let [first, second, third] = [0, 1, 2].map(|node| bed.member(node));
    File::options()
        .write(true)
        .open(bed.image(1))
        .map(|image| Pattern(9).write(&image, 0..MIB))
        .unwrap()
        .unwrap();
    fails_with(&mut volume(&bed, "add-copy", &[&second]), "holds data");
    fails_with(&mut volume(&bed, "add-copy", &[&second, &third]), "give one for each set");
    fails_with(&mut volume(&bed, "remove", &[&first]), "the only copy that is current");
    let old_config = std::fs::read(bed.server_config()).unwrap();
    let said = succeeds(&mut volume(&bed, "add-copy", &[&second, "--overwrite"]));
    assert!(said.contains(&format!("members = [\"{first}\", \"{second}\"]")), "{said}");
    eventually("progress", || status(&bed)["members"][1]["percent_done"].as_u64() > Some(0));
    assert_eq!(status(&bed)["state"], "rebuilding");

    // The volume is also found from a configuration that names only the first member.
    std::fs::write(bed.server_config(), old_config).unwrap();
    bed.kill(Role::Attach(0));
    bed.resume(Role::Attach(0)).unwrap();
    await_healthy(&bed);
    succeeds(&mut volume(&bed, "replace", &[&first, &third]));
    eventually("the old member's end", || status(&bed)["members"].as_array().unwrap().len() == 2);
    bed.stop(Role::Attach(0));
    // Only the new list leads to the volume now.
    bed.stop(Role::Agent(0));
    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("file", pattern, LEN);
    assert_equal_and_clean(&bed, [1, 2]);
    bed.finish();
}

#[test]
fn a_volume_is_found_from_its_new_disk_alone_after_a_crash_in_mid_move() {
    let bed = Bed::with(|options| {
        options.spare_nodes = 1;
        options.disk_size = Size(64 * MIB);
        options.volume_config = "rebuild_rate = '16MiB'".into();
    });
    let pattern = bed.put("file", 1, 8 * MIB);
    sync(&bed);
    let [old, new] = [0, 1].map(|node| bed.member(node));
    succeeds(&mut volume(&bed, "replace", &[&old, &new]));
    bed.kill(Role::Attach(0));
    let config = std::fs::read_to_string(bed.server_config()).unwrap();
    assert!(config.contains(&format!("members = [\"{new}\"]")), "{config}");
    bed.resume(Role::Attach(0)).unwrap();
    await_healthy(&bed);
    eventually("the old member's end", || status(&bed)["members"].as_array().unwrap().len() == 1);
    bed.stop(Role::Agent(0));
    bed.curl_third_party("file", pattern, 8 * MIB);
    bed.finish();
}

#[test]
fn a_mounted_xfs_grows_by_more_nodes_and_by_larger_disks() {
    let bed = mirrored_bed(|options| {
        options.spare_nodes = 2;
        options.file_system = FileSystem::Xfs;
        options.commit_log = true;
    });
    let first = bed.put("first", 1, LEN);
    let small = capacity(&bed);
    let [third, fourth] = [2, 3].map(|node| bed.member(node));
    fails_with(&mut volume(&bed, "grow", &[&third]), "must be a multiple of 2");
    for _ in 0..2 {
        succeeds(&mut volume(&bed, "grow", &[&third, &fourth]));
    }
    (0..2).for_each(|node| resize_disk(&bed, node, DISK_SIZE.0 + 64 * MIB));
    await_healthy(&bed);
    succeeds(&mut volume(&bed, "grow", &[]));
    assert_eq!(capacity(&bed), small + DISK_SIZE.0 + 63 * MIB);

    // Its end lies in each of the new segments.
    File::create(bed.path("ballast"))
        .map(|file| rustix::fs::fallocate(file, rustix::fs::FallocateFlags::empty(), 0, 440 * MIB))
        .unwrap()
        .unwrap();
    let second = bed.put("second", 2, 2 * LEN);
    bed.stop(Role::Attach(0));
    bed.resume(Role::Attach(0)).unwrap();
    [0, 3].into_iter().for_each(|node| bed.kill(Role::Agent(node)));
    bed.curl_third_party("first", first, LEN);
    bed.curl_third_party("second", second, 2 * LEN);
    assert_eq!(second.verify(0, bed.open("second")), Ok(2 * LEN));
    bed.finish();
}

#[test]
fn a_grown_volume_outlives_the_state_directory_of_each_node_in_turn() {
    let bed = Bed::with(|options| {
        options.spare_nodes = 1;
        options.disk_size = DISK_SIZE;
        options.file_system = FileSystem::Xfs;
    });
    succeeds(&mut volume(&bed, "grow", &[&bed.member(1)]));
    let size = capacity(&bed);
    let pattern = bed.put("file", 1, LEN);
    for node in [0, 1] {
        bed.stop(Role::Attach(0));
        bed.stop(Role::Agent(node));
        for file in std::fs::read_dir(bed.state_dir(node)).unwrap() {
            std::fs::remove_file(file.unwrap().path()).unwrap();
        }
        bed.resume(Role::Agent(node)).unwrap();
        bed.resume(Role::Attach(0)).unwrap();
        assert_eq!(capacity(&bed), size);
        bed.curl_third_party("file", pattern, LEN);
    }
    bed.finish();
}

#[test]
fn an_ext4_grows_by_more_nodes() {
    let bed = mirrored_bed(|options| options.spare_nodes = 2);
    let pattern = bed.put("file", 1, LEN);
    grow_ext4(&bed, [2, 3]);
    forget(&bed.path("file"));
    assert_eq!(pattern.verify(0, bed.open("file")), Ok(LEN));
    succeeds(&mut volume(&bed, "scrub", &[]));
    bed.finish();
}

#[test]
fn two_copies_are_never_on_one_node_under_any_name() {
    let bed = mirrored_bed(|options| options.nodes = 3);
    let [one, other] = ["disk0", "disk1"].map(|disk| format!("{}/{disk}", bed.nodes[0].addr));
    let by_another_name = format!("[{}]/disk1", bed.nodes[0].addr6);
    bed.stop(Role::Attach(0));
    for second in [&other, &by_another_name] {
        let mount = bed.volumes[0].to_str().unwrap();
        let format =
            ["attach", &one, second, mount, "--format", "ext4", "--overwrite", "--copies", "2"];
        fails_with(&mut bed.spiral(&format), "are on one node");
    }
    bed.resume(Role::Attach(0)).unwrap();
    succeeds(&mut volume(&bed, "scrub", &[]));
    bed.finish();
}
