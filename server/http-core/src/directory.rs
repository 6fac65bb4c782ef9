//! What a directory holds, as far as clients may see it. All here may block.

use std::cell::OnceCell;
use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, AtFlags, CWD, Dir, FileType, Mode, OFlags, accessat, openat};
use rustix::io::Errno;
use spiral_sys::stamp::Stamp;

use crate::files::{self, UNREADABLE};
use crate::places::{PLACE, proc_path};
use crate::response::{Failure, Status};
use crate::site::Site;

/// Room is asked for after each so many names, so a small directory needs none.
const NAMES_PER_STEP: usize = 1000;

type Inode = (u64, u64);
type TypedName = (Vec<u8>, FileType);

pub struct Directory<'a> {
    site: &'a Site,
    place: File,
    /// Relative to the export.
    path: PathBuf,
    /// Itself, and the directories that its path passes through.
    lineage: OnceCell<Vec<Inode>>,
    /// Whether its path has a link in it, so that a name may be hidden under another path.
    is_aliased: OnceCell<bool>,
}

/// A regular file or a directory, perhaps behind a link.
pub struct Entry {
    pub place: File,
    pub metadata: Metadata,
}

impl<'a> Directory<'a> {
    pub fn new(site: &'a Site, place: File, path: PathBuf) -> Self {
        Self { site, place, path, lineage: OnceCell::new(), is_aliased: OnceCell::new() }
    }

    pub fn child(&self, name: &[u8], place: File) -> Self {
        Self::new(self.site, place, self.path.join(OsStr::from_bytes(name)))
    }

    pub fn place(&self) -> &File {
        &self.place
    }

    pub fn into_place(self) -> File {
        self.place
    }

    /// Relative to the export.
    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn metadata(&self) -> Result<Metadata, Failure> {
        self.place.metadata().map_err(|_| UNREADABLE)
    }

    /// All its names, hidden ones too, with their types where the file system knows them. `None` if there are over `most`.
    /// `make_room` is asked to allow for so many more.
    pub fn names(
        &self,
        most: usize,
        mut make_room: impl FnMut(usize) -> bool,
    ) -> Result<Option<Vec<TypedName>>, Failure> {
        let mut names = Vec::new();
        let has_more = self.any(|name, kind| {
            if names.len() == most {
                return Ok(true);
            }
            names.push((name.to_vec(), kind));
            if names.len().is_multiple_of(NAMES_PER_STEP) && !make_room(NAMES_PER_STEP) {
                return Err((
                    Status::UNAVAILABLE,
                    "Large listings take all the memory that they may. Try again later.",
                ));
            }
            Ok(false)
        })?;
        Ok((!has_more).then_some(names))
    }

    /// Whether any of its names passes the test. It reads no further than that one.
    pub fn any(
        &self,
        mut test: impl FnMut(&[u8], FileType) -> Result<bool, Failure>,
    ) -> Result<bool, Failure> {
        let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
        let failed = |errno| files::failure(errno, &self.path);
        let opened = openat(&self.place, ".", flags, Mode::empty()).map_err(failed)?;
        for entry in Dir::new(opened).map_err(failed)? {
            let entry = entry.map_err(|_| UNREADABLE)?;
            let name = entry.file_name().to_bytes();
            if !matches!(name, b"." | b"..") && test(name, entry.file_type())? {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// `None` for what cannot be fetched, and for a link back up, down which a copy would never end. Any other
    /// trouble is an error, since a mirror would delete what is left out.
    pub fn entry(&self, name: &[u8]) -> Result<Option<Entry>, Failure> {
        let path = self.path.join(OsStr::from_bytes(name));
        if self.site.hides(&path) {
            return Ok(None);
        }
        match self.resolve(name, &path).map_err(|errno| files::failure(errno, &path)) {
            Err((Status::NOT_FOUND | Status::FORBIDDEN, _)) => Ok(None),
            entry => entry,
        }
    }

    fn resolve(&self, name: &[u8], path: &Path) -> Result<Option<Entry>, Errno> {
        let examine = |place: File| {
            Ok::<_, Errno>(Entry { metadata: place.metadata().map_err(|_| Errno::IO)?, place })
        };
        let own = openat(&self.place, name, PLACE | OFlags::NOFOLLOW, Mode::empty())?;
        let mut entry = examine(own.into())?;
        if entry.metadata.is_symlink() || self.is_aliased() {
            entry = examine(files::locate(self.site, path)?)?;
            if entry.metadata.is_dir() && self.lineage().contains(&Stamp::of(&entry.metadata).inode)
            {
                return Ok(None);
            }
        }
        let right = match entry.metadata.file_type() {
            kind if kind.is_file() => Access::READ_OK,
            kind if kind.is_dir() => Access::EXEC_OK,
            _ => return Ok(None),
        };
        accessat(CWD, proc_path(entry.place.as_fd()), right, AtFlags::EACCESS)?;
        Ok(Some(entry))
    }

    fn lineage(&self) -> &[Inode] {
        self.lineage.get_or_init(|| {
            let places =
                self.path.ancestors().filter_map(|path| files::locate(self.site, path).ok());
            places.filter_map(|place| Some(Stamp::of(&place.metadata().ok()?).inode)).collect()
        })
    }

    fn is_aliased(&self) -> bool {
        let is_link = |path: &Path| {
            !path.as_os_str().is_empty() && self.site.export.dir.join(path).is_symlink()
        };
        *self.is_aliased.get_or_init(|| self.path.ancestors().any(is_link))
    }
}
