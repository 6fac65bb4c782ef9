//! `spiral check` finds what would keep a daemon from starting, and refusals name their remedy.

use std::fs;
use std::process::Command;

use spiral_lab::Role;

use crate::support::*;

#[test]
fn check_passes_what_runs_and_names_each_fault_that_would_stop_a_daemon() {
    let bed = Bed::new();
    assert!(succeeds(&mut bed.spiral(&["check"])).contains("redirector, serve, admin"));
    let node_config = bed.image(0).with_extension("toml");
    succeeds(bed.nodes[0].command(SPIRAL).args(["agent", "check", "--config"]).arg(&node_config));

    let taken = bed.server.enter(|| std::net::TcpListener::bind("0.0.0.0:8099")).unwrap().unwrap();
    let export = "[[export]]\npath = '/a'\ndir = 'DIR'\n";
    let volume =
        |mount, members| format!("[[volume]]\nmount = 'DIR/{mount}'\nmembers = {members}\n");
    let cases = [
        (String::new(), "nothing to run"),
        ("[[export]]\npath = '/a'\ndir = 'DIR/missing'".into(), "missing: No such file"),
        (format!("{export}[http]\nlisten = ['[::]:8099']"), "has that port"),
        (format!("{export}[http]\nlisten = ['10.9.9.9:80']"), "Cannot assign requested address"),
        (format!("{export}[http]\nlisten = ['[::]:9753']"), "also listens on [::]:9753"),
        (format!("{export}[http]\naccess_log = 'DIR/no/log'"), "cannot write"),
        (format!("{export}[https]\ncertificate = 'DIR/none.pem'"), "none.pem"),
        (format!("{export}access.tokens = 'DIR/tokens'"), "tokens"),
        (
            "[[export]]\npath = '/a'\ndir = '/proc'\n[[export.nfs]]\nclients = ['*']".into(),
            "no usable file handles",
        ),
        (volume("a", "['n/d', 'n/d']"), "listed twice"),
        (volume("a", "['n/d']") + &volume("b", "['n/d']"), "is also in"),
        (volume("a", "['n/d']"), "`spiral init`"),
        ("[[agent.disk]]\nname = 'a'\npath = 'DIR/none.img'".into(), "cannot export"),
    ];
    let dir = bed.dir.path().join("checked");
    fs::create_dir(&dir).unwrap();
    let file = dir.join("spiral.toml");
    for (text, words) in cases {
        let text = format!("credentials = 'DIR/keys'\nnfs.state_dir = 'DIR/state'\n{text}");
        fs::write(&file, text.replace("DIR", dir.to_str().unwrap())).unwrap();
        fails_with(bed.server.command(SPIRAL).args(["check", "--config"]).arg(&file), words);
    }
    // A container lacks the devices unless it is given them.
    let text = volume("a", "['n/d']") + "driver = 'fuse'";
    fs::write(&file, text.replace("DIR", dir.to_str().unwrap())).unwrap();
    let script = "mount -t tmpfs none /dev; exec \"$0\" check --config \"$1\"";
    let mut in_container = bed.server.command("unshare");
    in_container.args(["-m", "sh", "-ec", script, SPIRAL]).arg(&file);
    fails_with(&mut in_container, "there is no /dev/fuse");
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 1, "it makes nothing");
    drop(taken);
    bed.finish();
}

#[test]
fn a_refusal_names_the_setting_or_the_owner() {
    let rule = |path, keys| {
        format!(
            "[[export]]\npath = '{path}'\ndir = 'DIR'\n[[export.nfs]]\nclients = ['10.77.0.2']\n{keys}\n"
        )
    };
    let bed =
        crate::nfs::guards::with_exports(&(rule("/ro", "") + &rule("/rw", "writable = true")));
    let as_user = |uid: &str, host: &spiral_lab::Host| -> Command {
        let mut command = host.command("setpriv");
        command
            .args(["--reuid", uid, "--regid", uid, "--clear-groups"])
            .arg(bed.dir.path().join("spiral"));
        command
    };
    // Another user may be unable to reach the checkout.
    fs::copy(SPIRAL, bed.dir.path().join("spiral")).unwrap();
    for (uid, path, words) in [
        ("0", "ro", "writable = true"),
        ("0", "rw", "squash = \"none\""),
        ("1000", "rw", "privileged_port = false"),
    ] {
        let url = format!("nfs://10.77.0.1/{path}/");
        fails_with(as_user(uid, &bed.client).args(["nfs", "put", "/etc/passwd", &url]), words);
    }
    bed.stop(Role::Redirector);
    let mut redirector = as_user("1", &bed.server);
    fails_with(
        redirector.args(["redirector", "--config"]).arg(bed.server_config()),
        "belongs to nobody and this runs as daemon",
    );
    bed.finish();
}
