//! The socket on which a running attach takes the commands of `spiral volume`, and both of its ends.
//!
//! A connection carries one order and one answer, each a line of JSON. An order begins with the protocol's version.

use std::io::{self, BufRead, Write};
use std::ops::Range;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use spiral_config::RemoteExport;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::Mutex;
use tokio::task::AbortHandle;

use crate::device::Device;
use crate::scrubs::Scrubber;
use crate::volume::Volume;
use crate::{Backing, Error, FileSystem, mount};

const VERSION: u32 = 1;
const MAX_ORDER_BYTES: u64 = 128 << 10;

#[derive(Debug, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Order {
    AddCopy {
        members: Vec<RemoteExport>,
        overwrite: bool,
    },
    Replace {
        old: RemoteExport,
        new: RemoteExport,
        overwrite: bool,
    },
    Remove {
        member: RemoteExport,
    },
    Grow {
        members: Vec<RemoteExport>,
        overwrite: bool,
    },
    Scrub {
        trusted: Vec<RemoteExport>,
    },
    /// Take the damaged blocks in these ranges of the volume as they are.
    Accept {
        ranges: Vec<Range<u64>>,
        trusted: Vec<RemoteExport>,
    },
}

/// What an order has left the volume as.
#[derive(Debug, Deserialize, Serialize)]
pub struct Answer {
    pub members: Vec<RemoteExport>,
    pub size_bytes: u64,
    pub scrub: Option<Scrub>,
    #[serde(default)]
    pub accepted_bytes: u64,
}

#[derive(Debug, Default, Deserialize, Serialize)]
pub struct Scrub {
    pub repaired_bytes: u64,
    /// How much still differs or cannot be read, and the first of those ranges.
    pub damaged_bytes: u64,
    pub damaged: Vec<Damage>,
    /// Where on the volume the repaired and the damaged bytes lie.
    #[serde(default)]
    pub repaired_ranges: Vec<Range<u64>>,
    #[serde(default)]
    pub damaged_ranges: Vec<Range<u64>>,
}

/// A range of the disks of one mirror set.
#[derive(Debug, Deserialize, Serialize)]
pub struct Damage {
    pub members: Vec<RemoteExport>,
    pub offset: u64,
    pub len: u64,
}

/// The mounted volume that orders are about.
pub(crate) struct Subject {
    pub volume: Arc<Volume>,
    pub device: std::sync::Weak<Device>,
    pub file_system: FileSystem,
    pub mount_point: PathBuf,
    pub scrubber: Arc<Scrubber>,
    /// Changes take turns.
    pub changing: Mutex<()>,
}

/// Dropping it removes the socket. Orders that are under way go on, since a mirror's work must not be cancelled.
pub(crate) struct Listener {
    path: PathBuf,
    task: AbortHandle,
}

/// Gives an order to the attach behind `socket`, and waits for its end.
pub fn give(socket: &Path, order: &Order) -> Result<Answer, String> {
    let exchange = || {
        let mut stream = std::os::unix::net::UnixStream::connect(socket)?;
        writeln!(stream, "{}", serde_json::to_string(&(VERSION, order))?)?;
        let mut line = String::new();
        io::BufReader::new(stream).read_line(&mut line).map(|_| line)
    };
    match exchange() {
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => Err("changing a volume needs root".into()),
        Err(error) => Err(format!("the volume's attach takes no commands ({error}); restart it if it is of an older release")),
        Ok(line) => serde_json::from_str(&line)
            .map_err(|_| "the volume's attach ended before the command did; run it again once the volume is back")?,
    }
}

impl Listener {
    pub fn start(path: PathBuf, subject: Subject) -> io::Result<Self> {
        // This process has the device, so a socket that is there is a dead attach's.
        drop(std::fs::remove_file(&path));
        let listener = UnixListener::bind(&path)?;
        std::fs::set_permissions(&path, std::fs::Permissions::from_mode(0o600))?;
        let subject = Arc::new(subject);
        let accept = async move {
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => drop(tokio::spawn(subject.clone().serve(stream))),
                    Err(error) => spiral_daemon::pause_after(error).await,
                }
            }
        };
        Ok(Self { path, task: tokio::spawn(accept).abort_handle() })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.task.abort();
        drop(std::fs::remove_file(&self.path));
    }
}

impl Subject {
    async fn serve(self: Arc<Self>, mut stream: UnixStream) -> io::Result<()> {
        // The socket had the umask's mode for a moment.
        if stream.peer_cred()?.uid() != rustix::process::geteuid().as_raw() {
            return Ok(());
        }
        let mut line = String::new();
        BufReader::new((&mut stream).take(MAX_ORDER_BYTES)).read_line(&mut line).await?;
        let answer = match serde_json::from_str(&line) {
            Ok((VERSION, order)) => self.carry_out(order).await.map_err(|error| error.to_string()),
            _ => Err("the volume's attach does not know this command; restart it".into()),
        };
        stream.write_all((serde_json::to_string(&answer)? + "\n").as_bytes()).await
    }

    async fn carry_out(&self, order: Order) -> Result<Answer, Error> {
        let volume = &self.volume;
        let mut scrub = None;
        let mut accepted_bytes = 0;
        if let Order::Scrub { trusted } = &order {
            scrub = Some(self.scrubber.scrub(trusted).await?);
        } else if let Order::Accept { ranges, trusted } = &order {
            if !volume.server.is_writable() {
                return Err(Error::ReadOnly);
            }
            accepted_bytes = volume.accept(ranges, trusted).await?;
        } else {
            let _turn = self.changing.lock().await;
            let changed = self.change(order).await;
            volume.server.release_all_but(&volume.members()).await;
            changed?;
        }
        Ok(Answer { members: volume.exports(), size_bytes: volume.size(), scrub, accepted_bytes })
    }

    async fn change(&self, order: Order) -> Result<(), Error> {
        let volume = &self.volume;
        if !volume.server.is_writable() {
            return Err(Error::ReadOnly);
        }
        match order {
            Order::AddCopy { members, overwrite } => volume.add_copy(&members, overwrite).await,
            Order::Replace { old, new, overwrite } => volume.replace(&old, &new, overwrite).await,
            Order::Remove { member } => volume.remove(&member).await,
            Order::Grow { members, overwrite } => {
                volume.grow(&members, overwrite).await?;
                let device = self.device.clone();
                let size = volume.size();
                let resize = move || device.upgrade().ok_or(io::ErrorKind::NotFound)?.resize(size);
                let path =
                    tokio::task::spawn_blocking(resize).await.map_err(io::Error::other)??;
                mount::grow(&path, &self.mount_point, self.file_system).await
            }
            Order::Scrub { .. } | Order::Accept { .. } => Ok(()),
        }
    }
}
