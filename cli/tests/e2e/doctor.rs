//! `spiral doctor` names the cause of each fault.

use std::process::{Command, Stdio};

use spiral_lab::{Host, Role};

use crate::support::*;

fn listen(bed: &Bed) -> Running {
    let listener =
        bed.client.command(SPIRAL).args(["doctor", "--listen"]).stdout(Stdio::null()).spawn();
    let listener = Running(listener.unwrap());
    await_port(&bed.client, 10810);
    listener
}

/// Asserts that a finding at `level` holds `words`, and that no other is a failure.
#[track_caller]
pub fn finds(doctor: &mut Command, level: &str, words: &str) {
    let output = doctor.output().unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    let mut lines =
        report.lines().skip_while(|line| !(line.starts_with(level) && line.contains(words)));
    assert!(lines.next().is_some(), "no {level} with {words:?} in\n{report}");
    assert!(level == "ok" || lines.next().unwrap().starts_with("     "), "no remedy in\n{report}");
    let fails = level == "FAIL";
    let failures = report.lines().filter(|line| line.starts_with("FAIL")).count();
    assert_eq!((failures, output.status.code()), (fails.into(), Some(fails.into())), "{report}");
}

/// Gives the node a link of its own to `host`, which is 10.88.0.1 on it, and routes `destination` over it.
fn add_side_link(bed: &Bed, host: &Host, destination: &str) {
    host.run(&format!("ip link add side up type veth peer name eth1 netns {}", bed.nodes[0].netns))
        .unwrap();
    host.run("ip address add 10.88.0.1/24 dev side").unwrap();
    let route = format!("ip route add {destination} via 10.88.0.1");
    run_all(
        &bed.nodes[0],
        &["ip address add 10.88.0.11/24 dev eth1", "ip link set eth1 up", &route],
    );
}

#[test]
fn direct_return_is_proved_until_an_anti_spoofing_rule_stops_it() {
    let bed = Bed::new();
    let doctor = |client| bed.spiral(&["doctor", "--client", client]);
    finds(&mut bed.spiral(&["doctor"]), "warn", "not checked");
    finds(&mut doctor("10.77.0.2"), "FAIL", "no listener answers");
    let listener = listen(&bed);
    finds(
        &mut doctor("10.77.0.2"),
        "ok",
        "arrive with the server's address, 10.77.0.1, at up to 1500 bytes",
    );
    finds(&mut doctor("fd77::2"), "ok", "arrive with the server's address, fd77::1");
    bed.forbid_spoofing(true).unwrap();
    finds(&mut doctor("10.77.0.2"), "FAIL", "an anti-spoofing rule drops them");
    add_router(&bed);
    finds(&mut doctor("10.99.0.2"), "FAIL", "an anti-spoofing rule drops them");
    assert_eq!(listener.stop(), Some(0));
    bed.finish();
}

#[test]
fn a_reverse_path_filter_on_a_router() {
    let bed = Bed::new();
    let router = add_router(&bed);
    let listener = listen(&bed);
    add_side_link(&bed, &router, "10.99.0.2");
    for (mode, level, words) in [
        ("1", "FAIL", "reverse-path filter on the router 10.88.0.1"),
        ("2", "ok", "arrive with the server's"),
    ] {
        router.sysctl("ipv4/conf/all/rp_filter", mode).unwrap();
        finds(&mut bed.spiral(&["doctor", "--client", "10.99.0.2"]), level, words);
    }
    drop(listener);
    bed.finish();
}

#[test]
fn a_reverse_path_filter_on_the_client() {
    let bed = Bed::new();
    let listener = listen(&bed);
    add_side_link(&bed, &bed.client, "10.77.0.2");
    for (mode, level, words) in
        [("1", "FAIL", "the client's reverse-path filter"), ("2", "ok", "arrive with the server's")]
    {
        bed.client.sysctl("ipv4/conf/all/rp_filter", mode).unwrap();
        finds(&mut bed.spiral(&["doctor", "--client", "10.77.0.2"]), level, words);
    }
    drop(listener);
    bed.finish();
}

