//! Restarts and upgrades of the packages, on hosts with systemd.

use std::process::Stdio;

use spiral_lab::Network;

use super::*;

const SERVER: [u8; 4] = [10, 0, 0, 1];
const HTTP_PORT: u16 = 8080;
const HTTPS_PORT: u16 = 8443;
const UPGRADE: &str = "dpkg -i spiral-server_*.deb";

fn address(port: u16) -> SocketAddr {
    (SERVER, port).into()
}

/// Puts `settings` and a certificate into the server's configuration.
fn configure(server: &Machine, settings: &str) -> Certificates {
    let certificates = Certificates::make(&server.path("/etc/spiral"), &[SERVER.into()]).unwrap();
    let path = server.path("/etc/spiral/spiral.toml");
    let old = fs::read_to_string(&path).unwrap();
    let https =
        "[https]\ncertificate = '/etc/spiral/fullchain.pem'\nkey = '/etc/spiral/privkey.pem'";
    fs::write(path, format!("{settings}\n{old}\n{https}\n")).unwrap();
    server.run("chown spiral-http /etc/spiral/*.pem");
    certificates
}

/// Those of the file server. The admin port is closed for a moment.
fn served_ports(server: &Machine) -> Vec<String> {
    let mut ports = listeners(&server.host);
    ports.retain(|port| !port.contains(":9753 ") && !port.contains(":10811 "));
    ports
}

fn count_http_processes(server: &Machine) -> usize {
    let processes = server.path("/sys/fs/cgroup/system.slice/spiral-http.service/cgroup.procs");
    fs::read_to_string(processes).unwrap_or_default().lines().count()
}

#[test]
fn restarts_and_an_upgrade_keep_the_ports_and_a_stop_leaves_no_process() {
    let dir = public_dir();
    let name = format!("spiral-{}-restarts", std::process::id());
    make_packages(dir.path());
    let (network, switch) = Network::new(&name).unwrap();
    let client = guide_host(&network, &switch, "client", 2);
    let server = Machine::boot(guide_host(&network, &switch, "server", 1), dir.path());
    server.run(&format!("{UPGRADE}; spiral init; mkdir /tmp/files"));
    let pattern = Pattern(1);
    pattern.create(&server.path("/tmp/files/file"), LEN).unwrap();
    let export = "export = [{ path = '/', dir = '/tmp/files', http = true, nfs = [{ clients = ['10.0.0.2'] }] }]";
    let certificates = configure(&server, &format!("{SHORT_DRAIN}{export}"));
    server.run("systemctl start spiral-http spiral-nfs");
    let ports = served_ports(&server);
    let begin_sealed = || begin(&client, address(HTTPS_PORT), Some(&certificates), "/file");

    let mut downloads = Vec::new();
    among_new_clients(&client, &[address(HTTP_PORT)], || {
        for restart in ["systemctl restart spiral-http spiral-nfs", UPGRADE] {
            downloads.push(begin_sealed());
            server.run(restart);
        }
    });
    assert_eq!(served_ports(&server), ports);
    assert!(client.run("nfs-ls nfs://10.0.0.1/").unwrap().contains("file"));
    assert_eq!(server.run("spiral status --json").matches("\"state\":").count(), 4);
    assert_eq!(downloads[0].finish(pattern), End::Complete);

    // The death of the main process is not the end of an old server.
    server.run("systemctl kill --kill-who main --signal KILL spiral-http");
    eventually("the port to close", || !server.host.listens_on(HTTP_PORT));
    server.run("systemctl restart spiral-http");
    std::thread::sleep(PAST_THE_DRAIN);
    assert_eq!(downloads[1].finish(pattern), End::Complete);

    let mut cut = begin_sealed();
    server.run("systemctl restart spiral-http; systemctl stop spiral-http spiral-nfs");
    assert_eq!((count_http_processes(&server), served_ports(&server)), (0, Vec::new()));
    assert_eq!(cut.finish(pattern), End::Broken);
    server.run("systemctl is-system-running");

    // A successor that cannot start leaves no port open, and a stop then still reaches the old server.
    server.run("systemctl start spiral-http");
    let _waiting = begin_sealed();
    server.run("echo mistake >>/etc/spiral/spiral.toml; ! systemctl restart spiral-http");
    eventually("the ports to close", || served_ports(&server).is_empty());
    assert_ne!(count_http_processes(&server), 0);
    server.run("systemctl stop spiral-http");
    eventually("the old server's end", || count_http_processes(&server) == 0);

    drop((server, network));
    assert_nothing_left(&name, dir.path());
}

