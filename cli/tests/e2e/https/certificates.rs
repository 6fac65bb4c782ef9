//! Certificates and their reloading, on loopback and with no redirector.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;
use spiral_lab::Certificates;
use tempfile::TempDir;

use super::SUITES;
use crate::support::*;

pub struct Server {
    pub address: SocketAddr,
    pub certificates: Certificates,
    running: Running,
    dir: TempDir,
}

fn serve(dir: &Path) -> Command {
    let mut command = Command::new(SPIRAL);
    command
        .args(["serve", "--https-only", "--https-listen", "127.0.0.1:0", "--run-dir", ".", "."])
        .current_dir(dir);
    command
}

fn certified_dir() -> (Certificates, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("ten.txt"), "0123456789").unwrap();
    (Certificates::make(dir.path(), &[Ipv4Addr::LOCALHOST.into()]).unwrap(), dir)
}

impl Server {
    /// Serves `/ten.txt`.
    pub fn start(flags: &[&str]) -> Self {
        let (certificates, dir) = certified_dir();
        let log = dir.path().join("log");
        let mut command = serve(dir.path());
        command.args(["--certificate", "fullchain.pem", "--key", "privkey.pem"]).args(flags);
        let running = Running(command.stderr(File::create(&log).unwrap()).spawn().unwrap());
        let address = || {
            fs::read_to_string(&log)
                .unwrap()
                .split_once("https://")?
                .1
                .split_once('\n')?
                .0
                .parse()
                .ok()
        };
        eventually("the server", || address().is_some());
        Self { address: address().unwrap(), certificates, running, dir }
    }

    fn connect(&self) -> Client {
        Client::new(TcpStream::connect(self.address).unwrap())
            .over_tls(self.certificates.client(*SUITES[0]).unwrap())
    }

    /// The certificate that a new client is shown.
    pub fn shown(&self) -> Vec<u8> {
        let mut client = self.connect();
        assert_eq!((client.get("/ten.txt", "").status, client.body()), (200, b"0123456789".into()));
        client.tls().peer_certificates().unwrap()[0].to_vec()
    }

    #[track_caller]
    fn reload(&self, expected: &str) {
        let log = || fs::read_to_string(self.dir.path().join("log")).unwrap();
        let before = log().len();
        self.running.signal(Signal::HUP);
        eventually(expected, || log()[before..].contains(expected));
    }
}

#[test]
fn sighup_takes_a_good_certificate_and_keeps_the_old_one_over_a_bad_one() {
    let server = Server::start(&[]);
    let Certificates { chain, key, .. } = &server.certificates;
    let mut open = server.connect();
    let old_key = fs::read(key).unwrap();
    assert_eq!((open.get("/ten.txt", "").status, open.body().len()), (200, 10));
    let renewed = server.certificates.renew(2001..2099).unwrap();
    assert_ne!(server.shown(), renewed);
    // As an editor on Windows would save it.
    fs::write(
        chain,
        format!("\u{FEFF}{}", fs::read_to_string(chain).unwrap().replace('\n', "\r\n")),
    )
    .unwrap();
    server.reload("reloaded fullchain.pem");
    assert_eq!((server.shown(), open.get("/ten.txt", "").status), (renewed.clone(), 200));

    let cut_short =
        || fs::write(chain, fs::read(chain).unwrap().split_last_chunk::<100>().unwrap().0).unwrap();
    let faults: [(&dyn Fn(), &str); 7] = [
        (
            &|| fs::write(key, &old_key).unwrap(),
            "privkey.pem: the private key is not that of the first certificate",
        ),
        (&|| fs::write(key, "").unwrap(), "privkey.pem: the private key is missing"),
        (&|| fs::remove_file(key).unwrap(), "privkey.pem: No such file"),
        (&cut_short, "fullchain.pem: the certificate is missing, cut short"),
        (&|| fs::write(chain, vec![b'a'; 2 << 20]).unwrap(), "fullchain.pem: it is over 1 MiB"),
        (
            &|| drop(server.certificates.renew(2001..2002)),
            "fullchain.pem: it expired on Jan  1 00:00:00 2002",
        ),
        (&|| drop(server.certificates.renew(2098..2099)), "fullchain.pem: it is not valid before"),
    ];
    for (fault, expected) in faults {
        server.certificates.renew(2001..2099).unwrap();
        fault();
        server.reload(expected);
        assert_eq!(server.shown(), renewed);
    }
}

#[test]
fn a_server_starts_only_with_a_usable_certificate() {
    let (_, dir) = certified_dir();
    let serve = || serve(dir.path());
    fails_with(&mut serve(), "HTTPS needs a certificate");
    fails_with(serve().args(["--certificate", "fullchain.pem"]), "the private key is missing");
    fails_with(serve().args(["--certificate", "privkey.pem"]), "the certificate is missing");
    fails_with(
        serve().args(["--certificate", "ca.pem", "--key", "privkey.pem"]),
        "not that of the first certificate",
    );
}

#[test]
fn rsa_keys_work_with_both_versions() {
    let server = Server::start(&[]);
    let Certificates { chain, key, .. } = &server.certificates;
    let mut request = Command::new("openssl");
    request.args([
        "req",
        "-x509",
        "-newkey",
        "rsa:2048",
        "-nodes",
        "-subj",
        "/CN=a",
        "-addext",
        "subjectAltName=IP:127.0.0.1",
    ]);
    succeeds(request.arg("-keyout").arg(key).arg("-out").arg(chain));
    server.reload("reloaded");
    for version in ["1.2", "1.3"] {
        let mut curl = curl(Command::new("curl"));
        curl.args([
            "--tls-max",
            version,
            &format!("https://{}/ten.txt", server.address),
            "--cacert",
        ])
        .arg(chain);
        assert_eq!(succeeds(&mut curl), "0123456789");
    }
}
