//! PUT and DELETE over HTTP.

use super::*;

fn writable_origin() -> Origin {
    let origin = Origin::new();
    origin.write("upload-secrets", NEW_SECRET);
    std::os::unix::fs::chown(origin.path("pub"), Some(65_534), None).unwrap();
    let access = "access = { tokens = 'DIR/secrets', signing_keys = 'DIR/upload-secrets', trusted = ['127.0.0.1'] }";
    let uploads =
        "uploads = { tokens = 'DIR/upload-secrets', signing_keys = 'DIR/upload-secrets' }";
    origin.start(
        &format!("{PUB}{access}\n{uploads}\n[[export]]\npath = '/same'\ndir = 'DIR/pub'"),
        &[],
    )
}

fn ask(client: &mut Client, start: &str, rest: &str) -> u16 {
    client.send(&format!("{start} HTTP/1.1\r\nHost: x\r\n{rest}"));
    let status = client.head().status;
    if status >= 400 {
        client.body();
    }
    status
}

#[test]
fn only_a_secret_for_uploads_writes() {
    let origin = writable_origin();
    let sign = |flags: &[&str]| {
        let mut command = Command::new(SPIRAL);
        succeeds(
            command
                .args(["sign", "--prefix", "/pub/live/", "--config"])
                .arg(origin.path("spiral.toml"))
                .args(flags),
        )
        .trim()
        .to_owned()
    };
    let read_link = sign(&[]);
    let write_link = sign(&["--write"]);
    for (target, token, status) in [
        ("/pub/new", "", 401),
        ("/pub/new", SECRET, 401),
        ("/same/new", NEW_SECRET, 405),
        (&format!("{read_link}new"), "", 403),
        (&format!("{write_link}../new"), "", 403),
        (&format!("{write_link}new"), "", 201),
        ("/pub/live/new", NEW_SECRET, 204),
    ] {
        let rest = format!("Authorization: Bearer {token}\r\nContent-Length: 3\r\n\r\nabc");
        assert_eq!(ask(&mut origin.connect(), &format!("PUT {target}"), &rest), status, "{target}");
    }
    origin.expect(&[("/pub/new", 404), ("/pub/live/new", 200)]);
}

#[test]
fn content_ends_where_its_framing_says_and_counts_only_if_it_is_whole() {
    let origin = writable_origin();
    let token = format!("Authorization: Bearer {NEW_SECRET}\r\n");
    let chunked = format!("{token}Transfer-Encoding: chunked\r\n\r\n");
    let mut client = origin.connect();
    let next = format!("DELETE /pub/ten.txt HTTP/1.1\r\nHost: x\r\n{chunked}0\r\n\r\n");
    assert_eq!(
        ask(&mut client, "PUT /pub/a/b", &format!("{chunked}2\r\nol\r\n1\r\nd\r\n0\r\n\r\n{next}")),
        201
    );
    assert_eq!(client.head().status, 204);
    assert_eq!(
        ask(
            &mut client,
            "PUT /pub/a/b",
            &format!("{token}If-None-Match: *\r\nContent-Length: 1\r\n\r\nx")
        ),
        412
    );
    assert_eq!(ask(&mut client, "PUT /pub/a/b", &format!("{token}\r\n")), 411);
    assert_eq!(ask(&mut client, "PUT /pub/a/b", &format!("{chunked}3\r\nnew\r\nno size\r\n")), 400);
    client.assert_closed();

    // Content that is refused unread must not pass for a request.
    let smuggled = "GET /pub/a/b HTTP/1.1\r\nHost: x\r\n\r\n";
    let mut client = origin.connect();
    assert_eq!(
        ask(
            &mut client,
            "PUT /pub/a/b",
            &format!("Content-Length: {}\r\n\r\n{smuggled}", smuggled.len())
        ),
        401
    );
    client.assert_closed();

    let mut client = origin.connect();
    client.send(&format!("PUT /pub/a/b HTTP/1.1\r\nHost: x\r\n{chunked}3\r\nnew\r\n"));
    client.stream().shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(client.head().status, 400);
    assert_eq!(origin.get("/pub/a/b", "").1, "old");
    assert!(!origin.path("pub/ten.txt").exists());
}
