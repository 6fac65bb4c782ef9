//! `spiral object backup`: a copy of the catalog as it was at one time, while a server may be running.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rusqlite::Connection;
use rusqlite::backup::{Backup, StepResult};

use crate::volumes::{FILE_MODE, sync};
use crate::{Result, Store};

impl Store {
    /// Makes a file that can take the catalog's place. None may be there, and none is left after a failure.
    pub fn back_up(&self, path: &Path) -> Result<()> {
        const ALL_PAGES: i32 = -1;
        let catalog = self.catalog(false)?;
        let path = std::path::absolute(path)?;
        File::options().write(true).create_new(true).mode(FILE_MODE).open(&path)?;
        let copied = catalog.read(|catalog| {
            let mut copy = Connection::open(&path)?;
            let step = Backup::new(catalog, &mut copy)?.step(ALL_PAGES)?;
            if step != StepResult::Done {
                return Err(std::io::Error::other("the catalog is locked; try again").into());
            }
            copy.close().map_err(|(_, error)| error)?;
            Ok(path.ancestors().take(2).try_for_each(sync)?)
        });
        copied.inspect_err(|_| drop(fs::remove_file(&path)))
    }
}
