//! Entity tags. A resumed download must never join two versions of a file, and should not be cut short for nothing.
//!
//! The change time moves with every write, but also with a hard link, chmod or rename. The modification time moves only
//! with writes, but can be set back. So the stable tag uses the latter, and the files that were served lately are watched
//! with inotify: one that was written to, and whose time was then set, gets its change time into the tag.

use std::collections::HashMap;
use std::fs::{File, Metadata};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant, UNIX_EPOCH};

use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use spiral_config::EtagKind;
use spiral_sys::lock;
use spiral_sys::stamp::Stamp;
use tracing::warn;

use crate::places::proc_path;

/// Each keeps an inode in the kernel's memory. Small files get at most half of the places.
const MAX_WATCHES: usize = 16_384;
const SMALL_BYTES: u64 = 1 << 20;
/// When places are short, a file that was not asked for in this time gives its own up.
const IDLE: Duration = Duration::from_secs(600);
const SWEEP_INTERVAL: Duration = Duration::from_secs(10);

/// Seconds and nanoseconds.
type Time = (i64, i64);
/// The device, the inode's number, and its birth, which tells it from an earlier file with that number.
type Identity = (u64, u64, u128);

static WATCHES: LazyLock<Option<Mutex<Watches>>> = LazyLock::new(Watches::start);

struct Watches {
    inotify: OwnedFd,
    files: HashMap<Identity, Watched>,
    /// For each watch, whether its file may have been written to since its change time was noted.
    is_written: HashMap<i32, bool>,
    swept: Instant,
}

struct Watched {
    watch: i32,
    changed: Time,
    /// The change time after its last write, if the modification time does not show that.
    rewritten: Option<Time>,
    asked_for: Instant,
}

/// The strong tag, with its quotes. `file` is given if its bytes are about to be served.
pub fn of(kind: EtagKind, metadata: &Metadata, file: Option<&File>) -> String {
    let len = metadata.len();
    let (seconds, nanoseconds) = modified(metadata);
    let mark = |(seconds, nanoseconds): Time| format!("-{seconds:x}.{nanoseconds:x}");
    match kind {
        EtagKind::Portable if has_date(metadata) && nanoseconds == 0 => {
            format!("\"{seconds:x}-{len:x}\"")
        }
        EtagKind::Portable if has_date(metadata) => {
            format!("\"{seconds:x}.{nanoseconds:x}-{len:x}\"")
        }
        EtagKind::Stable if has_date(metadata) => {
            let (_, inode, born) = identity(metadata);
            let rewritten = WATCHES.as_ref().and_then(|all| lock(all).rewritten(metadata, file));
            let rewritten = rewritten.map(mark).unwrap_or_default();
            format!("\"{inode:x}.{born:x}-{len:x}-{seconds:x}.{nanoseconds:x}{rewritten}\"")
        }
        _ => format!("\"{:x}-{len:x}{}\"", metadata.ino(), mark(Stamp::of(metadata).changed)),
    }
}

/// Nix, OSTree and other reproducible builds give every file the time 0 or 1, which says nothing about its bytes.
pub fn has_date(metadata: &Metadata) -> bool {
    metadata.mtime() > 1
}

impl Watches {
    fn start() -> Option<Mutex<Self>> {
        let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK).inspect_err(|errno| {
            warn!("no inotify ({errno}), so an ETag will not show a rewrite that keeps the size and date")
        });
        Some(Mutex::new(Self {
            inotify: inotify.ok()?,
            files: HashMap::new(),
            is_written: HashMap::new(),
            swept: Instant::now(),
        }))
    }

    fn rewritten(&mut self, metadata: &Metadata, file: Option<&File>) -> Option<Time> {
        let identity = identity(metadata);
        let changed = Stamp::of(metadata).changed;
        let now = Instant::now();
        let Some(watched) = self.files.get_mut(&identity) else {
            let file = file.filter(|_| self.make_room(metadata.len(), now))?;
            let watch = self.watch(file)?;
            self.files
                .insert(identity, Watched { watch, changed, rewritten: None, asked_for: now });
            return None;
        };
        watched.asked_for = now;
        if watched.changed == changed {
            return watched.rewritten;
        }
        let watch = watched.watch;
        self.read_events();
        let was_written = self.is_written.get_mut(&watch).map(std::mem::take);
        let renewed = file.filter(|_| was_written.is_none()).and_then(|file| self.watch(file));
        let watched = self.files.get_mut(&identity)?;
        watched.watch = renewed.unwrap_or(watch);
        watched.changed = changed;
        if was_written != Some(false) {
            watched.rewritten = Some(changed).filter(|changed| *changed != modified(metadata));
        }
        watched.rewritten
    }

    fn watch(&mut self, file: &File) -> Option<i32> {
        let path = proc_path(file.as_fd());
        let watch = inotify::add_watch(&self.inotify, path, WatchFlags::MODIFY).ok()?;
        self.is_written.insert(watch, false);
        Some(watch)
    }

    fn read_events(&mut self) {
        let mut buffer = [MaybeUninit::uninit(); 4096];
        let mut events = inotify::Reader::new(&self.inotify, &mut buffer);
        while let Ok(event) = events.next() {
            if event.events().contains(ReadFlags::QUEUE_OVERFLOW) {
                self.is_written.values_mut().for_each(|is_written| *is_written = true);
            } else if event.events().contains(ReadFlags::IGNORED) {
                self.is_written.remove(&event.wd());
            } else {
                self.is_written.entry(event.wd()).and_modify(|is_written| *is_written = true);
            }
        }
    }

    /// No file in use is dropped for another, so a crawl through many costs no system calls.
    fn make_room(&mut self, len: u64, now: Instant) -> bool {
        let most = if len < SMALL_BYTES { MAX_WATCHES / 2 } else { MAX_WATCHES };
        if self.files.len() >= most && now >= self.swept + SWEEP_INTERVAL {
            self.swept = now;
            self.read_events();
            // Forgetting a rewrite would bring the old tag back, so such a file stays for as long as it exists.
            let mut kept_rewrites = 0;
            self.files.retain(|_, file| {
                let is_written = self.is_written.get(&file.watch).copied();
                let is_rewritten = is_written.is_some_and(|is| is || file.rewritten.is_some());
                kept_rewrites += usize::from(is_rewritten);
                let stays =
                    now < file.asked_for + IDLE || is_rewritten && kept_rewrites <= MAX_WATCHES / 4;
                if !stays && self.is_written.remove(&file.watch).is_some() {
                    let _: Result<(), _> = inotify::remove_watch(&self.inotify, file.watch);
                }
                stays
            });
        }
        self.files.len() < most
    }
}

fn identity(metadata: &Metadata) -> Identity {
    let born = metadata.created().ok().and_then(|born| born.duration_since(UNIX_EPOCH).ok());
    (metadata.dev(), metadata.ino(), born.unwrap_or_default().as_nanos())
}

fn modified(metadata: &Metadata) -> Time {
    (metadata.mtime(), metadata.mtime_nsec())
}
