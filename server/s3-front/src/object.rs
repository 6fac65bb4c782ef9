//! Finds the object that has a key.

use std::fs::{File, Metadata};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{SystemTime, UNIX_EPOCH};

use spiral_http_core::conditions::{Validators, iso_date};
use spiral_http_core::directory::Directory;
use spiral_http_core::etag;
use spiral_http_core::files::{self, AWAY, Found, UNREADABLE, path_of};
use spiral_http_core::site::Site;
use spiral_run_dir::home::Home;

use crate::address::Location;
use crate::description::Description;
use crate::error::{NO_SUCH_KEY, S3Error};
use crate::folders;

pub struct Object {
    /// A directory's may be open only as a place.
    pub file: File,
    pub metadata: Metadata,
    /// Relative to the export.
    pub path: PathBuf,
    pub home: Home,
    pub description: Arc<Description>,
    /// With its quotes.
    pub etag: String,
}

impl Object {
    pub async fn open(site: &Arc<Site>, key: &[u8]) -> Result<Self, S3Error> {
        let location = Location::of(key).ok_or(NO_SUCH_KEY)?;
        let home = site.home_of(&location.names);
        if !home.is_mounted() {
            return Err(AWAY.into());
        }
        match Self::find(site, home, &location).await {
            Err(_) if home.is_away() => Err(AWAY.into()),
            found => found,
        }
    }

    pub fn size(&self) -> u64 {
        size_of(&self.metadata)
    }

    pub fn validators(&self) -> Validators {
        Validators::of(self.etag.clone(), &self.metadata).taking_bare_tags()
    }

    async fn find(site: &Arc<Site>, home: &Home, location: &Location) -> Result<Self, S3Error> {
        let path = path_of(&location.names);
        let (file, metadata) =
            match (files::find(site, home, &path, false).await?, location.is_directory) {
                (Found::File { file, metadata, .. }, false) => (file, metadata),
                (Found::Directory(place), true) => {
                    let (site, path) = (site.clone(), path.clone());
                    let examine = move || {
                        let metadata = place.metadata().map_err(|_| UNREADABLE)?;
                        let directory = Directory::new(&site, place, path);
                        folders::is_object(&directory)?
                            .then(|| (directory.into_place(), metadata))
                            .ok_or(NO_SUCH_KEY)
                    };
                    home.budget.run(examine).await?
                }
                _ => return Err(NO_SUCH_KEY),
            };
        let (file, description) = Description::of(file, &metadata, &home.budget).await?;
        let etag = description.etag(site.export.etag, &metadata, Some(&file));
        Ok(Self { file, metadata, path, home: home.clone(), description, etag })
    }
}

/// A directory is an empty object.
pub fn size_of(metadata: &Metadata) -> u64 {
    if metadata.is_dir() { 0 } else { metadata.len() }
}

/// The time at which an object was last written, as XML has it.
pub fn date_of(metadata: &Metadata) -> String {
    xml_date(metadata.modified().ok().filter(|_| etag::has_date(metadata)).unwrap_or(UNIX_EPOCH))
}

/// Some clients insist on the milliseconds that S3 gives.
pub fn xml_date(time: SystemTime) -> String {
    iso_date(time).replace('Z', ".000Z")
}
