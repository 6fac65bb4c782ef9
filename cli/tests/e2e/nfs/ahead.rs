//! Pins that are taken ahead of a sequential reader never hide a change.

use std::fs::Permissions;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::time::{Duration, SystemTime};

use rustix::fs::{Advice, fadvise};
use rustix::process::Signal;
use spiral_config::Size;
use spiral_lab::Role;
use spiral_volume::FileSystem;

use super::rpc::Rpc;
use super::v3::*;
use crate::support::*;

const READ: u32 = 100_000;
const STEP: u64 = READ as u64;
const LEN: u64 = 40 * STEP - 1;

/// Reads in sequence from `start` until a window lies ahead. Returns where the next READ begins.
fn read_until_pinned_ahead(bed: &Bed, rpc: &mut Rpc, file: &Handle, start: u64) -> u64 {
    let next = start + 4 * STEP;
    eventually("pins ahead of the reader", || {
        for offset in (start..next).step_by(READ as usize) {
            rpc.read(file, offset, READ).unwrap();
        }
        bed.count("/holds") > 0
    });
    next
}

#[track_caller]
fn assert_reads_as_stored(bed: &Bed, rpc: &mut Rpc, (name, file): (&str, &Handle), offset: u64) {
    let got = rpc.read(file, offset, READ).unwrap().0;
    let stored = spiral_sys::file::read_up_to(&bed.open(name), offset, READ as usize).unwrap();
    assert!(got == stored, "{name} at {offset}");
}

#[test]
fn every_kind_of_change_shows_in_the_next_read() {
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        let bed = Bed::with(|options| options.file_system = file_system);
        let direct = format!("open -d {}", bed.path("direct").display());
        let changes: [(&str, &[&str]); 6] = [
            ("remote", &[]),
            ("written", &["pwrite -S 0x5a 450000 10"]),
            ("direct", &[&direct, "pwrite -S 0x5a 409600 4096"]),
            ("mapped", &["mmap -w 0 1m", "mwrite -S 0x5a 450000 10"]),
            ("punched", &["fpunch 409600 8192"]),
            ("truncated", &["truncate 450000"]),
        ];
        for (name, _) in changes {
            bed.put(name, 1, LEN);
        }
        bed.let_settle("truncated");
        let mut rpc = Rpc::tcp(&bed);
        for (name, commands) in changes {
            let file = rpc.find(name);
            eventually("the end of earlier windows", || bed.count("/holds") == 0);
            let next = read_until_pinned_ahead(&bed, &mut rpc, &file, 0);
            match commands {
                [] => drop(rpc.write(&file, next + 1, b"new", stable_how::UNSTABLE).unwrap()),
                _ => bed.xfs_io(name, commands),
            }
            assert!(std::fs::read(bed.path(name)).unwrap() != Pattern(1).bytes(0..LEN));
            assert_reads_as_stored(&bed, &mut rpc, (name, &file), next);
        }
        drop(rpc);
        bed.finish();
    }
}

#[test]
fn a_file_that_stays_open_for_its_reader_is_closed_to_others_and_by_any_change() {
    const OWNER: u32 = 1000;
    let bed = Bed::new();
    for name in ["private", "closed", "removed"] {
        bed.put(name, 1, LEN);
    }
    std::os::unix::fs::chown(bed.path("private"), Some(OWNER), None).unwrap();
    let set_mode =
        |name, mode| std::fs::set_permissions(bed.path(name), Permissions::from_mode(mode));
    set_mode("private", 0o600).unwrap();
    bed.let_settle("private");
    let mut rpc = Rpc::tcp(&bed);
    let [private, closed, removed] = ["private", "closed", "removed"].map(|name| rpc.find(name));
    let mut read_as = |uid, file| {
        rpc.user = Some((uid, uid, Vec::new()));
        rpc.read(file, 0, READ).map(drop)
    };
    assert_eq!(read_as(OWNER, &private), Ok(()));
    assert_eq!(read_as(OWNER + 1, &private), Err(NFS3ERR_ACCES));
    assert_eq!(read_as(OWNER, &closed), Ok(()));
    set_mode("closed", 0o600).unwrap();
    assert_eq!(read_as(OWNER, &closed), Err(NFS3ERR_ACCES));
    assert_eq!(read_as(OWNER, &removed), Ok(()));
    std::fs::remove_file(bed.path("removed")).unwrap();
    assert_eq!(read_as(OWNER, &removed), Err(NFS3ERR_STALE));
    drop(rpc);
    bed.finish();
}

