//! An object's file.

use std::fs::{File, Metadata};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use spiral_sys::lock;

use crate::volumes::{file_name, make_file, make_folder, sync};
use crate::{Error, Item, READ, Result, WRITE};

/// The ids of the objects whose files are being made. Their trash stays meanwhile, so that no file outlasts it.
static MAKING: Mutex<Vec<i64>> = Mutex::new(Vec::new());

pub(crate) struct Making(i64);

impl Making {
    pub fn is_under_way(id: i64) -> bool {
        lock(&MAKING).contains(&id)
    }

    fn begin(id: i64) -> Self {
        lock(&MAKING).push(id);
        Self(id)
    }
}

impl Drop for Making {
    fn drop(&mut self) {
        let mut making = lock(&MAKING);
        let place = making.iter().position(|id| *id == self.0);
        place.map(|place| making.swap_remove(place));
    }
}

impl Item {
    /// `None` for a set, and for an object that has never been written.
    pub fn metadata(&self) -> Result<Option<Metadata>> {
        if self.row.is_set() { Ok(None) } else { self.with_file(|path| path.metadata()) }
    }

    pub fn open_for_reading(&self) -> Result<File> {
        self.require(READ, true)?;
        Ok(self.with_file(|path| File::open(path))?.map_or_else(|| File::open("/dev/null"), Ok)?)
    }

    /// What is written is durable after [`Self::commit`].
    pub fn open_for_writing(&self) -> Result<File> {
        self.require(WRITE, true)?;
        if let Some(file) = self.with_file(|path| File::options().write(true).open(path))? {
            return Ok(file);
        }
        let path = self.path()?;
        let _making = Making::begin(self.row.id);
        self.visit.store.catalog(false)?.read(|catalog| self.current(catalog))?;
        Ok(make_folder(&path.with_file_name(""), None).and_then(|()| make_file(&path))?)
    }

    pub fn commit(&self) -> Result<()> {
        // A pending object's row is written when it is finished.
        if self.sync_file()? && !self.row.has_file && !self.row.pending {
            let note = "UPDATE item SET has_file = TRUE WHERE id = ?";
            self.visit
                .store
                .catalog(false)?
                .write(|catalog| Ok(catalog.execute(note, [self.row.id])?))?;
        }
        Ok(())
    }

    /// The folder that its file lies in.
    pub fn folder(&self) -> Result<PathBuf> {
        if self.row.is_set() {
            Err(Error::IsASet)
        } else {
            self.visit.store.folder(self.row.volume)
        }
    }

    /// Returns whether it has one.
    pub(crate) fn sync_file(&self) -> Result<bool> {
        let levels = if self.row.has_file { 1 } else { 3 };
        Ok(self.with_file(|path| path.ancestors().take(levels).try_for_each(sync))?.is_some())
    }

    fn path(&self) -> Result<PathBuf> {
        Ok(self.folder()?.join(file_name(self.row.id, self.row.generation)))
    }

    /// `None` only if it is certain that the object is empty.
    fn with_file<T>(&self, work: impl FnOnce(&Path) -> io::Result<T>) -> Result<Option<T>> {
        let path = self.path()?;
        match work(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            Err(_) if self.folder().is_err() => return Err(Error::Unavailable),
            result => return Ok(Some(result?)),
        }
        // Its volume may have been detached or moved, or the object removed.
        if self
            .visit
            .store
            .folders()?
            .get(&self.row.volume)
            .is_none_or(|folder| !path.starts_with(folder))
        {
            return Err(Error::Unavailable);
        }
        self.visit.store.catalog(false)?.read(|catalog| self.current(catalog))?;
        if self.row.has_file { Err(Error::Lost(path)) } else { Ok(None) }
    }
}
