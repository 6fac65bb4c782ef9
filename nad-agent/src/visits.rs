//! Notices when another program opens a disk. Its reads and writes fill the kernel's cache with bytes that nobody has
//! verified.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, OwnedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, LazyLock, Mutex, Weak};

use nad_core::Visits;
use rustix::fs::inotify::{self, CreateFlags, ReadFlags, WatchFlags};
use rustix::io::Errno;
use spiral_sys::lock;

/// One thread watches all disks, since a user may have only a few inotify instances.
static INOTIFY: LazyLock<Result<Arc<OwnedFd>, Errno>> = LazyLock::new(start);
/// The watchers of each watch descriptor. Two exports of one file share theirs.
static WATCHERS: Mutex<BTreeMap<i32, Vec<Weak<Watcher>>>> = Mutex::new(BTreeMap::new());

#[derive(Default)]
pub struct Watcher {
    count: AtomicU64,
    is_open: AtomicBool,
}

impl Watcher {
    pub fn start(file: &File) -> io::Result<Arc<Self>> {
        let inotify = INOTIFY.as_ref().map_err(|errno| *errno)?;
        let path = format!("/proc/self/fd/{}", file.as_raw_fd());
        let events = WatchFlags::OPEN | WatchFlags::CLOSE_WRITE | WatchFlags::CLOSE_NOWRITE;
        let watcher = Arc::default();
        let mut watchers = lock(&WATCHERS);
        watchers.retain(|descriptor, known| {
            known.retain(|watcher| watcher.strong_count() > 0);
            if known.is_empty() {
                // The watch has ended by itself if its file has gone.
                let _: Result<(), _> = inotify::remove_watch(inotify, *descriptor);
            }
            !known.is_empty()
        });
        let descriptor = inotify::add_watch(inotify, path, events)?;
        watchers.entry(descriptor).or_default().push(Arc::downgrade(&watcher));
        Ok(watcher)
    }

    /// A watcher for a disk that cannot be watched. It takes the disk to be open elsewhere at all times.
    pub fn blind() -> Arc<Self> {
        Arc::new(Self { is_open: true.into(), ..Self::default() })
    }

    pub fn visits(&self) -> Visits {
        Visits { count: self.count.load(SeqCst), is_open: self.is_open.load(SeqCst) }
    }
}

fn start() -> Result<Arc<OwnedFd>, Errno> {
    let inotify = Arc::new(inotify::init(CreateFlags::CLOEXEC)?);
    let watched = inotify.clone();
    let thread = std::thread::Builder::new().name("visits".into());
    thread.spawn(move || watch(&watched)).map_err(|_| Errno::AGAIN)?;
    Ok(inotify)
}

fn watch(inotify: &OwnedFd) {
    let mut buffer = [MaybeUninit::uninit(); 4096];
    let mut reader = inotify::Reader::new(inotify, &mut buffer);
    loop {
        let event = match reader.next() {
            Err(Errno::INTR) => continue,
            event => {
                event.expect("inotify's descriptor blocks, and its buffer has room for an event")
            }
        };
        let is_overflow = event.events().contains(ReadFlags::QUEUE_OVERFLOW);
        let watchers = lock(&WATCHERS);
        let concerned =
            watchers.iter().filter(|(descriptor, _)| is_overflow || **descriptor == event.wd());
        for watcher in concerned.flat_map(|(_, known)| known).filter_map(Weak::upgrade) {
            // The kernel merges events that are alike, so openers cannot be counted. The last event is the best guess.
            watcher.is_open.store(event.events().contains(ReadFlags::OPEN), SeqCst);
            watcher.count.fetch_add(1, SeqCst);
        }
    }
}
