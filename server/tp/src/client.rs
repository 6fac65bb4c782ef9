//! An application's standing link to the redirector.

use std::fs::{File, Metadata};
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nbd_proto::control::{Reply, Request};
use spiral_sys::lock;
use spiral_sys::zeros::Zeros;
use spiral_tp_core::{Cause, Counting, Counts};
use tokio::sync::oneshot;
use tokio::task::AbortHandle;
use tracing::{info, warn};

use crate::link::{Session, open_session};
use crate::parts::Parts;
use crate::policy::Known;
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
    zeros: Zeros,
    known: Known,
    parts: Parts,
    session: Mutex<Option<Arc<Session>>>,
    counts: Counts,
}

struct Task(AbortHandle);

impl Client {
    /// Connects to the redirector's control socket, and registers the `ports` that the application
    /// listens on. It is no error if no redirector runs: the client keeps trying in the background.
    pub async fn start(control_socket: impl Into<PathBuf>, ports: &[u16]) -> io::Result<Self> {
        let shared = Arc::new(Shared {
            zeros: Zeros::create()?,
            known: Known::default(),
            parts: Parts::default(),
            session: Mutex::default(),
            counts: Counts::default(),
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
        let threshold = match self.shared.known.policy(file, metadata).await {
            Policy::Off => return Err(Reason::AttributeOff),
            Policy::On => Some(0),
            Policy::Auto => threshold,
        };
        session.admit(len, threshold, version).map(|()| session)
    }

    pub(crate) fn parts(&self) -> &Parts {
        &self.shared.parts
    }

    pub(crate) fn zeros(&self) -> &Zeros {
        &self.shared.zeros
    }

    /// Adds a range that the application sent the ordinary way, for a reason of its own, to `spiral status`.
    pub fn count(&self, reason: Reason, bytes: u64) {
        self.shared.counts.add(reason, 1, bytes);
    }

    /// Counts a `part` of `range` that is about to be written.
    pub(crate) fn count_part(&self, cause: Cause, part: &Range<u64>, range: &Range<u64>) {
        if cause.counting == Counting::Done {
            return;
        }
        let ranges = (part.start == range.start).into();
        self.shared.counts.add(cause.reason, ranges, part.end - part.start);
        if cause.counting == Counting::Promptly
            && part.end == range.end
            && let Some(session) = self.session()
        {
            session.report(&self.shared.counts);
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
            match open_session(&path, &ports).await.map(Arc::new) {
                Ok(session) => {
                    info!("connected to the redirector at {}", path.display());
                    *lock(&self.session) = Some(session.clone());
                    tried = None;
                    tokio::select! {
                        error = session.listen() => warn!("{error}; sending the ordinary way until it is back"),
                        () = self.ping(&session) => {}
                    }
                    *lock(&self.session) = None;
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
            session.keep_alive(&self.counts);
            tokio::time::sleep(PING_INTERVAL).await;
        }
    }
}

/// The redirector's counters, as the JSON document that `spiral status --json` prints.
pub async fn status(control_socket: &Path) -> io::Result<String> {
    match open_session(control_socket, &[]).await?.exchange(Request::Status).await? {
        Reply::Status(json) => Ok(json),
        _ => Err(io::Error::other("the redirector did not answer with its status")),
    }
}
