//! Takes a faulted copy back: claims its export again, and makes sure that its disk may be resynced.

use std::sync::Arc;
use std::time::Duration;

use nbd_proto::transmission::Errno;
use spiral_config::RemoteExport;
use spiral_sys::lock;
use tracing::{info, warn};

use super::faults::NotReadded;
use super::record::{Record, Version};
use super::state::{CopyState, MirrorCopy};
use super::storing::{load_record, store_record};
use super::{Mirror, Refused};
use crate::member::{Member, Recovery};

const READD_INTERVAL: Duration = Duration::from_millis(250);
/// The interval doubles with each fault that calls for a backoff, up to this many times.
const MAX_DOUBLINGS: u32 = 10;

/// A copy that nothing takes back by itself, for as long as this lasts.
pub struct Withdrawn<'a> {
    mirror: &'a Mirror,
    id: u64,
}

impl Drop for Withdrawn<'_> {
    fn drop(&mut self) {
        if let Some(copy) = lock(&self.mirror.state).copy(self.id) {
            copy.is_withdrawn = false;
        }
    }
}

impl Mirror {
    /// Tries to get a copy back, until it is back or has left the set.
    pub(super) async fn keep_readding(self: Arc<Self>, id: u64) {
        self.readd_with_backoff(id).await;
        if let Some(copy) = lock(&self.state).copy(id) {
            copy.is_being_readded = false;
        }
    }

    /// Faults a copy and gives up its claim, so that its disk can be [overwritten](Self::readmit) whatever it holds.
    /// The copy stays a member throughout, so a crash leaves it at worst faulted.
    pub async fn withdraw(&self, export: &RemoteExport) -> Result<Withdrawn<'_>, Refused> {
        let id = self.find(export)?;
        self.flush().await?;
        let member = self.change(|state| {
            if !state.can_spare(id) {
                return Err(Refused::LastCopy(export.clone()));
            }
            let member = state.take_member(id);
            if let Some(member) = &member {
                member.set_recovery(Recovery::Fail);
            }
            state.start_from_nothing(id);
            if let Some(copy) = state.copy(id) {
                copy.backoff_faults = 0;
                copy.is_withdrawn = true;
            }
            Ok(member)
        })?;
        let withdrawn = Withdrawn { mirror: self, id };
        let stored = self.store().await;
        if let Some(member) = member {
            member.release().await;
        }
        Ok(stored.map(|()| withdrawn)?)
    }

    /// Makes a member's disk that of a withdrawn copy.
    pub async fn readmit(&self, copy: Withdrawn<'_>, member: Arc<Member>) -> Result<(), Refused> {
        self.assign_disk(copy.id, &member).await?;
        member.set_recovery(Recovery::Fail);
        self.change(|state| {
            if let Some(copy) = state.copy(copy.id) {
                copy.token = member.token;
                copy.is_withdrawn = false;
            }
            state.is_unpublished = true;
        });
        let is_back = self.begin_resync(copy.id, &member);
        is_back.then_some(()).ok_or_else(|| Refused::NoMember(member.export.clone()))
    }

    async fn readd_with_backoff(&self, id: u64) {
        let mut intervals = 0;
        while self.pause(READD_INTERVAL).await {
            intervals += 1;
            match lock(&self.state).copy(id).filter(|copy| copy.state == CopyState::Faulted) {
                None => return,
                Some(copy) if copy.is_withdrawn => continue,
                Some(copy) if intervals < 1 << copy.backoff_faults.min(MAX_DOUBLINGS) => continue,
                Some(_) => intervals = 0,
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

    /// Gives a faulted copy its new member. Returns false if the copy has left or been withdrawn, or the set is closed.
    fn begin_resync(&self, id: u64, member: &Arc<Member>) -> bool {
        let mut state = lock(&self.state);
        if state.is_closed {
            return false;
        }
        let awaits_it = |copy: &&mut MirrorCopy| copy.token == member.token && !copy.is_withdrawn;
        let Some(copy) = state.copy(id).filter(awaits_it) else { return false };
        info!("{}: back, with {} bytes to compare", copy.export, copy.behind.bytes());
        member.watch_closely();
        copy.state = CopyState::Resyncing;
        copy.member = Some(member.clone());
        copy.most_behind_bytes = copy.behind.bytes();
        copy.former = None;
        copy.trouble = None;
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
        lock(&self.state).start_from_nothing(id);
        // If the disk had its record first, a crash could leave it looking nearly current.
        self.store().await?;
        Ok(self.assign_disk(id, member).await?)
    }
}
