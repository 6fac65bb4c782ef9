//! A lab for one test, and the checks that all tests share.

mod browser;
mod capture;
mod client;
mod guest;
mod machine;
mod topology;

use std::fs::File;
use std::net::SocketAddr;
use std::ops::Deref;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::time::Duration;

pub use browser::{console, render};
pub use capture::Capture;
pub use client::{Client, End, Head};
pub use guest::Guest;
pub use machine::{Machine, blocks, guide_host, make_packages};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
pub use spiral_lab::pattern::Pattern;
use spiral_lab::{Host, Lab, Options, Role, wait_until};
use tempfile::TempDir;
pub use topology::*;

pub const SPIRAL: &str = env!("CARGO_BIN_EXE_spiral");
pub const MIB: u64 = 1 << 20;
/// Far longer than anything should take. It only tells a hang from a slow machine.
pub const TIMEOUT: Duration = Duration::from_secs(40);

/// The redirector's ways to capture, as its status names them.
pub const CAPTURES: [&str; 2] = ["ebpf", "packet-socket"];

pub struct Bed {
    lab: Lab,
    pub dir: TempDir,
}

impl Deref for Bed {
    type Target = Lab;

    fn deref(&self) -> &Lab {
        &self.lab
    }
}

impl Bed {
    pub fn new() -> Self {
        Self::with(|_| {})
    }

    pub fn with(adjust: impl FnOnce(&mut Options)) -> Self {
        let dir = public_dir();
        let mut options = Options::new(SPIRAL, dir.path());
        adjust(&mut options);
        Self { lab: Lab::start(&options).unwrap(), dir }
    }

    /// A lab whose redirector uses one of the [`CAPTURES`].
    pub fn capturing_with(capture: &str) -> Self {
        Self::capturing_with_and(capture, |_| {})
    }

    pub fn capturing_with_and(capture: &str, adjust: impl FnOnce(&mut Options)) -> Self {
        let is_ebpf = capture == CAPTURES[0];
        let bed = Self::with(|options| {
            options.server_config = format!("redirector.ebpf = {is_ebpf}");
            adjust(options);
        });
        assert_eq!(bed.status().unwrap()["capture"], capture);
        bed
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.volumes[0].join(name)
    }

    pub fn open(&self, name: &str) -> File {
        File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(self.path(name))
            .unwrap()
    }

    pub fn put(&self, name: &str, seed: u32, len: u64) -> Pattern {
        Pattern(seed).create(&self.path(name), len).unwrap();
        Pattern(seed)
    }

    pub fn xfs_io(&self, name: &str, commands: &[&str]) {
        let commands = commands.iter().flat_map(|command| ["-c", command]);
        succeeds(Command::new("xfs_io").arg("-f").args(commands).arg(self.path(name)));
    }

    /// Waits until the file's last change is so old that the server relies on its change time.
    pub fn let_settle(&self, name: &str) {
        let metadata = self.path(name).metadata().unwrap();
        let changed = Duration::new(
            metadata.ctime().try_into().unwrap(),
            metadata.ctime_nsec().try_into().unwrap(),
        );
        let age = std::time::UNIX_EPOCH.elapsed().unwrap().saturating_sub(changed);
        std::thread::sleep(Duration::from_secs(2).saturating_sub(age));
    }

    /// One of `spiral`'s commands on the server, with its configuration.
    pub fn spiral(&self, arguments: &[&str]) -> Command {
        let mut command = self.server.command(SPIRAL);
        command.args(arguments).arg("--config").arg(self.server_config());
        command
    }

    pub fn connect(&self) -> Client {
        Client::connect(&self.client, (self.server.addr, 8080).into(), |_| {})
    }

    /// Makes a node take its disk as it is, in the way that the manual gives.
    pub fn remove_checksums(&self, node: usize) {
        self.stop(Role::Agent(node));
        std::fs::remove_file(self.state_dir(node).join("disk0.checksums")).unwrap();
        self.resume(Role::Agent(node)).unwrap();
    }

    /// Asks for a file of at most 3 MiB and stops reading, with all its placeholders written and most unsent.
    pub fn stall(&self, name: &str) -> Client {
        self.stall_as(name, || self.granted())
    }

