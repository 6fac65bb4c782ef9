//! Makes a volume of claimed members: checks or writes their labels, and finds its file system.

use std::sync::Arc;

use bytes::Bytes;
use nbd_proto::geometry::Geometry;
use nbd_proto::label::Label;
use nbd_proto::layout::{LABEL_AREA_BYTES, Layout};
use nbd_proto::transmission::{Command, Request, command_flag};
use spiral_config::RemoteExport;

use crate::member::Member;
use crate::mirror::{Mirror, Unloaded, store_record};
use crate::search::{Found, Search};
use crate::server::Server;
use crate::volume::{Parts, Set, Volume};
use crate::{Backing, Error};

/// `docs/performance.md` compares it with other sizes.
pub const DEFAULT_STRIPE_BYTES: u64 = 1 << 20;
const SECTOR_BYTES: u32 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum FileSystem {
    Ext4,
    Xfs,
}

impl FileSystem {
    pub fn name(self) -> &'static str {
        match self {
            Self::Ext4 => "ext4",
            Self::Xfs => "xfs",
        }
    }
}

/// A request to make a new file system.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    pub file_system: FileSystem,
    /// Whether existing data may be destroyed.
    pub overwrite: bool,
}

/// New mirror sets that are to make one group.
pub struct NewGroup {
    pub layout: Layout,
    /// How many bytes the group holds.
    pub size: u64,
    sets: Vec<Vec<Found>>,
}

/// What is to be made of the members that a search has found.
#[derive(Clone, Copy)]
pub enum Assembly {
    /// A new volume, with so many copies of each mirror set.
    New { copies: usize, overwrite: bool },
    /// The volume that they are. With `may_degrade`, it starts without copies that may be newer than those that are there.
    Existing { may_degrade: bool },
}

/// Makes a volume of what a search has found, and gives up the claims that it does not need.
pub async fn assemble(
    server: &Arc<Server>,
    search: Search,
    assembly: Assembly,
    stripe: Option<u64>,
) -> Result<Arc<Volume>, Error> {
    let volume = match assembly {
        Assembly::New { copies, overwrite } => {
            create(server, search.into_given()?, copies, stripe, overwrite).await?
        }
        Assembly::Existing { may_degrade } if search.is_recorded() => {
            search.resume(server, may_degrade).await?
        }
        Assembly::Existing { .. } => open(server, search.into_given()?, stripe).await?,
    };
    server.release_all_but(&volume.members()).await;
    Ok(volume.into())
}

/// Opens a volume that exists, and has no mirror records. Nothing is written.
async fn open(
    server: &Arc<Server>,
    found: Vec<Found>,
    stripe: Option<u64>,
) -> Result<Volume, Error> {
    // A change that was cut short may have left a record on any set but the first, though none with a second copy.
    let is_copy =
        |found: &&Found| found.record.as_ref().is_some_and(|record| record.copies.len() > 1);
    if let Some(copy) = found.iter().find(is_copy) {
        return Err(Error::NoFirstSet(copy.member.export.clone()));
    }
    let members: Vec<_> = found.iter().map(|found| found.member.clone()).collect();
    let mut labels = Vec::new();
    for member in &members {
        let head = member.read_head().await?;
        labels.push(
            Label::decode(&head).map_err(|error| Error::BadLabel(member.export.clone(), error))?,
        );
    }
    let (layout, size) = match (&labels[..], stripe) {
        ([None], None) => (Layout::PLAIN, capacity(Layout::PLAIN, members[0].size())),
        _ if labels.iter().all(Option::is_none) && are_blank(&members).await? => {
            return Err(Error::Blank);
        }
        _ => striped(&members, &labels, stripe)?,
    };
    let group = NewGroup { layout, size, sets: found.into_iter().map(|only| vec![only]).collect() };
    let parts =
        Parts { geometry: Geometry::new(layout, size), sets: group.start(server, 0).await? };
    Ok(Volume::new(server.clone(), parts, None))
}

pub async fn find_file_system(volume: &Volume) -> Result<FileSystem, Error> {
    if volume.size() < 4096 {
        return Err(Error::NoFileSystem);
    }
    let start = volume.execute(Request::new(Command::Read, 0, 4096), Bytes::new()).await?;
    match () {
        () if start.starts_with(b"XFSB") => Ok(FileSystem::Xfs),
        () if start[1080..1082] == [0x53, 0xEF] => Ok(FileSystem::Ext4),
        () if start[510..512] == [0x55, 0xAA] && start[446..510].iter().any(|byte| *byte != 0) => {
            Err(Error::Partitioned)
        }
        () if are_blank(&volume.members()).await? => Err(Error::Blank),
        () => Err(Error::NoFileSystem),
    }
}

pub async fn ext4_has_journal(volume: &Volume) -> Result<bool, Error> {
    const COMPATIBLE_FEATURES: usize = 1024 + 0x5C;
    let start = volume.execute(Request::new(Command::Read, 0, 4096), Bytes::new()).await?;
    Ok(start[COMPATIBLE_FEATURES] & 4 != 0)
}

/// Lays out a new volume, for a file system to be made on. All checks come before the first write.
async fn create(
    server: &Arc<Server>,
    found: Vec<Found>,
    copies: usize,
    stripe: Option<u64>,
    overwrite: bool,
) -> Result<Volume, Error> {
    let stripe = stripe.or((found.len() > copies).then_some(DEFAULT_STRIPE_BYTES));
    if !overwrite {
        for found in &found {
            require_unused(found).await?;
        }
    }
    let group = NewGroup::new(found, copies, stripe)?;
    for found in group.members().filter(|found| found.record.is_some()) {
        store_record(&found.member, None).await?;
    }
    group.label(server).await?;
    let geometry = Geometry::new(group.layout, group.size);
    let parts = Parts { geometry, sets: group.start(server, 0).await? };
    let volume = Volume::new(server.clone(), parts.clone(), None);
    if copies > 1 {
        volume.record(parts).await?;
    }
    Ok(volume)
}

