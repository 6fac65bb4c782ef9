//! Makes a draft an object, and changes an object's description. All here may block.

use std::fs::{File, Metadata};
use std::os::fd::AsFd;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustix::fs::{XattrFlags, fremovexattr, fsetxattr};
use rustix::io::Errno;
use rustix::time::{ClockId, clock_gettime};
use spiral_http_core::attributes::IMPLIED;
use spiral_http_core::conditions::Validators;
use spiral_http_core::directory::{Directory, Entry};
use spiral_http_core::files::path_of;
use spiral_http_core::places::proc_path;
use spiral_http_core::request::Fields;
use spiral_http_core::site::Site;
use spiral_http_core::writing::{Change, Destination, IN_THE_WAY, UNMET, failure};

use crate::address::Location;
use crate::buckets::Bucket;
use crate::description::{self, Description, nanoseconds};
use crate::error::{NO_SUCH_KEY, S3Error};
use crate::folders;

/// How long the describing of a file and its renaming are first taken to last. Each further try allows more.
const FIRST_SLACK_NANOSECONDS: i64 = 1_000_000;
const MAX_TRIES: u32 = 6;
/// A description up to this size fits ext4's one block for attributes.
const SMALL_DESCRIPTION_BYTES: usize = 3900;
const CLOCK_POLL: Duration = Duration::from_micros(250);
/// The wait for the clock ends after so many polls, in case it has been set back.
const MAX_CLOCK_POLLS: usize = 8000;

/// The place of a key that is to be written or deleted.
pub struct Target {
    pub site: Arc<Site>,
    pub location: Location,
    pub destination: Destination,
}

/// An object as it is now.
pub struct Current {
    pub metadata: Metadata,
    pub description: Description,
    pub etag: String,
}

impl Target {
    pub fn open(bucket: &Bucket, location: Location) -> Result<Self, S3Error> {
        let destination = Destination::open(&bucket.site, &location.names)?;
        Ok(Self { site: bucket.site.clone(), location, destination })
    }

    /// The object that has the key, if any does.
    pub fn current(&self, change: &Change<'_>) -> Result<Option<Current>, S3Error> {
        let Some(Entry { place, metadata }) = &change.current else { return Ok(None) };
        let is_object = match (metadata.is_dir(), self.location.is_directory) {
            (true, true) => {
                let place = place.try_clone().map_err(failure)?;
                folders::is_object(&Directory::new(
                    &self.site,
                    place,
                    path_of(&self.location.names),
                ))?
            }
            (is_directory, wants_directory) => is_directory == wants_directory,
        };
        if !is_object {
            return Ok(None);
        }
        let description = Description::read(place, metadata)?.unwrap_or_default();
        let etag = description.etag(self.site.export.etag, metadata, None);
        Ok(Some(Current { metadata: metadata.clone(), description, etag }))
    }

    /// Waits for the turn to change the key, and fails unless the request's conditions hold. Also returns whether another
    /// file may be replaced.
    pub fn begin(&self, conditions: &Fields) -> Result<(Change<'_>, bool), S3Error> {
        let change = self.destination.begin()?;
        if conditions.if_match.is_none() && conditions.if_none_match.is_none() {
            return Ok((change, true));
        }
        let may_replace = match self.current(&change)? {
            Some(current) => {
                current.validators().allows_write(conditions).then_some(true).ok_or(UNMET)?
            }
            None if conditions.if_match.is_some() => return Err(NO_SUCH_KEY),
            None => false,
        };
        Ok((change, may_replace))
    }

    /// Makes a file the object, durably. It has no name, or the one at `path`.
    pub fn commit(
        &self,
        conditions: &Fields,
        file: &File,
        path: Option<&Path>,
        description: Description,
    ) -> Result<Current, S3Error> {
        // The kernel's clock for files is coarse, so the time of a write that follows at once could be that of the last.
        file.set_modified(SystemTime::now()).and_then(|()| file.sync_all()).map_err(failure)?;
        let (mut change, may_replace) = self.begin(conditions)?;
        let until = describe(file, &description, || Ok(change.put(file, path, may_replace)?))?;
        let metadata = file.metadata().map_err(failure)?;
        change.end().sync()?;
        if !spiral_sys::file::has_one_journal(file) {
            file.sync_all().map_err(failure)?;
        }
        outwait(until);
        Ok(Current {
            etag: description.etag(self.site.export.etag, &metadata, None),
            metadata,
            description,
        })
    }

