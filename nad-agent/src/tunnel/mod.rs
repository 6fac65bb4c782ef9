//! One redirector's tunnel: takes pins, and inflates and transmits packets.
//!
//! A packet whose bytes are in memory is sent at once. One that needs the disk starts a lane for its
//! flow, in which that flow's later packets and fences wait their turn while other flows go on.

mod datagram;
mod dropped;

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use nbd_proto::record::Sealing;
use nbd_proto::tunnel::{
    FAILURES_VERSION, FlowId, FromNode, NodeFailures, NodeStats, Packet, Piece, PinSeq, Refusal,
    SEAL_VERSION, ToNode,
};
use spiral_channel::{KeyRatchet, Outbox, read_available};
use spiral_datalink::{Header, Transmitter};
use tokio::io::AsyncRead;
use tokio::task::spawn_local;

use self::dropped::Dropped;
use crate::backlog::{Backlog, Room};
use crate::inflate::{Failure, Held, Payload};
use crate::listener::Node;
use crate::negotiate::Duplex;
use crate::sealed::{Account, Sealed};

/// A redirector that has missed this many seconds of pings is dead, and its pins are freed.
const SILENCE: Duration = Duration::from_secs(10);
/// Packets that have waited longer for an overloaded node are dropped, which tells TCP to slow down.
/// Single segments are spared: most are resends, whose loss would look like a blocked path.
const MAX_QUEUE_DELAY: Duration = Duration::from_millis(400);
/// What a packet that waits is counted as, beside its literals.
const JOB_BYTES: usize = 4096;

pub async fn serve(
    mut stream: Box<dyn Duplex>,
    version: u16,
    node: Arc<Node>,
    transmitter: Transmitter,
) -> io::Result<()> {
    let mut ratchet = None;
    if version >= SEAL_VERSION {
        ratchet = Some(tokio::time::timeout(SILENCE, KeyRatchet::agree(&mut stream)).await??);
    }
    let (reader, writer) = tokio::io::split(stream);
    let outbox = Arc::new(Outbox::default());
    let buffer = vec![0; usize::from(u16::MAX)];
    let tunnel = Tunnel {
        node,
        version,
        outbox: outbox.clone(),
        transmitter,
        ratchet,
        account: Default::default(),
        pins: Default::default(),
        lanes: Default::default(),
        literals: Backlog::default(),
        buffer,
    };
    tokio::select! {
        result = read(reader, Rc::new(RefCell::new(tunnel))) => result,
        result = outbox.drain_into(writer) => result,
    }
}

type Shared = Rc<RefCell<Tunnel>>;

struct Tunnel {
    node: Arc<Node>,
    version: u16,
    outbox: Arc<Outbox>,
    transmitter: Transmitter,
    ratchet: Option<KeyRatchet>,
    account: Arc<Account>,
    pins: HashMap<PinSeq, Held>,
    /// `None` is a fence.
    lanes: HashMap<FlowId, VecDeque<Option<Job>>>,
    /// For packets that need no disk themselves, and wait in a lane behind one that does.
    literals: Backlog,
    buffer: Vec<u8>,
}

/// A packet, of which the first `done` bytes are sent.
struct Job {
    flow: FlowId,
    header: Header,
    mss: u16,
    payload: Payload,
    done: usize,
    fetch: bool,
    /// Its share of the backlog, which it keeps while it waits.
    room: Option<Room>,
}

async fn read(mut reader: impl AsyncRead + Unpin, shared: Shared) -> io::Result<()> {
    let mut input = BytesMut::new();
    loop {
        read_available(&mut reader, &mut input, SILENCE).await?;
        let deadline = Instant::now() + MAX_QUEUE_DELAY;
        while let Some(message) = ToNode::decode(&mut input)? {
            shared.borrow_mut().handle(&shared, message, deadline)?;
        }
        // Under load the input never runs dry, and answers must still go out.
        tokio::task::yield_now().await;
    }
}

