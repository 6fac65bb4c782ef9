//! Directories that no file system has: those that only lead to exports, and those that stand for mount points.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;

use spiral_config::UrlPath;

use super::{Moment, Object, access, path_id};
use crate::status::{Outcome, Status};

/// The first byte of the handle of a directory that leads to exports. The id of its path follows.
const WAY_FORMAT: u8 = 0x81;
/// The first byte of a mount point's handle. Its export's id and its own follow.
const MOUNT_POINT_FORMAT: u8 = 0x83;

#[derive(Clone)]
pub struct Pseudo {
    /// `None` for a mount point that is no export. It is listed, and cannot be entered.
    pub path: Option<UrlPath>,
    pub id: u64,
    pub fsid: u64,
    /// When the exports were last read.
    pub changed: Moment,
}

/// What a pseudo directory's handle says.
pub(super) enum Named {
    Way(u64),
    MountPoint { export: u64, id: u64 },
}

impl Pseudo {
    pub(super) fn at(path: UrlPath, changed: Moment) -> Self {
        Self { id: path_id(&path), path: Some(path), fsid: 0, changed }
    }

    pub(super) fn mount_point(directory: &Object, name: &[u8], changed: Moment) -> Self {
        let mut hasher = DefaultHasher::new();
        (directory.metadata.ino(), name).hash(&mut hasher);
        Self { path: None, id: hasher.finish(), fsid: directory.export().id, changed }
    }

    pub fn handle(&self) -> Vec<u8> {
        let id = self.id.to_be_bytes();
        match self.path {
            Some(_) => [&[WAY_FORMAT][..], &id].concat(),
            None => [&[MOUNT_POINT_FORMAT][..], &self.fsid.to_be_bytes(), &id].concat(),
        }
    }

    pub fn mode(&self) -> u32 {
        if self.path.is_some() { 0o555 } else { 0 }
    }

    /// The bits of [`access`] that every caller has.
    pub fn access(&self) -> u32 {
        if self.path.is_some() { access::READ | access::LOOKUP } else { 0 }
    }

    /// Its path, for a caller who means to enter it.
    pub(super) fn enter(&self) -> Outcome<&UrlPath> {
        self.path.as_ref().ok_or(Status::Access)
    }
}

impl Named {
    /// `None` if it is no pseudo directory's handle.
    pub fn parse(handle: &[u8]) -> Option<Self> {
        let (format, rest) = handle.split_first()?;
        let number = |bytes: &[u8; 8]| u64::from_be_bytes(*bytes);
        match (*format, rest.as_chunks()) {
            (WAY_FORMAT, ([id], [])) => Some(Self::Way(number(id))),
            (MOUNT_POINT_FORMAT, ([export, id], [])) => {
                Some(Self::MountPoint { export: number(export), id: number(id) })
            }
            _ => None,
        }
    }
}
