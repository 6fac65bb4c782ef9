//! One redirector's tunnel: takes pins, and gives packets to the `senders`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use nbd_proto::mirroring::Digest;
use nbd_proto::record::{Sealing, Tag};
use nbd_proto::tunnel::{
    Datagram, Dli, FAILURES_VERSION, FlowId, FromNode, MIRROR_VERSION, NodeFailures, NodeStats,
    Packet, Piece, PinSeq, Refusal, SEAL_VERSION, TUNING_VERSION, ToNode,
};
use spiral_channel::{KeyRatchet, Outbox, read_available};
use spiral_datalink::{Header, Transmitter};
use tokio::io::AsyncRead;
use tokio::sync::Semaphore;
use tokio::task::spawn_local;

use crate::blocking::block_on;
use crate::inflate::{Held, Payload};
use crate::listener::Node;
use crate::negotiate::Duplex;
use crate::senders::{Batch, Caller, DatagramJob, Dropped, Job, PacketJob, Progress};
use nad_core::backlog::Backlog;
use nad_core::sealed::{Account, Sealed};

/// A redirector that has missed this many seconds of pings is dead, and its pins are freed.
const SILENCE: Duration = Duration::from_secs(10);
/// What a packet that waits is counted as, beside its literals.
const JOB_BYTES: usize = 1024;
/// A flow has one fence at a time, and a redirector no more flows than this.
const MAX_FENCES: usize = 1 << 18;
/// Of all that arrives together, the tunnel's own thread sends up to this much.
const OWN_BYTES: usize = 256 << 10;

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
    let mut is_stopping = node.is_stopping.subscribe();
    let announce_stop = async {
        if version >= MIRROR_VERSION
            && is_stopping.wait_for(|is_stopping| *is_stopping).await.is_ok()
        {
            outbox.push(|out| FromNode::Stopping.encode(out));
        }
        std::future::pending().await
    };
    let tunnel = Tunnel {
        batch: Batch::new(node.senders()?, outbox.clone()),
        transmitter,
        own_bytes_left: 0,
        node,
        version,
        outbox: outbox.clone(),
        ratchet,
        account: Default::default(),
        pins: Default::default(),
        literals: Backlog::default(),
        fences: Arc::new(Semaphore::new(MAX_FENCES)),
    };
    tokio::select! {
        result = read(reader, Rc::new(RefCell::new(tunnel))) => result,
        result = outbox.drain_into(writer) => result,
        never = announce_stop => never,
    }
}

type Shared = Rc<RefCell<Tunnel>>;

struct Tunnel {
    node: Arc<Node>,
    version: u16,
    outbox: Arc<Outbox>,
    batch: Batch,
    /// This one sends nothing, and only answers questions about the way out.
    transmitter: Transmitter,
    own_bytes_left: usize,
    ratchet: Option<KeyRatchet>,
    account: Arc<Account>,
    pins: HashMap<PinSeq, Held>,
    /// For packets that need no disk themselves.
    literals: Backlog,
    fences: Arc<Semaphore>,
}

async fn read(mut reader: impl AsyncRead + Unpin, shared: Shared) -> io::Result<()> {
    let mut input = BytesMut::new();
    loop {
        read_available(&mut reader, &mut input, SILENCE).await?;
        let arrived = Instant::now();
        shared.borrow_mut().own_bytes_left = OWN_BYTES;
        while let Some(message) = ToNode::decode(&mut input)? {
            shared.borrow_mut().handle(&shared, message, arrived)?;
        }
        shared.borrow_mut().batch.hand_over();
        // Under load the input never runs dry, and answers must still go out.
        tokio::task::yield_now().await;
    }
}

