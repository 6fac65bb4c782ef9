//! An export, the volumes that its files lie on, and the names that it keeps to itself.

use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use rustix::fs::OFlags;
use rustix::io::Errno;
use spiral_config::{Config, Export};
use spiral_run_dir::home::Home;
use tracing::warn;

use crate::Error;

/// Where a certificate authority looks for proof that this server has a name (RFC 8555, section 8.3).
pub const ACME_CHALLENGES: &str = ".well-known/acme-challenge";

#[derive(Clone)]
pub struct Site {
    pub export: Export,
    home: Home,
    /// The volumes that are mounted inside it, deepest first.
    inner: Vec<Home>,
    /// Those of the other directories that its links may lead into.
    linked: Vec<Home>,
    /// The directories of private exports inside it, which only those exports serve.
    fenced: Vec<PathBuf>,
    /// The same for the directories that its links may lead into, in full.
    fenced_elsewhere: Vec<PathBuf>,
    /// Whether its directory may be a link. Only one that the operator has named may.
    follows_root: bool,
}

impl Site {
    /// It may block.
    pub fn check(export: &Export, config: &Config) -> Result<Self, Error> {
        let home = Home::of(&export.dir, config);
        if home.is_answering() {
            crate::places::open_root(&export.dir, OFlags::empty(), true)
                .map_err(|errno| Error::Export(export.dir.clone(), errno.into()))?;
        } else {
            warn!(
                "the volume under {} is away; HTTP clients are asked to try later",
                export.dir.display()
            );
        }
        let mounts = config.volumes.iter().map(|volume| &volume.mount);
        let inside = mounts.filter(|mount| mount.starts_with(&export.dir) && **mount != export.dir);
        let mut inner: Vec<_> = inside.map(|mount| Home::of(mount, config)).collect();
        inner.sort_by(|a, b| b.mount_point.cmp(&a.mount_point));

        let stricter = config.exports.iter().filter(|other| is_private(other, export));
        let stricter: Vec<_> = stricter.map(|other| real_path(&other.dir, config)).collect();
        let below = |dir: &Path| -> Vec<PathBuf> {
            let dir = real_path(dir, config);
            stricter
                .iter()
                .filter(|other| other.starts_with(&dir) && **other != dir)
                .cloned()
                .collect()
        };
        let root = real_path(&export.dir, config);
        let relative = |dir: PathBuf| Some(dir.strip_prefix(&root).ok()?.to_owned());
        Ok(Self {
            export: export.clone(),
            home,
            inner,
            linked: export.links_into.iter().map(|dir| Home::of(dir, config)).collect(),
            fenced: below(&export.dir).into_iter().filter_map(relative).collect(),
            fenced_elsewhere: export.links_into.iter().flat_map(|dir| below(dir)).collect(),
            follows_root: true,
        })
    }

    /// One of its directories as an export of its own, with the same settings. `None` if that is hidden.
    pub fn inside(&self, name: &str) -> Option<Self> {
        let within = |dir: &PathBuf| Some(dir.strip_prefix(name).ok()?.to_owned());
        let mut site = Self {
            fenced: self.fenced.iter().filter_map(within).collect(),
            follows_root: false,
            ..self.clone()
        };
        site.export.dir.push(name);
        (!self.hides(Path::new(name))).then_some(site)
    }

    /// Its own home, and those of the volumes inside it.
    pub fn homes(&self) -> impl Iterator<Item = &Home> {
        let is_inside = |home: &&Home| {
            home.mount_point.as_ref().is_some_and(|mount| {
                mount.starts_with(&self.export.dir) && **mount != *self.export.dir
            })
        };
        self.inner.iter().filter(is_inside).chain([self.home_of(&[])])
    }

    pub(crate) fn open_root(&self, may_wait: bool) -> Result<OwnedFd, Errno> {
        let flags = if self.follows_root { OFlags::empty() } else { OFlags::NOFOLLOW };
        crate::places::open_root(&self.export.dir, flags, may_wait)
    }

    /// `names` lead from the export's directory to the file.
    pub fn home_of(&self, names: &[Vec<u8>]) -> &Home {
        let holds = |mount_point: &Path| {
            let mut names = names.iter().map(|name| Component::Normal(OsStr::from_bytes(name)));
            let below = mount_point.strip_prefix(&self.export.dir);
            below.is_ok_and(|below| below.components().all(|part| names.next() == Some(part)))
        };
        self.inner
            .iter()
            .find(|home| home.mount_point.as_deref().is_some_and(holds))
            .unwrap_or(&self.home)
    }

    /// Whether a link that leads nowhere may do so for want of a volume.
    pub fn lacks_a_volume(&self) -> bool {
        self.inner.iter().chain(&self.linked).any(Home::is_away)
    }

    /// Whether a path inside the export, or a directory above it, is neither listed nor served.
    pub(crate) fn hides(&self, path: &Path) -> bool {
        if path.iter().any(is_reserved) || self.fenced.iter().any(|dir| path.starts_with(dir)) {
            return true;
        }
        let is_hidden = |path: &Path| {
            let is_for_acme = Path::new(ACME_CHALLENGES).starts_with(path);
            !is_for_acme && self.export.hide.iter().any(|pattern| pattern.matches(path))
        };
        !self.export.hide.is_empty() && path.ancestors().any(is_hidden)
    }

    /// Whether a link may lead to this `real` path, which is outside the export. It may block.
    pub(crate) fn links_may_reach(&self, real: &Path) -> bool {
        let is_shown_in = |dir: &PathBuf| {
            let Ok(dir) = dir.canonicalize() else { return false };
            real.strip_prefix(dir).is_ok_and(|inside| !self.hides(inside))
        };
        !self.fenced_elsewhere.iter().any(|dir| real.starts_with(dir))
            && self.export.links_into.iter().any(is_shown_in)
    }
}

/// Whether a folder of this name is for the server alone. Objects have access rules of their own.
pub(crate) fn is_reserved(name: &OsStr) -> bool {
    name == spiral_objects::FOLDER || name == spiral_config::UPLOADS_FOLDER
}

/// Whether `export` has rules of access that `other` does not share.
fn is_private(export: &Export, other: &Export) -> bool {
    let keys =
        |export: &Export| export.s3.clone().filter(|s3| !s3.anonymous).and_then(|s3| s3.keys);
    let is_restricted = export.access.has_secrets() || export.access.clients.is_some();
    is_restricted && export.access != other.access
        || !export.is_for_http()
            && keys(export).is_some()
            && (other.is_for_http() || keys(export) != keys(other))
}

/// With its links resolved, unless its volume would keep us waiting.
fn real_path(dir: &Path, config: &Config) -> PathBuf {
    let real = Home::of(dir, config).is_answering().then(|| dir.canonicalize().ok());
    real.flatten().unwrap_or_else(|| dir.into())
}
