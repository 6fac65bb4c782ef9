//! Each fault in the manual's table is brought about. The health check, the page and doctor must say what the table says,
//! and the alert rules must fire.

mod alerts;

use std::fs;
use std::os::unix::fs::FileExt;
use std::process::Command;
use std::time::Duration;

use rustix::process::Signal;
use spiral_config::Size;
use spiral_lab::{Faults, Role};

use self::alerts::Alerts;
use crate::admin::{get, start_admin};
use crate::disks::{forget, place_of};
use crate::mirrors::volume;
use crate::support::*;

const MANUAL: &str = include_str!("../../../docs/failures.md");

/// Each is a fault, what `/health` answers, and the words.
fn rows() -> Vec<[&'static str; 3]> {
    let table = MANUAL.split("|---|---|---|---|---|\n").nth(1).unwrap();
    let cells = |line: &'static str| {
        let mut cells = line.split('|').skip(1).map(|cell| cell.trim_matches([' ', '`']));
        [(); 3].map(|()| cells.next().unwrap())
    };
    table.lines().take_while(|line| !line.is_empty()).map(cells).collect()
}

/// The admin port must be running.
#[track_caller]
pub fn shows(bed: &Bed, fault: &str) {
    let [_, answer, words] = rows().into_iter().find(|row| row[0] == fault).expect(fault);
    let (code, verdict, level) = match answer {
        "warning" => (200, "Working, with warnings", "warn"),
        _ => (answer.parse().unwrap(), "Needs attention", "FAIL"),
    };
    let mut last = Default::default();
    let says = |(status, text): &(u16, String)| {
        let mut lines = text.lines().filter(|line| line.starts_with("warning: ") == (code == 200));
        *status == code && lines.any(|line| line.contains(words))
    };
    let is_said = spiral_lab::wait_until(TIMEOUT, || {
        last = get(bed, "/health");
        says(&last)
    });
    assert!(is_said, "{fault}: /health says {last:?}");
    std::thread::scope(|scope| {
        let doctor = scope.spawn(|| bed.spiral(&["doctor"]).output().unwrap());
        let (_, page) = get(bed, "/");
        assert!(
            page.contains(&format!("{verdict}</span>")) && page.contains(words),
            "{fault}: {page}"
        );
        let output = doctor.join().unwrap();
        let report = String::from_utf8(output.stdout).unwrap();
        let is_found = report.lines().any(|line| line.starts_with(level) && line.contains(words));
        assert!(is_found && (code == 200 || !output.status.success()), "{fault}: {report}");
    });
}

#[track_caller]
fn recovers(bed: &Bed) {
    let mut last = Default::default();
    let is_healthy = spiral_lab::wait_until(TIMEOUT, || {
        last = get(bed, "/health");
        last == (200, "ok\n".into())
    });
    assert!(is_healthy, "{last:?}");
}

#[track_caller]
fn dies_and_freezes(bed: &Bed, role: Role, [dies, freezes]: [&str; 2]) {
    bed.kill(role);
    shows(bed, dies);
    bed.resume(role).unwrap();
    recovers(bed);
    bed.signal(role, Signal::STOP);
    shows(bed, freezes);
    bed.signal(role, Signal::CONT);
    recovers(bed);
}

#[test]
fn every_row_of_the_table_has_a_test() {
    let sources = [include_str!("failures.rs"), include_str!("guards.rs")].concat();
    assert!(rows().len() > 20);
    for [fault, ..] in rows() {
        assert!(sources.contains(&format!("\"{fault}\"")), "{fault}");
    }
}

#[test]
fn an_idle_node_that_is_lost() {
    let bed = Bed::with(|options| options.disk_size = Size(64 * MIB));
    let admin = start_admin(&bed);
    dies_and_freezes(&bed, Role::Agent(0), ["A node's agent dies", "A node freezes"]);
    let alerts = Alerts::watch(&bed);
    bed.cut_off(0, true).unwrap();
    shows(&bed, "A node's link is cut");
    alerts.fires("SpiralUnhealthy", 1);
    alerts.fires("SpiralExportDown", 1);
    bed.cut_off(0, false).unwrap();
    recovers(&bed);

    succeeds(bed.spiral(&["node", "revoke"]).arg(bed.node_credentials(0)));
    shows(&bed, "A node is revoked");
    fs::remove_file(bed.server_credentials().join("revoked-keys")).unwrap();
    recovers(&bed);
    assert_eq!(admin.stop(), Some(0));
    alerts.fires("SpiralUnreachable", 2);
    bed.finish();
}

