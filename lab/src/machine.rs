//! A host with its own root file system and a real systemd, on which the packages can be installed.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use rustix::process::{Pid, Signal, kill_process};

use crate::{Host, output, wait_until};

const BOOT_TIMEOUT: Duration = Duration::from_secs(40);

pub struct Machine {
    pub host: Host,
    init: String,
    power: Child,
}

/// A loop device, which is detached when this is dropped.
pub struct LoopDisk(pub String);

impl Machine {
    /// `script` is `lab/systemd-host`. The packages in `dir/debs` are put into root's home.
    pub fn boot(host: Host, script: &Path, dir: &Path) -> Result<Self> {
        let own = dir.join(&host.switch_port);
        fs::create_dir(&own)?;
        let power = host.command(script).arg(&own).spawn()?;
        let mut machine = Self { host, init: String::new(), power };
        let init = || fs::read_to_string(own.join("pid")).unwrap_or_default();
        ensure!(wait_until(BOOT_TIMEOUT, || init().ends_with('\n')), "a host's init did not start");
        machine.init = init().trim().into();
        let is_running = || output(&mut machine.shell("systemctl is-system-running")).is_ok();
        ensure!(wait_until(BOOT_TIMEOUT, is_running), "a host did not boot");
        output(Command::new("cp").arg("-r").arg(dir.join("debs/.")).arg(machine.path("/root")))?;
        Ok(machine)
    }

    pub fn path(&self, inside: &str) -> PathBuf {
        format!("/proc/{}/root{inside}", self.init).into()
    }

    pub fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.args(["--all", "--root", "--target", &self.init, "--wdns=/root"]);
        command.args(["bash", "-ec", script]);
        command.env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin").process_group(0);
        command
    }

    /// Makes the device the disk that the set-up guide names.
    pub fn connect(&self, disk: &LoopDisk) -> Result<()> {
        let script = format!(
            "mknod -m 660 /dev/sdb b 7 {} && chgrp disk /dev/sdb && mkdir -p /dev/disk/by-id && \
             ln -s ../../sdb /dev/disk/by-id/wwn-0x5000c500a1b2c3d4",
            disk.minor()
        );
        output(&mut self.shell(&script)).map(drop)
    }

    fn has_ended(&mut self) -> bool {
        wait_until(BOOT_TIMEOUT, || !matches!(self.power.try_wait(), Ok(None)))
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        if std::thread::panicking() {
            drop(self.shell("journalctl -o cat -n 60").status());
        }
        // In order, so that the server lets go of its devices.
        drop(self.shell("systemctl poweroff").stderr(Stdio::null()).status());
        for signal in [Signal::TERM, Signal::KILL] {
            if self.has_ended() {
                return;
            }
            let _: Result<(), _> = kill_process(Pid::from_child(&self.power), signal);
        }
    }
}

impl LoopDisk {
    /// Like a real disk, it has no cache but that of its reader, if the image's file system allows that.
    pub fn on(image: &Path) -> Result<Self> {
        let mut losetup = Command::new("losetup");
        let disk = Self(output(losetup.args(["--find", "--show"]).arg(image))?.trim().into());
        drop(output(Command::new("losetup").args(["--direct-io=on", &disk.0])));
        Ok(disk)
    }

    pub fn minor(&self) -> &str {
        self.0.trim_start_matches("/dev/loop")
    }
}

impl Drop for LoopDisk {
    fn drop(&mut self) {
        drop(Command::new("losetup").args(["--detach", &self.0]).status());
    }
}
