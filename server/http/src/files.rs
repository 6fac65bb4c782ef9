//! Opens what a request names. The kernel keeps each lookup, symbolic links included, inside the export.

use std::ffi::OsStr;
use std::fs::{File, Metadata};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;

use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;
use spiral_host::Export;
use spiral_host::home::Home;
use spiral_host::logging::RateLimit;
use tracing::warn;

use crate::response::{Failure, Status};
use crate::site::Site;

pub const NOT_FOUND: Failure = (Status::NOT_FOUND, "There is no such file.");
pub const UNREADABLE: Failure = (Status::INTERNAL_ERROR, "The file system failed.");
pub const AWAY: Failure =
    (Status::UNAVAILABLE, "The volume with this file is away. Try again later.");
/// The kernel asks for another try when a rename races with a lookup.
const MAX_TRIES: usize = 8;

pub enum Found {
    File { file: File, metadata: Metadata, path: PathBuf },
    Directory(File),
}

/// With `as_directory`, a directory's index file stands for it.
pub async fn find(
    site: &Arc<Site>,
    home: &Home,
    names: &[Vec<u8>],
    as_directory: bool,
) -> Result<Found, Failure> {
    let path: PathBuf = [OsStr::new(".")]
        .into_iter()
        .chain(names.iter().map(|name| OsStr::from_bytes(name)))
        .collect();
    // Most lookups are answered from memory. The others would stall every connection on this thread.
    match look_up(&site.export, &path, as_directory, false) {
        Err(Errno::AGAIN) => {
            let site = site.clone();
            home.budget
                .run(move || {
                    let mut tries =
                        (0..MAX_TRIES).map(|_| look_up(&site.export, &path, as_directory, true));
                    tries
                        .find(|found| !matches!(found, Err(Errno::AGAIN)))
                        .unwrap_or(Err(Errno::AGAIN))
                        .map_err(|errno| failure(errno, &path))
                })
                .await
        }
        found => found.map_err(|errno| failure(errno, &path)),
    }
}

/// The root is opened anew for each request, so that a volume can be detached and attached under a running server.
pub fn open_root(dir: &Path, may_wait: bool) -> Result<OwnedFd, Errno> {
    openat2(
        CWD,
        dir,
        OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC,
        Mode::empty(),
        cache_flags(may_wait),
    )
}

fn look_up(
    export: &Export,
    path: &Path,
    as_directory: bool,
    may_wait: bool,
) -> Result<Found, Errno> {
    let open = |path: PathBuf| {
        // Without O_NONBLOCK, opening a named pipe would wait for a writer.
        let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
        let open_at = |from: BorrowedFd<'_>, path: &Path, flags, resolve| {
            openat2(from, path, flags, Mode::empty(), resolve | cache_flags(may_wait))
        };
        // A path of plain names with no link in it cannot leave the export, and needs one call instead of several.
        let is_plain =
            path.components().all(|part| matches!(part, Component::CurDir | Component::Normal(_)));
        let whole = export.dir.join(&path);
        let direct = ResolveFlags::NO_SYMLINKS;
        refuse_store(&whole)?;
        let file = File::from(match is_plain.then(|| open_at(CWD, &whole, flags, direct)) {
            None | Some(Err(Errno::LOOP | Errno::NAMETOOLONG)) => {
                // Closing the catalog would take this process's locks off it, so the place is judged before it is opened.
                let root = open_root(&export.dir, may_wait)?;
                let confined = ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS;
                let place = open_at(root.as_fd(), &path, OFlags::PATH | OFlags::CLOEXEC, confined)?;
                let link = PathBuf::from(format!("/proc/self/fd/{}", place.as_raw_fd()));
                refuse_store(&link.read_link().map_err(|_| Errno::NAMETOOLONG)?)?;
                rustix::fs::open(&link, flags, Mode::empty())?
            }
            Some(opened) => opened?,
        });
        match file.metadata().map_err(|_| Errno::IO)? {
            metadata if metadata.is_file() => Ok(Found::File { file, metadata, path }),
            metadata if metadata.is_dir() => Ok(Found::Directory(file)),
            _ => Err(Errno::NXIO),
        }
    };
    match open(path.into())? {
        Found::File { .. } if as_directory => Err(Errno::NOTDIR),
        Found::Directory(directory) if as_directory => {
            let mut indexes = export.index.iter().map(|name| open(path.join(name)));
            indexes
                .find(|index| !matches!(index, Err(Errno::NOENT) | Ok(Found::Directory(_))))
                .unwrap_or(Ok(Found::Directory(directory)))
        }
        found => Ok(found),
    }
}

/// Objects have access rules of their own.
fn refuse_store(path: &Path) -> Result<(), Errno> {
    if path.iter().any(|name| name == spiral_objects::FOLDER) { Err(Errno::NOENT) } else { Ok(()) }
}

fn cache_flags(may_wait: bool) -> ResolveFlags {
    if may_wait { ResolveFlags::empty() } else { ResolveFlags::CACHED }
}

fn failure(errno: Errno, path: &Path) -> Failure {
    match errno {
        // EXDEV is a link that leads out of the export.
        Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG | Errno::LOOP | Errno::XDEV => NOT_FOUND,
        Errno::ACCESS | Errno::PERM => (Status::FORBIDDEN, "The server may not read this."),
        Errno::NXIO | Errno::NODEV => (Status::FORBIDDEN, "This is not a regular file."),
        Errno::MFILE | Errno::NFILE | Errno::NOMEM | Errno::AGAIN => {
            (Status::UNAVAILABLE, "The server is busy.")
        }
        _ => {
            static LOG: RateLimit = RateLimit::new();
            LOG.run(|| warn!("cannot open {path:?}: {errno}"));
            UNREADABLE
        }
    }
}
