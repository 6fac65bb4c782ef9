//! Reading directories.
//!
//! A cookie is the file system's own offset. On ext4 that is a name's hash, and on XFS its place in the
//! directory, so it stays good while other entries come and go, and across restarts.

use std::mem::MaybeUninit;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{Access, OFlags, RawDir, SeekFrom};

use super::Object;
use crate::status::{Outcome, Status};

impl Object {
    /// Checks that the caller may list it, and returns whether the caller may search it too.
    pub(super) fn check_listing(&self) -> Outcome<bool> {
        self.require_directory()?;
        self.as_caller(|| self.probe(Access::READ_OK).map(|()| self.probe(Access::EXEC_OK).is_ok()))
    }

    /// Offers `take` the name, file id and cookie of each entry after `cookie` until it declines one. Returns whether
    /// it took the last.
    pub(super) fn list(
        &self,
        cookie: u64,
        mut take: impl FnMut(&[u8], u64, u64) -> Outcome<bool>,
    ) -> Outcome<bool> {
        let directory = self.reopen(OFlags::RDONLY)?;
        rustix::fs::seek(&directory, SeekFrom::Start(cookie)).map_err(|_| Status::BadCookie)?;
        let mut buffer = [MaybeUninit::uninit(); 8192];
        let mut entries = RawDir::new(&directory, &mut buffer);
        while let Some(entry) = entries.next().transpose()? {
            let name = entry.file_name().to_bytes();
            if super::names::is_reserved(name) {
                continue;
            }
            let file_id =
                if name == b".." && self.is_root() { self.metadata.ino() } else { entry.ino() };
            if !take(name, file_id, entry.next_entry_cookie())? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
