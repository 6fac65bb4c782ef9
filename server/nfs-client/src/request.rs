//! A request on its way, and how long it keeps trying.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::{Error, Result};

const MAX_PAUSE: Duration = Duration::from_millis(500);

/// A read or a write. It is sent without being polled, and runs to its end even if it is dropped.
#[must_use = "only awaiting it tells whether it worked"]
pub struct Request<T> {
    task: JoinHandle<Result<T>>,
    acknowledged: watch::Receiver<bool>,
}

/// Runs out when none of a client's requests has completed for a while.
pub struct Retries {
    completed: Arc<AtomicU64>,
    limit: Duration,
    /// How many had completed, since when.
    last: (u64, Instant),
    pause: Duration,
}

impl<T: Send + 'static> Request<T> {
    pub(crate) fn spawn<F>(work: impl FnOnce(watch::Sender<bool>) -> F) -> Self
    where
        F: Future<Output = Result<T>> + Send + 'static,
    {
        let (sender, acknowledged) = watch::channel(false);
        Self { task: tokio::spawn(work(sender)), acknowledged }
    }

    /// Waits until the server has taken the request. Returns whether it was taken as an asynchronous one;
    /// otherwise it has ended.
    pub async fn acknowledged(&mut self) -> bool {
        self.acknowledged.wait_for(|is_acknowledged| *is_acknowledged).await.is_ok()
    }
}

impl<T> Future for Request<T> {
    type Output = Result<T>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Result<T>> {
        Pin::new(&mut self.task).poll(context).map(|joined| joined.map_err(std::io::Error::from)?)
    }
}

impl Retries {
    pub fn new(completed: &Arc<AtomicU64>, limit: Duration) -> Self {
        let last = (completed.load(Relaxed), Instant::now());
        let pause = Duration::from_millis(1);
        Self { completed: completed.clone(), limit, last, pause }
    }

    pub fn note_completion(&self) {
        self.completed.fetch_add(1, Relaxed);
    }

    /// Fails with `error` if it has run out.
    pub fn check(&mut self, error: Error) -> Result<()> {
        let completed = self.completed.load(Relaxed);
        if completed != self.last.0 {
            self.last = (completed, Instant::now());
        }
        if self.last.1.elapsed() < self.limit { Ok(()) } else { Err(error) }
    }

    /// The same, and then waits a little longer than last time.
    pub async fn pause(&mut self, error: Error) -> Result<()> {
        self.check(error)?;
        tokio::time::sleep(self.pause).await;
        self.pause = (self.pause * 2).min(MAX_PAUSE);
        Ok(())
    }
}
