//! What the old and the new process do, with the lab as their supervisor.

use rustix::process::Signal;
use serde_json::{Value, json};
use spiral_lab::Role;

use super::*;
use crate::nfs::rpc::Rpc;
use crate::nfs::v4::{Client4, DENIED, GRACE, READ, WRITE};

/// The program, version and procedure of NFSv3's call that does nothing.
const NULL: [u32; 3] = [100_003, 3, 0];
const WHOLE_FILE: (u64, u64) = (0, u64::MAX);

/// Returns the old process.
fn restart(bed: &Bed) -> u32 {
    let old = bed.pid(Role::Serve).unwrap();
    bed.signal(Role::Serve, Signal::TERM);
    eventually("the successor", || bed.pid(Role::Serve).is_some_and(|new| new != old));
    old
}

fn begin_plain(bed: &Bed) -> Client {
    begin(&bed.client, bed.http_addresses()[0], None, "/vol0/file")
}

fn begin_sealed(bed: &Bed) -> Client {
    begin(&bed.client, bed.https_addresses()[0], Some(&bed.certificates), "/vol0/file")
}

fn status(bed: &Bed) -> Value {
    serde_json::from_str(&succeeds(&mut bed.spiral(&["status", "--json"]))).unwrap()
}

#[test]
fn downloads_outlast_two_restarts_and_every_port_stays_open() {
    let logs = public_dir();
    let log = logs.path().join("access");
    let bed = Bed::with(|options| {
        options.s3 = true;
        options.server_config = format!("{SHORT_DRAIN}http.access_log = {log:?}");
    });
    let pattern = bed.put("file", 1, LEN);
    let ports = listeners(&bed.server);
    let exports = status(&bed)["exports"].clone();
    let addresses = [bed.http_addresses()[0], (bed.server.addr, 9000).into()];

    let (downloads, mut silent, old) = among_new_clients(&bed.client, &addresses, || {
        let plain = begin_plain(&bed);
        let first = restart(&bed);
        let silent = bed.connect();
        let sealed = begin_sealed(&bed);
        ([plain, sealed], silent, [first, restart(&bed)])
    });
    assert_eq!(listeners(&bed.server), ports);
    std::thread::sleep(PAST_THE_DRAIN);
    assert_eq!(silent.get("/vol0/", "").status, 200);
    drop(silent);

    let status = status(&bed);
    let servers = status["servers"].as_array().unwrap();
    let stopping = servers.iter().filter(|server| server["state"] == "stopping");
    assert_eq!((servers.len(), stopping.count()), (4, 2), "{status}");
    assert_eq!((&status["problems"], &status["exports"]), (&json!([]), &exports));

    fs::remove_file(&log).unwrap();
    bed.signal(Role::Serve, Signal::HUP);
    eventually("the new log", || log.exists());
    for mut download in downloads {
        assert_eq!(bed.third_party(LEN - MIB, 20, || download.finish(pattern)), End::Complete);
    }
    eventually("the old servers' end", || !old.into_iter().any(is_alive));
    let line = format!("\"GET /vol0/file HTTP/1.1\" 200 {LEN} ");
    assert_eq!(fs::read_to_string(&log).unwrap().matches(&line).count(), 2);
    bed.finish();
}

#[test]
fn a_restart_opens_moves_and_closes_ports_as_the_configuration_says() {
    let bed = Bed::with(|options| {
        options.server_config = "http.listen = ['[::]:8080', '[::]:81']".into()
    });
    let pattern = bed.put("file", 1, LEN);
    let address = |port| SocketAddr::from((bed.server.addr, port));
    let mut download = begin(&bed.client, address(81), None, "/vol0/file");
    for (old, new, open, closed) in [
        ("\"[::]:81\"", "\"[::]:82\"", 82, 81),
        ("\"[::]:82\"", "\"0.0.0.0:82\"", 82, 81),
        ("\"0.0.0.0:82\"", "\"[::]:81\"", 81, 82),
    ] {
        edit(&bed.server_config(), old, new);
        among_new_clients(&bed.client, &[address(8080)], || restart(&bed));
        begin(&bed.client, address(open), None, "/vol0/");
        eventually("the old port to close", || !bed.server.listens_on(closed));
    }

    // Clients are better refused than kept waiting for a server that cannot start.
    edit(&bed.server_config(), "[http]", "[htp]");
    bed.signal(Role::Serve, Signal::TERM);
    eventually("the ports to close", || listeners(&bed.server).is_empty());
    assert_eq!(download.finish(pattern), End::Complete);
    drop(download);
    bed.finish();
}

