//! Daemons drain on SIGTERM and reload on SIGHUP, and the network set-up keeps to itself.

use std::fs;
use std::net::TcpStream;

use rustix::process::Signal;
use spiral_lab::Role;

use crate::support::*;

const LEN: u64 = 48 * MIB;

/// A download that has begun, and a daemon that has been told to stop and waits for it.
fn stop_in_mid_download(bed: &Bed, role: Role) -> (Client, Pattern) {
    let pattern = bed.put("file", 1, LEN);
    let mut client = bed.connect_narrow();
    client.get("/vol0/file", "");
    bed.third_party(3 * MIB, 20, || client.check(pattern, 4 * MIB));
    let said = || bed.log(role).matches("stopping once").count();
    let before = said();
    bed.ask_to_stop(role);
    eventually("the drain", || said() > before);
    (client, pattern)
}

#[test]
fn each_daemon_lets_a_download_finish_before_it_stops() {
    let bed = Bed::new();
    for role in [Role::Serve, Role::Redirector, Role::Agent(0)] {
        let mut idle = bed.connect();
        let (mut client, pattern) = stop_in_mid_download(&bed, role);
        if role == Role::Serve {
            idle.assert_closed();
            eventually("the port to close", || {
                bed.client.enter(|| TcpStream::connect(bed.http_addresses()[0])).unwrap().is_err()
            });
        }
        assert!(bed.pid(role).is_some());
        assert_eq!(client.finish(pattern), End::Complete, "{role:?}");
        eventually("the daemon's end", || bed.pid(role).is_none());
        assert!(!bed.log(role).contains("cut short"), "{role:?}");
        bed.resume(role).unwrap();
        bed.await_third_party("file");
    }
    bed.finish();
}

#[test]
fn a_drain_ends_at_its_limit() {
    let bed = Bed::with(|options| options.server_config = "drain_timeout = '300ms'".into());
    for role in [Role::Serve, Role::Redirector] {
        let (mut client, pattern) = stop_in_mid_download(&bed, role);
        eventually("the daemon's end", || bed.pid(role).is_none());
        assert!(bed.log(role).contains("cut short"));
        assert_eq!(client.finish(pattern), End::Broken);
        bed.resume(role).unwrap();
    }
    bed.finish();
}

#[test]
fn sighup_reloads_exports_and_a_mistake_leaves_the_old_ones() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let pid = bed.pid(Role::Serve);
    let extra = bed.path("extra");
    fs::create_dir(&extra).unwrap();
    fs::write(extra.join("note"), "hello").unwrap();
    let original = fs::read_to_string(bed.server_config()).unwrap();
    let reload = |addition: &str, words: &str| {
        let said = || bed.log(Role::Serve).matches(words).count();
        let before = said();
        fs::write(bed.server_config(), format!("{original}{addition}")).unwrap();
        bed.signal(Role::Serve, Signal::HUP);
        eventually(words, || said() > before);
    };
    let mut running = bed.connect_narrow();
    let mut kept = bed.connect();
    let mut is_served = || {
        let status = kept.get("/extra/note", "").status;
        let _ = kept.body();
        let over_nfs =
            bed.client.run("nfs-cat nfs://10.77.0.1/extra/note").is_ok_and(|text| text == "hello");
        assert_eq!(status == 200, over_nfs);
        over_nfs
    };
    running.get("/vol0/file", "");
    assert!(!is_served());

    let export = format!(
        "[[export]]\npath = '/extra'\ndir = {extra:?}\nhttp = true\nnfs = [{{ clients = ['10.77.0.2'] }}]\n"
    );
    reload(&export, "reloaded the exports");
    assert!(is_served());
    for mistake in ["[[export]\n", "[[export]]\npath = '/gone'\ndir = '/no/such/dir'\n"] {
        reload(mistake, "the old exports stay in use");
        assert!(is_served());
    }
    reload("", "reloaded the exports");
    assert!(!is_served());

    assert_eq!(bed.third_party(LEN - MIB, 20, || running.finish(pattern)), End::Complete);
    assert_eq!(bed.pid(Role::Serve), pid);
    drop((running, kept));
    bed.finish();
}

#[test]
fn the_set_up_leaves_the_rules_and_routes_of_others_alone() {
    let bed = Bed::new();
    let host = bed.add_host("other", 50).unwrap();
    run_all(
        &host,
        &[
            "ip rule add priority 8 fwmark 7 table 7",
            "ip -6 rule add priority 8 from fd00::/8 table 7",
            "ip rule add priority 9 fwmark 0x5350 table 7",
            "ip route add default via 10.77.0.254",
            "ip route add blackhole default metric 2 table 7",
            "ip route add 10.55.0.0/16 dev eth0 table 21328",
            "nft add table inet filter",
            "nft add table ip spiral",
        ],
    );
    let state = || {
        [
            "ip -4 rule",
            "ip -6 rule",
            "ip route show table all",
            "ip -brief link",
            "nft list ruleset",
        ]
        .map(|line| host.run(line).unwrap())
    };
    let before = state();
    for action in ["down", "up", "up", "down"] {
        succeeds(host.command(SPIRAL).args(["net", action]));
        assert_eq!(state() == before, action == "down", "after {action}: {:?}", state());
    }
    bed.finish();
}
