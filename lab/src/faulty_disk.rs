//! A real block device for a node to export, which can be slow, fail, stall, fill up and be swapped.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use nbd_proto::transmission::{Command, Errno, Request};
use rustix::fs::FallocateFlags;
use spiral_sys::lock;
use spiral_volume::Backing;
use tokio::runtime::{Builder, Runtime};

const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub struct FaultyDisk {
    pub device: PathBuf,
    delayed: Arc<Delayed>,
    // Dropped in this order: the device needs the runtime to the last.
    open: spiral_volume::fuse::LoopDevice,
    _runtime: Runtime,
}

/// What is wrong with a disk. The default is nothing.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    pub unreadable: Range<u64>,
    pub unwritable: Range<u64>,
    pub fails_flushes: bool,
    /// Every write fails for want of space.
    pub is_full: bool,
    /// No request ends.
    pub is_stalled: bool,
    /// It can neither discard nor zero, like many hard disks.
    pub cannot_zero: bool,
}

struct Delayed {
    image: Mutex<Arc<File>>,
    size: u64,
    delay: Mutex<Duration>,
    flush_delay: Duration,
    faults: Mutex<Faults>,
    reads: AtomicU64,
    flushes: AtomicU64,
}

impl FaultyDisk {
    pub fn new(image: &Path, delay: Duration, flush_delay: Duration) -> Result<Self> {
        let image = File::options().read(true).write(true).open(image)?;
        let delayed = Arc::new(Delayed {
            size: image.metadata()?.len(),
            image: Arc::new(image).into(),
            delay: delay.into(),
            flush_delay,
            faults: Mutex::default(),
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

    /// They also count for requests that are stalled.
    pub fn set_faults(&self, faults: Faults) {
        *lock(&self.delayed.faults) = faults;
    }

    /// Puts another image of the same size behind the device. Its agent must be stopped.
    pub fn swap(&self, image: &Path) -> Result<()> {
        self.drop_cache()?;
        *lock(&self.delayed.image) = File::options().read(true).write(true).open(image)?.into();
        Ok(())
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
        // This may report a failure that the agent has long heard of.
        drop(self.open.device.sync_all());
        Ok(rustix::fs::fadvise(&self.open.device, 0, None, rustix::fs::Advice::DontNeed)?)
    }
}

impl Drop for FaultyDisk {
    fn drop(&mut self) {
        self.set_faults(Faults::default());
    }
}

impl Delayed {
    async fn wait(&self) {
        let began = Instant::now();
        let left = || lock(&self.delay).checked_sub(began.elapsed());
        self.reads.fetch_add(1, Ordering::Relaxed);
        while let Some(left) = left() {
            tokio::time::sleep(left.min(POLL_INTERVAL)).await;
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
        while lock(&self.faults).is_stalled {
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        let faults = lock(&self.faults).clone();
        let meets = |bad: &Range<u64>| bad.start < offset + u64::from(len) && offset < bad.end;
        let image = lock(&self.image).clone();
        let mut read = Vec::new();
        let result = match command {
            Command::Read if meets(&faults.unreadable) => return Err(Errno::IO),
            Command::Write if meets(&faults.unwritable) => return Err(Errno::IO),
            Command::Write if faults.is_full => return Err(Errno::NOSPC),
            Command::Flush if faults.fails_flushes => return Err(Errno::IO),
            Command::WriteZeroes if faults.cannot_zero => return Err(Errno::NOTSUP),
            Command::Read => {
                self.wait().await;
                read.resize(len as usize, 0);
                image.read_exact_at(&mut read, offset)
            }
            Command::Write => image.write_all_at(&data, offset),
            Command::Flush => {
                self.flushes.fetch_add(1, Ordering::Relaxed);
                // A timer would add up to a millisecond of its own.
                tokio::task::block_in_place(|| std::thread::sleep(self.flush_delay));
                image.sync_data()
            }
            _ => rustix::fs::fallocate(
                &image,
                FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
                offset,
                len.into(),
            )
            .map_err(Into::into),
        };
        result.map(|()| read.into()).map_err(|_| Errno::IO)
    }
}
