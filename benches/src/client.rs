//! Downloads over kernel TCP that check every byte as it arrives.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::ops::Range;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use rustls::ClientConfig;
use socket2::{SockRef, TcpKeepalive};
use spiral_lab::pattern::Pattern;
use spiral_lab::{Host, Stream};

/// A connection that is silent for this long hangs.
pub const HANG: Duration = Duration::from_secs(60);
pub const READ_BYTES: usize = 256 << 10;

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Complete,
    NotFound,
    /// The server said that it cannot, or not now.
    Failed,
    /// Refused, reset, or closed early.
    Broken,
}

pub struct Download {
    pub outcome: Outcome,
    pub bytes: u64,
    pub longest_stall: Duration,
}

/// Where to connect, and with which TLS.
pub struct Server {
    pub address: SocketAddr,
    pub tls: Option<Arc<ClientConfig>>,
}

impl From<SocketAddr> for Server {
    fn from(address: SocketAddr) -> Self {
        Self { address, tls: None }
    }
}

impl Server {
    /// From the calling thread's network namespace.
    pub fn connect(&self) -> io::Result<Connection> {
        Connection::open_with(self.address, self.tls.clone())
    }
}

pub struct Connection(BufReader<Timed>);

/// Watches the gaps between reads.
struct Timed {
    stream: Stream,
    longest: Duration,
    /// Why TLS refused what came.
    forged: Option<String>,
}

impl Read for Timed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        spiral_lab::signals::check().map_err(io::Error::other)?;
        let started = Instant::now();
        let result = self.stream.read(buffer);
        self.longest = self.longest.max(started.elapsed());
        result.inspect_err(|error| {
            self.forged = (error.kind() == io::ErrorKind::InvalidData).then(|| error.to_string());
        })
    }
}

impl Connection {
    /// From the calling thread's network namespace.
    pub fn open(server: SocketAddr) -> io::Result<Self> {
        Self::open_with(server, None)
    }

    fn open_with(server: SocketAddr, tls: Option<Arc<ClientConfig>>) -> io::Result<Self> {
        let socket = TcpStream::connect_timeout(&server, HANG)?;
        socket.set_read_timeout(Some(HANG))?;
        keep_alive(&socket)?;
        let timed =
            Timed { stream: Stream::new(socket, tls)?, longest: Duration::ZERO, forged: None };
        Ok(Self(BufReader::with_capacity(READ_BYTES, timed)))
    }

    pub fn stream(&self) -> &TcpStream {
        self.0.get_ref().stream.socket()
    }

    /// `is_right` sees each stretch of the body, with its offset. A wrong byte or a hang is an error.
    pub fn get(
        &mut self,
        path: &str,
        is_last: bool,
        is_right: impl FnMut(u64, &[u8]) -> bool,
    ) -> Result<Download> {
        // If this fails, so does the reading.
        drop(self.0.get_mut().stream.write_all(request(path, is_last).as_bytes()));
        self.receive(path, is_right)
    }

    /// As [`Self::get`], for a range. The offsets count from its start.
    pub fn get_range(
        &mut self,
        path: &str,
        range: Range<u64>,
        is_right: impl FnMut(u64, &[u8]) -> bool,
    ) -> Result<Download> {
        let request = format!(
            "GET {path} HTTP/1.1\r\nHost: lab\r\nRange: bytes={}-{}\r\n\r\n",
            range.start,
            range.end - 1
        );
        self.0.get_mut().stream.write_all(request.as_bytes())?;
        self.receive(path, is_right)
    }

    /// The second half of [`Self::get`].
    pub fn receive(
        &mut self,
        path: &str,
        mut is_right: impl FnMut(u64, &[u8]) -> bool,
    ) -> Result<Download> {
        let reader = &mut self.0;
        let mut head = String::new();
        let mut bytes = 0;
        while !head.ends_with("\r\n\r\n") && matches!(reader.read_line(&mut head), Ok(1..)) {}
        let len = head
            .to_ascii_lowercase()
            .lines()
            .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok())
            .filter(|_| head.ends_with("\r\n\r\n"));
        let outcome = match (head.split(' ').nth(1), len) {
            (Some("200" | "206"), Some(len)) => {
                let mut body = reader.take(len);
                while let Ok(got @ [_, ..]) = body.fill_buf() {
                    let got_len = got.len();
                    ensure!(
                        is_right(bytes, got),
                        "{path}: a wrong byte among the {got_len} at offset {bytes}"
                    );
                    bytes += got_len as u64;
                    body.consume(got_len);
                }
                if bytes == len { Outcome::Complete } else { Outcome::Broken }
            }
            (Some("404"), _) => Outcome::NotFound,
            (Some("500" | "503"), _) => Outcome::Failed,
            (_, None) => Outcome::Broken,
            _ => bail!("{path}: {head}"),
        };
        if let Some(why) = &self.0.get_ref().forged {
            bail!("{path}: a wrong byte after {bytes}: {why}");
        }
        let longest_stall = self.0.get_ref().longest;
        ensure!(longest_stall < HANG, "{path}: a hang after {bytes} bytes");
        Ok(Download { outcome, bytes, longest_stall })
    }
}

impl Download {
    /// Its bytes, if it is complete.
    pub fn whole(&self) -> Result<u64> {
        ensure!(self.outcome == Outcome::Complete, "a download ended as {:?}", self.outcome);
        Ok(self.bytes)
    }
}

pub fn request(path: &str, is_last: bool) -> String {
    let close = if is_last { "Connection: close\r\n" } else { "" };
    format!("GET {path} HTTP/1.1\r\nHost: lab\r\n{close}\r\n")
}

/// One file on a connection of its own, which `prepare` sees first.
pub fn download(
    host: &Host,
    server: SocketAddr,
    tls: Option<Arc<ClientConfig>>,
    path: &str,
    pattern: Pattern,
    prepare: impl FnOnce(&TcpStream) -> io::Result<()>,
) -> Result<Download> {
    let Ok(mut connection) = host.enter(|| Connection::open_with(server, tls))? else {
        return Ok(Download { outcome: Outcome::Broken, bytes: 0, longest_stall: Duration::ZERO });
    };
    prepare(connection.stream())?;
    connection.get(path, true, |offset, bytes| pattern.matches(offset, bytes))
}

/// Runs `count` clients at once, each on a thread in the host's network. Returns their results, and the seconds.
pub fn at_once<T: Send>(
    host: &Host,
    count: usize,
    client: impl Fn(usize) -> Result<T> + Sync,
) -> Result<(Vec<T>, f64)> {
    host.enter(|| {
        let started = Instant::now();
        let client = &client;
        let results = std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..count).map(|index| scope.spawn(move || client(index))).collect();
            let results = threads.into_iter().map(|thread| thread.join());
            results
                .map(|result| result.unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
                .collect::<Result<_>>()
        });
        Ok((results?, started.elapsed().as_secs_f64()))
    })?
}

/// The kernel resets a killed server's connection once. If that packet is lost, only a probe finds out.
pub fn keep_alive(socket: &impl AsFd) -> io::Result<()> {
    let probes = TcpKeepalive::new().with_time(HANG / 4).with_interval(Duration::from_secs(2));
    SockRef::from(socket).set_tcp_keepalive(&probes)
}
