//! Reading directories.
//!
//! A cookie is the file system's own offset. On ext4 that is a name's hash, and on XFS its place in the
//! directory, so it stays good while other entries come and go, and across restarts.

use std::mem::MaybeUninit;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{Access, OFlags, RawDir, SeekFrom};

use super::Object;
use crate::status::{Outcome, Status};

pub struct Entry<'a> {
    pub name: &'a [u8],
    pub file_id: u64,
    /// Where to go on after this entry.
    pub cookie: u64,
    directory: &'a Object,
    may_search: bool,
}

impl Entry<'_> {
    pub fn object(&self) -> Outcome<Object> {
        if self.may_search { self.directory.child(self.name) } else { Err(Status::Access) }
    }
}

impl Object {
    /// Offers `take` the entries after `cookie` until it declines one. Returns whether it took the last.
    pub fn list(
        &self,
        cookie: u64,
        mut take: impl FnMut(&Entry<'_>) -> Outcome<bool>,
    ) -> Outcome<bool> {
        self.require_directory()?;
        let may_search = self.as_caller(|| {
            self.probe(Access::READ_OK).map(|()| self.probe(Access::EXEC_OK).is_ok())
        })?;
        let directory = self.reopen(OFlags::RDONLY)?;
        rustix::fs::seek(&directory, SeekFrom::Start(cookie)).map_err(|_| Status::BadCookie)?;
        let mut buffer = [MaybeUninit::uninit(); 8192];
        let mut entries = RawDir::new(&directory, &mut buffer);
        while let Some(entry) = entries.next().transpose()? {
            let name = entry.file_name().to_bytes();
            if name == spiral_objects::FOLDER.as_bytes() {
                continue;
            }
            let file_id =
                if name == b".." && self.is_root() { self.metadata.ino() } else { entry.ino() };
            if !take(&Entry {
                name,
                file_id,
                cookie: entry.next_entry_cookie(),
                directory: self,
                may_search,
            })? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
