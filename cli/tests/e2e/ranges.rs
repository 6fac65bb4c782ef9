//! Ranges that are scattered over a file, or are its parts in turn: what they cost in proofs, and in reads of a disk.

use std::fs::File;
use std::ops::Range;
use std::process::Command;

use rustix::fs::{Advice, fadvise};

use crate::support::*;

const LEN: u64 = 48 * MIB;

/// Fetches a range of the file, which the nodes must send.
fn fetch(bed: &Bed, client: &mut Client, range: &Range<u64>) -> Vec<u8> {
    bed.third_party(range.end - range.start, 10, || {
        client.get("/vol0/file", &format!("Range: bytes={}-{}\r\n", range.start, range.end - 1));
        client.body()
    })
}

/// Ranges of 1 MiB in the file's first 32, of which none follows another. The second lies in two stretches.
fn scattered() -> [Range<u64>; 4] {
    [5 * MIB + 1, 16 * MIB - 1000, MIB + 7, 25 * MIB + 3].map(|start| start..start + MIB)
}

fn overwrite(bed: &Bed, range: &Range<u64>, pattern: Pattern) {
    let file = bed.open("file");
    pattern.write(&file, range.clone()).unwrap();
    file.sync_all().unwrap();
}

fn cached_bytes(bed: &Bed) -> u64 {
    let of_node = |node| {
        let mut fincore = Command::new("fincore");
        succeeds(fincore.args(["--bytes", "--noheadings", "--output", "RES"]).arg(bed.image(node)))
    };
    (0..bed.nodes.len()).map(|node| of_node(node).trim().parse::<u64>().unwrap()).sum()
}

/// Makes a file that is settled, and in no node's memory.
fn put_cold(bed: &Bed) -> Pattern {
    let pattern = bed.put("file", 1, LEN);
    bed.let_settle("file");
    eventually("the nodes' caches to be empty", || {
        for node in 0..bed.nodes.len() {
            fadvise(File::open(bed.image(node)).unwrap(), 0, None, Advice::DontNeed).unwrap();
        }
        cached_bytes(bed) < MIB
    });
    pattern
}

#[test]
fn a_range_whose_blocks_have_not_changed_is_proved_in_one_round_trip() {
    let bed = Bed::new();
    let mut client = bed.connect();
    let [first, second, third, _] = scattered();
    let mut pattern = bed.put("file", 1, LEN);
    let mut is_quick = |range: &Range<u64>, pattern: Pattern| {
        // A file that has just changed shares no proof.
        bed.open("file").set_modified(std::time::SystemTime::now()).unwrap();
        let before = bed.count("/quick_holds");
        assert!(fetch(&bed, &mut client, range) == pattern.bytes(range.clone()));
        bed.count("/quick_holds") > before
    };
    assert!(!is_quick(&first, pattern));
    assert!(is_quick(&second, pattern));
    pattern = Pattern(2);
    overwrite(&bed, &third, pattern);
    assert!(!is_quick(&third, pattern));
    assert!(is_quick(&third, pattern));
    drop(client);
    bed.finish();
}

#[test]
fn scattered_ranges_in_memory_share_a_proof_until_the_file_changes() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    bed.let_settle("file");
    let mut client = bed.connect();
    // No range is asked for twice, so none is popular.
    let mut shift = 0;
    eventually("all ranges to be shared", || {
        shift += 4096;
        let before = bed.count("/shared_holds");
        for range in scattered().map(|range| range.start - shift..range.end - shift) {
            assert!(fetch(&bed, &mut client, &range) == pattern.bytes(range));
        }
        bed.count("/shared_holds") == before + 4
    });
    let [_, changed, ..] = scattered();
    overwrite(&bed, &changed, Pattern(2));
    assert!(fetch(&bed, &mut client, &changed) == Pattern(2).bytes(changed));
    drop(client);
    bed.finish();
}

#[test]
fn scattered_ranges_of_a_cold_file_have_nothing_else_read() {
    let bed = Bed::new();
    let pattern = put_cold(&bed);
    let mut client = bed.connect();
    // The last is long, and so is read to the end of a huge page.
    for range in scattered().into_iter().chain(std::iter::once(33 * MIB + 5..38 * MIB)) {
        assert!(fetch(&bed, &mut client, &range) == pattern.bytes(range));
    }
    eventually("the pins to end", || bed.count("/pins") == 0);
    let cached = cached_bytes(&bed);
    assert!(cached < 12 * MIB, "{cached} bytes were read");
    drop(client);
    bed.finish();
}

#[test]
fn parts_on_several_connections_are_read_ahead_and_each_on_one_copy() {
    const PART_BYTES: u64 = 2 * MIB;
    let bed = Bed::with(|options| {
        options.nodes = 2;
        options.copies = 2;
    });
    eventually("equal copies", || bed.is_settled(0));
    let pattern = put_cold(&bed);
    let mut clients = [(); 3].map(|()| bed.connect());
    for (number, start) in (0..LEN).step_by(PART_BYTES.try_into().unwrap()).enumerate() {
        let part = start..start + PART_BYTES;
        assert!(fetch(&bed, &mut clients[number % 3], &part) == pattern.bytes(part));
        if number == 3 {
            eventually("four more parts to be read", || cached_bytes(&bed) >= 8 * PART_BYTES);
        }
    }
    let cached = cached_bytes(&bed);
    assert!(cached < LEN + 3 * PART_BYTES, "{cached} bytes were read");
    drop(clients);
    bed.finish();
}
