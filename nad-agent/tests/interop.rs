//! The agent against NBD clients that others wrote, and against requests that those never send.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use nbd_proto::handshake;
use nbd_proto::transmission::{self, Errno, Reply, Request};
use tempfile::TempDir;

const LEN: usize = 16 << 20;
const PLAIN: &str = "--plain-nbd-from 127.0.0.0/8";

struct Agent {
    child: Child,
    address: SocketAddr,
    dir: TempDir,
}

fn random_bytes(seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; LEN];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

impl Agent {
    /// Exports `disk.img`, full of seed 1's bytes, as `disk`.
    fn start(flags: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        fs::write(dir.path().join("disk.img"), random_bytes(1)).unwrap();
        spiral_channel::credentials::keygen(dir.path(), &["127.0.0.1".into()]).unwrap();
        let mut child = agent_in(&dir, &format!("--disk disk=disk.img {flags}"))
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut log = BufReader::new(child.stderr.take().unwrap()).lines();
        let address =
            log.find_map(|line| line.unwrap().split_once("listening on ")?.1.parse().ok()).unwrap();
        Self { child, address, dir }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Runs a line in which `@` is the agent's address, and `+` a space inside a word.
    fn run(&self, line: &str) -> Result<String, String> {
        let words: Vec<_> = line
            .split(' ')
            .map(|word| word.replace('@', &self.address.to_string()).replace('+', " "))
            .collect();
        let output =
            Command::new(&words[0]).args(&words[1..]).current_dir(&self.dir).output().unwrap();
        let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
        if output.status.success() { Ok(text) } else { Err(text) }
    }

    fn holds(&self, name: &str, expected: &[u8]) -> bool {
        fs::read(self.path(name)).unwrap() == expected
    }

    /// Sends the client's flags and one option, after the greeting.
    fn negotiate(&self, option: &handshake::Request) -> TcpStream {
        let mut stream = TcpStream::connect(self.address).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        stream.read_exact(&mut [0; 18]).unwrap();
        stream.write_all(&[&[0, 0, 0, 1][..], &option.encode()].concat()).unwrap();
        stream
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).unwrap();
    }
}

fn agent_in(dir: &TempDir, flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_nad-agent"));
    command
        .args("--listen 127.0.0.1:0 --credentials node-127.0.0.1 --state-dir state".split(' '))
        .args(flags.split_whitespace());
    command.current_dir(dir);
    command
}

#[test]
fn nbdinfo_lists_and_describes_exports() {
    let agent = Agent::start(PLAIN);
    let listing = agent.run("nbdinfo --list nbd://@").unwrap();
    let facts = [
        "newstyle-fixed",
        "export=\"disk\"",
        "export-size: 16777216",
        "is_read_only: false",
        "block_size_maximum: 33554432",
    ];
    let abilities = ["flush", "fua", "trim", "zero", "multi_conn"]
        .map(|ability| format!("can_{ability}: true"));
    assert!(
        facts
            .into_iter()
            .chain(abilities.iter().map(String::as_str))
            .all(|fact| listing.contains(fact)),
        "{listing}"
    );
    assert_eq!(agent.run("nbdinfo --size nbd://@").unwrap().trim(), "16777216");
    assert!(agent.run("nbdinfo nbd://@/other").unwrap_err().contains("other"));
}

#[test]
fn nbdcopy_reads_and_writes_with_and_without_tls() {
    for (flags, url) in [(PLAIN, "nbd://@/disk"), ("", "nbds://@/disk?tls-certificates=server")] {
        let agent = Agent::start(flags);
        agent.run(&format!("nbdcopy {url} copy")).unwrap();
        assert!(agent.holds("copy", &random_bytes(1)));

        let mut sparse = random_bytes(2);
        sparse[1 << 20..12 << 20].fill(0);
        fs::write(agent.path("new"), &sparse).unwrap();
        agent
            .run(&format!("nbdcopy --flush --requests 128 --request-size 65536 new {url}"))
            .unwrap();
        assert!(agent.holds("disk.img", &sparse));
        assert!(
            agent.path("disk.img").metadata().unwrap().blocks() * 512 < 6 << 20,
            "zeros take no room"
        );
    }
}

