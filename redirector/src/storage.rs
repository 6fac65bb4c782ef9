//! Decides whether an application's file can be resolved, and on which volume it lies.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;

use nbd_proto::reason::Reason;
use rustix::fs::{OFlags, SeekFrom};
use spiral_daemon::logging::Failures;
use spiral_offsets::FileOffset;
use spiral_run_dir::attached::Attached;
use spiral_run_dir::progress::{BatchProgress, WriteProgress};
use spiral_sys::budget::device_of;
use spiral_sys::fiemap::{self, Extent};

use crate::resolve::{Mapped, MappedRange, Stamp};

const EXT4_MAGIC: u64 = 0xEF53;
const XFS_MAGIC: u64 = 0x5846_5342;
const EXT4_EXTENTS_FLAG: u32 = 0x8_0000;

/// May block.
pub fn volume_of(file: &File, run_dir: &Path, io_errors: &Failures) -> Result<Attached, Reason> {
    let failed = |error: io::Error| {
        io_errors.note("stat", format_args!("cannot inspect a file: {error}"));
        Reason::IoError
    };
    let metadata = file.metadata().map_err(failed)?;
    if !is_readable(file) || !metadata.is_file() {
        return Err(Reason::NotReadable);
    }
    let volume = Attached::find(run_dir, metadata.dev()).ok_or(Reason::NotAttached)?;
    let trusted = || match u64::try_from(rustix::fs::fstatfs(file)?.f_type) {
        Ok(EXT4_MAGIC) => ext4_is_trusted(file, &volume.device),
        kind => Ok(kind == Ok(XFS_MAGIC)),
    };
    match trusted()
        .and_then(|trusted| Ok(trusted && !spiral_sys::file::is_stored_indirectly(file)?))
    {
        Ok(true) => Ok(volume),
        Ok(false) => Err(Reason::StoredIndirectly),
        Err(error) => Err(failed(error)),
    }
}

/// The stamp under which the file's pins may be shared, if they may. It never blocks.
pub fn stamp_for_sharing(file: &File) -> Option<spiral_sys::stamp::Stamp> {
    spiral_sys::stamp::Stamp::peek(file).filter(|stamp| stamp.is_settled() && is_readable(file))
}

/// FIEMAP works on a write-only descriptor too, so having one proves nothing. Access mode 3, which allows neither
/// reading nor writing, has the write-only bit too.
fn is_readable(file: &File) -> bool {
    rustix::fs::fcntl_getfl(file)
        .is_ok_and(|flags| !flags.intersects(OFlags::WRONLY | OFlags::PATH))
}

/// ext4 allocates a block as unwritten, and calls it written only once its data is on the device, just
/// for files with extents and under these two options. Otherwise a map can show a fresh block as plain
/// while it holds another file's bytes. `data=journal` turns both options off.
fn ext4_is_trusted(file: &File, device: &str) -> io::Result<bool> {
    let has_extents = rustix::fs::ioctl_getflags(file)?.bits() & EXT4_EXTENTS_FLAG != 0;
    Ok(has_extents && has_trusted_options(device)?)
}

/// Whether the ext4 on this device is mounted with options under which its maps can be trusted.
pub fn has_trusted_options(device: &str) -> io::Result<bool> {
    let options = std::fs::read_to_string(format!("/proc/fs/ext4/{device}/options"))?;
    let has = |wanted| options.lines().any(|option| option == wanted);
    Ok(has("delalloc") && has("dioread_nolock") && !has("data=journal"))
}

/// A file whose write-back ends at the nodes, also if its attach gathers writes.
pub struct OnVolume<'a> {
    pub file: &'a File,
    pub volume: &'a Attached,
    pub run_dir: &'a Path,
    pub io_errors: &'a Failures,
}

impl OnVolume<'_> {
    /// The volume's generation as it is now.
    pub fn generation(&self) -> Result<u64, Reason> {
        let attached = Attached::find(self.run_dir, device_of(self.file));
        attached.map(|attached| attached.generation).ok_or(Reason::NotAttached)
    }

    /// Counts and logs a `step` that has failed.
    fn noted<T>(&self, step: &'static str, result: io::Result<T>) -> io::Result<T> {
        result.inspect_err(|error| {
            let device = &self.volume.device;
            let inode =
                self.file.metadata().map_or("?".into(), |metadata| metadata.ino().to_string());
            self.io_errors
                .note(step, format_args!("{device}: inode {inode}: {step} failed: {error}"));
        })
    }
}

impl Mapped for OnVolume<'_> {
    async fn stamp(&self) -> io::Result<Stamp> {
        self.noted("stat", self.file.stamp().await)
    }

    async fn map(&self, offset: FileOffset, len: u64) -> io::Result<Vec<Extent>> {
        self.noted("map", self.file.map(offset, len).await)
    }

    async fn write_back(&self, offset: FileOffset, len: u64) -> io::Result<()> {
        self.noted("write-back", self.file.write_back(offset, len).await)?;
        if self.volume.gathers {
            let device = self.noted("stat", self.file.metadata())?.dev();
            let applied =
                BatchProgress::await_applied(self.run_dir, device, self.volume.sets.len());
            self.noted("gathered-writes", applied)?;
        }
        Ok(())
    }

    fn is_withheld(&self, part: &MappedRange) -> bool {
        self.volume.withholds(part.volume_offset, part.len)
    }

    async fn await_copies(&self, mapped: &[MappedRange]) -> bool {
        let ranges = mapped
            .iter()
            .map(|part| part.volume_offset.0..part.volume_offset.0 + u64::from(part.len));
        !self.volume.is_mirrored()
            || WriteProgress::await_applied(self.run_dir, device_of(self.file), ranges).is_ok()
    }
}

impl Mapped for File {
    async fn stamp(&self) -> io::Result<Stamp> {
        self.metadata().map(|metadata| Stamp {
            size: metadata.len(),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        })
    }

    async fn map(&self, offset: FileOffset, len: u64) -> io::Result<Vec<Extent>> {
        fiemap::map(self, offset.0, len)
    }

    async fn write_back(&self, offset: FileOffset, len: u64) -> io::Result<()> {
        // ext4's defragmentation switches a page to its new block a moment before it marks it dirty, and
        // holds the inode's lock throughout. This seek waits for that lock, then fails and moves nothing.
        let _: Result<u64, _> = rustix::fs::seek(self, SeekFrom::Data(i64::MAX.cast_unsigned()));
        // A buffered write moves the change time first, and holds the same lock until it has copied its last
        // byte. XFS takes that lock for a read, not for a seek. This one is past the end of any file.
        drop(self.read_at(&mut [0], i64::MAX.cast_unsigned() - 1));
        spiral_sys::file::write_back(self, offset.0, len)
    }
}
