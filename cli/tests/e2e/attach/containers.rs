//! An attach that is killed in a container ends, and frees its device. `guest` covers the nbd driver.

use std::path::Path;

use rustix::process::{Pid, kill_process};
use spiral_config::Size;

use super::*;

/// A new mount namespace would otherwise keep the volumes of other tests alive.
const PREAMBLE: &str = r"ulimit -c 0
    findmnt -lno SOURCE,TARGET | sed -n 's|^/dev/loop[^ ]* *\(/.*/spiral-.*\)|\1|p' | xargs -rd '\n' umount -lc";
const OWN_PIDS: &[&str] = &["--pid", "--fork", "--mount-proc"];

struct Container {
    bed: Bed,
    unshare: Running,
    /// The process that runs the container's script.
    first: Pid,
    device: PathBuf,
}

impl Container {
    /// Runs a script that has attach's command as its arguments, and waits until the log has `words` and a device.
    fn start(namespaces: &[&str], script: &str, words: &str) -> Self {
        let bed = Bed::with(|options| options.disk_size = Size(64 * MIB));
        bed.stop(Role::Attach(0));
        let log = bed.dir.path().join("container.log");
        let attach = attach(&bed, &[0]);
        let mut command = Command::new("unshare");
        command.arg("--mount").args(namespaces);
        command.args(["sh", "-c", &format!("{PREAMBLE}\n{script}"), "sh"]);
        command.arg(attach.get_program()).args(attach.get_args()).arg("--driver=fuse");
        let unshare = Running(command.stderr(File::create(&log).unwrap()).spawn().unwrap());
        let mut device = None;
        eventually("the device", || {
            let log = fs::read_to_string(&log).unwrap();
            let rest = log.split_once(words).and_then(|(_, rest)| rest.split_once([' ', ',']));
            device = rest.map(|(path, _)| PathBuf::from(path));
            device.is_some()
        });
        let id = unshare.0.id();
        let first = if namespaces == OWN_PIDS {
            let child = fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap();
            Pid::from_raw(child.trim().parse().unwrap()).unwrap()
        } else {
            Pid::from_child(&unshare.0)
        };
        Self { bed, unshare, first, device: device.unwrap() }
    }

    fn with_dirty_file(namespaces: &[&str], script: &str) -> Self {
        let container = Self::start(namespaces, script, "mounted ");
        let mount_point = mount_point(&container.bed);
        let path = format!("/proc/{}/root{}/dirty", container.first, mount_point.display());
        Pattern(1).write(&File::create(path).unwrap(), 0..4 * MIB).unwrap();
        container
    }

    #[track_caller]
    fn ends_on(mut self, signal: Signal) {
        let diskseq =
            Path::new("/sys/block").join(self.device.file_name().unwrap()).join("diskseq");
        let before = fs::read(&diskseq).unwrap();
        let backing =
            succeeds(Command::new("losetup").args(["-nO", "BACK-MAJ:MIN"]).arg(&self.device));
        kill_process(self.first, signal).unwrap();
        let has_ended = spiral_lab::wait_until(TIMEOUT, || {
            self.unshare.0.try_wait().unwrap().is_some() && fs::read(&diskseq).unwrap() != before
        });
        if !has_ended {
            // Nothing else would end it before the next boot.
            let connection = backing.split_once(':').unwrap().1.trim();
            let abort = format!("mount -t fusectl none /mnt; echo 1 >/mnt/{connection}/abort");
            succeeds(Command::new("unshare").args(["--mount", "sh", "-ec", &abort]));
        }
        assert!(has_ended, "the container or its device is still there");
        self.bed.finish();
    }
}

#[test]
fn attach_is_the_last_in_its_mount_namespace() {
    Container::with_dirty_file(&[], r#"exec "$@""#).ends_on(Signal::KILL);
}

#[test]
fn attach_aborts_as_after_a_panic() {
    Container::with_dirty_file(&[], r#"exec "$@""#).ends_on(Signal::ABORT);
}

#[test]
fn attach_is_the_init() {
    Container::with_dirty_file(OWN_PIDS, r#"exec "$@""#).ends_on(Signal::KILL);
}

#[test]
fn attach_dies_with_its_init_and_all_others() {
    Container::with_dirty_file(OWN_PIDS, r#"sleep 600 & "$@" & wait"#).ends_on(Signal::KILL);
}

#[test]
fn attach_is_the_last_to_close_a_device_with_a_dirty_cache() {
    let container = Container::start(&[], r#"exec "$@" --no-mount"#, "the volume is at ");
    let device = File::options().write(true).open(&container.device).unwrap();
    Pattern(1).write(&device, 32 * MIB..36 * MIB).unwrap();
    drop(device);
    container.ends_on(Signal::KILL);
}
