//! The threads that inflate, seal and transmit, for all tunnels.
//!
//! A flow always has the same thread, which keeps its packets in order. A tunnel does a little work itself, with
//! that thread's sender, if the thread has nothing left to do: waking it would cost more.

mod cold;
mod datagram;
mod egress;
mod job;
mod lanes;
mod packet;
mod sender;
mod steering;

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Acquire;
use std::sync::{Arc, Mutex, MutexGuard};

use nad_core::Room;
use spiral_channel::Outbox;
use spiral_sys::affinity::{Affinity, Processor};
use spiral_sys::budget::MAX_RUNTIME_THREADS;
use tokio::runtime::Builder;
use tokio::sync::mpsc;

pub use self::cold::read_on_disk_thread;
pub use self::datagram::DatagramJob;
pub use self::egress::{Dropped, Egress};
pub use self::job::Job;
use self::job::Queued;
pub use self::packet::{PacketJob, Progress};
pub use self::sender::{Caller, Sender};
use self::steering::Steering;

pub struct Senders(Vec<Thread>);

struct Thread {
    sender: Arc<Mutex<Sender>>,
    queue: mpsc::UnboundedSender<Vec<Queued>>,
    /// How many jobs the thread has been given and not finished.
    unfinished: Arc<AtomicUsize>,
}

/// The jobs that one tunnel has for each thread. They are handed over together, so that each thread is woken once.
pub struct Batch {
    senders: Arc<Senders>,
    outbox: Arc<Outbox>,
    jobs: Vec<Vec<Queued>>,
}

impl Senders {
    /// Starts threads that last as long as the process. That needs `CAP_NET_RAW`.
    pub fn start(egress: &Arc<Egress>, count: usize) -> io::Result<Self> {
        // Agents that share a host, with a few threads each, then do not all take its first processors.
        let first_home = Processor::current().number();
        let start = |index: usize| {
            let steering = Steering::new(first_home + index);
            let sender =
                Arc::new(Mutex::new(Sender::new(egress.clone(), egress.transmitter()?, steering)));
            let (queue, batches) = mpsc::unbounded_channel();
            let runtime = Builder::new_current_thread()
                .enable_all()
                .max_blocking_threads(MAX_RUNTIME_THREADS)
                // A thread that reads for a bound one would otherwise be bound with it.
                .on_thread_start(|| drop(Affinity::of_process().and_then(Affinity::apply)))
                .build()?;
            let own = sender.clone();
            let run =
                move || tokio::task::LocalSet::new().block_on(&runtime, lanes::run(own, batches));
            std::thread::Builder::new().name(format!("sender-{index}")).spawn(run)?;
            Ok(Thread { sender, queue, unfinished: Arc::default() })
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

    /// The sender of the job's thread, if no earlier job of its flow can be waiting, so that the caller may do it.
    pub fn idle_sender_for(&self, job: &Job) -> Option<MutexGuard<'_, Sender>> {
        let thread = &self.senders.0[self.senders.index_for(job)];
        if thread.unfinished.load(Acquire) == 0 { thread.sender.try_lock().ok() } else { None }
    }

    pub fn push(&mut self, job: Job, room: Room) {
        let index = self.senders.index_for(&job);
        if let (Some(Queued { job: Job::Packet(last), .. }), Job::Packet(next)) =
            (self.jobs[index].last_mut(), &job)
            && last.absorb(next)
        {
            return;
        }
        let unfinished = self.senders.0[index].unfinished.clone();
        self.jobs[index].push(Queued::new(job, self.outbox.clone(), room, unfinished));
    }

    pub fn hand_over(&mut self) {
        for (thread, jobs) in self.senders.0.iter().zip(&mut self.jobs) {
            if !jobs.is_empty() {
                drop(thread.queue.send(std::mem::take(jobs)));
            }
        }
    }
}
