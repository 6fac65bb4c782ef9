//! Finds the legs that have failed or fallen silent, brings them back, and clears the regions that are no longer dirty.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use nbd_proto::transmission::Errno;
use spiral_sys::lock;
use tokio::time::sleep;
use tracing::{info, warn};

use super::Mirror;
use super::record::{Record, Version};
use super::regions::{Regions, align};
use super::state::{REGION_BYTES, Role};
use super::storing::{load_record, store_record};
use crate::member::{Member, Recovery};
use crate::server::VolumeFailure;

const TICK: Duration = Duration::from_millis(100);
/// A set of one leg has nothing to decide.
const IDLE_TICK: Duration = Duration::from_millis(500);
/// Silence is counted in ticks, so that a pause of this process is not held against the nodes. A node's restart takes less.
const SILENT_TICKS: u32 = 15;
/// A leg is lively if it was heard within this many.
const LIVELY_TICKS: u32 = 5;
/// A disk that ends no request for this long is stuck, if another leg's is not slow.
const STUCK: Duration = Duration::from_secs(5);
const SLOW: Duration = Duration::from_secs(1);
const RECALL_INTERVAL: Duration = Duration::from_millis(250);
/// The interval doubles with each failure of the leg's disk, up to this many times.
const MAX_DOUBLINGS: u32 = 10;
/// A region that was not written to for this long is clean.
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);

/// For each leg, its count of answers, and for how many ticks that has not moved.
type Silences = BTreeMap<u64, (u64, u32)>;

impl Mirror {
    pub(super) async fn watch(self: Arc<Self>) {
        let mut silences = Silences::new();
        while self.pause_for_a_tick().await {
            self.look_for_failures();
            self.look_for_silence(&mut silences);
            let mut state = lock(&self.state);
            let is_owing = state.stored < state.owed;
            for leg in state.legs.iter_mut().filter(|leg| leg.link.is_none() && !leg.is_recalled) {
                leg.is_recalled = true;
                tokio::spawn(self.clone().recall(leg.id));
            }
            // With no write to do it, the record would not show that the leg is stale.
            if is_owing && self.site.is_writable() && self.storing.try_lock().is_ok() {
                let mirror = self.clone();
                tokio::spawn(async move { mirror.store().await });
            }
        }
    }

    pub(super) async fn keep_sweeping(self: Arc<Self>) {
        while self.pause(SWEEP_INTERVAL).await {
            // A failure shows in the next write.
            let _: Result<(), _> = self.sweep().await;
        }
    }

    /// Clears the dirty regions that nothing has written to since the last sweep.
    pub(super) async fn sweep(&self) -> Result<(), Errno> {
        let mut idle = {
            let mut state = lock(&self.state);
            let mut idle = state.dirty.clone();
            idle.remove_all(&std::mem::take(&mut state.touched));
            self.locks
                .ranges()
                .iter()
                .for_each(|range| idle.remove(align(range, REGION_BYTES, state.size)));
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
            state.covered.remove_all(&idle);
            state.changes += 1;
        }
        self.store().await
    }

    /// Writes off the legs whose links have failed. If one cannot be spared, the volume has failed.
    pub(super) fn look_for_failures(&self) {
        let links = lock(&self.state).links();
        for link in links {
            let Some(failure) = link.health().failure else { continue };
            if self.expel(&link, failure.to_string(), false) {
                continue;
            }
            self.site.fail(VolumeFailure::Member(link.export.clone(), failure));
        }
    }

    /// Returns false once the set is closed.
    pub(super) async fn pause(&self, time: Duration) -> bool {
        sleep(time).await;
        !lock(&self.state).is_closed
    }

    pub(super) async fn pause_for_a_tick(&self) -> bool {
        let is_alone = lock(&self.state).legs.len() == 1;
        self.pause(if is_alone { IDLE_TICK } else { TICK }).await
    }

    fn look_for_silence(&self, silences: &mut Silences) {
        let mut seen = Vec::new();
        let earlier = std::mem::take(silences);
        for leg in &lock(&self.state).legs {
            let Some(link) = &leg.link else { continue };
            let pulse = link.health();
            let same = earlier.get(&leg.id).filter(|(answers, _)| *answers == pulse.replies);
            let ticks = same.map_or(0, |(_, ticks)| ticks.saturating_add(1));
            silences.insert(leg.id, (pulse.replies, ticks));
            seen.push((link.clone(), leg.role, ticks, pulse.waiting));
        }
        let has_lively = seen.iter().any(|(_, role, ticks, waiting)| {
            *role == Role::Current && *ticks < LIVELY_TICKS && *waiting < SLOW
        });
        for (link, _, ticks, waiting) in seen.into_iter().filter(|_| has_lively) {
            if ticks >= SILENT_TICKS {
                self.expel(&link, "its node does not answer".into(), false);
            } else if waiting >= STUCK {
                self.expel(&link, format!("its disk has ended no request in {STUCK:?}"), true);
            }
        }
    }