impl Tunnel {
    fn handle(&mut self, shared: &Shared, message: ToNode, deadline: Instant) -> io::Result<()> {
        match message {
            ToNode::Pin { seq, .. } if self.pins.contains_key(&seq) => {
                return Err(io::Error::other("a pin's number was used twice"));
            }
            ToNode::Pin { seq, token, offset, len } => {
                if let Err(refusal) = self.pin(shared, seq, token, offset, len) {
                    self.say(&FromNode::Refused(seq, refusal));
                }
            }
            ToNode::Check(seq)
                if self.pins.get(&seq).is_some_and(|pin| pin.export.is_untouched(pin.id)) =>
            {
                self.say(&FromNode::Pinned(seq))
            }
            ToNode::Check(seq) => {
                self.release(seq);
                self.say(&FromNode::Refused(seq, Refusal::BeingWritten));
            }
            ToNode::Seal(seq, sealing) => self.seal(seq, sealing)?,
            ToNode::Release(seq) => self.release(seq),
            ToNode::Transmit(packet)
                if packet.payload_len() > packet.mss.into() && Instant::now() > deadline =>
            {
                let header = Header::parse(&packet.header).map_err(io::Error::other)?;
                self.note_drop(header.tuple().client, Dropped::Overloaded)
            }
            ToNode::Transmit(packet) => self.accept(shared, packet, false)?,
            ToNode::Fetch(packet) => self.accept(shared, packet, true)?,
            ToNode::Datagram(datagram) => self.accept_datagram(shared, datagram, deadline),
            ToNode::Fence(flow) => match self.lanes.get_mut(&flow) {
                Some(lane) if matches!(lane.back(), Some(None)) => {
                    return Err(io::Error::other("a flow has two fences"));
                }
                Some(lane) => lane.push_back(None),
                None => self.say(&FromNode::Fenced(flow)),
            },
            ToNode::Inspect(address) => {
                let way = self.transmitter.way_to(address);
                self.say(&FromNode::Inspected(way));
            }
            ToNode::Ping => {
                if let bytes @ 1.. = self.account.sealed_bytes() {
                    self.say(&FromNode::SealedBytes(bytes));
                }
                let failures = self.failures();
                let stats = self.stats(&failures);
                if self.version >= FAILURES_VERSION && failures != NodeFailures::default() {
                    self.say(&FromNode::Failures(failures));
                }
                self.say(&FromNode::Pong(stats));
            }
        }
        Ok(())
    }

    /// The answer waits for the read-ahead. The server's TCP then never sees the disk's latency, and
    /// does not mistake it for loss.
    fn pin(
        &mut self,
        shared: &Shared,
        seq: PinSeq,
        token: u128,
        offset: u64,
        len: u32,
    ) -> Result<(), Refusal> {
        if self.node.is_stopping.load(Relaxed) {
            return Err(Refusal::NotClaimed);
        }
        let range = offset..offset + u64::from(len);
        let exports = self.node.disks.open();
        let mut tries = exports
            .iter()
            .map(|export| (export, export.pin(token, range.clone(), (self.outbox.clone(), seq))));
        let (export, id) =
            tries.find(|(_, id)| *id != Err(Refusal::NotClaimed)).ok_or(Refusal::NotClaimed)?;
        let export = export.clone();
        self.pins.insert(seq, Held { export: export.clone(), id: id?, offset, len, sealed: None });
        if export.disk.seems_cached(offset, len.into()) {
            self.say(&FromNode::Pinned(seq));
            return Ok(());
        }
        let Some(room) = export.backlog.room_for_read_ahead() else {
            self.release(seq);
            return Err(Refusal::TooManyPins);
        };
        let shared = shared.clone();
        spawn_local(async move {
            let turn = export.disk.cold_reads.turn().await;
            let is_wanted = shared.borrow().pins.contains_key(&seq);
            let reader = export.clone();
            let read = move || reader.disk.prefetch(offset, len.into());
            let result = if is_wanted { turn.run(read).await } else { Ok(()) };
            drop(room);
            let mut tunnel = shared.borrow_mut();
            match result {
                Ok(()) => tunnel.say(&FromNode::Pinned(seq)),
                Err(error) => {
                    export.note_error("read", offset, len.into(), &error);
                    tunnel.release(seq);
                    tunnel.say(&FromNode::Refused(seq, Refusal::ReadFailed));
                }
            }
        });
        Ok(())
    }

    fn seal(&mut self, seq: PinSeq, mut sealing: Sealing) -> io::Result<()> {
        let ratchet = self
            .ratchet
            .as_mut()
            .ok_or_else(|| io::Error::other("this tunnel's version has no keys"))?;
        ratchet.mask(&mut sealing.key);
        let Some(pin) = self.pins.get_mut(&seq) else { return Ok(()) };
        match pin.sealed.replace(Sealed::new(&sealing, pin.len, self.account.clone()).into()) {
            Some(_) => Err(io::Error::other("a pin was sealed twice")),
            None => Ok(()),
        }
    }

    fn release(&mut self, seq: PinSeq) {
        self.pins.remove(&seq).iter().for_each(Held::release);
    }

    fn accept(&mut self, shared: &Shared, packet: Packet, fetch: bool) -> io::Result<()> {
        let header = Header::parse(&packet.header).map_err(io::Error::other)?;
        let literals = packet.pieces.iter().filter(|piece| matches!(piece, Piece::Literal(_)));
        let cost_bytes = JOB_BYTES + literals.map(Piece::inflated_len).sum::<usize>();
        let Some(payload) = Payload::resolve(packet.pieces, |seq| self.pins.get(&seq).cloned())
        else {
            self.note_drop(header.tuple().client, Dropped::NoPin);
            return Ok(());
        };
        let mut job =
            Job { flow: packet.flow, header, mss: packet.mss, payload, done: 0, fetch, room: None };
        let has_lane = self.lanes.contains_key(&job.flow);
        if !has_lane && self.send_from_memory(&mut job) {
            return Ok(());
        }
        let export = job.payload.export();
        let backlog = export.as_ref().map_or(&self.literals, |export| &export.backlog);
        job.room = backlog.room_for_packet(cost_bytes);
        if job.room.is_none() {
            self.note_drop(job.header.tuple().client, Dropped::DiskBacklog);
            return Ok(());
        }
        if !has_lane {
            spawn_local(run_lane(shared.clone(), job.flow));
        }
        self.lanes.entry(job.flow).or_default().push_back(Some(job));
        Ok(())
    }

