//! Keeps the applications' descriptors from blocking the event loop.
//!
//! Any call on a file may wait for a disk, and even closing can: the last close of a deleted file frees
//! its blocks, and that of a lingering socket waits for its peer.

use std::fs::File;
use std::ops::Deref;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::Duration;

use nbd_proto::reason::Reason;
use spiral_sys::budget::Budget;
use tokio::sync::mpsc;

/// If all of a volume's threads are stuck, its further reads go the ordinary way after this.
const RESOLVER_TIMEOUT: Duration = Duration::from_secs(2);

/// A descriptor that is closed on another thread. Its receipt is dropped after it.
pub struct Foreign<T: Send + 'static>(Option<T>, Option<mpsc::Sender<()>>);

/// Wraps a request's descriptors. If they are `awaited`, the future waits until all are closed.
pub fn receive(
    fds: Vec<OwnedFd>,
    awaited: bool,
) -> (Vec<Foreign<OwnedFd>>, impl Future<Output = ()>) {
    let (receipt, receipts) = (awaited && !fds.is_empty()).then(|| mpsc::channel(1)).unzip();
    (fds.into_iter().map(|fd| Foreign(Some(fd), receipt.clone())).collect(), async move {
        if let Some(mut receipts) = receipts {
            receipts.recv().await;
        }
    })
}

impl<T: Send> Foreign<T> {
    pub fn map<U: Send>(mut self, convert: impl FnOnce(T) -> U) -> Foreign<U> {
        Foreign(self.0.take().map(convert), self.1.take())
    }
}

impl<T: Send> Deref for Foreign<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("it is taken only at the end")
    }
}

impl<T: Send> Drop for Foreign<T> {
    fn drop(&mut self) {
        if let (Some(descriptor), Ok(runtime)) =
            (self.0.take(), tokio::runtime::Handle::try_current())
        {
            let in_order = (descriptor, self.1.take());
            runtime.spawn_blocking(move || drop(in_order));
        }
    }
}

pub async fn on_disk_thread<T: Send + 'static>(
    file: &Arc<Foreign<File>>,
    work: impl FnOnce(&File) -> Result<T, Reason> + Send + 'static,
) -> Result<T, Reason> {
    let turn = tokio::time::timeout(RESOLVER_TIMEOUT, Budget::of(file).turn()).await;
    let file = file.clone();
    turn.map_err(|_| Reason::Busy)?.run(move || work(&file)).await
}
