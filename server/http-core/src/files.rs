//! Opens what a request names. No symbolic link leads out of the export, but into the directories that it names for that.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;
use spiral_daemon::logging::RateLimit;
use spiral_run_dir::home::Home;
use tracing::warn;

use crate::places::{PLACE, cache_flags, proc_path};
use crate::response::{Failure, Response, Status};
use crate::site::{Site, is_reserved};

pub const NOT_FOUND: Failure = (Status::NOT_FOUND, "There is no such file.");
pub const UNREADABLE: Failure = (Status::INTERNAL_ERROR, "The file system failed.");
pub const AWAY: Failure =
    (Status::UNAVAILABLE, "The volume with this file is away. Try again later.");
/// The kernel asks for another try when a rename races with a lookup.
const MAX_TRIES: usize = 8;
/// Without `O_NONBLOCK`, opening a named pipe would wait for a writer.
const READING: OFlags =
    OFlags::RDONLY.union(OFlags::CLOEXEC).union(OFlags::NONBLOCK).union(OFlags::NOCTTY);

pub enum Found {
    /// `path` is relative to the export.
    File { file: File, metadata: Metadata, path: PathBuf },
    /// It may be open only as a place, if the server can search it and not read it.
    Directory(File),
}

/// Tells an absent volume from an absent file.
pub async fn at_home<E: From<Failure>>(
    home: &Home,
    response: impl Future<Output = Result<Response, E>>,
) -> Result<Response, E> {
    if !home.is_mounted() {
        return Err(AWAY.into());
    }
    match response.await {
        Ok(response) if response.metadata.is_some() => Ok(response.at_home(home)),
        // What is missing, or missing from a listing, may have gone with the volume meanwhile.
        _ if home.is_away() => Err(AWAY.into()),
        outcome => outcome,
    }
}

pub fn path_of(names: &[Vec<u8>]) -> PathBuf {
    names.iter().map(|name| OsStr::from_bytes(name)).collect()
}

/// With `as_directory`, a directory's index file stands for it.
pub async fn find(
    site: &Arc<Site>,
    home: &Home,
    path: &Path,
    as_directory: bool,
) -> Result<Found, Failure> {
    // Most lookups are answered from memory. The others would stall every connection on this thread.
    let found = match look_up(site, path, as_directory, false) {
        Err(Errno::AGAIN) => {
            let site = site.clone();
            let path = path.to_owned();
            home.budget.run(move || retry(|| look_up(&site, &path, as_directory, true))).await
        }
        found => found,
    };
    found.map_err(|errno| failure(errno, path))
}

/// Opens only the place that a path leads to. It may block.
pub fn locate(site: &Site, path: &Path) -> Result<File, Errno> {
    if site.hides(path) {
        return Err(Errno::NOENT);
    }
    retry(|| follow_links(site, path, true)).map(File::from)
}

fn retry<T>(mut attempt: impl FnMut() -> Result<T, Errno>) -> Result<T, Errno> {
    let mut tries = (0..MAX_TRIES).map(|_| attempt());
    tries.find(|result| !matches!(result, Err(Errno::AGAIN))).unwrap_or(Err(Errno::AGAIN))
}

fn look_up(site: &Site, path: &Path, as_directory: bool, may_wait: bool) -> Result<Found, Errno> {
    match open(site, path.into(), may_wait)? {
        Found::File { .. } if as_directory => Err(Errno::NOTDIR),
        Found::Directory(directory) if as_directory => {
            let mut indexes =
                site.export.index.iter().map(|name| open(site, path.join(name), may_wait));
            indexes
                .find(|index| !matches!(index, Err(Errno::NOENT) | Ok(Found::Directory(_))))
                .unwrap_or(Ok(Found::Directory(directory)))
        }
        found => Ok(found),
    }
}