#[test]
fn qemu_converts_writes_zeroes_and_discards_on_a_file_and_a_block_device() {
    let backing = tempfile::tempfile().unwrap();
    (&backing).write_all(&random_bytes(1)).unwrap();
    let (device, _alive) = spiral_sys::block::open_loop(&backing, false).unwrap();
    let agent = Agent::start(&format!("{PLAIN} --disk device={}", device.display()));
    for url in ["nbd://@/disk", "nbd://@/device"] {
        assert!(agent.run(&format!("qemu-img info {url}")).unwrap().contains("16777216 bytes"));
        let mut expected = random_bytes(2);
        fs::write(agent.path("new"), &expected).unwrap();
        agent.run(&format!("qemu-img convert -n -W -f raw -O raw new {url}")).unwrap();
        let edits = "-c write+-f+-P+7+1001+3 -c write+-z+5000+70001 -c write+-z+-u+1M+1M -c discard+4M+1M -c write+-P+9+4M+1M -c flush";
        agent.run(&format!("qemu-io -f raw -d unmap {edits} {url}")).unwrap();
        for (range, byte) in
            [(1001..1004, 7), (5000..75_001, 0), (1 << 20..2 << 20, 0), (4 << 20..5 << 20, 9)]
        {
            expected[range].fill(byte);
        }
        agent.run(&format!("qemu-img convert -f raw -O raw {url} copy")).unwrap();
        assert!(agent.holds("copy", &expected), "{url}");
    }
}

#[test]
fn a_peer_without_credentials_reads_nothing() {
    let agent = Agent::start("--plain-nbd-from 192.0.2.0/24");
    for line in
        ["nbdinfo --list nbd://@", "nbdcopy nbd://@/disk copy", "qemu-img info nbd://@/disk"]
    {
        assert!(agent.run(line).is_err_and(|text| !text.contains("export=")), "{line}");
    }
    let mut stream = agent.negotiate(&handshake::Request::ExportName("disk".into()));
    assert_eq!(spiral_sys::uninterrupted(|| stream.read(&mut [0; 8])).unwrap(), 0);

    // Trusting the node is not enough, and neither is a certificate from another authority.
    spiral_channel::credentials::keygen(&agent.path("foreign"), &[]).unwrap();
    for dir in ["foreign/authority", "foreign/server"] {
        fs::copy(agent.path("server/ca-cert.pem"), agent.path(dir).join("ca-cert.pem")).unwrap();
        assert!(
            agent.run(&format!("nbdcopy nbds://@/disk?tls-certificates={dir} copy")).is_err(),
            "{dir}"
        );
    }
    assert!(!agent.path("copy").exists());
    agent.run("nbdcopy nbds://@/disk?tls-certificates=server copy").unwrap();
}

#[test]
fn bad_requests_get_their_errors_and_change_nothing() {
    use transmission::Command::{Batch, Other, Read, Ready, Trim, Write, WriteZeroes};
    let end = LEN as u64;
    let writable = [
        (Request::new(Read, end, 1), Errno::INVAL),
        (Request::new(Read, u64::MAX, 2), Errno::INVAL),
        (Request::new(Read, 0, u32::MAX), Errno::INVAL),
        (Request::new(Write, end - 1, 2), Errno::NOSPC),
        (Request::new(WriteZeroes, 1, u32::MAX), Errno::NOSPC),
        (Request::new(Trim, end, 1), Errno::INVAL),
        (Request { flags: 1 << 9, ..Request::new(Write, 0, 1) }, Errno::INVAL),
        (Request::new(Other(77), 0, 0), Errno::INVAL),
        (Request::new(Ready, 0, 0), Errno::INVAL),
        (Request::new(Ready, u64::MAX, 2), Errno::INVAL),
        (Request::new(Batch, u64::MAX, 2), Errno::INVAL),
    ];
    let read_only =
        [Write, Trim, WriteZeroes].map(|command| (Request::new(command, 0, 512), Errno::PERM));
    for (flags, cases) in [("", &writable[..]), ("--read-only", &read_only)] {
        let agent = Agent::start(&format!("{PLAIN} {flags}"));
        let mut stream = agent.negotiate(&handshake::Request::ExportName("disk".into()));
        stream.read_exact(&mut [0; 134]).unwrap();
        for (request, errno) in cases {
            stream
                .write_all(&[&request.encode()[..], &vec![1; request.payload_len()]].concat())
                .unwrap();
            let mut reply = [0; Reply::LEN];
            stream.read_exact(&mut reply).unwrap();
            assert_eq!(Reply::decode(&reply).unwrap().result, Err(*errno), "{request:?}");
        }
        stream.write_all(&Request::new(Write, 0, u32::MAX).encode()).unwrap();
        assert_eq!(spiral_sys::uninterrupted(|| stream.read(&mut [0; 8])).unwrap(), 0);
        assert!(agent.holds("disk.img", &random_bytes(1)));
    }
}

#[test]
fn an_agent_that_cannot_start_says_why() {
    let agent = Agent::start("");
    let cases = [
        ("", "nothing to export"),
        ("--disk a=disk.img", "has it open"),
        ("--disk a=missing.img", "cannot export missing.img"),
        ("--disk a=server", "neither a regular file nor a block device"),
        ("--disk a/b=disk.img", "not an export name"),
    ];
    for (flags, words) in cases {
        let output = agent_in(&agent.dir, flags).output().unwrap();
        let text = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && text.contains(words), "{flags}: {text}");
    }
}
