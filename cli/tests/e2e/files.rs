//! Files of every shape, and writers at work during a download.

use std::fs::{self, File};
use std::process::Command;

use rustix::fs::{FallocateFlags, fallocate};
use spiral_config::Size;
use spiral_lab::Role;
use spiral_sys::fiemap;
use spiral_volume::FileSystem;

use crate::support::*;

const LEN: u64 = 3 * MIB;
const PUNCH: FallocateFlags = FallocateFlags::PUNCH_HOLE.union(FallocateFlags::KEEP_SIZE);

/// The volume is small, so that filling it reuses every freed block.
fn on_both_file_systems(test: impl Fn(&Bed, FileSystem)) {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        let bed = Bed::with(|options| {
            (options.file_system, options.disk_size) = (file_system, Size(320 * MIB))
        });
        test(&bed, file_system);
        bed.finish();
    }
}

/// Downloads a file, of which `stored` bytes have blocks, and compares it with what a local reader sees.
#[track_caller]
fn matches_local_read(bed: &Bed, name: &str, stored: u64) {
    let expected = fs::read(bed.path(name)).unwrap();
    let granted = bed.count("/third_party_bytes");
    let before = bed.server.traffic().unwrap();
    let mut client = bed.connect();
    client.get(&format!("/vol0/{name}"), "");
    assert!(client.body() == expected, "{name} differs");
    assert_eq!(bed.count("/third_party_bytes") - granted, stored, "{name}");
    // What the server sends beyond the holes is write-back, which these tests keep to a third.
    let sent = bed.server.traffic().unwrap().since(before).sent;
    assert!(sent < expected.len() as u64 - stored + stored / 2, "{name}: the server sent {sent}");
}

fn sync(bed: &Bed) {
    rustix::fs::syncfs(File::open(&bed.volumes[0]).unwrap()).unwrap();
}

/// Writes other bytes over every free block of the volume.
fn reuse_free_blocks(bed: &Bed) {
    sync(bed);
    let filler = bed.open("filler");
    assert_eq!(
        Pattern(99).write(&filler, 0..1024 * MIB).unwrap_err().kind(),
        std::io::ErrorKind::StorageFull
    );
    filler.sync_all().unwrap();
    drop(filler);
    fs::remove_file(bed.path("filler")).unwrap();
    // XFS frees a removed file's blocks in the background.
    eventually("the free space", || {
        rustix::fs::statvfs(&bed.volumes[0]).is_ok_and(|fs| fs.f_bavail * fs.f_frsize > 64 * MIB)
    });
}

/// Changes a file while its download stands still. The node must have saved the old blocks, and must send those.
#[track_caller]
fn survives(bed: &Bed, change: impl FnOnce(File)) {
    let pattern = bed.put("file", 1, LEN);
    survives_as_it_is(bed, pattern, change);
}

#[track_caller]
fn survives_as_it_is(bed: &Bed, pattern: Pattern, change: impl FnOnce(File)) {
    eventually("earlier versions to be freed", || bed.count("/nodes/0/saved_bytes") == 0);
    let mut client = bed.stall("file");
    change(bed.open("file"));
    sync(bed);
    bed.await_count("/nodes/0/saved_bytes", MIB);
    assert_eq!(bed.third_party(2 * MIB, 10, || client.finish(pattern)), End::Complete);
}

#[test]
fn fresh_writes_and_mapped_stores_are_sent_as_they_are_now() {
    on_both_file_systems(|bed, _| {
        Pattern(1).write(&bed.open("fresh"), 0..8 * MIB + 5).unwrap();
        // Its write-back crosses the server's interface, so the client's side shows who sent it.
        let capture = Capture::start(&bed.client);
        let node = bed.nodes[0].run("ip -brief link show eth0").unwrap();
        bed.curl("fresh", Pattern(1), 8 * MIB + 5);
        let from_node =
            capture.segments().into_iter().filter(|segment| node.contains(&segment.source_mac));
        assert!(from_node.map(|segment| segment.payload.len() as u64).sum::<u64>() >= 8 * MIB + 5);

        // After these the map looks clean, while the disk holds the old bytes.
        Pattern(2).write(&bed.open("fresh"), MIB + 1..2 * MIB).unwrap();
        matches_local_read(bed, "fresh", 8 * MIB + 5);
        bed.xfs_io("fresh", &["mmap -w 0 8m", "mwrite -S 0x5a 3000001 1000000"]);
        matches_local_read(bed, "fresh", 8 * MIB + 5);
    });
}

