//! READ over TCP: at every offset and length, many at once, and while things change or break.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use socket2::Type;
use spiral_config::Size;
use spiral_lab::Role;

use super::model::{self, Access, NOISE};
use super::rpc::Rpc;
use super::v3::*;
use crate::support::*;

const FULL: u32 = 1 << 20;

/// A connection, and the handle of the model's file.
pub struct Modelled(pub Rpc, pub Handle);

impl Access for Modelled {
    fn write(&mut self, offset: u64, noise: Range<u64>) {
        self.0.write(&self.1, offset, &NOISE.bytes(noise), stable_how::UNSTABLE).unwrap();
    }

    fn truncate(&mut self, len: u64) {
        assert_eq!(self.0.setattr(&self.1, size(len)).unwrap().size, len);
    }

    fn read(&mut self, offset: u64, count: u32) -> Vec<u8> {
        self.0.read(&self.1, offset, count).unwrap().0
    }
}

/// Sends all the reads before it takes a reply, and checks each.
fn read_at_once(
    rpc: &mut Rpc,
    file: &Handle,
    (pattern, len): (Pattern, u64),
    reads: impl IntoIterator<Item = (u64, u32)>,
) {
    let mut asked = HashMap::new();
    for (offset, count) in reads {
        rpc.ask_to_read(file, offset, count);
        asked.insert(rpc.xid, (offset, count));
    }
    while !asked.is_empty() {
        let reply = rpc.receive().unwrap();
        let (offset, count) = asked.remove(&reply.xid).unwrap();
        assert!(
            data(&reply) == expected(pattern, len, offset, count.min(FULL)),
            "{count} bytes at {offset}"
        );
    }
}

fn whole(len: u64) -> impl Iterator<Item = (u64, u32)> {
    (0..len).step_by(FULL as usize).map(|offset| (offset, FULL))
}

fn narrow(bed: &Bed) -> Rpc {
    Rpc::connect(&bed.client, bed.nfs_addresses()[0], Type::STREAM, |socket| {
        socket.set_recv_buffer_size(128 << 10).unwrap()
    })
}

#[test]
fn count_eof_and_padding_are_right_with_many_in_flight_on_a_striped_volume_under_loss() {
    const LEN: u64 = 5 * MIB + 1;
    let bed = Bed::with(|options| (options.nodes, options.stripe) = (3, Some(Size(256 << 10))));
    let stored = (bed.put("file", 1, LEN), LEN);
    let mut random = fastrand::Rng::with_seed(1);
    for address in bed.nfs_addresses() {
        let mut rpc = Rpc::connect(&bed.client, address, Type::STREAM, |_| {});
        let file = rpc.find("file");
        let offsets = [
            0,
            1,
            4095,
            LEN - MIB - 1,
            LEN - MIB,
            LEN - 65_537,
            LEN - 1,
            LEN,
            LEN + 1,
            1 << 63,
            u64::MAX,
        ];
        let counts = [0, 1, 2, 3, 65_535, 65_536, 65_537, 65_538, 65_539, FULL - 1, FULL, u32::MAX];
        bed.third_party(16 * MIB, 10, || {
            read_at_once(
                &mut rpc,
                &file,
                stored,
                offsets.into_iter().flat_map(|offset| counts.map(|count| (offset, count))),
            )
        });
    }
    bed.lose_packets(1).unwrap();
    let mut rpc = Rpc::tcp(&bed);
    let file = rpc.find("file");
    let reads = (0..200).map(|_| (random.u64(..LEN), random.u32(..FULL) >> random.u32(..6)));
    bed.third_party(20 * MIB, 2, || read_at_once(&mut rpc, &file, stored, reads));
    drop(rpc);
    bed.finish();
}

#[test]
fn small_reads_come_from_the_server_and_the_attribute_overrides_that() {
    let bed = Bed::new();
    let stored = (bed.put("file", 1, 4 * MIB), 4 * MIB);
    let mut rpc = Rpc::tcp(&bed);
    let file = rpc.find("file");
    let small = || (0..256).map(|number| (number << 14, 1 << 14));
    bed.ordinary(4 * MIB, || read_at_once(&mut rpc, &file, stored, small()));
    bed.await_count("/ordinary/below-threshold/bytes", 4 * MIB);
    spiral_tp::Policy::On.set(&bed.open("file")).unwrap();
    bed.third_party(4 * MIB, 10, || read_at_once(&mut rpc, &file, stored, small()));
    spiral_tp::Policy::Off.set(&bed.open("file")).unwrap();
    bed.ordinary(4 * MIB, || read_at_once(&mut rpc, &file, stored, whole(4 * MIB)));
    drop(rpc);
    bed.finish();
}

#[test]
fn random_writes_truncations_and_reads_match_a_model_on_ext4_and_xfs() {
    for (seed, file_system) in
        [(2, spiral_volume::FileSystem::Ext4), (3, spiral_volume::FileSystem::Xfs)]
    {
        let bed = Bed::with(|options| options.file_system = file_system);
        drop(bed.open("model"));
        let mut rpc = Rpc::tcp(&bed);
        let file = rpc.find("model");
        model::check(&bed, &mut Modelled(rpc, file), seed, 1000, FULL);
        bed.finish();
    }
}

