//! Kinds of files, and setting their attributes.

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{AtFlags, FileType, Gid, Mode, Timespec, Timestamps, UTIME_NOW, UTIME_OMIT, Uid};

use spiral_nfs_proto::names::file_type;

use super::{Changed, Object};
use crate::status::{Outcome, Status};

/// A time, in seconds and nanoseconds.
pub type Moment = (i64, i64);

/// The kinds of files, numbered as in all NFS versions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Kind {
    Regular = file_type::REG,
    Directory = file_type::DIR,
    BlockDevice = file_type::BLK,
    CharacterDevice = file_type::CHR,
    Link = file_type::LNK,
    Socket = file_type::SOCK,
    Fifo = file_type::FIFO,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Time {
    Now,
    /// The time is given in seconds and nanoseconds.
    At(i64, u32),
}

/// Attributes to set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    pub mode: Option<u32>,
    /// The bits to take out of a new file's mode, unless its directory has a default ACL.
    pub umask: u32,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub size: Option<u64>,
    pub atime: Option<Time>,
    pub mtime: Option<Time>,
}

impl Kind {
    pub fn of(metadata: &Metadata) -> Self {
        match FileType::from_raw_mode(metadata.mode()) {
            FileType::RegularFile => Self::Regular,
            FileType::Directory => Self::Directory,
            FileType::BlockDevice => Self::BlockDevice,
            FileType::CharacterDevice => Self::CharacterDevice,
            FileType::Symlink => Self::Link,
            FileType::Socket => Self::Socket,
            FileType::Fifo | FileType::Unknown => Self::Fifo,
        }
    }
}

impl Changes {
    /// Refuses values that no file can have, before anything is changed.
    pub(super) fn check(&self) -> Outcome<()> {
        let is_bad_time = |time| matches!(time, Some(Time::At(_, 1_000_000_000..)));
        if [self.uid, self.gid].contains(&Some(u32::MAX))
            || is_bad_time(self.atime)
            || is_bad_time(self.mtime)
        {
            return Err(Status::Inval);
        }
        if self.size.is_some_and(|size| i64::try_from(size).is_err()) {
            Err(Status::FBig)
        } else {
            Ok(())
        }
    }
}

impl Object {
    /// Makes the changes, if `guard` accepts the attributes as they are just before.
    pub fn set(
        &self,
        changes: &Changes,
        guard: impl FnOnce(&Metadata) -> Outcome<()>,
    ) -> Outcome<Changed> {
        self.require_writable().and(changes.check())?;
        let ((), changed) =
            self.change(|before| guard(before).and_then(|()| self.apply(changes)))?;
        if *changes != Changes::default() {
            self.sync()?;
        }
        Ok(changed)
    }

    pub(super) fn apply(&self, changes: &Changes) -> Outcome<()> {
        let Changes { mode, uid, gid, size, atime, mtime, umask: _ } = *changes;
        let resized =
            size.map(|size| self.open_for_writing().map(|file| (file, size))).transpose()?;
        // Resizing sets the time by itself, which a writer who is not the owner could not do.
        let mtime = mtime.filter(|time| size.is_none() || *time != Time::Now || atime.is_some());
        self.as_caller(|| {
            // A change of owner clears the set-id bits, so the mode comes after it. Data goes only if both worked.
            if uid.is_some() || gid.is_some() {
                rustix::fs::chownat(
                    &self.path,
                    "",
                    uid.map(Uid::from_raw),
                    gid.map(Gid::from_raw),
                    AtFlags::EMPTY_PATH,
                )?;
            }
            if let Some(mode) = mode.filter(|_| self.kind() != Kind::Link) {
                rustix::fs::chmod(self.proc_path(), Mode::from_raw_mode(mode & 0o7777))?;
            }
            if let Some((file, size)) = &resized {
                file.set_len(*size)?;
            }
            if atime.is_some() || mtime.is_some() {
                let times =
                    Timestamps { last_access: timespec(atime), last_modification: timespec(mtime) };
                rustix::fs::utimensat(&self.path, "", &times, AtFlags::EMPTY_PATH)?;
            }
            Ok(())
        })
    }
}

fn timespec(time: Option<Time>) -> Timespec {
    match time {
        None => Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
        Some(Time::Now) => Timespec { tv_sec: 0, tv_nsec: UTIME_NOW },
        Some(Time::At(tv_sec, nanoseconds)) => Timespec { tv_sec, tv_nsec: nanoseconds.into() },
    }
}
