//! A file that NFSv4 clients have open outlives its name.

use std::fs;
use std::os::unix::fs::MetadataExt;

use spiral_lab::Role;

use super::locks::with_lease;
use super::rpc::Rpc;
use super::v3::at;
use super::v4::*;
use crate::support::*;

const SIZE: u32 = 4;
const FULL: u32 = 1 << 20;

fn free_bytes(bed: &Bed) -> u64 {
    rustix::fs::syncfs(fs::File::open(&bed.volumes[0]).unwrap()).unwrap();
    let space = rustix::fs::statvfs(&bed.volumes[0]).unwrap();
    space.f_bfree * space.f_frsize
}

#[test]
fn a_file_that_loses_its_name_is_read_third_party_until_it_is_closed() {
    const LEN: u64 = 4 * MIB;
    let bed = with_lease(600);
    let mut other = Rpc::tcp(&bed);
    let root = other.mount("/vol0").unwrap();
    for minor in [0, 1, 2] {
        let old = bed.put("file", minor + 1, LEN);
        bed.put("new", 9, 1);
        let mut client = Client4::new(&bed, minor, &format!("reader {minor}"));
        let file = client.find("/vol0/file").unwrap();
        let open = client.open("file", READ, 0).unwrap();
        match minor {
            0 => other.rename(at(&root, "new"), at(&root, "file")).unwrap(),
            1 => fs::rename(bed.path("new"), bed.path("file")).unwrap(),
            _ => other.remove(&root, "file").unwrap(),
        }
        // This would take the blocks, had they been freed.
        bed.put("later", 8, 2 * LEN);
        let bytes = bed.third_party(LEN, 20, || {
            let offsets = (0..LEN).step_by(FULL as usize);
            offsets
                .flat_map(|offset| client.on(&file, &[read(open, offset, FULL)]).unwrap().read().0)
                .collect::<Vec<_>>()
        });
        assert!(bytes == old.bytes(0..LEN));
        assert_eq!(client.attribute(&file, SIZE), Ok(LEN));
        let free = free_bytes(&bed);
        client.close(&file, open).unwrap();
        eventually("the file's blocks", || free_bytes(&bed) >= free + LEN);
        assert_eq!(client.attribute(&file, SIZE), Err(STALE));
    }
    drop(other);
    bed.finish();
}

#[test]
fn a_removed_file_ends_with_its_readers_lease() {
    let bed = with_lease(2);
    bed.put("file", 1, MIB);
    let mut client = Client4::new(&bed, 1, "silent");
    let file = client.find("/vol0/file").unwrap();
    let open = client.open("file", READ, 0).unwrap();
    let free = free_bytes(&bed);
    fs::remove_file(bed.path("file")).unwrap();
    eventually("the file's blocks", || free_bytes(&bed) >= free + MIB);
    assert_eq!(client.on(&file, &[read(open, 0, 1)]).err(), Some(STALE));
    drop(client);
    bed.finish();
}

#[test]
fn open_files_let_a_volume_be_detached_and_are_kept_again_when_it_is_back() {
    let bed = with_lease(600);
    bed.put("removed", 2, 100);
    let mut client = Client4::new(&bed, 1, "reader");
    let [(file, open), (removed, lost)] = ["file", "removed"].map(|name| {
        (client.find(&format!("/vol0/{name}")).unwrap(), client.open(name, READ, 0).unwrap())
    });
    fs::remove_file(bed.path("removed")).unwrap();
    bed.stop(Role::Attach(0));
    crate::attach::assert_clean_ext4(&bed);
    bed.resume(Role::Attach(0)).unwrap();

    let identity = |file: &fs::Metadata| (file.dev(), file.ino());
    let wanted = identity(&bed.path("file").metadata().unwrap());
    let descriptors = format!("/proc/{}/fd", bed.pid(Role::Serve).unwrap());
    eventually("the file to be kept again", || {
        let mut entries = fs::read_dir(&descriptors).unwrap().flatten();
        entries.any(|entry| fs::metadata(entry.path()).is_ok_and(|kept| identity(&kept) == wanted))
    });
    fs::remove_file(bed.path("file")).unwrap();
    assert_eq!(client.on(&file, &[read(open, 0, 100)]).unwrap().read().0, Pattern(1).bytes(0..100));
    assert_eq!(client.on(&removed, &[read(lost, 0, 1)]).err(), Some(STALE));
    // Linux asks for attributes first, and would never get to its CLOSE.
    client.on(&removed, &[crate::xdr![9, 1, 1 << SIZE], crate::xdr![4, 0, lost]]).unwrap();
    drop(client);
    bed.finish();
}