fn open(site: &Site, path: PathBuf, may_wait: bool) -> Result<Found, Errno> {
    let whole = site.export.dir.join(&path);
    if site.hides(&path) || whole.iter().any(is_reserved) {
        return Err(Errno::NOENT);
    }
    // A path of plain names with no link in it cannot leave the export, and needs one call instead of several.
    let is_plain = path.components().all(|part| matches!(part, Component::Normal(_)));
    let direct = ResolveFlags::NO_SYMLINKS | cache_flags(may_wait);
    let opened = is_plain.then(|| openat2(CWD, &whole, READING, Mode::empty(), direct));
    let file = File::from(match opened {
        None | Some(Err(Errno::LOOP | Errno::NAMETOOLONG | Errno::ACCESS)) => {
            // Closing the catalog would take this process's locks off it, so the place is judged before it is opened.
            let place = File::from(follow_links(site, &path, may_wait)?);
            match rustix::fs::open(proc_path(place.as_fd()), READING, Mode::empty()) {
                Err(Errno::ACCESS) if place.metadata().is_ok_and(|its| its.is_dir()) => {
                    place.into()
                }
                opened => opened?,
            }
        }
        Some(opened) => opened?,
    });
    match file.metadata().map_err(|_| Errno::IO)? {
        metadata if metadata.is_file() => Ok(Found::File { file, metadata, path }),
        metadata if metadata.is_dir() => Ok(Found::Directory(file)),
        _ => Err(Errno::NXIO),
    }
}

fn follow_links(site: &Site, path: &Path, may_wait: bool) -> Result<OwnedFd, Errno> {
    let root = site.open_root(may_wait)?;
    let real_root = real_path(root.as_fd())?;
    let judge = |place: OwnedFd| {
        let real = real_path(place.as_fd())?;
        match real.strip_prefix(&real_root) {
            Ok(inside) if site.hides(inside) => Err(Errno::NOENT),
            Err(_) if !site.links_may_reach(&real) => Err(Errno::XDEV),
            _ => Ok(place),
        }
    };
    let confined = ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS | cache_flags(may_wait);
    match openat2(&root, Path::new(".").join(path), PLACE, Mode::empty(), confined) {
        Err(Errno::XDEV) if may_wait => {}
        Err(Errno::XDEV) => return Err(Errno::AGAIN),
        place => return judge(place?),
    }
    // A link is absolute, or passes through the root's parent. Only what each name of the path leads to counts.
    path.iter().try_fold(root, |from, name| {
        let step = |resolve| openat2(&from, name, PLACE, Mode::empty(), resolve);
        match step(ResolveFlags::NO_SYMLINKS) {
            Err(Errno::LOOP) => match step(ResolveFlags::NO_MAGICLINKS) {
                Err(Errno::NOENT) if site.lacks_a_volume() => Err(Errno::HOSTDOWN),
                // The answer must not tell what exists outside.
                Err(Errno::NOENT | Errno::ACCESS | Errno::NOTDIR) => Err(Errno::XDEV),
                place => judge(place?),
            },
            place => judge(place?),
        }
    })
}

fn real_path(file: BorrowedFd<'_>) -> Result<PathBuf, Errno> {
    proc_path(file).read_link().map_err(|_| Errno::NAMETOOLONG)
}

pub fn failure(errno: Errno, path: &Path) -> Failure {
    match errno {
        // EXDEV is a link that leads out of the export.
        Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG | Errno::LOOP | Errno::XDEV => NOT_FOUND,
        Errno::ACCESS | Errno::PERM => (Status::FORBIDDEN, "The server may not read this."),
        Errno::NXIO | Errno::NODEV => (Status::FORBIDDEN, "This is not a regular file."),
        Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::AGAIN => {
            (Status::UNAVAILABLE, "The server is busy.")
        }
        Errno::HOSTDOWN => AWAY,
        _ => {
            static LOG: RateLimit = RateLimit::new();
            LOG.run(|| warn!("cannot open {path:?}: {errno}"));
            UNREADABLE
        }
    }
}
