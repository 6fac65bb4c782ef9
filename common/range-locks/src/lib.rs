//! Locks on ranges of a disk. Those that overlap are granted in the order in which they were asked for.

use std::collections::BTreeMap;
use std::ops::Range;
use std::pin::pin;
use std::sync::Mutex;

use spiral_sys::lock;
use tokio::sync::Notify;

#[derive(Default)]
pub struct RangeLocks {
    /// The ranges of each holder and waiter, by its turn.
    turns: Mutex<BTreeMap<u64, Vec<Range<u64>>>>,
    released: Notify,
}

pub struct Locked<'a> {
    locks: &'a RangeLocks,
    turn: u64,
}

impl RangeLocks {
    /// Waits for all who have asked for any of these bytes before.
    pub async fn acquire(&self, ranges: &[Range<u64>]) -> Locked<'_> {
        let locked = {
            let mut turns = lock(&self.turns);
            let turn = turns.last_key_value().map_or(0, |(last, _)| last + 1);
            turns.insert(turn, ranges.into());
            Locked { locks: self, turn }
        };
        let overlaps = |other: &Range<u64>| {
            ranges.iter().any(|range| range.start < other.end && other.start < range.end)
        };
        loop {
            let released = pin!(self.released.notified());
            if !lock(&self.turns).range(..locked.turn).flat_map(|(_, theirs)| theirs).any(overlaps)
            {
                return locked;
            }
            released.await;
        }
    }

    /// All that is held or waited for.
    pub fn ranges(&self) -> Vec<Range<u64>> {
        lock(&self.turns).values().flatten().cloned().collect()
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        lock(&self.locks.turns).remove(&self.turn);
        self.locks.released.notify_waiters();
    }
}
