//! NBD's fixed-newstyle negotiation.
//!
//! A peer is in the specification's FORCEDTLS mode unless its address is listed for plain NBD. Claims
//! and tunnels need TLS from everyone. An offer needs none: its ticket's id is the proof, and it is encrypted already.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use nad_core::Offer;
use nbd_proto::handshake::{self, Request, option, reply};
use spiral_channel::TlsStream;
use spiral_datalink::Transmitter;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::blocking::block_on;
use crate::disks::Slot;
use crate::duplex::Duplex;
use crate::host::{Export, Handle};
use crate::node::Node;

pub enum Purpose {
    Nbd(Handle),
    /// The connection becomes a tunnel of this version.
    Tunnel(u16, Box<Transmitter>),
    /// The peer is another node, and is sent this.
    Offer(Arc<Export>, Offer),
}

enum Step {
    Continue,
    StartTls,
    Close,
    Done(Purpose),
}

/// An error reply: its kind and its message.
type Refusal = (u32, String);

struct Negotiation<'a> {
    node: &'a Node,
    authenticated: bool,
    plain_allowed: bool,
    no_zeroes: bool,
    option: u32,
    out: Vec<u8>,
}

/// `None` if the peer left without choosing anything.
pub async fn negotiate(
    node: &Node,
    stream: TcpStream,
    peer: IpAddr,
) -> io::Result<Option<(Box<dyn Duplex>, Purpose)>> {
    let mut stream: Box<dyn Duplex> = Box::new(stream);
    stream.write_all(handshake::GREETING).await?;
    let flags = stream.read_u32().await?;
    if flags & !handshake::CLIENT_NO_ZEROES != handshake::CLIENT_FIXED_NEWSTYLE {
        return Err(io::Error::other("the peer does not speak fixed-newstyle NBD"));
    }
    let mut negotiation = Negotiation {
        node,
        authenticated: false,
        plain_allowed: node.plain_nbd_from.iter().any(|network| network.contains(peer)),
        no_zeroes: flags & handshake::CLIENT_NO_ZEROES != 0,
        option: 0,
        out: Vec::new(),
    };
    loop {
        // Reads are exact, so nothing sent before STARTTLS can pass for something sent after it.
        let mut header = [0; Request::HEADER_LEN];
        stream.read_exact(&mut header).await?;
        let (number, len) = Request::decode_header(&header)?;
        let mut body = vec![0; len];
        stream.read_exact(&mut body).await?;

        negotiation.option = number;
        let request =
            Request::decode(number, &body).map_err(|error| (reply::INVALID, error.to_string()));
        let step = match request.and_then(|request| negotiation.answer(request)) {
            Ok(step) => step,
            // That option has no error reply.
            Err((_, message)) if number == option::EXPORT_NAME => {
                return Err(io::Error::other(message));
            }
            Err((kind, message)) => {
                negotiation.reply(kind, message.as_bytes());
                Step::Continue
            }
        };
        stream.write_all(&std::mem::take(&mut negotiation.out)).await?;
        stream.flush().await?;
        match (step, &node.tls) {
            (Step::StartTls, Some(tls)) => {
                stream = Box::new(TlsStream::accept(tls.clone(), stream).await?);
                negotiation.authenticated = true;
            }
            (Step::Close, _) => return stream.shutdown().await.map(|()| None),
            (Step::Done(purpose), _) => return Ok(Some((stream, purpose))),
            _ => {}
        }
    }
}

