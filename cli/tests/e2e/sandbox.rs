//! The packaged units on hosts with systemd: they allow all that the daemons do, and a daemon that is denied more says so.

use std::fs;

use serde_json::Value;
use spiral_lab::Network;

use crate::joining::token_in;
use crate::support::*;

const SAMPLE_BYTES: u64 = 64 * MIB;
/// With this drop-in, a call that a unit's filter lacks kills the daemon, where it would otherwise fail unseen.
const STRICT: &str = "mkdir /etc/systemd/system/spiral-.service.d
printf '[Service]\\nSystemCallErrorNumber=\\n' >/etc/systemd/system/spiral-.service.d/strict.conf";

fn status(server: &Machine) -> Value {
    serde_json::from_str(&server.run("spiral status --json")).unwrap()
}

fn deny(machine: &Machine, unit: &str, settings: &str) {
    let folder = machine.path(&format!("/etc/systemd/system/{unit}.service.d"));
    fs::create_dir(&folder).unwrap();
    fs::write(folder.join("then.conf"), format!("[Service]\n{settings}\n")).unwrap();
    machine.run(&format!("systemctl daemon-reload; systemctl restart {unit}"));
}

#[test]
fn the_units_allow_the_tuned_path_and_each_denial_is_named() {
    let dir = public_dir();
    let name = format!("spiral-{}-sandbox", std::process::id());
    make_packages(dir.path());
    let (network, switch) = Network::new(&name).unwrap();
    let [server, client, node] = [("server", 1), ("client", 2), ("node", 11)]
        .map(|(name, number)| guide_host(&network, &switch, name, number));
    let node = Machine::boot(node, dir.path());
    let disk = node.plug_in(&dir.path().join("disk"));
    let server = Machine::boot(server, dir.path());
    node.run(&format!("{STRICT}; dpkg -i spiral-agent_*.deb"));
    server.run(&format!("{STRICT}; dpkg -i spiral-server_*.deb"));
    node.run(&format!("nad-agent join {} --disk /dev/sdb", token_in(&server.run("spiral init"))));
    server.run("spiral volume add --format ext4 --sample --nfs 10.0.0.2; sync /srv/vol0/sample");
    let sample = fs::read(server.path("/srv/vol0/sample")).unwrap();
    let download = |command: &str| {
        let before = [&server, &node].map(|machine| machine.host.traffic().unwrap());
        let output = client.command("sh").args(["-c", command]).output().unwrap();
        assert!(output.status.success() && output.stdout == sample, "{command}");
        assert!(server.host.traffic().unwrap().since(before[0]).total() < SAMPLE_BYTES / 10);
        assert!(node.host.traffic().unwrap().since(before[1]).sent > SAMPLE_BYTES);
    };
    let over_http = "curl -sf --noproxy '*' http://10.0.0.1:8080/vol0/sample";

    // The disk is cold, and the shaped link makes the node's packets wait, so that its threads are bound.
    node.run("sync /dev/sdb; dd if=/dev/sdb iflag=nocache count=0");
    node.host.run("tc qdisc add dev eth0 root tbf rate 1gbit burst 128kb limit 32mb").unwrap();
    download(over_http);
    download("nfs-cat nfs://10.0.0.1/vol0/sample");
    eventually("the node's report", || {
        status(&server)["nodes"][0]["mapped_bytes"].as_u64() > Some(SAMPLE_BYTES)
    });
    assert_eq!(status(&server)["tuned"], true);
    assert!(server.run("spiral status").contains("\npath         tuned\n"));
    assert!(server.run("spiral doctor").contains("has all that the tuned path needs"));
    for machine in [&server, &node] {
        let journal = machine.run("journalctl -o cat");
        assert!(!journal.contains("/SYS") && !journal.contains("is denied"), "{journal}");
    }

    // A filter may also answer as if the kernel lacked a call.
    deny(
        &server,
        "spiral-http",
        "SystemCallErrorNumber=ENOSYS\nSystemCallFilter=~cachestat\n\
         LimitMEMLOCK=0\nAmbientCapabilities=\nCapabilityBoundingSet=",
    );
    deny(
        &node,
        "spiral-agent",
        "SystemCallErrorNumber=EPERM\nSystemCallFilter=~cachestat mincore sched_setaffinity\n\
         RestrictAddressFamilies=~AF_PACKET",
    );
    eventually("the node's return", || status(&server)["nodes"][0]["denied"][0].is_string());
    server.run("cat /srv/vol0/sample >/dev/null; echo >/srv/vol0/probe; sync /srv/vol0/probe");
    download(over_http);
    let mut denials = vec![
        (&node, "the node 10.0.0.11:10809", "mapped-pages"),
        (&node, "the node 10.0.0.11:10809", "affinity"),
        (&node, "the node 10.0.0.11:10809", "packet-socket"),
        (&server, "the HTTP server", "locked-memory"),
    ];
    // An older kernel has no such call to deny.
    if spiral_sys::process::kernel_version() >= (6, 5) {
        denials.push((&node, "the node 10.0.0.11:10809", "cachestat"));
        denials.push((&server, "the HTTP server", "cachestat"));
    }
    for (machine, daemon, denial) in denials {
        let words = format!("{daemon} is denied {denial}, so it ");
        eventually(&words, || server.run("spiral status").contains(&words));
        assert!(server.run("spiral doctor").contains(&words), "{words}");
        machine.run(&format!("journalctl -o cat | grep 'this daemon is denied {denial}'"));
    }
    assert_eq!(status(&server)["tuned"], false);
    drop((server, node, disk, network));
    assert_nothing_left(&name, dir.path());
}
