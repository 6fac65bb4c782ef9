//! Looking up, making, removing and renaming the entries of directories.

use std::fs::File;
use std::os::unix::fs::MetadataExt;

use bytes::Bytes;
use rustix::fs::{Access, AtFlags, FileType, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;

use super::{Changed, Changes, Kind, Object, Time, busy};
use crate::status::{Outcome, Status};

pub const MAX_NAME_BYTES: usize = 255;

/// What to make.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum New {
    Regular,
    Directory,
    Link(Bytes),
    /// A special file has a major and a minor number, which count if it is a device.
    Special(FileType, u32, u32),
}

/// What to do if a regular file's name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Create {
    /// Use that file.
    Unchecked,
    Guarded,
    /// Fail, unless the file was made with this verifier.
    Exclusive(u64),
}

pub struct Created {
    pub object: Object,
    pub is_new: bool,
    pub directory: Changed,
}

impl Object {
    /// Checks that the caller may look the name up.
    pub(super) fn require_search(&self, name: &[u8]) -> Outcome<()> {
        self.check_name(name)?;
        self.as_caller(|| self.probe(Access::EXEC_OK))
    }

    /// Finds a file of this very export, whose name is to be created.
    fn lookup(&self, name: &[u8]) -> Outcome<Self> {
        self.require_search(name)?;
        match self.child(name) {
            Err(Status::XDev) => Err(Status::IsDir),
            found => found,
        }
    }

    pub fn read_link(&self) -> Outcome<Vec<u8>> {
        if self.kind() != Kind::Link {
            return Err(Status::Inval);
        }
        Ok(rustix::fs::readlinkat(&self.path, "", Vec::new())?.into_bytes())
    }

    /// Makes a regular file, or finds one. `changes` apply only to a new one.
    pub fn create(&self, name: &[u8], how: Create, changes: &Changes) -> Outcome<Created> {
        if self.way(name)?.is_some() {
            return Err(if how == Create::Unchecked { Status::IsDir } else { Status::Exist });
        }
        let mut changes = *changes;
        // The verifier is kept in the file's times, until the client sets those. XFS may have only 31 bits for each.
        let halves = |verifier: u64| {
            [verifier >> 32, verifier].map(|half| (half & 0x7FFF_FFFF).cast_signed())
        };
        if let Create::Exclusive(verifier) = how {
            [changes.mtime, changes.atime] =
                halves(verifier).map(|seconds| Some(Time::At(seconds, 0)));
            changes.mode.get_or_insert(0o600);
        }
        let made = match self.make(name, &New::Regular, &changes) {
            // To open a file that exists changes nothing, so a read-only export allows it.
            Err(Status::RoFs) if self.lookup(name).is_ok() => Err(Status::Exist),
            made => made,
        };
        match made {
            Ok((object, directory)) => Ok(Created { object, is_new: true, directory }),
            Err(Status::Exist) if how != Create::Guarded => {
                // The file's maker may still be setting its times.
                let (object, directory) = self.change(|_| self.lookup(name))?;
                let found = &object.metadata;
                let is_regular = object.kind() == Kind::Regular;
                match how {
                    Create::Exclusive(verifier)
                        if is_regular
                            && self.visit.writable
                            && [found.mtime(), found.atime()] == halves(verifier) =>
                    {
                        // The server that made it may have died before it synced.
                        object.sync().and_then(|()| self.sync())?;
                        Ok(Created {
                            is_new: found.uid() == self.visit.user.uid,
                            object,
                            directory,
                        })
                    }
                    Create::Unchecked => Ok(Created { object, is_new: false, directory }),
                    _ => Err(Status::Exist),
                }
            }
            Err(status) => Err(status),
        }
    }

    pub fn make(&self, name: &[u8], new: &New, changes: &Changes) -> Outcome<(Self, Changed)> {
        self.check_entry(name, Status::Exist).and(changes.check())?;
        let usual = if *new == New::Directory { 0o755 } else { 0o644 };
        let mode = Mode::from_raw_mode(changes.mode.unwrap_or(usual) & 0o7777);
        // Clients name the owner they expect, which for a squashed user is one that it may not set.
        let is_root = self.visit.user.uid == 0;
        let rest = Changes {
            mode: None,
            uid: changes.uid.filter(|_| is_root),
            gid: changes.gid.filter(|gid| is_root || self.visit.user.groups.contains(gid)),
            size: changes.size.filter(|size| *size > 0 && *new == New::Regular),
            ..*changes
        };
        let (mut object, changed) = self.change(|_| {
            self.as_caller(|| {
                // This is the thread's own umask, until it stops acting for the caller.
                rustix::process::umask(Mode::from_raw_mode(changes.umask));
                Ok(match new {
                    New::Regular => {
                        rustix::fs::mknodat(&self.path, name, FileType::RegularFile, mode, 0)
                    }
                    New::Directory => rustix::fs::mkdirat(&self.path, name, mode),
                    New::Link(target) if target.is_empty() => Err(Errno::INVAL),
                    New::Link(target) => rustix::fs::symlinkat(&target[..], &self.path, name),
                    New::Special(kind, major, minor) => rustix::fs::mknodat(
                        &self.path,
                        name,
                        *kind,
                        mode,
                        rustix::fs::makedev(*major, *minor),
                    ),
                }?)
            })?;
            let object = self.child(name)?;
            if *new == New::Regular {
                let open =
                    || object.inode.open(&self.visit.root, OFlags::RDONLY | OFlags::NONBLOCK);
                self.export().journal.apply(&String::from_utf8_lossy(name), open);
            }
            object.apply(&rest).map(|()| object)
        })?;
        if matches!(object.kind(), Kind::Regular | Kind::Directory) {
            object.sync()?;
        }
        object.metadata = object.stat()?;
        self.sync().map(|()| (object, changed))
    }

