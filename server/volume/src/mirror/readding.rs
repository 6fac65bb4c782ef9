//! Takes a faulted copy back: claims its export again, and makes sure that its disk may be resynced.

use std::sync::Arc;
use std::time::Duration;

use nbd_proto::transmission::Errno;
use spiral_sys::lock;
use tracing::{info, warn};

use super::Mirror;
use super::faults::NotReadded;
use super::record::{Record, Version};
use super::regions::Regions;
use super::state::CopyState;
use super::storing::{load_record, store_record};
use crate::member::{Member, Recovery};

const READD_INTERVAL: Duration = Duration::from_millis(250);
/// The interval doubles with each fault that calls for a backoff, up to this many times.
const MAX_DOUBLINGS: u32 = 10;

impl Mirror {
    /// Tries to get a copy back, until it is back or has left the set.
    pub(super) async fn keep_readding(self: Arc<Self>, id: u64) {
        loop {
            let Some(faults) = lock(&self.state).copy(id).map(|copy| copy.backoff_faults) else {
                return;
            };
            if !self.pause(READD_INTERVAL * (1 << faults.min(MAX_DOUBLINGS))).await {
                return;
            }
            let Err(why) = self.readd(id).await else { return };
            if let Some(copy) = lock(&self.state).copy(id)
                && copy.trouble.as_ref().is_none_or(|known| known.to_string() != why.to_string())
            {
                warn!("{}: {why}", copy.export);
                copy.trouble = Some(why.into());
            }
        }
    }

    /// Gives a disk a record that says whose it is, and that is older than any other.
    pub(super) async fn assign_disk(&self, id: u64, member: &Member) -> Result<(), Errno> {
        let record = lock(&self.state).record(self.number, id).ok_or(Errno::INVAL)?;
        store_record(member, Some(&Record { version: Version::default(), ..record })).await
    }

    async fn readd(&self, id: u64) -> Result<(), NotReadded> {
        let (export, token, former) = match lock(&self.state).copy(id) {
            Some(copy) => (copy.export.clone(), copy.token, copy.former.clone()),
            None => return Ok(()),
        };
        if !self.server.is_writable() && former.is_none() {
            return Err(NotReadded::StaleOnReadOnly);
        }
        let member = self.server.reclaim(&export, token).await?;
        member.set_recovery(Recovery::Fail);
        let verified = self.verify_returned(id, &member, former).await;
        if verified.is_err() || !self.begin_resync(id, &member) {
            member.release().await;
        }
        verified
    }

    /// Gives a faulted copy its new member. Returns false if the copy has left, or the set is closed.
    fn begin_resync(&self, id: u64, member: &Arc<Member>) -> bool {
        let mut state = lock(&self.state);
        if state.is_closed {
            return false;
        }
        let Some(copy) = state.copy(id) else { return false };
        info!("{}: back, with {} bytes to compare", copy.export, copy.behind.bytes());
        member.watch_closely();
        copy.state = CopyState::Resyncing;
        copy.member = Some(member.clone());
        copy.most_behind_bytes = copy.behind.bytes();
        copy.former = None;
        copy.trouble = None;
        copy.is_being_readded = false;
        true
    }

    /// Makes sure that a returning disk may be written to, and that all that it lacks is on record.
    async fn verify_returned(
        &self,
        id: u64,
        member: &Member,
        former: Option<Arc<Member>>,
    ) -> Result<(), NotReadded> {
        let (volume, version, size, known_version) = {
            let mut state = lock(&self.state);
            let known_version = state.copy(id).map(|copy| copy.known_version).unwrap_or_default();
            (state.volume, state.version, state.size, known_version)
        };
        if member.size() < size {
            return Err(NotReadded::TooSmall(size));
        }
        let is_intact = match load_record(member).await? {
            Some(record) if Some(record.volume) != volume || record.copy != id => {
                return Err(NotReadded::AnotherCopy);
            }
            Some(record) if record.version > version => return Err(NotReadded::AttachedElsewhere),
            Some(record) if record.version < known_version => {
                warn!(
                    "{}: its node has been rolled back, so all of its disk is compared",
                    member.export
                );
                false
            }
            Some(_) => match former {
                Some(former) => member.has_writes_of(&former).await,
                None => true,
            },
            None if member.holds_data().await? => return Err(NotReadded::HoldsData),
            None => false,
        };
        if is_intact {
            return Ok(());
        }
        if !self.server.is_writable() {
            return Err(NotReadded::ChangedOnReadOnly);
        }
        self.change(|state| {
            let whole = Regions::of(0..state.size);
            state.changes += 1;
            if let Some(copy) = state.copy(id) {
                copy.behind = whole;
                copy.known_version = Version::default();
            }
        });
        // If the disk had its record first, a crash could leave it looking nearly current.
        self.store().await?;
        Ok(self.assign_disk(id, member).await?)
    }
}
