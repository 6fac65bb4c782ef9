//! This machine, as the core sees it.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nbd_proto::mirroring::Source;
use nbd_proto::tunnel::FromNode;
use spiral_channel::Outbox;
use tokio::io::AsyncReadExt;
use tokio::runtime::Builder;
use tokio::time::timeout;

use crate::commit_log::Logged;
use crate::disk_file::DiskFile;
use crate::state_files::StateFiles;

/// How long another node may take to accept a fetch. Writes to the range wait meanwhile, so a blocked path must show soon.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long that node may then be silent. This also covers its read from its disk.
const SILENCE: Duration = Duration::from_secs(3);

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

    /// The fetch has a runtime of its own, since that of the connection which asked for it may end meanwhile.
    async fn fetch_offer(&self, source: &Source, sealed_len: usize) -> io::Result<Vec<u8>> {
        Builder::new_current_thread().enable_all().build()?.block_on(fetch(source, sealed_len))
    }
}

impl nad_core::Redirector for ToRedirector {
    fn send(&self, message: &FromNode) {
        self.0.push(|out| message.encode(out));
    }
}

async fn fetch(Source { ticket, host, port }: &Source, sealed_len: usize) -> io::Result<Vec<u8>> {
    let connected = timeout(CONNECT_TIMEOUT, spiral_channel::fetch_offer(host, *port, ticket.id));
    let mut stream = connected.await?.map_err(io::Error::other)?;
    let mut bytes = vec![0; sealed_len];
    let mut filled = 0;
    while filled < bytes.len() {
        match timeout(SILENCE, stream.read(&mut bytes[filled..])).await?? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            more => filled += more,
        }
    }
    Ok(bytes)
}