    /// `directory` is whether the entry must be one, or must not.
    pub fn remove(&self, name: &[u8], directory: bool) -> Outcome<Changed> {
        self.check_entry(name, if name == b".." { Status::Exist } else { Status::Inval })?;
        let flags = if directory { AtFlags::REMOVEDIR } else { AtFlags::empty() };
        let ((), changed) =
            self.change(|_| self.as_caller(|| Ok(rustix::fs::unlinkat(&self.path, name, flags)?)))?;
        self.sync().map(|()| changed)
    }

    pub fn rename(&self, name: &[u8], to: &Self, new_name: &[u8]) -> Outcome<[Changed; 2]> {
        self.check_entry(name, Status::Inval).and(to.check_entry(new_name, Status::Inval))?;
        self.require_same_export(to)?;
        let turn = busy::wait_for(&[&self.metadata, &to.metadata]);
        let before = (self.stat()?, to.stat()?);
        self.as_caller(|| Ok(rustix::fs::renameat(&self.path, name, &to.path, new_name)?))?;
        let changed = [self.changed_from(before.0)?, to.changed_from(before.1)?];
        drop(turn);
        to.sync()?;
        if self.inode != to.inode {
            self.sync()?;
        }
        Ok(changed)
    }

    /// Gives `file` one more name, in this directory.
    pub fn link(&self, name: &[u8], file: &Self) -> Outcome<Changed> {
        self.check_entry(name, Status::Exist).and(self.require_same_export(file))?;
        if file.kind() == Kind::Directory {
            return Err(Status::IsDir);
        }
        let link = || {
            Ok(rustix::fs::linkat(
                rustix::fs::CWD,
                file.proc_path(),
                &self.path,
                name,
                AtFlags::SYMLINK_FOLLOW,
            )?)
        };
        let ((), changed) = self.change(|_| self.as_caller(link))?;
        self.sync().map(|()| changed)
    }

    /// Opens a name with the server's rights. It follows no link, and does not climb out of the export. A mount point
    /// gives [`Status::XDev`].
    pub(super) fn child(&self, name: &[u8]) -> Outcome<Self> {
        if is_reserved(name) {
            return Err(Status::NoEnt);
        }
        let name = if name == b".." && self.is_root() { b"." } else { name };
        let flags = OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC;
        let opened =
            rustix::fs::openat2(&self.path, name, flags, Mode::empty(), ResolveFlags::NO_XDEV);
        let path = File::from(opened?);
        // The directory may have been moved out since it was resolved.
        if name == b".." && !self.visit.contains(&path)? {
            return Err(Status::Stale);
        }
        Self::new(&self.visit, path)
    }

    pub fn require_directory(&self) -> Outcome<()> {
        if self.kind() == Kind::Directory { Ok(()) } else { Err(Status::NotDir) }
    }

    pub(super) fn check_name(&self, name: &[u8]) -> Outcome<()> {
        self.require_directory()?;
        if name.len() > MAX_NAME_BYTES {
            return Err(Status::NameTooLong);
        }
        if name.is_empty() || name.contains(&b'/') || name.contains(&0) {
            Err(Status::Access)
        } else {
            Ok(())
        }
    }

    /// Checks a name that is to be changed. `for_dots` is the answer to `.` and `..`.
    fn check_entry(&self, name: &[u8], for_dots: Status) -> Outcome<()> {
        self.check_name(name).and(self.require_writable())?;
        match name {
            b"." | b".." => Err(for_dots),
            _ if is_reserved(name) => Err(Status::Access),
            _ if self.way(name)?.is_some() => {
                Err(if for_dots == Status::Exist { Status::Exist } else { Status::Access })
            }
            _ => Ok(()),
        }
    }

    fn require_same_export(&self, other: &Self) -> Outcome<()> {
        if self.export().id == other.export().id { Ok(()) } else { Err(Status::XDev) }
    }
}

/// Whether a folder of this name is for the server alone.
pub(super) fn is_reserved(name: &[u8]) -> bool {
    [spiral_objects::FOLDER, spiral_config::UPLOADS_FOLDER]
        .iter()
        .any(|folder| folder.as_bytes() == name)
}
