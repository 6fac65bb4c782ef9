//! A tunnel of the doctor's own to one node: whether it opens, and what the node says of its link.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bytes::BytesMut;
use nbd_proto::tunnel::{FromNode, INSPECT_VERSION, ToNode, Way};
use spiral_channel::{Channel, DialError, Dialer, read_available};
use spiral_config::NodeAddress;
use spiral_daemon::denials::Denial;
use spiral_datalink::Routes;
use spiral_run_dir::status::Borrowing;
use tokio::io::AsyncWriteExt;

use super::{Level, Report, SANDBOX, as_sentence};

const LENDING: &str = "lending";
const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Node {
    pub address: NodeAddress,
    channel: Channel,
    input: BytesMut,
}

impl Node {
    /// With `must_probe`, a node that cannot be examined is a failure.
    pub async fn reach(
        dialer: &Dialer,
        address: NodeAddress,
        must_probe: bool,
        report: &mut Report<'_>,
    ) -> Option<Self> {
        match dialer.tunnel(&address).await {
            Ok(tunnel) if tunnel.version >= INSPECT_VERSION => {
                report.good("node", format!("{address} takes this server's credentials, and has CAP_NET_RAW"));
                return Some(Self { address, channel: tunnel.channel, input: BytesMut::new() });
            }
            Ok(_) => report.add(if must_probe { Level::Failure } else { Level::Warning }, "node", format!("{address} works, but is too old to be examined or to send HTTPS"), "Upgrade its agent."),
            Err(DialError::Tls(error)) => report.failure(
                "credentials",
                format!("{address} and this server have credentials that do not match ({error})"),
                format!("The node's must come from this server's authority, for the name {}. Have it join again, or use `spiral keygen`.", address.host),
            ),
            Err(error @ DialError::Revoked) => report.failure("node", format!("{address}: {error}"), "Put another disk in its place with `spiral volume replace`."),
            Err(DialError::Refused { message, .. }) if message.contains("CAP_NET_RAW") => report.failure(
                "capabilities",
                format!("the agent at {address} lacks CAP_NET_RAW, so it serves its disks but cannot send to clients"),
                "Run it from the packaged unit, or with AmbientCapabilities=CAP_NET_RAW.",
            ),
            Err(error) => report.failure(
                "node",
                format!("{address}: {error}"),
                format!("Start its agent with credentials, and let this server reach TCP port {} there.", address.port),
            ),
        }
        None
    }

    /// The server's end of the tunnel, and the node's.
    pub fn ends(&self) -> io::Result<[SocketAddr; 2]> {
        let stream = self.channel.socket();
        Ok([stream.local_addr()?, stream.peer_addr()?])
    }

    /// With no client to go by, the link between the two stands for their ways to all.
    pub async fn check_link(&mut self, report: &mut Report<'_>) -> io::Result<()> {
        let [server, node] = self.ends()?;
        let server_mtu = Routes::open()?.lookup(node.ip(), None, 0)?.mtu;
        let way = self.way_to(server.ip()).await?.ok_or(io::ErrorKind::NetworkUnreachable)?;
        self.judge(way, server_mtu, report);
        Ok(())
    }

    pub fn judge(&self, way: Way, server_mtu: u32, report: &mut Report<'_>) {
        let address = &self.address;
        let mtu = way.mtu;
        if mtu < server_mtu {
            report.warning(
                "MTU",
                format!("{address} has a small MTU: {mtu}, where the server has {server_mtu}, so it cuts segments again"),
                "Give the node's interface and route the server's MTU.",
            );
        } else {
            report.good("MTU", format!("{address} has {mtu}, and the server {server_mtu}"));
        }
        if !way.sends_bursts {
            report.warning(
                "offloads",
                format!("{address} sends one segment at a time, which is slow"),
                "Give it an Ethernet route, and leave agent.offload on.",
            );
        } else if !way.offloads {
            report.warning(
                "offloads",
                format!("the interface of {address} does not cut segments, so its kernel does"),
                "On the node, run `ethtool -K INTERFACE tx on sg on tso on`.",
            );
        } else {
            report.good("offloads", format!("the interface of {address} cuts and sums segments"));
        }
    }

    /// The answer also shows that the node has acted on all that was sent before.
    pub async fn way_to(&mut self, address: IpAddr) -> io::Result<Option<Way>> {
        self.send(&ToNode::Inspect(address)).await?;
        match self.receive().await? {
            FromNode::Inspected(way) => Ok(way),
            _ => Err(io::Error::other("it answered something that was not asked")),
        }
    }

    /// Asks what the node is denied, and whether it borrows. The redirector may have `found` a fault on the way to it.
    pub async fn check_state(
        &mut self,
        found: Option<Borrowing>,
        report: &mut Report<'_>,
    ) -> io::Result<()> {
        self.send(&ToNode::Ping).await?;
        loop {
            match self.receive().await? {
                FromNode::Tuning(tuning) => self.judge_denials(tuning.denied, report),
                FromNode::Borrowing(said) => match said.into() {
                    Borrowing::On => self.judge_borrowing(found.unwrap_or(Borrowing::On), report),
                    other => self.judge_borrowing(other, report),
                },
                FromNode::Failures(_) | FromNode::SealedBytes(_) => {}
                FromNode::Pong(_) => return Ok(()),
                _ => return Err(io::Error::other("it answered something that was not asked")),
            }
        }
    }

    fn judge_borrowing(&self, borrowing: Borrowing, report: &mut Report<'_>) {
        let address = &self.address;
        match (borrowing, borrowing.fault()) {
            (_, Some((cause, remedy))) => report.warning(
                LENDING,
                format!("{address} borrows no connections, since {cause}"),
                as_sentence(remedy),
            ),
            (Borrowing::On, None) => report.good(LENDING, format!("{address} borrows connections")),
            (_, None) => report.good(
                LENDING,
                format!(
                    "{address} borrows no connections; `nad-agent borrow on` there has it do so"
                ),
            ),
        }
    }

    fn judge_denials(&self, denied: BTreeSet<String>, report: &mut Report<'_>) {
        if denied.is_empty() {
            report.good(SANDBOX, format!("{} has all that the tuned path needs", self.address));
        }
        for name in denied {
            let (fact, remedy) = Denial::explain(&name);
            report.warning(
                SANDBOX,
                format!("the node {} {fact}", self.address),
                as_sentence(remedy),
            );
        }
    }

    async fn receive(&mut self) -> io::Result<FromNode> {
        loop {
            if let Some(message) = FromNode::decode(&mut self.input)? {
                return Ok(message);
            }
            read_available(&mut self.channel, &mut self.input, TIMEOUT).await?;
        }
    }

    pub async fn send(&mut self, message: &ToNode) -> io::Result<()> {
        let mut frame = Vec::new();
        message.encode(&mut frame);
        self.channel.write_all(&frame).await?;
        self.channel.flush().await
    }
}
