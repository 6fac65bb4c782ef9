//! The file-system layer under every NFS version. All of it may block.
//!
//! A handle is opened with the server's rights, and gives an [`Object`] that knows its caller. Whatever
//! needs permission is then done, or checked, as that user, so the kernel applies modes, ACLs and quotas.
//! A change is on stable storage when its function returns, unless it is an unstable write.
//!
//! Only the descriptors of [`kept`] files outlive their requests by more than a moment, and those are closed when attach
//! asks. So a volume can be detached under a running server.

pub mod acl;
mod attributes;
mod busy;
mod copying;
mod data;
mod export;
mod handle;
mod kept;
mod listing;
mod names;
mod nesting;
mod pathless;
mod pseudo;
mod recent;
mod space;
mod tree;
mod verifier;
mod xattrs;

use std::collections::HashSet;
use std::fs::{File, Metadata};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use rustix::fs::{AtFlags, OFlags};
use rustix::io::Errno;
use spiral_config::{Clients, Config};
use spiral_sys::handle::Handle;
use spiral_sys::identity::User;
use spiral_sys::lock;
use tokio::sync::Semaphore;

pub use self::attributes::{Changes, Kind, Moment, Time};
pub use self::copying::Span;
pub use self::data::{Reading, Stability};
pub use self::export::Export;
use self::export::Visit;
use self::handle::Key;
pub use self::handle::{Claimed, path_id};
use self::kept::KeptFiles;
pub use self::names::{Create, MAX_NAME_BYTES, New};
pub use self::pathless::{Objects, Pathless};
pub use self::pseudo::Pseudo;
pub use self::tree::{Node, Tree};
use crate::error::Error;
use crate::status::{Outcome, Status};

/// The bits of `ACCESS`, which are the same in all versions.
pub mod access {
    pub const READ: u32 = 1;
    pub const LOOKUP: u32 = 2;
    pub const MODIFY: u32 = 4;
    pub const EXTEND: u32 = 8;
    pub const DELETE: u32 = 16;
    pub const EXECUTE: u32 = 32;
    pub const ALL: u32 = 63;
}

#[derive(Clone, Debug)]
pub struct Caller {
    pub address: SocketAddr,
    /// The user that the client claims to be.
    pub user: Option<User>,
}

pub struct Fs {
    exports: Mutex<Exports>,
    key: Key,
    pub kept: KeptFiles,
    /// Tells this server from others, and stays the same for as long as its handles do.
    pub name: String,
}

/// The exports of one reading of the configuration.
pub struct Exports {
    all: Arc<[Arc<Export>]>,
    objects: Option<Objects>,
    /// The clients of all rules that only a name service can tell.
    named: Arc<[Clients]>,
    read_at: Moment,
}

/// A file of any kind, in the hands of one caller.
#[derive(Clone)]
pub struct Object {
    visit: Arc<Visit>,
    /// Opened with `O_PATH`.
    path: Arc<File>,
    inode: Handle,
    /// It is set if the caller is known to be allowed to read the file, which is then open for that.
    readable: Option<Arc<File>>,
    /// As of when it was found.
    pub metadata: Metadata,
}

/// A file's attributes on either side of a change, with no other NFS request's change between them.
pub struct Changed {
    pub before: Metadata,
    pub after: Metadata,
    /// See [`Object::change_offset`].
    pub change_offset: u64,
}

impl Exports {
    fn new(config: &Config, key: &Key) -> Result<Self, Error> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let of_objects = config.objects.rules.iter().map(|rule| &rule.nfs);
        let rules = config.exports.iter().flat_map(|export| &export.nfs).chain(of_objects);
        let named: HashSet<_> = rules
            .flat_map(|rule| &rule.clients)
            .filter(|clients| clients.need_a_name_service())
            .collect();
        Ok(Self {
            named: named.into_iter().cloned().collect(),
            all: Export::all(config, key)?.into(),
            objects: Objects::new(config)?,
            read_at: (now.as_secs().cast_signed(), now.subsec_nanos().into()),
        })
    }
}

impl Fs {
    /// Finds what would keep [`Self::open`] from working, and makes no key.
    pub fn check(config: &Config) -> Result<(), Error> {
        Self::check_prerequisites(config)?;
        Exports::new(config, &Key::try_out(&config.nfs.state_dir)?).map(drop)
    }

    fn check_prerequisites(config: &Config) -> Result<(), Error> {
        if !config.is_for_nfs() {
            return Err(Error::NoExports);
        }
        // A thread that changes its user forgets the signal that it is to get when its parent dies.
        let trial =
            std::thread::spawn(|| User { uid: 65_534, gid: 65_534, groups: Vec::new() }.act(|| ()));
        trial.join().ok().and_then(Result::ok).ok_or(Error::Privileges)
    }

