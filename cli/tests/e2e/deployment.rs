//! The packages under a real systemd, set up by the very commands of `docs/deployment.md`.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use spiral_lab::{Host, Network};

use crate::support::*;

const GUIDE: &str = include_str!("../../../docs/deployment.md");
const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const SAMPLE_BYTES: u64 = 64 * MIB;

/// A host with its own root file system and systemd, and the packages in root's home.
struct Machine {
    host: Host,
    init: String,
    power: Running,
}

impl Machine {
    fn boot(host: Host, dir: &Path) -> Self {
        let own = dir.join(&host.switch_port);
        fs::create_dir(&own).unwrap();
        let power = Running(
            host.command(format!("{CHECKOUT}/lab/systemd-host")).arg(&own).spawn().unwrap(),
        );
        let init = || fs::read_to_string(own.join("pid")).unwrap_or_default();
        eventually("a host's init", || init().ends_with('\n'));
        let machine = Self { host, init: init().trim().into(), power };
        eventually("a host's boot", || {
            machine.shell("systemctl is-system-running").output().unwrap().status.success()
        });
        succeeds(Command::new("cp").arg("-r").arg(dir.join("debs/.")).arg(machine.path("/root")));
        machine
    }

    fn path(&self, inside: &str) -> PathBuf {
        format!("/proc/{}/root{inside}", self.init).into()
    }

    fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args([
            "--all",
            "--root",
            "--target",
            &self.init,
            "--wdns=/root",
            "bash",
            "-ec",
            script,
        ]);
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").process_group(0);
        command
    }

    #[track_caller]
    fn run(&self, script: &str) -> String {
        succeeds(&mut self.shell(script))
    }

    /// Makes a loop device the disk that the guide names.
    fn plug_in(&self, image: &Path) -> Disk {
        fs::File::create(image).unwrap().set_len(512 * MIB).unwrap();
        let disk = Disk(
            succeeds(Command::new("losetup").args(["--find", "--show"]).arg(image)).trim().into(),
        );
        self.run(&format!(
            "mknod -m 660 /dev/sdb b 7 {} && chgrp disk /dev/sdb && mkdir -p /dev/disk/by-id && \
             ln -s ../../sdb /dev/disk/by-id/wwn-0x5000c500a1b2c3d4",
            disk.0.trim_start_matches("/dev/loop")
        ));
        disk
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            drop(self.shell("journalctl -o cat -n 60").status());
        }
        // In order, so that the server lets go of its devices.
        drop(self.shell("systemctl poweroff").stderr(Stdio::null()).status());
        let _is_off =
            spiral_lab::wait_until(TIMEOUT, || !matches!(self.power.0.try_wait(), Ok(None)));
    }
}

struct Disk(String);

impl Drop for Disk {
    fn drop(&mut self) {
        drop(Command::new("losetup").args(["--detach", &self.0]).status());
    }
}

/// The guide's blocks of commands under a heading, each with the host that its first line names.
fn blocks(heading: &str) -> impl Iterator<Item = (&'static str, &'static str)> {
    let section = GUIDE.split("\n## ").find(|section| section.starts_with(heading)).expect(heading);
    section
        .split("```sh\n# On ")
        .skip(1)
        .map(|block| block.split_once("```").unwrap().0.split_once('\n').unwrap())
}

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
    succeeds(
        Command::new(format!("{CHECKOUT}/deploy/make-debs"))
            .arg(built(""))
            .arg(dir.path().join("debs")),
    );
    let (network, switch) = Network::new(&name).unwrap();
    let [server, client, node, second] =
        [("server", 1), ("client", 2), ("node", 11), ("second", 12)].map(|(name, number)| {
            let host = network.add_host(&switch, name, number).unwrap();
            run_all(
                &host,
                &[
                    "ip -4 address flush eth0",
                    &format!("ip address add 10.0.0.{number}/24 dev eth0"),
                ],
            );
            host
        });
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
    for (place, block) in ["1.", "2.", "3.", "4."].into_iter().flat_map(blocks) {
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
    let adding = blocks("Add a node").collect::<Vec<_>>();
    for (place, block) in
        adding[..2].iter().copied().chain(blocks("2.")).chain(adding[2..].iter().copied())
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