impl Tunnel {
    fn handle(&mut self, shared: &Shared, message: ToNode, arrived: Instant) -> io::Result<()> {
        match message {
            ToNode::Pin { seq, .. } | ToNode::Spare { seq, .. } | ToNode::Share { seq, .. }
                if self.pins.contains_key(&seq) =>
            {
                return Err(io::Error::other("a pin's number was used twice"));
            }
            ToNode::Pin { seq, token, offset, len } => {
                let pinned = self.pin(seq, token, offset, len);
                if let Err(refusal) = pinned.and_then(|pin| self.read_ahead(shared, seq, pin)) {
                    self.say(&FromNode::Refused(seq, refusal));
                }
            }
            ToNode::Spare { seq, token, offset, len } => match self.pin(seq, token, offset, len) {
                Ok(_) => self.say(&FromNode::Pinned(seq)),
                Err(refusal) => self.say(&FromNode::Refused(seq, refusal)),
            },
            ToNode::Digest(seq, number) => self.digest(seq, number),
            ToNode::Surrender(seq) => {
                let sealed = self.pins.get(&seq).and_then(|pin| pin.sealed.as_ref());
                let tags = sealed.and_then(|sealed| sealed.surrender());
                self.say(
                    &tags.map_or(FromNode::Lost(seq), |tags| FromNode::Surrendered(seq, tags)),
                );
            }
            ToNode::Inherit(seq, sealing, tags) => self.seal(seq, sealing, Some(tags))?,
            ToNode::Heartbeat => self.say(&FromNode::Heartbeat),
            ToNode::Share { seq, of } => match self.share(seq, of) {
                Some(shared) => drop(self.pins.insert(seq, shared)),
                None => self.say(&FromNode::Lost(seq)),
            },
            ToNode::Check(seq)
                if self.pins.get(&seq).is_some_and(|pin| pin.export.is_untouched(pin.id)) =>
            {
                self.say(&FromNode::Pinned(seq))
            }
            ToNode::Check(seq) => {
                self.release(seq);
                self.say(&FromNode::Refused(seq, Refusal::BeingWritten));
            }
            ToNode::Seal(seq, sealing) => self.seal(seq, sealing, None)?,
            ToNode::Release(seq) => self.release(seq),
            ToNode::Transmit(packet) => self.accept(packet, arrived, |job| job)?,
            ToNode::Paced(packet, pace) => self.accept(packet, arrived, |job| job.paced(pace))?,
            ToNode::Fetch(packet) => self.accept(packet, arrived, PacketJob::fetched)?,
            ToNode::Datagram(datagram) => self.accept_datagram(&datagram, arrived),
            ToNode::Fence(flow) => self.fence(flow)?,
            ToNode::Inspect(address) => {
                let way = self.transmitter.way_to(address);
                self.say(&FromNode::Inspected(way));
            }
            ToNode::Ping => {
                self.node
                    .disks
                    .open()
                    .iter()
                    .for_each(|export| export.disk().unchecked().mappings.sweep(false));
                if let bytes @ 1.. = self.account.sealed_bytes() {
                    self.say(&FromNode::SealedBytes(bytes));
                }
                let failures = self.failures();
                let stats = self.stats(&failures);
                if self.version >= FAILURES_VERSION && failures != NodeFailures::default() {
                    self.say(&FromNode::Failures(failures));
                }
                if self.version >= TUNING_VERSION {
                    self.say(&FromNode::Tuning(self.node.tuning(&self.transmitter)));
                }
                self.say(&FromNode::Pong(stats));
            }
        }
        Ok(())
    }

    fn pin(&mut self, seq: PinSeq, token: u128, offset: u64, len: u32) -> Result<Held, Refusal> {
        if *self.node.is_stopping.borrow() {
            return Err(Refusal::NotClaimed);
        }
        let range = offset..offset + u64::from(len);
        let exports = self.node.disks.open();
        let mut tries = exports.iter().map(|export| {
            (
                export,
                export.pin(
                    token,
                    range.clone(),
                    (crate::host::ToRedirector(self.outbox.clone()), seq),
                ),
            )
        });
        let (export, id) =
            tries.find(|(_, id)| *id != Err(Refusal::NotClaimed)).ok_or(Refusal::NotClaimed)?;
        let pin = Held { export: export.clone(), id: id?, offset, len, sealed: None };
        self.pins.insert(seq, pin.clone());
        Ok(pin)
    }

