//! One redirector's pins on this node, and the answer to each of its messages.
//!
//! [`Tunnel::handle`] never waits. What needs the disk or the network card, it returns as [`Work`] for its driver.

use std::collections::HashMap;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use nbd_proto::mirroring::Digest;
use nbd_proto::record::{Sealing, Tag};
use nbd_proto::tunnel::{
    CHANGES_VERSION, Connection, Datagram, Dli, FlowId, FromNode, LoanId, Order, Pace, Packet,
    Piece, PinSeq, Refusal, ToNode,
};

use crate::backlog::Room;
use crate::export::{Export, Operation};
use crate::host::{Host, Redirector};
use crate::payload::Payload;
use crate::pin::Pin;
use crate::sealed::{Account, Sealed};

/// What a tunnel needs to know of its node.
pub trait Node<H: Host> {
    /// The exports that are open.
    fn exports(&self) -> Vec<Arc<Export<H>>>;
    /// Whether the node waits for its pins to end, and takes no new ones.
    fn is_stopping(&self) -> bool;
}

/// Dropping it releases all its pins.
pub struct Tunnel<H: Host> {
    redirector: H::Redirector,
    version: u16,
    account: Arc<Account>,
    pins: HashMap<PinSeq, Pin<H>>,
}

/// What a message leaves for the tunnel's driver to do.
pub enum Work<H: Host> {
    /// Run the job if the tunnel still [wants](Tunnel::wants) it, and then [finish](Tunnel::finish_read_ahead) it.
    ReadAhead(ReadAhead<H>),
    /// Run the job, which answers by itself.
    Digest(DigestJob<H>),
    /// Send the packet, after all of its flow's earlier ones.
    Packet(ResolvedPacket<H>),
    /// Send the datagram, or drop it if it has no payload because a pin is missing. Its pins end with the payload.
    Datagram(Datagram, Option<Payload<H>>),
    /// Answer once the flow's earlier packets have left the card.
    Fence(FlowId),
    /// Describe the way to this address.
    Inspect(IpAddr),
    /// Answer a ping with the node's figures.
    Report,
    /// Carry the order out, after all of its flow's earlier ones.
    Loan(FlowId, ResolvedOrder<H>),
}

/// An [`Order`] whose DLIs have been looked up.
pub enum ResolvedOrder<H: Host> {
    Borrow(LoanId, Connection),
    /// It has a payload for each piece, or none if a pin is missing.
    Append(Option<Vec<Payload<H>>>),
    Update {
        ack: u32,
        max_bytes_per_second: u64,
    },
    Rest,
    Forget,
}

/// A shrunk packet whose DLIs have been looked up.
pub struct ResolvedPacket<H: Host> {
    pub flow: FlowId,
    pub mss: u16,
    pub header: Bytes,
    /// A packet that names a missing pin has none, and is dropped.
    pub payload: Option<Payload<H>>,
    pub destination: Destination,
}

#[derive(Clone, Copy)]
pub enum Destination {
    Client(Option<Pace>),
    /// The inflated packet goes back through the tunnel, and the server sends it.
    Redirector,
}

/// The reading of a new pin into the cache. The pin's answer waits for it, so that the server's TCP never sees the
/// disk's latency, and does not mistake it for loss.
pub struct ReadAhead<H: Host> {
    seq: PinSeq,
    pin: Pin<H>,
    _room: Room,
}

/// The hashing of a pin, which the redirector compares with the same pin on another copy.
pub struct DigestJob<H: Host> {
    seq: PinSeq,
    number: u64,
    pin: Pin<H>,
    redirector: H::Redirector,
    _room: Room,
}

/// A message that no redirector may send. It ends the tunnel.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("a pin's number was used twice")]
    NumberInUse,
    #[error("a pin was sealed twice")]
    SealedTwice,
    #[error("the inherited tags do not fit their pin")]
    WrongTagCount,
}

impl<H: Host> Tunnel<H> {
    pub fn new(redirector: H::Redirector, version: u16) -> Self {
        Self { redirector, version, account: Arc::default(), pins: HashMap::new() }
    }

