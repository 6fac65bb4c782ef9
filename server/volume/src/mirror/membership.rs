//! The start and the end of a mirror set, and the copies that are added to it and taken away.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;
use nbd_proto::checksums::CHUNK_BYTES;
use nbd_proto::identity::HEAD_BYTES;
use nbd_proto::layout::LABEL_AREA_BYTES;
use nbd_proto::mirroring::Digest;
use nbd_proto::transmission::{Command, Errno, Request};
use spiral_config::RemoteExport;
use spiral_range_locks::RangeLocks;
use spiral_run_dir::condition::{Comparison, MemberState};
use spiral_sys::lock;
use tracing::info;

use super::Mirror;
use super::outline::{Outline, SetOutline};
use super::paths::Paths;
use super::record::{Record, Shape, Version};
use super::regions::{Regions, align};
use super::state::{CopyState, MirrorCopy, State};
use super::storing::store_record;
use crate::member::{Member, Recovery};
use crate::server::Server;

/// A file system's superblock lies in this much of a disk, with or without a label.
const SUPERBLOCK_REACH_BYTES: u64 = 2 * LABEL_AREA_BYTES;
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

/// A copy, as it is at one moment.
pub struct CopyView {
    pub export: RemoteExport,
    pub state: MemberState,
    pub member: Option<Arc<Member>>,
    pub trouble: Option<String>,
    pub behind_bytes: u64,
    pub most_behind_bytes: u64,
    /// Whether another copy leaves when this one is current.
    pub is_replacement: bool,
    pub is_slow: bool,
}

/// Why a set cannot do as it is asked.
#[derive(Debug, thiserror::Error)]
pub enum Refused {
    #[error("{0} is the only copy that is current")]
    LastCopy(RemoteExport),
    #[error("{0} is not a member of the volume")]
    NoMember(RemoteExport),
    #[error(
        "{0} and {1} should be equal, but one was changed or restored outside Spiral. Stop the agent of the wrong one, and attach with --degraded"
    )]
    Diverged(Box<RemoteExport>, Box<RemoteExport>),
    #[error(
        "{0} cannot read {1:?} at all, so there is nothing to accept; overwrite or delete the file, or replace the disk"
    )]
    Unreadable(RemoteExport, Range<u64>),
    #[error("the copies differ there, and {0} is not current; wait until the volume is healthy")]
    CopyMissing(RemoteExport),
    #[error("I/O on the volume failed: {0}")]
    Disk(#[from] Errno),
}

impl Mirror {
    /// A set without records, of copies that hold the same data or none. Call [`Self::start`] next.
    pub fn new(
        server: Arc<Server>,
        number: usize,
        claimed: Vec<Arc<Member>>,
        size: u64,
    ) -> Arc<Self> {
        let copy = |member| MirrorCopy::new(server.random_id(), member, CopyState::Current);
        let mut state = State::new(claimed.into_iter().map(copy).collect(), size);
        if state.copies.len() > 1 {
            state.unsynced = Regions::of(0..size);
        }
        Self::with_state(server, number, state)
    }

    /// A set that goes on from an [elected](Record::elect) record. `found` has the copies that are there, by their ids.
    /// Call [`Self::start`] next.
    pub fn resume(
        server: Arc<Server>,
        mut record: Record,
        size: u64,
        mut found: impl FnMut(u64) -> Option<Arc<Member>>,
    ) -> Arc<Self> {
        if !server.is_writable() {
            record.keep_one_if_dirty();
        }
        let copies = record.copies.into_iter().map(|known| {
            // A read-only volume is never resynced.
            let member =
                if known.is_current || server.is_writable() { found(known.id) } else { None };
            let copy = match member {
                Some(member) if known.is_current => {
                    MirrorCopy::new(known.id, member, CopyState::Current)
                }
                Some(member) => MirrorCopy::new(known.id, member, CopyState::Resyncing),
                None => MirrorCopy::faulted(known.id, known.export, (server.random)()),
            };
            MirrorCopy {
                most_behind_bytes: known.behind.bytes(),
                behind: known.behind,
                replaces: known.replaces,
                is_new: known.is_new,
                is_derived: known.is_derived,
                known_version: known.known_version,
                ..copy
            }
        });
        let state = State {
            volume: Some(record.volume),
            version: record.version,
            shape: record.shape,
            outline: record.outline,
            unresolved: record.dirty,
            unsynced: record.unsynced,
            disputed: record.disputed,
            changes: 1,
            ..State::new(copies.collect(), size)
        };
        Self::with_state(server, record.set, state)
    }

