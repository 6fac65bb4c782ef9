//! Headless Chromium.

use std::fs;
use std::path::Path;
use std::process::Command;

use aws_lc_rs::digest::{SHA256, digest};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use spiral_lab::Host;

use super::{Bed, Running, eventually, succeeds};

fn chromium(bed: &Bed, host: &Host) -> Command {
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

/// Opens a page on the lab's client, and returns the browser's log once the page has written `mark` to its console.
pub fn console(bed: &Bed, url: &str, mark: &str) -> String {
    // It trusts the lab's authority by the hash of its key.
    let ca = CertificateDer::from_pem_file(&bed.certificates.ca).unwrap();
    let key = rustls::server::ParsedCertificate::try_from(&ca).unwrap().subject_public_key_info();
    fs::write(bed.dir.path().join("hash"), digest(&SHA256, &key)).unwrap();
    let hash = succeeds(Command::new("base64").arg(bed.dir.path().join("hash")));

    let log = bed.dir.path().join("chromium.log");
    let mut command = chromium(bed, &bed.client);
    command.arg(format!("--ignore-certificate-errors-spki-list={}", hash.trim())).arg(url);
    let browser = Running(command.stderr(fs::File::create(&log).unwrap()).spawn().unwrap());
    let said = || fs::read_to_string(&log).unwrap();
    eventually("the page's script", || said().contains(mark));
    drop(browser);
    eventually("the browser's helpers to end", || bed.client.pids().unwrap().is_empty());
    said()
}
