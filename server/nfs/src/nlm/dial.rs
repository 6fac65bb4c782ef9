//! Calls a program on a client's host, whose port its portmapper gives.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use spiral_nfs_proto::names::program;
use spiral_nfs_proto::record::{Records, frame};
use spiral_nfs_proto::rpc::{self, Message};
use spiral_sys::identity::User;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, UdpSocket};
use tokio::time::timeout;

use crate::portmap;
use crate::v4::state::Route;
use crate::xdr::{Reader, Writer};

const TCP_TIMEOUT: Duration = Duration::from_secs(3);
const UDP_TIMEOUT: Duration = Duration::from_secs(1);
const UDP_TRIES: u32 = 3;
const MAX_REPLY_BYTES: usize = 2048;
/// Each call has a socket of its own.
const XID: u32 = 1;

pub struct Outgoing {
    /// Its program, version and procedure.
    pub procedure: [u32; 3],
    pub arguments: Bytes,
    pub is_one_way: bool,
}

pub enum Delivery {
    /// The program has certainly not carried it out.
    Failed,
    /// It may have.
    Sent,
    /// If the call was sent again, these may be the results of carrying it out a second time.
    Answered { results: Reader, was_resent: bool },
}

/// Tries the other transport if the first cannot deliver it.
pub async fn call(route: Route, udp_first: bool, outgoing: &Outgoing) -> Delivery {
    for is_udp in [udp_first, !udp_first] {
        let Some(port) = find_port(route, is_udp, outgoing.procedure).await else { continue };
        match exchange(route, port, is_udp, outgoing).await {
            Delivery::Failed => {}
            delivery => return delivery,
        }
    }
    Delivery::Failed
}

async fn find_port(route: Route, is_udp: bool, [number, version, _]: [u32; 3]) -> Option<u16> {
    let query =
        portmap::Query { program: number, version, is_udp, is_ipv4: route.client.is_ipv4() };
    let (procedure, arguments) = query.encode();
    let outgoing = Outgoing { procedure, arguments, is_one_way: false };
    match exchange(route, portmap::PORT, is_udp, &outgoing).await {
        Delivery::Answered { results, .. } => query.port(results),
        _ => None,
    }
}

async fn exchange(route: Route, port: u16, is_udp: bool, outgoing: &Outgoing) -> Delivery {
    // Some lock managers take no call without a user.
    let root = User { uid: 0, gid: 0, groups: Vec::new() };
    let user = Some(&root).filter(|_| outgoing.procedure[0] == program::NLM);
    let mut message: Writer = rpc::call(XID, outgoing.procedure, user);
    message.raw(&outgoing.arguments);
    let local = SocketAddr::new(route.local, 0);
    let remote = SocketAddr::new(route.client, port);
    let delivery = match is_udp {
        true => over_udp(local, remote, &message.into_bytes(), outgoing.is_one_way).await,
        false => over_tcp(local, remote, &frame(message).into_bytes(), outgoing.is_one_way).await,
    };
    delivery.unwrap_or(Delivery::Failed)
}

/// It fails only if nothing has arrived.
async fn over_udp(
    local: SocketAddr,
    remote: SocketAddr,
    message: &[u8],
    is_one_way: bool,
) -> io::Result<Delivery> {
    let socket = UdpSocket::bind(local).await?;
    socket.connect(remote).await?;
    socket.send(message).await?;
    let mut buffer = [0; MAX_REPLY_BYTES];
    for tries in (1..=UDP_TRIES).filter(|_| !is_one_way) {
        match timeout(UDP_TIMEOUT, socket.recv(&mut buffer)).await {
            Ok(Ok(len)) => return Ok(judge(Bytes::copy_from_slice(&buffer[..len]), tries > 1)),
            Ok(Err(refusal)) if tries == 1 => return Err(refusal),
            _ if tries < UDP_TRIES => drop(socket.send(message).await),
            _ => {}
        }
    }
    Ok(Delivery::Sent)
}

/// It fails only if nothing has arrived.
async fn over_tcp(
    local: SocketAddr,
    remote: SocketAddr,
    record: &[u8],
    is_one_way: bool,
) -> io::Result<Delivery> {
    let socket = if local.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.bind(local)?;
    let mut stream = timeout(TCP_TIMEOUT, socket.connect(remote)).await??;
    let converse = async {
        stream.write_all(record).await.ok()?;
        let mut records = Records::new(MAX_REPLY_BYTES);
        // A one-way call is waited for too, since a receiver may drop what it has not read when the connection ends.
        while stream.read_buf(records.input()).await.ok()? > 0 {
            if let Some(reply) = records.take().ok()? {
                return Some(reply).filter(|_| !is_one_way);
            }
        }
        None
    };
    let reply = timeout(TCP_TIMEOUT, converse).await.ok().flatten();
    Ok(reply.map_or(Delivery::Sent, |reply| judge(reply, false)))
}

fn judge(reply: Bytes, was_resent: bool) -> Delivery {
    match Message::decode(reply) {
        Message::Reply(XID, Some(results)) => Delivery::Answered { results, was_resent },
        Message::Reply(XID, None) if !was_resent => Delivery::Failed,
        _ => Delivery::Sent,
    }
}
