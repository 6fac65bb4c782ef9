//! `sendfile` behaves as the kernel's does. Python makes the calls, and checks what they return.

use std::io::{BufRead, BufReader, Read};
use std::net::TcpStream;
use std::ops::Range;
use std::process::Stdio;

use spiral_lab::PRELOAD_PORT;

use super::{address, with_shim};
use crate::support::*;

const LEN: u64 = 24 * MIB;
const FILE: Pattern = Pattern(1);
const PRELUDE: &str = "
import errno, os, select, socket, sys
M, path = 1 << 20, sys.argv[1]
f, listener = os.open(path, os.O_RDONLY), socket.create_server(('', 8081))
peer = listener.accept()[0]
s = peer.fileno()
def refused(code, *arguments):
    try:
        os.sendfile(*arguments)
    except OSError as error:
        return error.errno == code
";

fn bed() -> Bed {
    let bed = Bed::new();
    bed.put("file", 1, LEN);
    bed.let_settle("file");
    bed
}

fn start(bed: &Bed, script: &str) -> (Running, TcpStream) {
    let mut python = with_shim(bed, "python3");
    python.args(["-c", &format!("{PRELUDE}{script}")]).arg(bed.path("file"));
    let python = Running(python.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    await_port(&bed.server, PRELOAD_PORT);
    (python, bed.connect_narrow_to(address(bed)).stream().try_clone().unwrap())
}

#[track_caller]
fn receives(bed: &Bed, (mut python, mut stream): (Running, TcpStream), expected: &[u8]) {
    let mut got = Vec::new();
    bed.third_party(expected.len() as u64 - MIB, 20, || stream.read_to_end(&mut got)).unwrap();
    assert_eq!((python.wait(), got.len()), (Some(0), expected.len()));
    assert!(got == expected);
}

fn parts(ranges: &[Range<u64>]) -> Vec<u8> {
    ranges.iter().map(|range| FILE.bytes(range.clone())).collect::<Vec<_>>().join(&b"text"[..])
}

#[test]
fn offsets_counts_and_errors() {
    let bed = bed();
    let script = "
assert os.sendfile(s, f, 12345, 5 * M) == 5 * M and os.lseek(f, 0, os.SEEK_CUR) == 0
peer.sendall(b'text')
os.lseek(f, 7, os.SEEK_SET)
assert os.sendfile(s, f, None, 3 * M) == 3 * M and os.lseek(f, 0, os.SEEK_CUR) == 3 * M + 7
peer.sendall(b'text')
assert os.sendfile(s, f, 20 * M, 1 << 40) == 4 * M
assert os.sendfile(s, f, 24 * M, M) == 0 and os.sendfile(s, f, 0, 0) == 0
assert refused(errno.EBADF, s, os.open(path, os.O_WRONLY), 0, M) and refused(errno.EBADF, 999, f, 0, M)
assert refused(errno.EINVAL, s, f, -1, M) and refused(errno.EPIPE, listener.fileno(), f, 0, M)
for ends in os.pipe(), [end.detach() for end in socket.socketpair()]:
    assert os.sendfile(ends[1], f, 3, 1000) == 1000 and os.read(ends[0], 1000) == os.pread(f, 1000, 3)
peer.shutdown(socket.SHUT_WR)
assert refused(errno.EPIPE, s, f, 0, M)
";
    receives(
        &bed,
        start(&bed, script),
        &parts(&[12345..12345 + 5 * MIB, 7..7 + 3 * MIB, 20 * MIB..LEN]),
    );

    let forks = "
assert os.sendfile(s, f, 0, 8 * M) == 8 * M
peer.sendall(b'text')
if os.fork() == 0:
    os._exit(os.sendfile(s, f, 8 * M, 8 * M) != 8 * M)
assert os.wait()[1] == 0
peer.sendall(b'text')
assert os.sendfile(s, f, 16 * M, 8 * M) == 8 * M
";
    receives(&bed, start(&bed, forks), &parts(&[0..8 * MIB, 8 * MIB..16 * MIB, 16 * MIB..LEN]));
    bed.finish();
}

#[test]
fn partial_writes_under_edge_triggered_epoll() {
    let bed = bed();
    // As in nginx, a short count means that the socket is full. What follows one need not be the rest of its range.
    let script = "
peer.setblocking(False)
peer.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 200000)
poll, at = select.epoll(), 0
poll.register(s, select.EPOLLOUT | select.EPOLLET)
while not refused(errno.EAGAIN, s, f, None, 24 * M):
    pass
at = os.lseek(f, 0, os.SEEK_CUR)
print(at, flush=True)
while at < 24 * M:
    assert poll.poll(30)
    try:
        at += os.sendfile(s, f, at, 24 * M - at)
        at += peer.send(os.pread(f, 100, at))
    except BlockingIOError:
        pass
";
    let (mut python, stream) = start(&bed, script);
    let full_at =
        BufReader::new(python.0.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap();
    assert!((1..MIB).contains(&full_at.parse().unwrap()));
    receives(&bed, (python, stream), &FILE.bytes(0..LEN));
    bed.finish();
}

#[test]
fn what_was_sent_arrives_after_a_close_an_exit_and_an_overwrite() {
    let bed = bed();
    bed.server.sysctl("ipv4/tcp_wmem", "8388608 8388608 8388608").unwrap();
    // The first two calls make the shim pin ahead, which must not hide the write from the third.
    let script = "
assert os.sendfile(s, f, 0, M) == M and os.sendfile(s, f, M, M) == M
os.pwrite(os.open(path, os.O_WRONLY), b'text', 2 * M)
assert os.sendfile(s, f, 2 * M, M) == M
peer.close()
os._exit(0)
";
    let (mut python, stream) = start(&bed, script);
    assert_eq!(python.wait(), Some(0));
    bed.put("file", 2, LEN);
    receives(&bed, (python, stream), &parts(&[0..2 * MIB, 2 * MIB + 4..3 * MIB]));
    bed.finish();
}

#[test]
fn one_short_call_may_continue_a_long_one() {
    let bed = bed();
    let script = "
for at, count in (0, 2 * M), (2 * M, 1000), (2 * M + 1000, 500):
    assert os.sendfile(s, f, at, count) == count
";
    receives(&bed, start(&bed, script), &FILE.bytes(0..2 * MIB + 1500));
    assert_eq!(bed.count("/third_party_bytes"), 2 * MIB + 1000);
    bed.finish();
}
