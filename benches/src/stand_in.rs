//! A stand-in for a node and its clients, which reads and sends no byte. It takes every pin, and acknowledges every
//! packet in its client's name. The real server then runs at rates that this machine could not carry.

use std::net::TcpListener;
use std::time::Duration;

use anyhow::Result;
use bytes::BytesMut;
use nbd_proto::handshake::{self, DEFAULT_PORT, Request, reply};
use nbd_proto::tunnel::{FromNode, NodeStats, Packet, ToNode};
use spiral_channel::{KeyRatchet, read_available};
use spiral_datalink::{Header, Routing, Transmitter, Tuple};
use spiral_lab::{Lab, output};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

const PORT: u16 = 10_811;
/// The lab's own clients send about one ACK for this much.
const BYTES_PER_ACK: usize = 256 << 10;
/// The redirector pings more often than this.
const SILENCE: Duration = Duration::from_secs(10);

/// From now on, a tunnel to the first node comes here. Its agent keeps the connection that attach has.
/// The thread ends with the first tunnel.
pub fn take_over_tunnels(lab: &Lab) -> Result<()> {
    let node = &lab.nodes[0];
    let acceptor =
        TlsAcceptor::from(spiral_channel::credentials::for_node(&lab.node_credentials(0))?);
    let listener = node.enter(|| TcpListener::bind((node.addr, PORT)))??;
    let transmitter = node.enter(|| Transmitter::open(Routing::ByDestination, true, SILENCE))??;
    let rule = format!("tcp dport {DEFAULT_PORT} tcp flags syn dnat to {}:{PORT}", node.addr);
    let table = format!(
        "table ip stand_in {{ chain in {{ type nat hook prerouting priority -100; {rule}; }}; }}"
    );
    output(node.command("nft").arg(table))?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    std::thread::spawn(move || runtime.block_on(serve(listener, acceptor, transmitter)));
    Ok(())
}

async fn serve(
    listener: TcpListener,
    acceptor: TlsAcceptor,
    mut transmitter: Transmitter,
) -> Result<()> {
    listener.set_nonblocking(true)?;
    let (mut stream, _) = tokio::net::TcpListener::from_std(listener)?.accept().await?;
    spiral_channel::tune(&stream)?;
    stream.write_all(handshake::GREETING).await?;
    stream.read_u32().await?;
    agree(&mut stream).await?;
    let mut stream = acceptor.accept(stream).await?;
    agree(&mut stream).await?;
    KeyRatchet::agree(&mut stream).await?;
    let mut input = BytesMut::new();
    loop {
        read_available(&mut stream, &mut input, SILENCE).await?;
        let mut answers = Vec::new();
        while let Some(message) = ToNode::decode(&mut input)? {
            match message {
                ToNode::Pin { seq, .. } | ToNode::Check(seq) => {
                    FromNode::Pinned(seq).encode(&mut answers)
                }
                ToNode::Fence(flow) => FromNode::Fenced(flow).encode(&mut answers),
                ToNode::Ping => FromNode::Pong(NodeStats::default()).encode(&mut answers),
                ToNode::Transmit(packet) | ToNode::Paced(packet, _) => {
                    acknowledge(&mut transmitter, &packet)?
                }
                _ => {}
            }
        }
        stream.write_all(&answers).await?;
        stream.flush().await?;
    }
}

/// Agrees to the next option of the negotiation, whatever it is.
async fn agree(stream: &mut (impl AsyncRead + AsyncWrite + Unpin)) -> Result<()> {
    let mut header = [0; Request::HEADER_LEN];
    stream.read_exact(&mut header).await?;
    let (option, len) = Request::decode_header(&header)?;
    stream.read_exact(&mut vec![0; len]).await?;
    let mut answer = Vec::new();
    handshake::put_reply(&mut answer, option, reply::ACK, &[]);
    stream.write_all(&answer).await?;
    Ok(stream.flush().await?)
}

fn acknowledge(transmitter: &mut Transmitter, packet: &Packet) -> Result<()> {
    /// A bare header ends with the window, the checksum and the urgent pointer.
    const WINDOW_FROM_END: usize = 6;
    let header = Header::parse(&packet.header)?;
    let Tuple { server, client } = header.tuple();
    let len = packet.payload_len();
    for start in (0..len).step_by(BYTES_PER_ACK) {
        let end = header.seq().wrapping_add(len.min(start + BYTES_PER_ACK).try_into()?);
        let mut ack = Header::bare(Tuple { server: client, client: server }, header.ack(), end)
            .as_bytes()
            .to_vec();
        let window_at = ack.len() - WINDOW_FROM_END;
        ack[window_at..window_at + 2].fill(u8::MAX);
        transmitter.send(&Header::parse(&ack)?, u16::MAX, &[])?;
    }
    Ok(())
}