#[test]
fn holes_and_preallocation_mix_with_third_party_pieces() {
    on_both_file_systems(|bed, _| {
        // Preallocated blocks then hold another file's bytes.
        reuse_free_blocks(bed);
        let file = bed.open("sparse");
        fallocate(&file, FallocateFlags::empty(), 4 * MIB, 4 * MIB).unwrap();
        for range in
            [MIB..3 * MIB, 3 * MIB + 4096..3 * MIB + 8192, 5 * MIB..6 * MIB, 9 * MIB..11 * MIB + 7]
        {
            Pattern(1).write(&file, range).unwrap();
        }
        fallocate(&file, FallocateFlags::KEEP_SIZE, 11 * MIB, 8 * MIB).unwrap();
        sync(bed);
        matches_local_read(bed, "sparse", 5 * MIB + 4096 + 7);
        assert_eq!(bed.count("/ordinary/no-blocks/bytes"), 6 * MIB - 4096);

        bed.put("sieve", 2, 8 * MIB);
        let sieve = bed.open("sieve");
        (0..8 * MIB).step_by(16_384).for_each(|at| fallocate(&sieve, PUNCH, at, 4096).unwrap());
        sync(bed);
        matches_local_read(bed, "sieve", 6 * MIB);
    });
}

/// Makes a file in which every block is an extent of its own.
fn put_fragmented(bed: &Bed, name: &str, len: u64) -> Pattern {
    bed.put(name, 9, 2 * len);
    let file = bed.open(name);
    (0..2 * len - 4096)
        .step_by(8192)
        .collect::<Vec<_>>()
        .into_iter()
        .rev()
        .for_each(|at| fallocate(&file, FallocateFlags::COLLAPSE_RANGE, at, 4096).unwrap());
    Pattern(1).write(&file, 0..len).unwrap();
    sync(bed);
    assert_eq!(fiemap::map(&file, 0, len).unwrap().len(), fiemap::MAX_EXTENTS);
    Pattern(1)
}

#[test]
fn thousands_of_extents() {
    on_both_file_systems(|bed, _| {
        let pattern = put_fragmented(bed, "shredded", 12 * MIB);
        bed.third_party(12 * MIB, 10, || bed.curl("shredded", pattern, 12 * MIB));
    });
}

#[test]
fn a_download_survives_an_overwrite_a_punch_and_a_truncation() {
    on_both_file_systems(|bed, _| {
        survives(bed, |file| Pattern(2).write(&file, 0..LEN).unwrap());
        bed.curl_third_party("file", Pattern(2), LEN);
        survives(bed, |_| bed.xfs_io("file", &["mmap -w 0 3m", "mwrite -S 0x5a 0 3m"]));
        survives(bed, |file| {
            fallocate(&file, PUNCH, 0, LEN).unwrap();
            reuse_free_blocks(bed);
        });
        survives(bed, |file| {
            file.set_len(0).unwrap();
            reuse_free_blocks(bed);
        });
    });
}

#[test]
fn a_download_survives_a_delete_with_reuse_or_trim_of_its_blocks() {
    on_both_file_systems(|bed, _| {
        let delete = |file| {
            drop(file);
            fs::remove_file(bed.path("file")).unwrap();
        };
        survives(bed, |file| {
            delete(file);
            reuse_free_blocks(bed);
        });
        survives(bed, |file| {
            delete(file);
            // XFS frees a deleted file's blocks in the background.
            eventually("the trim", || {
                sync(bed);
                succeeds(Command::new("fstrim").arg(&bed.volumes[0]));
                bed.count("/nodes/0/saved_bytes") > 0
            });
        });
    });
}

#[test]
fn a_download_survives_defragmentation() {
    on_both_file_systems(|bed, file_system| {
        survives_as_it_is(bed, put_fragmented(bed, "file", LEN), |file| {
            succeeds(
                Command::new(if file_system == FileSystem::Xfs { "xfs_fsr" } else { "e4defrag" })
                    .arg(bed.path("file")),
            );
            assert!(
                fiemap::map(&file, 0, LEN).unwrap().len() < 10,
                "the file was not defragmented"
            );
            reuse_free_blocks(bed);
        });
        bed.curl_third_party("file", Pattern(1), LEN);
    });
}

#[test]
fn reflinks_share_blocks_until_one_is_written() {
    let bed = Bed::with(|options| {
        (options.file_system, options.disk_size) = (FileSystem::Xfs, Size(320 * MIB))
    });
    let clone = || {
        succeeds(
            Command::new("cp").arg("--reflink=always").args([bed.path("file"), bed.path("clone")]),
        )
    };
    let pattern = bed.put("file", 1, LEN);
    clone();
    bed.curl_third_party("clone", pattern, LEN);
    // Until its write-back, the map shows the shared blocks.
    Pattern(2).write(&bed.open("clone"), MIB..2 * MIB).unwrap();
    matches_local_read(&bed, "clone", LEN);
    bed.curl_third_party("file", pattern, LEN);

    clone();
    survives_as_it_is(&bed, pattern, |file| {
        Pattern(3).write(&file, 0..LEN).unwrap();
        file.sync_all().unwrap();
        // The clone now has the old blocks to itself, and is written in place.
        Pattern(4).write(&bed.open("clone"), 0..LEN).unwrap();
    });
    bed.finish();
}

