//! The threads that inflate, seal and transmit, for all tunnels.
//!
//! A flow always has the same thread, which keeps its packets in order. A tunnel does a little work itself, if that
//! thread has nothing left to do: waking it would cost more.

mod datagram;
mod dropped;
mod lanes;
mod packet;
mod sender;

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use nbd_proto::tunnel::FlowId;
use spiral_channel::Outbox;
use spiral_sys::budget::MAX_RUNTIME_THREADS;
use tokio::runtime::Builder;
use tokio::sync::mpsc;

pub use self::datagram::DatagramJob;
pub use self::dropped::Dropped;
pub use self::packet::{PacketJob, Progress};
pub use self::sender::Sender;
use crate::backlog::Room;
use crate::listener::Node;

pub enum Job {
    Packet(PacketJob),
    /// It is answered once the flow's earlier packets are sent.
    Fence(FlowId),
    Datagram(DatagramJob),
}

/// A job on its way through a thread.
pub struct Queued {
    job: Job,
    /// The tunnel's way back.
    outbox: Arc<Outbox>,
    _room: Room,
    _counted: Counted,
}

pub struct Senders(Vec<Thread>);

struct Thread {
    queue: mpsc::UnboundedSender<Vec<Queued>>,
    /// How many jobs it has been given and not finished.
    unfinished: Arc<AtomicUsize>,
}

struct Counted(Arc<AtomicUsize>);

/// The jobs that one tunnel has for each thread. They are handed over together, so that each thread is woken once.
pub struct Batch {
    senders: Arc<Senders>,
    outbox: Arc<Outbox>,
    jobs: Vec<Vec<Queued>>,
}

impl Senders {
    /// The threads last as long as the process. It needs `CAP_NET_RAW`.
    pub fn start(node: &Arc<Node>, count: usize) -> io::Result<Self> {
        let start = |index| {
            let sender = Sender::new(node.clone(), node.transmitter()?);
            let (queue, batches) = mpsc::unbounded_channel();
            let runtime = Builder::new_current_thread()
                .enable_time()
                .max_blocking_threads(MAX_RUNTIME_THREADS)
                .build()?;
            let run = move || {
                tokio::task::LocalSet::new().block_on(&runtime, lanes::run(sender, batches))
            };
            std::thread::Builder::new().name(format!("sender-{index}")).spawn(run)?;
            Ok(Thread { queue, unfinished: Arc::default() })
        };
        (0..count).map(start).collect::<io::Result<_>>().map(Self)
    }

    #[expect(clippy::cast_possible_truncation, reason = "any bits of a hash will do")]
    fn index_for(&self, job: &Job) -> usize {
        /// Multiplying by this spreads numbers evenly, whatever their stride.
        const GOLDEN_RATIO: u64 = 0x9E37_79B9_7F4A_7C15;
        let key = match job {
            Job::Packet(PacketJob { flow, .. }) | Job::Fence(flow) => flow.0,
            // One thread sends to a client, so that the fragments of its datagrams do not mix.
            Job::Datagram(datagram) => datagram.client().port().into(),
        };
        ((u128::from(key.wrapping_mul(GOLDEN_RATIO)) * self.0.len() as u128) >> u64::BITS) as usize
    }
}

impl Batch {
    pub fn new(senders: Arc<Senders>, outbox: Arc<Outbox>) -> Self {
        Self { jobs: senders.0.iter().map(|_| Vec::new()).collect(), senders, outbox }
    }

    /// Whether no earlier job of this one's flow can be waiting, so that the caller may do it.
    pub fn is_clear_for(&self, job: &Job) -> bool {
        self.senders.0[self.senders.index_for(job)].unfinished.load(Acquire) == 0
    }

    pub fn push(&mut self, job: Job, room: Room) {
        let index = self.senders.index_for(&job);
        let unfinished = self.senders.0[index].unfinished.clone();
        unfinished.fetch_add(1, Relaxed);
        let outbox = self.outbox.clone();
        self.jobs[index].push(Queued { job, outbox, _room: room, _counted: Counted(unfinished) });
    }

    pub fn hand_over(&mut self) {
        for (thread, jobs) in self.senders.0.iter().zip(&mut self.jobs) {
            if !jobs.is_empty() {
                drop(thread.queue.send(std::mem::take(jobs)));
            }
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Release);
    }
}
