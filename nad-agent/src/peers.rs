//! The channels on which nodes fetch each other's offers, and both of their ends.
//!
//! A channel is opened with one ticket's id, and then lasts: each further id is answered with its offer. An id that the node
//! does not know closes it, so only a node that attach has sent there can keep one.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use nad_core::Offer;
use nbd_proto::mirroring::Source;
use spiral_sys::lock;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::runtime::Builder;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::blocking::block_on;
use crate::duplex::Duplex;
use crate::host::Export;
use crate::node::Node;

/// How long another node may take to accept a channel. Writes to the range wait meanwhile, so a blocked path must show soon.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long another node may take to receive an offer.
const SEND_TIMEOUT: Duration = Duration::from_secs(10);
/// A channel is closed after this long without a fetch. The other end stops using it in half the time.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
/// So many fetches from one node are under way at once.
const CHANNELS_PER_PEER: usize = 4;
/// So many channels to this node may last. A further one is closed after its first offer, as an older node's always is.
static LASTING: Semaphore = Semaphore::const_new(256);

/// The channels to one other node.
#[derive(Default)]
struct Peer {
    state: Mutex<Channels>,
    fetch_ended: Condvar,
}

#[derive(Default)]
struct Channels {
    /// Each has the time of its last use.
    idle: Vec<(TcpStream, Instant)>,
    busy: usize,
    failures: u64,
}

/// Sends another node the offer that it has asked for, and each that it asks for next.
pub async fn serve(
    node: &Node,
    mut stream: Box<dyn Duplex>,
    first: (Arc<Export>, Offer),
) -> io::Result<()> {
    let lasting = LASTING.try_acquire();
    let mut next = Some(first);
    while let Some((export, offer)) = next {
        let sealed = block_on(export.read_offer(offer))?;
        drop(export);
        timeout(SEND_TIMEOUT, stream.write_all(&sealed)).await??;
        if lasting.is_err() {
            break;
        }
        let Ok(Ok(id)) = timeout(IDLE_TIMEOUT, stream.read_u128()).await else { break };
        next = node.take_offer(id);
    }
    Ok(())
}

/// Fetches an offer of `len` bytes, from a node that may be silent for as long as the `patience` lasts. This blocks.
pub fn fetch(source: &Source, len: usize, patience: Duration) -> io::Result<Vec<u8>> {
    let peer = Peer::at(source);
    let idle = peer.begin_fetch()?;
    let again = idle.map(|mut stream| {
        stream.write_all(&source.ticket.id.to_be_bytes())?;
        receive(stream, len, patience)
    });
    let fetched = match again {
        Some(Err(error)) if error.kind() == ErrorKind::WouldBlock => Err(error),
        // The other end may have closed the channel.
        None | Some(Err(_)) => open(source).and_then(|stream| receive(stream, len, patience)),
        Some(fetched) => fetched,
    };
    peer.end_fetch(fetched)
}

impl Peer {
    fn at(source: &Source) -> Arc<Self> {
        static PEERS: Mutex<BTreeMap<(String, u16), Arc<Peer>>> = Mutex::new(BTreeMap::new());
        let mut peers = lock(&PEERS);
        peers.retain(|_, peer| Arc::strong_count(peer) > 1 || lock(&peer.state).has_idle());
        peers.entry((source.host.clone(), source.port)).or_default().clone()
    }

    /// Waits for a turn, and returns an idle channel if there is one. Those who wait fail with any fetch ahead of them, or
    /// their timeouts would add up.
    fn begin_fetch(&self) -> io::Result<Option<TcpStream>> {
        let state = lock(&self.state);
        let failures = state.failures;
        let must_wait =
            |state: &mut Channels| state.busy == CHANNELS_PER_PEER && state.failures == failures;
        let mut state =
            self.fetch_ended.wait_while(state, must_wait).unwrap_or_else(PoisonError::into_inner);
        if state.failures != failures {
            return Err(io::Error::other("another fetch from there has just failed"));
        }
        state.busy += 1;
        Ok(if state.has_idle() { state.idle.pop().map(|(stream, _)| stream) } else { None })
    }

    fn end_fetch(&self, fetched: io::Result<(Vec<u8>, TcpStream)>) -> io::Result<Vec<u8>> {
        let mut state = lock(&self.state);
        state.busy -= 1;
        match fetched {
            Ok((bytes, stream)) => {
                state.idle.push((stream, Instant::now()));
                self.fetch_ended.notify_one();
                Ok(bytes)
            }
            Err(error) => {
                state.failures += 1;
                state.idle.clear();
                self.fetch_ended.notify_all();
                Err(error)
            }
        }
    }
}

impl Channels {
    /// Closes the channels that have been idle for too long, and returns whether any is left.
    fn has_idle(&mut self) -> bool {
        self.idle.retain(|(_, used)| used.elapsed() < IDLE_TIMEOUT / 2);
        !self.idle.is_empty()
    }
}

/// Opens a channel, on which the source's offer then follows. That has a runtime of its own, since the one of the connection
/// which has asked for it may end meanwhile.
fn open(Source { ticket, host, port }: &Source) -> io::Result<TcpStream> {
    let stream = Builder::new_current_thread().enable_all().build()?.block_on(async {
        let connected =
            timeout(CONNECT_TIMEOUT, spiral_channel::fetch_offer(host, *port, ticket.id));
        connected.await?.map_err(io::Error::other)?.into_std()
    })?;
    stream.set_nonblocking(false).map(|()| stream)
}

fn receive(stream: TcpStream, len: usize, patience: Duration) -> io::Result<(Vec<u8>, TcpStream)> {
    stream.set_read_timeout(Some(patience))?;
    let mut bytes = Vec::with_capacity(len);
    if (&stream).take(len as u64).read_to_end(&mut bytes)? < len {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    Ok((bytes, stream))
}
