//! Exports, and what their rules make of a caller.

use std::fs::File;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use rustix::fs::{Mode, OFlags, open, openat};
use spiral_config::{Config, Journal, NfsRule, UrlPath};
use spiral_daemon::logging::RateLimit;
use spiral_run_dir::home::Home;
use spiral_sys::file::is_mount_root;
use spiral_sys::handle::Handle;
use spiral_sys::identity::User;
use tracing::warn;

use super::handle::{Claimed, path_id};
use super::nesting::Inner;
use super::recent::RecentReads;
use super::verifier::Verifier;
use super::{Caller, Key};
use crate::error::Error;
use crate::status::{Outcome, Status};

/// A client could otherwise make each request climb as far as it has cared to nest.
const MAX_DEPTH: usize = 2048;

pub struct Export {
    pub path: UrlPath,
    /// It names the export in handles, and is the file system's id.
    pub id: u64,
    pub rules: Vec<NfsRule>,
    pub dir: PathBuf,
    pub(super) inner: Inner,
    pub home: Home,
    key: Key,
    pub(super) verifier: Verifier,
    pub(super) journal: Journal,
    pub(super) recent_reads: RecentReads,
}

/// An export as one request sees it.
pub struct Visit {
    pub export: Arc<Export>,
    pub root: File,
    pub root_inode: Handle,
    pub caller: Caller,
    /// What the rule has made of the caller's user.
    pub user: User,
    pub writable: bool,
}

impl Export {
    pub(super) fn all(config: &Config, key: &Key) -> Result<Vec<Arc<Self>>, Error> {
        let mut exports = Vec::<Arc<Self>>::new();
        for export in config.exports.iter().filter(|export| !export.nfs.is_empty()) {
            let export = Self {
                path: export.path.clone(),
                id: path_id(&export.path),
                rules: export.nfs.clone(),
                dir: export.dir.clone(),
                inner: Inner::of(&export.path, config),
                home: Home::of(&export.dir, config),
                key: key.clone(),
                verifier: Verifier::new(config)?,
                journal: config.journal.clone(),
                recent_reads: RecentReads::default(),
            };
            if exports.iter().any(|earlier| earlier.id == export.id) {
                return Err(Error::SamePath(export.path));
            }
            export.try_out()?;
            exports.push(Arc::new(export));
        }
        Ok(exports)
    }

    pub fn rule(&self, client: IpAddr) -> Option<&NfsRule> {
        spiral_nfs_rules::first_for(&self.rules, |rule| rule, client)
    }

    pub(super) fn admit(&self, client: SocketAddr) -> Outcome<&NfsRule> {
        static LOG: RateLimit = RateLimit::new();
        let path = &self.path;
        let Some(rule) = self.rule(client.ip()) else {
            let why = match self
                .rules
                .iter()
                .any(|rule| spiral_nfs_rules::may_name(rule, client.ip()))
            {
                true => {
                    "whose rule for this address depends on a host's name that cannot be looked up"
                }
                false => "which has no NFS rule for this address",
            };
            LOG.run(|| warn!("{client}: refused {path}, {why}"));
            return Err(Status::Access);
        };
        if rule.privileged_port && client.port() >= 1024 {
            LOG.run(|| warn!("{client}: refused {path}, because the port is not privileged; mount with resvport, or set privileged_port = false"));
            return Err(Status::Perm);
        }
        Ok(rule)
    }

    pub(super) fn visit(self: &Arc<Self>, caller: &Caller) -> Outcome<Arc<Visit>> {
        static LOG: RateLimit = RateLimit::new();
        let rule = self.admit(caller.address)?;
        let client = caller.address;
        let path = &self.path;
        // The bare mount point would make every handle stale, and take writes that belong on the volume.
        let root = self.open_root();
        if !self.home.is_mounted() || root.as_ref().is_ok_and(|root| self.is_beneath_mount(root)) {
            LOG.run(|| warn!("{client}: asked to wait for {path}, whose volume is not attached"));
            return Err(Status::Delay);
        }
        let root = root.map_err(super::gone)?;
        let user =
            spiral_nfs_rules::acting_user(rule, caller.user.as_ref()).ok_or(Status::Delay)?;
        Ok(Arc::new(Visit {
            export: self.clone(),
            root_inode: Handle::of(&root)?,
            root,
            caller: caller.clone(),
            user,
            writable: rule.writable,
        }))
    }

    pub(super) fn open_root(&self) -> io::Result<File> {
        Ok(open(&self.dir, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?
            .into())
    }

    /// A failure that the loss of its volume explains is no news about the file, so the client should try later.
    pub fn excuse(&self, status: Status) -> Status {
        let may_be_the_volumes = matches!(status, Status::Io | Status::Stale | Status::RoFs);
        if may_be_the_volumes && self.home.is_away() { Status::Delay } else { status }
    }

    fn is_whole_volume(&self) -> bool {
        self.home.mount_point.as_deref() == Some(&self.dir)
    }

    /// Whether the root was opened just before its volume was mounted over it.
    fn is_beneath_mount(&self, root: &File) -> bool {
        self.is_whole_volume() && !is_mount_root(root, "")
    }

    /// Finds at the start what would fail for every request.
    fn try_out(&self) -> Result<(), Error> {
        if !self.home.is_answering() {
            warn!("the volume under {} is away; NFS clients will wait for it", self.dir.display());
            return Ok(());
        }
        let root = self.open_root().map_err(|error| Error::Export(self.dir.clone(), error))?;
        match Handle::of(&root).and_then(|handle| handle.open(&root, OFlags::PATH)) {
            Ok(_) => Ok(()),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err(Error::Privileges),
            Err(error) => Err(Error::NoHandles(self.dir.clone(), error)),
        }
    }
}

impl Visit {
    pub fn sign(&self, inode: &Handle) -> Vec<u8> {
        self.export.key.sign(self.export.id, &self.root_inode, inode)
    }

    pub fn verify(&self, claimed: &Claimed<'_>) -> Option<Handle> {
        self.export.key.verify(&self.root_inode, claimed)
    }

    /// Whether a directory of the export's file system lies inside the export.
    pub fn contains(&self, directory: &File) -> Outcome<bool> {
        let identity =
            |file: &File| file.metadata().map(|metadata| (metadata.dev(), metadata.ino()));
        // Nothing can leave a whole volume.
        if self.export.is_whole_volume() {
            return Ok(true);
        }
        let root = identity(&self.root)?;
        let mut at = identity(directory)?;
        let mut above = None;
        for _ in 0..MAX_DEPTH {
            if at == root {
                return Ok(true);
            }
            let parent = match openat(
                above.as_ref().unwrap_or(directory),
                "..",
                OFlags::PATH | OFlags::CLOEXEC,
                Mode::empty(),
            ) {
                // Under a bind mount, the kernel itself refuses to climb from outside it.
                Err(rustix::io::Errno::NOENT) => return Ok(false),
                parent => parent?,
            };
            let parent = above.insert(File::from(parent));
            if std::mem::replace(&mut at, identity(parent)?) == at {
                break;
            }
        }
        Ok(false)
    }
}