    /// Puts the set on record if it has one, and begins to look after it.
    pub async fn start(self: &Arc<Self>) -> Result<(), Refused> {
        self.require_equal_heads().await?;
        let current = self.change(|state| {
            for copy in &state.copies {
                let Some(member) = &copy.member else { continue };
                member.set_recovery(match copy.state {
                    CopyState::Current => Recovery::ReplayAndAnnounce,
                    _ => Recovery::Fail,
                });
                if state.copies.len() > 1 {
                    member.watch_closely();
                }
            }
            state.current_members()
        });
        tokio::spawn(self.clone().watch());
        self.store().await?;
        let ready = Request::new(Command::Ready, 0, 0);
        let results =
            join_all(current.iter().map(|member| self.call(member, ready, Bytes::new()))).await;
        self.outcome(&current, results).await?;
        tokio::spawn(self.clone().keep_cleaning());
        tokio::spawn(self.clone().keep_resolving());
        tokio::spawn(self.clone().keep_resyncing());
        tokio::spawn(self.clone().keep_repairing());
        Ok(())
    }

    /// Leaves every write durable, and no region dirty. Nothing may write meanwhile.
    pub async fn settle(&self) -> Result<(), Errno> {
        self.flush().await?;
        lock(&self.state).touched = Regions::default();
        self.clean_idle_regions().await
    }

    /// Ends the set's tasks, and gives up its claims.
    pub async fn close(&self) {
        let members = self.change(|state| {
            state.is_closed = true;
            state.members()
        });
        join_all(members.iter().map(|member| member.release())).await;
    }

    /// Reads the ids of the current copies' disks, so that no other disk is taken for one of them.
    pub async fn learn_ids(&self) -> Result<(), Errno> {
        let head = 0..HEAD_BYTES as u64;
        self.resolve(&head).await?;
        let _locked = self.locks.acquire(&[head]).await;
        let current = lock(&self.state).current_members();
        let results = join_all(current.iter().map(|member| member.learn_id())).await;
        results.into_iter().reduce(Result::or).unwrap_or(Ok(()))
    }

    /// Puts the set on record as part of this volume. The first set keeps its `shape`.
    pub async fn record_as(&self, volume: u64, shape: Option<Shape>) -> Result<(), Errno> {
        self.change(|state| {
            state.volume = Some(volume);
            state.version.attaches = state.version.attaches.max(1);
            state.shape = shape;
            state.changes += 1;
        });
        self.store().await
    }

    /// The set's part of the volume's outline.
    pub fn outline(&self) -> SetOutline {
        let state = lock(&self.state);
        SetOutline {
            version: state.version,
            disk_id: state.current().find_map(|(_, member)| member.disk_id()),
            copies: state.copies.iter().map(|copy| (copy.id, copy.export.clone())).collect(),
        }
    }

    /// A version that all current copies have stored.
    pub fn stored_version(&self) -> Version {
        lock(&self.state).current().map(|(copy, _)| copy.known_version).min().unwrap_or_default()
    }

    pub async fn record_outline(&self, outline: Outline) -> Result<(), Errno> {
        {
            let mut state = lock(&self.state);
            state.outline = Some(outline);
            state.changes += 1;
        }
        self.store().await
    }

    /// Uses more of each copy. Nothing may be written there until this returns.
    pub async fn enlarge(&self, size: u64) -> Result<(), Errno> {
        self.change(|state| {
            let old = std::mem::replace(&mut state.size, size);
            if state.copies.len() > 1 {
                state.unsynced.add(old..size);
            }
            state.changes += 1;
        });
        self.store().await
    }

    /// Overwrites a disk with a new copy, which takes the place of the one that it `replaces`. The set must be on record.
    pub async fn add(
        &self,
        member: Arc<Member>,
        replaces: Option<&RemoteExport>,
    ) -> Result<(), Refused> {
        let id = self.server.random_id();
        self.assign_disk(id, &member).await?;
        member.set_recovery(Recovery::Fail);
        let replaces = replaces.map(|old| self.find(old)).transpose()?;
        self.change(|state| {
            let behind = Regions::of(0..state.size);
            let copy = MirrorCopy::new(id, member, CopyState::Resyncing);
            state.copies.push(MirrorCopy {
                behind,
                most_behind_bytes: state.size,
                is_new: true,
                replaces,
                ..copy
            });
            for member in state.members() {
                member.watch_closely();
            }
            state.changes += 1;
            state.is_unpublished = true;
        });
        self.store().await?;
        self.finish_replacements().await;
        Ok(())
    }

    /// Takes a copy out. If its node answers, its disk is left as a crash at this moment would leave it.
    pub async fn remove(&self, export: &RemoteExport) -> Result<(), Refused> {
        self.remove_copy(self.find(export)?).await
    }

    pub fn copies(&self) -> Vec<CopyView> {
        let view = |copy: &MirrorCopy| CopyView {
            export: copy.export.clone(),
            state: match copy.state {
                CopyState::Current => MemberState::Current,
                CopyState::Joining | CopyState::Resyncing => MemberState::Rebuilding,
                CopyState::Faulted => MemberState::Away,
            },
            member: copy.member.clone(),
            trouble: copy.trouble.as_ref().map(ToString::to_string),
            behind_bytes: copy.behind.bytes(),
            most_behind_bytes: copy.most_behind_bytes,
            is_replacement: copy.replaces.is_some(),
            is_slow: copy.is_slow,
        };
        lock(&self.state).copies.iter().map(view).collect()
    }

