//! A restart or an upgrade of the file server refuses no client, and breaks no download.

mod in_lab;
mod under_systemd;
mod under_up;

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use rustls::crypto::aws_lc_rs::cipher_suite::TLS13_AES_128_GCM_SHA256;
use spiral_lab::{Certificates, Host};

use crate::support::*;

/// No socket's buffer holds this much, so the server cannot be done with a client that waits.
const LEN: u64 = 24 * MIB;
/// A test that takes longer than this proves that a restart's limit is not a stop's.
const SHORT_DRAIN: &str = "drain_timeout = '200ms'\n";
const PAST_THE_DRAIN: Duration = Duration::from_secs(1);

/// A download that has begun, with a small window. With `certificates` it is over TLS.
fn begin(
    host: &Host,
    address: SocketAddr,
    certificates: Option<&Certificates>,
    target: &str,
) -> Client {
    let mut client =
        Client::connect(host, address, |socket| socket.set_recv_buffer_size(64 << 10).unwrap());
    if let Some(certificates) = certificates {
        client = client.over_tls(certificates.client(TLS13_AES_128_GCM_SHA256).unwrap());
    }
    assert_eq!(client.get(target, "").status, 200);
    client
}

/// Runs `work`, while one new client after another must get an answer from each of the `addresses`.
fn among_new_clients<T>(host: &Host, addresses: &[SocketAddr], work: impl FnOnce() -> T) -> T {
    /// Ends the clients, also if `work` panics.
    struct Ender<'a>(&'a AtomicBool);
    impl Drop for Ender<'_> {
        fn drop(&mut self) {
            self.0.store(true, Ordering::Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Ordering::Relaxed) {
                for address in addresses {
                    let head = Client::connect(host, *address, |_| {}).get("/", "");
                    assert!(head.status < 500, "{head:?}");
                }
                std::thread::sleep(Duration::from_millis(5));
            }
        });
        let _ender = Ender(&is_over);
        work()
    })
}

/// The addresses and inodes of a host's listening sockets. A port that was closed and opened again has a new inode.
fn listeners(host: &Host) -> Vec<String> {
    let mut listeners = Vec::new();
    let table = host.run("ss -Hlntue").unwrap();
    // The redirector has a socket on the capture device.
    for line in table.lines().filter(|line| !line.contains("%spiral")) {
        let words: Vec<_> = line.split_whitespace().collect();
        let inode = words.iter().find(|word| word.starts_with("ino:")).unwrap();
        listeners.push(format!("{} {} {inode}", words[0], words[4]));
    }
    listeners.sort();
    listeners
}

fn edit(path: &Path, old: &str, new: &str) {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.contains(old), "{text}");
    fs::write(path, text.replace(old, new)).unwrap();
}

fn is_alive(pid: u32) -> bool {
    Path::new(&format!("/proc/{pid}")).exists()
}
