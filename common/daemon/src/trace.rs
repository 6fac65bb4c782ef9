//! Logs each step that the daemons of one host take for one client, while the operator asks for that.
//!
//! `spiral trace` keeps a record in the run directory, which each daemon [looks for](follow) once a second. While there is
//! none, a [trace point](crate::trace!) costs one load of a flag.

use std::fmt::{self, Arguments, Display};
use std::fs::File;
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use spiral_sys::{held_file, lock};
use tracing::info;

use crate::StopSignals;

const FILE_NAME: &str = "trace";
const FIRST_LINE: &str = "spiral-trace 1\n";
const MAX_RECORD_BYTES: u64 = 256;
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A fast flow has far more packets than a log can take. By default journald drops what exceeds 333 lines a second.
const MAX_LINES_PER_SECOND: u32 = 300;

static IS_ON: AtomicBool = AtomicBool::new(false);
static TRACE: Mutex<Option<Trace>> = Mutex::new(None);

/// Logs a line if this client is traced. Neither the client nor the line is evaluated while nobody is.
#[macro_export]
macro_rules! trace {
    ($client:expr, $($line:tt)+) => {
        if $crate::trace::is_on() {
            $crate::trace::note($client.into(), format_args!($($line)+));
        }
    };
}

/// The connections to trace: all of one address, or the one from this port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Client {
    address: IpAddr,
    port: Option<u16>,
}

#[derive(Debug, thiserror::Error)]
#[error("write the client's IP address, as in 192.0.2.7 or 2001:db8::7, or one with its port")]
pub struct NotAClient;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("{0} is being traced on this host; end that command first")]
    Busy(Client),
    #[error("cannot write to {0}: {1}; run this as root")]
    RunDir(PathBuf, io::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
}

struct Trace {
    client: Client,
    /// When the second began whose lines are counted.
    second: Instant,
    lines: u32,
}

/// Has this host's daemons trace a client, until SIGINT or SIGTERM. However the process ends, the trace ends with it.
pub fn run(run_dir: &Path, client: Client) -> Result<(), Error> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        let mut stop = StopSignals::new()?;
        let _record = ask(run_dir, client)?;
        crate::eprintln!(
            "Tracing {client} until Ctrl-C. The lines are in the daemons' logs: journalctl -f -u 'spiral-*'"
        );
        stop.next().await;
        Ok(std::fs::remove_file(run_dir.join(FILE_NAME))?)
    })
}

/// Turns this process's trace points on and off as the operator asks. It never returns.
pub async fn follow(run_dir: PathBuf) {
    loop {
        set(asked(&run_dir));
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

#[inline]
pub fn is_on() -> bool {
    IS_ON.load(Relaxed)
}

/// What [`trace!`](crate::trace!) calls. `peer` is `None` for a step that no client is known for.
#[cold]
pub fn note(peer: Option<SocketAddr>, line: Arguments<'_>) {
    let Some(peer) = peer.map(|peer| SocketAddr::new(peer.ip().to_canonical(), peer.port())) else {
        return;
    };
    let is_admitted = lock(&TRACE)
        .as_mut()
        .is_some_and(|trace| trace.client.covers(peer) && trace.admit(Instant::now()));
    if is_admitted {
        info!("trace {peer}: {line}");
    }
}

/// Returns the record, which counts while it is open.
fn ask(run_dir: &Path, client: Client) -> Result<File, Error> {
    if let Some(other) = asked(run_dir) {
        return Err(Error::Busy(other));
    }
    let record = format!("{FIRST_LINE}{client}\n");
    spiral_sys::dir::create_public_dir(run_dir)
        .and_then(|()| held_file::write(&run_dir.join(FILE_NAME), record.as_bytes()))
        .map_err(|error| Error::RunDir(run_dir.into(), error))
}

fn asked(run_dir: &Path) -> Option<Client> {
    let (file, true) = held_file::open(&run_dir.join(FILE_NAME))? else { return None };
    let record = io::read_to_string(file.take(MAX_RECORD_BYTES)).ok()?;
    record.strip_prefix(FIRST_LINE)?.trim_end().parse().ok()
}

fn set(wanted: Option<Client>) {
    let mut trace = lock(&TRACE);
    if trace.as_ref().map(|trace| trace.client) == wanted {
        return;
    }
    if let Some(ended) = trace.take() {
        ended.log_left_out();
        info!("no longer tracing {}", ended.client);
    }
    *trace = wanted.map(|client| Trace { client, second: Instant::now(), lines: 0 });
    IS_ON.store(wanted.is_some(), Relaxed);
    if let Some(client) = wanted {
        info!("tracing {client}");
    }
}

impl Trace {
    /// Counts a line, and returns whether it may be logged.
    fn admit(&mut self, now: Instant) -> bool {
        if now - self.second >= Duration::from_secs(1) {
            self.log_left_out();
            self.second = now;
            self.lines = 0;
        }
        self.lines += 1;
        self.lines <= MAX_LINES_PER_SECOND
    }

    fn log_left_out(&self) {
        if let count @ 1.. = self.lines.saturating_sub(MAX_LINES_PER_SECOND) {
            info!("trace {}: {count} lines were left out", self.client);
        }
    }
}

impl Client {
    fn covers(self, peer: SocketAddr) -> bool {
        self.address == peer.ip() && self.port.is_none_or(|port| port == peer.port())
    }
}

impl FromStr for Client {
    type Err = NotAClient;

    fn from_str(text: &str) -> Result<Self, NotAClient> {
        let (address, port) = match text.parse::<SocketAddr>() {
            Ok(socket) => (socket.ip(), Some(socket.port())),
            Err(_) => (text.parse().map_err(|_| NotAClient)?, None),
        };
        Ok(Self { address: address.to_canonical(), port })
    }
}

impl Display for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) => SocketAddr::new(self.address, port).fmt(formatter),
            None => self.address.fmt(formatter),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_an_address_with_any_port_or_with_one() {
        let covers = |client: &str, peer: &str| {
            let client: Client = client.parse().unwrap();
            assert_eq!(client.to_string().parse::<Client>().unwrap(), client);
            client.covers(peer.parse().unwrap())
        };
        assert!(covers("192.0.2.7", "192.0.2.7:9") && !covers("192.0.2.7", "192.0.2.8:9"));
        assert!(covers("::ffff:192.0.2.7", "192.0.2.7:9"));
        assert!(covers("[2001:db8::7]:9", "[2001:db8::7]:9"));
        assert!(!covers("[2001:db8::7]:9", "[2001:db8::7]:10"));
        assert!("example.net".parse::<Client>().is_err());
    }

    #[test]
    fn each_second_admits_a_limited_number_of_lines() {
        let start = Instant::now();
        let mut trace = Trace { client: "192.0.2.7".parse().unwrap(), second: start, lines: 0 };
        for now in [start, start + Duration::from_secs(1)] {
            let admitted = (0..1000).filter(|_| trace.admit(now)).count();
            assert_eq!(admitted, MAX_LINES_PER_SECOND as usize);
        }
    }
}
