//! One sending thread.
//!
//! A packet whose bytes are in memory is sent at once. One that must wait, for the disk or for its pace, starts a lane
//! for its flow. That flow's later packets and fences wait their turn there, while other flows go on.
//!
//! A fence is answered only when the packets before it have left the card. Its answer may take another queue than
//! theirs, and the next node's packets would then overtake them.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use nbd_proto::tunnel::{FlowId, FromNode};
use spiral_sys::lock;
use tokio::sync::{Notify, mpsc};
use tokio::task::spawn_local;

use super::egress::Dropped;
use super::job::{Job, Queued};
use super::packet::Progress;
use super::sender::{Caller, Sender};

/// Each server numbers its own flows, so a lane is known by its tunnel's address too.
type LaneId = (usize, FlowId);

struct Lanes {
    sender: Arc<Mutex<Sender>>,
    waiting: RefCell<HashMap<LaneId, VecDeque<Queued>>>,
    /// The fences whose flows' packets have all been sent, and may still be queued.
    fences: RefCell<Vec<Queued>>,
    fence_added: Notify,
}

pub async fn run(sender: Arc<Mutex<Sender>>, mut batches: mpsc::UnboundedReceiver<Vec<Queued>>) {
    let lanes = Rc::new(Lanes {
        sender,
        waiting: RefCell::default(),
        fences: RefCell::default(),
        fence_added: Notify::new(),
    });
    spawn_local(lanes.clone().answer_fences());
    while let Some(batch) = batches.recv().await {
        for queued in batch {
            lanes.accept(queued);
        }
        // Under load the batches never run dry, and the lanes and fences must still get their turns.
        if !lanes.waiting.borrow().is_empty() || !lanes.fences.borrow().is_empty() {
            tokio::task::yield_now().await;
        }
    }
}

impl Lanes {
    fn accept(self: &Rc<Self>, queued: Queued) {
        let flow = match &queued.job {
            Job::Packet(packet) if packet.is_overdue() => {
                return lock(&self.sender).egress.note_drop(packet.client(), Dropped::Overloaded);
            }
            Job::Packet(packet) => packet.flow,
            Job::Fence(flow) => *flow,
            Job::Datagram(datagram) => {
                if !lock(&self.sender).send_datagram_from_memory(datagram, Caller::OwnThread) {
                    spawn_local(self.clone().send_datagram_from_disk(queued));
                }
                return;
            }
        };
        let id = (Arc::as_ptr(&queued.outbox).addr(), flow);
        if let Some(lane) = self.waiting.borrow_mut().get_mut(&id) {
            return lane.push_back(queued);
        }
        let mut next_departure = Instant::now();
        if let Some(stopped) = self.advance(queued, &mut next_departure) {
            self.waiting.borrow_mut().insert(id, VecDeque::new());
            spawn_local(self.clone().run_lane(id, stopped, next_departure));
        }
    }

    /// Does as much of a flow's job as needs no wait. If the flow must wait for the rest, returns the job and why.
    fn advance(
        &self,
        mut queued: Queued,
        next_departure: &mut Instant,
    ) -> Option<(Queued, Progress)> {
        match &mut queued.job {
            Job::Packet(packet) => {
                let mut sender = lock(&self.sender);
                let progress = sender.send_from_memory(
                    packet,
                    &queued.outbox,
                    next_departure,
                    Caller::OwnThread,
                );
                (progress != Progress::Done).then_some((queued, progress))
            }
            Job::Fence(_) => {
                self.fences.borrow_mut().push(queued);
                self.fence_added.notify_one();
                None
            }
            Job::Datagram(_) => unreachable!("a datagram has no lane"),
        }
    }

    /// Works through a lane, from a job that has stopped, until the lane is empty.
    async fn run_lane(
        self: Rc<Self>,
        id: LaneId,
        stopped: (Queued, Progress),
        mut next_departure: Instant,
    ) {
        let mut stopped = Some(stopped);
        loop {
            let next = match stopped.take() {
                Some((mut queued, progress)) => {
                    if !self.wait_for(&mut queued, progress, next_departure).await {
                        continue;
                    }
                    Some(queued)
                }
                None => self.waiting.borrow_mut().get_mut(&id).and_then(VecDeque::pop_front),
            };
            let Some(queued) = next else { break };
            stopped = self.advance(queued, &mut next_departure);
        }
        self.waiting.borrow_mut().remove(&id);
    }

    /// Waits for what has stopped a job. Returns false if the job is dropped.
    async fn wait_for(
        &self,
        queued: &mut Queued,
        progress: Progress,
        next_departure: Instant,
    ) -> bool {
        let (Progress::Cold, Job::Packet(packet)) = (progress, &mut queued.job) else {
            tokio::time::sleep_until(next_departure.into()).await;
            return true;
        };
        let read = packet.read_from_disk().await;
        if let Err(failure) = read {
            lock(&self.sender).egress.note_drop(packet.client(), Dropped::Unfilled(failure));
        }
        read.is_ok()
    }

    /// All the fences that are waiting share one departure.
    async fn answer_fences(self: Rc<Self>) {
        loop {
            self.fence_added.notified().await;
            let count = self.fences.borrow().len();
            if count == 0 {
                continue;
            }
            let departure = lock(&self.sender).transmitter.departure();
            if let Some(departure) = departure {
                departure.wait().await;
            }
            for Queued { job, outbox, .. } in self.fences.borrow_mut().drain(..count) {
                if let Job::Fence(flow) = job {
                    outbox.push(|out| FromNode::Fenced(flow).encode(out));
                }
            }
        }
    }

    async fn send_datagram_from_disk(self: Rc<Self>, queued: Queued) {
        let Job::Datagram(datagram) = &queued.job else { return };
        let read = datagram.read_from_disk().await;
        let mut sender = lock(&self.sender);
        match read {
            Ok(bytes) => sender.send_datagram(datagram, &bytes, Caller::OwnThread),
            Err(failure) => sender.egress.note_drop(datagram.client(), Dropped::Unfilled(failure)),
        }
    }
}
