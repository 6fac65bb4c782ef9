//! Whoever must know of an I/O error hears of it, and nobody gets the bytes that it left behind.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use rustix::process::Signal;
use spiral_lab::Faults;

use super::*;
use crate::nfs::rpc::Rpc;
use crate::nfs::v3::{NFS3ERR_IO, stable_how};

const LEN: u64 = 4 * MIB;
const SECTOR_BYTES: u64 = 512;

fn sector(start: u64) -> std::ops::Range<u64> {
    start..start + SECTOR_BYTES
}

#[test]
fn a_bad_sector_is_an_error_for_each_reader_and_is_logged() {
    const BAD: u64 = 2 * MIB + 40_960;
    let bed = faulty_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    disk(&bed).set_faults(Faults {
        unreadable: sector(place_of(&bed.path("file"), BAD)),
        ..Faults::default()
    });
    disk(&bed).drop_cache().unwrap();
    forget(&bed.path("file"));

    let mut client = bed.connect();
    client.get("/vol0/file", "");
    assert_eq!(client.finish(pattern), End::Broken);
    // If nothing has been sent yet, the response can say so, and the connection goes on.
    let mut client = bed.connect();
    assert_eq!(client.get("/vol0/file", &format!("Range: bytes={BAD}-\r\n")).status, 500);
    client.body();
    client.get("/vol0/file", "Range: bytes=0-1048575\r\n");
    assert_eq!(client.finish(pattern), End::Complete);
    let mut rpc = Rpc::tcp(&bed);
    let file = rpc.find("file");
    assert_eq!(rpc.read(&file, 2 * MIB, 512 << 10).err(), Some(NFS3ERR_IO));
    assert!(bed.log(Role::Agent(0)).contains("os error 5"));
    await_problem(&bed, "had an I/O error on 10.77.0.11");
    drop((client, rpc));
    bed.finish();
}

#[test]
fn a_write_while_the_disk_cannot_be_read_costs_its_neighbours_nothing() {
    const BLOCK_BYTES: u64 = 4096;
    let bed = faulty_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    let place = place_of(&bed.path("file"), MIB);
    disk(&bed).set_faults(Faults { unreadable: place - MIB..place + MIB, ..Faults::default() });
    disk(&bed).drop_cache().unwrap();
    // The bytes are the same, so that the file is whole whether or not they arrive.
    let file = bed.open("file");
    pattern.write(&file, MIB..MIB + BLOCK_BYTES).unwrap();
    assert!(file.sync_all().is_err());
    drop(file);
    disk(&bed).set_faults(Faults::default());
    restart(&bed, Role::Attach(0), || {});
    eventually("the volume", || status_of(&bed, "/vol0/file") == 200);
    bed.curl("file", pattern, LEN);
    bed.finish();
}

#[test]
fn a_sector_that_goes_bad_under_a_pin_resets_its_client() {
    let bed = faulty_bed(|_| {});
    let pattern = bed.put("file", 1, 3 * MIB);
    let mut client = bed.stall("file");
    disk(&bed).set_faults(Faults {
        unreadable: sector(place_of(&bed.path("file"), 2 * MIB)),
        ..Faults::default()
    });
    disk(&bed).drop_cache().unwrap();
    assert_eq!(client.finish(pattern), End::Broken);
    assert_eq!(bed.count("/resets/pin-lost"), 1);
    bed.finish();
}

#[test]
fn the_old_bytes_under_a_failed_write_back_are_never_sent() {
    let bed = faulty_bed(|_| {});
    bed.put("file", 1, LEN);
    let place = place_of(&bed.path("file"), 0);
    disk(&bed).set_faults(Faults { unwritable: place..place + LEN, ..Faults::default() });
    // The node acknowledges these writes, and then its kernel loses them, with no flush to tell of it.
    Pattern(2).write(&bed.open("file"), 0..LEN).unwrap();
    spiral_sys::file::write_back(&bed.open("file"), 0, LEN).unwrap();
    disk(&bed).drop_cache().unwrap();
    bed.ordinary(LEN, || bed.curl("file", Pattern(2), LEN));
    forget(&bed.path("file"));
    assert_eq!(status_of(&bed, "/vol0/file"), 500);

    // Opened anew, the disk gets those writes again.
    disk(&bed).set_faults(Faults::default());
    bed.signal(Role::Agent(0), Signal::HUP);
    await_log(&bed, Role::Attach(0), "replaying");
    eventually("the replay", || status_of(&bed, "/vol0/file") == 200);
    bed.curl("file", Pattern(2), LEN);
    bed.finish();
}

/// A small file system for a node's image, which is unmounted when this is dropped.
struct SmallFileSystem(PathBuf);

impl SmallFileSystem {
    /// Mounts it with these arguments, and moves the first node's image there.
    fn under(bed: &Bed, mount_args: &[&str]) -> Self {
        let this = Self(bed.dir.path().join("small"));
        fs::create_dir(&this.0).unwrap();
        succeeds(Command::new("mount").args(mount_args).arg(&this.0));
        let image = this.image();
        restart(bed, Role::Agent(0), || {
            succeeds(
                Command::new("cp").args(["-a", "--sparse=always"]).arg(bed.image(0)).arg(&image),
            );
            edit(&node_config(bed), |text| {
                text.replace(bed.image(0).to_str().unwrap(), image.to_str().unwrap())
            });
        });
        this
    }

    fn image(&self) -> PathBuf {
        self.0.join("disk.img")
    }

