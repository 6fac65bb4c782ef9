//! POSIX ACLs, which Linux keeps in two extended attributes.

use std::os::unix::fs::MetadataExt;

use rustix::fs::XattrFlags;
use rustix::io::Errno;

use super::{Changed, Kind, Object};
use crate::status::{Outcome, Status};

const ACCESS_NAME: &str = "system.posix_acl_access";
const DEFAULT_NAME: &str = "system.posix_acl_default";
/// The value's first word. Entries follow, each with a tag (2), rights (2) and an id (4). All are little-endian.
const FORMAT: u32 = 2;

/// Whom an entry is for.
pub mod tag {
    pub const OWNER: u16 = 0x01;
    pub const OWNING_GROUP: u16 = 0x04;
    pub const MASK: u16 = 0x10;
    pub const OTHER: u16 = 0x20;
}

/// Entries sort in the order that the kernel needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AclEntry {
    pub tag: u16,
    pub id: u32,
    pub rights: u16,
}

impl Object {
    /// A file that has none gives the one that its mode amounts to.
    pub fn access_acl(&self) -> Outcome<Vec<AclEntry>> {
        let stored = self.stored_acl(ACCESS_NAME)?;
        let of_mode =
            [(tag::OWNER, 6), (tag::OWNING_GROUP, 3), (tag::OTHER, 0)].map(|(tag, shift)| {
                AclEntry { tag, id: 0, rights: (self.metadata.mode() >> shift & 7) as u16 }
            });
        Ok(if stored.is_empty() { of_mode.into() } else { stored })
    }

    pub fn default_acl(&self) -> Outcome<Vec<AclEntry>> {
        if self.kind() == Kind::Directory { self.stored_acl(DEFAULT_NAME) } else { Ok(Vec::new()) }
    }

    /// Sets those that are given. One without entries is removed.
    pub fn set_acls(
        &self,
        access: Option<&[AclEntry]>,
        default: Option<&[AclEntry]>,
    ) -> Outcome<Changed> {
        let set = |path: &str, name, entries: Option<&[AclEntry]>| match entries {
            None => Ok(()),
            Some([]) => rustix::fs::removexattr(path, name)
                .or_else(|errno| if errno == Errno::NODATA { Ok(()) } else { Err(errno) }),
            Some(entries) => {
                rustix::fs::setxattr(path, name, &encode(entries), XattrFlags::empty())
            }
        };
        match self.change_xattrs(|path| {
            set(path, ACCESS_NAME, access).and_then(|()| set(path, DEFAULT_NAME, default))
        }) {
            Err(Status::Xattr2Big) => Err(Status::NoSpc),
            changed => changed,
        }
    }

    fn stored_acl(&self, name: &str) -> Outcome<Vec<AclEntry>> {
        let value = match self.any_xattr(name.as_bytes()) {
            Err(Status::NoXattr | Status::NotSupp) => return Ok(Vec::new()),
            value => value?,
        };
        let entries =
            value.strip_prefix(&FORMAT.to_le_bytes()).ok_or(Status::Io)?.as_chunks::<8>().0;
        let decode = |&[t0, t1, r0, r1, ref id @ ..]: &[u8; 8]| AclEntry {
            tag: u16::from_le_bytes([t0, t1]),
            id: u32::from_le_bytes(*id),
            rights: u16::from_le_bytes([r0, r1]),
        };
        Ok(entries.iter().map(decode).collect())
    }
}

fn encode(entries: &[AclEntry]) -> Vec<u8> {
    let mut value = Vec::from(FORMAT.to_le_bytes());
    for entry in entries {
        value.extend(entry.tag.to_le_bytes());
        value.extend(entry.rights.to_le_bytes());
        value.extend(entry.id.to_le_bytes());
    }
    value
}
