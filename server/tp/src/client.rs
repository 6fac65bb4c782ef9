//! An application's standing link to the redirector.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nbd_proto::control::{Reply, Request};
use spiral_sys::lock;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;
use tracing::{info, warn};

use crate::policy::Known;
use crate::session::Session;
use crate::{Policy, Reason};

const RECONNECT_INTERVAL: Duration = Duration::from_millis(100);
const PING_INTERVAL: Duration = Duration::from_secs(1);

/// A link to the redirector that reconnects by itself. Clones share it.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    _task: Arc<Task>,
}

struct Shared {
    zeros: File,
    known: Known,
    session: Mutex<Option<Arc<Session>>>,
    /// Ranges and bytes that went the ordinary way, and that the redirector has yet to hear of.
    uncounted: Mutex<BTreeMap<Reason, (u64, u64)>>,
}

struct Task(AbortHandle);

impl Client {
    /// Connects to the redirector's control socket, and registers the `ports` that the application
    /// listens on. It is no error if no redirector runs: the client keeps trying in the background.
    pub async fn start(control_socket: impl Into<PathBuf>, ports: &[u16]) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            zeros: spiral_sys::zeros::create()?,
            known: Known::default(),
            session: Mutex::default(),
            uncounted: Mutex::default(),
        });
        let (tried, first_try) = oneshot::channel::<()>();
        let task = tokio::spawn(shared.clone().stay_connected(
            control_socket.into(),
            ports.to_vec(),
            tried,
        ));
        let client = Self { shared, _task: Arc::new(Task(task.abort_handle())) };
        let _dropped = first_try.await;
        Ok(client)
    }

    pub(crate) fn session(&self) -> Option<Arc<Session>> {
        lock(&self.shared.session).clone()
    }

    /// The session to send `len` bytes of `file` under, if it speaks `version`. With no `threshold`, the redirector's counts.
    pub(crate) async fn choose(
        &self,
        file: &File,
        metadata: Option<&Metadata>,
        len: u64,
        threshold: Option<u64>,
        version: u16,
    ) -> Result<Arc<Session>, Reason> {
        let session = self.session().ok_or(Reason::NoRedirector)?;
        match self.shared.known.policy(file, metadata).await {
            Policy::Off => Err(Reason::AttributeOff),
            Policy::Auto if len < threshold.unwrap_or(session.threshold) => {
                Err(Reason::BelowThreshold)
            }
            _ if session.version < version => Err(Reason::Outdated),
            Policy::Auto | Policy::On => Ok(session),
        }
    }

    pub(crate) fn zeros(&self) -> &File {
        &self.shared.zeros
    }

    /// Adds a range that the application sent the ordinary way, for a reason of its own, to `spiral status`.
    pub fn count(&self, reason: Reason, bytes: u64) {
        self.add(reason, 1, bytes);
    }

    pub(crate) fn add(&self, reason: Reason, ranges: u64, bytes: u64) {
        let mut uncounted = lock(&self.shared.uncounted);
        let count = uncounted.entry(reason).or_default();
        *count = (count.0 + ranges, count.1.saturating_add(bytes));
    }

    /// Tells the redirector now what it would otherwise hear with the next ping.
    pub(crate) async fn report_counts(&self) {
        if let Some(session) = self.session() {
            self.shared.report_counts(&session).await;
        }
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Shared {
    async fn stay_connected(
        self: Arc<Self>,
        path: PathBuf,
        ports: Vec<u16>,
        tried: oneshot::Sender<()>,
    ) {
        let mut tried = Some(tried);
        loop {
            match Session::open(&path, &ports).await.map(Arc::new) {
                Ok(session) => {
                    info!("connected to the redirector at {}", path.display());
                    *lock(&self.session) = Some(session.clone());
                    tried = None;
                    tokio::select! {
                        error = session.listen() => warn!("{error}; sending the ordinary way until it is back"),
                        () = self.ping(&session) => {}
                    }
                    *lock(&self.session) = None;
                    session.end();
                }
                Err(error) if tried.take().is_some() => {
                    warn!(
                        "no redirector at {} ({error}); sending the ordinary way until there is one",
                        path.display()
                    );
                }
                Err(_) => {}
            }
            tokio::time::sleep(RECONNECT_INTERVAL).await;
        }
    }

    async fn ping(&self, session: &Session) {
        loop {
            self.report_counts(session).await;
            drop(session.ask(Request::Ping, &[]).await);
            tokio::time::sleep(PING_INTERVAL).await;
        }
    }

    async fn report_counts(&self, session: &Session) {
        let uncounted = std::mem::take(&mut *lock(&self.uncounted));
        for (reason, (ranges, bytes)) in uncounted {
            drop(session.ask(Request::Count { reason, ranges, bytes }, &[]).await);
        }
    }
}

/// The redirector's counters, as the JSON document that `spiral status --json` prints.
pub async fn status(control_socket: &Path) -> io::Result<String> {
    match Session::open(control_socket, &[]).await?.exchange(Request::Status).await? {
        Reply::Status(json) => Ok(json),
        _ => Err(io::Error::other("the redirector did not answer with its status")),
    }
}
