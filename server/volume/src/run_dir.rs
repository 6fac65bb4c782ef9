//! What attach tells the server's other daemons of a mounted volume. `docs/protocol.md` describes the records.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use spiral_run_dir::attached::{Attached, Published};
use spiral_run_dir::condition::{Losses, Reporter};
use spiral_run_dir::progress::{BatchProgress, WriteProgress};
use spiral_sys::lock;

/// One volume's records in the run directory. When a method returns, every reader sees its change.
pub trait RunDir: Send + Sync {
    /// Makes or replaces the record by which the redirector finds the copies.
    fn publish(&self, attached: &Attached) -> io::Result<()>;
    /// Removes that record, so that nothing is pinned.
    fn withdraw(&self);
    /// Gives the number of the last write that was begun in a zone, and that up to which all have ended.
    fn set_write_progress(&self, zone: usize, begun: u64, applied: u64) -> io::Result<()>;
    /// Gives the same for the batches of a mirror set whose writes are gathered.
    fn set_batch_progress(&self, set: usize, begun: u64, applied: u64) -> io::Result<()>;
    fn note_loss(&self, change: fn(&mut Losses)) -> io::Result<()>;
}

/// The real records of a block device. Dropping this removes them.
pub struct DeviceRecords {
    run_dir: PathBuf,
    device_number: u64,
    reporter: Weak<Reporter>,
    writes: WriteProgress,
    /// Only a volume that gathers writes has this file.
    batches: OnceLock<BatchProgress>,
    published: Mutex<Option<Published>>,
}

impl DeviceRecords {
    pub fn create(
        run_dir: &Path,
        device_number: u64,
        reporter: &Arc<Reporter>,
    ) -> io::Result<Self> {
        Ok(Self {
            run_dir: run_dir.into(),
            device_number,
            reporter: Arc::downgrade(reporter),
            writes: WriteProgress::create(run_dir, device_number)?,
            batches: OnceLock::new(),
            published: Mutex::default(),
        })
    }
}

impl RunDir for DeviceRecords {
    fn publish(&self, attached: &Attached) -> io::Result<()> {
        match &mut *lock(&self.published) {
            Some(published) => published.replace(attached),
            unpublished => {
                if attached.gathers {
                    let batches = BatchProgress::create(&self.run_dir, self.device_number)?;
                    self.batches.get_or_init(|| batches);
                }
                *unpublished = Some(attached.publish(&self.run_dir, self.device_number)?);
                Ok(())
            }
        }
    }

    fn withdraw(&self) {
        *lock(&self.published) = None;
    }

    fn set_write_progress(&self, zone: usize, begun: u64, applied: u64) -> io::Result<()> {
        self.writes.set(zone, begun, applied)
    }

    fn set_batch_progress(&self, set: usize, begun: u64, applied: u64) -> io::Result<()> {
        self.batches.get().ok_or(io::ErrorKind::NotFound)?.set(set, begun, applied)
    }

    fn note_loss(&self, change: fn(&mut Losses)) -> io::Result<()> {
        self.reporter.upgrade().map_or(Ok(()), |reporter| reporter.lose(change))
    }
}