mod full {
    use rustix::process::Signal;

    use super::*;
    use crate::joining::token_in;

    const DOWNLOADS: usize = 100;
    /// Each download takes this much in each round.
    const STEP_BYTES: u64 = 8 << 10;
    const ROUND: Duration = Duration::from_millis(100);
    const SHORT_LEN: u64 = 4 * MIB;

    #[test]
    fn under_wrk_and_100_slow_downloads_an_upgrade_refuses_no_connection() {
        let dir = public_dir();
        let name = format!("spiral-{}-upgrade", std::process::id());
        make_packages(dir.path());
        let (network, switch) = Network::new(&name).unwrap();
        let client = guide_host(&network, &switch, "client", 2);
        let node = Machine::boot(guide_host(&network, &switch, "node", 11), dir.path());
        let disk = node.plug_in(&dir.path().join("disk"));
        let server = Machine::boot(guide_host(&network, &switch, "server", 1), dir.path());
        let invitation = server.run(&format!("{UPGRADE}; spiral init"));
        let token = token_in(&invitation);
        node.run(&format!("dpkg -i spiral-agent_*.deb; nad-agent join {token} --disk /dev/sdb"));
        let certificates = configure(&server, "drain_timeout = '1s'");
        server.run("spiral volume add --format ext4");
        let pattern = Pattern(1);
        for (name, len) in [("small", 1000), ("short", SHORT_LEN), ("long", LEN)] {
            pattern.create(&server.path(&format!("/srv/vol0/{name}")), len).unwrap();
        }
        server.run("chmod 644 /srv/vol0/{small,short,long}; sync -f /srv/vol0");
        let pids = || server.run("systemctl show -P MainPID spiral-{http,redirector} | grep .");
        let old_pids = pids();
        let ports = served_ports(&server);
        let sent_by_node = || node.host.traffic().unwrap().sent;

        let mut downloads = Vec::new();
        for number in 0..DOWNLOADS {
            let target = if number < 10 { "/vol0/long" } else { "/vol0/short" };
            downloads.push(match number % 2 {
                0 => begin(&client, address(HTTP_PORT), None, target),
                _ => begin(&client, address(HTTPS_PORT), Some(&certificates), target),
            });
        }
        let mut read_slowly = || {
            for download in &mut downloads {
                download.check(pattern, STEP_BYTES);
            }
            std::thread::sleep(ROUND);
        };
        let loads = ["Connection: keep-alive", "Connection: close"].map(|field| {
            let mut wrk = client.command("wrk");
            wrk.args(["-t1", "-c16", "-d120s", "--timeout", "20s", "-H", field]);
            wrk.arg("http://10.0.0.1:8080/vol0/small").stdout(Stdio::piped());
            Running(wrk.spawn().unwrap())
        });
        let before = sent_by_node();
        (0..20).for_each(|_| read_slowly());
        assert!(sent_by_node() - before > 10 * STEP_BYTES * DOWNLOADS as u64);

        let mut upgrade = Running(server.shell(UPGRADE).spawn().unwrap());
        while upgrade.0.try_wait().unwrap().is_none() {
            read_slowly();
        }
        assert_eq!(upgrade.wait(), Some(0));
        (0..20).for_each(|_| read_slowly());
        server.run("curl -f http://localhost:9753/health");
        for mut download in downloads {
            assert_eq!(download.finish(pattern), End::Complete);
        }
        eventually("the new redirector", || {
            pids().lines().all(|pid| pid != "0" && old_pids.lines().all(|old| old != pid))
        });

        for mut wrk in loads {
            wrk.signal(Signal::INT);
            let report = std::io::read_to_string(wrk.0.stdout.take().unwrap()).unwrap();
            println!("{report}");
            assert!(report.contains(" requests in ") && !report.contains(" 0 requests in "));
            assert!(!report.contains("Socket errors") && !report.contains("Non-2xx"));
        }
        assert_eq!(served_ports(&server), ports);
        eventually("the old server's end", || count_http_processes(&server) == 2);
        eventually("a download from the node", || {
            let before = sent_by_node();
            let end = begin(&client, address(HTTP_PORT), None, "/vol0/short").finish(pattern);
            end == End::Complete && sent_by_node() - before >= SHORT_LEN
        });
        drop((server, node, disk, network));
        assert_nothing_left(&name, dir.path());
    }
}
