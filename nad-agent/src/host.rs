//! This machine, as the core sees it.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nbd_proto::mirroring::Source;
use nbd_proto::tunnel::FromNode;
use spiral_channel::Outbox;

use crate::commit_log::Logged;
use crate::disk_file::DiskFile;
use crate::peers;
use crate::state_files::StateFiles;

pub type CheckedDisk = nad_core::CheckedDisk<DiskFile, StateFiles>;
pub type Export = nad_core::Export<Linux>;
pub type Handle = nad_core::Handle<Linux>;
pub type Payload = nad_core::Payload<Linux>;

pub struct Linux;

/// The way back through one tunnel.
#[derive(Clone)]
pub struct ToRedirector(pub Arc<Outbox>);

impl nad_core::Host for Linux {
    type Disk = DiskFile;
    type StateDir = StateFiles;
    type Log = Logged;
    type Redirector = ToRedirector;

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn boot_id(&self) -> io::Result<u128> {
        match std::fs::read_to_string("/proc/sys/kernel/random/boot_id") {
            Ok(id) => {
                u128::from_str_radix(&id.trim().replace('-', ""), 16).map_err(io::Error::other)
            }
            // Each start then counts as a boot, which is safe.
            Err(_) => self.random(),
        }
    }

    fn random(&self) -> io::Result<u128> {
        spiral_sys::random_u128()
    }

    async fn fetch_offer(
        &self,
        source: &Source,
        sealed_len: usize,
        patience: Duration,
    ) -> io::Result<Vec<u8>> {
        peers::fetch(source, sealed_len, patience)
    }
}

impl nad_core::Redirector for ToRedirector {
    fn send(&self, message: &FromNode) {
        self.0.push(|out| message.encode(out));
    }
}
