//! Configured headers, CORS and media types.

use super::*;

const PLAYER: &str = "Origin: https://player.example.net\r\n";

#[test]
fn headers_go_by_pattern_on_every_kind_of_response_and_reload() {
    let origin = Origin::new();
    for name in ["pub/live/a.m3u8", "pub/a.gz", "pub/index.html"] {
        origin.write(name, "#EXTM3U");
    }
    let rules = "headers = ['Cache-Control: max-age=60', '*.gz=Content-Encoding: gzip', '*.html=X-Page: 1', 'Server:']";
    let flags = ["--header", "*.m3u8=Cache-Control: no-cache", "--cors", "*"];
    let origin = origin.start(&format!("{PUB}{rules}"), &flags);
    for (target, fields, status, cache_control) in [
        ("/pub/ten.txt", "", 200, "max-age=60"),
        ("/pub/live/a.m3u8", "", 200, "no-cache"),
        ("/pub/live/a.m3u8", "Range: bytes=1-2\r\n", 206, "no-cache"),
        ("/pub/live/a.m3u8", "If-None-Match: *\r\n", 304, "no-cache"),
        ("/pub/live/a.m3u8", "If-Match: \"a\"\r\n", 412, "no-cache"),
        ("/pub/live/a.m3u8", "Range: bytes=99-\r\n", 416, "no-cache"),
        ("/pub/live/b.m3u8", "", 404, "no-cache"),
        ("/pub/live", "", 301, "max-age=60"),
    ] {
        let (head, _) = origin.get(target, fields);
        assert_eq!((head.status, field(&head, "cache-control")), (status, cache_control));
        assert_eq!(
            (field(&head, "access-control-allow-origin"), field(&head, "server")),
            ("*", "")
        );
        assert!(field(&head, "access-control-expose-headers").contains("Content-Range"));
    }
    let of = |target, name| field(&origin.get(target, "").0, name).to_owned();
    assert_eq!(
        [of("/pub/a.gz", "content-encoding"), of("/pub/b.gz", "content-encoding")],
        ["gzip", ""]
    );
    assert_eq!(of("/pub/", "x-page"), "1");

    origin.reload(
        &format!("{PUB}headers = ['A: b\\c', 'Content-Length: 1']"),
        "sets Content-Length itself",
    );
    assert_eq!(of("/pub/ten.txt", "cache-control"), "max-age=60");
    origin.reload(&format!("{PUB}headers = ['Cache-Control: no-store']"), "reloaded the exports");
    assert_eq!(of("/pub/ten.txt", "cache-control"), "no-store");
}

#[test]
fn no_error_carries_a_lifetime_and_each_keeps_the_other_headers() {
    const DATE: &str = "Fri, 01 Jan 2100 00:00:00 GMT";
    let origin = Origin::serving(&format!(
        "s3.listen = ['127.0.0.1:0']\n{PUB}http = true\ncors = ['*']\naccess.tokens = 'DIR/secrets'\ns3.keys = 'DIR/s3-keys'
        headers = ['Cache-Control: public, max-age=60', 'CDN-Cache-Control: max-age=60', 'Surrogate-Control: max-age=60',
            'Expires: {DATE}', 'X-Own: 1']"
    ));
    let assert_fields = |head: &Head, status| {
        let names = ["cache-control", "cdn-cache-control", "surrogate-control", "expires"];
        let expected = match status {
            ..400 => ["public, max-age=60", "max-age=60", "max-age=60", DATE],
            _ => ["no-store", "no-store", "no-store", "0"],
        };
        assert_eq!((head.status, names.map(|name| field(head, name))), (status, expected));
        assert_eq!([field(head, "access-control-allow-origin"), field(head, "x-own")], ["*", "1"]);
    };
    for (target, fields, status) in [
        ("/pub/ten.txt", "", 200),
        ("/pub/ten.txt", "If-None-Match: *\r\n", 304),
        ("/pub/", "", 403),
        ("/pub/missing", "", 404),
        ("/pub/ten.txt", "If-Match: \"a\"\r\n", 412),
        ("/pub/ten.txt", "Range: bytes=99-\r\n", 416),
    ] {
        let fields = format!("Authorization: Bearer {SECRET}\r\n{fields}");
        assert_fields(&origin.get(target, &fields).0, status);
    }
    assert_fields(&origin.get("/pub/ten.txt", "").0, 401);
    let mut s3 = Client::new(TcpStream::connect(origin.address("for S3 on http")).unwrap());
    assert_fields(&s3.get("/pub/ten.txt", ""), 403);
}

#[test]
fn a_preflight_needs_no_token_and_only_the_named_origins_pass() {
    let origin = Origin::serving(&format!(
        "{PUB}cors = ['https://player.example.net']\naccess.tokens = 'DIR/secrets'"
    ));
    let preflight = |from: &str| {
        let mut client = origin.connect();
        let asks = "Access-Control-Request-Method: GET\r\nAccess-Control-Request-Headers: authorization,range";
        client.send(&format!("OPTIONS /pub/ten.txt HTTP/1.1\r\nHost: a\r\n{from}{asks}\r\n\r\n"));
        client.head()
    };
    let head = preflight(PLAYER);
    let allowed =
        ["origin", "headers"].map(|what| field(&head, &format!("access-control-allow-{what}")));
    assert_eq!(
        (head.status, allowed),
        (204, ["https://player.example.net", "authorization,range"])
    );
    let head = preflight("Origin: https://player.example.net.example.org\r\n");
    assert_eq!((head.status, field(&head, "access-control-allow-origin")), (403, ""));
    for (from, allowed) in [(PLAYER, "https://player.example.net"), ("", "")] {
        let (head, _) = origin.get("/pub/ten.txt", from);
        assert_eq!((head.status, field(&head, "access-control-allow-origin")), (401, allowed));
        assert_eq!(field(&head, "vary"), "Origin");
    }
}

#[test]
fn streams_packages_and_text_get_their_types() {
    let origin = Origin::serving(&format!("{PUB}types = ['src/*.ts=text/plain']"));
    let type_of = |name: &str| {
        origin.write(&format!("pub/{name}"), "");
        field(&origin.get(&format!("/pub/{name}"), "").0, "content-type").to_owned()
    };
    for (name, expected) in [
        ("a.m3u8", "application/vnd.apple.mpegurl"),
        ("a.mpd", "application/dash+xml"),
        ("a.TS", "video/mp2t"),
        ("a.m4s", "video/iso.segment"),
        ("a.m4a", "audio/mp4"),
        ("a.vtt", "text/vtt; charset=utf-8"),
        ("a.rpm", "application/x-rpm"),
        ("a.tar.zst", "application/zstd"),
        ("a.csv", "text/csv; charset=utf-8"),
        ("src/a.ts", "text/plain; charset=utf-8"),
    ] {
        assert_eq!(type_of(name), expected);
    }
    origin.reload(&format!("{PUB}charset = ''"), "reloaded the exports");
    assert_eq!(type_of("a.csv"), "text/csv");
}
