//! Volumes under a real systemd: mount points of any spelling, and a boot in the wrong order.

use spiral_host::manager::attach_unit;

use super::*;

const ODD: &str = "/.srv/-a b\"c'd $HOME ${PATH} %n %% \\x41 ; é*?[x]&#`id`\t@.service";

#[test]
fn a_units_name_is_the_one_that_systemd_escape_gives() {
    let all: String = (1..=127).map(char::from).collect();
    for mount in
        [ODD, "/srv/vol0", "//a//./.b/", &format!("/{}", &all[..64]), &format!("/{}", &all[64..])]
    {
        let mut escape = Command::new("systemd-escape");
        escape.args(["--path", "--template=spiral-attach@.service", mount]);
        let output = escape.output().unwrap();
        let unit = String::from_utf8(output.stdout).unwrap();
        assert_eq!(attach_unit(mount.as_ref()).unwrap_or_default(), unit.trim_end(), "{mount:?}");
    }
}

#[test]
fn any_mount_point_stays_text_and_comes_up_when_its_disk_does() {
    let dir = public_dir();
    let name = format!("spiral-{}-units", std::process::id());
    make_packages(dir.path());
    let (network, switch) = Network::new(&name).unwrap();
    let [node, server] = [("node", 11), ("server", 1)].map(|(name, number)| {
        Machine::boot(guide_host(&network, &switch, name, number), dir.path())
    });
    let with_mount = |mount: &str, script: &str| {
        let mut shell = server.shell(script);
        shell.env("MOUNT", mount).env("no_proxy", "*");
        shell
    };
    let invitation = server.run("dpkg -i spiral-server_*.deb; spiral init");
    node.run(&format!(
        "dpkg -i spiral-agent_*.deb; mkdir /srv/disks; truncate -s 32M /srv/disks/{{0,1}}
         nad-agent join {} --disk /srv/disks/0 --disk /srv/disks/1",
        token_in(&invitation)
    ));

    let longest = format!("/{}", "x".repeat(255 - "spiral-attach@.service".len()));
    let add = |disk| format!("spiral volume add \"$MOUNT\" 10.0.0.11/disk{disk} --format --sample");
    // Were the disk formatted by these, it would be refused below.
    fails_with(&mut with_mount(&format!("{longest}x"), &add(0)), "Choose a shorter path");
    fails_with(&mut with_mount("/srv/../vol", &add(0)), "without `..`");
    let mounts = [ODD, &longest];
    let downloads = [0, 1].map(|disk| {
        let said = succeeds(&mut with_mount(mounts[disk], &add(disk)));
        format!("{}\ncmp sample \"$MOUNT/sample\"", said.lines().last().unwrap())
    });
    let are_served = || {
        let mut pairs = mounts.iter().zip(&downloads);
        pairs
            .all(|(mount, download)| with_mount(mount, download).output().unwrap().status.success())
    };
    assert!(are_served());

    // The server comes first, then the node, and its disks last.
    server.run("systemctl stop 'spiral-attach@*'");
    node.run("systemctl stop spiral-agent; mv /srv/disks /srv/away");
    server.run("systemctl daemon-reload; systemctl start --no-block multi-user.target");
    eventually("a failed attach", || {
        server.run("journalctl -o cat").contains("start the node's agent")
    });
    node.run("systemctl start spiral-agent; mv /srv/away /srv/disks");
    eventually("both volumes", are_served);
    drop((server, node, network));
    assert_nothing_left(&name, dir.path());
}

#[test]
fn the_packaged_server_writes_only_once_a_bucket_has_a_writer() {
    let dir = public_dir();
    let name = format!("spiral-{}-bucket", std::process::id());
    make_packages(dir.path());
    let (network, switch) = Network::new(&name).unwrap();
    let [node, server] = [("node", 11), ("server", 1)].map(|(name, number)| {
        Machine::boot(guide_host(&network, &switch, name, number), dir.path())
    });
    let invitation = server.run("dpkg -i spiral-server_*.deb; spiral init");
    node.run(&format!(
        "dpkg -i spiral-agent_*.deb; truncate -s 32M /srv/disk; nad-agent join {} --disk /srv/disk",
        token_in(&invitation)
    ));
    server.run("spiral volume add --format; install -d -o spiral-http /srv/vol0/open");
    let may_write = || {
        let script =
            "nsenter -m -t $(systemctl show -P MainPID spiral-http) touch /srv/vol0/open/file";
        server.shell(script).output().unwrap().status.success()
    };
    let put = || {
        let script = "curl -fs --noproxy '*' --aws-sigv4 aws:amz:a:s3 -u $(tail -1 /etc/spiral/s3-keys-sets | tr ' ' :) \\
            -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' -X PUT -d abc http://10.0.0.1:9000/sets/file";
        server.shell(script).output().unwrap().status.success()
    };
    server.run("spiral bucket add plain /srv/vol0/plain");
    assert!(!may_write());

    server.run("spiral bucket add sets /srv/vol0/sets --writable");
    eventually("an upload", put);
    assert!(may_write());
    server.run("systemctl restart 'spiral-attach@*'");
    assert_eq!(server.run("cat /srv/vol0/sets/file"), "abc");
    eventually("an upload to the volume's new mount", put);

    server.run("sed -i '/writers = /d' /etc/spiral/spiral.toml; spiral bucket apply");
    assert!(!may_write() && !put());
    drop((server, node, network));
    assert_nothing_left(&name, dir.path());
}