    pub fn open(config: &Config) -> Result<Self, Error> {
        Self::check_prerequisites(config)?;
        let key = Key::load(&config.nfs.state_dir)?;
        Ok(Self {
            exports: Exports::new(config, &key)?.into(),
            kept: KeptFiles::new(),
            name: key.name(),
            key,
        })
    }

    pub fn check_exports(&self, config: &Config) -> Result<Exports, Error> {
        Exports::new(config, &self.key)
    }

    /// Handles stay good under the same path. Write verifiers change, so clients send unstable writes again.
    pub fn set_exports(&self, exports: Exports) {
        *lock(&self.exports) = exports;
    }

    pub fn exports(&self) -> impl Iterator<Item = Arc<Export>> + use<> {
        let exports = lock(&self.exports).all.clone();
        (0..exports.len()).map(move |index| exports[index].clone())
    }

    pub fn objects(&self) -> Option<Objects> {
        lock(&self.exports).objects.clone()
    }

    /// When the exports last may have changed.
    fn changed(&self) -> Moment {
        lock(&self.exports).read_at
    }

    /// Waits for the lookups that tell which rules name this client. It does not block.
    pub async fn look_up(&self, client: IpAddr) {
        /// Further callers go on with what is known, so that strangers cannot pile up here.
        static WAITING: Semaphore = Semaphore::const_new(512);
        let named = lock(&self.exports).named.clone();
        if spiral_nfs_rules::begin_lookups(&*named, client)
            && let Ok(_place) = WAITING.try_acquire()
        {
            drop(
                tokio::task::spawn_blocking(move || {
                    spiral_nfs_rules::await_lookups(&*named, client)
                })
                .await,
            );
        }
    }

    /// Whether any export or set has a rule for this client.
    pub fn knows(&self, client: IpAddr) -> bool {
        self.exports().any(|export| export.rule(client).is_some())
            || self
                .objects()
                .is_some_and(|objects| objects.store.admits((client, 0).into()).is_some())
    }

    /// Whether any export or set would take a request from this address and port.
    pub fn admit(&self, client: SocketAddr) -> Outcome<()> {
        match self.objects().and_then(|objects| objects.store.admits(client)) {
            Some(true) => return Ok(()),
            Some(false) if self.exports().all(|export| export.rule(client.ip()).is_none()) => {
                return Err(Status::Perm);
            }
            _ => {}
        }
        let best = self
            .exports()
            .max_by_key(|export| export.rule(client.ip()).map(|rule| !rule.privileged_port));
        best.ok_or(Status::Access)?.admit(client).map(drop)
    }

    /// Checks the port against the rule for this client and the handle's export, if there is one.
    pub fn check_port(&self, client: SocketAddr, handle: &[u8]) -> Outcome<()> {
        let id = Claimed::parse(handle).map(|claimed| claimed.export);
        let export = self
            .exports()
            .find(|export| Some(export.id) == id && export.rule(client.ip()).is_some());
        export.map_or(Ok(()), |export| export.admit(client).map(drop))
    }

    /// Returns a file that the caller is in the middle of reading. Neither this nor [`Object::read`] of it blocks.
    pub fn resume_reading(&self, caller: &Caller, handle: &[u8]) -> Option<Object> {
        let id = Claimed::parse(handle)?.export;
        self.exports().find(|export| export.id == id)?.recent_reads.find(caller, handle)
    }

    pub fn resolve(&self, caller: &Caller, handle: &[u8]) -> Outcome<Object> {
        let claimed = Claimed::parse(handle).ok_or(Status::BadHandle)?;
        let export =
            self.exports().find(|export| export.id == claimed.export).ok_or(Status::Stale)?;
        let visit = export.visit(caller)?;
        let inode = visit.verify(&claimed).ok_or(Status::Stale)?;
        let path = inode.open(&visit.root, OFlags::PATH).map_err(gone)?;
        let metadata = path.metadata()?;
        let object = Object { metadata, path: Arc::new(path), inode, readable: None, visit };
        // A directory that was moved out of the export would lead to everything around it.
        let is_inside = object.kind() != Kind::Directory || object.visit.contains(&object.path)?;
        let exists = !object.is_removed() || self.kept.has(claimed.export, handle);
        if is_inside && exists { Ok(object) } else { Err(Status::Stale) }
    }
}

impl Object {
    pub fn root(export: &Arc<Export>, caller: &Caller) -> Outcome<Self> {
        let visit = export.visit(caller)?;
        Self::new(&visit, visit.root.try_clone()?)
    }

    pub fn handle(&self) -> Vec<u8> {
        self.visit.sign(&self.inode)
    }

