//! A standby server takes over from one that hangs, set up by the very commands of `docs/standby.md`.

use std::process::Command;

use spiral_lab::Network;

use crate::support::*;

const GUIDE: &str = include_str!("../../../docs/standby.md");
const UNITS: &str = "keepalived spiral-attach@srv-vol0 spiral-http spiral-nfs spiral-redirector";
const LEN: u64 = 16 * MIB;

fn is_serving(server: &Machine) -> bool {
    let check = "systemctl is-active -q spiral-nfs && ip address show eth0 | grep -q 10.0.0.100";
    server.shell(check).status().unwrap().success()
}

#[test]
fn a_linux_nfs_client_carries_on_across_a_takeover_and_the_old_server_is_fenced() {
    let dir = public_dir();
    let name = format!("spiral-{}-standby", std::process::id());
    make_packages(dir.path());
    let (network, switch) = Network::new(&name).unwrap();
    let host = |name, number| guide_host(&network, &switch, name, number);
    let client = host("client", 2);
    // The servers come after the nodes, and so are the first to go.
    let nodes = [("node1", 11), ("node2", 12)]
        .map(|(name, number)| Machine::boot(host(name, number), dir.path()));
    let disks = [0, 1].map(|index| nodes[index].plug_in(&dir.path().join(format!("disk{index}"))));
    let servers = [("first", 1), ("second", 3)]
        .map(|(name, number)| Machine::boot(host(name, number), dir.path()));

    let keys = dir.path().join("keys");
    succeeds(Command::new(SPIRAL).args(["keygen", "10.0.0.11", "10.0.0.12", "--dir"]).arg(&keys));
    let install = |machine: &Machine, package: &str, credentials: &str| {
        machine.run(&format!("apt-get install -y ./{package}_*.deb"));
        succeeds(
            Command::new("cp")
                .arg("-r")
                .arg(keys.join(credentials))
                .arg(machine.path("/etc/spiral/credentials")),
        );
        machine.run("chown -R spiral: /etc/spiral/credentials");
    };
    for (node, credentials) in nodes.iter().zip(["node-10.0.0.11", "node-10.0.0.12"]) {
        install(node, "spiral-agent", credentials);
        node.run("printf '[[agent.disk]]\\nname = \"disk0\"\\npath = \"/dev/sdb\"\\n' >>/etc/spiral/spiral.toml; systemctl start spiral-agent");
    }
    for server in &servers {
        install(server, "spiral-server", "server");
        succeeds(Command::new("cp").arg("-r").arg(built("keepalived")).arg(server.path("/root")));
        server.run("tar -cC keepalived . | tar -xC / --keep-directory-symlink; ldconfig; systemctl daemon-reload");
    }
    for (place, block) in ["1.", "2.", "3."].into_iter().flat_map(|heading| blocks(GUIDE, heading))
    {
        let count = ["the first server", "both servers"]
            .iter()
            .position(|known| *known == place)
            .expect(place)
            + 1;
        for server in &servers[..count] {
            server.run(block);
            // The first to come up keeps the address.
            if block.contains("--now keepalived") {
                eventually("the first server's start", || is_serving(&servers[0]));
            }
        }
    }
    let [first, second] = &servers;
    let pattern = Pattern(1);
    pattern.create(&first.path("/srv/vol0/files/large"), LEN).unwrap();
    first.run("sync -f /srv/vol0; chmod 777 /srv/vol0/files");

    let guest = Guest::boot_at(&switch, &client, dir.path(), [10, 0, 0, 4].into(), &[]);
    guest.run(
        "mkdir /v3; mount.nfs 10.0.0.100:/vol0 /mnt; mount.nfs 10.0.0.100:/vol0 /v3 -o vers=3,nolock
         cat >/work <<'END'
         exec 3>>/mnt/log 4</mnt/large 5>>/v3/log3
         echo before >&3; echo before >&5; sync /mnt/log /v3/log3; touch /begun
         until [ -e /go ]; do sleep 1; done
         echo after >&3; echo after >&5; sync /mnt/log /v3/log3; wc -c <&4
END
         (sh -e /work; echo status $?) >/said 2>&1 </dev/null &
         until [ -e /begun ]; do sleep 1; done",
    );
    first.run(&format!("systemctl kill --signal STOP {UNITS}"));
    guest.run("touch /go");
    eventually("the takeover", || is_serving(second));
    assert_eq!(
        guest.run("until grep -q status /said; do sleep 1; done; cat /said"),
        format!("{LEN}\nstatus 0\n")
    );
    assert_eq!(
        second.run("cat /srv/vol0/files/log /srv/vol0/files/log3"),
        "before\nafter\n".repeat(2)
    );

    first.run(&format!("systemctl kill --signal CONT {UNITS}"));
    eventually("the old server to stand down", || {
        !is_serving(first) && !first.shell("mountpoint -q /srv/vol0").status().unwrap().success()
    });
    assert!(first.run("journalctl -o cat -u spiral-attach@srv-vol0").contains("another writer"));
    let before = second.host.traffic().unwrap();
    let fetched =
        curl(client.command("curl")).arg("http://10.0.0.100:8080/vol0/large").output().unwrap();
    assert_eq!(pattern.verify(0, &fetched.stdout[..]), Ok(LEN));
    assert!(second.host.traffic().unwrap().since(before).total() * 20 < LEN);
    second.run("spiral volume scrub /srv/vol0");
    drop((guest, servers, disks));
}
