//! A real block device on which every read or flush takes longer, for a node to export.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use nbd_proto::transmission::{Command, Errno, Request};
use rustix::fs::FallocateFlags;
use spiral_sys::lock;
use spiral_volume::Backing;
use tokio::runtime::{Builder, Runtime};

pub struct FaultyDisk {
    pub device: PathBuf,
    delayed: Arc<Delayed>,
    // Dropped in this order: the device needs the runtime to the last.
    open: File,
    _runtime: Runtime,
}

struct Delayed {
    image: File,
    size: u64,
    delay: Mutex<Duration>,
    flush_delay: Duration,
    fails_reads: AtomicBool,
    reads: AtomicU64,
    flushes: AtomicU64,
}

impl FaultyDisk {
    pub fn new(image: &Path, delay: Duration, flush_delay: Duration) -> Result<Self> {
        let image = File::options().read(true).write(true).open(image)?;
        let delayed = Arc::new(Delayed {
            size: image.metadata()?.len(),
            image,
            delay: delay.into(),
            flush_delay,
            fails_reads: false.into(),
            reads: 0.into(),
            flushes: 0.into(),
        });
        let runtime = Builder::new_multi_thread().worker_threads(1).enable_time().build()?;
        let (device, open) =
            spiral_volume::fuse::start(delayed.clone(), false, runtime.handle().clone())?;
        Ok(Self { device, delayed, open, _runtime: runtime })
    }

    /// It also counts for reads that are waiting.
    pub fn set_delay(&self, delay: Duration) {
        *lock(&self.delayed.delay) = delay;
    }

    pub fn fail_reads(&self, fail: bool) {
        self.delayed.fails_reads.store(fail, Ordering::Relaxed);
    }

    /// How many reads have begun.
    pub fn reads(&self) -> u64 {
        self.delayed.reads.load(Ordering::Relaxed)
    }

    pub fn flushes(&self) -> u64 {
        self.delayed.flushes.load(Ordering::Relaxed)
    }

    /// Takes the disk's contents out of the node's memory.
    pub fn drop_cache(&self) -> Result<()> {
        self.open.sync_all()?;
        Ok(rustix::fs::fadvise(&self.open, 0, None, rustix::fs::Advice::DontNeed)?)
    }
}

impl Delayed {
    async fn wait(&self) {
        const STEP: Duration = Duration::from_millis(100);
        let began = Instant::now();
        let left = || lock(&self.delay).checked_sub(began.elapsed());
        self.reads.fetch_add(1, Ordering::Relaxed);
        while let Some(left) = left() {
            tokio::time::sleep(left.min(STEP)).await;
        }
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
            Command::Read if self.fails_reads.load(Ordering::Relaxed) => return Err(Errno::IO),
            Command::Read => {
                self.wait().await;
                read.resize(len as usize, 0);
                self.image.read_exact_at(&mut read, offset)
            }
            Command::Write => self.image.write_all_at(&data, offset),
            Command::Flush => {
                self.flushes.fetch_add(1, Ordering::Relaxed);
                // A timer would add up to a millisecond of its own.
                tokio::task::block_in_place(|| std::thread::sleep(self.flush_delay));
                self.image.sync_data()
            }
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