#[test]
fn replies_that_wait_for_a_slow_client_keep_their_bytes_when_the_file_is_replaced() {
    const LEN: u64 = 24 * MIB;
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let mut rpc = narrow(&bed);
    let file = rpc.find("file");
    whole(LEN).for_each(|(offset, count)| drop(rpc.ask_to_read(&file, offset, count)));
    let first = rpc.xid - 23;
    bed.await_count("/holds", 12);
    eventually("every range to be held or placed", || {
        bed.granted() / MIB + bed.count("/holds") == 24
    });
    bed.open("file").set_len(0).unwrap();
    bed.put("other", 2, LEN);
    bed.third_party(LEN - MIB, 20, || {
        for reply in (0..24).map(|_| rpc.receive().unwrap()) {
            assert!(
                data(&reply) == expected(pattern, LEN, u64::from(reply.xid - first) * MIB, FULL)
            );
        }
    });

    // A client that leaves takes its pins with it, whether or not their replies had begun.
    let other = rpc.find("other");
    whole(LEN).for_each(|(offset, count)| drop(rpc.ask_to_read(&other, offset, count)));
    bed.await_count("/pins", 24);
    drop(rpc);
    bed.finish();
}

#[test]
fn a_file_that_shrinks_and_grows_under_its_readers_never_breaks_their_connection() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 2 * MIB);
    let mut rpc = Rpc::tcp(&bed);
    let done = AtomicBool::new(false);
    let file = rpc.find("file");
    let mut short = 0;
    let mut full = 0;
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let local = bed.open("file");
            let mut random = fastrand::Rng::with_seed(1);
            for _ in 0..200 {
                // ext4 zeroes the rest of a block before readers stop seeing it, so the cuts are between blocks.
                let len = random.u64(..2 * MIB) & !4095;
                local.set_len(len).unwrap();
                pattern.write(&local, len..2 * MIB).unwrap();
                std::thread::sleep(std::time::Duration::from_millis(random.u64(..10)));
            }
            done.store(true, Ordering::Relaxed);
        });
        while !done.load(Ordering::Relaxed) {
            (0..4).for_each(|_| drop(rpc.ask_to_read(&file, MIB / 2, FULL)));
            for (bytes, _) in (0..4).map(|_| data(&rpc.receive().unwrap()).unwrap()) {
                assert_eq!(pattern.verify(MIB / 2, &bytes[..]), Ok(bytes.len() as u64));
                *if bytes.len() < FULL as usize { &mut short } else { &mut full } += 1;
            }
        }
    });
    assert!(
        short > 0 && full > 0 && bed.count("/third_party_bytes") > 0,
        "{short} short and {full} full"
    );
    drop(rpc);
    bed.finish();
}

#[test]
fn one_connection_outlives_the_redirector_and_a_blocked_path_and_regains_the_node() {
    const LEN: u64 = 16 * MIB;
    let bed =
        Bed::with(|options| options.server_config = "redirector.retry_blocked_after = '1s'".into());
    let stored = (bed.put("file", 1, LEN), LEN);
    let mut rpc = Rpc::tcp(&bed);
    let file = rpc.find("file");
    let mut read = || read_at_once(&mut rpc, &file, stored, whole(LEN));
    let regain = |read: &mut dyn FnMut()| {
        eventually("third-party transfer", || {
            let before = bed.count("/third_party_bytes");
            read();
            bed.count("/third_party_bytes") == before + LEN
        });
        bed.third_party(LEN, 50, read);
    };
    bed.third_party(LEN, 50, &mut read);
    eventually("the idle connection to lose its mark", || {
        !bed.server.run("ss -tnH fwmark 0x5350").unwrap().contains("2049")
    });
    bed.kill(Role::Redirector);
    bed.ordinary(LEN, &mut read);
    bed.resume(Role::Redirector).unwrap();
    regain(&mut read);

    bed.forbid_spoofing(true).unwrap();
    bed.ordinary(LEN, &mut read);
    bed.forbid_spoofing(false).unwrap();
    regain(&mut read);
    drop(rpc);
    bed.finish();
}

#[test]
fn a_death_in_mid_reply_breaks_the_connection_and_gives_no_wrong_byte() {
    const LEN: u64 = 24 * MIB;
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    for role in [Role::Redirector, Role::Agent(0)] {
        let mut rpc = narrow(&bed);
        let file = rpc.find("file");
        let first = rpc.xid + 1;
        whole(LEN).for_each(|(offset, count)| drop(rpc.ask_to_read(&file, offset, count)));
        bed.await_count("/pins", 24);
        eventually("a placed range", || bed.granted() >= MIB);
        bed.kill(role);
        bed.resume(role).unwrap();
        let replies: Vec<_> = std::iter::from_fn(|| rpc.receive().ok()).collect();
        assert!(replies.len() < 24 && rpc.is_closed());
        for reply in replies {
            assert!(
                data(&reply) == expected(pattern, LEN, u64::from(reply.xid - first) * MIB, FULL)
            );
        }
        read_at_once(&mut Rpc::tcp(&bed), &file, (pattern, LEN), whole(LEN));
        eventually("the end of all pins", || bed.count("/pins") == 0);
    }
    bed.finish();
}
