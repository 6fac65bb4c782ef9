//! Volumes with copies: transfers that outlive their node, rebuilds, and what `spiral volume` changes.

mod attaching;
mod chains;
pub mod changes;
mod checksums;
mod failover;
mod rebuilds;

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::process::Command;

use serde_json::Value;
use spiral_config::Size;
use spiral_lab::{Options, Role};

use crate::disks::{forget, place_of};
use crate::support::*;

const ROT: &[u8] = b"rot!";
const DISK_SIZE: Size = Size(320 * MIB);

/// Two copies on two nodes.
fn mirrored_bed(adjust: impl FnOnce(&mut Options)) -> Bed {
    Bed::with(|options| {
        options.nodes = 2;
        options.copies = 2;
        options.disk_size = DISK_SIZE;
        adjust(options);
    })
}

/// `spiral volume COMMAND MOUNT_POINT ARGUMENTS`.
pub fn volume(bed: &Bed, command: &str, arguments: &[&str]) -> Command {
    bed.spiral(&[&["volume", command, bed.volumes[0].to_str().unwrap()], arguments].concat())
}

fn status(bed: &Bed) -> Value {
    let json = succeeds(&mut bed.spiral(&["volume", "status", "--json"]));
    serde_json::from_str::<Value>(&json).unwrap()["volumes"][0].take()
}

#[track_caller]
fn await_state(bed: &Bed, state: &str) {
    eventually(state, || status(bed)["state"] == state);
}

#[track_caller]
pub fn await_healthy(bed: &Bed) {
    assert_eq!(Running(volume(bed, "wait", &[]).spawn().unwrap()).wait(), Some(0));
}

fn sync(bed: &Bed) {
    rustix::fs::syncfs(File::open(&bed.volumes[0]).unwrap()).unwrap();
}

/// Changes a few bytes of a file on one node's disk, as a failing disk would. Returns their place there.
pub fn spoil(bed: &Bed, node: usize, name: &str, offset: u64) -> u64 {
    sync(bed);
    let place = place_of(&bed.path(name), offset);
    File::options().write(true).open(bed.image(node)).unwrap().write_all_at(ROT, place).unwrap();
    forget(&bed.path(name));
    place
}

fn sent_by_each(bed: &Bed) -> Vec<u64> {
    bed.nodes.iter().map(|node| node.traffic().unwrap().sent).collect()
}

/// Detaches a volume that is not striped, and checks that these nodes hold one and the same clean ext4.
#[track_caller]
fn assert_equal_and_clean(bed: &Bed, nodes: [usize; 2]) {
    bed.stop(Role::Attach(0));
    succeeds(Command::new("cmp").args(nodes.map(|node| bed.image(node))));
    succeeds(Command::new("e2fsck").arg("-fn").arg(bed.image(nodes[1])));
}
