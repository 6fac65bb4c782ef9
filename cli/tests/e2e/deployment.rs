//! The packages under a real systemd, set up by the very commands of `docs/deployment.md`.

use std::fs;
use std::process::Command;

use spiral_lab::Network;

use crate::support::*;

const GUIDE: &str = include_str!("../../../docs/deployment.md");
const SAMPLE_BYTES: u64 = 64 * MIB;

/// Runs a block. The hosts have no SSH, so this does what a last line with `scp` would.
fn follow(block: &str, on: &Machine, nodes: [&Machine; 2]) -> String {
    let (script, copy) =
        block.split_once("scp -r ").map_or((block, None), |(script, copy)| (script, Some(copy)));
    let output = on.run(script);
    if let Some(copy) = copy {
        let [from, address, to] = copy.trim().split([' ', ':']).collect::<Vec<_>>()[..] else {
            panic!("{copy}")
        };
        let node =
            nodes[["10.0.0.11", "10.0.0.12"].iter().position(|known| *known == address).unwrap()];
        succeeds(Command::new("cp").arg("-r").arg(on.path(from)).arg(node.path(to)));
    }
    output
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
    let on_client = |script: &str| {
        succeeds(
            client.command("bash").args(["-ec", script]).current_dir(&dir).env("no_proxy", "*"),
        )
    };

    let mut said = String::new();
    for (place, block) in
        ["1.", "2.", "3.", "4."].into_iter().flat_map(|heading| blocks(GUIDE, heading))
    {
        said += &match place {
            "the server" => follow(block, &server, [&node, &second]),
            "the node" => follow(block, &node, [&node, &second]),
            "a client" => third_party(&server, &node, || on_client(block)),
            other => panic!("there is no host {other:?}"),
        };
    }
    let sample = fs::read(server.path("/srv/vol0/sample")).unwrap();
    assert!(
        ["sample", "sample-over-nfs"]
            .iter()
            .all(|copy| fs::read(dir.path().join(copy)).unwrap() == sample)
    );
    assert!(said.contains("third-party  yes") && said.contains("bypassed     100.0%"), "{said}");
    check_installation(&server, &node);

    let pids =
        || server.run("systemctl show -p MainPID spiral-{http,nfs,redirector,attach@srv-vol0}");
    let before = pids();
    let adding = blocks(GUIDE, "Add a node").collect::<Vec<_>>();
    for (place, block) in
        adding[..2].iter().copied().chain(blocks(GUIDE, "2.")).chain(adding[2..].iter().copied())
    {
        follow(block, if place == "the server" { &server } else { &second }, [&node, &second]);
    }
    server.run("cp /srv/vol0/sample /srv/vol1; sync -f /srv/vol1");
    third_party(&server, &second, || {
        on_client("curl -f http://10.0.0.1:8080/vol1/sample | cmp - sample")
    });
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

fn check_installation(server: &Machine, node: &Machine) {
    for machine in [server, node] {
        assert_eq!(
            machine.run("cd /lib/systemd/system; systemd-analyze verify spiral-*.service 2>&1"),
            ""
        );
    }
    for (machine, unit, user, capabilities) in [
        (server, "redirector", "spiral", "0000000000002000"),
        (server, "http", "spiral-http", "0000000000000400"),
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
    let demo = server.run("head -c 8M /srv/vol0/sample >film; TMPDIR=/tmp spiral demo film");
    assert_eq!(demo.matches("the hash is right").count(), 2, "{demo}");
}
