//! A transfer goes on from another copy, on the same connection.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use rustix::process::Signal;
use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use spiral_lab::Faults;

use super::*;
use crate::nfs::rpc::Rpc;
use crate::nfs::v3::{data, expected};

const LEN: u64 = 32 * MIB;
const HEAD_BYTES: u64 = 2 * MIB;

#[derive(Clone, Copy, Debug)]
enum Loss {
    Kill,
    Cut,
    Freeze,
}

impl Loss {
    /// Runs `work` while the node is lost.
    fn during(self, bed: &Bed, node: usize, work: impl FnOnce()) {
        let role = Role::Agent(node);
        match self {
            Self::Kill => bed.kill(role),
            Self::Cut => bed.cut_off(node, true).unwrap(),
            Self::Freeze => bed.signal(role, Signal::STOP),
        }
        work();
        await_state(bed, "degraded");
        match self {
            Self::Kill => bed.resume(role).unwrap(),
            Self::Cut => bed.cut_off(node, false).unwrap(),
            Self::Freeze => bed.signal(role, Signal::CONT),
        }
        await_healthy(bed);
    }
}

/// The node that sends most during `work`.
fn sender_of(bed: &Bed, work: impl FnOnce()) -> usize {
    let before = sent_by_each(bed);
    work();
    let after = sent_by_each(bed);
    (0..before.len()).max_by_key(|node| after[*node] - before[*node]).unwrap()
}

fn connect_with_tls(bed: &Bed) -> Client {
    let config = bed.certificates.client(TLS13_AES_128_GCM_SHA256).unwrap();
    bed.connect_narrow_to(bed.https_addresses()[0]).over_tls(config)
}

fn begin(client: &mut Client, pattern: Pattern) {
    client.get("/vol0/file", "");
    client.check(pattern, HEAD_BYTES);
}

#[test]
fn a_download_outlives_its_node() {
    let bed = mirrored_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    sync(&bed);
    for loss in [Loss::Kill, Loss::Cut, Loss::Freeze] {
        let mut client = bed.connect_narrow();
        let sender = sender_of(&bed, || begin(&mut client, pattern));
        loss.during(&bed, sender, || {
            bed.third_party(LEN - 2 * HEAD_BYTES, 20, || {
                assert_eq!(client.finish(pattern), End::Complete, "{loss:?}")
            });
        });
    }
    assert_eq!(bed.status().unwrap()["resets"], serde_json::json!({}));
    bed.finish();
}

#[test]
fn nfs_replies_outlive_their_node() {
    const READ_BYTES: u32 = 1 << 20;
    let bed = mirrored_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    sync(&bed);
    for loss in [Loss::Kill, Loss::Cut] {
        let mut rpc = Rpc::tcp(&bed);
        rpc.socket.set_recv_buffer_size(128 << 10).unwrap();
        let file = rpc.find("file");
        let sender = sender_of(&bed, || drop(rpc.read(&file, 0, READ_BYTES).unwrap()));
        let granted = bed.granted();
        let first_xid = rpc.xid + 1;
        (0..LEN / MIB).for_each(|index| drop(rpc.ask_to_read(&file, index * MIB, READ_BYTES)));
        eventually("replies that wait in the socket", || bed.granted() > granted);
        let receive_all = || {
            for _ in 0..LEN / MIB {
                let reply = rpc.receive().unwrap();
                let offset = u64::from(reply.xid - first_xid) * MIB;
                assert!(
                    data(&reply) == expected(pattern, LEN, offset, READ_BYTES),
                    "{loss:?} at {offset}"
                );
            }
        };
        loss.during(&bed, sender, || bed.third_party(LEN - HEAD_BYTES, 10, receive_all));
    }
    bed.finish();
}

#[test]
fn restarting_every_node_in_turn_breaks_no_transfer_and_fails_no_write() {
    let bed = mirrored_bed(|options| {
        options.nodes = 4;
        options.stripe = Some(Size(MIB));
    });
    let pattern = bed.put("file", 1, LEN);
    sync(&bed);
    let mut clients = [
        bed.connect_narrow(),
        bed.connect_narrow(),
        connect_with_tls(&bed),
        connect_with_tls(&bed),
    ];
    clients.iter_mut().for_each(|client| begin(client, pattern));
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for seed in (2..400).take_while(|_| !is_over.load(SeqCst)) {
                let written = bed.put("written", seed, 100_000);
                bed.open("written").sync_all().unwrap();
                forget(&bed.path("written"));
                assert_eq!(written.verify(0, bed.open("written")), Ok(100_000));
                std::thread::sleep(Duration::from_millis(100));
            }
        });
        // The clients are still in mid-record when the second node of their set stops.
        for role in (0..4).map(Role::Agent) {
            bed.ask_to_stop(role);
            eventually("the node's end", || bed.pid(role).is_none());
            bed.resume(role).unwrap();
            await_healthy(&bed);
        }
        is_over.store(true, SeqCst);
    });
    bed.third_party(4 * (LEN - 2 * HEAD_BYTES), 20, || {
        clients.iter_mut().for_each(|client| assert_eq!(client.finish(pattern), End::Complete));
    });
    assert!(bed.count("/late_spares") > 0);
    succeeds(&mut volume(&bed, "scrub", &[]));
    drop(clients);
    bed.finish();
}