#[test]
fn a_long_download_goes_on_from_the_node_after_an_overwrite_or_a_delete() {
    const LONG: u64 = 96 * MIB;
    on_both_file_systems(|bed, _| {
        let old = bed.put("file", 1, LONG);
        let new = Pattern(2);
        let mut client = bed.connect_narrow();
        client.get("/vol0/file", "");
        client.check(old, MIB);
        new.write(&bed.open("file"), 0..LONG).unwrap();
        sync(bed);
        let rest = bed.third_party(LONG - 2 * MIB, 20, || client.body());
        let pages = rest.chunks(4096).zip((MIB..).step_by(4096));
        let versions: Vec<_> = pages
            .map(|(page, at)| {
                [old, new].into_iter().find(|version| version.verify(at, page).is_ok())
            })
            .collect();
        assert!(rest.len() as u64 == LONG - MIB && !versions.contains(&None));
        assert_eq!((versions[0], versions[versions.len() - 1]), (Some(old), Some(new)));

        client.get("/vol0/file", "");
        client.check(new, MIB);
        fs::remove_file(bed.path("file")).unwrap();
        reuse_free_blocks(bed);
        assert_eq!(bed.third_party(LONG - 2 * MIB, 20, || client.finish(new)), End::Complete);
    });
}

#[test]
fn a_file_that_shrinks_under_its_promised_length_breaks_the_connection() {
    on_both_file_systems(|bed, _| {
        let pattern = bed.put("file", 1, 96 * MIB);
        let mut client = bed.connect_narrow();
        client.get("/vol0/file", "");
        client.check(pattern, MIB);
        bed.open("file").set_len(64 * MIB).unwrap();
        reuse_free_blocks(bed);
        assert_eq!(bed.third_party(62 * MIB, 20, || client.finish(pattern)), End::Broken);
    });
}

#[test]
fn at_the_memory_limit_a_stalled_client_is_reset_and_the_writer_goes_on() {
    let bed = Bed::with(|options| options.node_config = "agent.saved_versions = \"1MiB\"".into());
    let pattern = bed.put("file", 1, LEN);
    let mut client = bed.stall("file");
    Pattern(2).write(&bed.open("file"), 0..LEN).unwrap();
    sync(&bed);
    bed.await_count("/resets/pin-lost", 1);
    assert_eq!(client.finish(pattern), End::Broken);
    bed.curl_third_party("file", Pattern(2), LEN);
    bed.finish();
}

#[test]
fn storage_that_cannot_be_resolved_is_served_the_ordinary_way() {
    for mount_options in ["data=journal", "nodelalloc", "dioread_lock"] {
        let bed =
            Bed::with(|options| options.volume_config = format!("options = {mount_options:?}"));
        let pattern = bed.put("file", 1, LEN);
        let mut client = bed.stall_as("file", || bed.count("/ordinary/stored-indirectly/bytes"));
        // What is queued keeps its bytes, as pinned blocks would.
        Pattern(2).write(&bed.open("file"), 0..LEN).unwrap();
        assert_eq!(bed.ordinary(2 * MIB, || client.finish(pattern)), End::Complete);
        drop(client);
        bed.finish();
    }

    // A file without extents.
    let bed = Bed::new();
    drop(bed.open("indirect"));
    succeeds(Command::new("chattr").arg("-e").arg(bed.path("indirect")));
    Pattern(1).write(&bed.open("indirect"), 0..LEN).unwrap();
    bed.ordinary(LEN, || bed.curl("indirect", Pattern(1), LEN));
    assert_eq!(bed.count("/ordinary/stored-indirectly/bytes"), LEN);

    // The flag of `chattr +j`, which needs a capability that this machine may lack.
    bed.put("journalled", 3, LEN);
    bed.stop(Role::Attach(0));
    succeeds(
        Command::new("debugfs")
            .args(["-w", "-R", "set_inode_field journalled flags 0x84000"])
            .arg(bed.image(0)),
    );
    bed.remove_checksums(0);
    bed.resume(Role::Attach(0)).unwrap();
    bed.ordinary(LEN, || bed.curl("journalled", Pattern(3), LEN));
    assert_eq!(bed.count("/ordinary/stored-indirectly/bytes"), 2 * LEN);

    // A file on one of the server's own disks.
    Pattern(2).create(&bed.dir.path().join("local"), LEN).unwrap();
    let config = fs::read_to_string(bed.server_config()).unwrap();
    let export = format!("\n[[export]]\npath = '/own'\ndir = {:?}\n", bed.dir.path());
    fs::write(bed.server_config(), config + &export).unwrap();
    bed.signal(Role::Serve, rustix::process::Signal::HUP);
    eventually("the reload", || bed.log(Role::Serve).contains("reloaded the exports"));
    let url = "http://10.77.0.1:8080/own/local";
    bed.ordinary(LEN, || bed.curl_from(&bed.client, url, Pattern(2), LEN));
    assert_eq!(bed.count("/ordinary/not-attached/bytes"), LEN);
    bed.finish();
}
