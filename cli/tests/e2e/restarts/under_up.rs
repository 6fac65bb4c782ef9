//! Restarts under `spiral up`.

use rustix::process::{Pid, Signal, kill_process};
use spiral_lab::Network;
use spiral_run_dir::service::{Service, State};

use super::*;

#[test]
fn spiral_up_replaces_its_server_and_at_its_own_stop_waits_for_the_old_ones() {
    let dir = public_dir();
    let name = format!("spiral-{}-up", std::process::id());
    let (network, switch) = Network::new(&name).unwrap();
    let server = network.add_host(&switch, "server", 1).unwrap();
    let client = network.add_host(&switch, "client", 2).unwrap();
    let path = |name| dir.path().join(name);
    let pattern = Pattern(1);
    pattern.create(&path("file"), LEN).unwrap();
    let config =
        format!("run_dir = {:?}\n[[export]]\npath = '/'\ndir = {:?}", path("run"), path(""));
    fs::write(path("spiral.toml"), config).unwrap();
    let running = || {
        let mut servers =
            Service::Http.reports(&path("run")).into_iter().map(|report| report.server);
        servers.find(|server| server.state == State::Running).map(|server| server.pid)
    };
    let await_other_than = |old| {
        let mut new = None;
        eventually("a new server", || {
            new = running().filter(|new| *new != old);
            new.is_some()
        });
        new.unwrap()
    };

    let mut up = server.command(SPIRAL);
    up.args(["up", "--config"]).arg(path("spiral.toml"));
    let mut up = Running(up.spawn().unwrap());
    let first = await_other_than(0);
    let address = (server.addr, 8080).into();
    let (downloads, second) = among_new_clients(&client, &[address], || {
        let early = begin(&client, address, None, "/file");
        up.signal(Signal::USR2);
        let second = await_other_than(first);
        let late = begin(&client, address, None, "/file");
        kill_process(Pid::from_raw(second.cast_signed()).unwrap(), Signal::TERM).unwrap();
        await_other_than(second);
        ([early, late], second)
    });

    up.signal(Signal::TERM);
    eventually("the port to close", || !server.listens_on(8080));
    for mut download in downloads {
        assert_eq!(up.0.try_wait().unwrap(), None);
        assert_eq!(download.finish(pattern), End::Complete);
    }
    assert_eq!(up.wait(), Some(0));
    assert!(!server.pids().unwrap().iter().any(|pid| [first, second].contains(pid)));
    drop(network);
    assert_nothing_left(&name, dir.path());
}