    /// Makes a directory an object.
    pub fn commit_directory(
        &self,
        conditions: &Fields,
        description: Description,
    ) -> Result<Current, S3Error> {
        let (mut change, _) = self.begin(conditions)?;
        let directory = change.directory()?;
        let metadata = directory.metadata().map_err(failure)?;
        set(&directory, &description, &metadata, 0)?;
        let _: Result<(), _> = fremovexattr(&directory, IMPLIED);
        change.end().sync()?;
        Ok(Current {
            etag: description.etag(self.site.export.etag, &metadata, None),
            metadata,
            description,
        })
    }

    /// Changes the object's description, and leaves its bytes.
    pub fn amend(
        &self,
        edit: impl FnOnce(&mut Current) -> Result<(), S3Error>,
    ) -> Result<Current, S3Error> {
        let change = self.destination.begin()?;
        let mut current = self.current(&change)?.ok_or(NO_SUCH_KEY)?;
        edit(&mut current)?;
        let entry = change
            .current
            .as_ref()
            .filter(|entry| entry.metadata.is_file() || entry.metadata.is_dir());
        let file =
            File::open(proc_path(entry.ok_or(IN_THE_WAY)?.place.as_fd())).map_err(failure)?;
        let until = describe_as(&file, &current.metadata, &current.description, || Ok(()))?;
        change.end().sync()?;
        file.sync_all().map_err(failure)?;
        outwait(until);
        current.etag = current.description.etag(
            self.site.export.etag,
            &file.metadata().map_err(failure)?,
            None,
        );
        Ok(current)
    }
}

impl Current {
    pub fn validators(&self) -> Validators {
        Validators::of(self.etag.clone(), &self.metadata).taking_bare_tags()
    }
}

/// Has a directory that is not empty go with its last entry, if a client had stored it as an object.
pub fn forget_directory(place: &File) -> Result<(), S3Error> {
    let directory = File::open(proc_path(place.as_fd())).map_err(failure)?;
    match fremovexattr(&directory, description::ATTRIBUTE) {
        Err(Errno::NODATA | Errno::OPNOTSUPP) => return Ok(()),
        removed => removed
            .and_then(|()| fsetxattr(&directory, IMPLIED, b"", XattrFlags::empty()))
            .map_err(failure)?,
    }
    Ok(directory.sync_all().map_err(failure)?)
}

fn describe(
    file: &File,
    description: &Description,
    place: impl FnOnce() -> Result<(), S3Error>,
) -> Result<i64, S3Error> {
    describe_as(file, &file.metadata().map_err(failure)?, description, place)
}

/// Sets the description of a file that had this `metadata`, and then has it put in its `place`. Both move its change time,
/// which the description must cover. Returns the time until which it does.
fn describe_as(
    file: &File,
    metadata: &Metadata,
    description: &Description,
    place: impl FnOnce() -> Result<(), S3Error>,
) -> Result<i64, S3Error> {
    let attempt = |number: u32| {
        let until = now(ClockId::Realtime) + (FIRST_SLACK_NANOSECONDS << (2 * number));
        set(file, description, metadata, until).map(|()| until)
    };
    let mut until = attempt(0)?;
    place()?;
    for number in 1..MAX_TRIES {
        let found = file.metadata().map_err(failure)?;
        if nanoseconds(found.ctime(), found.ctime_nsec()) <= until {
            break;
        }
        until = attempt(number)?;
    }
    Ok(until)
}

/// What is known of the parts is left out if it would not fit.
fn set(
    file: &File,
    description: &Description,
    metadata: &Metadata,
    until: i64,
) -> Result<(), S3Error> {
    let mut description = description.clone();
    let mut bytes = description.encode(metadata, until);
    while bytes.len() > SMALL_DESCRIPTION_BYTES
        && let Some(sums) = description.sums.as_mut().filter(|sums| !sums.parts.is_empty())
    {
        if std::mem::take(&mut sums.part_checksums).is_empty() {
            sums.parts.clear();
        }
        bytes = description.encode(metadata, until);
    }
    match fsetxattr(file, description::ATTRIBUTE, &bytes, XattrFlags::empty()) {
        Err(Errno::NOSPC | Errno::TOOBIG | Errno::RANGE)
            if bytes.len() > SMALL_DESCRIPTION_BYTES =>
        {
            Err(S3Error::bad(
                "MetadataTooLarge",
                "This file system has room for under 4 KiB of metadata and tags together.",
            ))
        }
        set => Ok(set.map_err(failure)?),
    }
}

/// Waits until any change of a file gives it a later change time than `until`.
fn outwait(until: i64) {
    for _ in (0..MAX_CLOCK_POLLS).take_while(|_| now(ClockId::RealtimeCoarse) <= until) {
        std::thread::sleep(CLOCK_POLL);
    }
}

fn now(clock: ClockId) -> i64 {
    let time = clock_gettime(clock);
    nanoseconds(time.tv_sec, time.tv_nsec)
}
