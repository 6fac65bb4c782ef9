//! `spiral attach`: turns exports of the nodes into a block device, and mounts its ext4 or XFS.
//!
//! The kernel's nbd driver has no TLS, no striping, no mirrors and no replay, so both it and the loop device on
//! FUSE talk to this process, which talks to the nodes.

mod assemble;
mod attach;
mod changes;
pub mod commands;
mod damaged_files;
mod device;
mod exit_order;
pub mod fuse;
pub mod gather;
mod history;
mod kernel_nbd;
mod member;
mod mirror;
mod monitor;
mod mount;
mod nbd_netlink;
pub mod owners;
mod plan;
mod run_dir;
mod scrubs;
mod search;
mod server;
mod volume;
mod zones;

use std::io;
use std::path::PathBuf;

pub use assemble::{FileSystem, Format};
pub use attach::{Task, check_members, fence, run};
use bytes::Bytes;
pub use damaged_files::{OWNERS_COMMAND, print_owners};
pub use device::check_driver;
pub use kernel_nbd::{WATCH_COMMAND, watch as watch_nbd};
pub use mount::{block_mounts, device_at as mounted_device};
use nbd_proto::transmission::{Errno, Request};
use spiral_channel::DialError;
use spiral_config::RemoteExport;

/// What the simulation runs: all of attach below its block device. This is no interface for other programs.
#[cfg(feature = "simulation")]
pub mod logic {
    pub use crate::assemble::{Assembly, assemble};
    pub use crate::history::Versions;
    pub use crate::member::{Claiming, Connection, Limits, Settings, Transport};
    pub use crate::run_dir::RunDir;
    pub use crate::search::Search;
    pub use crate::server::{Advertised, Server};
    pub use crate::volume::Volume;
}

/// The exit status of an attach that was fenced. It is then not started again.
pub const TAKEN_OVER: u8 = 3;

/// What lies behind a block device.
pub trait Backing: Send + Sync + 'static {
    fn size(&self) -> u64;

    /// Carries out a request that is inside the device. `data` is a write's, and the result a read's.
    fn execute(
        &self,
        request: Request,
        data: Bytes,
    ) -> impl Future<Output = Result<Bytes, Errno>> + Send;
}

