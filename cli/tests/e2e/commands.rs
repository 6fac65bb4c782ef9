//! `spiral lab up` and `spiral demo`, as scripts and newcomers use them.

use std::fs;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::support::*;

fn description(dir: &Path) -> Option<Value> {
    fs::read(dir.join("lab.json")).ok().map(|text| serde_json::from_slice(&text).unwrap())
}

#[test]
fn the_lab_describes_itself_restarts_its_daemons_and_leaves_nothing() {
    // As private as a script's own temporary directory usually is.
    let parent = tempfile::Builder::new()
        .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))
        .tempdir()
        .unwrap();
    let dir = parent.path().join("a lab");
    let flags = ["lab", "up", "--nodes", "2", "--rate", "10gbit", "--disk-size", "256MiB", "--dir"];
    let running = Running(Command::new(SPIRAL).args(flags).arg(&dir).spawn().unwrap());
    let prefix = format!("spiral-{}-", running.0.id());
    eventually("lab.json", || description(&dir).is_some());
    let lab = description(&dir).unwrap();
    let text = |pointer: &str| lab.pointer(pointer).and_then(Value::as_str).unwrap();
    assert_eq!(
        ["/client/addr", "/server/addr", "/server/addr6", "/nodes/1/addr", "/exports/1/http"]
            .map(text),
        ["10.77.0.2", "10.77.0.1", "fd77::1", "10.77.0.12", "http://10.77.0.1:8080/vol1"]
    );
    assert_eq!(text("/exports/1/nfs"), "/vol1");
    assert_eq!(fs::metadata(text("/nodes/0/image")).unwrap().len(), 256 * MIB);
    fails_with(Command::new(SPIRAL).args(flags).arg(&dir), "is another lab running there?");

    Pattern(1).create(&Path::new(text("/exports/1/dir")).join("file"), 16 * MIB).unwrap();
    let server_port_bytes = || {
        let link = succeeds(Command::new("ip").args([
            "-n",
            text("/switch/netns"),
            "-j",
            "-s",
            "link",
            "show",
            text("/server/switch_port"),
        ]));
        let counters = &serde_json::from_str::<Value>(&link).unwrap()[0]["stats64"];
        counters["rx"]["bytes"].as_u64().unwrap() + counters["tx"]["bytes"].as_u64().unwrap()
    };
    assert_eq!(text("/exports/1/https"), "https://10.77.0.1:8443/vol1");
    for (pointer, url) in [
        ("/server/pids/redirector", "/exports/1/http"),
        ("/server/pids/serve", "/exports/1/https"),
        ("/nodes/1/pid", "/exports/1/https"),
    ] {
        let pid = || description(&dir).unwrap().pointer(pointer).unwrap().as_i64().unwrap();
        let old = pid();
        kill_process(Pid::from_raw(old.try_into().unwrap()).unwrap(), Signal::KILL).unwrap();
        eventually("a new process", || pid() != old);

        let before = server_port_bytes();
        let mut in_client = Command::new("ip");
        in_client.args(["netns", "exec", text("/client/netns"), "curl"]);
        let got = curl(in_client)
            .args(["--cacert", text("/ca"), &format!("{}/file", text(url))])
            .output()
            .unwrap()
            .stdout;
        assert_eq!(Pattern(1).verify(0, &got[..]), Ok(16 * MIB));
        assert!(server_port_bytes() - before < MIB, "after a restart of {pointer}");
    }
    let status =
        succeeds(Command::new(SPIRAL).args(["status", "--config", text("/server/config")]));
    assert!(
        status.contains("third-party  48.00 MiB") && status.contains("10.77.0.12:10809: sent"),
        "{status}"
    );

    assert_eq!(running.stop(), Some(0));
    assert_nothing_left(&prefix, &dir);
    assert!(!dir.exists());
}

#[test]
fn a_lab_that_cannot_be_built_says_why_and_leaves_nothing() {
    let dir = public_dir();
    for (flags, words) in [
        (["--rate", "fast"], "a rate such as 1gbit"),
        (["--stripe", "3MiB"], "a power of two"),
        (["--nodes", "0"], "1 to 64 nodes"),
    ] {
        fails_with(
            Command::new(SPIRAL).args(["lab", "up", "--dir"]).arg(dir.path()).args(flags),
            words,
        );
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
    }
}