    /// Takes the next message. A key in it must have been unmasked.
    pub fn handle(
        &mut self,
        node: &impl Node<H>,
        message: ToNode,
    ) -> Result<Option<Work<H>>, Violation> {
        match message {
            ToNode::Pin { seq, .. }
            | ToNode::PinCached { seq, .. }
            | ToNode::Spare { seq, .. }
            | ToNode::Share { seq, .. }
                if self.pins.contains_key(&seq) =>
            {
                return Err(Violation::NumberInUse);
            }
            ToNode::Pin { seq, token, offset, len } => {
                match self.pin(node, seq, token, offset, len) {
                    Ok(pin) => return Ok(self.read_ahead(seq, pin).map(Work::ReadAhead)),
                    Err(refusal) => self.refuse(seq, refusal),
                }
            }
            ToNode::PinCached { seq, token, offset, len } => {
                match self.pin(node, seq, token, offset, len) {
                    Ok(pin) if pin.export.disk().seems_cached(pin.range()) => {
                        self.answer(seq, &pin)
                    }
                    Ok(_) => self.refuse(seq, Refusal::NotCached),
                    Err(refusal) => self.refuse(seq, refusal),
                }
            }
            ToNode::Spare { seq, token, offset, len } => {
                match self.pin(node, seq, token, offset, len) {
                    Ok(pin) => self.answer(seq, &pin),
                    Err(refusal) => self.refuse(seq, refusal),
                }
            }
            ToNode::Share { seq, of } => self.share(seq, of),
            ToNode::Check(seq) => self.check(seq),
            ToNode::Release(seq) => self.release(seq),
            ToNode::Seal(seq, sealing) => self.seal(seq, &sealing, None)?,
            ToNode::Inherit(seq, sealing, tags) => self.seal(seq, &sealing, Some(tags))?,
            ToNode::Surrender(seq) => self.surrender(seq),
            ToNode::Heartbeat => self.redirector.send(&FromNode::Heartbeat),
            ToNode::Digest(seq, number) => return Ok(self.digest(seq, number).map(Work::Digest)),
            ToNode::Transmit(packet) => {
                return Ok(Some(self.resolve(packet, Destination::Client(None))));
            }
            ToNode::Paced(packet, pace) => {
                return Ok(Some(self.resolve(packet, Destination::Client(Some(pace)))));
            }
            ToNode::Fetch(packet) => {
                return Ok(Some(self.resolve(packet, Destination::Redirector)));
            }
            ToNode::Datagram(datagram) => return Ok(Some(self.resolve_datagram(datagram))),
            ToNode::Fence(flow) => return Ok(Some(Work::Fence(flow))),
            ToNode::Inspect(address) => return Ok(Some(Work::Inspect(address))),
            ToNode::Loan(flow, order) => {
                return Ok(Some(Work::Loan(flow, self.resolve_order(order))));
            }
            ToNode::Ping => return Ok(Some(Work::Report)),
        }
        Ok(None)
    }

    /// Whether the job's pin is still there. One that was moved to another copy can come back under the same number.
    pub fn wants(&self, job: &ReadAhead<H>) -> bool {
        self.pins.get(&job.seq).is_some_and(|pin| pin.id == job.pin.id)
    }

    /// Answers for a pin whose read-ahead has ended.
    pub fn finish_read_ahead(&mut self, job: ReadAhead<H>, result: io::Result<()>) {
        if !self.wants(&job) {
            return;
        }
        let ReadAhead { seq, pin, .. } = job;
        match result {
            Ok(()) => self.answer(seq, &pin),
            Err(error) => {
                pin.export.note_error(Operation::Read, pin.offset, pin.len.into(), &error);
                self.refuse(seq, Refusal::ReadFailed);
            }
        }
    }

    /// How much plaintext has been sealed for this tunnel, counted as often as it was.
    pub fn sealed_bytes(&self) -> u64 {
        self.account.sealed_bytes()
    }

    fn pin(
        &mut self,
        node: &impl Node<H>,
        seq: PinSeq,
        token: u128,
        offset: u64,
        len: u32,
    ) -> Result<Pin<H>, Refusal> {
        if node.is_stopping() {
            return Err(Refusal::NotClaimed);
        }
        for export in node.exports() {
            let owner = (self.redirector.clone(), seq);
            let id = match export.pin(token, offset..offset + u64::from(len), owner) {
                Err(Refusal::NotClaimed) => continue,
                pinned => pinned?,
            };
            let pin = Pin { export, id, offset, len, sealed: None };
            self.pins.insert(seq, pin.clone());
            return Ok(pin);
        }
        Err(Refusal::NotClaimed)
    }

    /// Answers for a new pin, unless it must be read first.
    fn read_ahead(&mut self, seq: PinSeq, pin: Pin<H>) -> Option<ReadAhead<H>> {
        if pin.export.disk().seems_cached(pin.range()) {
            self.answer(seq, &pin);
            return None;
        }
        let Some(room) = pin.export.backlog().room_for_read_ahead() else {
            self.refuse(seq, Refusal::TooManyPins);
            return None;
        };
        Some(ReadAhead { seq, pin, _room: room })
    }

    /// Says that a new pin is taken.
    fn answer(&self, seq: PinSeq, pin: &Pin<H>) {
        self.redirector.send(&if self.version >= CHANGES_VERSION {
            FromNode::PinnedAfter(seq, pin.export.changes_to(&pin.range()))
        } else {
            FromNode::Pinned(seq)
        });
    }

    /// A node that is stopping still shares. Its redirector cannot take that back, and stops asking within a second.
    fn share(&mut self, seq: PinSeq, of: Dli) {
        let shared = self.pins.get(&of.pin).and_then(|source| {
            let offset = source.offset + u64::from(of.offset);
            let range = offset..offset + u64::from(of.len);
            let id = source.export.share(source.id, range, (self.redirector.clone(), seq))?;
            Some(Pin { export: source.export.clone(), id, offset, len: of.len, sealed: None })
        });
        match shared {
            Some(pin) => drop(self.pins.insert(seq, pin)),
            None => self.redirector.send(&FromNode::Lost(seq)),
        }
    }

