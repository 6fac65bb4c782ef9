//! A download over kernel TCP that checks every byte as it arrives.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};
use spiral_lab::Host;
use spiral_lab::pattern::Pattern;

/// A connection that is silent for this long hangs.
pub const HANG: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq, Eq)]
pub enum Outcome {
    Complete,
    NotFound,
    /// Refused, reset, or closed early.
    Broken,
}

pub struct Download {
    pub outcome: Outcome,
    pub bytes: u64,
    pub longest_stall: Duration,
}

/// Watches the gaps between reads.
struct Timed<R> {
    reader: R,
    longest: Duration,
}

impl<R: Read> Read for Timed<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        spiral_lab::signals::check().map_err(io::Error::other)?;
        let started = Instant::now();
        let result = self.reader.read(buffer);
        self.longest = self.longest.max(started.elapsed());
        result
    }
}

/// A wrong byte or a hang is an error.
pub fn download(host: &Host, server: SocketAddr, path: &str, pattern: Pattern) -> Result<Download> {
    let Ok(mut stream) = host.enter(|| TcpStream::connect_timeout(&server, HANG))? else {
        return Ok(Download { outcome: Outcome::Broken, bytes: 0, longest_stall: Duration::ZERO });
    };
    stream.set_read_timeout(Some(HANG))?;
    // If this fails, so does the reading.
    drop(stream.write_all(format!("GET {path} HTTP/1.1\r\nHost: lab\r\n\r\n").as_bytes()));
    let mut reader = BufReader::new(Timed { reader: stream, longest: Duration::ZERO });
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") && matches!(reader.read_line(&mut head), Ok(1..)) {}
    let len = head
        .to_ascii_lowercase()
        .lines()
        .find_map(|line| line.strip_prefix("content-length: ")?.parse().ok())
        .filter(|_| head.ends_with("\r\n\r\n"));
    let (outcome, bytes) = match (head.split(' ').nth(1), len) {
        (Some("200"), Some(len)) => match pattern.verify(0, (&mut reader).take(len)) {
            Ok(bytes) => (if bytes == len { Outcome::Complete } else { Outcome::Broken }, bytes),
            Err(offset) => bail!("{path}: a wrong byte at offset {offset}"),
        },
        (Some("404"), _) => (Outcome::NotFound, 0),
        (_, None) => (Outcome::Broken, 0),
        _ => bail!("{path}: {head}"),
    };
    let longest_stall = reader.get_ref().longest;
    ensure!(longest_stall < HANG, "{path}: a hang after {bytes} bytes");
    Ok(Download { outcome, bytes, longest_stall })
}
