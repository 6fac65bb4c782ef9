//! Hosts with systemd, on which a guide's commands can be followed.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use spiral_lab::{Host, Network};

use super::*;

const CHECKOUT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

/// Makes the packages that each machine is given, unless `SPIRAL_PACKAGES` names a folder that has them.
pub fn make_packages(dir: &Path) {
    if let Some(packages) = std::env::var_os("SPIRAL_PACKAGES") {
        succeeds(Command::new("cp").arg("-rT").arg(packages).arg(dir.join("debs")));
        return;
    }
    succeeds(
        Command::new(format!("{CHECKOUT}/deploy/make-debs")).arg(built("")).arg(dir.join("debs")),
    );
}

/// A host with an address of the guides', 10.0.0.`number`.
pub fn guide_host(network: &Network, switch: &Host, name: &str, number: u8) -> Host {
    let host = network.add_host(switch, name, number).unwrap();
    run_all(
        &host,
        &["ip -4 address flush eth0", &format!("ip address add 10.0.0.{number}/24 dev eth0")],
    );
    host
}

/// A host with its own root file system and systemd, and the packages in root's home.
pub struct Machine {
    pub host: Host,
    init: String,
    power: Running,
}

impl Machine {
    pub fn boot(host: Host, dir: &Path) -> Self {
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

    pub fn path(&self, inside: &str) -> PathBuf {
        format!("/proc/{}/root{inside}", self.init).into()
    }

    pub fn shell(&self, script: &str) -> Command {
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
    pub fn run(&self, script: &str) -> String {
        succeeds(&mut self.shell(script))
    }

    /// Makes a loop device the disk that the guide names.
    pub fn plug_in(&self, image: &Path) -> Disk {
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

pub struct Disk(pub String);

impl Drop for Disk {
    fn drop(&mut self) {
        drop(Command::new("losetup").args(["--detach", &self.0]).status());
    }
}

/// A guide's blocks of commands under a heading, each with the host that its first line names.
pub fn blocks(
    guide: &'static str,
    heading: &str,
) -> impl Iterator<Item = (&'static str, &'static str)> {
    let section = guide.split("\n## ").find(|section| section.starts_with(heading)).expect(heading);
    section
        .split("```sh\n# On ")
        .skip(1)
        .map(|block| block.split_once("```").unwrap().0.split_once('\n').unwrap())
}