    /// A pin's answer waits for this. The server's TCP then never sees the disk's latency, and does not mistake it for loss.
    fn read_ahead(&mut self, shared: &Shared, seq: PinSeq, pin: Held) -> Result<(), Refusal> {
        let Held { export, id, offset, len, .. } = pin;
        if export.disk().seems_cached(offset..offset + u64::from(len)) {
            self.say(&FromNode::Pinned(seq));
            return Ok(());
        }
        let Some(room) = export.backlog().room_for_read_ahead() else {
            self.release(seq);
            return Err(Refusal::TooManyPins);
        };
        let shared = shared.clone();
        spawn_local(async move {
            let turn = export.disk().unchecked().cold_reads.turn().await;
            // A pin that was moved to another copy can come back under the same number.
            let is_wanted = || shared.borrow().pins.get(&seq).is_some_and(|pin| pin.id == id);
            let reader = export.clone();
            let read = move || block_on(reader.disk().prefetch(offset..offset + u64::from(len)));
            let result = if is_wanted() { turn.run(read).await } else { Ok(()) };
            drop(room);
            if !is_wanted() {
                return;
            }
            let mut tunnel = shared.borrow_mut();
            match result {
                Ok(()) => tunnel.say(&FromNode::Pinned(seq)),
                Err(error) => {
                    export.note_error(nad_core::Operation::Read, offset, len.into(), &error);
                    tunnel.release(seq);
                    tunnel.say(&FromNode::Refused(seq, Refusal::ReadFailed));
                }
            }
        });
        Ok(())
    }

    /// A node that is stopping still shares. Its redirector cannot take that back, and stops asking within a second.
    fn share(&self, seq: PinSeq, of: Dli) -> Option<Held> {
        let source = self.pins.get(&of.pin)?;
        let offset = source.offset + u64::from(of.offset);
        let range = offset..offset + u64::from(of.len);
        let id = source.export.share(
            source.id,
            range,
            (crate::host::ToRedirector(self.outbox.clone()), seq),
        )?;
        Some(Held { export: source.export.clone(), id, offset, len: of.len, sealed: None })
    }

    fn digest(&self, seq: PinSeq, number: u64) {
        let pin = self.pins.get(&seq).cloned();
        let room = pin.as_ref().and_then(|pin| pin.export.backlog().room_for_read_ahead());
        let outbox = self.outbox.clone();
        spawn_local(async move {
            let mut digest = Digest::UNREADABLE;
            if let (Some(pin), Some(_room)) = (pin, room) {
                let threads = pin.export.disk().unchecked().cold_reads.clone();
                digest = threads.run(move || pin.digest()).await.unwrap_or(digest);
            }
            outbox.push(|out| FromNode::Digest(seq, number, digest).encode(out));
        });
    }

    /// `tags` are those of a node that has sealed some of the records before.
    fn seal(
        &mut self,
        seq: PinSeq,
        mut sealing: Sealing,
        tags: Option<Vec<Option<Tag>>>,
    ) -> io::Result<()> {
        let ratchet = self
            .ratchet
            .as_mut()
            .ok_or_else(|| io::Error::other("this tunnel's version has no keys"))?;
        ratchet.mask(&mut sealing.key);
        let Some(pin) = self.pins.get_mut(&seq) else { return Ok(()) };
        let account = self.account.clone();
        let sealed = match tags {
            None => Sealed::new(&sealing, pin.len, account),
            Some(tags) => Sealed::inherit(&sealing, pin.len, account, tags)
                .ok_or_else(|| io::Error::other("the inherited tags do not fit their pin"))?,
        };
        match pin.sealed.replace(sealed.into()) {
            Some(_) => Err(io::Error::other("a pin was sealed twice")),
            None => Ok(()),
        }
    }

