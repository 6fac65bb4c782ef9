//! An upload in parts, as it lies in its root's private folder. This is a stored format, which `docs/s3.md` spells out. All
//! here may block.
//!
//! Parts are written in place: the first long one sets the size of a *slot*, and part N has the Nth slot of the file that
//! will be the object. Only the attempt that holds a slot's claim writes to it, and a slot that has been acknowledged keeps
//! its claim. Any other part gets a file of its own.
//!
//! Whoever writes to a slot or records a part holds the upload's lock shared, and whoever ends the upload holds it alone.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::os::unix::fs::symlink;
use std::path::PathBuf;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};
use spiral_config::S3;
use spiral_http_core::places::proc_path;
use spiral_http_core::response::Status;
use spiral_http_core::writing::{Root, failure};

use crate::checksum::{Algorithm, Checksum};
use crate::error::S3Error;
use crate::properties::Properties;

pub const NO_SUCH_UPLOAD: S3Error = S3Error(
    Status::NOT_FOUND,
    "NoSuchUpload",
    "There is no such upload. It may have been completed or aborted, or have expired.",
);
const VERSION: u32 = 1;
const ID_BYTES: usize = 16;
const PLAN: &str = "plan";
/// The file with the slots. An upload has ended once that has gone.
pub const DATA: &str = "data";

pub struct Upload {
    pub id: String,
    pub plan: Plan,
    pub directory: File,
    folder: File,
}

/// What a client has said at the start of an upload.
#[derive(Deserialize, Serialize)]
pub struct Plan {
    version: u32,
    #[serde(with = "hex")]
    pub key: Vec<u8>,
    pub started: u64,
    #[serde(flatten)]
    pub properties: Properties,
    pub algorithm: Option<Algorithm>,
    /// Whether the object's checksum is that of its bytes, and not of its parts' checksums.
    pub sums_whole: bool,
}

/// A part that has been acknowledged.
#[derive(Clone, Deserialize, Serialize)]
pub struct Part {
    pub size: u64,
    /// Without its quotes.
    pub etag: String,
    pub checksum: Option<Checksum>,
    pub written: u64,
    pub place: Place,
}

#[derive(Clone, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Place {
    /// The offset of its slot.
    Slot(u64),
    /// The name of its own file.
    File(String),
}

/// A hold on an upload's lock.
pub struct Locked<'a>(&'a File);

impl Plan {
    pub fn new(
        key: Vec<u8>,
        properties: Properties,
        algorithm: Option<Algorithm>,
        sums_whole: bool,
    ) -> Self {
        Self { version: VERSION, key, started: now(), properties, algorithm, sums_whole }
    }
}

impl Upload {
    /// Begins one, durably, and returns its id. Ids sort by their age.
    pub fn create(root: &Root, plan: &Plan, limits: &S3) -> Result<String, S3Error> {
        let folder = root.folder()?;
        let id = format!(
            "{:016x}{}",
            UNIX_EPOCH.elapsed().unwrap_or_default().as_nanos(),
            &random_name()?[..ID_BYTES]
        );
        let path = proc_path(folder.as_fd()).join(&id);
        let is_crowded = || ids(&folder).map(|ids| ids.len() >= limits.max_uploads.get());
        if is_crowded()? {
            expire(root, limits.upload_expiry.0)?;
        }
        folder.lock().map_err(failure)?;
        if is_crowded()? {
            let why = "The bucket has as many unfinished uploads as s3.max_uploads allows. Complete or abort some.";
            return Err(S3Error(Status::UNAVAILABLE, "SlowDown", why));
        }
        fs::create_dir(&path).and_then(|()| folder.unlock()).map_err(failure)?;
        let fill = || {
            fs::write(path.join(PLAN), serde_json::to_vec(plan)?)?;
            File::create_new(path.join(DATA))?;
            [path.join(PLAN), path.clone()]
                .iter()
                .try_for_each(|path| File::open(path)?.sync_all())?;
            folder.sync_all()
        };
        fill().inspect_err(|_| drop(fs::remove_dir_all(&path))).map_err(failure)?;
        Ok(id)
    }

    pub fn open(root: &Root, id: &[u8], key: &[u8]) -> Result<Self, S3Error> {
        let id = str::from_utf8(id).ok().filter(|id| is_id(id)).ok_or(NO_SUCH_UPLOAD)?;
        let upload = Self::load(&root.existing_folder()?.ok_or(NO_SUCH_UPLOAD)?, id)?;
        (upload.plan.key == key).then_some(upload).ok_or(NO_SUCH_UPLOAD)
    }

    /// The ids and plans of a root's uploads.
    pub fn all(root: &Root) -> Result<Vec<(String, Plan)>, S3Error> {
        let Some(folder) = root.existing_folder()? else { return Ok(Vec::new()) };
        let loaded = ids(&folder)?
            .into_iter()
            .map(|id| Self::load(&folder, &id).map(|upload| (id, upload.plan)));
        loaded.filter(|loaded| !matches!(loaded, Err(error) if *error == NO_SUCH_UPLOAD)).collect()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        proc_path(self.directory.as_fd()).join(name)
    }

