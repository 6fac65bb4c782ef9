//! A path that leads to another disk than before.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use nbd_proto::handshake;
use nbd_proto::transmission::{self, Errno, Reply, Request, export_flag};
use rustix::process::Signal;

use super::*;

const LEN: u64 = 4 * MIB;
const DISK_BYTES: u64 = 64 * MIB;

fn small_bed(commit_log: bool) -> Bed {
    faulty_bed(|options| {
        options.disk_size = spiral_config::Size(DISK_BYTES);
        options.commit_log = commit_log;
    })
}

fn foreign_image(bed: &Bed) -> PathBuf {
    let other = bed.dir.path().join("other.img");
    Pattern(9).create(&other, DISK_BYTES).unwrap();
    other
}

/// The node restarts on `other` until `role` has said `words`. Nothing of it may be sent or changed, and a write
/// that waits meanwhile must reach the right disk when that is back.
fn swap_for_a_while(bed: &Bed, other: &Path, role: Role, words: &str) {
    let pattern = bed.put("file", 1, LEN);
    let before = fs::read(other).unwrap();
    bed.kill(Role::Agent(0));
    disk(bed).swap(other).unwrap();
    bed.resume(Role::Agent(0)).unwrap();
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| bed.put("later", 2, LEN));
        await_log(bed, role, words);
        bed.ordinary(LEN, || bed.curl("file", pattern, LEN));
        await_problem(bed, words);
        assert!(!writer.is_finished());
        restart(bed, Role::Agent(0), || disk(bed).swap(&bed.image(0)).unwrap());
    });
    assert!(fs::read(other).unwrap() == before, "the other disk was written to");
    bed.await_third_party("later");
    bed.curl_third_party("later", Pattern(2), LEN);
}

#[test]
fn the_node_refuses_another_disk_before_it_replays_its_commit_log() {
    let bed = small_bed(true);
    swap_for_a_while(&bed, &foreign_image(&bed), Role::Attach(0), "it is another disk than before");
    bed.finish();
}

#[test]
fn attach_refuses_another_disk_where_the_node_has_no_record_of_its_own() {
    let bed = small_bed(false);
    let record = bed.image(0).with_file_name("node0-state/disk0.disk");
    let other = foreign_image(&bed);
    // As under a release that keeps none. The node learns the wrong disk, so it must forget that too.
    let pattern = bed.put("file", 1, LEN);
    let swap = |image: &Path| {
        restart(&bed, Role::Agent(0), || {
            disk(&bed).swap(image).unwrap();
            fs::remove_file(&record).unwrap();
        })
    };
    swap(&other);
    await_log(&bed, Role::Attach(0), "the node has another disk there");
    bed.ordinary(LEN, || bed.curl("file", pattern, LEN));
    swap(&bed.image(0));
    bed.await_third_party("file");
    assert_eq!(Pattern(9).verify(0, fs::File::open(other).unwrap()), Ok(DISK_BYTES));
    bed.finish();
}

#[test]
fn attach_refuses_an_older_copy_of_its_disk() {
    let bed = small_bed(false);
    let copy = bed.dir.path().join("copy.img");
    restart(&bed, Role::Agent(0), || _ = fs::copy(bed.image(0), &copy).unwrap());
    swap_for_a_while(&bed, &copy, Role::Attach(0), "or an older copy");
    bed.finish();
}

#[test]
fn an_older_copy_leaves_no_checksum_that_the_right_disk_fails() {
    let bed = small_bed(false);
    let copy = bed.dir.path().join("copy.img");
    restart(&bed, Role::Agent(0), || _ = fs::copy(bed.image(0), &copy).unwrap());
    let pattern = bed.put("file", 1, LEN);
    restart(&bed, Role::Agent(0), || {
        // A power cut leaves the latest writes without checksums too.
        fs::remove_file(bed.image(0).with_file_name("node0-state/disk0.table")).unwrap();
        disk(&bed).swap(&copy).unwrap();
    });
    await_log(&bed, Role::Attach(0), "or an older copy");
    restart(&bed, Role::Agent(0), || disk(&bed).swap(&bed.image(0)).unwrap());
    bed.await_third_party("file");
    bed.curl_third_party("file", pattern, LEN);
    assert!(!bed.log(Role::Agent(0)).contains("does not match"));
    bed.finish();
}

#[test]
fn members_that_change_places_while_detached_are_refused_until_they_are_back() {
    let bed = Bed::with(|options| {
        options.nodes = 2;
        options.stripe = Some(spiral_config::Size(MIB));
    });
    let pattern = bed.put("file", 1, LEN);
    bed.stop(Role::Attach(0));
    let exchange = || {
        let spare = bed.image(0).with_extension("spare");
        for (from, to) in
            [(bed.image(0), spare.clone()), (bed.image(1), bed.image(0)), (spare, bed.image(1))]
        {
            fs::rename(from, to).unwrap();
        }
    };
    bed.stop(Role::Agent(1));
    restart(&bed, Role::Agent(0), exchange);
    await_log(&bed, Role::Agent(0), "Name disks by /dev/disk/by-id");
    exchange();
    bed.signal(Role::Agent(0), Signal::HUP);
    bed.resume(Role::Agent(1)).unwrap();
    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("file", pattern, LEN);
    bed.finish();
}

#[test]
fn an_nbd_connection_that_was_told_read_only_stays_so() {
    let bed =
        Bed::with(|options| options.node_config = "agent.plain_nbd_from = ['10.77.0.0/24']".into());
    let mut nbd = bed
        .client
        .enter(|| TcpStream::connect((bed.nodes[0].addr, handshake::DEFAULT_PORT)))
        .unwrap()
        .unwrap();
    let flags = handshake::CLIENT_FIXED_NEWSTYLE | handshake::CLIENT_NO_ZEROES;
    let choice = handshake::Request::ExportName("disk0".into()).encode();
    nbd.write_all(&[&flags.to_be_bytes()[..], &choice].concat()).unwrap();
    let mut greeting_size_and_flags = [0; 18 + 8 + 2];
    nbd.read_exact(&mut greeting_size_and_flags).unwrap();
    assert_ne!(
        u16::from_be_bytes(*greeting_size_and_flags.last_chunk().unwrap()) & export_flag::READ_ONLY,
        0
    );

    bed.stop(Role::Attach(0));
    let write = Request::new(transmission::Command::Write, 0, 1);
    nbd.write_all(&[&write.encode()[..], b"x"].concat()).unwrap();
    let mut reply = [0; Reply::LEN];
    nbd.read_exact(&mut reply).unwrap();
    assert_eq!(Reply::decode(&reply).unwrap().result, Err(Errno::PERM));
    bed.finish();
}

#[test]
fn an_image_that_a_loop_device_has_is_not_exported() {
    let dir = public_dir();
    let image = dir.path().join("image");
    fs::File::create(&image).unwrap().set_len(MIB).unwrap();
    let backing = fs::File::options().read(true).write(true).open(&image).unwrap();
    let (device, _open) = spiral_sys::block::open_loop(&backing, false).unwrap();
    let mut agent = Command::new(SPIRAL);
    agent.args([
        "agent",
        "--listen",
        "127.0.0.1:0",
        "--plain-nbd-from",
        "127.0.0.1",
        "--credentials",
    ]);
    agent.arg(dir.path().join("none")).arg("--state-dir").arg(dir.path());
    fails_with(
        agent.arg(format!("--disk=d={}", image.display())),
        &format!("in use as {}", device.display()),
    );
}
