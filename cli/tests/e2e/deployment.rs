//! The very commands of `docs/setup.md`, on fresh hosts with a real systemd.

use std::fs;
use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use spiral_lab::{Host, Network};

use crate::joining::token_in;
use crate::support::*;

const GUIDE: &str = include_str!("../../../docs/setup.md");
const SAMPLE_BYTES: u64 = 64 * MIB;

fn commands_under(heading: &str) -> usize {
    blocks(GUIDE, heading).map(|(_, block)| block.lines().count()).sum()
}

fn on_client(client: &Host, dir: &std::path::Path, script: &str) -> String {
    succeeds(client.command("bash").args(["-ec", script]).current_dir(dir).env("no_proxy", "*"))
}

fn refuse_bad_tokens(server: &Machine, node: &Machine, used: &str) {
    let expired = server.run("spiral node invite --expires 1ms");
    let mut forged = token_in(&server.run("spiral node invite")).to_owned();
    // These characters hold some of the secret.
    forged.replace_range(55..63, "AAAAAAAA");
    for (token, words) in [
        (used, "has been used"),
        (token_in(&expired), "has expired"),
        (&forged, "has not given this token out"),
    ] {
        fails_with(&mut node.shell(&format!("nad-agent join {token} --disk /dev/sdb")), words);
    }
}

#[track_caller]
fn third_party<T>(server: &Machine, node: &Machine, work: impl FnOnce() -> T) -> T {
    let traffic = || [server, node].map(|machine| machine.host.traffic().unwrap());
    let before = traffic();
    let result = work();
    let after = traffic();
    let carried = after[0].since(before[0]).total();
    let sent = after[1].since(before[1]).sent;
    assert!(
        carried * 50 < SAMPLE_BYTES && sent >= SAMPLE_BYTES,
        "the server carried {carried}, and the node sent {sent}"
    );
    result
}

#[test]
fn the_guide_ends_in_third_party_downloads() {
    let dir = public_dir();
    let name = format!("spiral-{}-guide", std::process::id());
    make_packages(dir.path());
    let (network, switch) = Network::new(&name).unwrap();
    let [server, client, node, second] =
        [("server", 1), ("client", 2), ("node", 11), ("second", 12)]
            .map(|(name, number)| guide_host(&network, &switch, name, number));
    // The server is the last, and so the first to go.
    let [node, second] = [node, second].map(|host| Machine::boot(host, dir.path()));
    let disks =
        [node.plug_in(&dir.path().join("disk0")), second.plug_in(&dir.path().join("disk1"))];
    let server = Machine::boot(server, dir.path());
    let on_client = |script: &str| on_client(&client, dir.path(), script);

    assert_eq!([commands_under("A first download"), commands_under("Add a node")], [6, 3]);
    let mut said = String::new();
    for (place, block) in
        ["A first download", "See who"].into_iter().flat_map(|heading| blocks(GUIDE, heading))
    {
        said += &match place {
            "the server" => server.run(block),
            "the node" if block.contains("TOKEN") => {
                node.run(&block.replace("TOKEN", token_in(&said)))
            }
            "the node" => node.run(block),
            "a client" => {
                assert!(said.ends_with(block), "{said}");
                third_party(&server, &node, || on_client(block))
            }
            other => panic!("there is no host {other:?}"),
        };
    }
    let sample = fs::read(server.path("/srv/vol0/sample")).unwrap();
    assert!(fs::read(dir.path().join("sample")).unwrap() == sample);
    for line in [
        "health       healthy",
        "export       /srv/vol0 at http://10.0.0.1:8080/vol0/",
        "bypassed     100.0%",
    ] {
        assert!(GUIDE.contains(line) && said.contains(line), "{said}");
    }
    check_installation(&server, &node);
    check_reloads(&server, &node);
    check_as_the_units_users(&server, &node);

    let pids = || server.run("systemctl show -p MainPID spiral-{http,redirector,attach@srv-vol0}");
    let before = pids();
    let [(_, install), (_, add), (_, join)] = blocks(GUIDE, "Add a node").collect::<Vec<_>>()[..]
    else {
        panic!()
    };
    second.run(install);
    refuse_bad_tokens(&server, &second, token_in(&said));
    let mut adding = Running(server.shell(add).stdout(Stdio::piped()).spawn().unwrap());
    let mut lines = BufReader::new(adding.0.stdout.take().unwrap()).lines().map(Result::unwrap);
    let invitation = lines.find(|line| line.contains("nad-agent join")).unwrap();
    second.run(&join.replace("TOKEN", token_in(&invitation)));
    let lines: Vec<_> = lines.collect();
    assert_eq!(adding.wait(), Some(0), "{lines:#?}");
    third_party(&server, &second, || on_client(lines.last().unwrap()));
    third_party(&server, &second, || {
        on_client("nfs-cp nfs://10.0.0.1/vol1/sample over-nfs; cmp sample over-nfs")
    });
    server.run("curl -f http://localhost:9753/health");
    assert_eq!(pids(), before);

    // An upgrade keeps the configuration and the volumes.
    server.run("dpkg -i spiral-server_*.deb");
    assert_ne!(pids(), before);
    let mut download = Client::connect(&client, "10.0.0.1:8080".parse().unwrap(), |_| {});
    third_party(&server, &node, || {
        download.get("/vol0/sample", "");
        server.run("systemctl poweroff");
        eventually("the drain", || !server.host.listens_on(8080));
        assert!(download.body() == sample);
    });
    drop((download, server));

    node.run("apt-get purge -y spiral-agent; pidof nad-agent && exit 1; test ! -e /etc/spiral/spiral.toml -a -d /etc/spiral/credentials");
    let disk = succeeds(Command::new("dumpe2fs").args(["-h", &disks[0].0]));
    assert!(disk.contains(" clean\n") && !disk.contains("needs_recovery"), "{disk}");
    drop((node, second, disks, network));
    assert_nothing_left(&name, dir.path());
}

