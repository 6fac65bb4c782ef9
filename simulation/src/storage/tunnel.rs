//! A node's end of the tunnel: gives the core each message, and does the work that this leaves, as the agent's threads do.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use nad_core::{
    Destination, Disk as _, FillError, Payload, ReadAhead, Redirector, ResolvedPacket, Work,
};
use nbd_proto::tunnel::{CHANGES_VERSION, FromNode, Packet, Piece, PinSeq, ToNode, VERSION};

use super::borrowing::Borrower;
use super::machine::{Export, Machine, Outbox};
use crate::percent;
use crate::tally::count;
use crate::task::{Task, jitter, poll, poll_all};

/// What a node has done that the rest of the world can see.
pub enum Event {
    Transmitted {
        header: Bytes,
        mss: u16,
        payload: Vec<u8>,
    },
    /// The node was asked for a pin, while its disk had these bytes there.
    Pinned(PinSeq, Vec<u8>),
    /// The node has refused to seal a record again, since its plaintext has changed.
    RecordChanged,
}

pub struct Tunnel {
    inbox: BytesMut,
    pub outbox: Outbox,
    pub borrower: Borrower,
    core: nad_core::Tunnel<Machine>,
    node: Exports,
    read_aheads: Vec<Task<'static, (io::Result<()>, ReadAhead<Machine>)>>,
    digests: Vec<Task<'static>>,
    /// The packets and fences, in their order. Only the first is under way.
    lane: VecDeque<Task<'static, Option<Event>>>,
}

struct Exports {
    only: Arc<Export>,
    is_stopping: bool,
}

impl nad_core::Node<Machine> for Exports {
    fn exports(&self) -> Vec<Arc<Export>> {
        vec![self.only.clone()]
    }

    fn is_stopping(&self) -> bool {
        self.is_stopping
    }
}

impl Tunnel {
    pub fn new(export: Arc<Export>) -> Self {
        let outbox = Outbox::default();
        // An older node never shortens a proof.
        let version = if percent(20) { CHANGES_VERSION - 1 } else { VERSION };
        Self {
            inbox: BytesMut::new(),
            borrower: Borrower::default(),
            core: nad_core::Tunnel::new(outbox.clone(), version),
            outbox,
            node: Exports { only: export, is_stopping: false },
            read_aheads: Vec::new(),
            digests: Vec::new(),
            lane: VecDeque::new(),
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.node.is_stopping
    }

    pub fn begin_stopping(&mut self) {
        if !std::mem::replace(&mut self.node.is_stopping, true) {
            self.outbox.send(&FromNode::Stopping);
        }
    }

    pub fn deliver(&mut self, message: &ToNode) {
        let mut frame = Vec::new();
        message.encode(&mut frame);
        self.inbox.extend_from_slice(&frame);
    }

    /// Works through some messages, and moves all work on by a tick.
    pub fn step(&mut self, events: &mut Vec<Event>) {
        while !self.inbox.is_empty() && percent(85) {
            let message = ToNode::decode(&mut self.inbox).unwrap().unwrap();
            events.extend(self.handle(message));
        }
        for (result, job) in poll_all(&mut self.read_aheads) {
            self.core.finish_read_ahead(job, result);
        }
        poll_all(&mut self.digests);
        self.borrower.step(&self.outbox, events);
        while let Some(event) = self.lane.front_mut().and_then(poll) {
            self.lane.pop_front();
            events.extend(event);
        }
    }

    fn handle(&mut self, message: ToNode) -> Option<Event> {
        let event = match message {
            ToNode::Pin { seq, offset, len, .. }
            | ToNode::PinCached { seq, offset, len, .. }
            | ToNode::Spare { seq, offset, len, .. } => {
                let disk = self.node.only.disk().unchecked();
                Some(Event::Pinned(seq, disk.peek(offset..offset + u64::from(len))))
            }
            _ => None,
        };
        if let Some(work) = self.core.handle(&self.node, message).unwrap() {
            self.begin(work);
        }
        event
    }

    fn begin(&mut self, work: Work<Machine>) {
        let outbox = self.outbox.clone();
        match work {
            Work::ReadAhead(job) => {
                count("read ahead");
                self.read_aheads.push(Box::pin(async { (job.run().await, job) }));
            }
            Work::Digest(job) => self.digests.push(Box::pin(job.run())),
            Work::Packet(packet) => self.lane.push_back(Box::pin(send(packet, outbox))),
            Work::Fence(flow) => self.lane.push_back(Box::pin(async move {
                outbox.send(&FromNode::Fenced(flow));
                None
            })),
            Work::Loan(flow, order) => self.borrower.obey(flow, order, &outbox),
            Work::Report => {}
            Work::Datagram(..) | Work::Inspect(_) => unreachable!("the simulation is of TCP"),
        }
    }
}

async fn send(packet: ResolvedPacket<Machine>, outbox: Outbox) -> Option<Event> {
    let ResolvedPacket { flow, mss, header, payload, destination } = packet;
    let payload = match inflate(&payload?).await {
        Ok(payload) => payload,
        Err(error) => return (error == FillError::Changed).then_some(Event::RecordChanged),
    };
    if let Destination::Redirector = destination {
        let pieces = vec![Piece::Literal(payload.into())];
        outbox.send(&FromNode::Fetched(Packet { flow, mss, header, pieces }));
        return None;
    }
    Some(Event::Transmitted { header, mss, payload })
}

/// Takes the payload burst by burst: from frozen pages if it can be, else copied from the cache, else read.
async fn inflate(payload: &Payload<Machine>) -> Result<Vec<u8>, FillError> {
    let mut bytes = Vec::with_capacity(payload.size());
    while bytes.len() < payload.size() {
        let burst = bytes.len()..payload.size().min(bytes.len() + fastrand::usize(2000..16_000));
        let frozen = payload.freeze(burst.clone());
        if let Some(frozen) = frozen.filter(|frozen| frozen.disk().seems_cached(frozen.range())) {
            count("sent from frozen pages");
            // The kernel copies the pages at some time during the call.
            frozen.disk().state().frozen_ranges += 1;
            jitter().await;
            frozen.disk().state().frozen_ranges -= 1;
            bytes.extend_from_slice(&frozen.disk().peek(frozen.range()));
            continue;
        }
        let mut copied = vec![0; burst.len()];
        match payload.fill_from_cache(burst.start, &mut copied) {
            Err(FillError::Cold) => copied = payload.read_from_disk(burst).await?,
            filled => filled?,
        }
        bytes.extend_from_slice(&copied);
    }
    Ok(bytes)
}
