//! The server itself: its kernel, its network set-up, and the redirector with its capability.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rustix::thread::CapabilitySet;
use spiral_redirector::network;
use spiral_run_dir::status::CaptureMethod;
use spiral_sys::process::{kernel_release, kernel_version};

use super::Report;
use crate::{Overview, Status};

/// From here on `CAP_NET_RAW` is enough to mark a socket.
const OLDEST_KERNEL: (u32, u32) = (5, 17);

pub fn check(overview: &Overview, report: &mut Report<'_>) {
    check_kernel(report);
    match network::missing() {
        Ok(missing) if missing.is_empty() && !has_capability(CapabilitySet::NET_ADMIN) => {
            report.warning("network", "the firewall's tables are not checked", "Run this as root.")
        }
        Ok(missing) if missing.is_empty() => report.good("network", "the capture device and its routes are in place"),
        Ok(missing) => report.failure(
            "network",
            format!("the set-up lacks {}", missing.join(", ")),
            "Run `spiral net up` as root. It needs veth, policy routing and nftables with `socket` in the kernel.",
        ),
        Err(error) => report.failure("network", error, "Then run `spiral net up` as root."),
    }
    match &overview.redirector_error {
        None => check_redirector(&overview.status, report),
        Some(error) => {
            report.failure(
                "redirector",
                error,
                "Start it: `systemctl start spiral-redirector`, or `spiral redirector`.",
            );
            if !has_capability(CapabilitySet::NET_RAW) {
                report.failure(
                    "capabilities",
                    "this process lacks CAP_NET_RAW, so a redirector that is started in the same way cannot run",
                    "Use the packaged unit, or grant it: AmbientCapabilities=CAP_NET_RAW, or a container's --cap-add NET_RAW.",
                );
            }
        }
    }
}

pub fn check_secrecy(credentials: &Path, report: &mut Report<'_>) {
    let others_may = |path: &Path, bit: u32| {
        path.metadata().is_ok_and(|metadata| metadata.permissions().mode() & bit != 0)
    };
    let mut files =
        fs::read_dir(credentials).into_iter().flatten().flatten().map(|entry| entry.path());
    if others_may(credentials, 1)
        && files.any(|file| file.to_string_lossy().ends_with("-key.pem") && others_may(&file, 4))
    {
        let dir = credentials.display();
        report.warning(
            "credentials",
            format!("any user can read the key in {dir}, and with it every disk"),
            "Take the permissions of others off that folder.",
        );
    }
}

fn has_capability(capability: CapabilitySet) -> bool {
    rustix::thread::capabilities(None).is_ok_and(|sets| sets.effective.contains(capability))
}

fn check_kernel(report: &mut Report<'_>) {
    let release = kernel_release();
    let has = |device: &str| Path::new(device).exists();
    if kernel_version() < OLDEST_KERNEL {
        report.failure(
            "kernel",
            format!("Linux {release} is too old"),
            "Boot Linux 5.17 or later.",
        );
    } else if has("/dev/nbd0") {
        report.good("kernel", format!("Linux {release}, with the nbd driver"));
    } else if has("/dev/fuse") && has("/dev/loop-control") {
        report.good("kernel", format!("Linux {release}, with loop and FUSE"));
    } else {
        report.failure(
            "kernel",
            "there is no nbd driver, nor loop and FUSE",
            "Run `modprobe nbd`, or `modprobe -a loop fuse`.",
        );
    }
}

fn check_redirector(status: &Status, report: &mut Report<'_>) {
    if status.ports.is_empty() {
        report.warning(
            "redirector",
            "it runs, but no file server has registered a port",
            "Start `spiral serve`, or put a stock server's port in redirector.ports.",
        );
    } else {
        report.good(
            "redirector",
            format!("it runs with CAP_NET_RAW, and watches ports {:?}", status.ports),
        );
    }
    if status.stopping {
        report.failure("redirector", "it is stopping", "Start it again once it has ended.");
    }
    for fault in status.faults() {
        report.failure("redirector", fault, "Until then, connections go the ordinary way.");
    }
    match status.capture {
        Some(CaptureMethod::PacketSocket) => report.warning(
            "capture",
            "the redirector uses a packet socket, which takes more processor time than eBPF",
            "Unless redirector.ebpf is false, run `spiral net up` as root, which says what is missing.",
        ),
        Some(method) => report.good("capture", format!("the redirector uses {}", method.words())),
        None => {}
    }
    if status.capture_buffer_short {
        report.warning(
            "redirector",
            "its capture buffer is under 8 MiB, which limits throughput",
            "Set net.core.rmem_max to 134217728, and restart it.",
        );
    }
    for reason in [
        "capture-down",
        "rewritten",
        "port-not-registered",
        "path-blocked",
        "stored-indirectly",
        "outdated",
        "io-error",
    ] {
        if let Some(amount) = status.ordinary.get(reason) {
            report.warning(
                "redirector",
                format!("{} ranges have gone the ordinary way as {reason}", amount.ranges),
                crate::advice(reason),
            );
        }
    }
}
