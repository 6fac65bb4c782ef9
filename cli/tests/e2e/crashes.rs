//! Daemons that die or freeze, and links that are cut. `guards` has the redirector's plain death.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use rustix::process::Signal;
use spiral_config::Size;
use spiral_lab::Role;
use spiral_sys::mapping::Mapping;

use crate::attach::assert_clean_ext4;
use crate::support::*;

const LEN: u64 = 3 * MIB;

fn restart(bed: &Bed, role: Role) {
    bed.kill(role);
    bed.resume(role).unwrap();
}

fn read_from_node(file: &File, pattern: Pattern, len: u64) {
    rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let mut bytes = pattern.bytes(0..len);
    file.read_exact_at(&mut bytes, 0).unwrap();
    assert_eq!(pattern.verify(0, &bytes[..]), Ok(len));
}

#[test]
fn pins_lost_with_an_agent_are_not_taken_again() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let mut client = bed.stall("file");
    restart(&bed, Role::Agent(0));
    let file = bed.open("file");
    Pattern(2).write(&file, 0..LEN).and_then(|()| file.sync_all()).unwrap();
    bed.await_third_party("file");
    assert_eq!((client.finish(pattern), bed.count("/resets/node-down")), (End::Broken, 1));
    bed.curl_third_party("file", Pattern(2), LEN);
    drop(file);
    bed.finish();
}

#[test]
fn attach_replays_what_a_node_acknowledged_and_lost() {
    // No journal commit comes by itself to flush the disk.
    let bed = Bed::with(|options| {
        (options.disk_size, options.volume_config) =
            (Size(256 * MIB), "options = \"commit=600,noinit_itable\"".into())
    });
    let synced = bed.put("synced", 1, LEN);
    bed.put("unflushed", 2, LEN);
    let durable = fs::read(bed.image(0)).unwrap();
    let file = bed.open("unflushed");
    for seed in [3, 4] {
        Pattern(seed).write(&file, 0..LEN).unwrap();
        spiral_sys::file::write_back(&file, 0, LEN).unwrap();
    }
    bed.curl_third_party("unflushed", Pattern(4), LEN);

    // While attach is stopped, a page that the kernel has reclaimed could not be read again.
    let cached = Mapping::new(&file, 0, LEN.try_into().unwrap()).unwrap();
    cached.lock().unwrap();

    // A power cut: the disk goes back to its last flush.
    bed.kill(Role::Agent(0));
    assert!(fs::read(bed.image(0)).unwrap() != durable);
    fs::write(bed.image(0), durable).unwrap();
    // The redirector gets to the node before attach does. Its pins must not overtake the replay.
    bed.signal(Role::Attach(0), Signal::STOP);
    bed.resume(Role::Agent(0)).unwrap();
    eventually("the tunnel", || bed.status().unwrap()["nodes"][0]["connected"] == true);
    bed.ordinary(LEN, || bed.curl("unflushed", Pattern(4), LEN));
    assert_eq!(bed.count("/ordinary/node-not-ready/bytes"), LEN);
    bed.signal(Role::Attach(0), Signal::CONT);
    drop(cached);

    bed.await_third_party("synced");
    bed.curl_third_party("unflushed", Pattern(4), LEN);
    bed.curl_third_party("synced", synced, LEN);
    read_from_node(&file, Pattern(4), LEN);
    drop(file);
    bed.stop(Role::Attach(0));
    assert_clean_ext4(&bed);
    bed.finish();
}

#[test]
fn a_writer_rides_out_repeated_restarts_of_its_nodes() {
    let bed = Bed::with(|options| (options.nodes, options.stripe) = (2, Some(Size(MIB))));
    let file = bed.open("file");
    std::thread::scope(|scope| {
        let writer =
            scope.spawn(|| Pattern(1).write(&file, 0..512 * MIB).and_then(|()| file.sync_all()));
        for node in [0, 1, 0, 1] {
            let before = bed.nodes[node].traffic().unwrap();
            eventually("write-back", || {
                rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
                writer.is_finished()
                    || bed.nodes[node].traffic().unwrap().since(before).received > 16 * MIB
            });
            restart(&bed, Role::Agent(node));
        }
        writer.join().unwrap().unwrap();
    });
    assert!(bed.log(Role::Attach(0)).contains("reconnected"));
    bed.await_third_party("file");
    bed.curl_third_party("file", Pattern(1), 512 * MIB);
    drop(file);
    bed.finish();
}

#[test]
fn a_killed_server_leaves_no_pin_and_no_hang() {
    let bed = Bed::new();
    let short = bed.put("short", 1, LEN);
    let long = bed.put("long", 2, 96 * MIB);
    let mut written = bed.stall("short");
    let mut under_way = bed.connect_narrow();
    under_way.get("/vol0/long", "");
    under_way.check(long, MIB);
    bed.kill(Role::Serve);
    // The kernel still sends what the server wrote.
    assert_eq!(bed.third_party(2 * MIB, 10, || written.finish(short)), End::Complete);
    assert_eq!(under_way.finish(long), End::Broken);
    bed.resume(Role::Serve).unwrap();
    bed.curl_third_party("long", long, 96 * MIB);
    bed.finish();
}

#[test]
fn a_new_redirector_resets_the_flows_that_nobody_else_can() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let capture = Capture::start(&bed.client);
    let mut client = bed.stall("file");
    bed.kill(Role::Serve);
    restart(&bed, Role::Redirector);
    assert_eq!(client.finish(pattern), End::Broken);
    assert!(bed.count("/drops/no-flow") > 0);
    crate::guards::assert_no_placeholder(&capture);
    eventually("the end of the server's socket", || {
        bed.server.run("ss -Htn fwmark = 0x5350").unwrap().is_empty()
    });

    bed.resume(Role::Serve).unwrap();
    bed.curl_third_party("file", pattern, LEN);
    bed.finish();
}

