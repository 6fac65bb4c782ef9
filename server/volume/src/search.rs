//! Finds a volume's members: those that were given, and those that their mirror records name.

use std::sync::Arc;
use std::time::Duration;

use spiral_config::RemoteExport;
use tokio::task::JoinSet;
use tokio::time::{Instant, timeout_at};
use tracing::warn;

use crate::Error;
use crate::history::Versions;
use crate::member::{Claiming, Member};
use crate::mirror::{Mirror, Record, Unloaded, load_record};
use crate::plan::{Plan, describes_volume};
use crate::server::Server;
use crate::volume::{Parts, Set, Volume};

/// Once the volume can be used, its other members are waited for this long. They can still join later.
const STRAGGLER_TIME: Duration = Duration::from_secs(1);
/// More than a volume can have, with those that it has had lately.
const MAX_EXPORTS: usize = 1024;

/// The outcome of a search.
pub struct Search {
    given: Vec<RemoteExport>,
    seen: Versions,
    found: Vec<Found>,
    failed: Vec<(RemoteExport, Error)>,
}

pub struct Found {
    pub member: Arc<Member>,
    pub record: Option<Record>,
    /// The id that a disk without a record bears.
    pub disk_id: Option<String>,
    /// Whether its node can keep a record.
    pub has_mirrors: bool,
}

impl Found {
    pub async fn claim(
        server: Arc<Server>,
        export: RemoteExport,
        how: Claiming,
    ) -> Result<Self, Error> {
        let member = server.claim(export, how).await?;
        match load_record(&member).await {
            Ok(record) => {
                let disk_id = if record.is_none() { member.read_disk_id().await } else { None };
                Ok(Self { member, record, disk_id, has_mirrors: true })
            }
            Err(Unloaded::OldNode) => {
                Ok(Self { member, record: None, disk_id: None, has_mirrors: false })
            }
            Err(error) => Err(Error::Member(member.export.clone(), error.to_string())),
        }
    }
}

impl Search {
    /// Claims all at once, since any of them may take long to fail.
    pub async fn run(
        server: &Arc<Server>,
        given: &[RemoteExport],
        seen: Versions,
        how: Claiming,
    ) -> Self {
        let mut search = Self { given: given.into(), seen, found: Vec::new(), failed: Vec::new() };
        let mut asked = Vec::new();
        let mut named = given.to_vec();
        let mut pending = JoinSet::new();
        let mut deadline = None;
        loop {
            for export in named.drain(..) {
                if !asked.contains(&export) && asked.len() < MAX_EXPORTS {
                    asked.push(export.clone());
                    let claim = Found::claim(server.clone(), export.clone(), how);
                    pending.spawn(async move { (export, claim.await) });
                }
            }
            let next = match deadline {
                Some(deadline) => timeout_at(deadline, pending.join_next()).await.unwrap_or(None),
                None => pending.join_next().await,
            };
            match next.and_then(Result::ok) {
                None => return search,
                Some((export, Err(error))) => search.failed.push((export, error)),
                Some((_, Ok(found))) => {
                    named.extend(found.record.iter().flat_map(Record::exports).cloned());
                    search.found.push(found);
                }
            }
            let is_usable = matches!(search.plan(false), Ok(Some(_)));
            deadline = is_usable.then(|| deadline.unwrap_or(Instant::now() + STRAGGLER_TIME));
        }
    }

    /// Whether a record describes the whole volume. Otherwise that is just the members that were given.
    pub fn is_recorded(&self) -> bool {
        self.found.iter().filter_map(|found| found.record.as_ref()).any(describes_volume)
    }

    /// The members that were given, in their order.
    pub fn into_given(mut self) -> Result<Vec<Found>, Error> {
        let mut members = Vec::new();
        for export in std::mem::take(&mut self.given) {
            match self.found.iter().position(|found| found.member.export == export) {
                Some(index) => members.push(self.found.swap_remove(index)),
                None => return Err(self.take_error(&export)),
            }
        }
        Ok(members)
    }

    /// Fails unless all members are there that an attach needs.
    pub fn require_usable(mut self) -> Result<(), Error> {
        match self.plan(false) {
            Ok(Some(_)) => Ok(()),
            Ok(None) => self.into_given().map(drop),
            Err(error) => Err(self.explain(error)),
        }
    }

    /// Starts the volume that the records describe. With `may_degrade`, current copies that are missing are faulted.
    pub async fn resume(
        mut self,
        server: &Arc<Server>,
        may_degrade: bool,
    ) -> Result<Volume, Error> {
        let Plan { geometry, records, adopted } = match self.plan(may_degrade) {
            Ok(plan) => plan.ok_or(Error::NoFileSystem)?,
            Err(error) => return Err(self.explain(error)),
        };
        let id = records[0].volume;
        for (export, set) in adopted {
            warn!(
                "{export}: its node has no record of the volume, and its disk is recognised by its id"
            );
            for found in self.found.iter_mut().filter(|found| found.member.export == export) {
                found.record = Some(records[set].clone());
            }
        }
        let mut sets = Vec::new();
        for record in records {
            let size = geometry.set_size(record.set);
            let take = |copy| {
                let is_it = |found: &Found| {
                    found.record.as_ref().is_some_and(|its| (its.volume, its.copy) == (id, copy))
                        && found.member.size() >= size
                };
                Some(self.found.swap_remove(self.found.iter().position(is_it)?).member)
            };
            sets.push(Set::new(Mirror::resume(server.clone(), record, size, take)));
        }
        let parts = Parts { geometry, sets };
        let volume = Volume::new(server.clone(), parts.clone(), Some(id));
        server.release_all_but(&volume.members()).await;
        for set in &parts.sets {
            set.mirror.start().await?;
        }
        volume.record(parts).await?;
        let exports = volume.exports();
        if exports.len() != self.given.len()
            || exports.iter().any(|export| !self.given.contains(export))
        {
            warn!(
                "the configuration does not list the volume's members as they are now; {}",
                crate::members_line(&exports)
            );
        }
        Ok(volume)
    }

    fn plan(&self, may_degrade: bool) -> Result<Option<Plan>, Error> {
        Plan::make(&self.found, &self.given, &self.seen, may_degrade)
    }

    /// Adds to an error of [`Self::plan`] why the member is missing.
    fn explain(&mut self, mut error: Error) -> Error {
        const UNRECOGNISED: &str =
            "its node has another disk there, a smaller one, an older snapshot, or no record of it";
        let failed: Vec<_> =
            self.failed.iter().map(|(export, error)| (export, error.to_string())).collect();
        match &mut error {
            Error::MayBeNewer(export, why) | Error::NoneCurrent(export, why) => {
                let own = failed.into_iter().find(|(failed, _)| *failed == export);
                *why = own.map_or(UNRECOGNISED.into(), |(_, why)| why);
            }
            Error::SetMissing(_, why) if failed.is_empty() => *why = UNRECOGNISED.into(),
            Error::SetMissing(_, why) => {
                *why = failed.into_iter().map(|(_, why)| why).collect::<Vec<_>>().join("; ")
            }
            _ => {}
        }
        error
    }

    fn take_error(&mut self, export: &RemoteExport) -> Error {
        match self.failed.iter().position(|(failed, _)| failed == export) {
            Some(index) => self.failed.swap_remove(index).1,
            None => Error::Member(export.clone(), "it did not answer in time".into()),
        }
    }
}
