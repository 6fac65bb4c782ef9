//! Headless Chromium.

use std::path::Path;
use std::process::Command;

use spiral_lab::Host;

use super::{Bed, eventually, succeeds};

pub fn chromium(bed: &Bed, host: &Host) -> Command {
    let mut command = host.command("chromium");
    command.args([
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--no-proxy-server",
        "--disable-sync",
    ]);
    command.args([
        "--disable-background-networking",
        "--disable-component-update",
        "--enable-logging=stderr",
    ]);
    command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
    command.arg(format!("--user-data-dir={}", bed.dir.path().join("profile").display()));
    command.env("HOME", bed.dir.path());
    command
}

/// The page as the browser understood it. Its picture is left in `target/tmp`.
pub fn render(bed: &Bed, host: &Host, url: &str, picture: &str) -> String {
    let picture = Path::new(env!("CARGO_TARGET_TMPDIR")).join(picture);
    let before = host.pids().unwrap().len();
    let screenshot = format!("--screenshot={}", picture.display());
    let page = succeeds(chromium(bed, host).args([
        "--dump-dom",
        "--window-size=1100,800",
        &screenshot,
        url,
    ]));
    eventually("the browser's helpers to end", || host.pids().unwrap().len() <= before);
    page
}
