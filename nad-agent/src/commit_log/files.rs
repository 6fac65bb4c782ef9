//! A commit log on a real file or device, and the mark that says that an image has one.
//!
//! The mark is there from before the first record until after a clean stop. An image file bears it as an extended
//! attribute, so that it follows the file. For a device it is a file in the state directory.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::fs::{OFlags, XattrFlags, getxattr, removexattr, setxattr};
use spiral_sys::{lock, stable_file};
use tracing::info;

use super::format::{BLOCK_BYTES, MAGIC};
use super::{CommitLog, Contents, Error, Medium};
use crate::blocking::block_on;
use crate::disk_file::DiskFile;
use crate::host::CheckedDisk as Disk;
use crate::state_files::StateFiles;

const ATTRIBUTE: &str = "user.spiral.log";
const MARK_PREFIX: &str = "spiral-log 1 ";
const STEP_BYTES: usize = 1 << 20;
const SIZES: std::ops::RangeInclusive<u64> = 1 << 20..=1 << 30;
/// A log that has not grown for this long is checkpointed.
const IDLE: Duration = Duration::from_secs(5);

pub struct Logged {
    log: CommitLog<LogFile>,
    size: u64,
    mark: Mark,
    /// How much of the log was in use at the last look, and since when.
    seen: Mutex<(u64, Instant)>,
}

pub struct LogFile {
    /// The log as a disk, whose lock keeps other agents away.
    held: Disk,
    size: u64,
    appender: File,
    /// Whether the log is a file. Then each write is durable by itself, which takes one request where the disk has FUA. A bare device would be
    /// flushed twice for that: once for FUA, and once more as the call returns.
    is_file: bool,
}

struct Mark {
    image: PathBuf,
    file: PathBuf,
}

impl Logged {
    /// Whether the state directory says that the log may hold writes for this disk.
    pub fn is_awaited(config: &spiral_config::Disk, state_dir: &Path) -> bool {
        mark_file(config, state_dir).exists()
    }

    /// Replays what a crash has left. `None` if the disk is to have no log, and needs none.
    pub fn open(
        config: &spiral_config::Disk,
        state_dir: &Path,
        image: &Disk,
    ) -> Result<Option<Self>, Error> {
        let mark = Mark { image: config.path.clone(), file: mark_file(config, state_dir) };
        let marked = mark.read()?;
        let wanted = if config.read_only { None } else { config.commit_log.as_ref() };
        let missing = |(_, path): &(u128, String)| Error::Missing(path.clone(), mark.remedy());
        let Some(path) = wanted.filter(|path| marked.is_none() || path.exists()) else {
            return marked.as_ref().map_or(Ok(None), |marked| Err(missing(marked)));
        };
        if !SIZES.contains(&config.commit_log_size.0) {
            return Err(Error::Size);
        }
        let mut medium = LogFile::open(path)?;
        let held = Contents::read(&medium)?;
        let id = match (&marked, &held) {
            (Some((id, _)), Some(held)) if held.header.id == *id => {
                info!(
                    "{}: replaying {} records from its commit log",
                    config.name.as_str(),
                    held.records.len()
                );
                held.replay(image).map(|()| *id)?
            }
            (Some(marked), _) => return Err(missing(marked)),
            (None, Some(held)) if !held.records.is_empty() => return Err(Error::Foreign),
            (None, None) if medium.holds_data()? => return Err(Error::HoldsData),
            (None, _) => spiral_sys::random_u128()?,
        };
        let size = Some(medium.grow(path, config.commit_log_size.0)?)
            .filter(|size| SIZES.contains(size))
            .ok_or(Error::Size)?;
        // An agent that had no log may have left writes in the image's cache, which the next flush must cover.
        let log =
            image.sync().and_then(|()| CommitLog::begin(medium, size, image, id, held.as_ref()))?;
        mark.write(id, path)?;
        Ok(Some(Self { log, size, mark, seen: Mutex::new((0, Instant::now())) }))
    }

    /// Does the slow part of a checkpoint before any flush has to. Call it about once a second.
    pub fn checkpoint_if_due(&self, image: &Disk) -> io::Result<()> {
        let used = self.log.used();
        let mut seen = lock(&self.seen);
        if used != seen.0 {
            *seen = (used, Instant::now());
        }
        let is_idle = used > 0 && seen.1.elapsed() >= IDLE;
        if is_idle || used > self.size / 2 {
            image.sync().and_then(|()| self.log.checkpoint(image, false))?;
        }
        Ok(())
    }

    /// Whether a flush has failed, so that no later one can succeed.
    pub fn has_failed(&self) -> bool {
        self.log.has_failed()
    }

    /// Leaves a plain image.
    pub fn close(&self, image: &Disk) -> io::Result<()> {
        self.log.checkpoint(image, true).and_then(|()| self.mark.remove())
    }
}

impl nad_core::Log<DiskFile, StateFiles> for Logged {
    fn note_write(&self, offset: u64, data: &[u8]) {
        self.log.wrote(offset, data);
    }

    fn note_other_change(&self, range: Range<u64>) {
        self.log.bypassed(range);
    }

