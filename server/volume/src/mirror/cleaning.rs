//! Takes the regions that nothing writes to any more off the dirty list, so that a crash leaves less to compare.

use std::sync::Arc;
use std::time::Duration;

use nbd_proto::transmission::Errno;
use spiral_sys::lock;

use super::Mirror;
use super::regions::align;
use super::state::REGION_BYTES;

/// A region that was not written to for this long is clean.
const CLEANING_INTERVAL: Duration = Duration::from_secs(5);

impl Mirror {
    pub(super) async fn keep_cleaning(self: Arc<Self>) {
        while self.pause(CLEANING_INTERVAL).await {
            // A failure shows in the next write.
            let _: Result<(), _> = self.clean_idle_regions().await;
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
