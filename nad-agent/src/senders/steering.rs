//! Keeps a sending thread's packets in one of the card's queues.
//!
//! Most drivers give each processor a transmit queue of its own (XPS). TCP changes queues only while a socket has
//! nothing in them, but a packet socket follows its sender at once, so a thread that moved would overtake its own
//! packets. A thread whose packets are still queued is therefore bound to the processor that sent them. When they have
//! left it goes to a processor of its own, so that two busy threads do not share one, and after a pause it is free again.

use std::time::{Duration, Instant};

use spiral_sys::affinity::{Affinity, Processor};

/// A thread stays bound for this long after it last found packets queued.
const BOUND_FOR: Duration = Duration::from_secs(1);

pub struct Steering {
    allowed: Affinity,
    home: Processor,
    bound_to: Option<Processor>,
    queued_at: Option<Instant>,
}

impl Steering {
    pub fn new(allowed: Affinity, home: Processor) -> Self {
        Self { allowed, home, bound_to: None, queued_at: None }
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
        let wanted = queued_from.or(self.is_bound(now).then_some(self.home));
        if wanted != self.bound_to {
            self.bound_to = wanted;
            // A refusal is reported at the start, and costs only resends.
            drop(wanted.map_or_else(|| self.allowed.apply(), Processor::bind));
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
        let mut steering = Steering::new(Affinity::current().unwrap(), home);
        let start = Instant::now();
        let mut after = |queued_from, time| {
            steering.follow(queued_from, start + time);
            running_on()
        };
        assert_eq!(after(None, Duration::ZERO), all);
        assert_eq!(after(Some(other), Duration::ZERO), [other]);
        assert_eq!(after(None, BOUND_FOR / 2), [home]);
        assert_eq!(after(None, BOUND_FOR), all);
    }
}