#[test]
fn a_small_mtu_and_missing_offloads() {
    let bed = Bed::new();
    let listener = listen(&bed);
    bed.switch.run(&format!("ip link set {} mtu 1400", bed.client.switch_port)).unwrap();
    finds(
        &mut bed.spiral(&["doctor", "--client", "10.77.0.2"]),
        "FAIL",
        "lost at 1500 bytes and arrive at 1400",
    );
    set_mtu(&bed, &bed.nodes[0], 1300);
    bed.nodes[0].run("ethtool -K eth0 tso off").unwrap();
    finds(&mut bed.spiral(&["doctor"]), "warn", "has a small MTU: 1300, where the server has 1500");
    finds(&mut bed.spiral(&["doctor"]), "warn", "does not cut segments");
    drop(listener);
    bed.finish();
}

#[test]
fn wrong_credentials_a_missing_capability_and_a_broken_set_up() {
    let bed = Bed::new();
    let other = bed.dir.path().join("other");
    succeeds(Command::new(SPIRAL).args(["keygen", "10.77.0.11", "--dir"]).arg(&other));
    finds(
        bed.spiral(&["doctor"]).arg("--credentials").arg(other.join("server")),
        "FAIL",
        "credentials that do not match",
    );
    finds(bed.spiral(&["doctor"]).arg("--credentials").arg(&other), "FAIL", "cannot load");

    bed.server.run("ip rule delete priority 8").unwrap();
    finds(&mut bed.spiral(&["doctor"]), "FAIL", "lacks the IPv4 rule");
    succeeds(bed.server.command(SPIRAL).args(["net", "up"]));

    bed.stop(Role::Agent(0));
    finds(&mut bed.spiral(&["doctor"]), "FAIL", "10.77.0.11:10809: ");
    let mut agent = bed.nodes[0].command("setpriv");
    agent
        .args(["--bounding-set=-net_raw", SPIRAL, "agent", "--config"])
        .arg(bed.image(0).with_extension("toml"));
    let agent = Running(agent.spawn().unwrap());
    await_port(&bed.nodes[0], 10809);
    finds(&mut bed.spiral(&["doctor"]), "FAIL", "the agent at 10.77.0.11:10809 lacks CAP_NET_RAW");
    bed.stop(Role::Attach(0));
    drop(agent);
    bed.finish();
}

#[test]
fn volumes_are_found_from_their_attaches_and_a_client_is_never_passed_unprobed() {
    let bed = Bed::new();
    let config = std::fs::read_to_string(bed.server_config()).unwrap();
    let is_kept = |line: &&str| line.starts_with("run_dir") || line.starts_with("credentials");
    std::fs::write(
        bed.server_config(),
        config.lines().filter(is_kept).collect::<Vec<_>>().join("\n"),
    )
    .unwrap();
    finds(&mut bed.spiral(&["doctor"]), "ok", "vol0 is ext4");
    finds(&mut bed.spiral(&["doctor", "--client", "10.77.0.2"]), "FAIL", "no listener answers");
    bed.stop(Role::Serve);
    bed.stop(Role::Attach(0));
    finds(&mut bed.spiral(&["doctor", "--client", "10.77.0.2"]), "FAIL", "no node is known");

    let on_node = |flags: &[&str]| {
        let mut doctor = bed.nodes[0].command(SPIRAL);
        doctor.arg("doctor").args(flags).arg("--config").arg(bed.image(0).with_extension("toml"));
        doctor
    };
    finds(&mut on_node(&[]), "ok", "it answers on port 10809");
    finds(&mut on_node(&["--client", "10.77.0.2"]), "FAIL", "not checked");
    let mut status = bed.nodes[0].command(SPIRAL);
    status.args(["status", "--config"]).arg(bed.image(0).with_extension("toml"));
    fails_with(&mut status, "this host is a disk node");
    bed.stop(Role::Agent(0));
    finds(&mut on_node(&[]), "FAIL", "none answers");
    bed.finish();
}