#[test]
fn a_long_lived_connection_regains_third_party_transfer_after_a_restart() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 64 * MIB);
    let mut client = bed.connect();
    for _ in 0..2 {
        // The base is learnt from the first bytes, which go the ordinary way.
        bed.third_party(56 * MIB, 8, || {
            client.get("/vol0/file", "");
            assert_eq!(client.finish(pattern), End::Complete);
        });
        eventually("the release of the pins", || bed.count("/pins") == 0);
        restart(&bed, Role::Redirector);
    }
    drop(client);
    bed.finish();
}

#[test]
fn a_frozen_redirector_is_given_up_and_taken_back() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let mut client = bed.stall("file");
    bed.signal(Role::Redirector, Signal::STOP);
    bed.ordinary(LEN, || bed.curl("file", pattern, LEN));
    assert_eq!(client.finish(pattern), End::Broken);
    bed.signal(Role::Redirector, Signal::CONT);
    bed.await_third_party("file");
    bed.finish();
}

#[test]
fn a_frozen_or_cut_off_node_resets_its_flows_and_comes_back() {
    let bed = Bed::new();
    let port = &bed.nodes[0].switch_port;
    let freeze =
        |frozen| bed.signal(Role::Agent(0), if frozen { Signal::STOP } else { Signal::CONT });
    let cut = |cut| {
        drop(
            bed.switch
                .run(&format!("ip link set {port} {}", if cut { "nomaster" } else { "master br0" }))
                .unwrap(),
        )
    };
    for (seed, fault) in [(1, &freeze as &dyn Fn(bool)), (2, &cut)] {
        let pattern = bed.put("file", seed, LEN);
        let written = bed.open("written");
        let mut client = bed.stall("file");
        fault(true);
        std::thread::scope(|scope| {
            let writer =
                scope.spawn(|| pattern.write(&written, 0..LEN).and_then(|()| written.sync_all()));
            assert_eq!(client.finish(pattern), End::Broken);
            // The server still has the file in its memory.
            bed.ordinary(LEN, || bed.curl("file", pattern, LEN));
            if seed == 2 {
                eventually("both ends to give up", || {
                    bed.log(Role::Attach(0)).contains("connection lost")
                });
            }
            fault(false);
            writer.join().unwrap().unwrap();
        });
        bed.await_third_party("file");
        read_from_node(&written, pattern, LEN);
    }
    assert_eq!(bed.count("/resets/node-down"), 2);
    bed.finish();
}

#[test]
fn a_node_frees_the_pins_of_a_server_that_fell_silent() {
    let bed = Bed::new();
    bed.put("file", 1, LEN);
    let client = bed.stall("file");
    bed.await_count("/nodes/0/pins", 1);
    bed.signal(Role::Redirector, Signal::STOP);
    eventually("the node to give up", || bed.log(Role::Agent(0)).contains("the peer was silent"));
    restart(&bed, Role::Redirector);
    bed.await_third_party("file");
    bed.await_count("/nodes/0/sent_bytes", 1);
    drop(client);
    bed.finish();
}

#[test]
fn a_killed_attach_loses_nothing_that_was_synced() {
    let bed = Bed::new();
    let pattern = bed.put("synced", 1, LEN);
    Pattern(2).write(&bed.open("unsynced"), 0..32 * MIB).unwrap();
    let mut client = bed.stall("synced");
    bed.kill(Role::Attach(0));
    assert_eq!(bed.third_party(2 * MIB, 10, || client.finish(pattern)), End::Complete);
    // The dead attach's record no longer counts. The file is still in the server's memory.
    bed.ordinary(LEN, || bed.curl("synced", pattern, LEN));
    assert_eq!(bed.count("/ordinary/not-attached/bytes"), LEN);

    bed.resume(Role::Attach(0)).unwrap();
    bed.curl_third_party("synced", pattern, LEN);
    drop(client);
    bed.stop(Role::Attach(0));
    assert_clean_ext4(&bed);
    bed.finish();
}

#[test]
fn io_fails_when_a_node_stays_away_and_never_resumes_after_another_writer() {
    let bed = Bed::with(|options| options.volume_config = "node_timeout = \"2s\"".into());
    let file = bed.open("file");
    bed.kill(Role::Agent(0));
    assert!(file.write_all_at(b"lost", 0).and_then(|()| file.sync_all()).is_err());
    drop(file);
    eventually("attach to say why", || bed.log(Role::Attach(0)).contains("no answer within 2s"));
    bed.resume(Role::Agent(0)).unwrap();
    eventually("a new attach", || spiral_volume::mounted_device(&bed.volumes[0]).is_some());

    bed.signal(Role::Attach(0), Signal::STOP);
    restart(&bed, Role::Agent(0));
    let url = format!(
        "nbds://{}/disk0?tls-certificates={}",
        bed.nodes[0].addr,
        bed.server_credentials().display()
    );
    let sector = bed.dir.path().join("sector");
    fs::write(&sector, [1; 512]).unwrap();
    let copy =
        |mut command: Command| command.arg(&sector).arg(&url).output().unwrap().status.success();
    assert!(!copy(bed.server.command("nbdcopy")), "the attach lost its place at once");
    eventually("the end of the grace period", || copy(bed.server.command("nbdcopy")));
    bed.signal(Role::Attach(0), Signal::CONT);
    eventually("attach to say why", || {
        bed.log(Role::Attach(0)).contains("another writer in the meantime")
    });
    bed.finish();
}
