//! Turns SIGINT, SIGTERM and SIGHUP into an error at the next check, so that a lab gets taken down.

use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};
use spiral_daemon::StopSignals;
use tokio::signal::unix::{SignalKind, signal};

static CAUGHT: AtomicBool = AtomicBool::new(false);

pub fn catch() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (mut stop, mut hang_up) = runtime
        .block_on(async { anyhow::Ok((StopSignals::new()?, signal(SignalKind::hangup())?)) })?;
    std::thread::spawn(move || {
        runtime.block_on(async {
            tokio::select! {
                () = stop.next() => {}
                _ = hang_up.recv() => {}
            }
        });
        CAUGHT.store(true, Ordering::Relaxed);
    });
    Ok(())
}

pub fn check() -> Result<()> {
    ensure!(!CAUGHT.load(Ordering::Relaxed), "interrupted; the lab was taken down");
    Ok(())
}