#[test]
fn a_sequential_reader_gets_its_bytes_from_the_nodes_across_a_hole_and_a_restart() {
    let bed = Bed::with(|options| (options.nodes, options.stripe) = (2, Some(Size(64 << 10))));
    bed.put("file", 1, LEN);
    bed.xfs_io("file", &["fpunch 2m 8k"]);
    bed.let_settle("file");
    let mut rpc = Rpc::tcp(&bed);
    let file = rpc.find("file");
    let stored = std::fs::read(bed.path("file")).unwrap();
    bed.third_party(LEN - 8192, 20, || {
        let reads = (0..LEN).step_by(READ as usize).map(|offset| rpc.read(&file, offset, READ));
        assert!(reads.flat_map(|read| read.unwrap().0).eq(stored));
    });
    assert_eq!(
        (bed.count("/third_party_bytes"), bed.count("/ordinary/no-blocks/bytes")),
        (LEN - 8192, 8192)
    );
    eventually("the end of the pins of a reader that has stopped", || bed.count("/pins") == 0);

    for role in [Role::Agent(1), Role::Redirector] {
        let next = read_until_pinned_ahead(&bed, &mut rpc, &file, 0);
        eventually("the last ACK", || {
            bed.server.run("ss -tnH sport 2049").unwrap().split_whitespace().nth(2) == Some("0")
        });
        bed.kill(role);
        bed.resume(role).unwrap();
        assert_reads_as_stored(&bed, &mut rpc, ("file", &file), next);
    }
    drop(rpc);
    bed.finish();
}

/// The write moves the change time, and then waits for a frozen node to give it the rest of its first block.
#[test]
fn a_write_that_began_long_before_the_pins_is_not_missed() {
    const STRIPE: u64 = 4 * MIB;
    for file_system in [FileSystem::Ext4, FileSystem::Xfs] {
        let bed = Bed::with(|options| {
            (options.nodes, options.stripe, options.file_system) =
                (2, Some(Size(STRIPE)), file_system)
        });
        bed.put("file", 1, 3 * STRIPE);
        let local = bed.open("file");
        let mut rpc = Rpc::tcp(&bed);
        let file = rpc.find("file");
        let extents = spiral_sys::fiemap::map(&local, 0, 3 * STRIPE).unwrap();
        let extent = extents.iter().max_by_key(|extent| extent.len).unwrap();
        let stripe = (extent.physical.0 + 1).div_ceil(STRIPE);
        let start = extent.logical.0 + stripe * STRIPE - extent.physical.0;
        let frozen = Role::Agent(usize::from(stripe % 2 == 0));
        assert_reads_as_stored(&bed, &mut rpc, ("file", &file), start);
        fadvise(&local, 0, None, Advice::DontNeed).unwrap();
        let changed =
            || local.metadata().map(|metadata| (metadata.ctime(), metadata.ctime_nsec())).unwrap();
        let before = changed();
        let began = SystemTime::now();

        bed.signal(frozen, Signal::STOP);
        std::thread::scope(|scope| {
            let write =
                scope.spawn(|| local.write_all_at(&Pattern(2).bytes(0..MIB), start - 1).unwrap());
            eventually("the write's start", || changed() != before);
            bed.let_settle("file");
            assert!(!write.is_finished());
            scope.spawn(|| {
                std::thread::sleep(
                    Duration::from_millis(2500).saturating_sub(began.elapsed().unwrap()),
                );
                bed.signal(frozen, Signal::CONT);
            });
            for number in 0..4 {
                rpc.read(&file, start + number * STEP, READ).unwrap();
            }
        });
        let before = bed.count("/third_party_bytes");
        let got = rpc.read(&file, start + 4 * STEP, READ).unwrap().0;
        assert!(got == Pattern(2).bytes(4 * STEP + 1..5 * STEP + 1) && before >= 5 * STEP);
        drop((rpc, local));
        bed.finish();
    }
}
