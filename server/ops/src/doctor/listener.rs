//! `spiral doctor --listen`: on a client, says which probes arrived and from what address.
//!
//! Version 1 of the exchange is lines of JSON over TCP: [`Hello`], [`Welcome`], then the probes over UDP to the same
//! port, a line from the server to say that they are sent, and [`Arrivals`]. A probe is the token, its number, and
//! zeros. The listener sends nothing but those answers.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use socket2::{Domain, Socket, Type};
use spiral_daemon::StopSignals;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

pub const DEFAULT_PORT: u16 = 10_810;
pub const VERSION: u32 = 1;
pub const TIMEOUT: Duration = Duration::from_secs(5);
/// For probes that take a longer way than the server's word that they are sent.
const STRAGGLERS: Duration = Duration::from_millis(300);
const MAX_LINE_BYTES: u64 = 32 << 10;

#[derive(Deserialize, Serialize)]
pub struct Hello {
    pub version: u32,
    pub token: [u8; 16],
    /// The node that is about to send.
    pub node: IpAddr,
}

#[derive(Deserialize, Serialize)]
pub struct Welcome {
    /// The server's address, as the client sees it.
    pub server: IpAddr,
}

#[derive(Deserialize, Serialize)]
pub struct Arrivals {
    /// The source of each probe that came, by its number.
    pub sources: BTreeMap<u8, IpAddr>,
    /// How many packets the client's own reverse-path filter dropped meanwhile.
    pub filtered: u64,
}

/// The number of the smallest probe that a node sends with the server's address.
pub const AS_SERVER: u8 = 0;

pub struct Lines(pub BufReader<TcpStream>);

impl Lines {
    pub async fn say(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.0.write_all((serde_json::to_string(message)? + "\n").as_bytes()).await
    }

    pub async fn hear<T: DeserializeOwned>(&mut self) -> io::Result<T> {
        let mut line = Vec::new();
        timeout(TIMEOUT, (&mut self.0).take(MAX_LINE_BYTES).read_until(b'\n', &mut line)).await??;
        serde_json::from_slice(&line).map_err(|_| {
            io::Error::other("the other side is not `spiral doctor`, or of another version")
        })
    }
}

/// Takes one server at a time until SIGINT or SIGTERM, and gives `tell` a sentence for each node.
pub async fn listen(address: SocketAddr, tell: impl Fn(String)) -> io::Result<()> {
    let mut stop = StopSignals::new()?;
    let listener = spiral_daemon::listen(address)?;
    let address = listener.local_addr()?;
    let probes = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    if address.is_ipv6() {
        probes.set_only_v6(false)?;
    }
    probes.bind(&address.into())?;
    let probes = UdpSocket::from_std(probes.into())?;
    tell(format!(
        "Listening on TCP and UDP port {}. On the server, run: spiral doctor --client THIS_HOST",
        address.port()
    ));
    let serve = async {
        loop {
            let (stream, peer) = listener.accept().await?;
            let server = peer.ip().to_canonical();
            tell(
                witness(Lines(BufReader::new(stream)), server, &probes)
                    .await
                    .unwrap_or_else(|error| format!("{server}: {error}")),
            );
        }
    };
    tokio::select! {
        () = stop.next() => Ok(()),
        result = serve => result,
    }
}

async fn witness(mut lines: Lines, server: IpAddr, probes: &UdpSocket) -> io::Result<String> {
    let Hello { version: VERSION, token, node } = lines.hear().await? else {
        return Err(io::Error::other("it is of a later release; upgrade this one"));
    };
    let filtered_before = filtered();
    let mut sources = BTreeMap::new();
    lines.say(&Welcome { server }).await?;
    let collect = async {
        loop {
            let mut start = [0; 17];
            if let (17, source) = probes.recv_from(&mut start).await?
                && start.starts_with(&token)
            {
                sources.insert(start[16], source.ip().to_canonical());
            }
        }
    };
    let sent = async {
        lines.hear::<()>().await?;
        tokio::time::sleep(STRAGGLERS).await;
        io::Result::Ok(())
    };
    tokio::select! {
        result = collect => result,
        result = sent => result,
    }?;
    let verdict = if sources.get(&AS_SERVER) == Some(&server) { "arrive" } else { "DO NOT arrive" };
    lines.say(&Arrivals { sources, filtered: filtered().saturating_sub(filtered_before) }).await?;
    Ok(format!("Packets from the node {node} {verdict} with the address of the server, {server}."))
}

fn filtered() -> u64 {
    let table = std::fs::read_to_string("/proc/thread-self/net/netstat").unwrap_or_default();
    let mut rows = table.lines().filter(|row| row.starts_with("TcpExt:")).map(|row| row.split(' '));
    let mut counters = rows.next().into_iter().flatten().zip(rows.next().into_iter().flatten());
    counters
        .find(|(name, _)| *name == "IPReversePathFilter")
        .and_then(|(_, count)| count.parse().ok())
        .unwrap_or(0)
}
