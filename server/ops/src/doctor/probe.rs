//! Proves direct return from one node to one client, or tells the cause of its failure from which probes are lost.

use std::io;
use std::net::{IpAddr, SocketAddr};

use nbd_proto::tunnel::{Datagram, Piece, ToNode, Way};
use spiral_datalink::Routes;
use tokio::io::BufReader;
use tokio::net::{TcpStream, UdpSocket};
use tokio::time::timeout;

use super::Report;
use super::listener::{AS_SERVER, Arrivals, Hello, Lines, TIMEOUT, VERSION, Welcome};
use super::node::Node;

pub const TOPIC: &str = "direct return";
/// Against chance loss.
const COPIES: usize = 3;
/// The lengths of IP packets that are tried below the full one: the smallest, and those that tunnels commonly leave.
const LENGTHS: [u32; 9] = [128, 576, 1000, 1280, 1400, 1420, 1450, 1492, 1500];
/// The numbers of the two small probes that bear their sender's own address. The others count up from [`AS_SERVER`].
const FROM_NODE: u8 = 100;
const FROM_SERVER: u8 = 101;

struct Outcome {
    server: IpAddr,
    /// The server's address, as the client sees it.
    seen_as: IpAddr,
    arrivals: Arrivals,
}

pub async fn check(node: &mut Node, client: SocketAddr, report: &mut Report<'_>) -> io::Result<()> {
    let address = node.address.clone();
    let ip = client.ip();
    let Some(way) = node.way_to(ip).await? else {
        report.failure(
            TOPIC,
            format!("{address} has no route to {ip}"),
            "Give the node a route to the clients, as the server has.",
        );
        return Ok(());
    };
    let (lines, token) = match greet(client, node.ends()?[1].ip()).await {
        Ok(greeted) => greeted,
        Err(error) => {
            let remedy = format!(
                "Run `spiral doctor --listen` there, and let TCP and UDP port {} in.",
                client.port()
            );
            report.failure(TOPIC, format!("no listener answers at {client}: {error}"), remedy);
            return Ok(());
        }
    };
    let route = Routes::open()?.lookup(ip, None, 0)?;
    if route.local {
        report.failure(
            TOPIC,
            format!("{ip} is this server, whose own clients are served the ordinary way"),
            "Listen on another machine.",
        );
        return Ok(());
    }
    node.judge(way, route.mtu, report);
    let full = way.mtu.min(route.mtu).min(u16::MAX.into());
    let lengths: Vec<u32> = LENGTHS.into_iter().filter(|len| *len < full).chain([full]).collect();
    let outcome = send_probes(node, lines, token, &lengths).await?;
    let shares_router = Routes::open()?
        .lookup(way.next_hop, None, 0)
        .is_ok_and(|route| route.next_hop == way.next_hop);
    let longest = (AS_SERVER..)
        .zip(&lengths)
        .filter(|(number, _)| outcome.arrivals.sources.contains_key(number))
        .map(|(_, len)| *len)
        .last();
    let name = format!("packets from {address} to {ip}");
    match (outcome.obstacle(way, ip, shares_router), longest) {
        (Some((cause, remedy)), _) => report.failure(TOPIC, format!("{name} {cause}"), remedy),
        (None, Some(longest)) if longest < full => report.failure(
            "MTU",
            format!("{name} are lost at {full} bytes and arrive at {longest}: a link on their way has a small MTU"),
            format!("Raise the MTU of the node's switch port and the links beyond it, or lower the node's to {longest}."),
        ),
        (None, _) => report.good(TOPIC, format!("{name} arrive with the server's address, {}, at up to {full} bytes", outcome.seen_as)),
    }
    Ok(())
}

async fn greet(client: SocketAddr, node: IpAddr) -> io::Result<((Lines, Welcome), [u8; 16])> {
    let mut lines = Lines(BufReader::new(timeout(TIMEOUT, TcpStream::connect(client)).await??));
    let token = spiral_sys::random_u128()?.to_ne_bytes();
    lines.say(&Hello { version: VERSION, token, node }).await?;
    let welcome = lines.hear().await?;
    Ok(((lines, welcome), token))
}

