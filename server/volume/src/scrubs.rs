//! Runs a volume's scrubs, those that are asked for and those that are due, and remembers the last.
//!
//! A scrub that is due goes in slices. So one that is asked for need not wait for it, and it can pause while a copy is away
//! and go on after a restart.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spiral_config::{Period, RemoteExport};
use spiral_daemon::logging::RateLimit;
use spiral_run_dir::condition::{LastScrub, MemberState, ScrubTimes, unix_seconds};
use spiral_sys::lock;
use tracing::{info, warn};

use crate::commands::Scrub;
use crate::volume::Volume;
use crate::{Backing, Error};

const POLL_INTERVAL: Duration = Duration::from_millis(500);
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// How much of each disk one slice covers.
const SLICE_BYTES: u64 = 64 << 20;
/// Progress is stored in steps of this size.
const STORED_STEP_BYTES: u64 = 1 << 30;
/// The first scrub is due after this long at most, since it gives old data its checksums.
const FIRST_DELAY: Duration = Duration::from_secs(24 * 3600);

/// The scrubs' part of a volume's [history](crate::history).
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(default)]
pub struct ScrubLog {
    /// The id of the first set's disks, which tells this volume from an earlier one at the same mount point.
    disk_id: Option<String>,
    /// When this server first mounted the volume, in seconds since 1970.
    since: u64,
    last: Option<LastScrub>,
    progress: Option<Progress>,
}

/// How far a scrub that was due has come on each disk, and what it has found.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
struct Progress {
    offset: u64,
    repaired_bytes: u64,
    damaged_bytes: u64,
}

pub struct Scrubber {
    volume: Arc<Volume>,
    interval: Option<Duration>,
    log: Mutex<ScrubLog>,
    /// Scrubs and slices take turns.
    turn: tokio::sync::Mutex<()>,
}

impl Scrubber {
    /// With no `interval`, and on a read-only volume, no scrub is ever due.
    pub fn new(volume: Arc<Volume>, interval: Option<Period>, log: ScrubLog) -> Arc<Self> {
        let interval = interval.map(|period| period.0).filter(|_| volume.server.is_writable());
        Arc::new(Self { volume, interval, log: log.into(), turn: Default::default() })
    }

    /// Begins to keep to the schedule. The volume must have learnt its ids.
    pub fn start(self: &Arc<Self>) {
        let disk_id = self.volume.parts().sets[0].mirror.outline().disk_id;
        lock(&self.log).adapt(disk_id, unix_seconds());
        tokio::spawn(self.clone().keep_to_schedule());
    }

    /// Scrubs all of the volume now. That takes the place of a scrub that was due.
    pub async fn scrub(&self, trusted: &[RemoteExport]) -> Result<Scrub, Error> {
        let _turn = self.turn.lock().await;
        let scrub = self.volume.scrub(trusted).await?;
        self.finish(scrub.repaired_bytes, scrub.damaged_bytes);
        Ok(scrub)
    }

    pub fn times(&self) -> ScrubTimes {
        let log = lock(&self.log);
        ScrubTimes {
            last_scrub: log.last,
            next_scrub: self.interval.map(|interval| log.due(interval)),
        }
    }

    /// The log as it is to be stored.
    pub fn log(&self) -> ScrubLog {
        let mut log = lock(&self.log).clone();
        if let Some(progress) = &mut log.progress {
            progress.offset -= progress.offset % STORED_STEP_BYTES;
        }
        log
    }

    async fn keep_to_schedule(self: Arc<Self>) {
        static LOG: RateLimit = RateLimit::new();
        let mut pause = POLL_INTERVAL;
        while self.volume.pause(pause).await {
            pause = match self.scrub_slice_if_due().await {
                Ok(true) => Duration::ZERO,
                Ok(false) => POLL_INTERVAL,
                Err(error) => {
                    LOG.run(|| warn!("the scheduled scrub waits: {error}"));
                    RETRY_INTERVAL
                }
            };
        }
    }

    /// Returns whether a slice was due, and could be scrubbed.
    async fn scrub_slice_if_due(&self) -> Result<bool, Error> {
        let _turn = self.turn.lock().await;
        let is_due = self.times().next_scrub.is_some_and(|due| due <= unix_seconds());
        if !is_due || self.volume.copies().iter().any(|copy| copy.state != MemberState::Current) {
            return Ok(false);
        }
        let mut progress = lock(&self.log).progress.unwrap_or_default();
        if progress.offset == 0 {
            self.volume.require_new_nodes().await?;
        }
        let slice = progress.offset..progress.offset + SLICE_BYTES;
        let found = self.volume.scrub_range(slice.clone(), &[]).await?;
        progress.offset = slice.end;
        progress.repaired_bytes += found.repaired_bytes;
        progress.damaged_bytes += found.damaged_bytes;
        if self.volume.parts().sets.iter().all(|set| set.mirror.size() <= slice.end) {
            self.finish(progress.repaired_bytes, progress.damaged_bytes);
        } else {
            lock(&self.log).progress = Some(progress);
        }
        Ok(true)
    }

    fn finish(&self, repaired_bytes: u64, damaged_bytes: u64) {
        info!(
            "a scrub has ended, with {repaired_bytes} bytes repaired and {damaged_bytes} left damaged"
        );
        let mut log = lock(&self.log);
        log.last = Some(LastScrub { ended: unix_seconds(), repaired_bytes, damaged_bytes });
        log.progress = None;
    }
}

impl ScrubLog {
    /// Forgets another volume's scrubs, and any time that a wrong clock has put in the future.
    fn adapt(&mut self, disk_id: Option<String>, now: u64) {
        if self.disk_id != disk_id || self.since == 0 {
            *self = Self { disk_id, since: now, ..Self::default() };
        }
        self.since = self.since.min(now);
        if let Some(last) = &mut self.last {
            last.ended = last.ended.min(now);
        }
    }

    fn due(&self, interval: Duration) -> u64 {
        match self.last {
            Some(last) => last.ended + interval.as_secs().max(1),
            None => self.since + interval.min(FIRST_DELAY).as_secs(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: u64 = 24 * 3600;
    const MONTH: Duration = Duration::from_secs(30 * DAY);

    #[test]
    fn the_first_scrub_is_due_within_a_day_and_neither_a_new_volume_nor_a_wrong_clock_puts_one_off()
    {
        let mut log = ScrubLog::default();
        log.adapt(Some("a".into()), DAY);
        log.adapt(Some("a".into()), 5 * DAY);
        assert_eq!(log.due(MONTH), 2 * DAY);

        log.last = Some(LastScrub { ended: 900 * DAY, repaired_bytes: 0, damaged_bytes: 0 });
        log.adapt(Some("a".into()), 6 * DAY);
        assert_eq!(log.due(MONTH), 36 * DAY);
        log.adapt(Some("b".into()), 7 * DAY);
        assert_eq!((log.last, log.due(MONTH)), (None, 8 * DAY));
    }
}
