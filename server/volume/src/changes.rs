//! What `spiral volume` does to a volume that is attached. Each change is checked before its first write, takes effect with
//! one record, and can be asked for again after a crash.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use spiral_config::RemoteExport;
use spiral_run_dir::condition::MemberState;

use crate::assemble::{self, DEFAULT_STRIPE_BYTES, NewGroup};
use crate::commands::{Damage, Scrub};
use crate::member::{Claiming, Member};
use crate::mirror::{Record, Refused, Regions, Version, load_record, store_record};
use crate::search::Found;
use crate::volume::{Parts, Set, Volume};
use crate::{Backing, Error};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// A scrub waits this many polls for a copy that is away, since its node may just be restarting.
const AWAY_POLLS: u32 = 50;
/// A scrub lists this many of the ranges that it could not repair.
const MAX_LISTED: usize = 100;

impl Volume {
    /// Gives each set one more copy, unless it has that one already.
    pub async fn add_copy(&self, exports: &[RemoteExport], overwrite: bool) -> Result<(), Error> {
        let parts = self.parts();
        if exports.len() != parts.sets.len() {
            return Err(Error::SetCount { sets: parts.sets.len(), given: exports.len() });
        }
        let mut additions = Vec::new();
        for (set, export) in parts.sets.iter().zip(exports) {
            let copies = set.mirror.copies();
            if copies.iter().any(|copy| copy.export == *export) {
                continue;
            }
            if copies.iter().filter(|copy| !copy.is_replacement).count()
                >= spiral_config::Volume::MAX_COPIES.into()
            {
                return Err(Error::TooManyCopies);
            }
            additions.push((set, self.claim_copy(set, export, None, overwrite).await?));
        }
        self.record_as_it_is().await?;
        for (set, found) in additions {
            set.mirror.add(found.member, None).await?;
        }
        self.record_as_it_is().await
    }

    /// Replaces a member. An old one that is current stays until the new one is. The two may have the same name.
    pub async fn replace(
        &self,
        old: &RemoteExport,
        new: &RemoteExport,
        overwrite: bool,
    ) -> Result<(), Error> {
        let set = self.set_of(old)?;
        let copies = set.mirror.copies();
        if old != new && copies.iter().any(|copy| copy.export == *new) {
            return Ok(());
        }
        // A replacement whose disk is no longer known can be rebuilt as any other copy.
        let is_rebuilt = |export: &RemoteExport| export == old && export == new;
        if let Some(pending) =
            copies.iter().find(|copy| copy.is_replacement && !is_rebuilt(&copy.export))
        {
            return Err(Error::ReplacementUnderWay(pending.export.clone()));
        }
        self.record_as_it_is().await?;
        if old == new {
            return self.resync_in_place(&set, old, overwrite).await;
        }
        let found = self.claim_copy(&set, new, Some(old), overwrite).await?;
        set.mirror.add(found.member, Some(old)).await?;
        self.record_as_it_is().await
    }

    pub async fn remove(&self, export: &RemoteExport) -> Result<(), Error> {
        self.set_of(export)?.mirror.remove(export).await?;
        self.record_as_it_is().await
    }

    /// Adds a group of these members, with as many copies as the volume has. With none, uses all of each disk.
    pub async fn grow(&self, exports: &[RemoteExport], overwrite: bool) -> Result<(), Error> {
        let members = self.exports();
        match exports {
            [] => self.use_larger_disks().await,
            _ if exports.iter().all(|export| members.contains(export)) => Ok(()),
            _ => self.add_group(exports, overwrite).await,
        }
    }