    /// Tries to get a leg back, until it is or has left the set.
    async fn recall(self: Arc<Self>, id: u64) {
        loop {
            let Some(failures) = lock(&self.state).leg(id).map(|leg| leg.disk_failures) else {
                return;
            };
            if !self.pause(RECALL_INTERVAL * (1 << failures.min(MAX_DOUBLINGS))).await {
                return;
            }
            let Err(why) = self.readmit(id).await else { return };
            if let Some(leg) =
                lock(&self.state).leg(id).filter(|leg| leg.trouble.as_ref() != Some(&why))
            {
                warn!("{}: {why}", leg.export);
                leg.trouble = Some(why);
            }
        }
    }

    async fn readmit(&self, id: u64) -> Result<(), String> {
        let known = lock(&self.state)
            .leg(id)
            .map(|leg| (leg.export.clone(), leg.token, leg.former.clone()));
        let Some((export, token, former)) = known else { return Ok(()) };
        if !self.site.is_writable() && former.is_none() {
            return Err("it is not current, and a read-only volume is not rebuilt".into());
        }
        let link = self.site.reclaim(&export, token).await.map_err(|error| error.to_string())?;
        link.set_recovery(Recovery::Fail);
        let examined = self.examine(id, &link, former).await;
        let is_admitted = examined.is_ok() && {
            let mut state = lock(&self.state);
            let is_closed = state.is_closed;
            state.leg(id).filter(|_| !is_closed).is_some_and(|leg| {
                info!("{export}: back, with {} bytes to compare", leg.behind.bytes());
                link.watch_closely();
                leg.link = Some(link.clone());
                leg.most_behind_bytes = leg.behind.bytes();
                leg.former = None;
                leg.trouble = None;
                leg.is_recalled = false;
                true
            })
        };
        if !is_admitted {
            link.release().await;
        }
        examined
    }

    /// Makes sure that a returning disk may be written to, and that all that it lacks is on record.
    async fn examine(
        &self,
        id: u64,
        link: &Member,
        former: Option<Arc<Member>>,
    ) -> Result<(), String> {
        const REMEDY: &str = "to overwrite it, run `spiral volume replace`";
        let failed = |errno: Errno| errno.to_string();
        let (volume, version, size) = {
            let state = lock(&self.state);
            (state.volume, state.version, state.size)
        };
        if link.size() < size {
            return Err(format!("its disk is too small; it needs {size} bytes"));
        }
        let is_intact = match load_record(link).await.map_err(|error| error.to_string())? {
            Some(record) if Some(record.volume) != volume || record.leg != id => {
                return Err(format!("its disk is another copy, or another volume's; {REMEDY}"));
            }
            Some(record) if record.version > version => {
                return Err(format!("another server has attached it meanwhile; {REMEDY}"));
            }
            Some(_) => match former {
                Some(former) => link.has_writes_of(&former).await,
                None => true,
            },
            None if link.holds_data().await.map_err(failed)? => {
                return Err(format!("its disk holds data, and is not known as a copy; {REMEDY}"));
            }
            None => false,
        };
        if is_intact {
            return Ok(());
        }
        if !self.site.is_writable() {
            return Err("its disk is not the same as before".into());
        }
        self.change(|state| {
            let size = state.size;
            state.changes += 1;
            state.leg(id).into_iter().for_each(|leg| leg.behind = Regions::of(0..size));
        });
        // If the disk had its record first, a crash could leave it looking nearly current.
        self.store().await.map_err(failed)?;
        self.brand(id, link).await.map_err(failed)
    }

    /// Gives a disk a record that says whose it is, and that is older than any other.
    pub(super) async fn brand(&self, id: u64, link: &Member) -> Result<(), Errno> {
        let record = lock(&self.state).record(self.number, id).ok_or(Errno::INVAL)?;
        let record = Record { version: Version::default(), ..record };
        store_record(link, Some(&record)).await
    }
}