    pub fn comparison(&self) -> Comparison {
        let state = lock(&self.state);
        // What no copy can read stays unresolved, and counts as damage instead.
        let mut unresolved = state.unresolved.clone();
        for range in state.damaged.ranges() {
            unresolved.remove(align(&range, CHUNK_BYTES.into(), state.size));
        }
        Comparison {
            unresolved_bytes: unresolved.bytes(),
            new_bytes: state.unsynced.bytes(),
            scrub_left_bytes: state.scrub_left_bytes,
            damaged_bytes: state.all_damage().bytes(),
        }
    }

    /// Removes the copies that are replaced, once they add nothing: they are not current, or their replacement is.
    pub(super) async fn finish_replacements(&self) {
        if !self.server.is_writable() {
            return;
        }
        let obsolete: Vec<_> = {
            let state = lock(&self.state);
            let is_current = |id| state.current().any(|(copy, _)| copy.id == id);
            let replaced = state.copies.iter().filter_map(|new| Some((new.id, new.replaces?)));
            replaced
                .filter(|(new, old)| is_current(*new) || !is_current(*old))
                .map(|(_, old)| old)
                .collect()
        };
        for id in obsolete {
            // After a failure it is tried again.
            drop(self.remove_copy(id).await);
        }
    }

    async fn remove_copy(&self, id: u64) -> Result<(), Refused> {
        self.flush().await?;
        let member = self.change(|state| {
            let Some(export) = state.copy(id).map(|copy| copy.export.clone()) else {
                return Ok(None);
            };
            if !state.can_spare(id) {
                return Err(Refused::LastCopy(export));
            }
            info!("{export}: no longer a member");
            let member = state.take_member(id);
            if let Some(member) = &member {
                member.set_recovery(Recovery::Fail);
            }
            state.required = state.changes;
            state.copies.retain(|copy| copy.id != id);
            state.paths = Paths::default();
            for copy in &mut state.copies {
                copy.replaces.take_if(|old| *old == id);
            }
            state.is_unpublished = true;
            Ok(member)
        })?;
        let stored = self.store().await;
        if let Some(member) = member {
            // Its last record leads an attach that knows only this export to the others.
            let farewell =
                lock(&self.state).last_stored.clone().map(|last| Record { copy: id, ..last });
            if stored.is_ok() {
                let _: Result<_, _> = tokio::time::timeout(
                    FAREWELL_TIMEOUT,
                    store_record(&member, farewell.as_ref()),
                )
                .await;
            }
            member.release().await;
        }
        Ok(stored?)
    }

    pub(super) fn find(&self, export: &RemoteExport) -> Result<u64, Refused> {
        let state = lock(&self.state);
        let copy = state.copies.iter().find(|copy| copy.export == *export);
        copy.map(|copy| copy.id).ok_or_else(|| Refused::NoMember(export.clone()))
    }

    /// Fails if the current copies have different superblocks, as when one was mounted by itself or restored from a backup.
    async fn require_equal_heads(&self) -> Result<(), Refused> {
        let (current, len) = {
            let state = lock(&self.state);
            let len = state.size.min(SUPERBLOCK_REACH_BYTES);
            let current: Vec<_> = state
                .current()
                .map(|(copy, member)| (copy.export.clone(), member.clone()))
                .collect();
            let may_differ = |regions: &Regions| regions.overlaps(&(0..len));
            if current.len() == 1
                || [&state.unsynced, &state.unresolved, &state.disputed].into_iter().any(may_differ)
            {
                return Ok(());
            }
            (current, len)
        };
        let ask = Request::new(Command::Digest, 0, len.try_into().map_err(|_| Errno::INVAL)?);
        let mut heads = Vec::new();
        for (export, member) in current {
            heads.push((export, Digest::decode_all(&member.call(ask, Bytes::new()).await?)));
        }
        let differ = |(one, other): (&Digest, &Digest)| {
            one != other && ![one, other].contains(&&Digest::UNREADABLE)
        };
        match heads.iter().find(|(_, head)| head.iter().zip(&heads[0].1).any(differ)) {
            Some((export, _)) => {
                Err(Refused::Diverged(heads[0].0.clone().into(), export.clone().into()))
            }
            None => Ok(()),
        }
    }

    fn with_state(server: Arc<Server>, number: usize, state: State) -> Arc<Self> {
        Arc::new(Self {
            server,
            number,
            state: Mutex::new(state),
            locks: RangeLocks::default(),
            storing: Default::default(),
        })
    }
}
