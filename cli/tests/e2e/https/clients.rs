//! Clients that others wrote.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::process::{Command, Stdio};

use aws_lc_rs::digest::{SHA256, digest};

use crate::support::*;

const LEN: u64 = 24 * MIB + 11;
/// As OpenSSL and GnuTLS spell them.
const CIPHERS: [[&str; 2]; 3] = [
    ["TLS_AES_128_GCM_SHA256", "AES-128-GCM"],
    ["TLS_AES_256_GCM_SHA384", "AES-256-GCM"],
    ["TLS_CHACHA20_POLY1305_SHA256", "CHACHA20-POLY1305"],
];
const PYTHON: &str = "
import http.client, shutil, ssl, sys
connection = http.client.HTTPSConnection('10.77.0.1', 8443, context=ssl.create_default_context(cafile=sys.argv[1]))
connection.request('GET', '/vol0/file')
assert connection.sock.cipher()[0] == sys.argv[2]
shutil.copyfileobj(connection.getresponse(), sys.stdout.buffer)
";

fn start(command: &mut Command) -> Running {
    Running(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap())
}

/// For a client that only carries bytes: asks for the start of the file, and returns its output from the body on.
fn ask(client: &mut Running, len: u64) -> impl Read + use<> {
    let fields = format!("Host: lab\r\nRange: bytes=0-{}\r\nConnection: close", len - 1);
    let request = format!("GET /vol0/file HTTP/1.1\r\n{fields}\r\n\r\n");
    client.0.stdin.as_mut().unwrap().write_all(request.as_bytes()).unwrap();
    let mut output = BufReader::new(client.0.stdout.take().unwrap());
    assert!(output.by_ref().lines().any(|line| line.unwrap().is_empty()));
    output
}

#[test]
fn curl_wget_gnutls_and_python_download_with_each_cipher() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let ca = &bed.certificates.ca;
    let url = format!("{}/file", bed.https_url(0));
    let settings = bed.dir.path().join("openssl.cnf");
    for [openssl, gnutls] in CIPHERS {
        let priority = format!("NORMAL:-VERS-ALL:+VERS-TLS1.3:-CIPHER-ALL:+{gnutls}");
        let [mut wget, mut python, mut raw] =
            ["wget", "python3", "gnutls-cli"].map(|name| bed.client.command(name));
        let mut curl = curl(bed.client.command("curl"));
        curl.args(["--tlsv1.3", "--tls13-ciphers", openssl, &url, "--cacert"]).arg(ca);
        wget.args([
            "--no-config",
            "--no-proxy",
            "--no-hsts",
            "-qt1",
            "-O-",
            "--ciphers",
            &priority,
            &url,
            "--ca-certificate",
        ])
        .arg(ca);
        fs::write(&settings, format!("openssl_conf=a\n[a]\nssl_conf=b\n[b]\nsystem_default=c\n[c]\nCiphersuites={openssl}\n")).unwrap();
        python.args(["-c", PYTHON]).arg(ca).arg(openssl).env("OPENSSL_CONF", &settings);
        for mut command in [curl, wget, python] {
            bed.third_party(LEN, 50, || {
                let mut client = start(&mut command);
                let verified = pattern.verify(0, client.0.stdout.take().unwrap());
                assert_eq!((verified, client.wait()), (Ok(LEN), Some(0)), "{command:?}");
            });
        }
        raw.args([
            "--logfile=/dev/null",
            "--priority",
            &priority,
            "-p8443",
            "10.77.0.1",
            "--x509cafile",
        ])
        .arg(ca);
        // It writes its output a byte at a time. Debian's wget has tried the same library on the whole file.
        bed.third_party(MIB, 20, || {
            let mut client = start(&mut raw);
            assert_eq!(
                (pattern.verify(0, ask(&mut client, MIB)), client.wait()),
                (Ok(MIB), Some(0))
            );
        });
    }
    bed.finish();
}

/// Returns the key updates that OpenSSL sent and received.
fn download_with_openssl(
    bed: &Bed,
    pattern: Pattern,
    len: u64,
    command_half_way: &[u8],
) -> [usize; 2] {
    let messages = bed.dir.path().join("messages");
    let mut command = bed.client.command("openssl");
    command.args([
        "s_client",
        "-quiet",
        "-no_ign_eof",
        "-verify_return_error",
        "-connect",
        "10.77.0.1:8443",
    ]);
    command.arg("-CAfile").arg(&bed.certificates.ca).args(["-msg", "-msgfile"]).arg(&messages);
    bed.third_party(len, 50, || {
        let mut client = start(&mut command);
        let mut body = ask(&mut client, len);
        assert_eq!(pattern.verify(0, body.by_ref().take(MIB)), Ok(MIB));
        client.0.stdin.as_mut().unwrap().write_all(command_half_way).unwrap();
        assert_eq!((pattern.verify(MIB, body), client.wait()), (Ok(len - MIB), Some(0)));
    });
    let messages = fs::read_to_string(messages).unwrap();
    let last_update = messages.rfind("KeyUpdate").unwrap();
    assert!(
        messages[last_update..].matches("<<< TLS 1.3, InnerContent").count() > 64,
        "no data follows the update"
    );
    [">>>", "<<<"].map(|way| {
        messages.lines().filter(|line| line.starts_with(way) && line.ends_with("KeyUpdate")).count()
    })
}

#[test]
fn openssl_asks_for_a_key_update_in_mid_download() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, 96 * MIB);
    assert_eq!(download_with_openssl(&bed, pattern, 96 * MIB, b"K\n"), [1, 1]);
    bed.finish();
}

#[test]
fn the_server_updates_its_keys_before_their_limit() {
    let bed = Bed::with(|options| options.server_config = "https.key_update_after = '4MiB'".into());
    let pattern = bed.put("file", 1, 27 * MIB);
    let [_, received] = download_with_openssl(&bed, pattern, 27 * MIB, b"");
    assert!((6..=9).contains(&received), "{received}");
    // This client answers each request for an update, and must be understood afterwards.
    let mut client = super::connect(&bed, super::SUITES[0]);
    for _ in 0..2 {
        client.get("/vol0/file", "");
        assert_eq!(bed.third_party(26 * MIB, 20, || client.finish(pattern)), End::Complete);
    }
    drop(client);
    bed.finish();
}

#[test]
fn chromium_downloads_and_hashes_a_file() {
    let bed = Bed::new();
    let pattern = bed.put("file", 1, LEN);
    let page = "<script>
        fetch('file').then(response => response.arrayBuffer()).then(bytes => crypto.subtle.digest('SHA-256', bytes))
            .then(sum => console.log('sum: ' + new Uint8Array(sum).join(', ')), error => console.log('sum: ' + error))
    </script>";
    fs::write(bed.path("page.html"), page).unwrap();
    let url = format!("{}/page.html", bed.https_url(0));
    let said = bed.third_party(LEN, 50, || console(&bed, &url, "sum: "));
    let sum = format!("{:?}", digest(&SHA256, &pattern.bytes(0..LEN)).as_ref());
    assert!(said.contains(&format!("\"sum: {}\"", sum.trim_matches(['[', ']']))), "{said}");
    bed.finish();
}
