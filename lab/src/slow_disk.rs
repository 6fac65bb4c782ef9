//! A real block device on which every read takes longer, for a node to export.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use bytes::Bytes;
use nbd_proto::transmission::{Command, Errno, Request};
use rustix::fs::FallocateFlags;
use spiral_volume::Backing;
use tokio::runtime::{Builder, Runtime};

pub struct SlowDisk {
    pub device: PathBuf,
    // Dropped in this order: the device needs the runtime to the last.
    _open: File,
    _runtime: Runtime,
}

struct Delayed {
    image: File,
    size: u64,
    delay: Duration,
}

impl SlowDisk {
    pub fn new(image: &Path, delay: Duration) -> Result<Self> {
        let image = File::options().read(true).write(true).open(image)?;
        let delayed = Arc::new(Delayed { size: image.metadata()?.len(), image, delay });
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_time().build()?;
        let (device, open) = spiral_volume::fuse::start(delayed, false, runtime.handle().clone())?;
        Ok(Self { device, _open: open, _runtime: runtime })
    }
}

impl Backing for Delayed {
    fn size(&self) -> u64 {
        self.size
    }

    async fn execute(
        &self,
        Request { command, offset, len, .. }: Request,
        data: Bytes,
    ) -> Result<Bytes, Errno> {
        let mut read = Vec::new();
        let result = match command {
            Command::Read => {
                tokio::time::sleep(self.delay).await;
                read.resize(len as usize, 0);
                self.image.read_exact_at(&mut read, offset)
            }
            Command::Write => self.image.write_all_at(&data, offset),
            Command::Flush => self.image.sync_data(),
            _ => rustix::fs::fallocate(
                &self.image,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                offset,
                len.into(),
            )
            .map_err(Into::into),
        };
        result.map(|()| read.into()).map_err(|_| Errno::IO)
    }
}