    fn fence(&mut self, flow: FlowId) -> io::Result<()> {
        let job = Job::Fence(flow);
        if self.batch.idle_sender_for(&job).is_some_and(|mut sender| sender.is_drained()) {
            self.say(&FromNode::Fenced(flow));
        } else {
            let room = self.fences.clone().try_acquire_owned();
            let room = room.map_err(|_| io::Error::other("too many fences are waiting"))?;
            self.batch.push(job, room);
        }
        Ok(())
    }

    fn release(&mut self, seq: PinSeq) {
        self.pins.remove(&seq).iter().for_each(Held::release);
    }

    fn accept(
        &mut self,
        packet: Packet,
        arrived: Instant,
        adjust: impl FnOnce(PacketJob) -> PacketJob,
    ) -> io::Result<()> {
        let header = Header::parse(&packet.header).map_err(io::Error::other)?;
        match Payload::resolve(packet.pieces, |seq| self.pins.get(&seq).cloned()) {
            Some(payload) => {
                let job = PacketJob::new(packet.flow, header, packet.mss, payload, arrived);
                self.dispatch(Job::Packet(adjust(job)))
            }
            None => self.node.note_drop(header.tuple().client, Dropped::NoPin),
        }
        Ok(())
    }

    fn accept_datagram(&mut self, datagram: &Datagram, arrived: Instant) {
        let payload = Payload::resolve(datagram.pieces.clone(), |seq| self.pins.get(&seq).cloned());
        let pins = datagram.pieces.iter().filter_map(|piece| match piece {
            Piece::Dli(dli) => self.pins.remove(&dli.pin),
            Piece::Literal(_) => None,
        });
        let pins: Vec<_> = pins.collect();
        match payload {
            Some(payload) => {
                self.dispatch(Job::Datagram(DatagramJob::new(datagram, payload, pins, arrived)))
            }
            None => {
                pins.iter().for_each(Held::release);
                self.node.note_drop(datagram.destination, Dropped::NoPin);
            }
        }
    }

    /// Sends a short packet or a datagram from here if it can, and otherwise leaves it to its thread.
    fn dispatch(&mut self, mut job: Job) {
        let (payload, client) = match &job {
            Job::Packet(packet) => (packet.payload(), packet.client()),
            Job::Datagram(datagram) => (datagram.payload(), datagram.client()),
            Job::Fence(_) => unreachable!("a fence has no payload"),
        };
        let export = payload.export();
        let cost_bytes = JOB_BYTES + payload.literal_bytes();
        if let Some(left) = self.own_bytes_left.checked_sub(payload.size())
            && let Some(mut sender) = self.batch.idle_sender_for(&job)
            && sender.can_be_borrowed()
        {
            self.own_bytes_left = left;
            let is_done = match &mut job {
                Job::Packet(packet) if packet.needs_no_pause() => {
                    let now = &mut Instant::now();
                    sender.send_from_memory(packet, &self.outbox, now, Caller::Tunnel)
                        == Progress::Done
                }
                Job::Datagram(datagram) => {
                    sender.send_datagram_from_memory(datagram, Caller::Tunnel)
                }
                _ => false,
            };
            if is_done {
                return;
            }
        }
        let backlog = export.as_ref().map_or(&self.literals, |export| export.backlog());
        match backlog.room_for_packet(cost_bytes) {
            Some(room) => self.batch.push(job, room),
            None => self.node.note_drop(client, Dropped::DiskBacklog),
        }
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
            usage.fold((0, 0), |sum, usage| (sum.0 + usage.pins, sum.1 + usage.saved_bytes));
        let sent_bytes = self.node.sent_bytes.load(Relaxed);
        let dropped_packets = failures.drops.values().sum();
        NodeStats { pins, saved_bytes, sent_bytes, dropped_packets }
    }

    fn say(&self, message: &FromNode) {
        self.outbox.push(|out| message.encode(out));
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        self.pins.values().for_each(Held::release);
    }
}
