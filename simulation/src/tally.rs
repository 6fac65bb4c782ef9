//! How often each thing has happened, to show that the seeds reach it. A seed runs on one thread.

use std::cell::RefCell;
use std::collections::BTreeMap;

pub type Tally = BTreeMap<&'static str, u64>;

thread_local! {
    static TALLY: RefCell<Tally> = RefCell::default();
}

pub fn count(event: &'static str) {
    add(event, 1);
}

pub fn add(event: &'static str, times: u64) {
    TALLY.with_borrow_mut(|tally| *tally.entry(event).or_default() += times);
}

/// Returns what this thread has counted, and starts anew.
pub fn take() -> Tally {
    TALLY.take()
}

pub fn sum(mut total: Tally, more: Tally) -> Tally {
    for (event, times) in more {
        *total.entry(event).or_default() += times;
    }
    total
}
