//! A server's client: it keeps a session, and finds files by their paths.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use bytes::Bytes;
use spiral_sys::identity::User;
use tokio::sync::Mutex;

use crate::attributes::{self, Attributes};
use crate::compound::{Operations, Results, op, split, steps};
use crate::request::Retries;
use crate::session::{Identity, MAX_SLOTS, Session};
use crate::{Entry, Error, Kind, Result, Status, Url};

/// Any server takes this many lookups in one COMPOUND.
const STEPS_AT_ONCE: usize = 5;
const NF4DIR: u32 = 2;
const PAGE_BYTES: u32 = 64 << 10;
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

/// How a [`Client`] works.
#[derive(Clone, Debug)]
pub struct Options {
    pub(crate) asynchronous: bool,
    pub(crate) depth: usize,
    pub(crate) timeout: Duration,
    patience: Duration,
}

/// A client of one server. Its clones share one connection.
#[derive(Clone)]
pub struct Client(Arc<Shared>);

struct Shared {
    identity: Arc<Identity>,
    options: Options,
    session: Mutex<Arc<Session>>,
    completed: Arc<AtomicU64>,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            asynchronous: false,
            depth: 16,
            timeout: Duration::from_secs(5),
            patience: Duration::from_secs(180),
        }
    }
}

impl Options {
    /// Whether to use ASYNC_READ and ASYNC_WRITE where the server has them. The default is not to.
    pub fn asynchronous(self, asynchronous: bool) -> Self {
        Self { asynchronous, ..self }
    }

    /// How many requests a download or an upload keeps in flight, from 1 to 64. The default is 16.
    pub fn depth(self, depth: usize) -> Self {
        Self { depth: depth.clamp(1, MAX_SLOTS as usize), ..self }
    }

    /// How long a callback may take before its request is sent again. The wait then doubles. The default is 5 s.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.clamp(Duration::from_millis(1), Duration::from_secs(60)), ..self }
    }

    /// How long to keep trying while no request completes. The default is 3 minutes.
    pub fn patience(self, patience: Duration) -> Self {
        Self { patience, ..self }
    }
}