pub async fn require_unused(found: &Found) -> Result<(), Error> {
    if found.record.is_some() || found.member.holds_data().await? {
        return Err(Error::HoldsData(found.member.export.clone()));
    }
    Ok(())
}

/// Refuses a second copy on one node. `other` comes with its member, if it is there.
pub fn require_apart(
    new: &Member,
    other: &RemoteExport,
    its: Option<&Member>,
) -> Result<(), Error> {
    if new.export.node.host == other.node.host
        || its.is_some_and(|its| its.certificate == new.certificate)
    {
        return Err(Error::SameNode(other.clone().into(), new.export.clone().into()));
    }
    Ok(())
}

pub fn require_mirrors(found: &Found) -> Result<(), Error> {
    let too_old = || Error::Member(found.member.export.clone(), Unloaded::OldNode.to_string());
    found.has_mirrors.then_some(()).ok_or_else(too_old)
}

/// How many bytes a group holds, if its smallest disk has this size.
pub fn capacity(layout: Layout, member_size: u64) -> u64 {
    let size = layout.volume_size(member_size);
    size - size % u64::from(SECTOR_BYTES)
}

impl NewGroup {
    /// Each `copies` members in a row make a set. Nothing is written.
    pub fn new(found: Vec<Found>, copies: usize, stripe: Option<u64>) -> Result<Self, Error> {
        if !found.len().is_multiple_of(copies) {
            return Err(Error::CopyCount { copies, given: found.len() });
        }
        let layout = stripe
            .map_or(Ok(Layout::PLAIN), |stripe| Layout::striped(found.len() / copies, stripe))
            .map_err(Error::Layout)?;
        let mut group = Self { layout, size: u64::MAX, sets: Vec::new() };
        for found in found {
            let member = &found.member;
            group.size = group.size.min(capacity(layout, member.size()));
            if group.size < LABEL_AREA_BYTES {
                return Err(Error::TooSmall(member.export.clone()));
            }
            if copies > 1 {
                require_mirrors(&found)?;
            }
            match group.sets.last_mut().filter(|set| set.len() < copies) {
                Some(set) => {
                    let mut others = set.iter().map(|other| &other.member);
                    others
                        .try_for_each(|other| require_apart(member, &other.export, Some(other)))?;
                    set.push(found);
                }
                None => group.sets.push(vec![found]),
            }
        }
        Ok(group)
    }

    pub fn members(&self) -> impl Iterator<Item = &Found> {
        self.sets.iter().flatten()
    }

    /// Writes each member's label. On a plain volume, that wipes the label of any that the export belonged to.
    pub async fn label(&self, server: &Server) -> Result<(), Error> {
        let volume = (server.random)();
        let members = u32::try_from(self.sets.len()).unwrap_or(u32::MAX);
        let write =
            Request { flags: command_flag::FUA, ..Request::new(Command::Write, 0, SECTOR_BYTES) };
        for (index, set) in (0..).zip(&self.sets) {
            let label =
                |stripe| Label { volume, index, members, stripe, volume_size: self.size }.encode();
            let sector = Bytes::from(self.layout.stripe().map_or(vec![0; Label::LEN], label));
            for found in set {
                found.member.call(write, sector.clone()).await?;
            }
        }
        Ok(())
    }

    /// Starts its sets, which get the numbers from `first_set` on.
    pub async fn start(
        self,
        server: &Arc<Server>,
        first_set: usize,
    ) -> Result<Vec<Arc<Set>>, Error> {
        let size = self.layout.member_size(self.size);
        let mut sets = Vec::new();
        for (number, set) in (first_set..).zip(self.sets) {
            let claimed = set.into_iter().map(|found| found.member).collect();
            let mirror = Mirror::new(server.clone(), number, claimed, size);
            mirror.start().await?;
            sets.push(Set::new(mirror));
        }
        Ok(sets)
    }
}

/// Returns the layout and the size that the labels give.
fn striped(
    members: &[Arc<Member>],
    labels: &[Option<Label>],
    stripe: Option<u64>,
) -> Result<(Layout, u64), Error> {
    let label_of = |index: usize| {
        labels[index].ok_or_else(|| Error::Unlabelled(members[index].export.clone()))
    };
    let first = label_of(0)?;
    if first.members as usize != members.len() {
        return Err(Error::MemberCount { labelled: first.members, given: members.len() });
    }
    if let Some(given) = stripe.filter(|given| *given != first.stripe) {
        return Err(Error::StripeSize { labelled: first.stripe, given });
    }
    let layout = Layout::striped(members.len(), first.stripe).map_err(Error::Layout)?;
    for (index, member) in (0..).zip(members) {
        let label = label_of(index as usize)?;
        let export = member.export.clone();
        if label != (Label { index: label.index, ..first }) {
            return Err(Error::ForeignMember(export.into(), members[0].export.clone().into()));
        }
        if label.index != index {
            return Err(Error::MemberOrder {
                export,
                labelled: label.index.saturating_add(1),
                given: index + 1,
            });
        }
        if layout.volume_size(member.size()) < first.volume_size {
            return Err(Error::Shrunk(export));
        }
    }
    // The one member of a volume that has grown has no other to tell the size, if its record is lost.
    let size = if let [only] = members { capacity(layout, only.size()) } else { first.volume_size };
    Ok((layout, size))
}

async fn are_blank(members: &[Arc<Member>]) -> Result<bool, Error> {
    for member in members {
        if member.holds_data().await? {
            return Ok(false);
        }
    }
    Ok(true)
}
