//! The readers of a popular file share its pins, for as long as it does not change.

use std::io::Read;
use std::os::unix::fs::FileExt;

use crate::support::*;

const LEN: u64 = 200_000;

/// Downloads the file, each time on a new connection, until one download has shared the pins of another.
fn make_popular(bed: &Bed, pattern: Pattern) {
    bed.let_settle("file");
    let before = bed.count("/shared_holds");
    eventually("a shared hold", || {
        bed.third_party(LEN, 5, || assert!(download(bed) == pattern.bytes(0..LEN)));
        bed.count("/shared_holds") > before
    });
}

fn download(bed: &Bed) -> Vec<u8> {
    let mut client = bed.connect();
    client.get("/vol0/file", "");
    client.body()
}

#[test]
fn the_next_reader_sees_each_kind_of_change() {
    let bed = Bed::new();
    let changes: [&dyn Fn(); 4] = [
        &|| bed.open("file").write_all_at(b"new", 100_000).unwrap(),
        &|| bed.xfs_io("file", &["mmap 0 64k", "mwrite -S 7 4k 4k"]),
        &|| bed.xfs_io("file", &["fpunch 8k 8k"]),
        &|| {
            bed.put("other", 9, LEN);
            std::fs::rename(bed.path("other"), bed.path("file")).unwrap();
        },
    ];
    for (seed, change) in (1..).zip(changes) {
        let pattern = bed.put("file", seed, LEN);
        make_popular(&bed, pattern);
        change();
        let body = download(&bed);
        assert!(body != pattern.bytes(0..LEN), "change {seed} was not seen");
        assert!(body == std::fs::read(bed.path("file")).unwrap(), "after change {seed}");
    }
    bed.finish();
}

#[test]
fn a_shared_pin_keeps_its_bytes_after_the_first_is_gone() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let mut slow = None;
    eventually("a slow reader to share a hold", || {
        make_popular(&bed, pattern);
        let shared = bed.count("/shared_holds");
        let mut client = Client::connect(&bed.client, bed.http_addresses()[0], |socket| {
            socket.set_recv_buffer_size(8 << 10).unwrap()
        });
        client.get("/vol0/file", "");
        client.read_exact(&mut [0]).unwrap();
        slow = Some(client);
        bed.count("/shared_holds") > shared
    });
    eventually("the other pins to end", || bed.count("/pins") == 1);
    let file = bed.open("file");
    Pattern(2).write(&file, 0..LEN).unwrap();
    file.sync_all().unwrap();
    assert_eq!(slow.take().unwrap().finish(pattern), End::Complete);
    drop(file);
    bed.finish();
}
