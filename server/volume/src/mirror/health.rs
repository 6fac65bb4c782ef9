//! Finds the copies that have failed or fallen silent, brings them back, and clears the regions that are no longer dirty.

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
use super::state::{CopyState, REGION_BYTES};
use super::storing::{load_record, store_record};
use crate::member::{Member, Recovery};
use crate::server::VolumeFailure;

const TICK: Duration = Duration::from_millis(100);
/// A set of one copy has nothing to decide.
const IDLE_TICK: Duration = Duration::from_millis(500);
/// Silence is counted in ticks, so that a pause of this process is not held against the nodes. A node's restart takes less.
const SILENT_TICKS: u32 = 15;
/// A copy is lively if it was heard within this many.
const LIVELY_TICKS: u32 = 5;
/// A disk that ends no request for this long is stuck, if another copy's is not slow.
const STUCK: Duration = Duration::from_secs(5);
const SLOW: Duration = Duration::from_secs(1);
const READD_INTERVAL: Duration = Duration::from_millis(250);
/// The interval doubles with each failure of the copy's disk, up to this many times.
const MAX_DOUBLINGS: u32 = 10;
/// A region that was not written to for this long is clean.
const CLEANING_INTERVAL: Duration = Duration::from_secs(5);

/// For each copy, its count of answers, and for how many ticks that has not moved.
type Silences = BTreeMap<u64, (u64, u32)>;

impl Mirror {
    pub(super) async fn watch(self: Arc<Self>) {
        let mut silences = Silences::new();
        while self.pause_for_a_tick().await {
            self.look_for_failures();
            self.look_for_silence(&mut silences);
            let mut state = lock(&self.state);
            let is_owing = state.stored < state.required;
            for copy in state
                .copies
                .iter_mut()
                .filter(|copy| copy.member.is_none() && !copy.is_being_readded)
            {
                copy.is_being_readded = true;
                tokio::spawn(self.clone().keep_readding(copy.id));
            }
            // With no write to do it, the record would not show that the copy is stale.
            if is_owing && self.server.is_writable() && self.storing.try_lock().is_ok() {
                let mirror = self.clone();
                tokio::spawn(async move { mirror.store().await });
            }
        }
    }

    pub(super) async fn keep_cleaning(self: Arc<Self>) {
        while self.pause(CLEANING_INTERVAL).await {
            // A failure shows in the next write.
            let _: Result<(), _> = self.clean_idle_regions().await;
        }
    }

