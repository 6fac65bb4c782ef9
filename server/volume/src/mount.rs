//! Formats, mounts and unmounts.
//!
//! Each step runs in a child process. A thread of this one that waited on the volume could not be
//! killed, and would keep alive the very descriptors whose closing ends its wait.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use spiral_config::Volume;
use tokio::process::Command;

use crate::{Error, FileSystem};

/// Nothing is discarded first: on a disk that cannot zero cheaply, that would write all of it.
pub async fn format(device: &Path, file_system: FileSystem) -> Result<(), Error> {
    match file_system {
        FileSystem::Ext4 => {
            run("mkfs.ext4", &["-q", "-F", "-b", "4096", "-E", "nodiscard"], &[device]).await
        }
        // With smaller sectors, it could not be mounted straight from a disk whose own are this large.
        FileSystem::Xfs => run("mkfs.xfs", &["-q", "-f", "-K", "-s", "size=4096"], &[device]).await,
    }
}

/// `has_journal` is of ext4. docs/databases.md says why these are the fastest options that are safe.
pub async fn mount(
    device: &Path,
    file_system: FileSystem,
    has_journal: bool,
    volume: &Volume,
) -> Result<(), Error> {
    let given = |start: &str| volume.options.split(',').any(|option| option.starts_with(start));
    if let Some(option) =
        ["data=writeback", "nobarrier", "barrier=0"].into_iter().find(|option| given(option))
    {
        tracing::warn!(
            "with {option}, a crash can lose synced writes or show another file's bytes"
        );
    }
    let options = [
        "noatime,nodev,nosuid",
        // The redirector trusts ext4's maps only with this, which is not the default for small blocks.
        if file_system == FileSystem::Ext4 { "dioread_nolock" } else { "" },
        // A killed attach's XFS keeps its UUID while any of its files is open. The claim prevents a real double mount.
        if file_system == FileSystem::Xfs { "nouuid" } else { "" },
        // A file system can bear other defaults.
        match () {
            () if !has_journal => "",
            () if given("data=journal") => "barrier,journal_async_commit",
            () if given("data=") => "barrier",
            () => "barrier,data=ordered",
        },
        &volume.options,
        if volume.read_only { "ro" } else { "" },
    ];
    let options: Vec<&str> = options.into_iter().filter(|option| !option.is_empty()).collect();
    run("mount", &["-t", file_system.name(), "-o", &options.join(",")], &[device, &volume.mount])
        .await
}

/// Has a mounted file system use all of its device.
pub async fn grow(device: &Path, mount_point: &Path, file_system: FileSystem) -> Result<(), Error> {
    let grown = match file_system {
        FileSystem::Ext4 => run("resize2fs", &[], &[device]).await,
        FileSystem::Xfs => run("xfs_growfs", &[], &[mount_point]).await,
    };
    grown.map_err(|error| Error::NotResized(error.into()))
}

/// Writes out what a program has left in the device's own cache.
pub async fn sync(device: &Path) -> Result<(), Error> {
    run("sync", &[], &[device]).await
}

pub async fn unmount(mount_point: &Path) -> Result<(), Error> {
    run("umount", &[], &[mount_point]).await
}

/// Takes the mount out of the tree, whoever is using it.
pub async fn detach(mount_point: &Path) -> Result<(), Error> {
    run("umount", &["-l"], &[mount_point]).await
}

/// Whether a file system lives on the device, in this or any other mount namespace.
pub fn is_in_use(device: &Path) -> bool {
    File::options()
        .read(true)
        .custom_flags(rustix::fs::OFlags::EXCL.bits().cast_signed())
        .open(device)
        .is_err()
}

/// The device that is mounted at this very path. It asks the mount table, since a dead mount cannot be asked.
pub fn device_at(mount_point: &Path) -> Option<u64> {
    look_up(mount_point).map(|(device, _)| device)
}

/// The file system's own options, if it is this device's that is mounted there.
pub fn options_at(mount_point: &Path, device_number: u64) -> Option<String> {
    look_up(mount_point).filter(|(device, _)| *device == device_number).map(|(_, options)| options)
}

/// Each mount of all of a block device's file system, with the device's number.
pub fn block_mounts() -> Vec<(u64, PathBuf)> {
    let whole =
        table().into_iter().filter(|mount| mount.is_whole && rustix::fs::major(mount.device) != 0);
    whole.map(|mount| (mount.device, mount.point)).collect()
}

/// A row of the mount table.
struct Mount {
    device: u64,
    is_whole: bool,
    point: PathBuf,
    options: String,
}

fn look_up(mount_point: &Path) -> Option<(u64, String)> {
    table()
        .into_iter()
        .rfind(|mount| mount.point == mount_point)
        .map(|mount| (mount.device, mount.options))
}

fn table() -> Vec<Mount> {
    let parse = |line: &[u8]| {
        let row: Vec<_> = line.split(|byte| *byte == b' ').collect();
        let (major, minor) = str::from_utf8(row.get(2)?).ok()?.split_once(':')?;
        Some(Mount {
            device: rustix::fs::makedev(major.parse().ok()?, minor.parse().ok()?),
            is_whole: *row.get(3)? == b"/",
            point: OsStr::from_bytes(&unescape(row.get(4)?)?).into(),
            options: String::from_utf8_lossy(row.last()?).into_owned(),
        })
    };
    let text = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    text.split(|byte| *byte == b'\n').filter_map(parse).collect()
}

/// The kernel writes blanks and backslashes as a backslash and three octal digits.
fn unescape(field: &[u8]) -> Option<Vec<u8>> {
    let mut parts = field.split(|byte| *byte == b'\\');
    let mut bytes = parts.next()?.to_vec();
    for part in parts {
        let (digits, rest) = part.split_at_checked(3)?;
        bytes.push(u8::from_str_radix(str::from_utf8(digits).ok()?, 8).ok()?);
        bytes.extend(rest);
    }
    Some(bytes)
}

/// `paths` are absolute, so none can pass for a flag.
async fn run(program: &'static str, flags: &[&str], paths: &[&Path]) -> Result<(), Error> {
    let arguments = flags.iter().map(OsStr::new).chain(paths.iter().map(|path| path.as_os_str()));
    // In a group of its own, so that Ctrl-C does not interrupt it half-way.
    match Command::new(program).args(arguments).process_group(0).output().await {
        Ok(output) if output.status.success() => Ok(()),
        Ok(output) => {
            Err(Error::Tool(program, String::from_utf8_lossy(&output.stderr).trim().to_owned()))
        }
        Err(error) => Err(Error::Tool(program, format!("{error}; is it installed?"))),
    }
}