#[test]
fn a_volume_is_not_healthy_while_one_node_alone_has_a_paused_viewers_bytes() {
    let bed = mirrored_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    sync(&bed);
    let mut client = bed.connect_narrow();
    let other = Role::Agent(1 - sender_of(&bed, || begin(&mut client, pattern)));
    bed.kill(other);
    await_state(&bed, "degraded");
    Pattern(2).write(&File::options().write(true).open(bed.path("file")).unwrap(), 0..LEN).unwrap();
    sync(&bed);
    bed.resume(other).unwrap();
    let is_exposed = || status(&bed)["warnings"].to_string().contains("lack a second copy");
    eventually("the end of the rebuild", is_exposed);
    let mut waiting = Running(volume(&bed, "wait", &[]).spawn().unwrap());
    std::thread::sleep(Duration::from_secs(5));
    assert!(is_exposed() && waiting.0.try_wait().unwrap().is_none());
    drop(client);
    assert_eq!(waiting.wait(), Some(0));
    bed.finish();
}

#[test]
fn tls_is_reset_when_a_node_dies_in_mid_record_and_the_next_connection_works() {
    let bed = mirrored_bed(|_| {});
    let pattern = bed.put("file", 1, LEN);
    let mut client = connect_with_tls(&bed);
    sync(&bed);
    let sender = sender_of(&bed, || begin(&mut client, pattern));
    bed.kill(Role::Agent(sender));
    assert_eq!(client.finish(pattern), End::Broken);
    let mut client = connect_with_tls(&bed);
    bed.third_party(LEN, 20, || {
        client.get("/vol0/file", "");
        assert_eq!(client.finish(pattern), End::Complete);
    });
    drop(client);
    bed.finish();
}

#[test]
fn the_readers_of_one_file_are_spread_over_its_copies() {
    let bed = mirrored_bed(|options| {
        options.nodes = 3;
        options.copies = 3;
    });
    let pattern = bed.put("file", 1, LEN);
    bed.let_settle("file");
    let before = sent_by_each(&bed);
    let mut clients = [(); 3].map(|()| bed.connect_narrow());
    clients.iter_mut().for_each(|client| begin(client, pattern));
    clients.into_iter().for_each(|mut client| assert_eq!(client.finish(pattern), End::Complete));
    let sent: Vec<_> =
        sent_by_each(&bed).into_iter().zip(before).map(|(after, before)| after - before).collect();
    assert!(sent.iter().all(|sent| *sent >= LEN), "{sent:?}");
    bed.finish();
}

#[test]
fn a_sick_disk_holds_up_no_reader_or_writer_and_a_bad_sector_is_repaired() {
    let bed = mirrored_bed(|options| options.read_delay = Some(Duration::ZERO));
    let disk = bed.faulty_disk().unwrap();
    let pattern = bed.put("file", 1, LEN);
    sync(&bed);
    // Of two connections, one is given to each copy.
    let download_from_each = || {
        disk.drop_cache().unwrap();
        let mut clients = [(); 2].map(|()| bed.connect_narrow());
        clients.iter_mut().for_each(|client| begin(client, pattern));
        clients
            .into_iter()
            .for_each(|mut client| assert_eq!(client.finish(pattern), End::Complete));
    };
    let sector = place_of(&bed.path("file"), 100 << 10);
    disk.set_faults(Faults { unreadable: sector..sector + 512, ..Faults::default() });
    bed.third_party(2 * LEN, 20, download_from_each);
    eventually("the repair", || bed.log(Role::Attach(0)).contains("from another copy"));

    disk.set_faults(Faults { unwritable: 0..u64::MAX, ..Faults::default() });
    let second = bed.put("second", 2, MIB);
    bed.open("second").sync_all().unwrap();
    await_state(&bed, "degraded");
    disk.set_faults(Faults::default());
    bed.signal(Role::Agent(0), Signal::HUP);
    await_healthy(&bed);

    disk.set_faults(Faults { is_stalled: true, ..Faults::default() });
    bed.put("third", 3, MIB);
    bed.open("third").sync_all().unwrap();
    bed.curl_third_party("file", pattern, LEN);
    disk.set_faults(Faults::default());
    await_healthy(&bed);
    bed.curl("second", second, MIB);
    succeeds(&mut volume(&bed, "scrub", &[]));
    bed.finish();
}