#[test]
fn a_lost_copy_and_a_blocked_path() {
    let bed = Bed::with(|options| {
        options.nodes = 2;
        options.copies = 2;
        options.disk_size = Size(64 * MIB);
        // With checksums, copies that differ are repaired.
        options.node_config = "agent.checksums = false".into();
    });
    let admin = start_admin(&bed);
    let pattern = bed.put("file", 1, MIB);
    let alerts = Alerts::watch(&bed);
    bed.forbid_spoofing(true).unwrap();
    bed.curl("file", pattern, MIB);
    shows(&bed, "A node's packets do not reach a client");
    // The redirector reports one blocked download for this long.
    alerts.fires("SpiralPathBlocked", 10);

    let image = fs::File::options().write(true).open(bed.image(0)).unwrap();
    image.write_all_at(b"rot", place_of(&bed.path("file"), 0)).unwrap();
    fails_with(&mut volume(&bed, "scrub", &[]), "--trust");
    alerts.fires("SpiralCopiesDiffer", 0);

    bed.kill(Role::Agent(1));
    shows(&bed, "A node is lost, and has a copy elsewhere");
    alerts.fires("SpiralDiskAway", 2);
    bed.put("missed", 2, MIB);
    alerts.fires("SpiralRebuildStuck", 30);
    drop(admin);
    bed.finish();
}

#[test]
fn a_disk_that_stalls_or_cannot_read() {
    let bed = Bed::with(|options| options.read_delay = Some(Duration::ZERO));
    let admin = start_admin(&bed);
    let disk = bed.faulty_disk().unwrap();
    let file = bed.path("file");
    bed.put("file", 1, MIB);
    let read_under = |faults| {
        forget(&file);
        disk.drop_cache().unwrap();
        disk.set_faults(faults);
        let file = file.clone();
        std::thread::spawn(move || fs::read(file).is_ok())
    };
    let reader = read_under(Faults { is_stalled: true, ..Faults::default() });
    shows(&bed, "A disk stalls");
    disk.set_faults(Faults::default());
    assert!(reader.join().unwrap());
    recovers(&bed);

    let alerts = Alerts::watch(&bed);
    let place = place_of(&file, 0);
    assert!(
        !read_under(Faults { unreadable: place..place + 512, ..Faults::default() }).join().unwrap()
    );
    shows(&bed, "A sector cannot be read");
    // No client has read from the node, so only attach knows of the error.
    assert_eq!(bed.count("/nodes/0/io_errors/read"), 0);
    alerts.fires("SpiralDiskErrors", 0);
    drop(admin);
    bed.finish();
}

#[test]
fn the_first_error_that_only_a_node_meets() {
    let bed = Bed::with(|options| {
        options.disk_size = Size(64 * MIB);
        options.read_delay = Some(Duration::ZERO);
    });
    let admin = start_admin(&bed);
    let pattern = bed.put("file", 1, MIB);
    let alerts = Alerts::watch(&bed);
    let zero = r#"spiral_node_io_errors_total{node="10.77.0.11:10809",reason="read"} 0"#;
    assert!(get(&bed, "/metrics").1.contains(zero));
    let disk = bed.faulty_disk().unwrap();
    let place = place_of(&bed.path("file"), 0);
    disk.drop_cache().unwrap();
    disk.set_faults(Faults { unreadable: place..place + 512, ..Faults::default() });
    // The server still has the file in its memory.
    bed.curl("file", pattern, MIB);
    alerts.fires("SpiralDiskErrors", 0);
    alerts.without("spiral_node_").fires("SpiralDiskErrors", 0);
    drop(admin);
    bed.finish();
}