    pub fn export(&self) -> &Arc<Export> {
        &self.visit.export
    }

    pub fn is_root(&self) -> bool {
        self.inode == self.visit.root_inode
    }

    /// Whether it had no name any more when it was found.
    pub fn is_removed(&self) -> bool {
        self.metadata.nlink() == 0
    }

    pub fn kind(&self) -> Kind {
        Kind::of(&self.metadata)
    }

    /// What is added to its change time to give its change attribute.
    pub fn change_offset(&self) -> u64 {
        if self.kind() == Kind::Directory { self.export().inner.digest } else { 0 }
    }

    /// Its attributes as they are now.
    pub fn stat(&self) -> Outcome<Metadata> {
        Ok(self.path.metadata()?)
    }

    pub fn usage(&self) -> Outcome<rustix::fs::StatVfs> {
        Ok(rustix::fs::fstatvfs(&self.visit.root)?)
    }

    /// The bits of [`access`] that mean anything for its kind.
    pub fn meaningful_access(&self) -> u32 {
        let shared = access::READ | access::MODIFY | access::EXTEND;
        shared
            | if self.kind() == Kind::Directory {
                access::LOOKUP | access::DELETE
            } else {
                access::EXECUTE
            }
    }

    /// Those of the `wanted` bits of [`access`] that the caller has.
    pub fn access(&self, wanted: u32) -> Outcome<u32> {
        use rustix::fs::Access;
        let changing = if self.kind() == Kind::Directory {
            Access::WRITE_OK | Access::EXEC_OK
        } else {
            Access::WRITE_OK
        };
        // What is written to a FIFO, a socket or a device never reaches the export.
        let is_special = !matches!(self.kind(), Kind::Regular | Kind::Directory | Kind::Link);
        let may_change = self.visit.writable || is_special;
        let changes = if may_change { access::MODIFY | access::EXTEND | access::DELETE } else { 0 };
        let needs = [
            (access::READ, Access::READ_OK),
            (access::LOOKUP | access::EXECUTE, Access::EXEC_OK),
            (changes, changing),
        ];
        let wanted = wanted & self.meaningful_access();
        self.as_caller(|| {
            let granted = needs
                .into_iter()
                .filter(|(bits, need)| bits & wanted != 0 && self.probe(*need).is_ok());
            Ok(granted.fold(0, |all, (bits, _)| all | bits) & wanted)
        })
    }

    pub fn require_writable(&self) -> Outcome<()> {
        if self.visit.writable { Ok(()) } else { Err(Status::RoFs) }
    }

    fn new(visit: &Arc<Visit>, path: File) -> Outcome<Self> {
        Ok(Self {
            visit: visit.clone(),
            inode: Handle::of(&path)?,
            readable: None,
            metadata: path.metadata()?,
            path: Arc::new(path),
        })
    }

    fn as_caller<T>(&self, work: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        self.visit.user.act(work)?
    }

    /// Whether the thread's present user has a right.
    fn probe(&self, need: rustix::fs::Access) -> Outcome<()> {
        Ok(rustix::fs::accessat(rustix::fs::CWD, self.proc_path(), need, AtFlags::EACCESS)?)
    }

    /// Returns a path for the calls that take no `O_PATH` descriptor. It names a symbolic link itself, not its target.
    fn proc_path(&self) -> String {
        format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(&*self.path))
    }

    /// With the server's rights, and only for a regular file or a directory: opening a device has effects.
    fn reopen(&self, flags: OFlags) -> Outcome<File> {
        assert!(matches!(self.kind(), Kind::Regular | Kind::Directory));
        // A local program's lease would hold the thread up.
        self.inode.open(&self.visit.root, flags | OFlags::NONBLOCK).map_err(gone)
    }

    /// Runs `work` while no other request changes this object.
    fn change<T>(&self, work: impl FnOnce(&Metadata) -> Outcome<T>) -> Outcome<(T, Changed)> {
        let _turn = busy::wait_for(&[&self.metadata]);
        let before = self.stat()?;
        Ok((work(&before)?, self.changed_from(before)?))
    }

    fn changed_from(&self, before: Metadata) -> Outcome<Changed> {
        Ok(Changed { before, after: self.stat()?, change_offset: self.change_offset() })
    }

    /// What to report of a directory that a request has left as it was.
    pub fn unchanged(&self) -> Changed {
        let before = self.metadata.clone();
        Changed { after: before.clone(), before, change_offset: self.change_offset() }
    }
}

/// File systems have several ways to say that a handle's inode is no more.
fn gone(error: io::Error) -> Status {
    match Errno::from_io_error(&error) {
        Some(Errno::NOENT | Errno::INVAL) => Status::Stale,
        _ => error.into(),
    }
}
