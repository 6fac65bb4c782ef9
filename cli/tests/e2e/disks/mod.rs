//! Disks and nodes that fail, stall, fill up, vanish or are swapped.

mod absence;
mod errors;
mod identity;
mod isolation;
mod late;
mod repair;

use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::fs::{Advice, fadvise};
use spiral_lab::{FaultyDisk, Options, Role};

use crate::support::*;

/// The first node's disk is a real block device that can be made to fail.
fn faulty_bed(adjust: impl FnOnce(&mut Options)) -> Bed {
    Bed::with(|options| {
        options.read_delay = Some(Duration::ZERO);
        adjust(options);
    })
}

fn disk(bed: &Bed) -> &FaultyDisk {
    bed.faulty_disk().unwrap()
}

/// Takes a file out of the server's memory.
pub fn forget(path: &Path) {
    fadvise(std::fs::File::open(path).unwrap(), 0, None, Advice::DontNeed).unwrap();
}

/// Where a byte of a file lies on its volume.
pub fn place_of(path: &Path, offset: u64) -> u64 {
    let extent = spiral_sys::fiemap::map(std::fs::File::open(path).unwrap(), offset, 1).unwrap()[0];
    extent.physical.0 + offset - extent.logical.0
}

fn node_config(bed: &Bed) -> PathBuf {
    bed.image(0).with_extension("toml")
}

fn edit(path: &Path, change: impl FnOnce(String) -> String) {
    std::fs::write(path, change(std::fs::read_to_string(path).unwrap())).unwrap();
}

fn restart(bed: &Bed, role: Role, meanwhile: impl FnOnce()) {
    bed.stop(role);
    meanwhile();
    bed.resume(role).unwrap();
}

#[track_caller]
fn await_log(bed: &Bed, role: Role, words: &str) {
    eventually(words, || bed.log(role).contains(words));
}

/// Waits until `/health` fails with these words, and checks that doctor has them too.
#[track_caller]
fn await_problem(bed: &Bed, words: &str) {
    let _admin = crate::admin::start_admin(bed);
    eventually(
        words,
        || matches!(crate::admin::get(bed, "/health"), (503, said) if said.contains(words)),
    );
    let report = String::from_utf8(bed.spiral(&["doctor"]).output().unwrap().stdout).unwrap();
    assert!(
        report.lines().any(|line| line.starts_with("FAIL") && line.contains(words)),
        "{report}"
    );
}

/// The status of a GET. A 503 must say when to try again.
#[track_caller]
fn status_of(bed: &Bed, target: &str) -> u16 {
    let head = bed.connect().get(target, "");
    assert_eq!(head.fields.contains_key("retry-after"), head.status == 503);
    head.status
}
