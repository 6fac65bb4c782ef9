//! The two ways in which a server ends: it stops, or it retires in favour of a successor.
//!
//! HTTP has no state that two processes could not share, so a retired server finishes its responses beside its
//! successor. NFS has locks, leases and an order of writes, so all of it ends before the successor starts.

use std::pin::Pin;
use std::time::Duration;

use anyhow::{Result, bail};
use spiral_daemon::StopSignals;
use spiral_handover::Link;
use spiral_sys::lock;
use tokio::time::timeout;
use tracing::{info, warn};

use crate::Services;
use crate::reports::Phase;
use crate::runtime::Threads;

/// How long NFS's calls under way have to be answered at a handover. Clients repeat the others to the successor.
const NFS_REPLY_TIMEOUT: Duration = Duration::from_secs(2);

/// A future that gives one protocol its shutdown signal, and waits until its connections have ended.
pub type Drained = Pin<Box<dyn Future<Output = ()>>>;

pub struct Ending<'a> {
    pub services: &'a Services,
    pub signals: StopSignals,
    pub http: Drained,
    pub nfs: Drained,
}

impl Ending<'_> {
    /// Closes the ports, and drains.
    pub async fn stop(mut self) {
        drop(self.services.ports.take());
        self.services.enter(Phase::Stopping);
        let drained = async {
            tokio::join!(self.http, self.nfs);
        };
        self.signals.drain(self.services.config.drain_timeout.0, drained).await;
    }

    /// Leaves the ports to the supervisor, and finishes the responses under way. Call it on the main thread.
    pub async fn retire(mut self, mut link: Link, nfs_threads: Option<Threads>) -> Result<()> {
        let services = self.services;
        // HTTP takes clients meanwhile.
        let nfs_ended = timeout(
            NFS_REPLY_TIMEOUT.saturating_add(services.config.drain_timeout.0),
            end_nfs(services, self.nfs, nfs_threads),
        );
        let has_nfs_ended = tokio::select! {
            result = nfs_ended => result.is_ok(),
            () = self.signals.next() => return Ok(()),
        };
        if !has_nfs_ended {
            Self { nfs: Box::pin(async {}), ..self }.stop().await;
            bail!("NFS still waits for a volume, so no successor could start beside this process");
        }

        // The supervisor may end before this process does. The link tells when there is none any more.
        rustix::process::set_parent_process_death_signal(None)?;
        if let Some(http) = services.http.get() {
            http.retire();
        }
        services.enter(Phase::Retired);
        match link.say_retired(services.ports.take()) {
            Ok(()) => info!("handed the ports over; ending once the transfers under way have"),
            Err(error) => warn!("cannot hand the ports over: {error}"),
        }

        tokio::select! {
            biased;
            () = &mut self.http => {}
            () = self.signals.next() => {}
            () = tokio::time::sleep(services.config.handover_timeout.0) => {
                warn!("some transfers have not ended within handover_timeout, and are cut short");
            }
            () = link.closed() => self.signals.drain(services.config.drain_timeout.0, self.http).await,
        }
        Ok(())
    }
}

/// Returns when no thread can change a file or the state directory for NFS any more.
async fn end_nfs(services: &Services, drained: Drained, threads: Option<Threads>) {
    let _is_late = timeout(NFS_REPLY_TIMEOUT, drained).await;
    let running = lock(&services.nfs).take();
    let ended = tokio::task::spawn_blocking(move || {
        if let Some(threads) = threads {
            threads.end();
        }
        drop(running);
    });
    drop(ended.await);
}
