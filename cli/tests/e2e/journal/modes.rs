//! ext4's per-file flag, and the options that attach picks. Setting the flag needs a capability that a guest has.

use std::fs;
use std::path::Path;
use std::process::Command;

use serde_json::Value;
use spiral_lab::Role;

use crate::support::*;

const SCRIPT: &str = r#"
spiral=/files/spiral
$spiral attach --credentials /files/server --run-dir /tmp/run 10.77.0.11/disk0 /mnt >/tmp/attach.log 2>&1 &
attach=$!
until grep -q ' /mnt ' /proc/mounts; do kill -0 $attach; sleep 0.2; done
mkdir /mnt/dir
$spiral journal set data /mnt/dir /mnt/large /mnt/undone 2>&1 | grep -c nodelalloc
$spiral journal set ordered /mnt/undone
touch /mnt/dir/heir
cat >/tmp/config <<END
export = [{ path = "/", dir = "/mnt", nfs = [{ clients = ["127.0.0.1"], writable = true, squash = "none" }] }]
nfs = { listen = ["127.0.0.1:2049"], state_dir = "/tmp/state", third_party = false }
objects = { volumes = ["/mnt"], rule = [{ clients = ["127.0.0.1"], writable = true }] }
journal = { sqlite = true, rule = [{ names = ["catalog.db"], mode = "data" }] }
END
$spiral serve --config /tmp/config >/tmp/serve.log 2>&1 &
serve=$!
until grep -qs 'listening on nfs' /tmp/serve.log; do kill -0 $serve; sleep 0.2; done
mkdir /nfs
mount.nfs -n -o vers=3,nolock,port=2049,mountport=2049,mountproto=tcp 127.0.0.1:/ /nfs
touch /nfs/a.db /nfs/a.db-journal /nfs/dir/a.db-wal
umount /nfs
$spiral object mkset nfs://127.0.0.1/set
cd /mnt
$spiral journal get large undone dir/heir a.db a.db-journal dir/a.db-wal .spiral-objects/catalog.db 2>/dev/null | cut -f1 | xargs
lsattr large | grep -c j
cd /
kill $serve; wait $serve; kill $attach; wait $attach
"#;

#[test]
fn modes_are_set_by_hand_and_by_rule_and_such_files_go_the_ordinary_way() {
    let bed = Bed::with(|options| options.commit_log = true);
    let [large, undone] =
        [("large", 1), ("undone", 2)].map(|(name, seed)| bed.put(name, seed, 4 * MIB));
    bed.stop(Role::Attach(0));
    let said = Guest::boot(&bed, 3, &[Path::new(SPIRAL), &bed.server_credentials()]).run(SCRIPT);
    assert_eq!(said, "1\ndata ordered data ordered data ordered data\n1\n");
    bed.resume(Role::Attach(0)).unwrap();
    bed.ordinary(4 * MIB, || bed.curl("large", large, 4 * MIB));
    assert_eq!(bed.count("/ordinary/stored-indirectly/bytes"), 4 * MIB);
    bed.curl_third_party("undone", undone, 4 * MIB);
    bed.finish();
}

#[test]
fn without_the_capability_it_is_said_once_and_all_else_works() {
    let bed = Bed::with(|options| options.server_config = "journal.sqlite = true".into());
    bed.stop(Role::Serve);
    let without = |arguments: &[&str]| {
        let mut command = bed.server.command("setpriv");
        command
            .args(["--bounding-set=-sys_resource", SPIRAL])
            .args(arguments)
            .current_dir(&bed.volumes[0]);
        command
    };
    let log = bed.dir.path().join("log");
    let mut serve = without(&["serve", "--config"]);
    let serve = Running(
        serve
            .arg(bed.server_config())
            .current_dir("/")
            .stderr(fs::File::create(&log).unwrap())
            .spawn()
            .unwrap(),
    );
    await_port(&bed.server, 2049);
    for name in ["a-journal", "b-journal"] {
        bed.client.run(&format!("nfs-cp /etc/passwd nfs://10.77.0.1/vol0/{name}")).unwrap();
    }
    assert_eq!(fs::read_to_string(log).unwrap().matches("CAP_SYS_RESOURCE").count(), 1);
    let output = without(&["journal", "set", "data", "a-journal", "b-journal"]).output().unwrap();
    assert_eq!(
        (
            String::from_utf8(output.stderr).unwrap().matches("CAP_SYS_RESOURCE").count(),
            output.status.code()
        ),
        (1, Some(1))
    );
    assert_eq!(succeeds(&mut without(&["journal", "get", "a-journal"])), "ordered\ta-journal\n");
    fails_with(&mut without(&["journal", "get", "/dev/shm"]), "only ext4");
    drop(serve);
    bed.finish();
}

#[test]
fn attach_overrides_a_file_systems_unsafe_defaults() {
    let bed = Bed::new();
    bed.stop(Role::Attach(0));
    succeeds(
        Command::new("tune2fs").args(["-o", "journal_data_writeback,nobarrier"]).arg(bed.image(0)),
    );
    bed.resume(Role::Attach(0)).unwrap();
    let device = succeeds(Command::new("findmnt").args(["-no", "SOURCE"]).arg(&bed.volumes[0]));
    let options =
        fs::read_to_string(format!("/proc/fs/ext4/{}/options", &device.trim()[5..])).unwrap();
    assert!(
        ["barrier", "data=ordered"]
            .iter()
            .all(|wanted| options.lines().any(|option| option == *wanted)),
        "{options}"
    );
    bed.finish();
}

#[test]
fn the_quick_benchmark_reports_twelve_cases_and_their_counts() {
    let dir = public_dir();
    let said = succeeds(
        Command::new(SPIRAL)
            .args(["bench", "journal", "--json", "--quick"])
            .env("TMPDIR", dir.path()),
    );
    let report: Value = serde_json::from_str(&said).unwrap();
    let cases = report["cases"].as_array().unwrap();
    assert!(
        cases.len() == 12 && cases.iter().all(|case| case["slowdown"].as_f64() > Some(0.0)),
        "{said}"
    );
    let count = |setup: &str, what: &str| cases[0]["setups"][setup][what].as_f64().unwrap();
    assert_eq!(cases[0]["name"], "wal, insert, 1");
    assert!(
        count("single-I/O", "flushes") >= 1.0
            && count("single-I/O", "round_trips") < count("ordered", "round_trips"),
        "{said}"
    );
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}