async fn send_probes(
    node: &mut Node,
    (mut lines, welcome): (Lines, Welcome),
    token: [u8; 16],
    lengths: &[u32],
) -> io::Result<Outcome> {
    let server = lines.0.get_ref().local_addr()?.ip();
    let client = lines.0.get_ref().peer_addr()?;
    let socket = UdpSocket::bind((server, 0)).await?;
    let payload = |number: u8, len: u32| {
        let mut payload = [&token[..], &[number]].concat();
        payload.resize(len as usize - if client.is_ipv4() { 28 } else { 48 }, 0);
        payload
    };
    let own = Some(node.ends()?[1].ip()).filter(|own| own.is_ipv4() == client.is_ipv4());
    let as_server = (AS_SERVER..).zip(lengths).map(|(number, len)| (number, server, *len));
    // The node's own address comes last. ARP would ask from it, also on a link where it does not belong.
    let probes: Vec<_> = as_server.chain(own.map(|own| (FROM_NODE, own, LENGTHS[0]))).collect();
    for _ in 0..COPIES {
        for &(number, source, len) in &probes {
            let source = (source, socket.local_addr()?.port()).into();
            let pieces = vec![Piece::Literal(payload(number, len).into())];
            node.send(&ToNode::Datagram(Datagram {
                source,
                destination: client,
                id: 1,
                mtu: u16::MAX,
                pieces,
            }))
            .await?;
        }
        node.way_to(client.ip()).await?;
        // If this host's firewall refuses, the verdict says that no probe passed.
        drop(socket.send_to(&payload(FROM_SERVER, LENGTHS[0]), client).await);
    }
    lines.say(&()).await?;
    Ok(Outcome { server, seen_as: welcome.server, arrivals: lines.hear().await? })
}

impl Outcome {
    /// What happens to a node's small packets, and the remedy. `None` if they arrive as they should.
    fn obstacle(&self, way: Way, client: IpAddr, shares_router: bool) -> Option<(String, String)> {
        const ALLOW: &str = "let the node's port or instance send with the server's address; in a cloud, turn off its source check.";
        let server = self.server;
        let router = way.next_hop;
        let source = |number| self.arrivals.sources.get(&number).copied();
        Some(match source(AS_SERVER) {
            Some(source) if source == self.seen_as => return None,
            _ if self.seen_as != server => (
                format!("cannot pass for the server's: NAT makes {server} into {} on the way", self.seen_as),
                "That works only if the nodes' packets cross the same NAT. Give the server an address that clients use directly.".into(),
            ),
            Some(source) => (format!("arrive from {source}: NAT rewrites them"), format!("Exempt the source {server} from NAT on the node's way.")),
            None if self.arrivals.filtered >= COPIES as u64 => (
                "are dropped by the client's reverse-path filter, since they come in on another interface than the server's".into(),
                "On the client, set net.ipv4.conf.all.rp_filter to 2, or route the node's packets as the server's.".into(),
            ),
            None if source(FROM_NODE).or(source(FROM_SERVER)).is_none() => (
                "cannot be checked: no UDP arrives there, not even the server's".into(),
                "Let UDP in to the listener's port, and run this again.".into(),
            ),
            // A router cannot tell two hosts on one link apart by where their packets come in.
            None if router != client && !shares_router => (
                format!("are dropped when they bear the server's address, most likely by a reverse-path filter on the router {router}"),
                format!("Make that filter loose (rp_filter = 2, or loose uRPF) on the node's side. If it is already, {ALLOW}"),
            ),
            None if source(FROM_NODE).is_none() => (
                "are dropped even with the node's own address: a firewall or an anti-spoofing rule stops them".into(),
                format!("Let the node reach the clients, and {ALLOW}"),
            ),
            None => (
                "arrive with the node's address but not with the server's: an anti-spoofing rule drops them".into(),
                format!("On the switch or hypervisor, {ALLOW}"),
            ),
        })
    }
}
