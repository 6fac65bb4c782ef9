//! Copies from node to node: the ranges that attach has offered here, and the fetching of another node's.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use nbd_proto::mirroring::{Source, Ticket};
use spiral_sys::lock;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::export::Export;
use crate::negotiate::Duplex;
use nad_core::index;

/// Attach has one offer under way for each copy. Older ones were never fetched.
const MAX_OFFERS: usize = 8;
const LIFETIME: Duration = Duration::from_secs(10);
/// Writes to the range wait meanwhile, so a path that is blocked must show soon.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// The same for a peer that falls silent. This also covers the other node's read from its disk.
const SILENCE: Duration = Duration::from_secs(3);

/// One export's.
#[derive(Default)]
pub struct Offers(Mutex<VecDeque<Offer>>);

pub struct Offer {
    ticket: Ticket,
    range: Range<u64>,
    made: Instant,
}

impl Offers {
    pub fn add(&self, ticket: Ticket, range: Range<u64>) {
        let mut offers = lock(&self.0);
        offers.push_front(Offer { ticket, range, made: Instant::now() });
        offers.truncate(MAX_OFFERS);
    }

    /// Each offer is given out once.
    pub fn take(&self, id: u128) -> Option<Offer> {
        let mut offers = lock(&self.0);
        let index = offers.iter().position(|offer| offer.ticket.id == id)?;
        offers.remove(index).filter(|offer| offer.made.elapsed() < LIFETIME)
    }
}

impl Offer {
    /// It blocks the connection's own thread while it reads.
    pub async fn send(self, export: &Export, mut stream: Box<dyn Duplex>) -> io::Result<()> {
        let Range { start, end } = self.range;
        let mut bytes = Vec::with_capacity(index(end - start) + Ticket::OVERHEAD_BYTES);
        bytes.resize(index(end - start), 0);
        let read = crate::blocking::block_on(export.disk.read(&mut bytes, start));
        read.inspect_err(|error| export.note_error("read", start, end - start, error))?;
        self.ticket.seal(start, &mut bytes);
        timeout(LIFETIME, stream.write_all(&bytes)).await?
    }
}

/// Returns the `len` bytes that another node has offered from `offset` on.
pub async fn fetch(source: Source, offset: u64, len: u32) -> io::Result<Vec<u8>> {
    let Source { ticket, host, port } = source;
    let connected = timeout(CONNECT_TIMEOUT, spiral_channel::fetch_offer(&host, port, ticket.id));
    let mut stream = connected.await?.map_err(io::Error::other)?;
    let mut bytes = vec![0; len as usize + Ticket::OVERHEAD_BYTES];
    let mut filled = 0;
    while filled < bytes.len() {
        match timeout(SILENCE, stream.read(&mut bytes[filled..])).await?? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            more => filled += more,
        }
    }
    ticket.open(offset, &mut bytes)?;
    bytes.truncate(len as usize);
    Ok(bytes)
}
