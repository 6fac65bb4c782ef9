//! HTTP itself, on loopback and with no redirector.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, UNIX_EPOCH};

use tempfile::TempDir;

use crate::support::*;

const MODIFIED: &str = "Sun, 09 Sep 2001 01:46:40 GMT";
const EARLIER: &str = "Sunday, 09-Sep-01 01:46:39 GMT";

struct Server {
    address: SocketAddr,
    root: PathBuf,
    running: Running,
    dir: TempDir,
}

impl Server {
    /// Serves `root` at `/pub`, with `ten.txt` in it and `secret` beside it.
    fn start(flags: &[&str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let root = dir.path().join("root");
        fs::create_dir_all(root.join("sub")).unwrap();
        fs::write(dir.path().join("secret"), "secret").unwrap();
        fs::write(root.join("ten.txt"), "0123456789").unwrap();
        File::open(root.join("ten.txt"))
            .unwrap()
            .set_modified(UNIX_EPOCH + Duration::from_secs(1_000_000_000))
            .unwrap();
        let mut command = Command::new(SPIRAL);
        command
            .args(["serve", "--listen", "127.0.0.1:0", "--run-dir", ".", "/pub=root"])
            .args(flags)
            .current_dir(&dir);
        let mut running = Running(command.stderr(Stdio::piped()).spawn().unwrap());
        let mut log = BufReader::new(running.0.stderr.take().unwrap()).lines();
        let address = log
            .find_map(|line| line.unwrap().split_once("listening on http://")?.1.parse().ok())
            .unwrap();
        Self { address, root, running, dir }
    }

    fn connect(&self) -> Client {
        Client::new(TcpStream::connect(self.address).unwrap())
    }

    fn get(&self, target: &str, fields: &str) -> (Head, String) {
        let mut client = self.connect();
        (client.get(target, fields), String::from_utf8(client.body()).unwrap())
    }

    /// Sends `text`, and expects one response and then the end of the connection.
    fn last_words(&self, text: &str) -> u16 {
        let mut client = self.connect();
        client.send(text);
        let head = client.head();
        client.body();
        client.assert_closed();
        assert_eq!(head.fields["connection"], "close");
        head.status
    }
}

/// The body that RFC 9110, section 14.6, prescribes for these parts.
pub fn multipart(head: &Head, content_type: &str, size: u64, parts: &[(u64, Vec<u8>)]) -> Vec<u8> {
    let boundary =
        head.fields["content-type"].strip_prefix("multipart/byteranges; boundary=").unwrap();
    let mut body = Vec::new();
    for (start, bytes) in parts {
        let last = start + bytes.len() as u64 - 1;
        body.extend(format!("\r\n--{boundary}\r\nContent-Type: {content_type}\r\nContent-Range: bytes {start}-{last}/{size}\r\n\r\n").bytes());
        body.extend(bytes);
    }
    [body, format!("\r\n--{boundary}--\r\n").into()].concat()
}

#[test]
fn curl_gets_files_of_every_size_and_type() {
    let server = Server::start(&[]);
    for (name, len, content_type) in [
        ("empty", 0, "application/octet-stream"),
        ("a.MP4", 16_385, "video/mp4"),
        ("b.png", 40 * MIB + 1, "image/png"),
    ] {
        Pattern(1).create(&server.root.join(name), len).unwrap();
        // Cold, so that it is read on another thread.
        rustix::fs::fadvise(
            File::open(server.root.join(name)).unwrap(),
            0,
            None,
            rustix::fs::Advice::DontNeed,
        )
        .unwrap();
        let url = format!("http://{}/pub/{name}?query", server.address);
        let copy = server.dir.path().join("copy");
        for version in ["--http1.0", "--http1.1"] {
            assert_eq!(
                succeeds(
                    curl(Command::new("curl"))
                        .args([version, "-w", "%{content_type}", &url, "-o"])
                        .arg(&copy)
                ),
                content_type
            );
            assert_eq!(Pattern(1).verify(0, File::open(&copy).unwrap()), Ok(len));
        }
    }
}

#[test]
fn connections_persist_and_pipeline_as_each_version_says() {
    let server = Server::start(&[]);
    let mut client = server.connect();
    client.send("HEAD /pub/ten.txt HTTP/1.1\r\nHost: a\r\nRange: bytes=0-1\r\n\r\nHEAD /none HTTP/1.1\r\nHost: a\r\n\r\n");
    client.send("\r\nGET http://a/pub/ten.txt HTTP/1.0\nConnection: Keep-Alive\n\nGET /pub/te");
    let head = client.head();
    assert_eq!(
        (head.status, &*head.fields["content-length"], client.head().status),
        (200, "10", 404)
    );
    assert_eq!(
        (&*client.head().fields["connection"], &client.body()[..]),
        ("keep-alive", &b"0123456789"[..])
    );
    "n.txt HTTP/1.0\r\n\r\n".chars().for_each(|character| client.send(&character.to_string()));
    assert_eq!((client.head().status, &client.body()[..]), (200, &b"0123456789"[..]));
    client.assert_closed();
    assert_eq!(
        server.last_words("GET /pub/ten.txt HTTP/1.1\r\nHost: a\r\nConnection: te, close\r\n\r\n"),
        200
    );
}

#[test]
fn malformed_requests_get_their_status_and_content_is_never_taken_for_a_request() {
    let server = Server::start(&[]);
    let smuggled = "GET /pub/ten.txt HTTP/1.1\r\nHost: a\r\n\r\n";
    let cases = [
        ("GET /pub/ten.txt HTTP/1.1\r\n\r\n".to_owned(), 400),
        ("GET /pub/ten.txt HTTP/1.1\r\nHost: a\r\nHost: b\r\n\r\n".into(), 400),
        ("GET /pub/ten.txt HTTP/1.1\r\nHost : a\r\n\r\n".into(), 400),
        ("GET /pub/ten.txt HTTP/1.1\r\nHost: a\r\nContent-Length: -1\r\n\r\n".into(), 400),
        ("\x16\x03\x01\x02".into(), 400),
        ("GET / HTTP/2.0\r\n\r\n".into(), 505),
        ("BREW / HTTP/1.0\r\n\r\n".into(), 501),
        (
            format!(
                "PUT /pub/x HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n{smuggled}",
                smuggled.len()
            ),
            405,
        ),
        (
            format!(
                "GET /pub/ten.txt HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n{smuggled}"
            ),
            200,
        ),
        (format!("GET /{} HTTP/1.1\r\n\r\n", "a".repeat(20_000)), 414),
        (format!("GET / HTTP/1.1\r\nHost: {}\r\n\r\n", "a".repeat(20_000)), 431),
        (format!("GET / HTTP/1.1\r\n{}\r\n", "A: b\r\n".repeat(101)), 431),
    ];
    for (text, status) in cases {
        assert_eq!(server.last_words(&text), status, "{text:.60}");
    }
}

#[test]
fn ranges_one_or_several() {
    let server = Server::start(&[]);
    let (head, body) = server.get("/pub/ten.txt", "Range: bytes=-3\r\n");
    assert_eq!((head.status, &*head.fields["content-range"], &*body), (206, "bytes 7-9/10", "789"));
    let (head, _) = server.get("/pub/ten.txt", "Range: bytes=10-\r\n");
    assert_eq!((head.status, &*head.fields["content-range"]), (416, "bytes */10"));
    let (head, body) = server.get("/pub/ten.txt", "Range: bytes=8-,0-1\r\n");
    assert_eq!(
        body.as_bytes(),
        multipart(&head, "text/plain; charset=utf-8", 10, &[(8, "89".into()), (0, "01".into())])
    );
    assert!(head.status == 206 && !head.fields.contains_key("content-range"));
}

#[test]
fn preconditions_are_evaluated_in_the_order_of_rfc_9110() {
    let server = Server::start(&[]);
    let (head, _) = server.get("/pub/ten.txt", "");
    let tag = &head.fields["etag"];
    assert_eq!(head.fields["last-modified"], MODIFIED);
    let cases = [
        (format!("If-None-Match: \"a,b\", W/{tag}"), 304),
        ("If-None-Match: *".into(), 304),
        (format!("If-None-Match: \"other\"\r\nIf-Modified-Since: {MODIFIED}"), 200),
        (format!("If-Modified-Since: {MODIFIED}"), 304),
        (format!("If-Modified-Since: {EARLIER}"), 200),
        ("If-Modified-Since: yesterday".into(), 200),
        (format!("If-Match: \"other\"\r\nIf-Match: {tag}\r\nIf-Unmodified-Since: {EARLIER}"), 200),
        (format!("If-Match: W/{tag}"), 412),
        (format!("If-Unmodified-Since: {EARLIER}\r\nIf-None-Match: {tag}"), 412),
        (format!("If-Unmodified-Since: {MODIFIED}"), 200),
        (format!("Range: bytes=0-0\r\nIf-None-Match: {tag}"), 304),
        (format!("Range: bytes=0-0\r\nIf-Range: {tag}"), 206),
        (format!("Range: bytes=0-0\r\nIf-Range: {MODIFIED}"), 206),
        (format!("Range: bytes=0-0\r\nIf-Range: W/{tag}"), 200),
        (format!("Range: bytes=0-0\r\nIf-Range: {EARLIER}"), 200),
    ];
    let mut client = server.connect();
    for (fields, status) in cases {
        let head = client.get("/pub/ten.txt", &format!("{fields}\r\n"));
        assert_eq!((head.status, client.body().is_empty()), (status, status == 304), "{fields}");
    }

    // The same size and modification time do not hide a change.
    let file = File::options().write(true).open(server.root.join("ten.txt")).unwrap();
    eventually("a new tag", || {
        Pattern(1)
            .write(&file, 0..10)
            .and_then(|()| file.set_modified(UNIX_EPOCH + Duration::from_secs(1_000_000_000)))
            .unwrap();
        server.connect().get("/pub/ten.txt", &format!("If-None-Match: {tag}\r\n")).status == 200
    });
    for odd in [UNIX_EPOCH - Duration::from_secs(100), UNIX_EPOCH + Duration::from_secs(1 << 33)] {
        file.set_modified(odd).unwrap();
        assert_eq!(server.connect().get("/pub/ten.txt", "").status, 200);
    }
}

#[test]
fn no_path_or_link_leads_out_of_the_export() {
    let server = Server::start(&["--listing"]);
    let secret = server.dir.path().join("secret");
    for (target, name) in [
        ("../secret".into(), "relative"),
        (secret.clone(), "absolute"),
        ("..".into(), "up"),
        ("../ten.txt".into(), "sub/inside"),
    ] {
        symlink::<PathBuf, _>(target, server.root.join(name)).unwrap();
    }
    symlink(&secret, server.root.join("sub/index.html")).unwrap();
    rustix::fs::mkfifoat(rustix::fs::CWD, server.root.join("pipe"), rustix::fs::Mode::RWXU)
        .unwrap();
    let cases = [
        ("/pub/sub/inside", 200),
        ("/pub/sub/..//./ten.txt", 200),
        ("/pub/../secret", 404),
        ("/pub/%2e%2e/%2e%2e/secret", 400),
        ("/pub/..%2fsecret", 400),
        ("/pub/ten.txt%00", 400),
        ("/pub/relative", 404),
        ("/pub/absolute", 404),
        ("/pub/up/secret", 404),
        ("/pub/up/", 404),
        ("/pub/sub/", 404),
        ("/pub/ten.txt/", 404),
        ("/public/ten.txt", 404),
        ("/pub/pipe", 403),
    ];
    for (target, status) in cases {
        let (head, body) = server.get(target, "");
        assert!(head.status == status && !body.contains("secret"), "{target}: {head:?}");
    }
}

#[test]
fn directories_redirect_show_their_index_and_are_listed_only_on_request() {
    let server = Server::start(&[]);
    let (head, _) = server.get("//pub/sub?a=%0d", "");
    assert_eq!((head.status, &*head.fields["location"]), (301, "/pub/sub/?a=%0d"));
    assert_eq!(server.get("/pub/sub/", "").0.status, 403);
    fs::write(server.root.join("sub/index.html"), "hello").unwrap();
    let (head, body) = server.get("/pub/sub/", "");
    assert_eq!((&*head.fields["content-type"], &*body), ("text/html; charset=utf-8", "hello"));

    let server = Server::start(&["--listing"]);
    let names: [&[u8]; 5] =
        [b"<script>alert(1)<", b"\"a\" & b?#%41", b"javascript:x", b"line\nbreak", b"\xFF\xFE"];
    names.iter().for_each(|name| {
        fs::write(server.root.join("sub").join(std::ffi::OsStr::from_bytes(name)), name).unwrap()
    });
    let (_, page) = server.get("/pub/sub/", "");
    assert!(
        !page.contains("<script")
            && !page.contains("href=\"javascript:")
            && page.contains("&lt;script&gt;")
    );
    let links = page.split("href=\"").skip(2).map(|rest| rest.split_once('"').unwrap().0);
    let mut client = server.connect();
    let fetched: Vec<_> =
        links.map(|link| (client.get(&format!("/pub/sub/{link}"), ""), client.body()).1).collect();
    assert!(
        fetched.len() == names.len() && names.iter().all(|name| fetched.contains(&name.to_vec()))
    );
}

#[test]
fn connections_and_idle_time_have_limits() {
    let server = Server::start(&["--max-connections", "2"]);
    let mut held = [server.connect(), server.connect()];
    held.iter_mut().for_each(|client| assert_eq!(client.get("/pub/ten.txt", "").status, 200));
    assert_eq!(server.connect().head().status, 503);
    drop(held);
    eventually("a free place", || server.connect().get("/pub/ten.txt", "").status == 200);

    let server = Server::start(&["--idle-timeout", "200ms"]);
    server.connect().assert_closed();
    assert_eq!(server.last_words("GET /pub/ten"), 408);
}

#[test]
fn the_access_log_has_one_line_for_each_request_whatever_it_holds() {
    let server = Server::start(&["--access-log", "log"]);
    server.get("/pub/ten.txt", "User-Agent: a\"b\\\té\r\nReferer: http://r/\r\n");
    server.last_words("nonsense\r\n\r\n");
    let log = || fs::read_to_string(server.dir.path().join("log")).unwrap();
    eventually("both lines", || log().lines().count() == 2);
    let log = log();
    let ends = [
        r#" +0000] "GET /pub/ten.txt HTTP/1.1" 200 10 "http://r/" "a\"b\\\t\xc3\xa9" 0 no-redirector "-""#,
        r#" +0000] "-" 400 53 "-" "-" 0 - "-""#,
    ];
    let is_before_duration = |line: &str, end| {
        line.rsplit_once(' ')
            .is_some_and(|(start, seconds)| start.ends_with(end) && seconds.parse::<f64>().is_ok())
    };
    assert!(
        ends.iter().all(|end| log
            .lines()
            .any(|line| line.starts_with("127.0.0.1 - - [") && is_before_duration(line, end))),
        "{log}"
    );
    assert_eq!(server.running.stop(), Some(0));
}
