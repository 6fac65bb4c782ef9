//! The ways back from damage, none of which leads through `--format`.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};

use spiral_config::Size;
use spiral_volume::FileSystem;

use super::*;
use crate::attach::attach;
use crate::objects::{object, says};

const LEN: u64 = 4 * MIB;

/// Takes all of a lab's volume that is left.
pub fn fill(volume: &Path) {
    assert!(spiral_volume::mounted_device(volume).is_some());
    let usage = rustix::fs::statvfs(volume).unwrap();
    let bulk = (usage.f_bavail * usage.f_frsize).saturating_sub(8 * MIB);
    let ballast = File::create(volume.join("ballast")).unwrap();
    rustix::fs::fallocate(&ballast, rustix::fs::FallocateFlags::empty(), 0, bulk).unwrap();
    for round in 0..3 {
        let Ok(mut file) = File::create(volume.join(format!("filler{round}"))) else { break };
        while file.write_all(&[1; 4096]).is_ok() {}
        rustix::fs::syncfs(file).unwrap();
    }
}

/// Asserts that the command fails with these words, and with no advice to format.
#[track_caller]
fn fails_without_advising_a_format(command: &mut Command, words: &str) {
    let output = command.output().unwrap();
    let said = String::from_utf8(output.stderr).unwrap();
    assert!(
        !output.status.success() && said.contains(words) && !said.contains("--format"),
        "{said}"
    );
}

#[test]
fn a_striped_volume_that_lost_its_superblock_is_repaired_through_its_device() {
    let bed = Bed::with(|options| {
        options.nodes = 2;
        options.stripe = Some(Size(MIB));
    });
    let pattern = bed.put("file", 1, LEN);
    bed.stop(Role::Attach(0));
    File::options()
        .write(true)
        .open(bed.image(0))
        .unwrap()
        .write_all_at(&[0; 512], MIB + 1024)
        .unwrap();
    fails_without_advising_a_format(&mut attach(&bed, &[0, 1]), "remove NAME.checksums");
    bed.remove_checksums(0);
    fails_without_advising_a_format(&mut attach(&bed, &[0, 1]), "attach it with --no-mount");

    let mut unmounted =
        Running(attach(&bed, &[0, 1]).arg("--no-mount").stdout(Stdio::piped()).spawn().unwrap());
    let device =
        BufReader::new(unmounted.0.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    const ERRORS_CORRECTED: i32 = 1;
    let checked = Command::new("e2fsck").args(["-y", &device]).output().unwrap();
    assert_eq!(checked.status.code(), Some(ERRORS_CORRECTED), "{checked:?}");
    assert_eq!(unmounted.stop(), Some(0));
    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("file", pattern, LEN);
    bed.finish();
}

#[test]
fn neither_a_try_to_grow_nor_a_forgotten_mount_point_leads_to_a_format() {
    let bed = Bed::with(|options| options.nodes = 2);
    let blank = |node| {
        bed.stop(Role::Attach(node));
        let image = File::options().write(true).open(bed.image(node)).unwrap();
        let len = image.metadata().unwrap().len();
        image.set_len(0).and_then(|()| image.set_len(len)).unwrap();
    };
    bed.stop(Role::Attach(0));
    blank(1);
    fails_without_advising_a_format(&mut attach(&bed, &[0, 1]), "use `spiral volume`");

    blank(0);
    let mut forgetful = bed.spiral(&[
        "attach",
        "10.77.0.11/disk0",
        "10.77.0.12/disk0",
        "--format=ext4",
        "--no-mount",
    ]);
    fails_with(forgetful.current_dir(&bed.dir), "the mount point is missing");
    assert!(!bed.dir.path().join("10.77.0.12").exists());
    fails_with(&mut attach(&bed, &[0, 1]), "is blank; to make a new file system, add --format");
    bed.finish();
}

#[test]
fn xfs_comes_back_while_an_old_file_is_open_and_suits_large_sectors() {
    const SECTOR_SIZE_AT: u64 = 102;
    let bed = Bed::with(|options| options.file_system = FileSystem::Xfs);
    let pattern = bed.put("file", 1, LEN);
    let old = bed.open("file");
    bed.kill(Role::Attach(0));
    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("file", pattern, LEN);
    drop(old);
    let mut sector_size = [0; 2];
    File::open(bed.image(0)).unwrap().read_exact_at(&mut sector_size, SECTOR_SIZE_AT).unwrap();
    assert_eq!(u16::from_be_bytes(sector_size), 4096);
    bed.finish();
}

#[test]
fn a_full_object_store_is_read_and_emptied() {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        let bed = Bed::with(|options| {
            options.nodes = 2;
            options.disk_size = Size(320 * MIB);
            options.file_system = file_system;
        });
        says(&bed, "mkset", "set", &[]);
        Pattern(1).create(&bed.dir.path().join("data"), LEN).unwrap();
        let ids = [0, 1].map(|_| says(&bed, "put", "set", &["data"]));
        let log = bed.path(".spiral-objects/catalog.db-wal");
        eventually("the catalog to be closed", || log.metadata().unwrap().len() == 0);
        fill(&bed.volumes[0]);
        for id in ids.iter().rev() {
            says(&bed, "get", "set", &[id, "-o", "copy"]);
            says(&bed, "rm", "set", &[id]);
        }
        assert_eq!(says(&bed, "find", "set", &[]), "");
        bed.finish();
    }
}

#[test]
fn a_backup_of_the_catalog_takes_its_place() {
    let bed = Bed::new();
    says(&bed, "mkset", "set", &[]);
    Pattern(1).create(&bed.dir.path().join("data"), LEN).unwrap();
    let id = says(&bed, "put", "set", &["data"]);
    let backup = bed.dir.path().join("backup.db");
    succeeds(bed.spiral(&["object", "backup"]).arg(&backup));
    fails_with(bed.spiral(&["object", "backup"]).arg(&backup), "exists");

    restart(&bed, Role::Serve, || {
        let folder = bed.path(".spiral-objects");
        fs::write(folder.join("catalog.db-wal"), "").unwrap();
        fs::write(folder.join("catalog.db"), "ruin").unwrap();
        assert!(!bed.spiral(&["object", "check"]).output().unwrap().status.success());
        fs::copy(&backup, folder.join("catalog.db")).unwrap();
    });
    succeeds(&mut bed.spiral(&["object", "check"]));
    let got = object(&bed, "get", "set", &[&id]).output().unwrap().stdout;
    assert!(got == Pattern(1).bytes(0..LEN));
    says(&bed, "put", "set", &["data"]);
    bed.finish();
}