    /// Clears the dirty regions that nothing has written to since the last sweep.
    pub(super) async fn clean_idle_regions(&self) -> Result<(), Errno> {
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
            state.recorded_dirty.remove_all(&idle);
            state.changes += 1;
        }
        self.store().await
    }

    /// Writes off the copies whose members have failed. If one cannot be spared, the volume has failed.
    pub(super) fn look_for_failures(&self) {
        let members = lock(&self.state).members();
        for member in members {
            let Some(failure) = member.health().failure else { continue };
            if self.fault(&member, failure.to_string(), false) {
                continue;
            }
            self.server.fail(VolumeFailure::Member(member.export.clone(), failure));
        }
    }

    /// Returns false once the set is closed.
    pub(super) async fn pause(&self, time: Duration) -> bool {
        sleep(time).await;
        !lock(&self.state).is_closed
    }

    pub(super) async fn pause_for_a_tick(&self) -> bool {
        let is_alone = lock(&self.state).copies.len() == 1;
        self.pause(if is_alone { IDLE_TICK } else { TICK }).await
    }

    fn look_for_silence(&self, silences: &mut Silences) {
        let mut seen = Vec::new();
        let earlier = std::mem::take(silences);
        for copy in &lock(&self.state).copies {
            let Some(member) = &copy.member else { continue };
            let health = member.health();
            let same = earlier.get(&copy.id).filter(|(answers, _)| *answers == health.replies);
            let ticks = same.map_or(0, |(_, ticks)| ticks.saturating_add(1));
            silences.insert(copy.id, (health.replies, ticks));
            seen.push((member.clone(), copy.state, ticks, health.waiting));
        }
        let has_lively = seen.iter().any(|(_, state, ticks, waiting)| {
            *state == CopyState::Current && *ticks < LIVELY_TICKS && *waiting < SLOW
        });
        for (member, _, ticks, waiting) in seen.into_iter().filter(|_| has_lively) {
            if ticks >= SILENT_TICKS {
                self.fault(&member, "its node does not answer".into(), false);
            } else if waiting >= STUCK {
                self.fault(&member, format!("its disk has ended no request in {STUCK:?}"), true);
            }
        }
    }

    /// Tries to get a copy back, until it is or has left the set.
    async fn keep_readding(self: Arc<Self>, id: u64) {
        loop {
            let Some(failures) = lock(&self.state).copy(id).map(|copy| copy.disk_failures) else {
                return;
            };
            if !self.pause(READD_INTERVAL * (1 << failures.min(MAX_DOUBLINGS))).await {
                return;
            }
            let Err(why) = self.readd(id).await else { return };
            if let Some(copy) =
                lock(&self.state).copy(id).filter(|copy| copy.trouble.as_ref() != Some(&why))
            {
                warn!("{}: {why}", copy.export);
                copy.trouble = Some(why);
            }
        }
    }

    async fn readd(&self, id: u64) -> Result<(), String> {
        let known = lock(&self.state)
            .copy(id)
            .map(|copy| (copy.export.clone(), copy.token, copy.former.clone()));
        let Some((export, token, former)) = known else { return Ok(()) };
        if !self.server.is_writable() && former.is_none() {
            return Err("it is not current, and a read-only volume is not rebuilt".into());
        }
        let member =
            self.server.reclaim(&export, token).await.map_err(|error| error.to_string())?;
        member.set_recovery(Recovery::Fail);
        let examined = self.verify_returned(id, &member, former).await;
        let is_admitted = examined.is_ok() && {
            let mut state = lock(&self.state);
            let is_closed = state.is_closed;
            state.copy(id).filter(|_| !is_closed).is_some_and(|copy| {
                info!("{export}: back, with {} bytes to compare", copy.behind.bytes());
                member.watch_closely();
                copy.member = Some(member.clone());
                copy.most_behind_bytes = copy.behind.bytes();
                copy.former = None;
                copy.trouble = None;
                copy.is_being_readded = false;
                true
            })
        };
        if !is_admitted {
            member.release().await;
        }
        examined
    }

    /// Makes sure that a returning disk may be written to, and that all that it lacks is on record.
    async fn verify_returned(
        &self,
        id: u64,
        member: &Member,
        former: Option<Arc<Member>>,
    ) -> Result<(), String> {
        const REMEDY: &str = "to overwrite it, run `spiral volume replace`";
        let failed = |errno: Errno| errno.to_string();
        let (volume, version, size) = {
            let state = lock(&self.state);
            (state.volume, state.version, state.size)
        };
        if member.size() < size {
            return Err(format!("its disk is too small; it needs {size} bytes"));
        }
        let is_intact = match load_record(member).await.map_err(|error| error.to_string())? {
            Some(record) if Some(record.volume) != volume || record.copy != id => {
                return Err(format!("its disk is another copy, or another volume's; {REMEDY}"));
            }
            Some(record) if record.version > version => {
                return Err(format!("another server has attached it meanwhile; {REMEDY}"));
            }
            Some(_) => match former {
                Some(former) => member.has_writes_of(&former).await,
                None => true,
            },
            None if member.holds_data().await.map_err(failed)? => {
                return Err(format!("its disk holds data, and is not known as a copy; {REMEDY}"));
            }
            None => false,
        };
        if is_intact {
            return Ok(());
        }
        if !self.server.is_writable() {
            return Err("its disk is not the same as before".into());
        }
        self.change(|state| {
            let size = state.size;
            state.changes += 1;
            state.copy(id).into_iter().for_each(|copy| copy.behind = Regions::of(0..size));
        });
        // If the disk had its record first, a crash could leave it looking nearly current.
        self.store().await.map_err(failed)?;
        self.assign_disk(id, member).await.map_err(failed)
    }

    /// Gives a disk a record that says whose it is, and that is older than any other.
    pub(super) async fn assign_disk(&self, id: u64, member: &Member) -> Result<(), Errno> {
        let record = lock(&self.state).record(self.number, id).ok_or(Errno::INVAL)?;
        let record = Record { version: Version::default(), ..record };
        store_record(member, Some(&record)).await
    }
}
