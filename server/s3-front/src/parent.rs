//! The export whose directories are the buckets that clients make. Each belongs to the key that has made it, whose id is in a
//! file of its private folder. All here may block.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::net::Ipv4Addr;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use rustix::io::Errno;
use spiral_config::{BucketName, UPLOADS_FOLDER};
use spiral_http_core::places::proc_path;
use spiral_http_core::response::Status;
use spiral_http_core::writing::{Root, failure};

use crate::buckets::Bucket;
use crate::error::{NO_SUCH_BUCKET, S3Error};

pub const TAKEN: S3Error = S3Error(Status::CONFLICT, "BucketAlreadyExists", "This name is taken.");
const OWNER: &str = "owner";
/// A bucket's name in the parent's private folder, while it is made or removed. Only the lock's holder uses it.
const IN_PASSING: &str = "bucket";
const MAX_BUCKETS: usize = 10_000;

/// It has the settings and the keys of all its buckets.
pub struct Parent(pub Bucket);

impl Parent {
    /// Does `work` on one of its volume's threads. This alone does not block.
    pub async fn run<T: Send + 'static>(
        self: Arc<Self>,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> T {
        self.0.site.home_of(&[]).budget.clone().run(move || work(&self)).await
    }

    pub fn find(&self, name: &str) -> Result<Option<Arc<Bucket>>, S3Error> {
        self.load(&self.root()?, name)
    }

    pub fn all(&self) -> Result<Vec<Arc<Bucket>>, S3Error> {
        let root = self.root()?;
        names(&root.directory)?
            .iter()
            .filter_map(|name| self.load(&root, name).transpose())
            .collect()
    }

    /// To make a bucket again is no error for its owner, as in S3's first region.
    pub fn create(&self, name: &str, owner: &str) -> Result<(), S3Error> {
        if !is_fit(name) || self.0.site.inside(name).is_none() {
            let why = "A bucket's name has 3 to 63 small letters and digits, with dashes or single dots between them, and is no address.";
            return Err(S3Error::bad("InvalidBucketName", why));
        }
        let root = self.root()?;
        let folder = lock(&root)?;
        if self.load(&root, name)?.is_some_and(|bucket| bucket.is_owned_by(owner)) {
            return Ok(());
        } else if names(&root.directory)?.len() > MAX_BUCKETS {
            return Err(S3Error::bad("TooManyBuckets", "There are 10,000 buckets already."));
        }
        let path = clear_passage(&folder)?;
        let made =
            Root::at(fs::create_dir(&path).and_then(|()| File::open(&path)).map_err(failure)?);
        let own_folder = made.folder()?;
        let record = proc_path(own_folder.as_fd()).join(OWNER);
        fs::write(&record, format!("{owner}\n"))
            .and_then(|()| File::open(record)?.sync_all())
            .map_err(failure)?;
        own_folder.sync_all().map_err(failure)?;
        match renameat_with(CWD, path, &root.directory, name, RenameFlags::NOREPLACE) {
            Err(Errno::EXIST) => Err(TAKEN),
            renamed => Ok(renamed
                .map_err(Into::into)
                .and_then(|()| root.directory.sync_all())
                .map_err(failure)?),
        }
    }

    /// Removes a bucket with no objects, and its unfinished uploads.
    pub fn delete(&self, name: &str, owner: &str) -> Result<(), S3Error> {
        const NOT_EMPTY: S3Error =
            S3Error(Status::CONFLICT, "BucketNotEmpty", "The bucket's directory is not empty.");
        let root = self.root()?;
        let folder = lock(&root)?;
        self.load(&root, name)?.filter(|bucket| bucket.is_owned_by(owner)).ok_or(NO_SUCH_BUCKET)?;
        let bucket = Root::at(root.child(name.as_bytes()).map_err(failure)?);
        let _no_commits = lock(&bucket)?;
        let is_empty = || names(&bucket.directory).map(|names| names == [UPLOADS_FOLDER]);
        if !is_empty()? {
            return Err(NOT_EMPTY);
        }
        let (path, own) = (clear_passage(&folder)?, proc_path(root.directory.as_fd()).join(name));
        fs::rename(&own, &path).map_err(failure)?;
        // Another program may have been just in time.
        if !is_empty()? {
            return Err(
                fs::rename(path, own).map_or_else(|error| failure(error).into(), |()| NOT_EMPTY)
            );
        }
        clear_passage(&folder)?;
        Ok(root.directory.sync_all().map_err(failure)?)
    }

    fn root(&self) -> Result<Root, S3Error> {
        Ok(Root::open(&self.0.site, self.0.site.home_of(&[]))?)
    }

    fn load(&self, root: &Root, name: &str) -> Result<Option<Arc<Bucket>>, S3Error> {
        let Some(site) = name.parse::<BucketName>().ok().and_then(|_| self.0.site.inside(name))
        else {
            return Ok(None);
        };
        let folder = match root
            .child(name.as_bytes())
            .map_err(failure)
            .and_then(|directory| Root::at(directory).existing_folder())
        {
            Ok(Some(folder)) => folder,
            Ok(None) | Err((Status::NOT_FOUND | Status::CONFLICT | Status::FORBIDDEN, _)) => {
                return Ok(None);
            }
            Err(failure) => return Err(failure.into()),
        };
        let record = proc_path(folder.as_fd()).join(OWNER);
        match fs::read_to_string(&record).and_then(|owner| Ok((owner, record.metadata()?))) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            Err(error) => Err(failure(error).into()),
            Ok((owner, metadata)) => Ok(Some(
                self.0
                    .made(name, site, owner.trim(), metadata.modified().unwrap_or(UNIX_EPOCH))
                    .into(),
            )),
        }
    }
}

/// Returns the root's private folder, locked.
fn lock(root: &Root) -> Result<File, S3Error> {
    let folder = root.folder()?;
    folder.lock().map_err(failure)?;
    Ok(folder)
}

/// Removes what is in passing, which a crash may have left too, and returns its path.
fn clear_passage(folder: &File) -> Result<PathBuf, S3Error> {
    let path = proc_path(folder.as_fd()).join(IN_PASSING);
    match fs::remove_dir_all(&path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(failure(error).into()),
        _ => Ok(path),
    }
}

/// It reads a few more than there may be buckets.
fn names(directory: &File) -> Result<Vec<String>, S3Error> {
    let entries =
        fs::read_dir(proc_path(directory.as_fd())).map_err(failure)?.take(2 * MAX_BUCKETS);
    entries
        .map(|entry| Ok(entry.map_err(failure)?.file_name().to_string_lossy().into_owned()))
        .collect()
}

/// Whether the name can also be the start of a host's.
fn is_fit(name: &str) -> bool {
    name.parse::<BucketName>().is_ok()
        && name.parse::<Ipv4Addr>().is_err()
        && !["..", ".-", "-."].iter().any(|pair| name.contains(pair))
}
