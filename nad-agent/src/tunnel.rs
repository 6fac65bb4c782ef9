//! One redirector's tunnel: gives its messages to the core, and the work that those leave to the disks' threads and the
//! `senders`.

use std::cell::RefCell;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use nad_core::{Backlog, ReadAhead, ResolvedPacket, Work};
use nbd_proto::tunnel::{
    FAILURES_VERSION, FlowId, FromNode, LOAN_VERSION, MIRROR_VERSION, NodeFailures, NodeStats,
    SEAL_VERSION, TUNING_VERSION, ToNode,
};
use spiral_channel::{KeyRatchet, Outbox, read_available};
use spiral_daemon::trace;
use spiral_datalink::{Header, Transmitter};
use tokio::io::AsyncRead;
use tokio::sync::Semaphore;
use tokio::task::spawn_local;

use crate::blocking::block_on;
use crate::borrowing::Loans;
use crate::duplex::Duplex;
use crate::host::{Linux, ToRedirector};
use crate::node::Node;
use crate::senders::{Batch, Caller, DatagramJob, Dropped, Job, PacketJob, Progress};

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
    let loans = Rc::new(RefCell::new(Loans::new(node.clone(), outbox.clone())));
    let tunnel = Tunnel {
        loans: loans.clone(),
        batch: Batch::new(node.senders()?, outbox.clone()),
        transmitter,
        own_bytes_left: 0,
        node,
        version,
        outbox: outbox.clone(),
        ratchet,
        core: nad_core::Tunnel::new(ToRedirector(outbox.clone()), version),
        literals: Backlog::default(),
        fences: Arc::new(Semaphore::new(MAX_FENCES)),
    };
    let result = tokio::select! {
        result = read(reader, Rc::new(RefCell::new(tunnel))) => result,
        result = outbox.drain_into(writer) => result,
        never = announce_stop => never,
    };
    let ending = loans.borrow_mut().end();
    ending.await;
    result
}

type Shared = Rc<RefCell<Tunnel>>;

struct Tunnel {
    node: Arc<Node>,
    version: u16,
    outbox: Arc<Outbox>,
    batch: Batch,
    loans: Rc<RefCell<Loans>>,
    /// A transmitter that sends nothing, and only answers questions about the way out.
    transmitter: Transmitter,
    own_bytes_left: usize,
    ratchet: Option<KeyRatchet>,
    core: nad_core::Tunnel<Linux>,
    /// The backlog of the packets that need no disk themselves.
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

/// Reads a pin ahead on one of its disk's threads, unless it is released while it waits for one.
async fn read_ahead(shared: Shared, job: ReadAhead<Linux>) {
    let turn = job.disk().cold_reads.turn().await;
    if shared.borrow().core.wants(&job) {
        let (result, job) = turn.run(move || (block_on(job.run()), job)).await;
        shared.borrow_mut().core.finish_read_ahead(job, result);
    }
}

impl Tunnel {
    fn handle(&mut self, shared: &Shared, mut message: ToNode, arrived: Instant) -> io::Result<()> {
        if let ToNode::Seal(_, sealing) | ToNode::Inherit(_, sealing, _) = &mut message {
            let no_keys = || io::Error::other("this tunnel's version has no keys");
            self.ratchet.as_mut().ok_or_else(no_keys)?.mask(&mut sealing.key);
        }
        match self.core.handle(&*self.node, message).map_err(io::Error::other)? {
            None => {}
            Some(Work::ReadAhead(job)) => drop(spawn_local(read_ahead(shared.clone(), job))),
            Some(Work::Digest(job)) => {
                let threads = job.disk().cold_reads.clone();
                spawn_local(async move { threads.run(move || block_on(job.run())).await });
            }
            Some(Work::Packet(packet)) => self.accept(packet, arrived)?,
            Some(Work::Datagram(datagram, Some(payload))) => {
                self.dispatch(Job::Datagram(DatagramJob::new(&datagram, payload, arrived)));
            }
            Some(Work::Datagram(datagram, None)) => {
                self.node.egress.note_drop(datagram.destination, Dropped::NoPin);
            }
            Some(Work::Fence(flow)) => self.fence(flow)?,
            Some(Work::Inspect(address)) => {
                let way = self.transmitter.way_to(address);
                self.say(&FromNode::Inspected(way));
            }
            Some(Work::Loan(flow, order)) => self.loans.borrow_mut().handle(flow, order)?,
            Some(Work::Report) => self.report(),
        }
        Ok(())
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

    fn accept(&mut self, packet: ResolvedPacket<Linux>, arrived: Instant) -> io::Result<()> {
        let ResolvedPacket { flow, mss, header, payload, destination } = packet;
        let header = Header::parse(&header).map_err(io::Error::other)?;
        match payload {
            Some(payload) => {
                trace!(
                    header.tuple().client,
                    "got a packet of {} bytes at seq {}",
                    payload.size(),
                    header.seq()
                );
                let job = PacketJob::new(flow, header, mss, payload, destination, arrived);
                self.dispatch(Job::Packet(job));
            }
            None => self.node.egress.note_drop(header.tuple().client, Dropped::NoPin),
        }
        Ok(())
    }

    /// Sends a short packet or a datagram from here if it can, and otherwise leaves it to its thread.
    fn dispatch(&mut self, mut job: Job) {
        let (payload, client) = match &job {
            Job::Packet(packet) => (packet.payload(), packet.client()),
            Job::Datagram(datagram) => (datagram.payload(), datagram.client()),
            Job::Fence(_) => unreachable!("a fence has no payload"),
        };
        let export = payload.export().cloned();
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
            None => self.node.egress.note_drop(client, Dropped::DiskBacklog),
        }
    }

    /// Answers a ping, which also sets the pace at which idle mappings are dropped.
    fn report(&self) {
        let mut stats = NodeStats::default();
        for export in self.node.disks.open() {
            export.disk().unchecked().mappings.sweep(false);
            let usage = export.usage();
            stats.pins += usage.pins;
            stats.saved_bytes += usage.saved_bytes;
        }
        if let bytes @ 1.. = self.core.sealed_bytes() {
            self.say(&FromNode::SealedBytes(bytes));
        }
        let failures = NodeFailures {
            drops: self.node.egress.drops.counts(),
            io_errors: self.node.disks.io_errors.counts(),
        };
        stats.sent_bytes = self.node.egress.sent_bytes.load(Relaxed);
        stats.dropped_packets = failures.drops.values().sum();
        if self.version >= FAILURES_VERSION && failures != NodeFailures::default() {
            self.say(&FromNode::Failures(failures));
        }
        if self.version >= TUNING_VERSION {
            self.say(&FromNode::Tuning(self.node.tuning(&self.transmitter)));
        }
        if self.version >= LOAN_VERSION {
            self.say(&FromNode::Borrowing(self.node.borrower.state()));
        }
        self.say(&FromNode::Pong(stats));
    }

    fn say(&self, message: &FromNode) {
        self.outbox.push(|out| message.encode(out));
    }
}
