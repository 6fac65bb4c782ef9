//! Debian's nginx and Apache.

use std::fs;

use rustix::process::{Pid, Signal, kill_process};
use spiral_lab::{PRELOAD_PORT, Role};

use super::{address, start_nginx, with_shim};
use crate::support::*;

const LEN: u64 = 128 * MIB + 5;

/// Both servers' workers are forked, and run as `nobody`.
fn serves_through_the_shim(start: impl Fn(&Bed) -> Running) {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let small = bed.put("small", 2, 3000);
    bed.let_settle("file");
    let server = start(&bed);
    await_port(&bed.server, PRELOAD_PORT);
    let whole =
        || bed.curl_from(&bed.client, &format!("http://{}/file", address(&bed)), pattern, LEN);
    bed.third_party(LEN, 150, whole);

    let mut client = Client::connect(&bed.client, address(&bed), |_| {});
    let ranges = [(1, 40 * MIB), (LEN - 24 * MIB, 24 * MIB), (77_777_777, 300_001), (5, 10)];
    // After a pause, the end of a range counts as a call of its own, which may be below the threshold.
    bed.third_party(64 * MIB, 150, || {
        for (start, len) in ranges {
            assert_eq!(
                client
                    .get("/file", &format!("Range: bytes={start}-{}\r\n", start + len - 1))
                    .status,
                206
            );
            assert_eq!(pattern.verify(start, &mut client), Ok(len));
            client.get("/small", "");
            assert_eq!(client.finish(small), End::Complete);
        }
    });

    // The redirector stops in the middle of one download, and is away for the next.
    let mut slow = bed.connect_narrow_to(address(&bed));
    slow.get("/file", "");
    bed.third_party(3 * MIB, 20, || slow.check(pattern, 4 * MIB));
    bed.ask_to_stop(Role::Redirector);
    assert_eq!(slow.finish(pattern), End::Complete);
    eventually("the redirector's end", || bed.pid(Role::Redirector).is_none());
    assert!(!bed.log(Role::Redirector).contains("cut short"));
    bed.ordinary(LEN, || {
        client.get("/file", "");
        assert_eq!(client.finish(pattern), End::Complete);
    });

    bed.resume(Role::Redirector).unwrap();
    eventually("third-party transfer", || {
        whole();
        bed.count("/third_party_bytes") >= LEN
    });

    // A crash breaks the download that is under way, and no other.
    let capture = Capture::start(&bed.client);
    let mut slow = bed.connect_narrow_to(address(&bed));
    slow.get("/file", "");
    bed.third_party(3 * MIB, 20, || slow.check(pattern, 4 * MIB));
    bed.kill(Role::Redirector);
    assert_eq!(slow.finish(pattern), End::Broken);
    crate::guards::assert_no_placeholder(&capture);
    bed.ordinary(LEN, whole);
    drop(client);
    assert_eq!(server.stop(), Some(0));
    bed.finish();
}

#[test]
fn nginx() {
    serves_through_the_shim(start_nginx);
}

#[test]
fn nginx_keeps_the_shim_across_an_upgrade_in_place_with_the_manuals_lines() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let manual = include_str!("../../../../docs/other-servers.md");
    let directives = manual.split("```").find_map(|block| block.strip_prefix("nginx")).unwrap();
    assert!(super::nginx(&bed, directives).status().unwrap().success());
    let master = || {
        let text = fs::read_to_string(bed.dir.path().join("nginx.pid")).ok()?;
        Pid::from_raw(text.trim().parse().ok()?)
    };
    let end = |pid: Pid| {
        kill_process(pid, Signal::QUIT).unwrap();
        let program = format!("/proc/{}/exe", pid.as_raw_nonzero());
        eventually("the master's end", || fs::read_link(&program).is_err());
    };
    let download = || {
        bed.curl_from(&bed.client, &format!("http://{}/file", address(&bed)), pattern, LEN);
    };
    // A master overlooks a signal that comes before it has started its workers.
    download();
    let old = master().unwrap();
    kill_process(old, Signal::USR2).unwrap();
    eventually("the new master", || master().is_some_and(|new| new != old));
    end(old);
    bed.third_party(LEN, 150, download);
    end(master().unwrap());
    bed.finish();
}

#[test]
fn apache() {
    serves_through_the_shim(|bed| {
        let dir = bed.dir.path();
        let root = &bed.volumes[0];
        let modules = built("stock/usr/lib/apache2/modules");
        let load = ["mpm_event", "authz_core"].map(|name| {
            format!("LoadModule {name}_module {:?}\n", modules.join(format!("mod_{name}.so")))
        });
        let config = format!(
            "{}ServerName lab\nListen {PRELOAD_PORT}\nUser nobody\nGroup nogroup\nPidFile apache.pid\nDefaultRuntimeDir .
             ErrorLog apache.log\nDocumentRoot {root:?}\nEnableSendfile On\nKeepAliveTimeout 60\n",
            load.concat()
        );
        fs::write(dir.join("apache.conf"), config).unwrap();
        let mut apache = with_shim(bed, built("stock/usr/sbin/apache2"));
        apache.env(
            "LD_LIBRARY_PATH",
            built(&format!("stock/usr/lib/{}-linux-gnu", std::env::consts::ARCH)),
        );
        Running(apache.args(["-DFOREGROUND", "-f", "apache.conf", "-d"]).arg(dir).spawn().unwrap())
    });
}