#[test]
fn the_demo_downloads_a_users_file_both_ways() {
    let dir = public_dir();
    let own = tempfile::tempdir().unwrap();
    let file = own.path().join("my film #1.mkv");
    Pattern(1).create(&file, 32 * MIB + 1).unwrap();
    let report = succeeds(Command::new(SPIRAL).arg("demo").arg(&file).env("TMPDIR", dir.path()));
    assert!(report.contains(&succeeds(Command::new("sha256sum").arg(&file))[..64]), "{report}");
    assert_eq!(report.matches("the hash is right").count(), 2);
    let ratio: u64 =
        report.split_once("carried 1/").unwrap().1.split(' ').next().unwrap().parse().unwrap();
    assert!(ratio > 100, "{report}");
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
    fails_with(Command::new(SPIRAL).arg("demo").arg(own.path()), "is not a regular file");
}

#[test]
fn the_demo_cleans_up_on_ctrl_c() {
    let dir = public_dir();
    let mut running = Running(
        Command::new(SPIRAL)
            .arg("demo")
            .env("TMPDIR", dir.path())
            .stdout(Stdio::null())
            .spawn()
            .unwrap(),
    );
    eventually("the copying", || {
        fs::read_dir(&dir).unwrap().any(|lab| lab.unwrap().path().join("vol0/file").exists())
    });
    running.signal(Signal::INT);
    assert_eq!(running.wait(), Some(1));
    assert_nothing_left(&format!("spiral-{}-", running.0.id()), dir.path());
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}

#[test]
fn without_privilege_each_command_says_what_it_needs() {
    let bed = Bed::new();
    let config = bed.server_config();
    let cases: [(&[&str], &str); 4] = [
        (&["demo"], "run it with sudo"),
        (&["net", "up"], "CAP_NET_ADMIN"),
        (&["attach", "node/disk", "/mnt"], "CAP_SYS_ADMIN"),
        (&["redirector", "--config", config.to_str().unwrap()], "CAP_NET_RAW"),
    ];
    for (arguments, words) in cases {
        fails_with(
            bed.server
                .command("setpriv")
                .args(["--reuid=65534", "--regid=65534", "--clear-groups", SPIRAL])
                .args(arguments),
            words,
        );
    }
    fails_with(
        bed.server.command(SPIRAL).args(["redirector", "--config"]).arg(&config),
        "another redirector is running",
    );
    bed.finish();
}

#[test]
fn a_closed_pipe_is_no_panic_and_the_work_is_done() {
    let closed = || std::io::pipe().unwrap().1;
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("exports"), "/a *(async)").unwrap();
    let config = format!("run_dir = {0:?}\n[[export]]\npath = '/'\ndir = {0:?}", dir.path());
    fs::write(dir.path().join("config"), config).unwrap();
    let spiral = |words: &str| {
        let mut command = Command::new(SPIRAL);
        command.args(words.split(' ')).current_dir(&dir);
        command
    };
    for (words, code) in [
        ("keygen node1 node2", 0),
        ("check --reload --config config", 0),
        ("tp show exports", 0),
        ("tp show missing", 1),
        ("import-exports exports", 1),
        ("status --config config", 1),
        ("completions bash", 1),
        ("agent check --config missing", 1),
    ] {
        let status = spiral(words).stdout(closed()).stderr(closed()).status().unwrap();
        assert_eq!(status.code(), Some(code), "{words}");
    }
    let mut agent = Command::new(built("nad-agent"));
    agent.args(["check", "--config", "missing"]).current_dir(&dir).stderr(closed());
    assert_eq!(agent.status().unwrap().code(), Some(1));

    // Output that is lost in another way is an error.
    let full = fs::File::options().write(true).open("/dev/full").unwrap();
    let output = spiral("tp show exports").stdout(full).output().unwrap();
    let complaint = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.code() == Some(1) && complaint.contains("No space"), "{complaint}");
}

#[test]
fn a_mistake_in_the_configuration_is_reported_with_its_line() {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, "[http]\nlisten = [\"127.0.0.1:0\"]\n\nidle_timeout = \"soon\"\n").unwrap();
    fails_with(
        Command::new(SPIRAL).args(["serve", "--config"]).arg(file.path()),
        "line 4: \"soon\" is not a time",
    );
}