impl Negotiation<'_> {
    fn answer(&mut self, request: Request) -> Result<Step, Refusal> {
        let tls_required =
            || (reply::TLS_REQUIRED, "this node requires TLS with a client certificate".to_owned());
        let step = match request {
            Request::Abort => Step::Close,
            Request::StartTls if self.authenticated => {
                return Err((reply::INVALID, "TLS is in use already".into()));
            }
            Request::StartTls if self.node.tls.is_none() => {
                return Err((reply::POLICY, "this node has no credentials".into()));
            }
            Request::StartTls => Step::StartTls,
            Request::FetchOffer(id) => {
                let offered = self.node.take_offer(id);
                let (export, offer) =
                    offered.ok_or((reply::POLICY, "there is no such offer".into()))?;
                Step::Done(Purpose::Offer(export, offer))
            }
            _ if !self.authenticated && !self.plain_allowed => return Err(tls_required()),
            Request::Tunnel(_) | Request::Claim(..) | Request::Evict(..) if !self.authenticated => {
                return Err(tls_required());
            }
            Request::Unsupported(number) => {
                return Err((
                    reply::UNSUPPORTED,
                    format!("option {number}, or this version of it, is not supported"),
                ));
            }
            Request::List => {
                for export in self.node.disks.open() {
                    self.reply(reply::SERVER, &handshake::named(export.name()));
                }
                Step::Continue
            }
            Request::Info(name) => {
                self.describe(&*self.find(&name)?);
                Step::Continue
            }
            Request::Go(name) => {
                let export = self.find(&name)?;
                let flags = self.describe(&export);
                Step::Done(Purpose::Nbd(export.open_unclaimed(flags)))
            }
            Request::ExportName(name) => {
                let export = self.find(&name)?;
                self.out.extend(export.disk().size().to_be_bytes());
                let flags = export.unclaimed_flags();
                self.out.extend(flags.to_be_bytes());
                self.out.extend(std::iter::repeat_n(0, if self.no_zeroes { 0 } else { 124 }));
                return Ok(Step::Done(Purpose::Nbd(export.open_unclaimed(flags))));
            }
            Request::Claim(ref name, claim) | Request::Evict(ref name, claim) => {
                let evicts = matches!(request, Request::Evict(..));
                let (handle, claimed) = block_on(self.find(name)?.claim(claim, evicts))
                    .map_err(|denied| (denied.reply_kind(), denied.to_string()))?;
                self.reply(reply::CLAIMED, &claimed.encode());
                return Ok(Step::Done(Purpose::Nbd(handle)));
            }
            Request::Tunnel(version @ 1..=nbd_proto::tunnel::VERSION) => {
                let transmitter = self
                    .node
                    .egress
                    .transmitter()
                    .map_err(|error| (reply::POLICY, error.to_string()))?;
                Step::Done(Purpose::Tunnel(version, Box::new(transmitter)))
            }
            Request::Tunnel(version) => {
                let message = format!(
                    "this node speaks tunnel versions up to {}, not {version}",
                    nbd_proto::tunnel::VERSION
                );
                return Err((reply::UNSUPPORTED, message));
            }
        };
        self.reply(reply::ACK, &[]);
        Ok(step)
    }

    fn find(&self, name: &str) -> Result<Arc<Export>, Refusal> {
        let why = match self.node.disks.find(name) {
            Some(Slot::Open(export)) => return Ok(export),
            Some(Slot::Changing) => "the node is opening or closing this disk".into(),
            Some(Slot::Unavailable(why)) => format!("the node {why}"),
            None => {
                let exports = self.node.disks.open();
                let names: Vec<_> = exports.iter().take(16).map(|export| export.name()).collect();
                return Err((
                    reply::UNKNOWN_EXPORT,
                    format!("no such export; this node has {}", names.join(", ")),
                ));
            }
        };
        Err((
            if self.option == option::CLAIM { reply::TRY_AGAIN } else { reply::UNKNOWN_EXPORT },
            why,
        ))
    }

    /// Tells the peer the export's size and flags, and returns the flags.
    fn describe(&mut self, export: &Export) -> u16 {
        let flags = export.unclaimed_flags();
        self.reply(reply::INFO, &handshake::export_info(export.disk().size(), flags));
        self.reply(reply::INFO, &handshake::block_size_info());
        flags
    }

    fn reply(&mut self, kind: u32, body: &[u8]) {
        handshake::put_reply(&mut self.out, self.option, kind, body);
    }
}