    async fn flush(&self, image: &Disk) -> io::Result<()> {
        self.log.flush(image)
    }
}

fn mark_file(config: &spiral_config::Disk, state_dir: &Path) -> PathBuf {
    state_dir.join(format!("{}.log", config.name.as_str()))
}

/// Whether a log's path is meant for a device. A file made there in a late device's place would lie in memory.
pub fn names_device(path: &Path) -> bool {
    path.starts_with("/dev") && !path.starts_with("/dev/shm")
}

impl LogFile {
    fn open(path: &Path) -> io::Result<Self> {
        if !path.exists() && !path.is_symlink() && !names_device(path) {
            File::options().write(true).create_new(true).mode(0o600).open(path)?;
        }
        let is_file = path.is_file();
        let durable = if is_file { OFlags::DSYNC } else { OFlags::empty() };
        let open = |flags: OFlags| {
            File::options()
                .write(true)
                .custom_flags((flags | durable).bits().cast_signed())
                .open(path)
        };
        let held = Disk::new(DiskFile::open(path, false)?);
        Ok(Self {
            size: held.size(),
            held,
            appender: open(OFlags::DIRECT).or_else(|_| open(OFlags::empty()))?,
            is_file,
        })
    }

    fn holds_data(&self) -> io::Result<bool> {
        let mut start =
            vec![0; usize::try_from(self.size()).map_or(STEP_BYTES, |size| size.min(STEP_BYTES))];
        // With the magic, it is the very first header, torn.
        self.read_at(&mut start, 0)
            .map(|()| !start.starts_with(MAGIC) && start.iter().any(|byte| *byte != 0))
    }

    /// Returns how much of it is to be used. A file's blocks are all written, so that no append changes its metadata.
    fn grow(&mut self, path: &Path, wanted: u64) -> io::Result<u64> {
        if self.is_file && self.size() < wanted {
            let zeros = vec![0; STEP_BYTES];
            let start = self.size();
            (start..wanted)
                .step_by(STEP_BYTES)
                .try_for_each(|offset| self.held.write_at(&zeros, offset))?;
            self.held.sync().and_then(|()| File::open(path.with_file_name(""))?.sync_all())?;
            self.size = path.metadata()?.len();
        }
        Ok(self.size().min(wanted))
    }
}

impl Medium for LogFile {
    fn size(&self) -> u64 {
        self.size
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.held.read_at(buffer, offset)
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        // Direct I/O needs aligned memory.
        let mut room = Vec::<u8>::with_capacity(data.len() + BLOCK_BYTES);
        let skipped = room.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
        room.resize(skipped, 0);
        room.extend_from_slice(data);
        self.appender.write_all_at(&room[skipped..], offset)
    }

    fn sync(&self) -> io::Result<()> {
        if self.is_file { Ok(()) } else { self.appender.sync_data() }
    }
}

impl Medium for Disk {
    fn size(&self) -> u64 {
        Disk::size(self)
    }

    fn read_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        block_on(self.read(buffer, offset))
    }

    fn write_at(&self, data: &[u8], offset: u64) -> io::Result<()> {
        block_on(self.write(data, offset))
    }

    fn sync(&self) -> io::Result<()> {
        block_on(self.flush())
    }
}

impl Mark {
    /// The log's id, and where it was.
    fn read(&self) -> Result<Option<(u128, String)>, Error> {
        let text = match (self.attribute(), fs::read(&self.file)) {
            (Some(text), _) | (_, Ok(text)) => text,
            (None, Err(error)) if error.kind() == ErrorKind::NotFound => return Ok(None),
            (None, Err(error)) => return Err(error.into()),
        };
        let text = String::from_utf8_lossy(&text);
        let (id, path) = text
            .strip_prefix(MARK_PREFIX)
            .and_then(|rest| rest.trim_end().split_once(' '))
            .ok_or(Error::Later)?;
        Ok(Some((u128::from_str_radix(id, 16).map_err(|_| Error::Later)?, path.into())))
    }

    fn write(&self, id: u128, log: &Path) -> io::Result<()> {
        let text = format!("{MARK_PREFIX}{id:032x} {}\n", log.display());
        match setxattr(&self.image, ATTRIBUTE, text.as_bytes(), XattrFlags::empty()) {
            Ok(()) => File::open(&self.image)?.sync_all(),
            Err(_) => stable_file::replace(&self.file, text.as_bytes()),
        }
    }

    fn remove(&self) -> io::Result<()> {
        if self.attribute().is_some() {
            removexattr(&self.image, ATTRIBUTE)?;
            File::open(&self.image)?.sync_all()?;
        }
        if self.file.exists() {
            fs::remove_file(&self.file)
                .and_then(|()| File::open(self.file.with_file_name(""))?.sync_all())?;
        }
        Ok(())
    }

    fn remedy(&self) -> String {
        match self.attribute() {
            Some(_) => format!("remove the image's extended attribute {ATTRIBUTE}"),
            None => format!("remove {}", self.file.display()),
        }
    }

    fn attribute(&self) -> Option<Vec<u8>> {
        let mut text = [0; 8192];
        getxattr(&self.image, ATTRIBUTE, &mut text).ok().map(|len| text[..len].to_vec())
    }
}