    /// The same, for a file whose bytes show in `count`.
    pub fn stall_as(&self, name: &str, count: impl Fn() -> u64) -> Client {
        let expected = count() + self.path(name).metadata().unwrap().len();
        // A connection inherits its send buffer from the listener.
        if !self.server.run("cat /proc/sys/net/ipv4/tcp_wmem").unwrap().starts_with("8388608") {
            self.server.sysctl("ipv4/tcp_wmem", "8388608 8388608 8388608").unwrap();
            self.stop(Role::Serve);
            self.resume(Role::Serve).unwrap();
        }
        let mut client = self.connect_narrow();
        client.get(&format!("/vol0/{name}"), "");
        eventually("the whole file to be written", || count() >= expected);
        // The blocks of a deleted file are freed only by its last close.
        for role in [Role::Serve, Role::Redirector] {
            let folder = format!("/proc/{}/fd", self.pid(role).unwrap());
            eventually("the server to close the file", || {
                let mut descriptors = std::fs::read_dir(&folder).unwrap().flatten();
                descriptors.all(|fd| fd.path().read_link().ok() != Some(self.path(name)))
            });
        }
        client
    }

    /// A client with a small window, so that the server cannot run far ahead of its reading.
    pub fn connect_narrow(&self) -> Client {
        self.connect_narrow_to(self.http_addresses()[0])
    }

    pub fn connect_narrow_to(&self, address: SocketAddr) -> Client {
        Client::connect(&self.client, address, |socket| {
            socket.set_recv_buffer_size(128 << 10).unwrap()
        })
    }

    /// Downloads with curl, and checks every byte.
    pub fn curl_from(&self, host: &Host, url: &str, pattern: Pattern, len: u64) {
        let mut curl = curl(host.command("curl")).arg(url).stdout(Stdio::piped()).spawn().unwrap();
        let verified = pattern.verify(0, curl.stdout.take().unwrap());
        assert_eq!((verified, curl.wait().unwrap().code()), (Ok(len), Some(0)));
    }

    pub fn curl(&self, name: &str, pattern: Pattern, len: u64) {
        self.curl_from(&self.client, &format!("{}/{name}", self.url(0)), pattern, len);
    }

    /// Asserts that during `work` the nodes sent `len` bytes, and the server's interface carried under 1/`ratio` of that.
    #[track_caller]
    pub fn third_party<T>(&self, len: u64, ratio: u64, work: impl FnOnce() -> T) -> T {
        let nodes = || self.nodes.iter().map(|node| node.traffic().unwrap().sent).sum::<u64>();
        let server_before = self.server.traffic().unwrap();
        let nodes_before = nodes();
        let result = work();
        let server = self.server.traffic().unwrap().since(server_before).total();
        let nodes = nodes() - nodes_before;
        println!("the server's interface carried 1/{} of {len} bytes", len / server.max(1));
        assert!(
            server * ratio < len && nodes >= len,
            "of {len} bytes the server carried {server}, and the nodes sent {nodes}"
        );
        result
    }

    /// Asserts that during `work` the server itself sent `len` bytes.
    #[track_caller]
    pub fn ordinary<T>(&self, len: u64, work: impl FnOnce() -> T) -> T {
        let before = self.server.traffic().unwrap();
        let result = work();
        let sent = self.server.traffic().unwrap().since(before).sent;
        assert!(sent >= len, "of {len} bytes the server sent only {sent}");
        result
    }

    /// Asserts that a download of `name` is right, and comes from the nodes.
    #[track_caller]
    pub fn curl_third_party(&self, name: &str, pattern: Pattern, len: u64) {
        self.third_party(len, 50, || self.curl(name, pattern, len));
    }

    /// A counter of `spiral status`, by JSON pointer.
    pub fn count(&self, pointer: &str) -> u64 {
        self.status().unwrap().pointer(pointer).and_then(Value::as_u64).unwrap_or(0)
    }

    /// The file bytes that were granted as placeholders, whether they are sent or not.
    pub fn granted(&self) -> u64 {
        let status = self.status().unwrap();
        ["third_party_bytes", "pending_bytes"].map(|key| status[key].as_u64().unwrap()).iter().sum()
    }

    #[track_caller]
    pub fn await_count(&self, pointer: &str, at_least: u64) {
        assert!(
            wait_until(TIMEOUT, || self.count(pointer) >= at_least),
            "{pointer} stayed under {at_least}"
        );
    }

    /// Waits until a small download comes from the nodes again.
    pub fn await_third_party(&self, name: &str) {
        eventually("third-party transfer", || {
            let before = self.count("/third_party_bytes");
            let mut client = self.connect();
            client.get(&format!("/vol0/{name}"), "Range: bytes=0-524287\r\n");
            client.body();
            self.count("/third_party_bytes") > before
        });
    }

