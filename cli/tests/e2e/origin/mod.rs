//! What an origin needs beyond plain HTTP: headers, access, host names, links, tags and S3.

mod access;
mod browser;
mod headers;
mod hosts;
mod s3;
mod s3_kills;
mod s3_writes;
mod tags;
mod trees;
mod uploads;

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::*;

const SECRET: &str = "first-0123456789abcdef";
const NEW_SECRET: &str = "second-0123456789abcdef";
/// The start of an export's table.
const PUB: &str = "[[export]]\npath = '/pub'\ndir = 'DIR/pub'\n";

/// `spiral serve` on loopback, as `nobody` and with no redirector. `DIR` in its configuration is its directory.
struct Origin {
    running: Option<Running>,
    dir: TempDir,
}

impl Origin {
    /// It has `pub/ten.txt`, and the files `secrets` and `s3-keys`.
    fn new() -> Self {
        let origin = Self { running: None, dir: public_dir() };
        origin.write("pub/ten.txt", "0123456789");
        origin.write("secrets", SECRET);
        origin.write("s3-keys", &format!("reader {SECRET}"));
        origin
    }

    fn serving(config: &str) -> Self {
        Self::new().start(config, &[])
    }

    fn start(mut self, config: &str, flags: &[&str]) -> Self {
        let log = File::create(self.path("log")).unwrap();
        let mut command = self.command(config);
        command.args(flags).stdout(log.try_clone().unwrap()).stderr(log);
        self.running = Some(Running(command.spawn().unwrap()));
        self.address("on http");
        self
    }

    fn command(&self, config: &str) -> Command {
        self.configure(config);
        let mut command = Command::new("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups", SPIRAL, "serve"]);
        command.args(["--listen", "127.0.0.1:0", "--access-log", "-", "--no-third-party"]);
        command.args(["--run-dir", ".", "--config", "spiral.toml"]).current_dir(&self.dir);
        command
    }

    fn configure(&self, config: &str) {
        self.write("spiral.toml", &config.replace("DIR", self.dir.path().to_str().unwrap()));
    }

    #[track_caller]
    fn reload(&self, config: &str, expected: &str) {
        self.configure(config);
        let before = self.log().len();
        self.running.as_ref().unwrap().signal(Signal::HUP);
        eventually(expected, || self.log()[before..].contains(expected));
    }

    fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    fn write(&self, name: &str, text: &str) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), text).unwrap();
    }

    fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// `kind` is as in the log, such as `on https`.
    fn address(&self, kind: &str) -> SocketAddr {
        let find = || {
            self.log()
                .split_once(&format!("listening {kind}://"))?
                .1
                .split_once('\n')?
                .0
                .parse()
                .ok()
        };
        eventually("a listener", || find().is_some());
        find().unwrap()
    }

    fn connect(&self) -> Client {
        Client::new(TcpStream::connect(self.address("on http")).unwrap())
    }

    /// A connection from another address on loopback.
    fn connect_from(&self, last_byte: u8) -> Client {
        let socket =
            socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from((Ipv4Addr::new(127, 0, 0, last_byte), 0)).into()).unwrap();
        socket.connect(&self.address("on http").into()).unwrap();
        Client::new(socket.into())
    }

    fn get(&self, target: &str, fields: &str) -> (Head, String) {
        let mut client = self.connect();
        (client.get(target, fields), String::from_utf8(client.body()).unwrap())
    }

    #[track_caller]
    fn expect(&self, cases: &[(&str, u16)]) {
        for (target, status) in cases {
            assert_eq!(self.get(target, "").0.status, *status, "{target}");
        }
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        if std::thread::panicking() && self.running.is_some() {
            println!("{}", self.log());
        }
    }
}

fn field<'a>(head: &'a Head, name: &str) -> &'a str {
    head.fields.get(name).map_or("", String::as_str)
}

/// They have rclone use this endpoint with the keys in its environment, and no file of its own.
fn rclone_flags(endpoint: &str) -> [&str; 7] {
    ["--config", "", "--s3-provider", "Other", "--s3-env-auth", "--s3-endpoint", endpoint]
}
