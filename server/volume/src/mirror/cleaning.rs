//! Takes the regions that nothing writes to any more off the dirty list, so that a crash leaves less to compare.

use std::sync::Arc;
use std::time::Duration;

use nbd_proto::transmission::Errno;
use spiral_sys::lock;
use tokio::time::Instant;

use super::Mirror;
use super::regions::{MAX_STORED_RANGES, Regions, align};
use super::state::REGION_BYTES;

/// A region that was not written to for this long is clean.
const CLEANING_INTERVAL: Duration = Duration::from_secs(5);
/// A record holds only so many ranges, and takes in the gaps between any more. So before it comes to that, all regions
/// without a write under way are cleaned.
const MAX_DIRTY_RANGES: usize = MAX_STORED_RANGES * 7 / 8;

impl Mirror {
    pub(super) async fn keep_cleaning(self: Arc<Self>) {
        let mut due = Instant::now() + CLEANING_INTERVAL;
        while self.pause_for_a_tick().await {
            let is_crowded = lock(&self.state).dirty.count() >= MAX_DIRTY_RANGES;
            if is_crowded {
                lock(&self.state).touched = Regions::default();
            }
            if is_crowded || Instant::now() >= due {
                // A failure shows in the next write.
                let _: Result<(), _> = self.clean_idle_regions().await;
                due = Instant::now() + CLEANING_INTERVAL;
            }
        }
    }

    /// Flushes the copies, and then clears the dirty regions that nothing has written to since the last call.
    pub(super) async fn clean_idle_regions(&self) -> Result<(), Errno> {
        let mut idle = {
            let mut state = lock(&self.state);
            let mut idle = state.dirty.clone();
            let touched = std::mem::take(&mut state.touched);
            // A node that goes back to before these writes then shows that by its record's version.
            state.changes += u64::from(!touched.is_empty());
            idle.remove_all(&touched);
            for range in self.locks.ranges() {
                idle.remove(align(&range, REGION_BYTES, state.size));
            }
            idle
        };
        if idle.is_empty() {
            return self.store().await;
        }
        self.flush().await?;
        {
            let mut state = lock(&self.state);
            idle.remove_all(&state.touched);
            state.dirty.remove_all(&idle);
            state.recorded_dirty.remove_all(&idle);
            state.changes += 1;
        }
        self.store().await
    }
}
