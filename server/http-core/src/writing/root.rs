//! The top of an export on one file system, and the private folder there for uploads that are under way.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;

use rustix::fs::{Mode, OFlags, mkdirat, openat};
use rustix::io::Errno;
use spiral_config::UPLOADS_FOLDER;
use spiral_run_dir::home::Home;

use super::failure;
use crate::files::AWAY;
use crate::response::{Failure, Status};
use crate::site::Site;

pub struct Root {
    pub directory: File,
    /// How many names lead to it from the export's directory.
    pub(super) depth: usize,
}

impl Root {
    /// The export's directory, or the mount point of `home` if that lies inside it.
    pub fn open(site: &Site, home: &Home) -> Result<Self, Failure> {
        let below =
            home.mount_point.as_deref().and_then(|mount| mount.strip_prefix(&site.export.dir).ok());
        let names: Vec<_> = below.into_iter().flatten().collect();
        let was_mounted = home.is_mounted();
        let top =
            site.open_root(true).map(File::from).and_then(|place| open_directory(&place, b"."));
        let opened = top.and_then(|top| {
            names.iter().try_fold(top, |above, name| open_directory(&above, name.as_bytes()))
        });
        // What is written to a bare mount point would vanish beneath the volume.
        if !was_mounted || !home.is_mounted() {
            return Err(AWAY);
        }
        Ok(Self { directory: opened.map_err(failure)?, depth: names.len() })
    }

    /// A directory that is a root for its own part.
    pub fn at(directory: File) -> Self {
        Self { directory, depth: 0 }
    }

    /// Opens the private folder, which is made if need be.
    pub fn folder(&self) -> Result<File, Failure> {
        if let Some(folder) = self.existing_folder()? {
            return Ok(folder);
        }
        match mkdirat(&self.directory, UPLOADS_FOLDER, Mode::RWXU) {
            Ok(()) | Err(Errno::EXIST) => self.directory.sync_all().map_err(failure)?,
            Err(errno) => return Err(failure(errno)),
        }
        self.existing_folder()?.ok_or_else(|| failure(Errno::NOENT))
    }

    /// What is in the folder is trusted, so nobody else may have made it.
    pub fn existing_folder(&self) -> Result<Option<File>, Failure> {
        let folder = match open_directory(&self.directory, UPLOADS_FOLDER.as_bytes()) {
            Err(Errno::NOENT) => return Ok(None),
            opened => opened.map_err(failure)?,
        };
        if folder.metadata().map_err(failure)?.uid() != rustix::process::geteuid().as_raw() {
            return Err((
                Status::FORBIDDEN,
                "The folder .spiral-uploads belongs to another user than the server's.",
            ));
        }
        Ok(Some(folder))
    }

    /// Opens a directory in it, and no link to one.
    pub fn child(&self, name: &[u8]) -> Result<File, Errno> {
        open_directory(&self.directory, name)
    }
}

pub(super) fn open_directory(above: &File, name: &[u8]) -> Result<File, Errno> {
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    openat(above, name, flags, Mode::empty()).map(File::from)
}
