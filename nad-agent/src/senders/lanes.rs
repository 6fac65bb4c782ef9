//! One sending thread.
//!
//! A packet whose bytes are in memory is sent at once. One that must wait, for the disk or for its pace, starts a lane
//! for its flow. That flow's later packets and fences wait their turn there, while other flows go on.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use nbd_proto::tunnel::{FlowId, FromNode};
use spiral_sys::lock;
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::{Caller, Dropped, Job, Progress, Queued, Sender};

/// Each server numbers its own flows, so a lane is known by its tunnel's address too.
type LaneId = (usize, FlowId);

struct Lanes {
    sender: Arc<Mutex<Sender>>,
    waiting: RefCell<HashMap<LaneId, VecDeque<Queued>>>,
}

pub async fn run(sender: Arc<Mutex<Sender>>, mut batches: mpsc::UnboundedReceiver<Vec<Queued>>) {
    let lanes = Rc::new(Lanes { sender, waiting: RefCell::default() });
    while let Some(batch) = batches.recv().await {
        for queued in batch {
            lanes.accept(queued);
        }
        // Under load the batches never run dry, and the lanes must still get their turns.
        if !lanes.waiting.borrow().is_empty() {
            tokio::task::yield_now().await;
        }
    }
}

impl Lanes {
    fn accept(self: &Rc<Self>, mut queued: Queued) {
        let flow = match &queued.job {
            Job::Packet(packet) if packet.is_overdue() => {
                return lock(&self.sender).node.note_drop(packet.client(), Dropped::Overloaded);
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
        let progress = self.advance(&mut queued, &mut next_departure);
        if progress != Progress::Done {
            self.waiting.borrow_mut().insert(id, VecDeque::new());
            spawn_local(self.clone().run_lane(id, queued, progress, next_departure));
        }
    }

    /// Does as much of a flow's job as needs no wait.
    fn advance(&self, queued: &mut Queued, next_departure: &mut Instant) -> Progress {
        let mut sender = lock(&self.sender);
        match &mut queued.job {
            Job::Packet(packet) => {
                sender.send_from_memory(packet, &queued.outbox, next_departure, Caller::OwnThread)
            }
            Job::Fence(flow) => {
                queued.outbox.push(|out| FromNode::Fenced(*flow).encode(out));
                Progress::Done
            }
            Job::Datagram(_) => unreachable!("a datagram has no lane"),
        }
    }

    /// Works through a lane, from a job that has made this `progress`, until the lane is empty.
    async fn run_lane(
        self: Rc<Self>,
        id: LaneId,
        mut queued: Queued,
        mut progress: Progress,
        mut next_departure: Instant,
    ) {
        loop {
            match (progress, &mut queued.job) {
                (Progress::Paced, _) => tokio::time::sleep_until(next_departure.into()).await,
                (Progress::Cold, Job::Packet(packet)) => {
                    if let Err(failure) = packet.read_from_disk().await {
                        let why = Dropped::Unfilled(failure);
                        lock(&self.sender).node.note_drop(packet.client(), why);
                        progress = Progress::Done;
                        continue;
                    }
                }
                _ => {
                    let mut waiting = self.waiting.borrow_mut();
                    let Some(next) = waiting.get_mut(&id).and_then(VecDeque::pop_front) else {
                        waiting.remove(&id);
                        return;
                    };
                    queued = next;
                }
            }
            progress = self.advance(&mut queued, &mut next_departure);
        }
    }

    async fn send_datagram_from_disk(self: Rc<Self>, queued: Queued) {
        let Job::Datagram(datagram) = &queued.job else { return };
        let read = datagram.read_from_disk().await;
        let mut sender = lock(&self.sender);
        match read {
            Ok(bytes) => sender.send_datagram(datagram, &bytes, Caller::OwnThread),
            Err(failure) => sender.node.note_drop(datagram.client(), Dropped::Unfilled(failure)),
        }
    }
}