    fn check(&mut self, seq: PinSeq) {
        if self.pins.get(&seq).is_some_and(|pin| pin.export.is_untouched(pin.id)) {
            self.redirector.send(&FromNode::Pinned(seq));
        } else {
            self.refuse(seq, Refusal::BeingWritten);
        }
    }

    /// Releases the pin if there is one, and says why there is none now.
    fn refuse(&mut self, seq: PinSeq, refusal: Refusal) {
        self.release(seq);
        self.redirector.send(&FromNode::Refused(seq, refusal));
    }

    fn release(&mut self, seq: PinSeq) {
        if let Some(pin) = self.pins.remove(&seq) {
            pin.release();
        }
    }

    /// `tags` are those of a node that has sealed some of the records before.
    fn seal(
        &mut self,
        seq: PinSeq,
        sealing: &Sealing,
        tags: Option<Vec<Option<Tag>>>,
    ) -> Result<(), Violation> {
        let Some(pin) = self.pins.get_mut(&seq) else { return Ok(()) };
        if pin.sealed.is_some() {
            return Err(Violation::SealedTwice);
        }
        let account = self.account.clone();
        let sealed = match tags {
            None => Sealed::new(sealing, pin.len, account),
            Some(tags) => {
                Sealed::inherit(sealing, pin.len, account, tags).ok_or(Violation::WrongTagCount)?
            }
        };
        pin.sealed = Some(sealed.into());
        Ok(())
    }

    fn surrender(&self, seq: PinSeq) {
        let sealed = self.pins.get(&seq).and_then(|pin| pin.sealed.as_ref());
        self.redirector.send(&match sealed.and_then(|sealed| sealed.surrender()) {
            Some(tags) => FromNode::Surrendered(seq, tags),
            None => FromNode::Lost(seq),
        });
    }

    /// Answers at once if the pin is missing, or its disk has too much to do.
    fn digest(&self, seq: PinSeq, number: u64) -> Option<DigestJob<H>> {
        if let Some(pin) = self.pins.get(&seq)
            && let Some(room) = pin.export.backlog().room_for_read_ahead()
        {
            let redirector = self.redirector.clone();
            return Some(DigestJob { seq, number, pin: pin.clone(), redirector, _room: room });
        }
        self.redirector.send(&FromNode::Digest(seq, number, Digest::UNREADABLE));
        None
    }

    fn resolve(&self, packet: Packet, destination: Destination) -> Work<H> {
        let Packet { flow, mss, header, pieces } = packet;
        let payload = Payload::resolve(pieces, |seq| self.pins.get(&seq).cloned());
        Work::Packet(ResolvedPacket { flow, mss, header, payload, destination })
    }

    fn resolve_order(&self, order: Order) -> ResolvedOrder<H> {
        let resolve = |piece| Payload::resolve(vec![piece], |seq| self.pins.get(&seq).cloned());
        match order {
            Order::Borrow(loan, connection) => ResolvedOrder::Borrow(loan, connection),
            Order::Append(pieces) => {
                ResolvedOrder::Append(pieces.into_iter().map(resolve).collect())
            }
            Order::Update { ack, max_bytes_per_second } => {
                ResolvedOrder::Update { ack, max_bytes_per_second }
            }
            Order::Rest => ResolvedOrder::Rest,
            Order::Forget => ResolvedOrder::Forget,
        }
    }

    /// Nothing resends a datagram, so its pins leave the tunnel with it.
    fn resolve_datagram(&mut self, datagram: Datagram) -> Work<H> {
        let mut payload =
            Payload::resolve(datagram.pieces.clone(), |seq| self.pins.get(&seq).cloned());
        let pins = datagram.pieces.iter().filter_map(|piece| match piece {
            Piece::Dli(dli) => self.pins.remove(&dli.pin),
            Piece::Literal(_) => None,
        });
        match &mut payload {
            Some(payload) => payload.adopt(pins.collect()),
            None => {
                for pin in pins {
                    pin.release();
                }
            }
        }
        Work::Datagram(datagram, payload)
    }
}

impl<H: Host> Drop for Tunnel<H> {
    fn drop(&mut self) {
        for pin in self.pins.values() {
            pin.release();
        }
    }
}

impl<H: Host> ReadAhead<H> {
    pub fn disk(&self) -> &H::Disk {
        self.pin.export.disk().unchecked()
    }

    pub async fn run(&self) -> io::Result<()> {
        self.pin.export.disk().prefetch(self.pin.range()).await
    }
}

impl<H: Host> DigestJob<H> {
    pub fn disk(&self) -> &H::Disk {
        self.pin.export.disk().unchecked()
    }

    pub async fn run(self) {
        let digest = self.pin.digest().await.unwrap_or(Digest::UNREADABLE);
        self.redirector.send(&FromNode::Digest(self.seq, self.number, digest));
    }
}