#[test]
fn the_guide_works_without_the_packages() {
    let dir = public_dir();
    let name = format!("spiral-{}-bare", std::process::id());
    fs::create_dir(dir.path().join("debs")).unwrap();
    let (network, switch) = Network::new(&name).unwrap();
    let [server, client, node] = [("server", 1), ("client", 2), ("node", 11)]
        .map(|(name, number)| guide_host(&network, &switch, name, number));
    let node = Machine::boot(node, dir.path());
    let disk = node.plug_in(&dir.path().join("disk"));
    let server = Machine::boot(server, dir.path());
    let mut said = String::new();
    for (place, block) in blocks(GUIDE, "Without systemd") {
        let (machine, port) =
            if place == "the server" { (&server, 10_811) } else { (&node, 10_809) };
        if !machine.path("/usr/bin/spiral").exists() {
            fs::copy(SPIRAL, machine.path("/usr/bin/spiral")).unwrap();
        }
        let block =
            if said.is_empty() { block.into() } else { block.replace("TOKEN", token_in(&said)) };
        said += &machine.run(&block.replace(" &\n", " >log 2>&1 & echo $! >pid\n"));
        await_port(&machine.host, port);
    }
    third_party(&server, &node, || on_client(&client, dir.path(), said.lines().last().unwrap()));
    for machine in [&server, &node] {
        machine.run("kill $(cat pid); while pidof spiral; do sleep 0.1; done");
    }
    drop((server, node, disk, network));
    assert_nothing_left(&name, dir.path());
}