    /// Compares all copies, once any resync has ended.
    pub async fn scrub(&self, trusted: &[RemoteExport]) -> Result<Scrub, Error> {
        trusted.iter().try_for_each(|export| self.set_of(export).map(drop))?;
        self.require_new_nodes().await?;
        let mut away_polls = 0;
        while let Some(copy) =
            self.copies().into_iter().find(|copy| copy.state != MemberState::Current)
        {
            let is_stuck = copy.state == MemberState::Away || copy.trouble.is_some();
            away_polls = if is_stuck { away_polls + 1 } else { 0 };
            if away_polls > AWAY_POLLS {
                return Err(Error::Degraded(copy.export));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        self.scrub_range(0..u64::MAX, trusted).await
    }

    /// Compares the current copies in this range of each set's disks.
    pub(crate) async fn scrub_range(
        &self,
        range: Range<u64>,
        trusted: &[RemoteExport],
    ) -> Result<Scrub, Error> {
        let parts = self.parts();
        let outcomes =
            join_all(parts.sets.iter().map(|set| set.mirror.scrub(&range, trusted))).await;
        let mut scrub = Scrub::default();
        for (number, (set, outcome)) in parts.sets.iter().zip(outcomes).enumerate() {
            let scrubbed = outcome.map_err(|_| Error::ScrubInterrupted)?;
            let members: Vec<_> = set.mirror.copies().into_iter().map(|copy| copy.export).collect();
            scrub.repaired_bytes += scrubbed.repaired.bytes();
            scrub.repaired_ranges.extend(parts.on_volume(number, &scrubbed.repaired));
            scrub.damaged_ranges.extend(parts.on_volume(number, &scrubbed.damaged));
            for range in scrubbed.damaged.ranges() {
                let len = range.end - range.start;
                scrub.damaged_bytes += len;
                if scrub.damaged.len() < MAX_LISTED {
                    scrub.damaged.push(Damage {
                        members: members.clone(),
                        offset: range.start,
                        len,
                    });
                }
            }
        }
        Ok(scrub)
    }

    /// Takes the damaged blocks in these ranges of the volume as they are, from a `trusted` copy if their set has one.
    /// Returns how many bytes that was.
    pub async fn accept(
        &self,
        ranges: &[Range<u64>],
        trusted: &[RemoteExport],
    ) -> Result<u64, Error> {
        trusted.iter().try_for_each(|export| self.set_of(export).map(drop))?;
        let wanted = Regions::from_iter(ranges.iter().cloned());
        let parts = self.parts();
        let mut accepted_bytes = 0;
        for (number, set) in parts.sets.iter().enumerate() {
            let is_wanted = |block: &Range<u64>| {
                let on_volume = parts.geometry.volume_ranges(number, block.clone());
                // A label lies outside the volume, and goes with all of it.
                on_volume.iter().any(|range| wanted.overlaps(range))
                    || wanted.covers(&(0..parts.geometry.size()))
            };
            accepted_bytes += set.mirror.accept(is_wanted, trusted).await?;
        }
        Ok(accepted_bytes)
    }

    /// Rebuilds a member from nothing, so another copy must be current.
    async fn resync_in_place(
        &self,
        set: &Set,
        export: &RemoteExport,
        overwrite: bool,
    ) -> Result<(), Error> {
        if !overwrite {
            return Err(Error::HoldsOwnData(export.clone()));
        }
        let withdrawn = set.mirror.withdraw(export).await?;
        let found = self.claim(export).await?;
        require_fit(set, &found.member, Some(export))?;
        Ok(set.mirror.readmit(withdrawn, found.member).await?)
    }

    async fn use_larger_disks(&self) -> Result<(), Error> {
        let mut parts = Parts::clone(&self.parts());
        for group in self.parts().geometry.groups() {
            let mut smallest = u64::MAX;
            for copy in parts.sets[group.sets()].iter().flat_map(|set| set.mirror.copies()) {
                smallest = smallest.min(copy.member.ok_or(Error::Degraded(copy.export))?.size());
            }
            let size = assemble::capacity(group.layout, smallest);
            parts.geometry.enlarge(group, size).map_err(Error::Layout)?;
        }
        if parts.geometry == self.parts().geometry {
            return Ok(());
        }
        self.record_as_it_is().await?;
        for (number, set) in parts.sets.iter().enumerate() {
            set.mirror.enlarge(parts.geometry.set_size(number)).await?;
        }
        Ok(self.record(parts).await?)
    }

    async fn add_group(&self, exports: &[RemoteExport], overwrite: bool) -> Result<(), Error> {
        let mut parts = Parts::clone(&self.parts());
        let mut found = Vec::new();
        for export in exports {
            found.push(self.claim_new(export, overwrite).await?);
        }
        let copies =
            |set: &Arc<Set>| set.mirror.copies().iter().filter(|copy| !copy.is_replacement).count();
        let copies = parts.sets.iter().map(copies).max().unwrap_or(1);
        let stripe = parts.geometry.groups().find_map(|group| group.layout.stripe());
        let group = NewGroup::new(found, copies, Some(stripe.unwrap_or(DEFAULT_STRIPE_BYTES)))?;
        parts.geometry.add_group(group.layout, group.size).map_err(Error::Layout)?;
        self.record_as_it_is().await?;
        // With this record, a disk that a crash leaves labelled is known to hold nothing.
        for found in group.members() {
            store_record(&found.member, Some(&Record::reserving(self.id))).await?;
        }
        group.label(&self.server).await?;
        let added = group.start(&self.server, parts.sets.len()).await?;
        parts.sets.extend(added.iter().cloned());
        let recorded = async {
            for set in &added {
                set.mirror.learn_ids().await?;
            }
            self.record(parts).await
        };
        if let Err(errno) = recorded.await {
            join_all(added.iter().map(|set| set.mirror.close())).await;
            return Err(errno.into());
        }
        Ok(())
    }

    /// Claims a disk that can be a copy in this set, beside all of its copies but the one that it `replaces`.
    async fn claim_copy(
        &self,
        set: &Set,
        export: &RemoteExport,
        replaces: Option<&RemoteExport>,
        overwrite: bool,
    ) -> Result<Found, Error> {
        let found = self.claim_new(export, overwrite).await?;
        require_fit(set, &found.member, replaces)?;
        Ok(found)
    }

    async fn claim(&self, export: &RemoteExport) -> Result<Found, Error> {
        let found = Found::claim(self.server.clone(), export.clone(), Claiming::Patiently).await?;
        assemble::require_mirrors(&found)?;
        Ok(found)
    }

    async fn claim_new(&self, export: &RemoteExport, overwrite: bool) -> Result<Found, Error> {
        if self.exports().contains(export) {
            return Err(Error::Member(
                export.clone(),
                "it is a member of the volume already".into(),
            ));
        }
        let found = self.claim(export).await?;
        let sets = self.parts().sets.len();
        let is_left_over = found.record.as_ref().is_some_and(|record| {
            record.volume == self.id && (record.version == Version::default() || record.set >= sets)
        });
        if !overwrite && !is_left_over {
            let refusal = |error| match error {
                Error::HoldsData(export) => Error::HoldsOwnData(export),
                other => other,
            };
            assemble::require_unused(&found).await.map_err(refusal)?;
        }
        Ok(found)
    }

    async fn record_as_it_is(&self) -> Result<(), Error> {
        self.require_new_nodes().await?;
        Ok(self.record(Parts::clone(&self.parts())).await?)
    }

    /// Fails unless every node can keep a record. A volume without records may lie on nodes of any release.
    pub(crate) async fn require_new_nodes(&self) -> Result<(), Error> {
        for member in self.members().into_iter().filter(|_| !self.is_recorded()) {
            let loaded = load_record(&member).await;
            loaded.map_err(|error| Error::Member(member.export.clone(), error.to_string()))?;
        }
        Ok(())
    }

    fn set_of(&self, export: &RemoteExport) -> Result<Arc<Set>, Error> {
        let has_it =
            |set: &&Arc<Set>| set.mirror.copies().iter().any(|copy| copy.export == *export);
        Ok(self
            .parts()
            .sets
            .iter()
            .find(has_it)
            .cloned()
            .ok_or_else(|| Refused::NoMember(export.clone()))?)
    }
}

/// Fails unless a disk is large enough for this set, and apart from all of its copies but the one that it `replaces`.
fn require_fit(set: &Set, member: &Member, replaces: Option<&RemoteExport>) -> Result<(), Error> {
    for copy in set.mirror.copies().iter().filter(|copy| Some(&copy.export) != replaces) {
        assemble::require_apart(member, &copy.export, copy.member.as_deref())?;
    }
    let needed = set.mirror.size();
    if member.size() < needed {
        return Err(Error::Member(
            member.export.clone(),
            format!("it has {} bytes, and a copy needs {needed}", member.size()),
        ));
    }
    Ok(())
}