const CHECKSUM_ADVICE: &str = ". If the file system's own blocks are damaged, attach with --no-mount --accept, and run \
    e2fsck or xfs_repair on the device. If a disk has been restored or changed without its agent, stop that agent and \
    remove NAME.checksums from its state_dir";

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Credentials(#[from] spiral_channel::credentials::Error),
    #[error("attaching needs CAP_SYS_ADMIN; run it as root")]
    NotPermitted,
    #[error("cannot use {0} as the mount point: {1}")]
    MountPoint(PathBuf, io::Error),
    #[error("cannot attach {0}: {1}{remedy}", remedy = remedy_for(.1))]
    Claim(RemoteExport, DialError),
    #[error("cannot use {0}: {1}")]
    Member(RemoteExport, String),
    #[error(
        "{0} is missing, and may have newer writes than the other copies: {1}. Bring it back, or attach with --degraded to go on without those writes"
    )]
    MayBeNewer(RemoteExport, String),
    #[error("{0} is missing, and no other copy is current: {1}")]
    NoneCurrent(RemoteExport, String),
    #[error(
        "{0} is older than this server has seen its volume, so its node has been rolled back. List and start the members that have come since, or attach with --degraded to go on without the later writes"
    )]
    RolledBack(RemoteExport),
    #[error("no copy of mirror set {0} is there: {1}")]
    SetMissing(usize, String),
    #[error(
        "{0} is a copy in a larger volume; list a member of that volume's first mirror set too"
    )]
    NoFirstSet(RemoteExport),
    #[error("{0} and {1} are on one node, and so cannot be copies of each other")]
    SameNode(Box<RemoteExport>, Box<RemoteExport>),
    #[error(
        "with {copies} copies, the number of members must be a multiple of {copies}, and not {given}"
    )]
    CopyCount { copies: usize, given: usize },
    #[error(
        "the volume has {sets} mirror sets, and {given} members were given; give one for each set, in their order"
    )]
    SetCount { sets: usize, given: usize },
    #[error("a volume has at most three copies")]
    TooManyCopies,
    #[error("{0} holds data; only --overwrite destroys it")]
    HoldsOwnData(RemoteExport),
    #[error("{0} is still replacing a member; wait for it, or remove it")]
    ReplacementUnderWay(RemoteExport),
    #[error("the volume is degraded, since {0} is not current")]
    Degraded(RemoteExport),
    #[error("a copy was lost during the scrub; run it again once the volume is healthy")]
    ScrubInterrupted,
    #[error("the volume is attached read-only")]
    ReadOnly,
    #[error(
        "the volume has grown, but its file system has not: {0}. ext4 needs CAP_SYS_RESOURCE for that; without it, attach with --no-mount and run resize2fs"
    )]
    NotResized(Box<Error>),
    #[error(transparent)]
    Refused(#[from] mirror::Refused),
    #[error(
        "another server has taken the volume over, and writes that were not synced are lost: {0}"
    )]
    TakenOver(String),
    #[error("{0} is listed twice")]
    ListedTwice(RemoteExport),
    #[error(transparent)]
    Layout(nbd_proto::Error),
    #[error("{0} is too small for this stripe size")]
    TooSmall(RemoteExport),
    #[error(
        "{0} holds data, and formatting would destroy it. To use it, leave out --format; to repair it, attach it with --no-mount alone. Only --overwrite destroys it"
    )]
    HoldsData(RemoteExport),
    #[error("a read-only volume cannot be formatted")]
    FormatReadOnly,
    #[error("the volume is blank; to make a new file system, add --format ext4")]
    Blank,
    #[error(
        "the volume holds data, but neither ext4 nor XFS is found; attach it with --no-mount, and run e2fsck or xfs_repair on the device"
    )]
    NoFileSystem,
    #[error("the volume holds a partition table; have the node export the partition itself")]
    Partitioned,
    #[error(
        "{0} is not a member of a striped volume; check the list of members. To add one, use `spiral volume`"
    )]
    Unlabelled(RemoteExport),
    #[error("the label of {0} cannot be read: {1}")]
    BadLabel(RemoteExport, nbd_proto::Error),
    #[error("{0} belongs to another volume than {1}")]
    ForeignMember(Box<RemoteExport>, Box<RemoteExport>),
    #[error(
        "the volume has {labelled} members, and {given} were given; to add members, use `spiral volume`"
    )]
    MemberCount { labelled: u32, given: usize },
    #[error(
        "{export} is member {labelled} of its volume, but was given in place {given}; list the members in their order"
    )]
    MemberOrder { export: RemoteExport, labelled: u32, given: u32 },
    #[error("the volume's stripe is {labelled} bytes, not {given}; leave the stripe size out")]
    StripeSize { labelled: u64, given: u64 },
    #[error("{0} is smaller than when its volume was made")]
    Shrunk(RemoteExport),
    #[error("I/O on the volume failed: {cause}{advice}", cause = .0, advice = if *.0 == Errno::IO { CHECKSUM_ADVICE } else { "" })]
    Disk(#[from] Errno),
    #[error("cannot make a block device with {0}: {1}")]
    Device(&'static str, io::Error),
    #[error("cannot write to {0}: {1}")]
    RunDir(PathBuf, io::Error),
    #[error("{0} failed: {1}")]
    Tool(&'static str, String),
    #[error("the volume failed, and writes that were not synced are lost: {0}")]
    Failed(String),
    #[error(
        "stopped before the file system was unmounted; it will replay its journal at the next attach"
    )]
    Forced,
    #[error(transparent)]
    Io(#[from] io::Error),
}

/// The other failures of a dial name their own.
fn remedy_for(error: &DialError) -> &'static str {
    match error {
        DialError::Io(_) | DialError::Timeout => {
            "; start the node's agent, and let this server reach that port"
        }
        _ => "",
    }
}

/// The line of a `[[volume]]` that lists these members.
pub fn members_line(members: &[RemoteExport]) -> String {
    let quoted: Vec<_> = members.iter().map(|member| format!("\"{member}\"")).collect();
    format!("members = [{}]", quoted.join(", "))
}
