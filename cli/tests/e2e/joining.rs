//! The short way without systemd: `spiral init`, `join`, `spiral up`, `spiral volume add`, and a revocation.

mod units;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use spiral_lab::{Host, Network};

use crate::support::*;

/// A host whose files all lie in one folder.
struct Container {
    host: Host,
    dir: PathBuf,
}

impl Container {
    fn new(host: Host, parent: &Path) -> Self {
        let dir = parent.join(host.addr.to_string());
        fs::create_dir(&dir).unwrap();
        fs::File::create(dir.join("disk")).unwrap().set_len(128 * MIB).unwrap();
        Self { host, dir }
    }

    fn spiral(&self, words: &str) -> Command {
        let mut command = self.host.command(SPIRAL);
        command
            .args(words.split(' '))
            .args(["--config", "spiral.toml", "--run-dir"])
            .arg(self.dir.join("run"));
        command.current_dir(&self.dir);
        command
    }

    fn join(&self, token: &str) -> Command {
        self.spiral(&format!("agent join {token} --disk disk --state-dir state"))
    }

    fn up(&self, port: u16) -> Running {
        let up = Running(self.spiral("up").spawn().unwrap());
        await_port(&self.host, port);
        up
    }

    fn status(&self) -> Value {
        serde_json::from_slice(&self.spiral("status --json").output().unwrap().stdout)
            .unwrap_or_default()
    }
}

pub fn token_in(output: &str) -> &str {
    output.split(' ').find(|word| word.starts_with("spiral1-")).expect(output)
}

#[test]
fn nodes_join_a_mirror_is_served_and_a_revoked_node_is_shut_out() {
    let dir = public_dir();
    let name = format!("spiral-{}-joining", std::process::id());
    let (network, switch) = Network::new(&name).unwrap();
    let client = network.add_host(&switch, "client", 2).unwrap();
    let [server, first, second] =
        [("server", 1), ("first", 11), ("second", 12)].map(|(name, number)| {
            Container::new(network.add_host(&switch, name, number).unwrap(), dir.path())
        });
    let invite = |words| token_in(&succeeds(&mut server.spiral(words))).to_owned();

    let token = invite("init");
    fails_with(&mut first.join(&token), "no registrar");
    let server_up = server.up(10_811);
    fails_with(&mut server.spiral("up"), "already");
    fails_with(&mut server.spiral("volume add vol0 --format"), "no node has joined");
    fails_with(&mut first.spiral(&format!("agent join {token} --disk missing")), "No such file");
    fails_with(&mut first.join(&invite("node invite --expires 1ms")), "has expired");
    assert!(!first.dir.join("spiral.toml").exists() && !first.dir.join("credentials").exists());
    succeeds(&mut first.join(&token));
    fails_with(&mut second.join(&token), "has been used, by 10.77.0.11:10809");
    succeeds(&mut second.join(&invite("init")));
    fails_with(&mut server.spiral("volume add vol0 --all --format"), "start the node's agent");
    let nodes_up = [&first, &second].map(|node| node.up(10_809));

    let config = fs::read(server.dir.join("spiral.toml")).unwrap();
    fails_with(&mut server.spiral("volume add vol0 --format"), "several disks are free");
    fails_with(&mut server.spiral("volume add vol0 10.77.0.11/disk0"), "the volume is blank");
    fails_with(
        &mut server.spiral("volume add credentials --all --format"),
        "not an empty directory",
    );
    assert_eq!(fs::read(server.dir.join("spiral.toml")).unwrap(), config);
    let added = succeeds(&mut server.spiral("volume add vol0 --copies 2 --format --sample"));
    let url = added.split_whitespace().last().unwrap();
    assert_eq!(url, "http://10.77.0.1:8080/vol0/sample");
    fails_with(
        &mut server.spiral("volume add vol1 10.77.0.11/disk0 --format --overwrite"),
        "is in the volume at",
    );

    let sample = fs::read(server.dir.join("vol0/sample")).unwrap();
    let senders = || {
        let sent =
            || [&server, &first, &second].map(|container| container.host.traffic().unwrap().sent);
        let before = sent();
        assert!(curl(client.command("curl")).arg(url).output().unwrap().stdout == sample);
        let after = sent();
        [0, 1, 2].map(|host| (after[host] - before[host]) * 20 > sample.len() as u64)
    };
    assert!(matches!(senders(), [false, true, _] | [false, _, true]));

    let pid = |status: Value| i32::try_from(status["servers"][0]["pid"].as_i64()?).ok();
    let killed = pid(server.status());
    kill_process(Pid::from_raw(killed.unwrap()).unwrap(), Signal::KILL).unwrap();
    eventually("a new file server", || {
        pid(server.status()) != killed && server.status()["problems"] == serde_json::json!([])
    });

    succeeds(&mut server.spiral("volume wait vol0"));
    assert!(
        succeeds(&mut server.spiral("node revoke 10.77.0.11"))
            .contains("has lost 10.77.0.11:10809/disk0")
    );
    eventually("the degraded volume", || server.status()["volumes"][0]["state"] == "degraded");
    eventually("the end of all connections", || {
        first.host.run("ss -Htn state established").unwrap().is_empty()
    });
    assert_eq!(senders(), [false, false, true]);
    assert!(succeeds(&mut server.spiral("node list")).contains("vol0, revoked\n"));

    assert_eq!(server_up.stop(), Some(0));
    assert!(
        server.host.pids().unwrap().is_empty() && server.host.run("ip link show spiral0").is_err()
    );
    // Its daemons do not outlive a supervisor that is killed.
    nodes_up[0].signal(Signal::KILL);
    eventually("the agent's end", || !first.host.listens_on(10_809));
    drop((nodes_up, network));
    assert_nothing_left(&name, dir.path());
}
