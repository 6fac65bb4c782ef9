//! Keeps a sending thread's packets in one of the card's queues.
//!
//! Most drivers give each processor a transmit queue of its own (XPS). TCP changes queues only while a socket has
//! nothing in them, but a packet socket follows its sender at once, so a thread that moved would overtake its own
//! packets. A thread whose packets are still queued is therefore bound to the processor that sent them. When they have
//! left it goes to a processor of its own, its *home*, so that two busy threads do not share one. After a pause it is
//! free again.
//!
//! The processors are those of the process at that moment, so that `taskset` and `CPUAffinity=` keep their meaning.

use std::io;
use std::time::{Duration, Instant};

use spiral_sys::affinity::{Affinity, Processor};

/// A thread stays bound for this long after it last found packets queued.
const BOUND_FOR: Duration = Duration::from_secs(1);

pub struct Steering {
    /// Which of the process's processors is the thread's home, counting round and round.
    home_index: usize,
    place: Place,
    queued_at: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Free,
    Home(Processor),
    WithPackets(Processor),
}

impl Steering {
    pub fn new(home_index: usize) -> Self {
        Self { home_index, place: Place::Free, queued_at: None }
    }

    /// Whether the thread has lately found packets queued, and so keeps to one processor.
    pub fn is_bound(&self, now: Instant) -> bool {
        self.queued_at.is_some_and(|at| now < at + BOUND_FOR)
    }

    /// Moves the calling thread, which must be the sending thread, to where its next packet keeps its place.
    pub fn follow(&mut self, queued_from: Option<Processor>, now: Instant) {
        if queued_from.is_some() {
            self.queued_at = Some(now);
        }
        // A refusal is reported at the start, and costs only resends.
        drop(self.try_to_follow(queued_from, now));
    }

    fn try_to_follow(&mut self, queued_from: Option<Processor>, now: Instant) -> io::Result<()> {
        match (queued_from, self.place) {
            (Some(sender), Place::Home(here) | Place::WithPackets(here)) if sender == here => {
                Ok(())
            }
            (Some(sender), _) => {
                self.place = Place::WithPackets(sender);
                sender.bind()
            }
            (None, Place::Free) => Ok(()),
            (None, _) if !self.is_bound(now) => {
                self.place = Place::Free;
                Affinity::of_process()?.apply()
            }
            (None, Place::Home(_)) => Ok(()),
            (None, Place::WithPackets(_)) => {
                let processors: Vec<_> = Affinity::of_process()?.processors().collect();
                let home = processors[self.home_index % processors.len()];
                self.place = Place::Home(home);
                home.bind()
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_thread_follows_its_queued_packets_then_goes_home_and_after_a_pause_is_free() {
        let running_on = || Affinity::current().unwrap().processors().collect::<Vec<_>>();
        let all = running_on();
        let home = all[0];
        let other = all[all.len() - 1];
        let mut steering = Steering::new(all.len());
        let start = Instant::now();
        let mut after = |queued_from, time| {
            steering.follow(queued_from, start + time);
            running_on()
        };
        let steps = || {
            assert_eq!(after(None, Duration::ZERO), all);
            assert_eq!(after(Some(other), Duration::ZERO), [other]);
            assert_eq!(after(None, BOUND_FOR / 2), [home]);
            assert_eq!(after(None, BOUND_FOR), all);
        };
        // The main thread stands for the process, and must not be bound.
        std::thread::scope(|scope| scope.spawn(steps).join()).unwrap();
    }
}
