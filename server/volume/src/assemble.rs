//! Makes a volume of claimed members: checks or writes their labels, and finds its file system.

use std::sync::Arc;

use bytes::Bytes;
use nbd_proto::label::Label;
use nbd_proto::layout::{LABEL_AREA_BYTES, Layout};
use nbd_proto::transmission::{Command, Request, command_flag};

use crate::member::Member;
use crate::volume::Volume;
use crate::{Backing, Error};

/// `docs/performance.md` has the measurement behind this.
const DEFAULT_STRIPE_BYTES: u64 = 1 << 20;
const SECTOR_BYTES: u32 = 512;
const PROBE_BYTES: u32 = 1 << 20;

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

/// Opens a volume that exists. Nothing is written.
pub async fn open(members: Vec<Arc<Member>>, stripe: Option<u64>) -> Result<Volume, Error> {
    let mut labels = Vec::new();
    for member in &members {
        let sector = read(member, 0, SECTOR_BYTES).await?;
        labels.push(
            Label::decode(&sector)
                .map_err(|error| Error::BadLabel(member.export.clone(), error))?,
        );
    }
    match (&labels[..], stripe) {
        ([None], None) => Ok(plain(members)),
        _ if labels.iter().all(Option::is_none) && are_blank(&members).await? => Err(Error::Blank),
        _ => striped(members, &labels, stripe),
    }
}

pub async fn find_file_system(volume: &Volume) -> Result<FileSystem, Error> {
    if volume.size < 4096 {
        return Err(Error::NoFileSystem);
    }
    let start = volume.execute(Request::new(Command::Read, 0, 4096), Bytes::new()).await?;
    match () {
        () if start.starts_with(b"XFSB") => Ok(FileSystem::Xfs),
        () if start[1080..1082] == [0x53, 0xEF] => Ok(FileSystem::Ext4),
        () if start[510..512] == [0x55, 0xAA] && start[446..510].iter().any(|byte| *byte != 0) => {
            Err(Error::Partitioned)
        }
        () if are_blank(&volume.members).await? => Err(Error::Blank),
        () => Err(Error::NoFileSystem),
    }
}

pub async fn ext4_has_journal(volume: &Volume) -> Result<bool, Error> {
    const COMPATIBLE_FEATURES: usize = 1024 + 0x5C;
    let start = volume.execute(Request::new(Command::Read, 0, 4096), Bytes::new()).await?;
    Ok(start[COMPATIBLE_FEATURES] & 4 != 0)
}

/// Lays out a new volume, for a file system to be made on. All checks come before the first write.
pub async fn create(
    members: Vec<Arc<Member>>,
    stripe: Option<u64>,
    overwrite: bool,
) -> Result<Volume, Error> {
    let stripe = stripe.or((members.len() > 1).then_some(DEFAULT_STRIPE_BYTES));
    let layout = stripe
        .map_or(Ok(Layout::PLAIN), |stripe| Layout::striped(members.len(), stripe))
        .map_err(Error::Layout)?;
    let mut size = u64::MAX;
    for member in &members {
        size = size.min(layout.volume_size(member.size));
        if size < LABEL_AREA_BYTES {
            return Err(Error::TooSmall(member.export.clone()));
        }
        if !overwrite && holds_data(member).await? {
            return Err(Error::HoldsData(member.export.clone()));
        }
    }
    let volume = spiral_sys::random_u128()?;
    let count = u32::try_from(members.len()).unwrap_or(u32::MAX);
    for (index, member) in (0..).zip(&members) {
        // On a plain volume, this wipes the label of any that the export belonged to.
        let label = stripe.map(|stripe| {
            Label { volume, index, members: count, stripe, volume_size: size }.encode()
        });
        let write =
            Request { flags: command_flag::FUA, ..Request::new(Command::Write, 0, SECTOR_BYTES) };
        member.call(write, label.unwrap_or_else(|| vec![0; Label::LEN]).into()).await?;
    }
    Ok(if stripe.is_some() { Volume { members, layout, size } } else { plain(members) })
}

fn plain(members: Vec<Arc<Member>>) -> Volume {
    let size = members[0].size;
    Volume { members, layout: Layout::PLAIN, size: size - size % u64::from(SECTOR_BYTES) }
}

fn striped(
    members: Vec<Arc<Member>>,
    labels: &[Option<Label>],
    stripe: Option<u64>,
) -> Result<Volume, Error> {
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
    for (index, member) in (0..).zip(&members) {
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
        if layout.volume_size(member.size) < first.volume_size {
            return Err(Error::Shrunk(export));
        }
    }
    Ok(Volume { members, layout, size: first.volume_size })
}

async fn are_blank(members: &[Arc<Member>]) -> Result<bool, Error> {
    for member in members {
        if holds_data(member).await? {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Whether anything but zeros is in the first or last 4 MiB, where file systems, partition tables, RAID
/// and LVM sign a disk, or in 64 samples between. That also finds data of a kind nobody recognises.
async fn holds_data(member: &Member) -> Result<bool, Error> {
    let edges = (0..4)
        .map(|n| n * u64::from(PROBE_BYTES))
        .flat_map(|at| [at, member.size.saturating_sub(at + u64::from(PROBE_BYTES))]);
    let samples = (1..=64).map(|n| (member.size / 65 * n, PROBE_BYTES / 16));
    for (offset, len) in edges.map(|at| (at, PROBE_BYTES)).chain(samples) {
        if read(member, offset, len).await?.iter().any(|byte| *byte != 0) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Reads as much of the range as the export has.
async fn read(member: &Member, offset: u64, len: u32) -> Result<Bytes, Error> {
    let offset = offset.min(member.size);
    let len = u32::try_from(member.size - offset).map_or(len, |left| left.min(len));
    Ok(member.call(Request::new(Command::Read, offset, len), Bytes::new()).await?)
}
