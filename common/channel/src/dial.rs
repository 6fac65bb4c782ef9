//! The server's side of NBD negotiation: STARTTLS, then one option that says what the connection is for.

use std::io;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use nbd_proto::handshake::{self, Claim, Claimed, Request, reply};
use nbd_proto::tunnel::SEAL_VERSION;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use spiral_config::{NodeAddress, RemoteExport};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::credentials::{self, KeyId, Revoked};
use crate::{KeyRatchet, TlsStream};

const TUNNEL_TIMEOUT: Duration = Duration::from_secs(3);
/// A claim waits for the disk: for writes under way, and for its own record.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(20);

pub type Channel = TlsStream<TcpStream>;

pub struct Tunnel {
    pub channel: Channel,
    /// The newest that the node speaks.
    pub version: u16,
    /// If that version has keys.
    pub ratchet: Option<KeyRatchet>,
}

#[derive(Debug, thiserror::Error)]
pub enum DialError {
    #[error("{0}")]
    Io(io::Error),
    #[error(
        "TLS failed ({0}); both hosts need credentials from one authority, by `nad-agent join` or `spiral keygen`, and the node's must name this address"
    )]
    Tls(rustls::Error),
    #[error("the node's key has been revoked")]
    Revoked,
    #[error("the node did not answer in time")]
    Timeout,
    #[error("the peer is not a Spiral node: {0}")]
    Protocol(#[from] nbd_proto::Error),
    /// `kind` is one of [`handshake::reply`]'s errors.
    #[error("{message}")]
    Refused { kind: u32, message: String },
}

impl From<io::Error> for DialError {
    fn from(error: io::Error) -> Self {
        error.downcast().map_or_else(Self::Io, Self::Tls)
    }
}

#[derive(Clone)]
pub struct Dialer {
    config: Arc<ClientConfig>,
    revoked: Revoked,
}

impl Dialer {
    pub fn new(dir: &Path) -> Result<Self, credentials::Error> {
        Ok(Self { config: credentials::for_server(dir)?, revoked: Revoked::follow(dir)? })
    }

    /// Whoever keeps a channel open must close it when this returns.
    pub fn until_revoked(&self, channel: &Channel) -> impl Future<Output = io::Error> + use<> {
        let revoked = self.revoked.clone().until_it_has(key_of(channel));
        async {
            revoked.await;
            io::Error::other(DialError::Revoked)
        }
    }

    pub async fn tunnel(&self, node: &NodeAddress) -> Result<Tunnel, DialError> {
        let mut version = nbd_proto::tunnel::VERSION;
        let mut channel = loop {
            match self.dial(node, Request::Tunnel(version), reply::ACK, TUNNEL_TIMEOUT).await {
                Err(DialError::Refused { kind: reply::UNSUPPORTED, .. }) if version > 1 => {
                    version -= 1
                }
                dialled => break dialled?.0,
            }
        };
        let mut ratchet = None;
        if version >= SEAL_VERSION {
            let agreed =
                tokio::time::timeout(TUNNEL_TIMEOUT, KeyRatchet::agree(&mut channel)).await;
            ratchet = Some(agreed.map_err(|_| DialError::Timeout)??);
        }
        Ok(Tunnel { channel, version, ratchet })
    }

    /// On success the channel is in NBD's transmission phase.
    pub async fn claim(
        &self,
        export: &RemoteExport,
        claim: Claim,
    ) -> Result<(Channel, Claimed), DialError> {
        self.claim_by(Request::Claim, export, claim).await
    }

    /// The same, but whoever else holds the export loses it.
    pub async fn evict(
        &self,
        export: &RemoteExport,
        claim: Claim,
    ) -> Result<(Channel, Claimed), DialError> {
        self.claim_by(Request::Evict, export, claim).await
    }

