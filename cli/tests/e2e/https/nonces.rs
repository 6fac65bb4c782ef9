//! No nonce covers two plaintexts. A record's number follows from its place in the stream, so it is enough that
//! each sequence number always carries the same byte.

use std::collections::HashMap;
use std::fs::File;
use std::io::Read;

use spiral_config::Size;
use spiral_lab::Role;

use super::{SUITES, connect};
use crate::support::*;

/// Returns how many bytes came more than once.
fn assert_one_value_for_each_byte(capture: &Capture) -> usize {
    let mut streams = HashMap::<_, Vec<Option<u8>>>::new();
    let mut repeated = 0;
    for segment in capture.segments().into_iter().filter(|segment| !segment.payload.is_empty()) {
        assert!(!segment.payload.windows(16).any(|run| run == [0; 16]), "a placeholder");
        let stream = streams.entry(segment.connection).or_default();
        let at = segment.offset as usize;
        stream.resize(stream.len().max(at + segment.payload.len()), None);
        for (slot, byte) in stream[at..].iter_mut().zip(segment.payload) {
            let earlier = slot.replace(byte);
            assert!(earlier.is_none_or(|earlier| earlier == byte), "two values near offset {at}");
            repeated += usize::from(earlier.is_some());
        }
    }
    repeated
}

#[test]
fn under_loss_overwrites_and_restarts() {
    const LEN: u64 = 6 * MIB;
    let bed = Bed::with(|options| {
        options.nodes = 2;
        options.stripe = Some(Size(256 << 10));
        options.server_config = "https.key_update_after = '2MiB'".into();
    });
    bed.put("file", 1, LEN);
    // The capture is ahead of the loss, so it has both a lost segment and its resend.
    bed.lose_packets(3).unwrap();
    let capture = Capture::start(&bed.client);
    let versions = [1, 2].map(|seed| Pattern(seed).bytes(0..LEN));
    let download = |suite, halfway: &dyn Fn()| {
        let mut client = connect(&bed, suite);
        let mut body = vec![0; 1 << 20];
        client.get("/vol0/file", "");
        client.read_exact(&mut body).unwrap();
        halfway();
        body.extend(client.body());
        assert!(
            body.iter()
                .enumerate()
                .all(|(at, byte)| versions.iter().any(|version| version[at] == *byte))
        );
        body.len() as u64
    };
    std::thread::scope(|scope| {
        let readers = scope.spawn(|| {
            for (suite, victim) in
                SUITES.into_iter().zip([Role::Agent(0), Role::Redirector, Role::Agent(1)])
            {
                assert_eq!(download(suite, &|| {}), LEN);
                download(suite, &|| {
                    bed.kill(victim);
                    bed.resume(victim).unwrap();
                });
                bed.await_third_party("file");
            }
        });
        let file = bed.open("file");
        for seed in [2, 1].into_iter().cycle().take_while(|_| !readers.is_finished()) {
            Pattern(seed).write(&file, 0..LEN).and_then(|()| file.sync_data()).unwrap();
            std::thread::sleep(std::time::Duration::from_millis(150));
        }
    });
    let from_nodes: u64 = bed.nodes.iter().map(|node| node.traffic().unwrap().sent).sum();
    let repeated = assert_one_value_for_each_byte(&capture);
    assert!(
        from_nodes > 2 * LEN && repeated > 200_000,
        "{from_nodes} from the nodes, {repeated} repeated"
    );
    bed.finish();
}

#[test]
fn a_disk_that_changes_by_itself_resets_the_connection() {
    // A checksum would stop the bytes before they reach the guard that is under test.
    let bed = Bed::with(|options| options.node_config = "agent.checksums = false".into());
    let pattern = bed.put("file", 1, MIB);
    let on_disk = spiral_sys::fiemap::map(bed.open("file"), 0, MIB).unwrap()[0].physical.0;
    bed.lose_packets(0).unwrap();
    // One flight must hold several records, which BBR's does not on a slow machine.
    bed.server
        .run(&format!("ip route add {} dev eth0 congctl reno initcwnd 64", bed.client.addr))
        .unwrap();
    bed.server.sysctl("ipv4/tcp_slow_start_after_idle", "0").unwrap();
    let capture = Capture::start(&bed.client);
    let mut client = connect(&bed, SUITES[0]);
    client.get("/vol0/file", "");
    client.check(pattern, 4096);
    // The client misses the next records, so they are resent.
    let deaf = "table inet deaf { chain in { type filter hook input priority 0; meta length > 1000 drop; }; }";
    succeeds(bed.client.command("nft").arg(deaf));
    std::thread::scope(|scope| {
        let before = bed.nodes[0].traffic().unwrap();
        let reader = scope.spawn(|| client.finish(pattern));
        eventually("several records", || {
            bed.nodes[0].traffic().unwrap().since(before).sent > 40_000
        });
        let image = File::options().write(true).open(bed.image(0)).unwrap();
        Pattern(2).write(&image, on_disk..on_disk + MIB).unwrap();
        // A record that was resent before the change is kept, and not sealed again. The one after it is.
        bed.client.run("nft delete table inet deaf").unwrap();
        bed.await_count("/resets/pin-lost", 1);
        assert_eq!(reader.join().unwrap(), End::Broken);
    });
    assert_one_value_for_each_byte(&capture);
    assert!(bed.log(Role::Agent(0)).contains("changed without a write"));
    drop(client);
    bed.finish();
}