    fn full_during<T>(&self, work: impl FnOnce() -> T) -> T {
        assert!(spiral_volume::mounted_device(&self.0).is_some());
        let filler = self.0.join("filler");
        let mut file = fs::File::create(&filler).unwrap();
        while file.write_all(&[1; 4096]).is_ok() {}
        drop(file);
        let result = work();
        fs::remove_file(filler).unwrap();
        result
    }
}

impl Drop for SmallFileSystem {
    fn drop(&mut self) {
        succeeds(Command::new("umount").arg("-l").arg(&self.0));
    }
}

fn bed_on_a_small_file_system() -> (Bed, SmallFileSystem) {
    let bed = Bed::with(|options| options.disk_size = spiral_config::Size(320 * MIB));
    let small = SmallFileSystem::under(&bed, &["-t", "tmpfs", "-o", "size=40m", "small"]);
    (bed, small)
}

/// An image on ext4 is read into huge folios, and the kernel fails such a folio as a whole.
#[test]
fn a_bad_sector_under_an_image_spoils_only_its_chunk_after_a_long_read_has_met_it() {
    const BAD: u64 = 12 * MIB;
    const NEIGHBOUR_BYTES: u64 = 128 << 10;
    let medium = tempfile::NamedTempFile::new().unwrap();
    medium.as_file().set_len(400 * MIB).unwrap();
    succeeds(Command::new("mkfs.ext4").args(["-q", "-b", "4096"]).arg(medium.path()));
    let disk = FaultyDisk::new(medium.path(), Duration::ZERO, Duration::ZERO).unwrap();
    let bed = Bed::with(|options| options.disk_size = spiral_config::Size(320 * MIB));
    let small = SmallFileSystem::under(&bed, &[disk.device.to_str().unwrap()]);
    let pattern = bed.put("file", 1, 2 * BAD);
    let in_image = place_of(&bed.path("file"), BAD);
    let unreadable = sector(place_of(&small.image(), in_image));
    forget(&small.image());
    forget(&bed.path("file"));
    disk.drop_cache().unwrap();
    disk.set_faults(Faults { unreadable, ..Faults::default() });

    let mut client = bed.connect();
    client.get("/vol0/file", "");
    assert_eq!(client.finish(pattern), End::Broken);
    for start in [BAD - 2 * NEIGHBOUR_BYTES, BAD + NEIGHBOUR_BYTES] {
        let mut client = bed.connect();
        let range = format!("Range: bytes={start}-{}\r\n", start + NEIGHBOUR_BYTES - 1);
        assert_eq!(client.get("/vol0/file", &range).status, 206);
        assert_eq!(client.body(), pattern.bytes(start..start + NEIGHBOUR_BYTES));
    }
    drop((client, small));
    bed.finish();
}

#[test]
fn a_commit_does_not_vouch_for_a_write_whose_failure_a_read_has_swallowed() {
    let (bed, small) = bed_on_a_small_file_system();
    bed.put("file", 1, 0);
    let mut rpc = Rpc::tcp(&bed);
    let file = rpc.find("file");
    let written = small.full_during(|| {
        let written = rpc.write(&file, 0, &Pattern(1).bytes(0..MIB), stable_how::UNSTABLE).unwrap();
        drop(rpc.read(&file, 0, 1 << 20));
        written
    });
    assert_eq!(bed.count("/io_errors/write-back"), 1);
    assert_ne!(rpc.commit(&file), Ok(written));
    drop((rpc, small));
    bed.finish();
}

#[test]
fn a_node_that_was_full_for_a_moment_shows_in_the_health_check() {
    let (bed, small) = bed_on_a_small_file_system();
    small.full_during(|| {
        for name in ["first", "second"] {
            assert!(Pattern(1).create(&bed.path(name), LEN).is_err());
        }
        let _: Result<(), _> = rustix::fs::syncfs(fs::File::open(&bed.volumes[0]).unwrap());
    });
    assert!(Pattern(1).create(&bed.path("later"), LEN).is_err());
    await_problem(&bed, "has become read-only");
    restart(&bed, Role::Attach(0), || {});
    bed.curl_third_party("later", bed.put("later", 1, LEN), LEN);
    drop(small);
    bed.finish();
}

#[test]
fn a_full_volume_a_dead_xfs_and_a_frozen_attach_show_in_the_health_check() {
    let bed = Bed::with(|options| {
        options.disk_size = spiral_config::Size(320 * MIB);
        options.file_system = spiral_volume::FileSystem::Xfs;
    });
    super::repair::fill(&bed.volumes[0]);
    await_problem(&bed, "is full");
    bed.signal(Role::Attach(0), Signal::STOP);
    await_problem(&bed, "has an attach that does not answer");
    bed.signal(Role::Attach(0), Signal::CONT);
    succeeds(Command::new("xfs_io").args(["-x", "-c", "shutdown"]).arg(&bed.volumes[0]));
    await_problem(&bed, "has shut down");
    assert_eq!(status_of(&bed, "/vol0/"), 503);
    bed.finish();
}

#[test]
fn a_trim_writes_nothing_to_a_disk_that_cannot_zero() {
    let bed = faulty_bed(|options| options.disk_size = spiral_config::Size(128 * MIB));
    disk(&bed).set_faults(Faults { cannot_zero: true, ..Faults::default() });
    let pattern = bed.put("file", 1, LEN);
    let used = || {
        disk(&bed)
            .drop_cache()
            .map(|()| bed.image(0).metadata().unwrap().blocks() * SECTOR_BYTES)
            .unwrap()
    };
    let before = used();
    succeeds(Command::new("fstrim").arg(&bed.volumes[0]));
    assert!(used() < before + 16 * MIB);
    bed.curl_third_party("file", pattern, LEN);
    bed.finish();
}