#[test]
fn a_retired_server_ends_at_its_limit_or_with_a_stop() {
    let bed = Bed::with(|options| {
        options.server_config = format!("{SHORT_DRAIN}handover_timeout = '300ms'")
    });
    let pattern = bed.put("file", 1, LEN);
    edit(&bed.server_config(), "300ms", "1h");
    for limit in ["handover_timeout", "drain_timeout"] {
        let mut download = begin_plain(&bed);
        let old = restart(&bed);
        if limit == "drain_timeout" {
            bed.ask_to_stop(Role::Serve);
        }
        eventually("the old server's end", || !is_alive(old));
        assert!(bed.log(Role::Serve).contains(&format!("within {limit}, and are cut short")));
        assert_eq!(download.finish(pattern), End::Broken);
    }
    bed.finish();
}

#[test]
fn nfs_passes_whole_to_the_successor_while_the_old_process_still_serves_http() {
    let bed = Bed::with(|options| options.server_config = "nfs.lease = 600".into());
    let pattern = bed.put("file", 1, LEN);
    let mut download = begin_plain(&bed);
    let mut holder = Client4::new(&bed, 1, "holder");
    let file = holder.find("/vol0/file").unwrap();
    let open = holder.open("file", READ | WRITE, 0).unwrap();
    holder.lock(&file, open, WHOLE_FILE, false).unwrap();
    let mut over_udp = Rpc::udp(&bed);
    let handle = over_udp.find("file");
    // This client takes none of its replies, which must not hold the others up.
    let mut stalled = Rpc::tcp(&bed);
    for offset in 0..LEN / MIB {
        stalled.ask_to_read(&handle, offset * MIB, 1 << 20);
    }

    let old = restart(&bed);
    assert!(is_alive(old) && holder.rpc.is_closed());
    assert_eq!(over_udp.getattr(&handle).unwrap().size, LEN);
    let mut other = Client4::new(&bed, 1, "other");
    assert_eq!(other.open("file", READ, 0), Err(GRACE));
    let mut holder = Client4::returning(&bed, 1, "holder");
    let open = holder.reclaim(&file).unwrap();
    holder.lock(&file, open, WHOLE_FILE, true).unwrap();
    holder.reclaim_complete();
    let others = other.open("file", READ | WRITE, 0).unwrap();
    assert_eq!(other.lock(&file, others, WHOLE_FILE, false), Err(DENIED));

    assert_eq!(download.finish(pattern), End::Complete);
    drop((download, stalled, holder, other));
    bed.finish();
}

#[test]
fn no_successor_starts_while_an_nfs_call_is_stuck_on_its_volume() {
    let bed = Bed::with(|options| options.server_config = SHORT_DRAIN.into());
    bed.put("file", 1, MIB);
    bed.xfs_io("file", &["fsync", "fadvise -d 0 1m"]);
    let mut rpc = Rpc::tcp(&bed);
    let file = rpc.find("file");
    let old = bed.pid(Role::Serve);
    bed.signal(Role::Attach(0), Signal::STOP);
    rpc.ask_to_read(&file, 0, 4096);
    // Calls are taken in order, so the READ is under way once this is answered.
    rpc.exchange(NULL, &[]);

    bed.signal(Role::Serve, Signal::TERM);
    eventually("the refusal", || bed.log(Role::Serve).contains("NFS still waits for a volume"));
    assert!(!bed.log(Role::Serve).contains("handed the ports over"));
    bed.signal(Role::Attach(0), Signal::CONT);
    eventually("a new server", || bed.pid(Role::Serve).is_some_and(|new| Some(new) != old));
    bed.resume(Role::Serve).unwrap();
    bed.finish();
}

#[test]
fn the_redirector_restarts_only_when_no_download_depends_on_it() {
    let bed = Bed::with(|options| options.server_config = SHORT_DRAIN.into());
    let pattern = bed.put("file", 1, 2 * LEN);
    let mut downloads = [begin_plain(&bed), begin_sealed(&bed)];
    // As in an upgrade of the package.
    succeeds(bed.server.command(SPIRAL).args(["net", "up"]));
    for download in &mut downloads {
        bed.third_party(MIB, 10, || download.check(pattern, 2 * MIB));
    }
    let old = bed.pid(Role::Redirector);
    bed.signal(Role::Redirector, Signal::USR2);
    std::thread::sleep(PAST_THE_DRAIN);
    assert_eq!(bed.pid(Role::Redirector), old);
    assert_eq!(status(&bed)["problems"], json!([]));

    for download in &mut downloads {
        download.check(pattern, 2 * LEN - 6 * MIB);
    }
    eventually("a new redirector", || {
        bed.pid(Role::Redirector).is_some_and(|new| Some(new) != old) && bed.status().is_ok()
    });
    for mut download in downloads {
        assert_eq!(download.finish(pattern), End::Complete);
    }
    bed.await_third_party("file");
    bed.finish();
}