    async fn claim_by(
        &self,
        request: fn(String, Claim) -> Request,
        export: &RemoteExport,
        claim: Claim,
    ) -> Result<(Channel, Claimed), DialError> {
        let request = request(export.name.as_str().to_owned(), claim);
        let (channel, body) =
            self.dial(&export.node, request, reply::CLAIMED, CLAIM_TIMEOUT).await?;
        Ok((channel, Claimed::decode(&body)?))
    }

    async fn dial(
        &self,
        node: &NodeAddress,
        request: Request,
        expected: u32,
        limit: Duration,
    ) -> Result<(Channel, Vec<u8>), DialError> {
        let negotiate = async {
            let name = ServerName::try_from(node.host.clone()).map_err(io::Error::other)?;
            let mut stream = greet(&node.host, node.port).await?;
            ask(&mut stream, Request::StartTls, reply::ACK).await?;
            let mut channel = TlsStream::connect(self.config.clone(), name, stream).await?;
            if self.revoked.has(key_of(&channel).as_ref()) {
                return Err(DialError::Revoked);
            }
            let body = ask(&mut channel, request, expected).await?;
            Ok((channel, body))
        };
        tokio::time::timeout(limit, negotiate).await.map_err(|_| DialError::Timeout)?
    }
}

fn key_of(channel: &Channel) -> Option<KeyId> {
    KeyId::of(channel.certificate()?)
}

/// Whether an agent answers. That needs no credentials.
pub async fn ping(address: SocketAddr) -> Result<(), DialError> {
    let host = address.ip().to_string();
    let exchange =
        async { ask(&mut greet(&host, address.port()).await?, Request::Abort, reply::ACK).await };
    tokio::time::timeout(TUNNEL_TIMEOUT, exchange).await.map_err(|_| DialError::Timeout)?.map(drop)
}

/// Asks another node for an offer. That needs no credentials, since the offer is encrypted. It follows on the stream.
pub async fn fetch_offer(host: &str, port: u16, id: u128) -> Result<TcpStream, DialError> {
    let mut stream = greet(host, port).await?;
    ask(&mut stream, Request::FetchOffer(id), reply::ACK).await?;
    Ok(stream)
}

/// Returns a connection that is ready for options.
async fn greet(host: &str, port: u16) -> Result<TcpStream, DialError> {
    let mut stream = connect(host, port).await?;
    crate::tune(&stream)?;
    let mut greeting = [0; handshake::GREETING.len()];
    stream.read_exact(&mut greeting).await?;
    if greeting[..16] != handshake::GREETING[..16] {
        return Err(nbd_proto::Error::BadMagic.into());
    }
    stream.write_u32(handshake::CLIENT_FIXED_NEWSTYLE).await?;
    Ok(stream)
}

/// Tries each of the host's addresses.
async fn connect(host: &str, port: u16) -> io::Result<TcpStream> {
    let mut failure = io::Error::other("the name has no address");
    for address in tokio::net::lookup_host((host, port)).await? {
        let attempt = async {
            let socket =
                if address.is_ipv4() { TcpSocket::new_v4()? } else { TcpSocket::new_v6()? };
            crate::avoid_pacing(&socket);
            socket.connect(address).await
        };
        match attempt.await {
            Ok(stream) => return Ok(stream),
            Err(error) => failure = error,
        }
    }
    Err(failure)
}

async fn ask(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    request: Request,
    expected: u32,
) -> Result<Vec<u8>, DialError> {
    stream.write_all(&request.encode()).await?;
    stream.flush().await?;
    let mut header = [0; handshake::REPLY_HEADER_LEN];
    stream.read_exact(&mut header).await?;
    let (kind, len) = handshake::decode_reply_header(&header)?;
    let mut body = vec![0; len];
    stream.read_exact(&mut body).await?;
    if kind == expected {
        return Ok(body);
    }
    let message: String =
        String::from_utf8_lossy(&body).chars().filter(|c| !c.is_control()).collect();
    let message = if message.is_empty() {
        format!("the peer refused with NBD reply {kind:#x}; is it a Spiral node?")
    } else {
        message
    };
    Err(DialError::Refused { kind, message })
}