    /// Sends a burst at a time, so that the bytes stay in the processor's cache. False if the rest needs the disk.
    fn send_from_memory(&mut self, job: &mut Job) -> bool {
        let mut buffer = std::mem::take(&mut self.buffer);
        let size = job.payload.size();
        let burst_len = Transmitter::burst_len(&job.header, job.mss.into());
        let result = loop {
            let burst = &mut buffer[..burst_len.min(size - job.done)];
            if let Err(failure) = job.payload.fill(job.done, burst, false) {
                break Err(failure);
            }
            self.send(job, burst);
            if job.done == size {
                break Ok(());
            }
        };
        self.buffer = buffer;
        match result {
            Ok(()) => {}
            Err(Failure::Cold) => return false,
            Err(failure) => self.note_drop(job.header.tuple().client, Dropped::Unfilled(failure)),
        }
        true
    }

    /// Sends the job's next bytes, to the client or back to the redirector.
    fn send(&mut self, job: &mut Job, bytes: &[u8]) {
        let header = job.header.part(job.done, job.done + bytes.len() == job.payload.size());
        job.done += bytes.len();
        if !job.fetch {
            match self.transmitter.send(&header, job.mss, bytes) {
                Ok(()) => drop(self.node.sent_bytes.fetch_add(bytes.len() as u64, Relaxed)),
                Err(error) => self.note_drop(header.tuple().client, Dropped::Unsent(error)),
            }
        } else if self.outbox.is_congested() {
            self.note_drop(header.tuple().client, Dropped::TunnelCongested);
        } else {
            let header = Bytes::copy_from_slice(header.as_bytes());
            let pieces = vec![Piece::Literal(Bytes::copy_from_slice(bytes))];
            self.say(&FromNode::Fetched(Packet { flow: job.flow, mss: job.mss, header, pieces }));
        }
    }

    /// Works through a lane until a job needs the disk, or the lane is empty and closed.
    fn next_cold_job(&mut self, flow: FlowId) -> Option<Job> {
        while let Some(entry) = self.lanes.get_mut(&flow)?.pop_front() {
            let Some(mut job) = entry else {
                self.say(&FromNode::Fenced(flow));
                continue;
            };
            if !self.send_from_memory(&mut job) {
                return Some(job);
            }
        }
        self.lanes.remove(&flow);
        None
    }

    fn failures(&self) -> NodeFailures {
        NodeFailures {
            drops: self.node.drops.counts(),
            io_errors: self.node.disks.io_errors.counts(),
        }
    }

    fn stats(&self, failures: &NodeFailures) -> NodeStats {
        let usage = self.node.disks.open().into_iter().map(|export| export.usage());
        let (pins, saved_bytes) =
            usage.fold((0, 0), |sum, usage| (sum.0 + usage.0, sum.1 + usage.1));
        let sent_bytes = self.node.sent_bytes.load(Relaxed);
        let dropped_packets = failures.drops.values().sum();
        NodeStats { pins, saved_bytes, sent_bytes, dropped_packets }
    }

    fn say(&self, message: &FromNode) {
        self.outbox.push(|out| message.encode(out));
    }

    fn note_drop(&self, client: SocketAddr, why: Dropped) {
        let drops = &self.node.drops;
        match &why {
            Dropped::Unsent(error) => {
                drops.note(why.reason(), format_args!("cannot send a packet to {client}: {error}"))
            }
            _ => drops.note(why.reason(), format_args!("dropped a packet for {client}")),
        }
    }
}

async fn run_lane(shared: Shared, flow: FlowId) {
    let next = || shared.borrow_mut().next_cold_job(flow);
    while let Some(job) = next() {
        let Some(export) = job.payload.export() else { continue };
        let client = job.header.tuple().client;
        let read = export.disk.cold_reads.run(move || {
            let mut rest = vec![0; job.payload.size() - job.done];
            job.payload.fill(job.done, &mut rest, true).map(|()| (job, rest))
        });
        match read.await {
            Ok((mut job, rest)) => shared.borrow_mut().send(&mut job, &rest),
            Err(failure) => shared.borrow().note_drop(client, Dropped::Unfilled(failure)),
        }
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.pins.values().for_each(Held::release);
    }
}
