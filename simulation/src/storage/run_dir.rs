//! One attach's records in the run directory.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard};

use spiral_run_dir::attached::Attached;
use spiral_run_dir::condition::Losses;
use spiral_sys::lock;

#[derive(Default)]
pub struct RunDir(Mutex<Records>);

#[derive(Default)]
pub struct Records {
    pub attached: Option<Arc<Attached>>,
    slots: BTreeMap<Slot, Progress>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Slot {
    /// The writes to the zone with this number.
    Zone(usize),
    /// The batches of the mirror set with this number.
    Batches(usize),
}

#[derive(Clone, Copy, Default)]
pub struct Progress {
    pub begun: u64,
    pub applied: u64,
}

impl RunDir {
    pub fn records(&self) -> MutexGuard<'_, Records> {
        lock(&self.0)
    }

    pub fn progress(&self, slot: Slot) -> Progress {
        self.records().slots.get(&slot).copied().unwrap_or_default()
    }

    fn set(&self, slot: Slot, begun: u64, applied: u64) -> io::Result<()> {
        self.records().slots.insert(slot, Progress { begun, applied });
        Ok(())
    }
}

impl spiral_volume::logic::RunDir for RunDir {
    fn publish(&self, attached: &Attached) -> io::Result<()> {
        self.records().attached = Some(attached.clone().into());
        Ok(())
    }

    fn withdraw(&self) {
        self.records().attached = None;
    }

    fn set_write_progress(&self, zone: usize, begun: u64, applied: u64) -> io::Result<()> {
        self.set(Slot::Zone(zone), begun, applied)
    }

    fn set_batch_progress(&self, set: usize, begun: u64, applied: u64) -> io::Result<()> {
        self.set(Slot::Batches(set), begun, applied)
    }

    fn note_loss(&self, _: fn(&mut Losses)) -> io::Result<()> {
        Ok(())
    }
}