#[test]
fn a_volume_that_fills_up_turns_read_only_or_loses_its_attach() {
    let bed = Bed::with(|options| options.disk_size = Size(64 * MIB));
    let admin = start_admin(&bed);
    assert!(spiral_volume::mounted_device(&bed.volumes[0]).is_some());
    let leave_free = |name, bytes| {
        let space = rustix::fs::statvfs(&bed.volumes[0]).unwrap();
        let len = space.f_bavail * space.f_frsize - bytes;
        rustix::fs::fallocate(bed.open(name), rustix::fs::FallocateFlags::empty(), 0, len).unwrap();
    };
    let alerts = Alerts::watch(&bed);
    leave_free("most", 3 * MIB);
    shows(&bed, "A volume has under a tenth free");
    alerts.fires("SpiralVolumeNearlyFull", 10);
    leave_free("rest", MIB / 2);
    shows(&bed, "A volume has under 1 MiB free");
    fs::remove_file(bed.path("most")).unwrap();
    succeeds(Command::new("mount").args(["-o", "remount,ro"]).arg(&bed.volumes[0]));
    shows(&bed, "A file system turns read-only");
    dies_and_freezes(&bed, Role::Attach(0), ["Attach dies", "Attach freezes"]);
    bed.stop(Role::Attach(0));
    assert_eq!(bed.connect().get("/vol0/rest", "").status, 503);
    alerts.fires_while_growing("SpiralRequestsFailing", 10, "spiral_requests_total");
    drop(admin);
    bed.finish();
}

#[test]
fn a_file_server_that_cannot_serve() {
    let bed = Bed::with(|options| options.disk_size = Size(64 * MIB));
    let config = fs::read_to_string(bed.server_config()).unwrap();
    let export = format!("[[export]]\npath = '/b'\ndir = {:?}\nhttp = true\n[nfs]", bed.path("b"));
    fs::create_dir(bed.path("b")).unwrap();
    fs::write(bed.server_config(), config.replace("[nfs]", &export)).unwrap();
    let admin = start_admin(&bed);
    assert!(
        get(&bed, "/health").1.contains("warning: /b is in the configuration, and is not served")
    );
    dies_and_freezes(&bed, Role::Serve, ["The file server dies", "The file server freezes"]);
    fs::remove_dir(bed.path("b")).unwrap();
    shows(&bed, "An export's directory is gone");
    fs::create_dir(bed.path("b")).unwrap();
    recovers(&bed);

    let alerts = Alerts::watch(&bed);
    let mut openssl = Command::new("openssl");
    openssl
        .args(["req", "-x509", "-days", "1", "-subj", "/CN=soon", "-key"])
        .arg(&bed.certificates.key);
    succeeds(openssl.arg("-out").arg(&bed.certificates.chain));
    bed.signal(Role::Serve, Signal::HUP);
    shows(&bed, "A certificate is about to expire");
    alerts.fires("SpiralCertificateExpiring", 10);

    bed.stop(Role::Serve);
    shows(&bed, "The file server is stopped");
    bed.certificates.renew(2001..2002).unwrap();
    bed.resume(Role::Serve).unwrap();
    shows(&bed, "A certificate has expired");
    drop(admin);
    bed.finish();
}

#[test]
fn a_redirector_that_gets_no_packets() {
    let bed = Bed::with(|options| options.disk_size = Size(64 * MIB));
    let admin = start_admin(&bed);
    for (change, fault) in [
        ("ip link delete spiral0", "The capture device goes"),
        ("ip rule delete priority 8", "A route or firewall rule takes the packets away"),
    ] {
        bed.server.run(change).unwrap();
        shows(&bed, fault);
        succeeds(bed.server.command(SPIRAL).args(["net", "up"]));
        recovers(&bed);
    }
    let pattern = bed.put("file", 1, MIB);
    bed.server.run("nft add table inet other; add chain inet other out { type filter hook output priority 0; }; add rule inet other out oifname spiral0 drop").unwrap();
    bed.curl("file", pattern, MIB);
    shows(&bed, "A route or firewall rule takes the packets away");
    bed.server.run("nft delete table inet other").unwrap();
    bed.await_third_party("file");
    recovers(&bed);
    dies_and_freezes(&bed, Role::Redirector, ["The redirector dies", "The redirector freezes"]);
    drop(admin);
    bed.finish();
}
