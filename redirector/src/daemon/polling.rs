//! Asks the kernel how far the flows' sockets have come, and ends those that the engines give up.

use std::time::{Duration, Instant};

use nbd_proto::tunnel::FlowId;
use spiral_datalink::{Header, Tuple};
use spiral_sys::diag::SocketId;
use tokio::time::MissedTickBehavior;
use tracing::warn;

use super::worker::Worker;
use super::{Hub, Shared, forwarder, rings};
use crate::bases::Base;
use crate::engine::{Broken, Dropped};

/// How often flows that wait for ACKs are looked up. All others are on every tenth time.
pub const POLL_INTERVAL: Duration = Duration::from_millis(100);
const POLLS_PER_SWEEP: u32 = 10;

pub async fn run(hub: &Shared) {
    let poll_now = hub.borrow().poll_now.clone();
    let mut ticks = tokio::time::interval(POLL_INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    for tick in (0..POLLS_PER_SWEEP).cycle() {
        tokio::select! {
            _ = ticks.tick() => {}
            () = poll_now.notified() => {}
        }
        if tick == 0 {
            sweep(hub).await;
        }
        let mut hub = hub.borrow_mut();
        hub.sightings.catch_up();
        hub.poll_sockets(tick == 0);
    }
}

/// Follows the host's set-up, and forgets what has ended.
pub async fn sweep(hub: &Shared) {
    hub.borrow_mut().sweep_paths();
    if hub.borrow_mut().follow_repairs() {
        rings::follow(hub).await;
        forwarder::follow(hub).await;
    }
    hub.borrow_mut().follow_borrowers();
}

impl Hub {
    pub(super) fn poll_sockets(&mut self, all: bool) {
        let workers = self.workers.clone();
        for worker in workers.iter() {
            self.poll_flows_of(worker, all);
            worker.lock().nodes.hurry();
            let aborts = std::mem::take(&mut worker.lock().aborts);
            for (id, tuple, current) in aborts {
                self.abort(worker, id, tuple, current);
            }
        }
        self.share_doubts();
    }

    fn poll_flows_of(&mut self, worker: &Worker, all: bool) {
        let flows = worker.lock().engine.begin_poll(all);
        let sockets: Vec<_> = flows.iter().map(|(id, tuple)| socket_id(*id, *tuple)).collect();
        let found = match self.diag.query(&sockets) {
            Ok(found) => found,
            Err(error) => return warn!("cannot ask the kernel about sockets: {error}"),
        };
        // What a socket sent just before it went must not be taken for an unknown flow's.
        self.drain_capture(worker);
        self.count_overflows(worker);
        let now = Instant::now();
        worker.lock().look_at_loans(&flows, now);
        let mut mute = Vec::new();
        worker.with(|engine| {
            engine.expire_kept(now);
            engine.tend_copies(now);
            for ((id, tuple), found) in flows.into_iter().zip(found) {
                let Some(found) = found else {
                    engine.close(id, now);
                    continue;
                };
                if engine.is_mute(id, found.backoff) {
                    engine.reset(id, Broken::CaptureDown, now);
                    mute.push((id, tuple, found));
                }
                engine.progress(id, found.acked, now);
                engine.check_stall(id, &found, now);
                engine.follow_socket(id, &found, now);
            }
        });
        for (id, tuple, found) in mute {
            self.note_mute(id, tuple, &found);
        }
    }

    /// Ends the server's socket, which the redirector has no privilege to close, with a reset in the client's name.
    /// An ACK goes first, since connection tracking lets no reset begin a connection. The one that follows finds no
    /// socket, so the kernel sends the client a reset of its own, the ordinary way.
    fn abort(&mut self, worker: &Worker, id: FlowId, tuple: Tuple, current: Base) {
        let Ok([Some(found)]) =
            self.diag.query(&[socket_id(id, tuple)]).as_deref().map(|found| [found[0]])
        else {
            return;
        };
        // Only the very number that the socket expects will do. The captured one is old if the capture has failed.
        let counted = self.paths.base(id).map(|base| base.after(0, found.received).ack);
        let from_client = Tuple { server: tuple.client, client: tuple.server };
        let resets = [current.ack].into_iter().chain(counted);
        let resets = resets.map(|seq| Header::bare(from_client, seq, current.seq).into_reset());
        let ack = || [Header::bare(from_client, current.ack, current.seq)];
        let mut worker = worker.lock();
        for header in ack().into_iter().chain(resets).chain(ack()) {
            if worker.transmitter.send_to_self(header).is_err() {
                worker.engine.counters.dropped(Dropped::SendFailed, 1);
            }
        }
    }
}

fn socket_id(id: FlowId, tuple: Tuple) -> SocketId {
    SocketId { local: tuple.server, remote: tuple.client, cookie: id.0 }
}
