//! One sending thread.
//!
//! A packet whose bytes are in memory is sent at once. One that must wait, for the disk or for its pace, starts a lane
//! for its flow. That flow's later packets and fences wait their turn there, while other flows go on.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use nbd_proto::tunnel::{FlowId, FromNode};
use tokio::sync::mpsc;
use tokio::task::spawn_local;

use super::{Dropped, Job, Progress, Queued, Sender};

/// Each server numbers its own flows, so a lane is known by its tunnel's address too.
type LaneId = (usize, FlowId);

struct Lanes {
    sender: Sender,
    waiting: HashMap<LaneId, VecDeque<Queued>>,
}

type Shared = Rc<RefCell<Lanes>>;

pub async fn run(sender: Sender, mut batches: mpsc::UnboundedReceiver<Vec<Queued>>) {
    let lanes = Rc::new(RefCell::new(Lanes { sender, waiting: HashMap::new() }));
    while let Some(batch) = batches.recv().await {
        batch.into_iter().for_each(|queued| accept(&lanes, queued));
        // Under load the batches never run dry, and the lanes must still get their turns.
        if !lanes.borrow().waiting.is_empty() {
            tokio::task::yield_now().await;
        }
    }
}

fn accept(shared: &Shared, mut queued: Queued) {
    let Lanes { sender, waiting } = &mut *shared.borrow_mut();
    let flow = match &queued.job {
        Job::Packet(packet) if packet.is_overdue() => {
            return sender.note_drop(packet.client(), Dropped::Overloaded);
        }
        Job::Packet(packet) => packet.flow,
        Job::Fence(flow) => *flow,
        Job::Datagram(datagram) => {
            if !sender.send_datagram_from_memory(datagram) {
                spawn_local(send_datagram_from_disk(shared.clone(), queued));
            }
            return;
        }
    };
    let id = (Arc::as_ptr(&queued.outbox).addr(), flow);
    if let Some(lane) = waiting.get_mut(&id) {
        return lane.push_back(queued);
    }
    let mut next_departure = Instant::now();
    let progress = advance(sender, &mut queued, &mut next_departure);
    if progress != Progress::Done {
        waiting.insert(id, VecDeque::new());
        spawn_local(run_lane(shared.clone(), id, queued, progress, next_departure));
    }
}

/// Does as much of a flow's job as needs no wait.
fn advance(sender: &mut Sender, queued: &mut Queued, next_departure: &mut Instant) -> Progress {
    match &mut queued.job {
        Job::Packet(packet) => sender.send_from_memory(packet, &queued.outbox, next_departure),
        Job::Fence(flow) => {
            queued.outbox.push(|out| FromNode::Fenced(*flow).encode(out));
            Progress::Done
        }
        Job::Datagram(_) => unreachable!("a datagram has no lane"),
    }
}

/// Works through a lane, from a job that has made this `progress`, until the lane is empty.
async fn run_lane(
    shared: Shared,
    id: LaneId,
    mut queued: Queued,
    mut progress: Progress,
    mut next_departure: Instant,
) {
    loop {
        match (progress, &mut queued.job) {
            (Progress::Paced, _) => tokio::time::sleep_until(next_departure.into()).await,
            (Progress::Cold, Job::Packet(packet)) => {
                let read = packet.read_from_disk().await;
                if let Err(failure) = read {
                    shared.borrow().sender.note_drop(packet.client(), Dropped::Unfilled(failure));
                    progress = Progress::Done;
                    continue;
                }
            }
            _ => {
                let waiting = &mut shared.borrow_mut().waiting;
                let Some(next) = waiting.get_mut(&id).and_then(VecDeque::pop_front) else {
                    waiting.remove(&id);
                    return;
                };
                queued = next;
            }
        }
        progress = advance(&mut shared.borrow_mut().sender, &mut queued, &mut next_departure);
    }
}

async fn send_datagram_from_disk(shared: Shared, queued: Queued) {
    let Job::Datagram(datagram) = &queued.job else { return };
    let read = datagram.read_from_disk().await;
    let sender = &mut shared.borrow_mut().sender;
    match read {
        Ok(bytes) => sender.send_datagram(datagram, &bytes),
        Err(failure) => sender.note_drop(datagram.client(), Dropped::Unfilled(failure)),
    }
}