    /// Checks that nothing is left, first in the daemons and then on the machine.
    pub fn finish(self) {
        if self.pid(Role::Redirector).is_some() {
            eventually("the end of all flows and pins", || self.is_idle().unwrap());
        }
        for role in self.roles() {
            assert!(!self.log(role).contains("panicked"), "{role:?} panicked");
        }
        let netns = self.server.netns.clone();
        let dir = self.dir.path().to_owned();
        let prefix = netns.trim_end_matches("server");
        let devices: Vec<u64> = self
            .volumes
            .iter()
            .filter_map(|volume| spiral_volume::mounted_device(volume))
            .collect();
        let sequence = |device: &u64| {
            let major = rustix::fs::major(*device);
            let minor = rustix::fs::minor(*device);
            std::fs::read(format!("/sys/dev/block/{major}:{minor}/diskseq")).ok()
        };
        let before: Vec<_> = devices.iter().map(sequence).collect();
        drop(self);
        assert_nothing_left(prefix, &dir);
        // A device's sequence number moves on when it is released.
        eventually("the release of the block devices", || {
            devices.iter().zip(&before).all(|(device, before)| sequence(device) != *before)
        });
    }
}

impl Drop for Bed {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.roles().into_iter().for_each(|role| println!("---- {role:?}\n{}", self.log(role)));
            println!("---- status\n{:?}", self.status().map(|status| status.to_string()));
        }
    }
}

/// A child process that is stopped when the test ends, however it ends.
pub struct Running(pub Child);

impl Running {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    pub fn wait(&mut self) -> Option<i32> {
        eventually("a process's exit", || self.0.try_wait().unwrap().is_some());
        self.0.wait().unwrap().code()
    }

    pub fn stop(mut self) -> Option<i32> {
        self.signal(Signal::TERM);
        self.wait()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if let Ok(None) = self.0.try_wait() {
            self.signal(Signal::TERM);
            if !wait_until(TIMEOUT, || !matches!(self.0.try_wait(), Ok(None))) {
                self.signal(Signal::KILL);
            }
        }
    }
}

/// Runs a test with each of the [`CAPTURES`], side by side.
pub fn on_both_captures(test: impl Fn(Bed) + Sync) {
    let test = &test;
    std::thread::scope(|scope| {
        for capture in CAPTURES {
            let thread = std::thread::Builder::new().name(capture.into());
            thread.spawn_scoped(scope, move || test(Bed::capturing_with(capture))).unwrap();
        }
    });
}

/// One that `nobody` can enter, so that the lab's daemons run unprivileged.
pub fn public_dir() -> TempDir {
    spiral_lab::scratch_dir("spiral-test-").unwrap()
}

/// Something that `make test` leaves beside the `spiral` binary.
pub fn built(path: &str) -> PathBuf {
    let path = Path::new(SPIRAL).with_file_name(path);
    assert!(path.exists(), "{} is missing; `make test` makes it", path.display());
    path
}

pub fn await_port(host: &Host, port: u16) {
    eventually("a listener", || host.listens_on(port));
}

pub fn curl(mut command: Command) -> Command {
    command.args(["-q", "-sSfg", "--noproxy", "*", "--speed-time", "40", "--speed-limit", "1"]);
    command
}

#[track_caller]
pub fn eventually(what: &str, condition: impl FnMut() -> bool) {
    assert!(wait_until(TIMEOUT, condition), "waited in vain for {what}");
}

/// Returns the standard output.
#[track_caller]
pub fn succeeds(command: &mut Command) -> String {
    let Output { status, stdout, stderr } =
        command.output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let stdout = String::from_utf8_lossy(&stdout).into_owned();
    assert!(
        status.success(),
        "{command:?}: {status}\n{stdout}{}",
        String::from_utf8_lossy(&stderr)
    );
    stdout
}

#[track_caller]
pub fn fails_with(command: &mut Command, words: &str) {
    let mut running =
        Running(command.stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap());
    let code = running.wait();
    let stderr = std::io::read_to_string(running.0.stderr.take().unwrap()).unwrap();
    assert!(
        matches!(code, Some(1 | 2)) && stderr.contains(words),
        "{command:?} should fail with {words:?}, and gave {code:?}: {stderr}"
    );
}

#[track_caller]
pub fn assert_nothing_left(prefix: &str, dir: &Path) {
    let named = |parent: &str| {
        std::fs::read_dir(parent)
            .unwrap()
            .any(|entry| format!("{}-", entry.unwrap().file_name().display()).starts_with(prefix))
    };
    assert!(
        !named("/run/netns") && !named("/run"),
        "a namespace or run directory of {prefix} is left"
    );
    assert!(
        !std::fs::read_to_string("/proc/self/mountinfo").unwrap().contains(dir.to_str().unwrap()),
        "a mount is left"
    );
}
