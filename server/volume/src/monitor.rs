//! Watches a mounted volume, and [reports](spiral_run_dir::condition) on it.

use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use rustix::fs::StatVfsMountFlags;
use spiral_run_dir::condition::{Condition, REPORT_INTERVAL, Reporter};
use tracing::error;

use crate::damaged_files::DamagedFiles;
use crate::scrubs::Scrubber;
use crate::volume::Volume;
use crate::{Backing, mount};

const REMEDY: &str = "mend the cause, check the file system, and attach it again";

/// Dropping it ends the reports.
pub struct Monitor {
    stop: mpsc::Sender<()>,
    thread: Option<JoinHandle<()>>,
}

struct Watched {
    mount_point: PathBuf,
    device_number: u64,
    /// ext4's own count of errors, which outlasts a mount, and its value at the start.
    errors_file: PathBuf,
    earlier_errors: u64,
    was_writable: bool,
}

impl Monitor {
    pub fn start(
        reporter: Arc<Reporter>,
        volume: Arc<Volume>,
        scrubber: Arc<Scrubber>,
        mount_point: &Path,
        device: &Path,
        device_number: u64,
    ) -> std::io::Result<Self> {
        let errors_file = Path::new("/sys/fs/ext4")
            .join(device.file_name().unwrap_or_default())
            .join("errors_count");
        let watched = Watched {
            mount_point: mount_point.into(),
            device_number,
            earlier_errors: count_in(&errors_file),
            errors_file,
            was_writable: !rustix::fs::statvfs(mount_point)?
                .f_flag
                .contains(StatVfsMountFlags::RDONLY),
        };
        let (stop, stopped) = mpsc::channel();
        let run = move || {
            let mut told = None;
            let mut damaged_files = DamagedFiles::new(&watched.mount_point);
            loop {
                let (fault, free_bytes) = watched.look();
                if let Some(fault) = fault.as_ref().filter(|_| fault != told) {
                    error!("the volume {fault}");
                }
                told.clone_from(&fault);
                let (members, comparison) = volume.conditions();
                let size_bytes = volume.size();
                let condition = Condition {
                    fault,
                    free_bytes,
                    size_bytes,
                    members,
                    comparison,
                    scrubs: scrubber.times(),
                    damaged_files: damaged_files.update(volume.damaged_ranges()),
                    is_stale: false,
                };
                // A report that cannot be written grows stale, which is a problem of its own.
                drop(reporter.report(&condition));
                if stopped.recv_timeout(REPORT_INTERVAL) != Err(mpsc::RecvTimeoutError::Timeout) {
                    return;
                }
            }
        };
        Ok(Self {
            stop,
            thread: Some(std::thread::Builder::new().name("monitor".into()).spawn(run)?),
        })
    }
}

impl Drop for Monitor {
    fn drop(&mut self) {
        let _: Result<_, _> = self.stop.send(());
        drop(self.thread.take().map(JoinHandle::join));
    }
}

impl Watched {
    /// Returns the fault and the free space. None of these calls reads the device.
    fn look(&self) -> (Option<String>, Option<u64>) {
        let Some(options) = mount::options_at(&self.mount_point, self.device_number) else {
            return (None, None);
        };
        let has = |wanted| options.split(',').any(|option| option == wanted);
        // An XFS that has shut down fails even these.
        let usage =
            self.mount_point.metadata().ok().and(rustix::fs::statvfs(&self.mount_point).ok());
        let fault = if usage.is_none() || has("shutdown") {
            Some("has shut down after an error")
        } else if self.was_writable && (has("ro") || has("emergency_ro")) {
            Some("has become read-only")
        } else {
            (count_in(&self.errors_file) > self.earlier_errors).then_some("has file-system errors")
        };
        let free_bytes = usage.filter(|_| self.was_writable).map(|usage| match usage.f_favail {
            0 => 0,
            _ => usage.f_bavail.saturating_mul(usage.f_frsize),
        });
        (fault.map(|fault| format!("{fault}; {REMEDY}")), free_bytes)
    }
}

fn count_in(file: &Path) -> u64 {
    std::fs::read_to_string(file).ok().and_then(|text| text.trim().parse().ok()).unwrap_or(0)
}
