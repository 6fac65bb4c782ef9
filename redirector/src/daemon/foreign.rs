//! Keeps the applications' descriptors from blocking the event loop.
//!
//! Any call on a file may wait for a disk, and even closing can: the last close of a deleted file frees
//! its blocks, and that of a lingering socket waits for its peer. So they are closed on other threads, many at a time.

use std::collections::BTreeMap;
use std::fs::File;
use std::ops::Deref;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nbd_proto::reason::Reason;
use rustix::net::sockopt::socket_linger;
use spiral_sys::budget::{Budget, device_of};
use spiral_sys::lock;
use tokio::runtime::Handle;
use tokio::sync::mpsc;

/// If all of a volume's threads are stuck, its further reads go the ordinary way after this.
const RESOLVER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a descriptor waits for others to be closed with. An application that closes its socket waits as long for the FIN.
const SOCKET_CLOSE_DELAY: Duration = Duration::from_millis(10);
const FILE_CLOSE_DELAY: Duration = Duration::from_millis(50);

/// A descriptor that is closed on another thread. Its receipt is dropped after it.
pub struct Foreign<T: Into<OwnedFd>>(Option<T>, Option<mpsc::Sender<()>>);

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

impl<T: Into<OwnedFd>> Foreign<T> {
    pub fn map<U: Into<OwnedFd>>(mut self, convert: impl FnOnce(T) -> U) -> Foreign<U> {
        Foreign(self.0.take().map(convert), self.1.take())
    }

    /// Whether a reply waits until it is closed.
    pub fn is_awaited(&self) -> bool {
        self.1.is_some()
    }
}

impl<T: Into<OwnedFd>> Deref for Foreign<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.0.as_ref().expect("it is taken only at the end")
    }
}

impl<T: Into<OwnedFd>> Drop for Foreign<T> {
    fn drop(&mut self) {
        let (Some(descriptor), Ok(runtime)) = (self.0.take(), Handle::try_current()) else {
            return;
        };
        let descriptor: OwnedFd = descriptor.into();
        if let Some(receipt) = self.1.take() {
            let in_order = (descriptor, receipt);
            runtime.spawn_blocking(move || drop(in_order));
        } else {
            // The request's reply does not wait for the calls that this takes.
            runtime.clone().spawn(async move { close_unawaited(descriptor, &runtime) });
        }
    }
}

fn close_unawaited(descriptor: OwnedFd, runtime: &Handle) {
    match socket_linger(&descriptor) {
        Ok(Some(_)) => drop(runtime.spawn_blocking(move || drop(descriptor))),
        Ok(None) => close_with_others(descriptor, SOCKET_CLOSE_DELAY, runtime),
        Err(_) => close_with_others(descriptor, FILE_CLOSE_DELAY, runtime),
    }
}

/// Each device has its own batch, so that a volume which hangs holds up no other, and no socket.
fn close_with_others(descriptor: OwnedFd, delay: Duration, runtime: &Handle) {
    static BATCHES: Mutex<BTreeMap<u64, Vec<OwnedFd>>> = Mutex::new(BTreeMap::new());
    let device = device_of(&descriptor);
    let mut batches = lock(&BATCHES);
    let batch = batches.entry(device).or_default();
    batch.push(descriptor);
    if batch.len() == 1 {
        runtime.spawn(async move {
            tokio::time::sleep(delay).await;
            let batch = lock(&BATCHES).remove(&device);
            tokio::task::spawn_blocking(move || drop(batch));
        });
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