    /// Fails if the upload has ended.
    pub fn lock_shared(&self) -> Result<Locked<'_>, S3Error> {
        self.directory.lock_shared().map_err(failure)?;
        self.still_open()
    }

    /// The same, once no part is being written to or recorded.
    pub fn lock(&self) -> Result<Locked<'_>, S3Error> {
        self.directory.lock().map_err(failure)?;
        self.still_open()
    }

    pub fn part(&self, number: u32) -> Result<Option<Part>, S3Error> {
        let Some(text) = self.read_note(&format!("part.{number}"))? else { return Ok(None) };
        Ok(Some(serde_json::from_str(&text).map_err(failure)?))
    }

    /// Puts a part on record, in the place of any earlier one with its number. The caller holds the lock.
    pub fn record(&self, number: u32, part: &Part) -> Result<(), S3Error> {
        let next = self.path(&format!("next.{}", random_name()?));
        symlink(serde_json::to_string(part).map_err(failure)?, &next).map_err(failure)?;
        Ok(fs::rename(next, self.path(&format!("part.{number}"))).map_err(failure)?)
    }

    /// The numbers in the names of one `kind`, in their order.
    pub fn numbers(&self, kind: &str) -> Result<Vec<u32>, S3Error> {
        let number = |name: String| name.strip_prefix(kind)?.strip_prefix('.')?.parse().ok();
        let mut numbers: Vec<u32> =
            names(&self.directory)?.into_iter().filter_map(number).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// A short text that is kept as a link's target, which the file system's journal makes whole or not at all.
    pub fn read_note(&self, name: &str) -> Result<Option<String>, S3Error> {
        match fs::read_link(self.path(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            target => Ok(Some(target.map_err(failure)?.to_string_lossy().into_owned())),
        }
    }

    /// Ends the upload, and frees its space. The caller holds the lock alone.
    pub fn remove(&self) -> Result<(), S3Error> {
        remove(&self.folder, &self.id)
    }

    pub fn sync_removal(&self) -> Result<(), S3Error> {
        Ok(self.folder.sync_all().map_err(failure)?)
    }

    fn load(folder: &File, id: &str) -> Result<Self, S3Error> {
        let path = proc_path(folder.as_fd()).join(id);
        let read = || {
            Ok::<_, io::Error>((
                File::open(&path)?,
                fs::read(path.join(PLAN))?,
                path.join(DATA).metadata()?,
            ))
        };
        let (directory, plan, _) = read().map_err(unless_ended)?;
        // A crash may have cut the plan of an upload short whose id no client has.
        let plan =
            serde_json::from_slice::<Plan>(&plan).ok().filter(|plan| plan.version == VERSION);
        Ok(Self {
            id: id.into(),
            plan: plan.ok_or(NO_SUCH_UPLOAD)?,
            directory,
            folder: folder.try_clone().map_err(failure)?,
        })
    }

    fn still_open(&self) -> Result<Locked<'_>, S3Error> {
        let locked = Locked(&self.directory);
        self.path(DATA).metadata().map(|_| locked).map_err(unless_ended)
    }
}

impl Drop for Locked<'_> {
    fn drop(&mut self) {
        // It fails for no open file.
        drop(self.0.unlock());
    }
}

/// Removes the uploads to which no part has come for the time `expiry`.
pub fn expire(root: &Root, expiry: Duration) -> Result<(), S3Error> {
    let Some(folder) = root.existing_folder()? else { return Ok(()) };
    for id in ids(&folder)? {
        let Ok(directory) = File::open(proc_path(folder.as_fd()).join(&id)) else { continue };
        let changed =
            directory.metadata().and_then(|metadata| metadata.modified()).map_err(failure)?;
        if changed.elapsed().is_ok_and(|idle| idle >= expiry) && directory.try_lock().is_ok() {
            remove(&folder, &id)?;
        }
    }
    Ok(())
}

/// Seconds since 1970.
pub fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

pub fn time_of(seconds: u64) -> SystemTime {
    UNIX_EPOCH.checked_add(Duration::from_secs(seconds)).unwrap_or(UNIX_EPOCH)
}

pub fn random_name() -> Result<String, S3Error> {
    Ok(format!("{:032x}", spiral_sys::random_u128().map_err(failure)?))
}

/// The error for a call on an upload that may have ended meanwhile.
pub fn unless_ended(error: io::Error) -> S3Error {
    if error.kind() == ErrorKind::NotFound { NO_SUCH_UPLOAD } else { failure(error).into() }
}

fn remove(folder: &File, id: &str) -> Result<(), S3Error> {
    let path = proc_path(folder.as_fd()).join(id);
    for removed in [fs::remove_file(path.join(DATA)), fs::remove_dir_all(&path)] {
        removed.or_else(|error| {
            if error.kind() == ErrorKind::NotFound { Ok(()) } else { Err(failure(error)) }
        })?;
    }
    Ok(())
}

fn ids(folder: &File) -> Result<Vec<String>, S3Error> {
    Ok(names(folder)?.into_iter().filter(|name| is_id(name)).collect())
}

fn is_id(name: &str) -> bool {
    hex::decode(name).is_ok_and(|bytes| bytes.len() == ID_BYTES)
}

fn names(directory: &File) -> Result<Vec<String>, S3Error> {
    let entries = fs::read_dir(proc_path(directory.as_fd())).map_err(unless_ended)?;
    entries
        .map(|entry| Ok(entry.map_err(unless_ended)?.file_name().to_string_lossy().into_owned()))
        .collect()
}