impl Client {
    /// Connects to the URL's server as this process's user. It needs a Tokio runtime.
    pub async fn connect(url: &Url, options: Options) -> Result<Self> {
        let unreachable = |error| Error::Connect(url.host.clone(), error);
        let groups = rustix::process::getgroups()
            .unwrap_or_default()
            .iter()
            .take(16)
            .map(|gid| gid.as_raw())
            .collect();
        let user = User {
            uid: rustix::process::geteuid().as_raw(),
            gid: rustix::process::getegid().as_raw(),
            groups,
        };
        let name = format!("spiral-{:032x}", spiral_sys::random_u128()?);
        let completed = Arc::default();
        let mut failure = unreachable(std::io::Error::other("it has no address"));
        for server in tokio::net::lookup_host((&*url.host, url.port)).await.map_err(unreachable)? {
            let identity = Arc::new(Identity { server, user: user.clone(), name: name.clone() });
            match begin(&identity, &options, &mut Retries::new(&completed, options.patience)).await
            {
                Ok(session) => {
                    return Ok(Self(Arc::new(Shared {
                        identity,
                        options,
                        session: session.into(),
                        completed,
                    })));
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Calls `found` for each entry of a directory, in the server's order, or for the one file that `path` names.
    pub async fn list(
        &self,
        path: &Path,
        mut found: impl FnMut(Entry) -> std::io::Result<()>,
    ) -> Result<()> {
        let (handle, entry) = self.find(path).await?;
        if entry.kind != Kind::Directory {
            return Ok(found(Entry {
                name: path.file_name().unwrap_or_default().into(),
                ..entry
            })?);
        }
        let each = |attributes: Attributes| Ok(found(attributes.entry).map(|()| true)?);
        self.read_directory(&Operations::on(&handle), attributes::OF_ENTRY, each).await
    }

    /// Gives a file another path on the same file system, in place of any file there.
    pub async fn rename(&self, from: &Path, to: &Path) -> Result<()> {
        let (from, name) = split(from)?;
        let (to, new_name) = split(to)?;
        let mut operations = Operations::on(&self.find(from).await?.0);
        operations.add(op::SAVEFH);
        operations.add(op::PUTFH).bytes(self.find(to).await?.0);
        operations.add_once(op::RENAME).bytes(name).bytes(new_name);
        self.call(&operations).await.map(drop)
    }

    /// Makes a directory in one that exists.
    pub async fn create_directory(&self, path: &Path, mode: u32) -> Result<()> {
        let (directory, name) = split(path)?;
        let mut operations = Operations::on(&self.find(directory).await?.0);
        let create = operations.add_once(op::CREATE).u32(NF4DIR).bytes(name);
        attributes::ask(create, 1 << attributes::MODE).bytes(mode.to_be_bytes());
        self.call(&operations).await.map(drop)
    }

    /// Removes a file, or an empty directory.
    pub async fn remove(&self, path: &Path) -> Result<()> {
        let (directory, name) = split(path)?;
        let mut operations = Operations::on(&self.find(directory).await?.0);
        operations.add_once(op::REMOVE).bytes(name);
        self.call(&operations).await.map(drop)
    }

    /// What `path` names.
    pub async fn stat(&self, path: &Path) -> Result<Entry> {
        Ok(Entry { name: path.file_name().unwrap_or_default().into(), ..self.find(path).await?.1 })
    }

    /// Tells the server that this client is done. Close its files first.
    pub async fn close(self) {
        let farewell = async { self.0.session.lock().await.destroy().await };
        drop(tokio::time::timeout(FAREWELL_TIMEOUT, farewell).await);
    }

    pub(crate) fn options(&self) -> &Options {
        &self.0.options
    }

    pub(crate) fn retries(&self) -> Retries {
        Retries::new(&self.0.completed, self.0.options.patience)
    }

    /// The present session, which is a new one if the last is lost.
    pub(crate) async fn session(&self, retries: &mut Retries) -> Result<Arc<Session>> {
        let mut session = self.0.session.lock().await;
        while session.is_lost() {
            match begin(&self.0.identity, &self.0.options, retries).await {
                Ok(new) => *session = new,
                Err(error) => retry(error, retries).await?,
            }
        }
        Ok(session.clone())
    }

    pub(crate) async fn call(&self, operations: &Operations) -> Result<Results> {
        let retries = &mut self.retries();
        loop {
            match self.session(retries).await?.call(operations, retries).await {
                Err(error) => retry(error, retries).await?,
                results => return results.inspect(|_| retries.note_completion()),
            }
        }
    }

    pub(crate) async fn find(&self, path: &Path) -> Result<(Bytes, Entry)> {
        let steps = steps(path);
        let mut operations = Operations::default();
        let mut groups = steps.chunks(STEPS_AT_ONCE);
        operations.add(op::PUTROOTFH);
        loop {
            groups.next().into_iter().flatten().for_each(|step| operations.add_step(*step));
            operations.add(op::GETFH);
            attributes::ask(operations.add(op::GETATTR), attributes::OF_ENTRY);
            let mut results = self.call(&operations).await?;
            let handle = results.handle()?;
            if groups.len() == 0 {
                return Ok((handle, Attributes::decode(results.of(op::GETATTR)?)?.entry));
            }
            operations = Operations::on(&handle);
        }
    }

    /// Adds READDIR to `start` for page after page, while `each` asks for more.
    pub(crate) async fn read_directory(
        &self,
        start: &Operations,
        wanted: u128,
        mut each: impl FnMut(Attributes) -> Result<bool>,
    ) -> Result<()> {
        let mut cookie = 0;
        let mut verifier = 0;
        loop {
            let mut operations = start.clone();
            let before = cookie;
            attributes::ask(
                operations
                    .add(op::READDIR)
                    .u64(cookie)
                    .u64(verifier)
                    .u32(PAGE_BYTES)
                    .u32(PAGE_BYTES),
                wanted,
            );
            let mut results = self.call(&operations).await?;
            let page = results.of(op::READDIR)?;
            verifier = page.u64()?;
            while page.bool()? {
                let name;
                (cookie, name) = (page.u64()?, page.text()?);
                if !each(Attributes::decode(page)?.named(&name))? {
                    return Ok(());
                }
            }
            if page.bool()? {
                return Ok(());
            }
            if cookie == before {
                return Err(Error::Damaged);
            }
        }
    }
}

/// Waits a little if the request is worth another try, and otherwise fails.
pub(crate) async fn retry(error: Error, retries: &mut Retries) -> Result<()> {
    use Status as S;
    match error {
        Error::Connect(..)
        | Error::Refused(
            S::DELAY | S::GRACE | S::BADSESSION | S::STALE_CLIENTID | S::RETRY_UNCACHED_REP,
        ) => retries.pause(error).await,
        _ => Err(error),
    }
}

async fn begin(
    identity: &Arc<Identity>,
    options: &Options,
    retries: &mut Retries,
) -> Result<Arc<Session>> {
    let session = Session::create(identity.clone(), options.asynchronous).await?;
    let mut operations = Operations::default();
    operations.add_once(op::RECLAIM_COMPLETE).bool(false);
    match session.call(&operations, retries).await {
        Ok(_) | Err(Error::Refused(Status::COMPLETE_ALREADY)) => Ok(Arc::new(session)),
        Err(error) => Err(error),
    }
}