#[test]
fn the_packages_raise_the_kernels_settings_and_lower_none() {
    const HIGH: &str = "536870912";
    let dir = public_dir();
    let name = format!("spiral-{}-sysctl", std::process::id());
    make_packages(dir.path());
    let (network, switch) = Network::new(&name).unwrap();
    let host = Machine::boot(guide_host(&network, &switch, "host", 1), dir.path());
    // Plain files stand in for the settings, which belong to the whole machine.
    host.run(
        "mount -t tmpfs settings /proc/sys/net/core; cd /etc/systemd/system; mkdir systemd-sysctl.service.d
         printf '[Unit]\\nConditionPathIsReadWrite=' >systemd-sysctl.service.d/anyway.conf",
    );
    let after = |[rmem, wmem]: [&str; 2], script: &str| {
        let set = format!("echo {rmem} >rmem_max; echo {wmem} >wmem_max");
        host.run(&format!("(cd /proc/sys/net/core; {set}); {script}"));
        host.run("echo $(cat /proc/sys/net/core/[rw]mem_max)").trim().to_owned()
    };
    let boot = "systemctl restart systemd-sysctl; while systemctl list-jobs | grep sysctl; do sleep 0.1; done";

    assert_eq!(after(["1", "1"], "dpkg -i spiral-agent_*.deb"), "1 4194304");
    assert_eq!(after(["1", HIGH], "dpkg -i spiral-server_*.deb"), format!("134217728 {HIGH}"));
    assert_eq!(after([HIGH, HIGH], "dpkg -i spiral-agent_*.deb"), format!("{HIGH} {HIGH}"));
    assert_eq!(after([HIGH, "1"], boot), format!("{HIGH} 4194304"));
    host.run(&format!("echo net.core.wmem_max = {HIGH} >/etc/sysctl.d/10-early.conf"));
    assert_eq!(after(["1", "1"], boot), format!("134217728 {HIGH}"));
    host.run("touch /etc/sysctl.d/60-spiral-server.conf");
    assert_eq!(after(["1", "1"], boot), format!("1 {HIGH}"));
    drop((host, network));
    assert_nothing_left(&name, dir.path());
}

/// A bad file fails the reload, and the daemon goes on.
fn check_reloads(server: &Machine, node: &Machine) {
    for (machine, unit) in [(server, "spiral-http"), (node, "spiral-agent")] {
        machine.run(&format!(
            "cd /etc/spiral; systemctl reload {unit}; cp spiral.toml good; echo 'lisen = 1' >>spiral.toml
             systemctl reload {unit} && exit 1; mv good spiral.toml; systemctl is-active {unit}"
        ));
    }
}

/// Root can open each of these files, and the daemon cannot.
fn check_as_the_units_users(server: &Machine, node: &Machine) {
    for (machine, program, table, user) in [
        (server, "spiral", "[[export]]\npath='/a'\ndir='/srv'\naccess.tokens", "spiral-http"),
        (node, "nad-agent", "[[agent.disk]]\nname='a'\npath", "spiral"),
    ] {
        machine.run(&format!(
            "cd /etc/spiral; {program} check; cp spiral.toml good; umask 77; printf %032d 0 >/srv/private
             echo \"{table}='/srv/private'\" >>spiral.toml"
        ));
        fails_with(&mut machine.shell(&format!("{program} check")), &format!("runs as {user},"));
        machine.run(&format!(
            "cd /etc/spiral; chown {user} /srv/private; {program} check; mv good spiral.toml"
        ));
    }
}

fn check_installation(server: &Machine, node: &Machine) {
    for machine in [server, node] {
        assert_eq!(
            machine.run("cd /lib/systemd/system; systemd-analyze verify spiral-*.service 2>&1"),
            ""
        );
    }
    for (machine, unit, user, capabilities) in [
        (server, "redirector", "spiral", "0000000000002000"),
        (server, "http", "spiral-http", "0000000000004400"),
        (node, "agent", "spiral", "0000000000002000"),
    ] {
        let script = format!(
            "cd /proc/$(systemctl show -P MainPID spiral-{unit}); stat -c %U .; grep CapEff status"
        );
        assert_eq!(machine.run(&script), format!("{user}\nCapEff:\t{capabilities}\n"));
    }
    assert!(
        server.run("man spiral-doctor").contains("--listen")
            && node.run("man nad-agent").contains("--disk")
    );
    let complete = "source /usr/share/bash-completion/completions/spiral; COMP_WORDS=(spiral do) COMP_CWORD=1; _spiral spiral do; echo $COMPREPLY";
    assert_eq!(server.run(complete), "doctor\n");
    server.run("test -f /usr/lib/spiral/libspiral_preload.so");
    node.run("grep by-id /etc/spiral/spiral.toml | grep -v '#'");
    let demo = server.run("TMPDIR=/tmp spiral demo --size 8MiB");
    assert_eq!(demo.matches("the hash is right").count(), 2, "{demo}");
    assert!(
        demo.matches(" Mbit/s\n").count() == 3 && demo.ends_with("every byte is right.\n"),
        "{demo}"
    );
}
