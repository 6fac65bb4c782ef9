//! Gives each volume or disk its own share of the threads that may wait, so that one which hangs holds up no other.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::fs::{AtFlags, FileType, StatxFlags, makedev, statx};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::lock;

/// A runtime's limit on blocking threads must leave room for every budget. Threads are only made when needed.
pub const MAX_RUNTIME_THREADS: usize = 16_384;
const DEFAULT_TURNS: usize = 128;
/// A budget is stalled when it has work under way, and none has ended for this long.
const STALL: Duration = Duration::from_millis(1500);

/// A number of turns. Clones share them.
#[derive(Clone)]
pub struct Budget(Arc<Shared>);

struct Shared {
    turns: Arc<Semaphore>,
    activity: Mutex<Activity>,
}

struct Activity {
    running: usize,
    /// When work last ended, or began after a pause.
    progressed: Instant,
}

/// Dropping it ends the turn.
pub struct Turn {
    budget: Budget,
    _permit: OwnedSemaphorePermit,
}

impl Default for Budget {
    fn default() -> Self {
        Self::new(DEFAULT_TURNS)
    }
}

impl Budget {
    pub fn new(turns: usize) -> Self {
        let activity = Activity { running: 0, progressed: Instant::now() };
        Self(Arc::new(Shared { turns: Arc::new(Semaphore::new(turns)), activity: activity.into() }))
    }

    /// The one that this process keeps for the file's device.
    pub fn of(file: &File) -> Self {
        static BY_DEVICE: Mutex<BTreeMap<u64, Budget>> = Mutex::new(BTreeMap::new());
        let device = device_of(file);
        lock(&BY_DEVICE).entry(device).or_default().clone()
    }

    /// Waits for a turn, and takes it on a thread that may block.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        self.turn().await.run(work).await
    }

    pub async fn turn(&self) -> Turn {
        let permit = self.0.turns.clone().acquire_owned().await.expect("it is never closed");
        let mut activity = lock(&self.0.activity);
        if activity.running == 0 {
            activity.progressed = Instant::now();
        }
        activity.running += 1;
        Turn { budget: self.clone(), _permit: permit }
    }

    /// Gives up on `wait` if it is not over at once, and this budget is stalled or becomes so.
    pub async fn unless_stalled<T>(&self, wait: impl Future<Output = T>) -> Option<T> {
        let stalled = async {
            while let Some(left) = self.time_to_stall() {
                tokio::time::sleep(left).await;
            }
        };
        tokio::select! {
            biased;
            // A task that has merely used up its time slice is not waiting.
            done = tokio::task::coop::unconstrained(wait) => Some(done),
            () = stalled => None,
        }
    }

    pub fn running(&self) -> usize {
        lock(&self.0.activity).running
    }

    /// `None` if it is stalled.
    fn time_to_stall(&self) -> Option<Duration> {
        let activity = lock(&self.0.activity);
        if activity.running == 0 {
            Some(STALL)
        } else {
            STALL.checked_sub(activity.progressed.elapsed())
        }
    }
}

impl Turn {
    /// The turn lasts as long as the work, also if this future is dropped.
    pub async fn run<T: Send + 'static>(self, work: impl FnOnce() -> T + Send + 'static) -> T {
        let ended = tokio::task::spawn_blocking(move || {
            let _turn = self;
            work()
        });
        match ended.await {
            Ok(result) => result,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The runtime is shutting down.
            Err(_) => std::future::pending().await,
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut activity = lock(&self.budget.0.activity);
        activity.running -= 1;
        activity.progressed = Instant::now();
    }
}

/// The number of the device that a file lies on or is, or 0. Not even a network file system makes this wait.
pub fn device_of(file: impl AsFd) -> u64 {
    match statx(file, "", AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC, StatxFlags::TYPE) {
        Ok(found) if FileType::from_raw_mode(found.stx_mode.into()) == FileType::BlockDevice => {
            makedev(found.stx_rdev_major, found.stx_rdev_minor)
        }
        found => found.map_or(0, |found| makedev(found.stx_dev_major, found.stx_dev_minor)),
    }
}

/// Lets go of a file. The last close of a deleted one frees its blocks, so that is left to another thread.
pub fn close(file: Arc<File>) {
    use std::os::unix::fs::MetadataExt;
    let Some(file) = Arc::into_inner(file) else { return };
    if !file.metadata().is_ok_and(|metadata| metadata.nlink() > 0) {
        let budget = Budget::of(&file);
        tokio::spawn(async move { budget.run(move || drop(file)).await });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_wait_behind_work_that_does_not_end_is_given_up() {
        let budget = Budget::new(1);
        let stuck = budget.turn().await;
        assert!(budget.unless_stalled(budget.turn()).await.is_none());
        assert_eq!(budget.unless_stalled(async { 1 }).await, Some(1));
        drop(stuck);
        assert_eq!(budget.unless_stalled(budget.run(|| 2)).await, Some(2));
    }
}
