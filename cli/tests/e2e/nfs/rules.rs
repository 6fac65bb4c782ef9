//! Rules that need a name service, on a server with hosts, users and groups of its own.

use std::fs;
use std::process::Command;

use socket2::Type;
use spiral_lab::Host;

use super::rpc::Rpc;
use super::v3::NFS3ERR_ACCES;
use crate::support::*;

/// Runs a server on the first node, with mounts of its own, after the script `prepare`. Both start in a folder that has
/// the directory `data`, and that `DIR` stands for in the configuration.
pub fn serve_apart(bed: &Bed, prepare: &str, config: &str) -> Running {
    let dir = bed.dir.path().join("apart");
    fs::create_dir_all(dir.join("data")).unwrap();
    fs::write(dir.join("spiral.toml"), config.replace("DIR", dir.to_str().unwrap())).unwrap();
    // Its copies of the other tests' volumes would keep those from being detached.
    let let_go = "findmnt -rno TARGET | grep /spiral-test- | xargs umount -l 2>/dev/null || true";
    let script = format!(
        "{let_go}; cd \"$1\"; {prepare}; exec \"$0\" serve --config spiral.toml --no-third-party --run-dir \"$1\" --state-dir \"$1\""
    );
    let mut command = bed.nodes[0].command("unshare");
    let server =
        Running(command.args(["-m", "sh", "-ec", &script, SPIRAL]).arg(dir).spawn().unwrap());
    await_port(&bed.nodes[0], 2049);
    server
}

fn connect(bed: &Bed, host: &Host) -> Rpc {
    Rpc::connect(host, (bed.nodes[0].addr, 2049).into(), Type::STREAM, |_| {})
}

#[test]
fn imported_rules_name_clients_by_name_wildcard_and_netmask_and_look_groups_up() {
    let bed = Bed::new();
    let exports = bed.dir.path().join("exports");
    let line = "/data -insecure,async *.lab.test(rw,all_squash,anonuid=7) 10.77.0.32/255.255.255.240 gpu.lab.test(rw)";
    fs::write(&exports, line).unwrap();
    let imported = Command::new(SPIRAL)
        .args(["import-exports", "--server-groups"])
        .arg(exports)
        .output()
        .unwrap();
    assert!(
        String::from_utf8(imported.stderr).unwrap().contains("line 1: \"async\" is not carried")
    );
    let config = String::from_utf8(imported.stdout).unwrap().replace("dir = \"", "dir = \"DIR");
    let prepare = r"
        printf '10.77.0.%s\n' '2 gpu.lab.test' '5 cpu.lab.test' '50 cpu.elsewhere.test' > hosts
        echo ann:x:1000:1000::/: > passwd
        for gid in $(seq 2001 2020); do echo g$gid:x:$gid:ann; done > group
        printf '%s: files\n' hosts passwd group > nsswitch.conf
        for name in hosts passwd group nsswitch.conf; do mount --bind $name /etc/$name; done
        chmod 777 data; for gid in 2020 2021; do install -m 640 -g $gid hosts data/$gid; done";
    let server = serve_apart(&bed, prepare, &config);

    let hosts = [("cpu", 5), ("near", 40), ("far", 50)]
        .map(|(name, number)| bed.add_host(name, number).unwrap());
    let owners = [&bed.client, &hosts[0], &hosts[1]].map(|host| {
        let mut rpc = connect(&bed, host);
        rpc.user = Some((1000, 1000, Vec::new()));
        let root = rpc.mount("/data").unwrap();
        let made = rpc.create(&root, &host.addr.to_string()).ok()?;
        Some(rpc.getattr(&made).unwrap().uid)
    });
    assert_eq!(owners, [Some(1000), Some(7), None]);
    assert!(connect(&bed, &hosts[2]).mount("/data").is_err());

    let mut rpc = connect(&bed, &bed.client);
    let root = rpc.mount("/data").unwrap();
    rpc.user = Some((1000, 1000, vec![2021]));
    let reads = ["2020", "2021"].map(|name| {
        let file = rpc.lookup(&root, name).unwrap();
        rpc.read(&file, 0, 1).err()
    });
    assert_eq!(reads, [None, Some(NFS3ERR_ACCES)], "only the server's list counts");
    drop(rpc);
    assert_eq!(server.stop(), Some(0));
    bed.finish();
}
